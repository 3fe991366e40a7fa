// One observed value, and the family of its distribution.
#pragma once

#include "odevar/numerics/pack.hpp"

namespace odevar {

// clang-format off
enum class Family : int {
  normal, lognormal, student_t, poisson, negative_binomial, laplace, loglaplace, binomial,
  beta_binomial, ordinal, time_to_event, density,
};
// clang-format on

constexpr bool is_count(Family family) {
  return family == Family::poisson || family == Family::negative_binomial ||
         family == Family::binomial || family == Family::beta_binomial;
}
constexpr bool is_logarithmic(Family family) {
  return family == Family::lognormal || family == Family::loglaplace;
}
constexpr bool has_positive_mean(Family family) {
  return is_logarithmic(family) || is_count(family) || family == Family::time_to_event;
}

struct Measurement {
  int column = 0;
  Family family = Family::normal;
  double value = 0;
  int censoring = 0;  // -1: the truth is at most `value`; 1: at least
  double log_value = 0;
  double log_factorial = 0;
  double other_limit = kNaN;  // beyond `value`, if the truth is known to lie between the two

  bool is_interval() const { return censoring != 0 && !std::isnan(other_limit); }
};

}  // namespace odevar
