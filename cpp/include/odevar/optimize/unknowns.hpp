// The unknowns of a search, and the charts that their priors suggest.
#pragma once

#include "odevar/optimize/chart.hpp"
#include "odevar/problem/sets.hpp"

namespace odevar {

struct Unknowns : Priors {
  // The pairs of unknowns that meet in the density of one external prior.
  std::vector<std::pair<int, int>> couplings = {};
};

// About the middle half of a prior.
inline std::pair<double, double> bulk_of(const Prior& prior) {
  const double a = prior.a, b = prior.b, low = prior.low, range = prior.high - prior.low;
  const auto within = [&](double centre, double half) {
    const double room = std::min(half, range / 4);
    centre = std::clamp(centre, low + 1.5 * room, prior.high - 1.5 * room);
    return std::pair(centre - room, centre + room);
  };
  switch (prior.kind) {
    case Prior::Kind::lognormal:
      return {low + std::exp(a - 0.7 * b), low + std::exp(a + 0.7 * b)};
    case Prior::Kind::gamma:
      return within(low + a * b, 0.6 * std::sqrt(a) * b);
    case Prior::Kind::beta:
      return within(low + range * a / (a + b),
                    0.7 * range * std::sqrt(a * b / (a + b + 1)) / (a + b));
    case Prior::Kind::uniform:
      return within(low + range / 2, kInfinity);
    case Prior::Kind::loguniform:
      return {std::pow(low, 0.75) * std::pow(prior.high, 0.25),
              std::pow(low, 0.25) * std::pow(prior.high, 0.75)};
    default:
      return within(a, prior.kind == Prior::Kind::normal ? 0.7 * b : 0.5 * b);
  }
}

inline double middle_of(const Prior& prior) {
  const auto [lower, upper] = bulk_of(prior);
  return 0.5 * (lower + upper);
}

// An axis from a function that gives the coordinate of a value.
template <class Coordinate>
Axis axis_through(const Prior& prior, Coordinate coordinate) {
  const auto [lower, upper] = bulk_of(prior);
  Axis axis;
  axis.centre = 0.5 * (coordinate(lower) + coordinate(upper));
  axis.width = std::abs(coordinate(upper) - coordinate(lower));
  if (prior.low < 0 && prior.high > 0) axis.origin = coordinate(0.0);
  return axis;
}

// Calls write(row, pack of coordinates, log density) on every pack, and keeps what it returns.
template <class Write>
void map_packs(Points at, double* values, double* log_density, Write write) {
  for (Index first = 0; first < at.count; first += kPack) {
    const Index used = std::min<Index>(kPack, at.count - first);
    Pack sum = 0.0;
    for (Index k = 0; k < at.dimension; ++k) {
      Pack coordinate = at(k, first);
      std::copy_n(at.data + k * at.stride + first, used, lanes(&coordinate));
      const Pack value = write(k, coordinate, sum);
      std::copy_n(lanes(&value), used, values + k * at.count + first);
    }
    std::copy_n(lanes(&sum), used, log_density + first);
  }
}

// The sampler's coordinates, in which no unknown has a bound. The prior includes the Jacobian.
inline Chart free_chart(const Unknowns& unknowns) {
  Chart chart{{}, {}, true, unknowns.couplings};
  std::vector<double> normalisers;
  for (const Prior& prior : unknowns.each) {
    prior.validate();
    normalisers.push_back(prior.log_normaliser());
    Axis& axis = chart.axes.emplace_back(
        axis_through(prior, [&](double value) { return prior.unconstrain(value)[0]; }));
    const bool is_linear = prior.kind == Prior::Kind::normal &&
                           prior.high - prior.low == kInfinity && prior.low == -prior.high;
    if (!is_linear) axis.largest_unit = 1;
    if (prior.kind == Prior::Kind::loguniform) axis.largest_unit = 0.3;
  }
  chart.map = [unknowns, normalisers](Points at, double* values, double* log_prior) {
    map_packs(at, values, log_prior, [&](Index k, Pack u, Pack& sum) {
      return unknowns.each[k].constrain(u, sum += normalisers[k]);
    });
    if (unknowns.any_external())
      unknowns.add_external_density(unknowns.first, {values, at.dimension, at.count, at.count},
                                    log_prior);
  };
  return chart;
}

// The density of the value itself; 0 for an external prior.
inline Pack log_density_of(const Prior& prior, Pack value) {
  const double a = prior.a, b = prior.b, range = prior.high - prior.low;
  // A density that is 0 or infinite on its bound is taken from just inside.
  const auto log_gap = [](Pack gap) { return log(max(gap, 1e-300)); };
  const Pack log_above = log_gap(value - prior.low);
  const auto kernel = [&](Pack x) { return -0.5 * (x - a) * (x - a) / (b * b); };
  switch (prior.kind) {
    case Prior::Kind::normal:
      return kernel(value) + prior.log_normaliser() - (std::isfinite(range) ? std::log(range) : 0);
    case Prior::Kind::lognormal:
      return kernel(log_above) - log_above + prior.log_normaliser();
    case Prior::Kind::gamma:
      return (a - 1) * log_above - (value - prior.low) / b + prior.log_normaliser();
    case Prior::Kind::beta:
      return (a - 1) * log_above + (b - 1) * log_gap(prior.high - value) +
             (prior.log_normaliser() - (a + b - 1) * std::log(range));
    case Prior::Kind::uniform:
      return -std::log(range);
    case Prior::Kind::loguniform:
      return -log(value) - std::log(std::log(prior.high) - std::log(prior.low));
    default:
      return 0.0;
  }
}

enum class Objective {
  likelihood,
  posterior,
  // Takes the density of the logarithm where a prior is stated on that scale. Otherwise a
  // log-uniform prior would pull every climb to its lower bound, where there is no more mass.
  posterior_on_own_scales,
};

// What a value's prior adds to an objective.
inline Pack log_prior_in(Objective objective, const Prior& prior, Pack value) {
  if (objective == Objective::likelihood) return 0.0;
  const bool on_logs = prior.is_stated_for_log ||
                       (objective == Objective::posterior_on_own_scales && prior.is_on_logs());
  return log_density_of(prior, value) + (on_logs ? log(value) : 0.0);
}

struct PriorTerm {
  Pack value = 0.0, slope = 0.0, curvature = 0.0;  // the last is never negative
};

// The same with its derivatives, by differences.
inline PriorTerm prior_term(Objective objective, const Prior& prior, Pack value) {
  constexpr double kGap = 1e-4;
  if (objective == Objective::likelihood) return {};
  const Pack gap =
      kGap * (prior.kind == Prior::Kind::normal ? Pack(prior.b)
                                                : min(value - prior.low, prior.high - value));
  const Pack middle = log_prior_in(objective, prior, value);
  const Pack rise = log_prior_in(objective, prior, value + gap) - middle,
             fall = middle - log_prior_in(objective, prior, value - gap);
  return {middle, where(gap > 0.0, (rise + fall) / (2.0 * gap), 0.0),
          where(gap > 0.0, max(fall - rise, 0.0) / (gap * gap), 0.0)};
}

// Coordinates whose walls are the priors' bounds: the values themselves, or with `logged` the
// logarithm of each that cannot change sign. The objective is the same in both.
class BoundedChart : public Chart {
 public:
  BoundedChart(const Unknowns& unknowns, Objective objective, bool logged) {
    for (const Prior& prior : unknowns.each) {
      prior.validate();
      const double sign = !logged ? 0 : prior.low >= 0 ? 1 : prior.high <= 0 ? -1 : 0;
      signs_.push_back(sign);
      axes.push_back(sign != 0 ? log_axis(prior, sign) : linear_axis(prior));
    }
    has_prior = objective != Objective::likelihood;
    if (has_prior) couplings = unknowns.couplings;
    map = [unknowns, signs = signs_, walls = axes, with_prior = has_prior, objective](
              Points at, double* values, double* log_prior) {
      map_packs(at, values, log_prior, [&](Index k, Pack u, Pack& sum) {
        const Prior& prior = unknowns.each[k];
        const Pack value = signs[k] == 0 ? u : from_log(prior, signs[k], walls[k], u);
        sum += log_prior_in(objective, prior, value);
        return value;
      });
      // Where a prior depends on other unknowns, so may its bounds.
      if (with_prior ? !unknowns.any_external() : unknowns.couplings.empty()) return;
      unknowns.add_external_density(unknowns.first, {values, at.dimension, at.count, at.count},
                                    log_prior);
      for (Index i = 0; !with_prior && i < at.count; ++i)
        log_prior[i] = log_prior[i] > -kInfinity ? 0 : -kInfinity;
    };
  }

