// Fits a TriangularMap to equally weighted points.
#pragma once

#include <numeric>

#include "odevar/numerics/sorting.hpp"
#include "odevar/proposals/regression.hpp"
#include "odevar/proposals/triangular_map.hpp"

namespace odevar::detail {

class TriangularMapFit {
 public:
  // The count of points must be a multiple of kTile. So many `repeats` of them are worth one
  // independent draw.
  TriangularMapFit(Points points, const std::vector<bool>& is_boxed, double repeats)
      : points_(points),
        repeats_(repeats),
        d_(int(points.dimension)),
        ones_(points.count / kPack, 1.0),
        z_(points.count / kTile * d_) {
    for (int k = 0; k < d_; ++k) {
      const Series z = standardised(k, axes_.emplace_back(axis_of(k, is_boxed[k])));
      for (std::size_t i = 0; i < z.size(); ++i) z_[i / kTilePacks * d_ + k][i % kTilePacks] = z[i];
    }
  }

  static constexpr int kOrders = 3;

  TriangularMap in_order(int kind) const {
    TriangularMap map{axes_, {}};
    std::vector<int> earlier;
    for (const int k : kind == 0   ? widest_first()
                       : kind == 1 ? tightest_last()
                                   : most_normal_first()) {
      map.steps.push_back(fit_step(k, earlier));
      earlier.push_back(k);
    }
    return map;
  }

 private:
  // Twice the log likelihood that a term must gain: high, as there are many and points repeat.
  static constexpr double kLeastGain = 14;
  static constexpr std::size_t kMostTerms = 24, kMostParents = 6;

  struct Trial {
    TriangularMap::Step step;
    Series response, residuals = {}, scales = {};  // the last are 1 / sd
    double score = 0;
  };

  Pack free(int k, std::size_t pack) const {
    return Pack::load(points_.data + k * points_.stride + pack * kPack);
  }
  Series standardised(int k, const TriangularMap::Axis& axis) const {
    Series z(ones_.size());
    for (std::size_t i = 0; i < z.size(); ++i) z[i] = axis.standardised(free(k, i));
    return z;
  }
  TriangularMap::Axis axis_of(int k, bool is_boxed) const {
    const Series x = standardised(k, {is_boxed});
    const double centre = mean_over(x, [&](auto i) { return x[i]; });
    const double variance = mean_over(x, [&](auto i) { return (x[i] - centre) * (x[i] - centre); });
    return {is_boxed, centre, std::sqrt(variance) + 1e-150};
  }

  template <class Key>
  std::vector<int> order_by(Key key) const {
    std::vector<double> keys(d_);
    std::vector<int> order(d_);
    for (int k = 0; k < d_; ++k) keys[order[k] = k] = key(k);
    sort_stably(order, [&](int a, int b) { return keys[a] < keys[b]; });
    return order;
  }
  // What drives a curve or a funnel tends to be more normal than what follows it.
  std::vector<int> most_normal_first() const {
    return order_by([&](int k) {
      const Series z = standardised(k, axis_of(k, false));
      const double skewness = mean_over(z, [&](auto i) { return z[i] * z[i] * z[i]; }),
                   kurtosis = mean_over(z, [&](auto i) { return z[i] * z[i] * z[i] * z[i]; });
      return skewness * skewness + std::max(kurtosis - 3, 0.0);
    });
  }
  // What the data leave open tends to drive what they pin down.
  std::vector<int> widest_first() const {
    return order_by([&](int k) { return -axis_of(k, false).width; });
  }
  // What the others foretell best comes last.
  std::vector<int> tightest_last() const {
    return order_by([&](int k) {
      std::vector<int> others(d_);
      std::iota(others.begin(), others.end(), 0);
      others.erase(others.begin() + k);
      Trial trial{{k, axes_[k]}, standardised(k, axes_[k]), {}, ones_};
      fit_mean(trial, others);
      return -mean_over(ones_, [&](auto i) { return trial.residuals[i] * trial.residuals[i]; });
    });
  }

  TriangularMap::Step fit_step(int k, const std::vector<int>& earlier) const {
    Trial best = first_trial(k, axes_[k], earlier);
    if (axes_[k].is_boxed) {
      Trial other = first_trial(k, axis_of(k, false), earlier);
      if (other.score > best.score) best = std::move(other);
    }
    // The thin parts of a ridge need the closer fit.
    for (int pass = 0; pass < 2 && !best.step.log_scale.terms.empty(); ++pass) {
      fit_mean(best, earlier);
      fit_scale(best, earlier);
    }
    fit_shape(best);
    return best.step;
  }

  Trial first_trial(int k, const TriangularMap::Axis& axis, const std::vector<int>& earlier) const {
    Trial trial{{k, axis}, standardised(k, axis), {}, ones_};
    fit_mean(trial, earlier);
    fit_scale(trial, earlier);
    fit_shape(trial);
    trial.score = mean_over(ones_, [&](auto i) {
      Pack x = trial.residuals[i] * trial.scales[i];
      const Pack slope = trial.step.shape.apply(x);
      return log(slope * trial.scales[i]) - 0.5 * x * x + axis.log_slope(free(k, i));
    });
    return trial;
  }

