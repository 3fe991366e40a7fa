// Fits the unknowns that only the observations read, to paths that have been solved once.
//
// The method is Fisher's scoring within the bounds. For unknowns that enter Normal means linearly,
// that is least squares, and takes one step.
#pragma once

#include <deque>

#include "odevar/optimize/box_quadratic.hpp"
#include "odevar/optimize/readout_layout.hpp"

namespace odevar::detail {

// A point whose readers are to be fitted.
struct Settled {
  Eigen::VectorXd values;  // of all unknowns
  int held = -1;

  double log_likelihood = -kInfinity;
  double log_prior = 0;  // of the readers that may move
  int iterations = 0;
  Eigen::VectorXd sds = {};    // of each reader if all else is known; 0 if it is held, or on a wall
  Eigen::VectorXd means = {};  // of the measurements, if asked for
};

// Some lanes of the fit, for one thread.
class ReadoutLanes {
 public:
  static constexpr Index kPacks = 2, kLanes = kPacks * kPack;

  struct Task {
    const std::vector<bool>& moves;  // of each reader
    Objective objective;
    double tolerance;
    int most_iterations;
    bool with_means;
  };

  ReadoutLanes(const Plan& plan, const Unknowns& unknowns, const ReadoutLayout& layout)
      : plan_(plan), unknowns_(unknowns), layout_(layout), count_(Index(layout.readers.size())) {
    Index measurements = 0;
    for (std::size_t e = 0; e < layout.parts.size(); ++e) {
      outputs_.emplace_back(*layout.parts[e].tape);
      for (const Observation& row : plan.problem.experiments[e].observations.rows)
        measurements += Index(row.measurements.size());
    }
    for (Rows* rows : {&kept_, &steps_, &sds_, &gradient_}) rows->reshape(count_, kPacks);
    curvature_.reshape(layout.cells, kPacks);
    means_.reshape(measurements, kPacks);
    time_.reshape(2, kPacks);
  }

  // `paths` hold the states that each row reads, one row after another.
  void fit(const Task& task, Settled* const* points, const Eigen::VectorXd* const* paths,
           Index used) {
    load(points, paths, used);
    for (Course& course : courses_) course = {};
    for (int iteration = 1; iteration <= task.most_iterations; ++iteration) {
      Workers::check_for_stop();
      evaluate(task);
      bool goes_on = false;
      for (Index p = 0; p < kPacks; ++p) goes_on |= advance(task, p, iteration);
      if (!goes_on) break;
    }
    for (Index lane = 0; lane < used; ++lane) store(task, lane, *points[lane]);
  }

 private:
  using Layout = ReadoutLayout;

  // A density in the logarithm of a value is near its quadratic model for no longer steps.
  static constexpr double kLeastFactor = 0.2, kMostFactor = 20;

  struct Course {
    Pack best = -kInfinity, log_prior = 0.0, iterations = 0.0;
    Pack gain = 0.0, length = 1.0;  // that the latest step promised, and how much of it is tried
    Mask is_running = every_lane();
  };

  // Of a spread. Columns often share one.
  struct Inverse {
    Index row = -1;
    Pack inverse[kPacks], logarithm[kPacks];
  };

  Pack& value_of(Index reader, Index p) { return parameters_[layout_.readers[reader].unknown][p]; }
  const Prior& prior_of(Index reader) const {
    return unknowns_.each[layout_.readers[reader].unknown];
  }

  void load(Settled* const* points, const Eigen::VectorXd* const* paths, Index used) {
    parameters_.reshape(plan_.dimension(), kPacks);
    states_.reshape(paths[0]->size(), kPacks);
    for (Index lane = 0; lane < kLanes; ++lane) {
      const Index from = std::min(lane, used - 1);
      for (Index k = 0; k < parameters_.count(); ++k)
        parameters_.at(k, lane) = points[from]->values[k];
      for (Index i = 0; i < states_.count(); ++i) states_.at(i, lane) = (*paths[from])[i];
      lanes(held_)[lane] = points[from]->held;
    }
    for (Index i = 0; i < count_; ++i)
      for_packs(kPacks, [&](Index p) { kept_[i][p] = value_of(i, p); });
    steps_.fill(0.0);
    sds_.fill(0.0);
  }

