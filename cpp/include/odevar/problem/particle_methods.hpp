// The doors from the rest of the core to what follows random dynamics. A random model
// brings them with it, so a program that has none compiles none of that code.
#pragma once

#include "odevar/error/error_model.hpp"
#include "odevar/numerics/workers.hpp"
#include "odevar/problem/failure.hpp"
#include "odevar/problem/problem.hpp"

namespace odevar {

struct Plan;
struct Sampled;
struct Sampling;
struct Sets;
struct SolverRequest;

namespace detail {

struct Halving;
struct Motion;
struct RandomPlan;

struct FilterEstimate {
  double log_likelihood = 0;  // the log of an unbiased estimate
  double steps = 0;           // of each particle
  double least_effective = kInfinity;
  // Why it is -inf. Otherwise any fault of the dynamics, or else the row at which it collapsed.
  Failure failure = {};
  std::vector<double> rows = {};  // each one's share, if asked for
};

// particle_methods() in fitting/with_particles.hpp gives them.
struct ParticleMethods {
  Motion (*motion)(const Plan&, Points);
  std::shared_ptr<const RandomPlan> (*plan)(const Plan&);
  std::vector<FilterEstimate> (*estimate)(const RandomPlan&, Points, std::uint64_t key,
                                          Index first_number, bool by_row, Workers&);
  void (*draw_paths)(const Plan&, Points, std::uint64_t seed, Workers&, double* x);
  Sampled (*sample)(const Sampling&, const SolverRequest&);
  Halving (*halve_step)(const Sampling&, const SolverRequest&, int particles, const Sets& draws);
  ErrorModel (*choose_carrier)(const Problem&, ErrorModel);
  std::shared_ptr<const Problem> (*for_the_mean)(const Problem&, const ErrorModel&);
};

inline const ParticleMethods& particle_methods_of(const Problem& problem) {
  for (const Experiment& each : problem.experiments) {
    if (each.model.randomness && each.model.randomness->methods)
      return *each.model.randomness->methods;
  }
  throw InputError("only a random model can be followed by particles of its own noise");
}

// See choose_carrier. The model for a problem that is not random is left as it is.
inline ErrorModel carrying_noise(const Problem& problem, ErrorModel error) {
  if (!problem.is_random()) return error;
  return particle_methods_of(problem).choose_carrier(problem, std::move(error));
}

inline bool needs_particles(const Problem& problem, const ErrorModel& error) {
  return std::holds_alternative<NoiseParticles>(carrying_noise(problem, error));
}

// For accurate solves and trials of a solver: a likelihood that is the same each time.
inline ErrorModel without_solver_error(const Problem& problem) {
  return problem.is_random() ? ErrorModel(KalmanError{0, 0, false, true}) : NoError{};
}

}  // namespace detail
}  // namespace odevar
