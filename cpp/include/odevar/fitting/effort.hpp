// Bounds the work of a fit. Work is counted and never timed, so that a seed gives one answer.
#pragma once

#include "odevar/posterior/plain_likelihood.hpp"

namespace odevar {

// A unit of work is about a nanosecond of one recent core.
inline constexpr double kSearchWork = 3e10, kLesserModeWork = 3e8;

// For the default number of draws: a few minutes, and more with many unknowns, as the cost of a
// step, their number, and the moves to cross the posterior all grow with them.
inline double sampling_work(Index unknowns) {
  constexpr double kLeast = 3e11, kMost = 2e12, kFewUnknowns = 50;
  return std::clamp(kLeast * std::pow(double(unknowns) / kFewUnknowns, 3), kLeast, kMost);
}

inline double cost_of_step(const Problem& problem, const SolverRequest& solver,
                           const ErrorModel& error) {
  return detail::step_cost(Plan(problem, solver.solver(), error));
}

// A block of lanes waits for its slowest, so a few wild sets would take most of a run's time. This
// gives up on those that need far more steps than the particles do.
class Pacer {
 public:
  Pacer(const Problem& problem, SolverRequest solver, ErrorModel error, Workers& workers)
      : problem_(problem), solver_(solver), error_(std::move(error)), workers_(workers) {}

  struct Pace {
    Index step_cap;  // 0 if the solver's own stands
    double cost;     // of one likelihood
  };

  // A cap of at least `least`, with a margin over what all but a `spared` share of the sets need.
  Pace pace_for(Points sets, Index least, double spared) const {
    constexpr Index kLeastCap = 256, kMargin = 4;
    const Index own = solver_.step > 0 ? 0 : solver_.solver().max_steps;
    for (Index cap = std::max(least, kLeastCap); cap < own; cap *= 2) {
      const Explained tried = explain(problem_, {capped(cap / kMargin)}, error_, sets, workers_);
      const auto ran_out = those(sets.count, [&](Index i) {
        return tried.is_capped(i) || tried.failures[i].cause == Cause::no_steady_state;
      });
      if (double(ran_out.size()) <= spared * double(sets.count))
        return {cap, cost_of(tried, ran_out.empty() ? 1 : kMargin)};
    }
    return {own, cost_of(explain(problem_, {solver_}, error_, sets, workers_), 1)};
  }

  SolverRequest capped(Index cap) const {
    SolverRequest solver = solver_;
    if (cap > 0 && cap < solver.solver().max_steps) solver.max_steps = cap;
    return solver;
  }

 private:
  double cost_of(Explained tried, double margin) const {
    constexpr double kRow = 20, kUnknown = 30, kEachSet = 200;
    // A pack waits for its slowest lane.
    std::sort(tried.steps.begin(), tried.steps.end());
    const double steps = margin * tried.steps[tried.count() * 7 / 8];
    return steps * cost_of_step(problem_, solver_, error_) + kRow * double(problem_.rows()) +
           kUnknown * problem_.parameters + kEachSet;
  }

  const Problem& problem_;
  const SolverRequest solver_;
  const ErrorModel error_;
  Workers& workers_;
};

}  // namespace odevar
