// Special functions behind the observation densities.
#pragma once

#include <algorithm>

#include "odevar/numerics/elementary.hpp"

namespace odevar {

inline constexpr double kLogTwoPi = 1.8378770664093454836;

// std::lgamma writes a global sign, which threads must not share.
inline double log_gamma(double x) {
  int sign = 0;
  return ::lgamma_r(x, &sign);
}

// log Gamma(x) less its leading terms, for x of at least 8.
ODEVAR_INLINE Pack stirling_tail(Pack inverse) {
  constexpr std::array<double, 6> terms = {1.0 / 12,    -1.0 / 360, 1.0 / 1260,
                                           -1.0 / 1680, 1.0 / 1188, -691.0 / 360360};
  return inverse * detail::polynomial(inverse * inverse, terms);
}

// log(Gamma(x + k) / (Gamma(x) x^k)) for x up to 1e30. It tends to 0 as x grows, without the
// cancellation of two large log-gammas.
inline Pack log_rising_ratio(Pack x, double k) {
  Pack above = 1.0, below = 1.0;
  for (int i = 0; i < 8; ++i) {
    above *= x + (k + i);
    below *= x + static_cast<double>(i);
  }
  const Pack shifted = x + 8.0, inverse = 1.0 / shifted;
  return fma(shifted + (k - 0.5), log1p(k * inverse), -k) + k * log1p(8.0 / x) -
         log(above / below) + (stirling_tail(1.0 / (shifted + k)) - stirling_tail(inverse));
}

inline double log_normal_cdf(double z) {
  if (z > -30) return std::log(0.5 * std::erfc(-z / std::sqrt(2.0)));
  const double r = 1 / (z * z);
  return -0.5 * (z * z + kLogTwoPi) - std::log(-z) + std::log1p(r * (-1 + r * (3 - 15 * r)));
}

// The log of the regularised incomplete beta function I_x(a, b), by its continued fraction
// (DLMF 8.17.22). The caller gives 1 - x too, since it can do so without cancellation.
inline double log_incomplete_beta(double a, double b, double x, double rest) {
  if (!(a > 0 && b > 0 && x >= 0 && rest >= 0)) return kNaN;
  const bool mirrored = x > (a + 1) / (a + b + 2);
  if (mirrored) {
    std::swap(a, b);
    std::swap(x, rest);
  }
  double fraction = 1, c = 1, d = 0;
  for (int term = 1; term < 20000; ++term) {
    const double m = term / 2;
    const double numerator = term % 2 ? -(a + m) * (a + b + m) : m * (b - m);
    const double coefficient = numerator * x / ((a + term - 1) * (a + term));
    d = 1 / (1 + coefficient * d + 1e-300);
    c = 1 + coefficient / c + 1e-300;
    fraction *= c * d;
    if (std::abs(c * d - 1) < 1e-14) break;
  }
  const double small = std::min(a, b), large = std::max(a, b);
  const double log_beta =
      log_gamma(small) - log_rising_ratio(large, small)[0] - small * std::log(large);
  const auto log_of = [](double p, double q) { return p < 0.5 ? std::log(p) : std::log1p(-q); };
  const double value =
      a * log_of(x, rest) + b * log_of(rest, x) - log_beta - std::log(a * fraction);
  return mirrored ? std::log1p(-std::exp(value)) : value;
}

inline double log_student_cdf(double z, double df) {
  const double total = df + z * z;
  const double log_tail = log_incomplete_beta(df / 2, 0.5, df / total, z * z / total) - std::log(2);
  return z < 0 ? log_tail : std::log1p(-std::exp(log_tail));
}

}  // namespace odevar