  void store(const Task& task, Index lane, Settled& point) const {
    const Course& course = courses_[lane / kPack];
    point.log_prior = course.log_prior[lane % kPack];
    point.log_likelihood = course.best[lane % kPack] - point.log_prior;
    point.iterations = int(course.iterations[lane % kPack]);
    point.sds.resize(count_);
    for (Index i = 0; i < count_; ++i) {
      point.values[layout_.readers[i].unknown] = kept_.at(i, lane);
      point.sds[i] = sds_.at(i, lane);
    }
    point.means.resize(task.with_means ? means_.count() : 0);
    for (Index m = 0; m < point.means.size(); ++m) point.means[m] = means_.at(m, lane);
  }

  void evaluate(const Task& task) {
    gradient_.fill(0.0);
    curvature_.fill(0.0);
    for_packs(kPacks, [&](Index p) { sum_[p] = log_prior_[p] = 0.0; });
    Index first_state = 0, measurement = 0;
    for (std::size_t e = 0; e < layout_.parts.size(); ++e) {
      const Layout::Part& part = layout_.parts[e];
      const Rows& outputs = outputs_[e].values;
      outputs_[e].bind(parameters_);
      for (const Leg& leg : plan_.grids[e].legs) {
        std::fill_n(time_[0], kPacks, Pack(leg.observed_at()));
        std::fill_n(time_[1], kPacks, Pack(double(leg.row)));
        outputs_[e].evaluate(time_.data(), states_[first_state]);
        first_state += Index(part.states.size());
        Inverse inverse;
        Pack sums[kPacks] = {0.0, 0.0};
        const Observation& row = plan_.problem.experiments[e].observations.rows[leg.row];
        for (const Measurement& y : row.measurements) {
          const Layout::Column& column = part.columns[y.column];
          is_plain_gaussian(y) ? add_gaussian(y, column, outputs.data(), inverse, sums)
                               : add_other(y, column, outputs.data(), sums);
          if (task.with_means) std::copy_n(outputs[column.mean.row], kPacks, means_[measurement++]);
        }
        for_packs(kPacks, [&](Index p) { sum_[p] += sums[p]; });
      }
    }
    if (task.objective != Objective::likelihood) add_priors(task);
    for (Rows* rows : {&gradient_, &curvature_}) zero_unless_finite(*rows);
  }

  ODEVAR_INLINE void add_slopes(const Layout::Argument& argument, const Pack* outputs,
                                const Pack* score, const Pack* weight) {
    const Index* cell = argument.cells.data();
    const int *slopes = argument.slopes.data(), *readers = argument.readers.data();
    Pack *const gradient = gradient_.data(), *const curvature = curvature_.data();
    for (std::size_t i = 0, count = argument.readers.size(); i < count; ++i) {
      const Pack* slope = outputs + slopes[i] * kPacks;
      const Pack weighted[kPacks] = {weight[0] * slope[0], weight[1] * slope[1]};
      Pack* sum = gradient + readers[i] * kPacks;
      unrolled<kPacks>([&](int p) { sum[p] = fma(score[p], slope[p], sum[p]); });
      for (std::size_t j = 0; j <= i; ++j) {
        const Pack* other = outputs + slopes[j] * kPacks;
        sum = curvature + *cell++ * kPacks;
        unrolled<kPacks>([&](int p) { sum[p] = fma(weighted[p], other[p], sum[p]); });
      }
    }
  }

