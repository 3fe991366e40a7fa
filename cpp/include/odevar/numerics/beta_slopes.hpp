// The derivatives of the incomplete beta function, which the tails of counts and of Student's t
// are.
#pragma once

#include <complex>

#include "odevar/numerics/special.hpp"

namespace odevar::detail {

struct BetaSlopes {
  double a = 0, b = 0, x = 0;
};

// The slope of the log of log_incomplete_beta's continued fraction, with respect to a or to b. A
// step along the imaginary axis takes no difference, and so is exact (Squire and Trapp 1998).
inline double beta_fraction_slope(double real_a, double real_b, double x, bool by_a) {
  constexpr double kStep = 1e-100;
  const std::complex<double> a(real_a, by_a ? kStep : 0), b(real_b, by_a ? 0 : kStep);
  std::complex<double> c = 1, d = 0;
  double sum = 0;
  for (double term = 1; term < 100'000; ++term) {
    const double m = std::floor(term / 2);
    const std::complex<double> numerator =
        (term > 2 * m ? -(a + m) * (a + b + m) : m * (b - m)) * x / ((a + term - 1.0) * (a + term));
    d = 1.0 / (1.0 + numerator * d);
    c = 1.0 + numerator / c;
    const std::complex<double> factor = c * d;
    const double slope = factor.imag() / (kStep * factor.real());
    sum += slope;
    if (!(std::abs(factor.real() - 1) > 1e-15 || std::abs(slope) > 1e-15 * (1 + std::abs(sum))))
      break;
  }
  return sum;
}

// Of log_incomplete_beta(a, b, x, rest).
inline BetaSlopes log_incomplete_beta_slopes(double a, double b, double x, double rest) {
  const double value = log_incomplete_beta(a, b, x, rest);
  if (x > (a + 1) / (a + b + 2) && rest <= (b + 1) / (a + b + 2)) {
    if (rest == 0) return {0, 0, b == 1 ? a : 0};
    const BetaSlopes other = log_incomplete_beta_slopes(b, a, rest, x);
    const double ratio = std::exp(log_incomplete_beta(b, a, rest, x) - value);
    return {-ratio * other.b, -ratio * other.a, ratio * other.x};
  }
  const double log_x = x < 0.5 ? std::log(x) : std::log1p(-rest);
  const double log_rest = rest < 0.5 ? std::log(rest) : std::log1p(-x);
  const double log_beta = log_gamma(a) + log_gamma(b) - log_gamma(a + b), both = digamma(a + b);
  return {log_x + both - digamma(a + 1) - beta_fraction_slope(a, b, x, true),
          log_rest + both - digamma(b) - beta_fraction_slope(a, b, x, false),
          std::exp((a - 1) * log_x + (b - 1) * log_rest - log_beta - value)};
}

}  // namespace odevar::detail
