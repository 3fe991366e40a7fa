// The work of a search by particles, in parts that an executor can share out by sets.
#pragma once

#include "odevar/filter/random_likelihood.hpp"
#include "odevar/likelihood/accuracy.hpp"

namespace odevar::detail {

struct FilterJob {
  SolverRequest solver;
  int particles;
  int passes;                  // of iterated filtering; with 0, the likelihood is estimated once
  std::vector<double> widths;  // of the priors, in free coordinates
  std::uint64_t key;
  Index first_number;
  Sets sets;
};

// A column for each set. Iterated filtering gives the swarm's mean, then its sd. An estimate gives
// each row's share, then the cost of a particle, then its steps.
ODEVAR_ENTRY Sets run_filter_job(const Problem& problem, const std::vector<Prior>& priors,
                                 const FilterJob& job, Workers& workers);

}  // namespace odevar::detail

#if ODEVAR_DEFINES(RANDOM)
#include "odevar/optimize/iterated_filtering.hpp"

namespace odevar::detail {

ODEVAR_ENTRY Sets run_filter_job(const Problem& problem, const std::vector<Prior>& priors,
                                 const FilterJob& job, Workers& workers) {
  require(job.sets.dimension == problem.parameters && Index(priors.size()) == problem.parameters &&
              job.widths.size() == priors.size() && job.particles > 0,
          "a filter's job needs a value, a prior and a width for each unknown");
  const Plan plan(problem, job.solver.solver(), NoiseParticles{job.particles});
  const RandomPlan random(plan);
  const Index count = job.sets.count, rows = problem.rows();
  Sets found(job.passes > 0 ? 2 * problem.parameters : rows + 2, count);
  if (job.passes > 0) {
    for_each_filter(count, job.particles, workers, [&](Index set) {
      IteratedFiltering(random, priors, job.widths, job.particles)
          .climb(one_of(job.sets.points(), set), job.passes,
                 derive_key(job.key, Purpose::nested, job.first_number + set), workers,
                 &found.values[set], count);
    });
    return found;
  }
  constexpr double kEachRow = 25;  // to weigh and resample a particle
  const std::vector<FilterEstimate> estimates =
      estimate_likelihoods(random, job.sets.points(), job.key, job.first_number, true, workers);
  for (Index set = 0; set < count; ++set) {
    const FilterEstimate& each = estimates[set];
    for (Index row = 0; row < rows; ++row) found.row(row)[set] = each.rows[row];
    found.row(rows)[set] = each.steps * random.courses[0].step_cost() + kEachRow * double(rows);
    found.row(rows + 1)[set] = each.steps;
  }
  return found;
}

}  // namespace odevar::detail
#endif
