// Takes in the values whose mean is not linear in the state, by a Gaussian sum (Alspach and
// Sorenson).
//
// One tangent will not do: past a sensor's limit it is flat, and no value could then bring the
// state back. So the state's distribution is split into narrow parts along the direction that the
// column reads. Each is updated by its own secant, and they are merged again by their moments.
#pragma once

#include "odevar/error/rival.hpp"
#include "odevar/error/tracker.hpp"
#include "odevar/model/graph.hpp"

namespace odevar::detail {

// Whether a row of a tape's Jacobian changes with the state. A functor's is taken not to.
inline bool is_curved(const Jacobian& jacobian, int row) {
  const Expression* tape = jacobian.entries->expression();
  const std::vector<int>& starts = jacobian.sparsity.starts;
  return tape &&
         std::any_of(tape->outputs.begin() + starts[row], tape->outputs.begin() + starts[row + 1],
                     [&](int id) { return (*tape->graph)[id].uses_state; });
}

class CurvedColumns {
 public:
  // Of one pack of lanes: the state is mean + factor z, for the z that a Conditioner describes.
  struct Belief {
    const Rows& parameters;
    const Rows& mean;
    Index pack;
    const Pack* factor;
    Index down, across;  // the factor's strides
  };

  CurvedColumns(const Observations& observations, int rank)
      : rank_(rank), forecaster_(observations, false) {
    for (int column = 0; column < observations.columns(); ++column)
      numbers_.push_back(is_curved(observations.arguments->jacobian(), column) ? count_++ : -1);
    std::vector<double> places;
    for (double c = 0; c < kFurthest; c = c < kBulk ? c + kSpacing : kGrowth * c)
      places.push_back(c);
    double total = 0;
    for (const double c : places) {
      const double width = c <= kBulk ? kSpacing : c * (kGrowth - 1 / kGrowth) / 2;
      const double log_weight = std::log(width) - 0.5 * c * c / (1 - kWidth * kWidth);
      parts_.push_back({c, log_weight});
      if (c > 0) parts_.push_back({-c, log_weight});
      total += (c > 0 ? 2 : 1) * std::exp(log_weight);
    }
    for (Part& part : parts_) part.log_weight -= std::log(total);
  }

  void start(Index packs) {
    rivals_.assign(packs * count_, {});
    present_.resize(count_);
  }

  // Only then does begin_row read its link.
  bool has_rivals() const {
    return std::any_of(rivals_.begin(), rivals_.end(), [](const Rival& r) { return bool(r); });
  }

  // Before take_in, for one pack. The link is as Rival::follow takes it.
  template <class Link>
  void begin_row(Index pack, Link link) {
    for (int k = 0; k < count_; ++k) {
      if ((present_[k] = rivals_[pack * count_ + k])) present_[k].follow(link);
    }
  }

  // Once the conditioner holds that pack's final update.
  void end_row(Index pack, Conditioner& conditioner) {
    for (int k = 0; k < count_; ++k) {
      if (Rival& rival = rivals_[pack * count_ + k] = present_[k]) rival.rebase(conditioner);
    }
  }

  // The part of a row that is left to the Conditioner.
  const Observation& straight(const Observation& row) {
    if (std::none_of(row.measurements.begin(), row.measurements.end(),
                     [&](const Measurement& y) { return takes(row, y); }))
      return row;
    straight_ = row;
    std::vector<Measurement>& all = straight_.measurements;
    all.erase(
        std::remove_if(all.begin(), all.end(), [&](const Measurement& y) { return takes(row, y); }),
        all.end());
    return straight_;
  }

  // After the conditioner has taken in that part: the same for the rest, and its log density.
  Pack take_in(const Leg& leg, const Observation& row, const Forecast& forecast,
               const Belief& belief, Conditioner& conditioner) {
    Pack log_density = 0.0;
    for (const Measurement& y : row.measurements) {
      if (!takes(row, y)) continue;
      find_direction(forecast, y.column, belief, conditioner);
      Rival& rival = present_[numbers_[y.column]];
      const WeightedNormal last = rival.along(direction_, conditioner);
      place_parts(forecast, y.column, belief.pack, last);
      const Forecast at_ends = forecaster_.forecast(leg.observed_at(), leg.row, ends_);
      update_parts(y, forecast, belief.pack, at_ends.arguments, last);
      const WeightedNormal merged = merge(updated_);
      log_density += merged.log_weight;
      const Pack shrink = 1.0 - sqrt(merged.variance);
      for (int i = 0; i < rank_; ++i) {
        Pack gain = 0.0;
        for (int j = 0; j < rank_; ++j) gain = fma(conditioner.factor(i, j), direction_[j], gain);
        conditioner.centre(i) += gain * merged.mean;
        for (int j = 0; j < rank_; ++j) conditioner.factor(i, j) -= shrink * gain * direction_[j];
      }
      rival = rival_of(merged, conditioner);
    }
    return log_density;
  }

