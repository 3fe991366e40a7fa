// A prior whose arguments are expressions of earlier unknowns.
#pragma once

#include "odevar/model/symbol.hpp"

namespace odevar {

struct Conditional {
  enum class Kind {
    normal,       // mean a and sd b, cut to [low, high]
    lognormal,    // of the value less low; the log has mean a and sd b
    gamma,        // of the value less low; shape a and scale b
    beta,         // shapes a and b, stretched over [low, high]
    uniform,      //
    loguniform,   //
    student_t,    // centre a, scale b, and df degrees of freedom
    half_cauchy,  // of the value less low; scale b
    laplace,      // centre a and scale b
    // With a small shape, much of a beta or a gamma lies within rounding of a bound, where no value
    // can hold it. Let the unknown be one of these, and compute the value from it in the model.
    logit_beta,  // the log odds of a beta with shapes a and b
    log_gamma,   // the log of a gamma with shape a and scale b
  };

  Kind kind = Kind::normal;
  Symbol a = 0.0, b = 1.0, low = -kInfinity, high = kInfinity, df = 1.0;

  static Conditional normal(Symbol mean, Symbol sd, Symbol low = -kInfinity,
                            Symbol high = kInfinity) {
    return {Kind::normal, mean, sd, low, high};
  }
  static Conditional lognormal(Symbol log_mean, Symbol log_sd) {
    return {Kind::lognormal, log_mean, log_sd, 0.0};
  }
  static Conditional gamma(Symbol shape, Symbol scale) { return {Kind::gamma, shape, scale, 0.0}; }
  static Conditional beta(Symbol a, Symbol b) { return {Kind::beta, a, b, 0.0, 1.0}; }
  static Conditional uniform(Symbol low, Symbol high) {
    return {Kind::uniform, 1.0, 1.0, low, high};
  }
  static Conditional loguniform(Symbol low, Symbol high) {
    return {Kind::loguniform, 1.0, 1.0, low, high};
  }
  static Conditional student_t(Symbol df, Symbol centre, Symbol scale) {
    return {Kind::student_t, centre, scale, -kInfinity, kInfinity, df};
  }
  static Conditional half_cauchy(Symbol scale) { return {Kind::half_cauchy, 0.0, scale, 0.0}; }
  static Conditional laplace(Symbol centre, Symbol scale) { return {Kind::laplace, centre, scale}; }
  static Conditional logit_beta(Symbol a, Symbol b) { return {Kind::logit_beta, a, b}; }
  static Conditional log_gamma(Symbol shape, Symbol scale) {
    return {Kind::log_gamma, shape, scale};
  }
};

namespace detail {

inline bool is_infinite(Symbol bound) {
  if (!bound.graph) return std::isinf(bound.number);
  return bound.graph->is(bound.id, kInfinity) || bound.graph->is(bound.id, -kInfinity);
}

// In the far tail, where erf has no digits left, by Laplace's continued fraction.
inline Symbol log_normal_level(Symbol z) {
  constexpr double kTail = -4;
  constexpr int kTerms = 30;  // enough for double precision from there on
  Symbol fraction = -z;
  for (int n = kTerms; n > 0; --n) fraction = double(n) / fraction - z;
  return where(z > kTail, log(0.5 + 0.5 * erf(z * std::sqrt(0.5))),
               -0.5 * (z * z + kLogTwoPi) - log(fraction));
}

inline Symbol log_normal_mass(const Conditional& of) {
  const Symbol from = (of.low - of.a) / of.b, to = (of.high - of.a) / of.b;
  if (is_infinite(of.low)) return is_infinite(of.high) ? 0.0 : log_normal_level(to);
  if (is_infinite(of.high)) return log_normal_level(-from);
  const Symbol mirrored = from + to > 0.0;
  const Symbol larger = log_normal_level(where(mirrored, -from, to));
  return larger + log(-expm1(log_normal_level(where(mirrored, -to, from)) - larger));
}

// It is -inf or NaN outside the support, and where an argument is out of range.
inline Symbol log_density(const Conditional& of, Symbol x) {
  using Kind = Conditional::Kind;
  const Symbol a = of.a, b = of.b, above = x - of.low, range = of.high - of.low;
  const auto log_kernel = [&](Symbol z) { return -0.5 * (z * z + kLogTwoPi) - log(b); };
  const auto log_power = [](Symbol base, Symbol exponent) {
    return where((exponent == 0.0) & (base == 0.0), 0.0, exponent * log(base));
  };
  const auto inside = [&]() -> Symbol {
    const Symbol z = (x - a) / b;
    switch (of.kind) {
      case Kind::normal:
        return log_kernel(z) - log_normal_mass(of);
      case Kind::lognormal:
        return log_kernel((log(above) - a) / b) - log(above);
      case Kind::gamma:
        return where(a > 0.0, log_power(above / b, a - 1.0) - above / b - lgamma(a) - log(b), kNaN);
      case Kind::beta:
        return where(min(a, b) > 0.0,
                     log_power(above / range, a - 1.0) + log_power((of.high - x) / range, b - 1.0) +
                         lgamma(a + b) - lgamma(a) - lgamma(b) - log(range),
                     kNaN);
      case Kind::uniform:
        return -log(range);
      case Kind::loguniform:
        return -log(x) - log(log(of.high / of.low));
      case Kind::student_t:
        return lgamma(0.5 * (of.df + 1.0)) - lgamma(0.5 * of.df) - 0.5 * log(kPi * of.df) - log(b) -
               0.5 * (of.df + 1.0) * log1p(z * z / of.df);
      case Kind::half_cauchy:
        return -log(0.5 * kPi * b) - log1p(above / b * (above / b));
      case Kind::logit_beta:
        return where(min(a, b) > 0.0,
                     where(x < 0.0, a * x, -b * x) - (a + b) * log1p(exp(-abs(x))) + lgamma(a + b) -
                         lgamma(a) - lgamma(b),
                     kNaN);
      case Kind::log_gamma:
        return where(a > 0.0, a * (x - log(b)) - exp(x) / b - lgamma(a), kNaN);
      default:
        return -abs(z) - log(2.0 * b);
    }
  };
  Symbol density = inside();
  if (!is_infinite(of.low)) density = where(x < of.low, -kInfinity, density);
  if (!is_infinite(of.high)) density = where(x > of.high, -kInfinity, density);
  return density;
}

}  // namespace detail
}  // namespace odevar
