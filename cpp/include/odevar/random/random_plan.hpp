// A plan's random courses, and paths that no data guide.
#pragma once

#include <deque>

#include "odevar/numerics/workers.hpp"
#include "odevar/problem/particle_methods.hpp"
#include "odevar/problem/plan.hpp"
#include "odevar/problem/sets.hpp"
#include "odevar/random/course.hpp"

namespace odevar::detail {

struct RandomPlan {
  const Plan& plan;
  std::deque<RandomCourse> courses;

  explicit RandomPlan(const Plan& of);
};

// One path for each set, as (rows, states, sets), and NaN from where it is lost.
ODEVAR_ENTRY void draw_free_paths(const RandomCourse& course, Points sets, std::uint64_t key,
                                  Workers& workers, double* x);

}  // namespace odevar::detail

#if ODEVAR_DEFINES(RANDOM)
#include "odevar/random/step_choice.hpp"

namespace odevar::detail {

ODEVAR_ENTRY RandomPlan::RandomPlan(const Plan& of) : plan(of) {
  for (Index i = 0; i < Index(plan.problem.experiments.size()); ++i) courses.emplace_back(plan, i);
}

inline bool are_all_equal(Points sets) {
  for (Index k = 0; k < sets.dimension; ++k) {
    const double* row = sets.data + k * sets.stride;
    if (std::count(row, row + sets.count, row[0]) < sets.count) return false;
  }
  return true;
}

ODEVAR_ENTRY void draw_free_paths(const RandomCourse& course, Points sets, std::uint64_t key,
                                  Workers& workers, double* x) {
  const bool is_one_set = are_all_equal(sets);
  const Index width = is_one_set || course.solver.step > 0 ? course.block_lanes() : kTile;
  Rows first_tile;
  sets.load(0, 1, kTilePacks, first_tile);
  const ChosenStep common = is_one_set ? choose_step(course, first_tile, false) : ChosenStep{0};
  PerThread<Process> processes(workers);
  workers.for_each(divide_up(sets.count, width), [&](Index block, int thread) {
    const Index first = block * width, used = std::min(width, sets.count - first);
    Rows parameters;
    sets.load(first, used, round_up(used, kTile) / kPack, parameters);
    const ChosenStep chosen = is_one_set ? common : choose_step(course, parameters, true);
    Process& process = processes.get(thread, course, is_one_set);
    process.bind(parameters);
    process.start();
    double* out = x + first;
    const bool is_hopeless = is_one_set && common.is_too_rough[0];
    for (Index leg = 0; leg < Index(course.observations.rows.size()); ++leg) {
      if (!is_hopeless) process.advance(leg, chosen.step, key, first);
      for (Index state = 0; state < course.states(); ++state, out += sets.count) {
        for (Index i = 0; i < used; ++i)
          out[i] = chosen.is_too_rough[i % kTile] ? kNaN : process.x().at(state, i);
      }
    }
  });
}

}  // namespace odevar::detail
#endif