 private:
  // In sds. Parts this wide and close add up to a normal density to four digits. Beyond the bulk
  // they thin out, and serve only to find a value that the state's distribution all but rules out.
  static constexpr double kWidth = 0.2, kSpacing = 0.25, kBulk = 7, kGrowth = 1.2, kFurthest = 100;
  static constexpr double kMostShare = 1e-3;  // of a rival, and so about the error that it can add

  struct Part {
    double centre, log_weight;
  };

  bool takes(const Observation& row, const Measurement& y) const {
    return numbers_[y.column] >= 0 && !row.whitening;
  }

  // Leaves the present mean in the first of `ends_`.
  void find_direction(const Forecast& forecast, int column, const Belief& belief,
                      Conditioner& conditioner) {
    const Index p = belief.pack, count = 2 * Index(parts_.size() + 1);
    const auto spread_over_ends = [&](const Rows& source, Rows& target) {
      target.reshape(source.count(), count);
      for (Index i = 0; i < source.count(); ++i) std::fill_n(target[i], count, source[i][p]);
    };
    spread_over_ends(belief.parameters, parameters_);
    spread_over_ends(belief.mean, ends_);
    forecaster_.bind(parameters_);

    Mask is_flat = every_lane();
    forecast.for_slopes(column, p, [&](int, Pack slope) { is_flat = is_flat & (slope == 0.0); });
    loadings_.reshape(belief.mean.count(), rank_);
    for (std::vector<Pack>* each : {&direction_, &reading_}) each->assign(rank_, 0.0);
    forecast.for_slopes(column, p, [&](int i, Pack slope) {
      Pack* loading = loadings_[i];
      std::fill_n(loading, rank_, Pack(0.0));
      for (int k = 0; k < rank_; ++k) {
        const Pack entry = belief.factor[i * belief.down + k * belief.across];
        ends_[i][0] = fma(entry, conditioner.centre(k), ends_[i][0]);
        for (int j = 0; j < rank_; ++j)
          loading[j] = fma(entry, conditioner.factor(k, j), loading[j]);
      }
      // With no slope to go by, the states that the column reads count alike.
      const Pack weight = where(is_flat, inverse_length(loading), slope);
      for (int j = 0; j < rank_; ++j) {
        direction_[j] = fma(weight, loading[j], direction_[j]);
        reading_[j] = fma(weight, belief.factor[i * belief.down + j * belief.across], reading_[j]);
      }
    });
    const Pack inverse = inverse_length(direction_.data());
    for (Pack& entry : direction_) entry *= inverse;
    for (Pack& entry : reading_) entry *= inverse;
  }

  // Puts in `ends_` the states at one width either side of each part's centre.
  void place_parts(const Forecast& forecast, int column, Index p, const WeightedNormal& last) {
    forecast.for_slopes(column, p, [&](int i, Pack) {
      const Pack mean = ends_[i][0], reach = dot(loadings_[i], direction_.data(), rank_);
      for (std::size_t k = 0; k <= parts_.size(); ++k) {
        const auto [centre, width] = place_of(k, last);
        ends_[i][2 * k] = fma(reach, centre - width, mean);
        ends_[i][2 * k + 1] = fma(reach, centre + width, mean);
      }
    });
  }

  // A part's centre and width. The rival comes after the others.
  std::array<Pack, 2> place_of(std::size_t k, const WeightedNormal& last) const {
    if (k < parts_.size()) return {parts_[k].centre, kWidth};
    return {last.mean, sqrt(last.variance)};
  }

  Pack inverse_length(const Pack* vector) const {
    const Pack square = dot(vector, vector, rank_);
    return where(square > 0.0, 1.0 / sqrt(square), 0.0);
  }