  static Feature knee(int a, double knot, double rounding) {
    return {Feature::Kind::knee, a, a, 1, 0, knot, rounding};
  }

  void offer_more_of(int a, const std::vector<int>& parents, Regression& regression) const {
    for (const double knot : {-3.6, -3.0, -2.4, -1.6, -0.8, 0.8, 1.6, 2.4, 3.0, 3.6})
      regression.offer(knee(a, knot, 1));
    for (const double knot : {-1.8, -1.2, -0.6, -0.2, 0.2, 0.6, 1.2, 1.8})
      regression.offer(knee(a, knot, 0.2));
    for (const int b : parents) {
      regression.offer({Feature::Kind::product, a, b});
      for (const double sign : {-1, 1}) {
        for (const double knot : {-1, 0, 1})
          regression.offer({Feature::Kind::knee, a, b, 0.7, 0.7 * sign, knot, 0.4});
      }
    }
  }

  // Each coordinate is tried by a few features, and by many once one of them is taken.
  FeatureSum regress(const Series& response, const Series& scales, const std::vector<int>& earlier,
                     double line_gain, std::size_t most_terms) const {
    Regression regression(z_.data(), d_, response, scales, repeats_);
    std::vector<int> parents, strongest;
    const auto adopt = [&](int a, std::size_t most) {
      if (parents.size() >= most || std::count(parents.begin(), parents.end(), a)) return;
      offer_more_of(a, parents, regression);
      parents.push_back(a);
    };
    for (const int a : earlier) regression.offer({Feature::Kind::line, a});
    while (const Feature* line = regression.take_best(line_gain)) strongest.push_back(line->a);
    for (const int a : strongest) adopt(a, kMostParents - 1);
    for (const int a : earlier) {
      regression.offer({Feature::Kind::product, a, a});
      regression.offer(knee(a, 0, 0.5));
    }
    for (std::size_t taken = 0; taken < most_terms; ++taken) {
      const Feature* feature = regression.take_best(kLeastGain);
      if (!feature) break;
      adopt(feature->a, kMostParents + 1);
    }
    return regression.solve();
  }

  template <class Function>
  Series values_of(Function at) const {
    Series values;
    for (Index t = 0; t < points_.count / kTile; ++t) {
      const Tile tile = at(&z_[t * d_]);
      values.insert(values.end(), tile.begin(), tile.end());
    }
    return values;
  }

  void fit_mean(Trial& trial, const std::vector<int>& earlier) const {
    // Two lines can matter together where neither does much alone.
    trial.step.mean = regress(trial.response, trial.scales, earlier, 4, kMostTerms);
    trial.residuals = values_of([&](const Tile* z) { return trial.step.mean.at(z); });
    for (std::size_t i = 0; i < ones_.size(); ++i)
      trial.residuals[i] = trial.response[i] - trial.residuals[i];
  }

  // From the logarithms of the residuals, each kept from straying far below the sd so far.
  void fit_scale(Trial& trial, const std::vector<int>& earlier) const {
    constexpr double kFloor = 0.2, kLeeway = 1;
    const Series& r = trial.residuals;
    Series logs(r.size());
    const double typical = std::exp(
        2 * mean_over(r, [&](auto i) { return log(abs(r[i] * trial.scales[i]) + 1e-150); }));
    for (std::size_t i = 0; i < r.size(); ++i)
      logs[i] = 0.5 * log(fma(r[i], r[i], kFloor * typical / (trial.scales[i] * trial.scales[i])) +
                          1e-300);
    TriangularMap::Step& step = trial.step;
    step.log_scale = regress(logs, ones_, earlier, kLeastGain, kMostTerms / 4);
    logs = values_of([&](const Tile* z) { return step.log_scale.at(z); });
    const auto [least, most] =
        std::minmax_element(lanes(logs.data()), lanes(logs.data()) + points_.count);
    step.least_log_scale = *least - kLeeway;
    step.most_log_scale = *most + kLeeway;
    for (std::size_t i = 0; i < r.size(); ++i) trial.scales[i] = exp(-logs[i]);
  }

  void fit_shape(Trial& trial) const {
    Series x(ones_.size());
    for (std::size_t i = 0; i < x.size(); ++i) x[i] = trial.residuals[i] * trial.scales[i];
    double* sorted = lanes(x.data());
    std::sort(sorted, sorted + points_.count);
    const double spread = sorted[points_.count * 5 / 6] - sorted[points_.count / 6] + 1e-100;
    Reshaping::Knots& knots = trial.step.shape.quantiles;
    for (int k = 0; k < Reshaping::kKnots; ++k) {
      const double share = 0.5 * std::erfc(-Reshaping::kNormal[k] / std::sqrt(2.0));
      knots[k] = sorted[Index(share * double(points_.count))];
      if (k > 0) knots[k] = std::max(knots[k], knots[k - 1] + 0.05 * spread);
    }
  }

  const Points points_;
  const double repeats_;
  const int d_;
  const Series ones_;
  std::vector<TriangularMap::Axis> axes_;
  Buffer<Tile> z_;  // standardised
};

}  // namespace odevar::detail
