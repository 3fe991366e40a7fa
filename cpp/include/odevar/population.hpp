// The best fit and the posterior of a population. optimize/population.hpp declares the first.
#pragma once

#include "odevar/optimize.hpp"

ODEVAR_BEGIN_COLD
#include "odevar/optimize/population.hpp"
#include "odevar/posterior/subject_solver.hpp"
#include "odevar/posterior/whole_problem.hpp"
#if ODEVAR_DEFINES(OPTIMIZE)
#include "odevar/optimize/population_modes.hpp"
#endif
ODEVAR_END_LEVEL

#if ODEVAR_DEFINES(SAMPLER)
ODEVAR_BEGIN_HOT
#include "odevar/fitting/population.hpp"
ODEVAR_END_LEVEL
#endif

namespace odevar {

// As for a problem. The unknowns are the shared ones, and then each subject's in turn.
ODEVAR_ENTRY Fit fit(const Population& population, const FitSettings& settings, Workers& workers);

#if ODEVAR_DEFINES(SAMPLER)
ODEVAR_ENTRY Fit fit(const Population& population, const FitSettings& settings, Workers& workers) {
  const auto [problem, prior] = detail::whole_problem(population);
  Sampling sampling =
      detail::sampling_of(problem, prior.priors(), prior.couplings(), settings, workers);
  sampling.population = detail::sampler_of({population, spaced(prior.size(), prior.size())});
  return detail::fit(std::move(sampling), settings);
}
#endif

}  // namespace odevar
