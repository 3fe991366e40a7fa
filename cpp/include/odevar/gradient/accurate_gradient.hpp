// The gradient under a solver with gaps, which are filled as for a likelihood on its own.
#pragma once

#include <list>

#include "odevar/gradient/gradient.hpp"
#include "odevar/likelihood/solver_choice.hpp"

namespace odevar {

class AccurateGradient {
 public:
  AccurateGradient(const Problem& problem, SolverRequest given, ErrorModel error, Workers& workers)
      : problem_(problem), given_(given), error_(std::move(error)), workers_(workers) {}

  Gradient::Obstacle obstacle() const {
    return made_.empty() ? Gradient::Obstacle::none : Gradient::obstacle_of(made_.front().plan);
  }

  Slopes evaluate(Points points);

 private:
  static constexpr double kRtol = 1e-8;
  static constexpr Index kMostSteps = 1'000'000;

  struct Entry {
    Plan plan;
    Gradient gradient;

    Entry(const AccurateGradient& of, const Solver& solver)
        : plan(of.problem_, solver, of.error_), gradient(plan, of.workers_) {}
  };

  SolversInTurn solvers_for(Points points) const {
    SolverRequest solver = given_;
    if (!solver.has_size()) {
      solver.rtol = kRtol;
      if (solver.max_steps == 0) solver.max_steps = kMostSteps;
    }
    if (!needs_of(error_).local_error) return with_stiff_fallback(solver, given_);
    // An error model describes one method's error, so all sets get the same method.
    points.dimension = std::min<Index>(points.dimension, problem_.parameters);
    points.count = std::min<Index>(points.count, 64);
    solver.method = with_method(given_, problem_, points, workers_).method;
    return {solver};
  }

  // Kept, since the tapes of the derivatives cost more than a call.
  Gradient& under(const Solver& solver) {
    for (Entry& entry : made_) {
      if (entry.plan.solver.method == solver.method &&
          entry.plan.solver.max_steps == solver.max_steps)
        return entry.gradient;
    }
    return made_.emplace_back(*this, solver).gradient;
  }

  const Problem& problem_;
  const SolverRequest given_;
  const ErrorModel error_;
  Workers& workers_;
  std::list<Entry> made_;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Slopes AccurateGradient::evaluate(Points points) {
  Slopes all(points.dimension, points.count);
  solve_in_turn(solvers_for(points), points,
                [&](const Solver& solver, Points some, const std::vector<Index>& which) {
                  const Slopes part = under(solver).evaluate(some);
                  scatter(part.log_likelihood, which, points.count, all.log_likelihood.data());
                  scatter(part.gradient.values, which, points.count, all.gradient.values.data());
                  scatter(part.ways, which, points.count, all.ways.data());
                  return those(points.count,
                               [&](Index i) { return all.ways[i] == Slopes::out_of_steps; });
                });
  return all;
}
#endif

}  // namespace odevar
