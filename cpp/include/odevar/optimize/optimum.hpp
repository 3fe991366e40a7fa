// The best fit, and how well the data determine it.
#pragma once

#include "odevar/optimize/search.hpp"
#include "odevar/optimize/uncertainty.hpp"

namespace odevar {

struct Optimum {
  std::vector<Summit> starts;  // where each ended, best first; empty if none could be solved
  Uncertainty uncertainty = {};
  SolverRequest solver = {};  // that suits the best
};

// Polishes the best few summits of a search under ever finer solvers.
ODEVAR_ENTRY Optimum conclude(Ascents& ascents, std::vector<Summit> summits);

// The best fit within the priors' bounds. What `solver` leaves out is chosen.
ODEVAR_ENTRY Optimum optimize(const Problem& problem, const Unknowns& unknowns,
                              const SearchSettings& settings, Workers& workers,
                              const SolverRequest& solver = {}, const ErrorModel& error = NoError{},
                              Objective objective = Objective::likelihood);

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY Optimum conclude(Ascents& ascents, std::vector<Summit> summits) {
  constexpr Index kFinalists = 3;
  const auto polish = [&](Index count, double rtol, ClimbSettings settings) {
    settings.most_cost = ascents.usual_cost() / 40;
    std::vector<Index> chosen;
    for (Index i = 0; i < Index(summits.size()) && Index(chosen.size()) < count; ++i) {
      const bool is_new =
          i == 0 || summits[i].height < summits[chosen.back()].height - 0.1 * kSameHeight;
      if (is_new && (i == 0 || summits[i].height > summits[0].height - 1)) chosen.push_back(i);
    }
    const SolverRequest solver = ascents.solver_for(summits[0].at, rtol);
    std::vector<Start> starts;
    for (Index i : chosen) starts.push_back({summits[i].at, -1, summits[i].memo});
    std::vector<Summit> polished = ascents.under(solver).run(starts, settings);
    for (std::size_t i = 0; i < chosen.size(); ++i) {
      Summit& summit = summits[chosen[i]];
      polished[i].converged |=
          summit.converged && polished[i].height < summit.height + 0.1 * kSameHeight;
      polished[i].iterations += summit.iterations;
      if (polished[i].height > -kInfinity) summit = std::move(polished[i]);
    }
    sort_by_height(summits);
    return solver;
  };
  if (summits.empty()) return {};
  sort_by_height(summits);
  const double claimed = summits[0].height;
  ascents.remeasure(summits, kCarefulRtol);
  // Where the noise is as small as a solver's error, each solver has a summit of its own, from
  // which the best of all looks poor to the next. So that one is climbed again before it is judged.
  if (summits[0].height < claimed - 1) polish(1, kCarefulRtol, {1e-4, 100});
  sort_by_height(summits);
  polish(kFinalists, kCarefulRtol, {1e-4, 100});
  std::vector<Summit> others(summits.begin() + 1, summits.end());
  summits.resize(1);
  const SolverRequest solver = polish(1, 0, {1e-7, 5});
  // The coarser solver may have flattered some of the others.
  const auto rest = std::find_if(others.begin(), others.end(), [&](const Summit& other) {
    return other.height <= summits[0].height;
  });
  std::vector<Summit> flattered(others.begin(), rest);
  if (!flattered.empty()) ascents.remeasure(flattered, 0);
  summits.insert(summits.end(), flattered.begin(), flattered.end());
  summits.insert(summits.end(), rest, others.end());
  sort_by_height(summits);
  if (summits[0].height == -kInfinity) return {};
  Ascent& ascent = ascents.under(solver);
  ascent.touch_zero(summits[0]);
  const Uncertainty uncertainty = uncertainty_of(ascent.information(summits[0].at),
                                                 detail::spans_at(ascent.linear, summits[0].at));
  return {std::move(summits), uncertainty, solver};
}

ODEVAR_ENTRY Optimum optimize(const Problem& problem, const Unknowns& unknowns,
                              const SearchSettings& settings, Workers& workers,
                              const SolverRequest& solver, const ErrorModel& error,
                              Objective objective) {
  Ascents ascents(problem, solver, error, unknowns, objective, workers);
  OptimumSearch search(ascents, settings);
  while (!search.done()) search.advance();
  return conclude(ascents, search.summits());
}
#endif

}  // namespace odevar
