#pragma once

#include "odevar/problem/particle_methods.hpp"
#include "odevar/solver/time_grid.hpp"

#if ODEVAR_DEFINES(SOLVING)
#include "odevar/problem/relative_reads.hpp"
#endif

namespace odevar {

// A problem with its solver and error model, and the time grids that follow from them.
struct Plan {
  ErrorModel error;

 private:
  std::shared_ptr<const Problem> own_problem_;

 public:
  const Problem& problem;  // the caller's, unless an error model that carries noise needs a copy
  Solver solver;
  StepNeeds needs;
  std::vector<TimeGrid> grids;

  Plan(const Problem& of, const Solver& with, ErrorModel error_model);

  // A temporary problem is kept.
  Plan(Problem&& of, const Solver& with, ErrorModel error_model)
      : Plan(std::make_shared<const Problem>(std::move(of)), with, std::move(error_model)) {}

  Plan(const Plan&) = default;
  Plan(Plan&&) = default;
  ~Plan();

  ErrorTraits traits() const { return traits_of(error, problem.states()); }
  // For the particle filter, which is that model's own algorithm.
  const MarkovError* markov() const { return std::get_if<MarkovError>(&error); }
  const detail::NoiseParticles* noise_particles() const {
    return std::get_if<detail::NoiseParticles>(&error);
  }
  int dimension() const { return problem.parameters + hyperparameters(error); }

 private:
  Plan(const std::shared_ptr<const Problem>& kept, const Solver& with, ErrorModel error_model)
      : Plan(*kept, with, std::move(error_model)) {
    if (!own_problem_) own_problem_ = kept;
  }

  // No count is as small as a state that has lost its digits. A set that says otherwise is
  // hopeless, and only a tight tolerance asks just how hopeless.
  static constexpr double kLoosestForCounts = 1e-6;
  // A random model's solver may leave its size open. Only a Gaussian filter then needs one.
  static constexpr double kRtolForNoise = 1e-8;

  FunctionPtr relative_reads_;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Plan::Plan(const Problem& of, const Solver& with, ErrorModel error_model)
    : error(detail::carrying_noise(of, std::move(error_model))),
      own_problem_(of.is_random() ? detail::particle_methods_of(of).for_the_mean(of, error)
                                  : nullptr),
      problem(own_problem_ ? *own_problem_ : of),
      solver(with),
      needs(needs_of(error)) {
  problem.validate();
  if (problem.is_random() && solver.step == 0 && solver.rtol == 0) solver.rtol = kRtolForNoise;
  // An error model describes one method's error, and may solve members of its own.
  solver.yields_to_implicit &= traits().trusts_path || traits().suits_any_method;
  validate(error, solver, problem.states());
  for (const Experiment& experiment : problem.experiments) {
    grids.emplace_back(experiment.model, experiment.observations.times, solver, needs);
  }
  if (solver.adaptive() && solver.atol == 0)
    relative_reads_ = detail::relative_reads(problem, solver.rtol <= kLoosestForCounts);
  solver.relative_reads = relative_reads_.get();
}

ODEVAR_ENTRY Plan::~Plan() = default;
#endif

}  // namespace odevar