  // A part in which the column's mean has no meaning gets no weight.
  void update_parts(const Measurement& y, const Forecast& forecast, Index p, RowsView at_ends,
                    const WeightedNormal& last) {
    const Pack *means = at_ends.row(y.column), *trials = at_ends.row(forecast.columns + y.column);
    const bool has_trials = y.family == Family::binomial || y.family == Family::beta_binomial;
    Prediction prediction = forecast.prediction(y.column, p);
    const Pack central = prediction.mean;
    Pack first = 0.0, second = 0.0;
    updated_.clear();
    is_flat_.clear();
    for (std::size_t k = 0; k <= parts_.size(); ++k) {
      const bool is_own = k < parts_.size();
      const auto [centre, width] = place_of(k, last);
      const Pack low = means[2 * k], rise = 0.5 * (means[2 * k + 1] - low);
      prediction.mean = low + rise;
      prediction.variance = rise * rise;
      if (has_trials) prediction.spread = 0.5 * (trials[2 * k] + trials[2 * k + 1]);
      const Verdict verdict = weigh(y, prediction);
      const Mask counts = is_finite(verdict.log_density);
      const Pack kept = max(1.0 - verdict.curvature * prediction.variance, 0.0);
      const Pack log_weight = is_own ? Pack(parts_[k].log_weight) : last.log_weight;
      updated_.push_back({where(counts, verdict.log_density + log_weight, -kInfinity),
                          where(counts, fma(width * rise, verdict.slope, centre), 0.0),
                          where(counts, width * width * kept, 0.0)});
      is_flat_.push_back((rise == 0.0) & (updated_.back().log_weight > -kInfinity));
      if (!forecast.moments || !is_own || std::abs(parts_[k].centre) > kBulk) continue;
      const Pack gap = prediction.mean - central, weight = std::exp(parts_[k].log_weight);
      first += where(counts, weight * gap, 0.0);
      second += where(counts, weight * fma(gap, gap, prediction.variance), 0.0);
    }
    if (!forecast.moments) return;
    (*forecast.moments)[y.column][p] = central + first;
    (*forecast.moments)[forecast.columns + y.column][p] = max(second - first * first, 0.0);
  }

  static WeightedNormal merge(const std::vector<WeightedNormal>& parts) {
    Pack highest = -kInfinity, total = 0.0, mean = 0.0, square = 0.0;
    for (const WeightedNormal& part : parts) highest = max(highest, part.log_weight);
    for (const WeightedNormal& part : parts) {
      const Pack weight = exp(part.log_weight - highest);
      total += weight;
      mean = fma(weight, part.mean, mean);
      square = fma(weight, fma(part.mean, part.mean, part.variance), square);
    }
    mean = mean / total;
    return {highest + log(total), mean, max(square / total - mean * mean, 0.0)};
  }

  // The parts in which the column has a slope, if they had too little weight to shape the whole.
  Rival rival_of(const WeightedNormal& merged, Conditioner& conditioner) {
    if (std::none_of(is_flat_.begin(), is_flat_.end(), [](Mask m) { return any(m); })) return {};
    for (std::size_t k = 0; k < updated_.size(); ++k)
      updated_[k].log_weight = where(is_flat_[k], -kInfinity, updated_[k].log_weight);
    const WeightedNormal sloped = merge(updated_);
    const Pack log_share = sloped.log_weight - merged.log_weight, sd = sqrt(merged.variance);
    // It fades out smoothly as it grows, since the merged normal then counts it already.
    const Pack log_weight = log_share - exp(log_share) / kMostShare;
    std::vector<Pack> loading = reading_;
    for (Pack& entry : loading) entry = entry / sd;
    const Pack offset = -dot(loading.data(), &conditioner.centre(0), rank_);
    return {{where(log_share < -1.0, log_weight, -kInfinity), (sloped.mean - merged.mean) / sd,
             sloped.variance / merged.variance},
            std::move(loading),
            offset};
  }

  const int rank_;
  Forecaster forecaster_;
  std::vector<int> numbers_;  // of each column among the curved ones, or -1
  int count_ = 0;
  std::vector<Part> parts_;
  Observation straight_;
  Rows parameters_, ends_;
  PackMatrix loadings_;
  // The same linear function, of the conditioner's standard normal and of z.
  std::vector<Pack> direction_, reading_;
  std::vector<WeightedNormal> updated_;  // given the value, of the normal along the direction
  std::vector<Mask> is_flat_;
  std::vector<Rival> rivals_, present_;  // of each pack's columns, and of the pack in hand
};

}  // namespace odevar::detail
