// The quantile of a binomial law with p up to 1/2, or of a Poisson law, whose p is 0.
#pragma once

#include "odevar/numerics/special.hpp"

namespace odevar::detail {

// For a large mean, the quantile is the whole part of Cornish and Fisher's series in the normal
// quantile w, unless a whole number lies within the series' error (as in Giles 2016).
template <class Number>
struct CountSeries {
  Number beyond_mean, error;

  template <class Scalar>
  ODEVAR_INLINE CountSeries(Number sd, Number p, Number w, Scalar one) {
    const Number z = w * w, inverse = one / sd, pq = p - p * p, skew = one - (p + p);
    const Number first = (one + p) * (one / 3) + skew * (z * (one / 6));
    const Number second = w * (pq * (7 * one / 36 - z * (one / 36)) - (z * (one / 72) + one / 36));
    const Number third =
        skew * (pq + 2 * one) * (z * (z * (one / 540) + 7 * one / 1620) - 4 * one / 405);
    beyond_mean = sd * w + (first + inverse * (second + inverse * third));
    // Found by trial, with a margin, for means from 8 out to 3.9 sds, and from 100 out to 9.
    error = (z * z * z * (one / 400) + one / 30) * (inverse * inverse * inverse);
  }
};

// For a chance of at most 1/2. Halley's method refines Abramowitz and Stegun's 26.2.22.
inline double lower_normal_quantile(double chance) {
  const double t = std::sqrt(-2 * std::log(chance));
  double w = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t;
  for (int i = 0; i < 2; ++i) {
    const double step =
        (0.5 * std::erfc(-w / std::sqrt(2.0)) - chance) * std::exp(0.5 * (w * w + kLogTwoPi));
    w -= step / (1 + 0.5 * w * step);
  }
  return w;
}

// The least count at which the distribution function reaches u. `rest` is 1 - u.
inline double count_quantile(double mean, double p, double u, double rest) {
  constexpr double kLeastForSeries = 100;
  constexpr double kAsGoodAsExact = 1e30;    // a mean whose sd is lost in rounding
  constexpr double kAsGoodAsPoisson = 1e-8;  // a p below which the beta function loses more digits
  if (!(mean < kAsGoodAsExact)) return mean;
  if (mean < kLeastForSeries) {
    const double growth = (mean + p) / (1 - p), decay = p / (1 - p);
    double count = 0, mass = std::exp(p > 1e-100 ? mean * (std::log1p(-p) / p) : -mean);
    // Rounding may leave a little over when all the mass is spent.
    for (u -= mass; u > 0 && (count < mean || mass > 1e-20); u -= mass)
      mass *= growth / ++count - decay;
    return count;
  }
  const double w = u < rest ? lower_normal_quantile(u) : -lower_normal_quantile(rest);
  const CountSeries<double> series(std::sqrt(mean * (1 - p)), p, w, 1.0);
  const double whole = std::floor(mean), beyond = mean - whole + series.beyond_mean;
  const double least = whole + std::floor(beyond - series.error);
  double count = whole + std::floor(beyond + series.error);
  // Whether the quantile is below k. Each tail is compared where it is the smaller.
  const auto is_below = [&](double k) {
    const bool is_lower = u < rest;
    const double others = p > kAsGoodAsPoisson ? mean / p - k + 1 : kInfinity;
    const double log_tail = others == kInfinity ? log_incomplete_gamma(k, mean, is_lower)
                            : is_lower          ? log_incomplete_beta(others, k, 1 - p, p)
                                                : log_incomplete_beta(k, others, p, 1 - p);
    return is_lower ? log_tail >= std::log(u) : !(log_tail > std::log(rest));
  };
  for (int doubts = int(count - least); doubts > 0 && is_below(count); --doubts) --count;
  return count;
}

}  // namespace odevar::detail