  ODEVAR_INLINE void add_gaussian(const Measurement& y, const Layout::Column& column,
                                  const Pack* outputs, Inverse& of, Pack* sums) {
    if (std::exchange(of.row, column.spread.row) != column.spread.row) {
      for (Index p = 0; p < kPacks; ++p) {
        of.inverse[p] = 1.0 / outputs[of.row * kPacks + p];
        of.logarithm[p] = log(outputs[of.row * kPacks + p]) + 0.5 * kLogTwoPi;
      }
    }
    const bool logged = y.family == Family::lognormal;
    Pack scores[2][kPacks], weights[2][kPacks];
    unrolled<kPacks>([&](int p) __attribute__((always_inline)) {
      const Pack mean = outputs[column.mean.row * kPacks + p], inverse = of.inverse[p];
      const Pack z = (logged ? y.log_value - log(mean) : y.value - mean) * inverse;
      const Pack slope = logged ? inverse / mean : inverse;
      sums[p] -= fma(0.5 * z, z, of.logarithm[p] + (logged ? y.log_value : 0.0));
      scores[0][p] = z * slope;
      weights[0][p] = slope * slope;
      scores[1][p] = fma(z, z, -1.0) * inverse;
      weights[1][p] = 2.0 * inverse * inverse;
    });
    add_slopes(column.mean, outputs, scores[0], weights[0]);
    add_slopes(column.spread, outputs, scores[1], weights[1]);
  }

  void add_other(const Measurement& y, const Layout::Column& column, const Pack* outputs,
                 Pack* sums) {
    constexpr double kGap = 1e-3;
    Pack scores[2][kPacks], weights[2][kPacks];
    for (Index p = 0; p < kPacks; ++p) {
      const Pack spread = outputs[column.spread.row * kPacks + p];
      const auto weigh_at = [&](double factor) {
        return weigh(y, {outputs[column.mean.row * kPacks + p], factor * spread,
                         outputs[column.df * kPacks + p]});
      };
      const Verdict verdict = weigh_at(1);
      sums[p] += verdict.log_density;
      scores[0][p] = verdict.slope;
      weights[0][p] = verdict.curvature;
      scores[1][p] = weights[1][p] = 0.0;
      if (column.spread.readers.empty()) continue;
      const Pack rise = weigh_at(1 + kGap).log_density - verdict.log_density,
                 fall = verdict.log_density - weigh_at(1 - kGap).log_density;
      scores[1][p] = (rise + fall) / (2 * kGap * spread);
      weights[1][p] = max((fall - rise) / (kGap * kGap), abs(rise) / kGap) / (spread * spread);
    }
    add_slopes(column.mean, outputs, scores[0], weights[0]);
    add_slopes(column.spread, outputs, scores[1], weights[1]);
  }

  void add_priors(const Task& task) {
    for (const Layout::Block& block : layout_.blocks) {
      for (Index i = 0, reader = block.first; i < block.size; ++i, ++reader) {
        for (Index p = 0; p < kPacks && task.moves[reader]; ++p) {
          const PriorTerm term = prior_term(task.objective, prior_of(reader), value_of(reader, p));
          log_prior_[p] += term.value;
          gradient_[reader][p] += term.slope;
          curvature_[block.first_cell + Layout::cell(i, i)][p] += term.curvature;
        }
      }
    }
  }

  // Keeps or shortens the step that was tried, and sets up the next. False once all lanes are done.
  bool advance(const Task& task, Index p, int iteration) {
    Course& course = courses_[p];
    const Pack height = sum_[p] + log_prior_[p];
    const Pack rounding = 1e-13 * abs(height);
    const Mask gains = course.is_running & is_finite(height) & (height >= course.best - rounding);
    course.iterations = where(course.is_running, Pack(iteration), course.iterations);
    course.best = where(gains, height, course.best);
    course.log_prior = where(gains, log_prior_[p], course.log_prior);
    course.length = where(gains, 1.0, 0.25 * course.length);
    if (any(gains)) {
      for (Index i = 0; i < count_; ++i) kept_[i][p] = where(gains, value_of(i, p), kept_[i][p]);
      Pack promised = 0.0;
      for (const Layout::Block& block : layout_.blocks)
        promised += find_step(task, block, p, gains);
      course.gain = where(gains, promised, course.gain);
    }
    // The first step is taken however small, so that least squares are exact.
    const Pack enough = iteration == 1 ? 0.0 : fma(1e-12, abs(course.best), task.tolerance);
    course.is_running = course.is_running & (course.length * course.gain > enough);
    for (Index i = 0; i < count_; ++i) {
      const Prior& prior = prior_of(i);
      const Pack from = kept_[i][p], step = course.length * steps_[i][p];
      const Pack to = where(step <= prior.low - from, Pack(prior.low),
                            where(step >= prior.high - from, Pack(prior.high), from + step));
      value_of(i, p) = where(course.is_running, to, value_of(i, p));
    }
    return any(course.is_running);
  }

