// Trajectories for given parameter sets. Arrays are (rows of the data, quantities, sets).
#pragma once

#include "odevar/filter/filter.hpp"
#include "odevar/filter/propagator.hpp"
#include "odevar/likelihood/accuracy.hpp"

namespace odevar {
namespace detail {

inline void store_block(const Rows& block, Index row, Index first, Index used, Index count,
                        double* out) {
  for (Index i = 0; i < block.count(); ++i) {
    std::copy_n(lanes(block[i]), used, out + (row * block.count() + i) * count + first);
  }
}

}  // namespace detail

// The solver's path or, if the data correct it, a draw of the true path given the data. A failed
// solve is NaN or infinite from there on. `capped`, if given, tells which ran out of steps.
ODEVAR_ENTRY void draw_trajectories(const Plan& plan, Points points, std::uint64_t seed,
                                    Workers& workers, double* x, bool* capped = nullptr);

// The same, where a set that runs out of steps passes to the next solver.
ODEVAR_ENTRY void draw_trajectories(const Problem& problem, const SolversInTurn& solvers,
                                    const ErrorModel& error, Points points, std::uint64_t seed,
                                    Workers& workers, double* x, bool* capped);

// One path of sigma for each set, from the smoother of a filter that is run for that set alone.
ODEVAR_ENTRY void draw_sigma_paths(const Plan& plan, Points points, FilterSettings settings,
                                   Workers& workers, double* sigma);

// The arguments of each column's family, as Observations::arguments orders them, at states `x`.
ODEVAR_ENTRY void forecast_trajectories(const Problem& problem, Points points, const double* x,
                                        Workers& workers, double* arguments);

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY void draw_trajectories(const Plan& plan, Points points, std::uint64_t seed,
                                    Workers& workers, double* x, bool* capped) {
  require(!plan.markov(), "MarkovError leaves the solver's path as it is: use NoError");
  require(points.dimension == plan.dimension(), "a trajectory needs a value for each parameter");
  const Index width = plan.needs.tangents ? 2 * kPack : Walker::block_lanes(plan);
  if (capped) std::fill_n(capped, points.count, false);
  if (plan.noise_particles())
    return detail::particle_methods_of(plan.problem).draw_paths(plan, points, seed, workers, x);
  Index first_row = 0;
  for (Index experiment = 0; experiment < Index(plan.grids.size()); ++experiment) {
    PerThread<Walker> walkers(workers);
    workers.for_each(divide_up(points.count, width), [&](Index index, int thread) {
      Walker& walker = walkers.get(thread, plan, experiment);
      const Index first = index * width, used = std::min(width, points.count - first);
      const auto emit = [&](Index row, const Rows& block) {
        detail::store_block(block, first_row + row, first, used, points.count, x);
      };
      Rows parameters;
      points.load(first, used, packs_for(used), parameters);
      walker.tracker().keep_history();
      do {
        walker.start(parameters, first, 0);
        for (Index row = 0; row < walker.rows(); ++row) {
          walker.visit(row);
          emit(row, walker.state());
        }
      } while (walker.asks_to_repeat());
      for (Index i = 0; capped && i < used; ++i) capped[first + i] |= walker.hit_cap(i);
      walker.tracker().draw_path(derive_key(seed, Purpose::smoother, experiment), first, emit);
    });
    first_row += Index(plan.grids[experiment].legs.size());
  }
}

ODEVAR_ENTRY void draw_sigma_paths(const Plan& plan, Points points, FilterSettings settings,
                                   Workers& workers, double* sigma) {
  require(plan.markov() && points.dimension == plan.dimension(),
          "paths of sigma need MarkovError and a value for each parameter");
  const Index rows = plan.problem.rows(), states = plan.problem.states();
  workers.for_each(points.count, [&](Index set, int) {
    MarkovError error = *plan.markov();
    if (std::exchange(error.infer_shape, false)) error.shape = points(points.dimension - 1, set);
    const Plan own_plan(plan.problem, plan.solver, error);
    FilterSettings own = settings;
    own.seed = derive_key(settings.seed, Purpose::nested, set);
    ParticleFilter filter(own_plan, {points.data + set, own_plan.dimension(), 1, points.stride},
                          own, workers);
    std::vector<double> paths(rows * states * own.particles, kNaN);
    Ancestry ancestry(rows, states, own.particles, paths.data());
    filter.record_into(ancestry);
    filter.run();
    ancestry.trace(Ancestor(scramble(own.seed) % std::uint64_t(own.particles)), sigma + set,
                   points.count);
  });
}

ODEVAR_ENTRY void draw_trajectories(const Problem& problem, const SolversInTurn& solvers,
                                    const ErrorModel& error, Points points, std::uint64_t seed,
                                    Workers& workers, double* x, bool* capped) {
  bool is_first = true;
  solve_in_turn(solvers, points,
                [&](const Solver& solver, Points some, const std::vector<Index>& which) {
                  const Plan plan(problem, solver, error);
                  if (std::exchange(is_first, false)) {
                    draw_trajectories(plan, some, seed, workers, x, capped);
                  } else {
                    std::vector<double> part(problem.rows() * problem.states() * some.count);
                    const auto again = std::make_unique<bool[]>(some.count);
                    draw_trajectories(plan, some, seed ^ 1, workers, part.data(), again.get());
                    scatter(part, which, points.count, x);
                    for (Index i = 0; i < some.count; ++i) capped[which[i]] = again[i];
                  }
                  return those(points.count, [&](Index i) { return capped[i]; });
                });
}

ODEVAR_ENTRY void forecast_trajectories(const Problem& problem, Points points, const double* x,
                                        Workers& workers, double* arguments) {
  require(points.dimension == problem.parameters, "a forecast needs a value for each parameter");
  const Index states = problem.states();
  workers.for_each(divide_up(points.count, kTile), [&](Index tile, int) {
    const Index first = tile * kTile, used = std::min<Index>(kTile, points.count - first);
    Rows parameters, block;
    points.load(first, used, kTilePacks, parameters);
    const double* source = x;
    double* target = arguments + first;
    for (const Experiment& experiment : problem.experiments) {
      Forecaster forecaster(experiment.observations, false);
      forecaster.bind(parameters);
      Index row = 0;
      for (double time : experiment.observations.times) {
        Points{source, states, points.count, points.count}.load(first, used, kTilePacks, block);
        const Forecast forecast = forecaster.forecast(time, row++, block);
        for (Index i = 0; i < 3 * forecast.columns; ++i, target += points.count) {
          std::copy_n(lanes(forecast.arguments.data + i * kTilePacks), used, target);
        }
        source += states * points.count;
      }
    }
  });
}
#endif

}  // namespace odevar
