// The value of a distribution at a normal score z: its quantile at the level Phi(z).
//
// Each is smooth to rounding, as differences are taken of it, and keeps its digits in both tails.
#pragma once

#include "odevar/posterior/conditional.hpp"

namespace odevar::detail {

// The u at which log_tail(u, upper) is `log_level`, by Newton's method within a bracket.
template <class LogTail, class LogSlope>
double invert_tail(double log_level, bool upper, double u, LogTail log_tail, LogSlope log_slope) {
  constexpr int kMostSteps = 200;
  constexpr double kLastStep = 1e-9;  // whose square is lost in rounding
  const double start = u;
  double below = -kInfinity, above = kInfinity;
  for (int i = 0; i < kMostSteps; ++i) {
    const double tail = log_tail(u, upper), lack = upper ? tail - log_level : log_level - tail;
    if (std::isnan(lack)) return kNaN;
    (lack > 0 ? below : above) = u;
    const double reach = 2 + std::abs(u - start), newton = lack * std::exp(tail - log_slope(u));
    const double step = std::abs(newton) < reach ? newton : std::copysign(reach, lack);
    if (std::abs(step) < kLastStep * (1 + std::abs(u))) return u + step;
    u = u + step > below && u + step < above ? u + step : 0.5 * (below + above);
  }
  return u;
}

inline double log_sum(double a, double b) {
  return a == -kInfinity ? b : std::max(a, b) + std::log1p(std::exp(-std::abs(a - b)));
}

inline double cut_normal_quantile(double z, double from, double to) {
  const double lower = log_normal_cdf(z), upper = log_normal_cdf(-z);
  const double left = log_sum(upper + log_normal_cdf(from), lower + log_normal_cdf(to));
  const double right = log_sum(upper + log_normal_cdf(-from), lower + log_normal_cdf(-to));
  return invert_tail(
      std::min(left, right), right < left, std::clamp(z, from, to),
      [](double u, bool is_upper) { return log_normal_cdf(is_upper ? -u : u); },
      [](double u) { return -0.5 * (u * u + kLogTwoPi); });
}

// Below this log, a gamma's or a beta's distribution function is a pure power.
inline constexpr double kPowerTail = -600;

inline double either_tail(double log_tail, bool other) {
  return other ? std::log(-std::expm1(log_tail)) : log_tail;
}

inline double log_gamma_quantile(double z, double shape) {
  const double log_scale = log_gamma(shape);
  const auto log_tail = [&](double u, bool upper) {
    if (u < kPowerTail) return either_tail(shape * u - log_scale - std::log(shape), upper);
    return log_incomplete_gamma(shape, std::exp(u), upper);
  };
  // Wilson and Hilferty's cube.
  const double root = std::max(1 - 1 / (9 * shape) + z / (3 * std::sqrt(shape)), 0.1);
  return invert_tail(log_normal_cdf(-std::abs(z)), z > 0, std::log(shape) + 3 * std::log(root),
                     log_tail, [&](double u) { return shape * u - std::exp(u) - log_scale; });
}

// As log odds.
inline double beta_quantile(double z, double a, double b) {
  if (z > 0) return -beta_quantile(-z, b, a);
  const double log_beta = log_gamma(a) + log_gamma(b) - log_gamma(a + b);
  const auto log_tail = [&](double u, bool) {
    if (u < kPowerTail) return a * u - std::log(a) - log_beta;
    if (-u < kPowerTail) return either_tail(-b * u - std::log(b) - log_beta, true);
    return log_incomplete_beta(a, b, 1 / (1 + std::exp(-u)), 1 / (1 + std::exp(u)));
  };
  return invert_tail(log_normal_cdf(z), false, std::log(a / b) + z * std::sqrt(1 / a + 1 / b),
                     log_tail,
                     [&](double u) { return -a * log_sum(0, -u) - b * log_sum(0, u) - log_beta; });
}

inline double student_quantile(double z, double df) {
  const double log_peak = log_rising_ratio(std::min(0.5 * df, 1e15), 0.5)[0] - 0.5 * kLogTwoPi;
  const auto log_slope = [&](double u) {
    const double square = std::sinh(u) * std::sinh(u);
    return log_peak - 0.5 * (df + 1) * std::log1p(square / df) + 0.5 * std::log1p(square);
  };
  const double lower = invert_tail(
      log_normal_cdf(-std::abs(z)), false, -std::asinh(std::abs(z)),
      [&](double u, bool) { return log_student_cdf(std::sinh(u), df); }, log_slope);
  return std::copysign(std::sinh(lower), z);
}

struct Arguments {
  double a, b, low, high, df;
};

// NaN where an argument is out of range. A spread of 0 is in range.
inline double quantile(Conditional::Kind kind, const Arguments& of, double z) {
  using Kind = Conditional::Kind;
  const auto [a, b, low, high, df] = of;
  if (!(std::isfinite(a + b + df + z) && b >= 0 && df > 0 && low <= high)) return kNaN;
  const double tail = 0.5 * std::erfc(std::abs(z) * std::sqrt(0.5));
  switch (kind) {
    case Kind::normal:
      if (b == 0 || low == high) return std::clamp(a, low, high);
      return std::clamp(a + b * cut_normal_quantile(z, (low - a) / b, (high - a) / b), low, high);
    case Kind::lognormal:
      return low + std::exp(a + b * z);
    case Kind::gamma:
      return a > 0 ? low + b * std::exp(log_gamma_quantile(z, a)) : kNaN;
    case Kind::beta: {
      const double odds = a > 0 && b > 0 ? beta_quantile(z, a, b) : kNaN;
      const double gap = (high - low) / (1 + std::exp(std::abs(odds)));
      return odds < 0 ? low + gap : high - gap;
    }
    case Kind::uniform:
      return z < 0 ? low + (high - low) * tail : high - (high - low) * tail;
    case Kind::loguniform:
      if (!(low > 0)) return kNaN;
      return z < 0 ? low * std::pow(high / low, tail) : high * std::pow(low / high, tail);
    case Kind::student_t:
      return a + b * student_quantile(z, df);
    case Kind::half_cauchy:
      return low + b * std::pow(std::tan(0.5 * kPi * tail), z < 0 ? 1 : -1);
    case Kind::logit_beta:
      return a > 0 && b > 0 ? beta_quantile(z, a, b) : kNaN;
    case Kind::log_gamma:
      return a > 0 && b > 0 ? std::log(b) + log_gamma_quantile(z, a) : kNaN;
    default:
      return a + b * std::copysign(std::log(2 * tail), z);
  }
}

// Of any distribution, from its quantiles at evenly spaced scores: a quintic spline, which goes on
// straight beyond them.
class QuantileTable {
 public:
  static constexpr double kReach = 6;  // the scores run from minus this to this