  // Returns the gain that it promises.
  Pack find_step(const Task& task, const Layout::Block& block, Index p, Mask lanes) {
    model_.curvature.resize(Layout::cell(block.size, 0));
    for (std::size_t i = 0; i < model_.curvature.size(); ++i)
      model_.curvature[i] = curvature_[block.first_cell + Index(i)][p];
    model_.variables.clear();
    for (Index i = 0, at = block.first; i < block.size; ++i, ++at) {
      const Layout::Reader& reader = layout_.readers[at];
      const Pack value = kept_[at][p];
      Pack low = prior_of(at).low, high = prior_of(at).high;
      if (prior_of(at).low >= 0 && (reader.in_spread || reader.in_logarithm || !reader.is_linear)) {
        const Mask matters = value * value * model_.at(i, i) > 1.0;
        low = reader.is_linear ? where(matters, max(low, kLeastFactor * value), low)
                               : max(low, kLeastFactor * value);
        if (!reader.is_linear) high = min(high, kMostFactor * value);
      }
      const Mask stays = task.moves[at] ? held_[p] == double(reader.unknown) : every_lane();
      model_.variables.push_back({gradient_[at][p], where(stays, 0.0, min(low - value, 0.0)),
                                  where(stays, 0.0, max(high - value, 0.0))});
    }
    const Pack gain = model_.solve();
    step_in_variance(block, p);
    for (Index i = 0, at = block.first; i < block.size; ++i, ++at) {
      const BoxQuadratic::Variable& each = model_.variables[i];
      steps_[at][p] = where(lanes, each.step, steps_[at][p]);
      sds_[at][p] =
          where(lanes, where(each.is_free > 0.0, 1.0 / sqrt(model_.at(i, i)), 0.0), sds_[at][p]);
    }
    return gain;
  }

  // Scoring is exact for a variance, and far out for an sd. So a long step of all of a block's
  // noise levels by a common share r is made one by the root of 1 + 2 r.
  void step_in_variance(const Layout::Block& block, Index p) {
    constexpr double kLongStep = 0.01;
    const auto is_level = [&](Index i) {
      const Layout::Reader& reader = layout_.readers[block.first + i];
      return !reader.in_mean && reader.is_linear && reader.is_gaussian;
    };
    Pack along = 0.0, size = 0.0;
    for (Index i = 0; i < block.size; ++i) {
      for (Index j = 0; j < block.size && is_level(i); ++j) {
        if (!is_level(j)) continue;
        const Pack weight = kept_[block.first + i][p] * model_.at(i, j);
        along += weight * model_.variables[j].step;
        size += weight * kept_[block.first + j][p];
      }
    }
    const Pack share = along / size, factor = sqrt(max(1.0 + 2.0 * share, 1e-8)) / (1.0 + share);
    const Mask is_long = (abs(share) > kLongStep) & (share > -0.51);
    for (Index i = 0; i < block.size; ++i) {
      if (!is_level(i)) continue;
      Pack& step = model_.variables[i].step;
      const Pack value = kept_[block.first + i][p];
      step = where(is_long & !(step == 0.0), fma(value + step, factor, -value), step);
    }
  }

  const Plan& plan_;
  const Unknowns& unknowns_;
  const Layout& layout_;
  const Index count_;
  std::deque<KeptOutputs> outputs_;
  Rows parameters_, states_, time_, means_;
  Rows kept_, steps_, sds_, gradient_, curvature_;
  Pack held_[kPacks], sum_[kPacks], log_prior_[kPacks];
  Course courses_[kPacks];
  BoxQuadratic model_;
};

}  // namespace odevar::detail
