// The experiments of Toyota and Miyatake, with the settings of bench/cases.py.
#pragma once

#include <string>

#include "models.hpp"
#include "odevar/error/error_model.hpp"
#include "odevar/problem/prior.hpp"

namespace odevar::bench {

// Euler steps from t = 0, observed as N(gain x, noise_sd^2 I) at every whole time of a range.
struct Case {
  std::vector<std::string> names;
  std::vector<double> truth;
  std::vector<Prior> priors;  // none when the parameters are known
  std::array<double, kStates> x0;
  int first_time, last_time;
  double gain, noise_sd, step;
  Index particles;
  MarkovError error;
};

inline Case joint_fitzhugh_nagumo() {
  const std::vector<Prior> priors = {Prior::normal(0, 0.9, -1.5, 1.5), Prior::normal(1, 1, -0.1, 1),
                                     Prior::normal(1, 1, 0.1, 2)};
  return {{"a", "b", "c"}, {0.5, 0.2, 1}, priors, {-1, 1}, 10, 50, 1, 1, 0.2, 500'000, {20}};
}

inline Case joint_pendulum() {
  return {{"L"}, {4}, {Prior::normal(3, 2)}, {0.3, 0}, 11, 40, 3, 2, 0.05, 80'000, {100}};
}

inline Case known_pendulum() {
  return {{"L"}, {3}, {}, {0.3, 0}, 1, 40, 3, 1, 0.05, 1000, {335, 0.003}};
}

// One set when the parameters are known, and otherwise a prior draw for each particle.
class ParameterSets {
 public:
  ParameterSets(const Case& of, std::uint64_t seed, Workers& workers)
      : dimension_(Index(of.truth.size())),
        count_(of.priors.empty() ? 1 : of.particles),
        values_(dimension_ * count_) {
    if (of.priors.empty()) std::copy(of.truth.begin(), of.truth.end(), values_.data());
    draw_priors(of.priors, count_, seed, workers, values_.data());
  }

  Points points() const { return {values_.data(), dimension_, count_, count_}; }

 private:
  Index dimension_, count_;
  Buffer<double> values_;
};

}  // namespace odevar::bench