  explicit QuantileTable(std::vector<double> quantiles = {}) : quantiles_(std::move(quantiles)) {}

  bool empty() const { return quantiles_.empty(); }

  double operator()(double z) const {
    if (!(std::abs(z) < 1e6)) return kNaN;
    const double place = (z + kReach) / (2 * kReach) * double(quantiles_.size() - 1);
    const Index nearest = Index(std::floor(place));
    double sum = 0;
    for (Index j = nearest - 2; j <= nearest + 3; ++j) {
      const double t = std::abs(place - double(j));
      const auto fifth = [&](double knot) { return std::pow(std::max(knot - t, 0.0), 5); };
      // Less a quarter of the second difference, which the spline's own width adds.
      const double weight = 1.5 * at(j) - 0.25 * (at(j - 1) + at(j + 1));
      sum += weight * (fifth(3) - 6 * fifth(2) + 15 * fifth(1));
    }
    return sum / 120;
  }

 private:
  double at(Index j) const {
    const Index last = Index(quantiles_.size()) - 1;
    if (j < 0) return quantiles_[0] + double(j) * (quantiles_[1] - quantiles_[0]);
    if (j <= last) return quantiles_[j];
    return quantiles_[last] + double(j - last) * (quantiles_[last] - quantiles_[last - 1]);
  }

  std::vector<double> quantiles_;
};

}  // namespace odevar::detail
