// Special functions behind the observation densities.
#pragma once

#include <algorithm>

#include "odevar/numerics/elementary.hpp"

#ifdef __APPLE__
// Its <math.h> declares this only under _REENTRANT, which an earlier include may have missed.
extern "C" double lgamma_r(double, int*);
#endif

namespace odevar {

inline constexpr double kLogTwoPi = 1.8378770664093454836;

// std::lgamma writes a global sign, which threads must not share.
inline double log_gamma(double x) {
  int sign = 0;
  return ::lgamma_r(x, &sign);
}

// The slope of log_gamma: by reflection and recurrence to 10, then by its asymptotic series.
inline double digamma(double x) {
  if (!(x > 0))
    return x < 0 && x != std::floor(x) ? digamma(1 - x) - kPi / std::tan(kPi * x) : kNaN;
  double sum = 0;
  for (; x < 10; ++x) sum -= 1 / x;
  const double r = 1 / (x * x);
  return sum + std::log(x) - 0.5 / x -
         r * (1.0 / 12 - r * (1.0 / 120 - r * (1.0 / 252 - r * (1.0 / 240 - r / 132))));
}

inline Pack lgamma(Pack x) { return map_lanes(x, log_gamma); }
inline Pack digamma(Pack x) {
  return map_lanes(x, [](double value) { return digamma(value); });
}
inline Pack erf(Pack x) {
  return map_lanes(x, [](double value) { return std::erf(value); });
}

// log Gamma(x) less its leading terms, for x of at least 8.
ODEVAR_INLINE Pack stirling_tail(Pack inverse) {
  constexpr std::array<double, 6> terms = {1.0 / 12,    -1.0 / 360, 1.0 / 1260,
                                           -1.0 / 1680, 1.0 / 1188, -691.0 / 360360};
  return inverse * detail::polynomial(inverse * inverse, terms);
}

// log(Gamma(x + k) / (Gamma(x) x^k)) for x up to 1e30. It tends to 0 as x grows, without the
// cancellation of two large log-gammas.
template <class Count>  // a double or a Pack
inline Pack log_rising_ratio(Pack x, Count k) {
  Pack above = 1.0, below = 1.0;
  for (int i = 0; i < 8; ++i) {
    above *= x + (k + static_cast<double>(i));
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

// first + a1 / (b1 + a2 / (b2 + ...)) by Lentz's method, where terms(n) gives (an, bn).
template <class Terms>
double continued_fraction(double first, Terms terms) {
  double value = first, c = first, d = 0;
  for (int n = 1; n < 100'000; ++n) {
    const auto [a, b] = terms(static_cast<double>(n));
    d = 1 / (b + a * d + 1e-300);
    c = b + a / c + 1e-300;
    value *= c * d;
    if (!(std::abs(c * d - 1) > 1e-15)) break;
  }
  return value;
}

// The log of the regularised incomplete gamma function: Q(a, x) if `upper`, else P(a, x)
// (DLMF 8.9.1 and 8.9.2).
inline double log_incomplete_gamma(double a, double x, bool upper) {
  if (!(a > 0 && x >= 0 && x < kInfinity)) return kNaN;
  const bool is_upper = x > a + 1;
  const double fraction =
      is_upper
          ? continued_fraction(x + 1 - a,
                               [=](double n) { return std::array{n * (a - n), x + 1 - a + 2 * n}; })
          : continued_fraction(a, [=](double n) {
              const double m = std::floor(n / 2);
              return std::array{(n > 2 * m ? -(a + m) : m) * x, a + n};
            });
  const double value = a * std::log(x) - x - log_gamma(a) - std::log(fraction);
  return is_upper == upper ? value : std::log1p(-std::exp(value));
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
  const double fraction = continued_fraction(1, [=](double term) {
    const double m = std::floor(term / 2);
    const double numerator = term > 2 * m ? -(a + m) * (a + b + m) : m * (b - m);
    return std::array{numerator * x / ((a + term - 1) * (a + term)), 1.0};
  });
  const double small = std::min(a, b), large = std::max(a, b);
  const double log_beta =
      log_gamma(small) - log_rising_ratio(large, small)[0] - small * std::log(large);
  const auto log_of = [](double p, double q) { return p < 0.5 ? std::log(p) : std::log1p(-q); };
  const double value =
      a * log_of(x, rest) + b * log_of(rest, x) - log_beta - std::log(a * fraction);
  return mirrored ? std::log1p(-std::exp(value)) : value;
}

inline double log_student_cdf(double z, double df) {
  // Here the continued fraction loses more digits than the normal limit does.
  if (df > 1e9) return log_normal_cdf(z);
  const double total = df + z * z;
  const double log_tail = log_incomplete_beta(df / 2, 0.5, df / total, z * z / total) - std::log(2);
  return z < 0 ? log_tail : std::log1p(-std::exp(log_tail));
}

}  // namespace odevar
