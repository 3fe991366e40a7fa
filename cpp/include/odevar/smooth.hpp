// The smoother of Toyota and Miyatake: sigma, the sd of the solver's error, given the data.
#pragma once

#include "odevar/particle_filter.hpp"

namespace odevar {

struct Smoothed : Filtered {
  Index states = 0;
  std::vector<double> paths;  // of sigma: (rows of the data, states, particles)

  Draws sigma(Index row, Index state) const {
    detail::check_index("row", row, Index(rows.size()));
    detail::check_index("state", state, states);
    return detail::draws_of(row * states + state, paths, particles);
  }
};

// particle_filter, with sigma at each row given the data up to `lag` rows later, or else all.
ODEVAR_ENTRY Smoothed smooth(const Problem& problem, const Parameters& parameters,
                             const Solver& solver, const MarkovError& error,
                             const FilterSettings& settings, Workers& workers,
                             std::optional<Index> lag = {});

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Smoothed smooth(const Problem& problem, const Parameters& parameters,
                             const Solver& solver, const MarkovError& error,
                             const FilterSettings& settings, Workers& workers,
                             std::optional<Index> lag) {
  require(lag.value_or(0) >= 0, "smooth: the lag cannot be negative");
  require(settings.particles >= 1 && settings.particles <= kMaxParticles,
          "particles must be from 1 to 2,000,000,000");
  const Plan plan(problem, solver, error);
  const Index rows = problem.rows(), states = problem.states();
  std::vector<double> paths(rows * states * settings.particles);
  Ancestry ancestry(rows, states, settings.particles, paths.data());
  Filtered filtered = detail::run_filter(plan, parameters, settings, workers, &ancestry);
  ancestry.smooth(lag.value_or(rows), workers);
  return {std::move(filtered), states, std::move(paths)};
}
#endif

}  // namespace odevar
