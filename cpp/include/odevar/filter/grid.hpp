// The marginal likelihood over a grid of Gamma shapes and scales, for empirical Bayes.
#pragma once

#include "odevar/filter/filter.hpp"

namespace odevar {

// `scales` and `log_evidence` are (shapes, scales for each shape). Each value is what a filter
// with the same settings gives on its own, and -inf where every particle is lost.
ODEVAR_ENTRY void evaluate_grid(const Problem& problem, const Solver& solver,
                                const MarkovError& error, Points parameters,
                                const FilterSettings& settings, const std::vector<double>& shapes,
                                const std::vector<double>& scales, Workers& workers,
                                double* log_evidence);

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY void evaluate_grid(const Problem& problem, const Solver& solver,
                                const MarkovError& error, Points parameters,
                                const FilterSettings& settings, const std::vector<double>& shapes,
                                const std::vector<double>& scales, Workers& workers,
                                double* log_evidence) {
  require(!shapes.empty() && !scales.empty() && scales.size() % shapes.size() == 0,
          "the grid needs the same number of scales for each shape");
  const Index width = static_cast<Index>(scales.size() / shapes.size());
  // As many scales share one set of draws as keep their particles near the level 2 cache.
  const Index most = parameters.count == 1
                         ? std::max<Index>(1, 24'000 / std::max<Index>(settings.particles, 1))
                         : 1;
  const Index groups = divide_up(width, most), group = divide_up(width, groups);
  const auto evaluate = [&](Index task, int) {
    const Index row = task / groups, begin = task % groups * group;
    const Index first = row * width + begin, count = std::min(group, width - begin);
    MarkovError at_shape = error;
    at_shape.shape = shapes[row];
    const Plan plan(problem, solver, at_shape);
    ParticleFilter filter(plan, parameters, settings, workers,
                          {scales.begin() + first, scales.begin() + first + count});
    filter.run();
    for (Index i = 0; i < count; ++i) log_evidence[first + i] = filter.log_evidence(i);
  };
  const Index tasks = static_cast<Index>(shapes.size()) * groups;
  if (settings.particles < 16 * kChunk * workers.threads())
    return workers.for_each(tasks, evaluate);
  for (Index task = 0; task < tasks; ++task) evaluate(task, 0);
}
#endif

}  // namespace odevar