  bool is_logged(Index k) const { return signs_[k] != 0; }

  Eigen::VectorXd values_at(const Eigen::VectorXd& at) const {
    Eigen::MatrixXd values;
    Eigen::VectorXd log_prior;
    apply(at, values, log_prior);
    return values;
  }

  Eigen::VectorXd locate(Eigen::VectorXd values) const {
    for (Index k = 0; k < values.size(); ++k) {
      if (signs_[k] != 0) values[k] = log_of(signs_[k], values[k]);
    }
    return clamp(std::move(values));
  }

 private:
  // A bound of 0 lies this far below the prior's bulk on the log scale.
  static constexpr double kDepth = 1e-20;

  // Rises with the value, whichever its sign.
  static double log_of(double sign, double value) {
    return sign * std::log(std::clamp(sign * value, 1e-300, 1e150));
  }

  static Pack from_log(const Prior& prior, double sign, const Axis& axis, Pack u) {
    const Pack value = min(max(sign * exp(sign * u), prior.low), prior.high);
    const auto is_wall = [](double bound) { return bound != 0 && std::isfinite(bound); };
    const Pack floored = is_wall(prior.low) ? where(u <= axis.low, Pack(prior.low), value) : value;
    return is_wall(prior.high) ? where(u >= axis.high, Pack(prior.high), floored) : floored;
  }

  static Axis log_axis(const Prior& prior, double sign) {
    Axis axis = axis_through(prior, [&](double value) { return log_of(sign, value); });
    const double depth = axis.centre + sign * (std::log(kDepth) - 4 * axis.width);
    axis.low = prior.low == 0 ? std::max(depth, -690.0) : log_of(sign, prior.low);
    axis.high = prior.high == 0 ? std::min(depth, 690.0) : log_of(sign, prior.high);
    axis.largest_unit = 1;
    return axis;
  }

  static Axis linear_axis(const Prior& prior) {
    Axis axis = axis_through(prior, [](double value) { return value; });
    axis.low = prior.low;
    axis.high = prior.high;
    axis.origin = 0;
    return axis;
  }

  std::vector<double> signs_;  // 0 for a linear coordinate
};

}  // namespace odevar
