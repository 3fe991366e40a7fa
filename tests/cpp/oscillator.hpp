// A small problem, with a plain scalar filter for it that shares no code with the core.
#pragma once

#include "odevar/everything.hpp"
#include "solving.hpp"
#include "statistics.hpp"

// x'' = -p[0] x from (1, 0), by Euler steps so long that their error rivals the noise.
namespace oscillator {

using State = std::array<double, 2>;
using Multiply = std::function<void(std::mt19937_64&, State& sigma)>;

constexpr double kStep = 0.25, kNoise = 0.04;
constexpr int kRows = 5, kStepsPerRow = 3;
inline const Solver kEuler{Method::euler, kStep};

// What a stiffness of 1 gives, a little disturbed.
inline double observed(int row, int state) {
  const double t = (row + 1) * kStepsPerRow * kStep;
  return (state == 0 ? std::cos(t) : -std::sin(t)) + 0.1 * std::sin(7.0 * row + 3 * state);
}

inline Problem problem() {
  Vector times;
  Eigen::MatrixXd values(kRows, 2);
  for (int row = 0; row < kRows; ++row) {
    times.push_back((row + 1) * kStepsPerRow * kStep);
    for (int state : {0, 1}) values(row, state) = observed(row, state);
  }
  const Model model{constants({1, 0}), make_tape(2, [] FORMULA {
                      out[0] = x[1];
                      out[1] = -p[0] * x[0];
                    })};
  const Eigen::MatrixXd identity = Eigen::MatrixXd::Identity(2, 2);
  return {1, {{model, linear_gaussian(identity, kNoise * identity, times, values)}}};
}

struct Particle {
  double stiffness;
  State x = {1, 0}, sigma = {0, 0};

  // With no `multiply`, sigma stays 0.
  double advance(int row, const Multiply& multiply, std::mt19937_64& generator) {
    for (int step = 0; step < kStepsPerRow; ++step) {
      if (multiply) {
        multiply(generator, sigma);
        // Heun less Euler is h^2 x'' / 2 for a linear system.
        for (int i : {0, 1}) sigma[i] += std::abs(0.5 * kStep * kStep * stiffness * x[i]);
      }
      x = {x[0] + kStep * x[1], x[1] - kStep * stiffness * x[0]};
    }
    return log_normal_density(observed(row, 0) - x[0], kNoise + sigma[0] * sigma[0]) +
           log_normal_density(observed(row, 1) - x[1], kNoise + sigma[1] * sigma[1]);
  }
};

// The log evidence, with a particle for each of `stiffnesses`.
inline double plain_filter(const Vector& stiffnesses, const Multiply& multiply, unsigned seed = 0) {
  std::mt19937_64 generator(seed);
  std::vector<Particle> particles;
  for (double stiffness : stiffnesses) particles.push_back({stiffness});
  double log_evidence = 0;
  for (int row = 0; row < kRows; ++row) {
    Sample weights;
    for (Particle& particle : particles) {
      weights.values.push_back(std::exp(particle.advance(row, multiply, generator)));
    }
    log_evidence += std::log(weights.mean());
    std::discrete_distribution<int> pick(weights.values.begin(), weights.values.end());
    const std::vector<Particle> parents = particles;
    for (Particle& particle : particles) particle = parents[pick(generator)];
  }
  return log_evidence;
}

inline Multiply gamma_multiplier(double shape, double scale, bool diagonal = false) {
  return [=](std::mt19937_64& generator, State& sigma) {
    std::gamma_distribution<double> gamma(shape, scale);
    const double first = gamma(generator);
    sigma = {first * sigma[0], (diagonal ? gamma(generator) : first) * sigma[1]};
  };
}

}  // namespace oscillator

inline Points one_parameter(const Vector& values) {
  return {values.data(), 1, Index(values.size()), Index(values.size())};
}

// The evidence itself, for which a filter is unbiased, from each of 30 seeds.
inline Sample evidence_over_seeds(const std::function<double(unsigned seed)>& log_evidence) {
  Sample sample;
  for (unsigned seed = 0; seed < 30; ++seed) sample.values.push_back(std::exp(log_evidence(seed)));
  return sample;
}

inline void check_same_mean(const Sample& got, const Sample& expected) {
  const double error = std::hypot(got.standard_error(), expected.standard_error());
  CHECK_NEAR(error / expected.mean(), 0, 0.03);
  CHECK_NEAR(got.mean(), expected.mean(), 5 * error);
}
