// What "accurate" means, and the fall-back for sets that run out of steps.
#pragma once

#include <optional>

#include "odevar/likelihood/likelihood.hpp"
#include "odevar/problem/sets.hpp"

namespace odevar {

inline constexpr double kAccurateRtol = 1e-10;

// A solver with gaps: what is empty or 0 is still to be chosen.
struct SolverRequest {
  std::optional<Method> method = {};
  double step = 0, rtol = 0;
  Estimate estimate = Estimate::automatic;
  double atol = 0;
  Index max_steps = 0;

  bool has_size() const { return step > 0 || rtol > 0; }
  bool is_implicit() const { return method == Method::rosenbrock; }
  bool may_be_implicit() const {
    return estimate == Estimate::automatic || estimate == Estimate::embedded;
  }

  Solver solver() const {
    return {method.value_or(Method::dopri5),           step, rtol, estimate, atol,
            max_steps ? max_steps : Solver{}.max_steps};
  }

  bool operator==(const SolverRequest& other) const {
    return method == other.method && step == other.step && rtol == other.rtol &&
           estimate == other.estimate && atol == other.atol && max_steps == other.max_steps;
  }
};

inline SolverRequest adaptive_solver(Method method, double rtol, Index max_steps = 0) {
  return {method, 0, rtol, Estimate::automatic, 0, max_steps};
}

// A set that runs out of steps passes to the next solver.
using SolversInTurn = std::vector<SolverRequest>;

// Where the user's request left the method open, a solve that turns stiff can still finish.
inline SolversInTurn with_stiff_fallback(const SolverRequest& solver,
                                         const SolverRequest& given = {}) {
  const bool is_open = !given.method && given.estimate == Estimate::automatic;
  if (solver.step > 0 || solver.is_implicit() || !is_open) return {solver};
  SolverRequest implicit = solver;
  implicit.method = Method::rosenbrock;
  implicit.estimate = Estimate::automatic;
  return {solver, implicit};
}

// Running out of steps means either stiffness or a long solve, so both get their turn.
inline SolversInTurn accurate_solvers(double rtol = kAccurateRtol, bool stiff = false,
                                      const std::vector<Index>& caps = {20'000, 500'000}) {
  SolversInTurn solvers;
  for (const Index cap : caps) {
    const Method first = stiff ? Method::rosenbrock : Method::dopri5;
    for (SolverRequest each : with_stiff_fallback(adaptive_solver(first, rtol, cap))) {
      // A large stiff model should not wait for the explicit method's next, far longer, turn.
      if (each.is_implicit() && cap == caps.front() && caps.size() > 1) each.max_steps *= 5;
      solvers.push_back(each);
    }
  }
  return solvers;
}

// Calls solve(solver, sets, their numbers), which returns the numbers of those that ran out.
template <class Solve>
void solve_in_turn(const SolversInTurn& solvers, Points points, Solve solve) {
  std::vector<Index> left = spaced(points.count, std::max<Index>(points.count, 1));
  for (const SolverRequest& solver : solvers) {
    if (left.empty()) return;
    const bool is_all = Index(left.size()) == points.count;
    left = solve(solver.solver(), is_all ? points : select(points, left).points(), left);
  }
}

// Copies (quantities, some sets) into their places among (quantities, `count` sets).
template <class T>
void scatter(const std::vector<T>& part, const std::vector<Index>& which, Index count, T* whole) {
  for (std::size_t from = 0; from < part.size(); whole += count) {
    for (const Index to : which) whole[to] = part[from++];
  }
}

struct Explained {
  std::vector<double> log_likelihood, steps;
  std::vector<Failure> failures;

  explicit Explained(Index count) : log_likelihood(count), steps(count), failures(count) {}
  Index count() const { return static_cast<Index>(steps.size()); }
  Index capped() const {
    return Index(those(count(), [&](Index i) { return is_capped(i); }).size());
  }
  bool is_capped(Index set) const { return failures[set].cause == Cause::step_cap; }
};

// Sets may hold more rows than the error model reads. `pointwise`, if given, is (rows, sets).
ODEVAR_ENTRY Explained explain(const Problem& problem, const SolversInTurn& solvers,
                               const ErrorModel& error, Points points, Workers& workers,
                               double* pointwise = nullptr);

#if ODEVAR_DEFINES(LIKELIHOOD)
ODEVAR_ENTRY Explained explain(const Problem& problem, const SolversInTurn& solvers,
                               const ErrorModel& error, Points points, Workers& workers,
                               double* pointwise) {
  Explained all(points.count);
  points.dimension = std::min<Index>(points.dimension, problem.parameters + hyperparameters(error));
  solve_in_turn(solvers, points,
                [&](const Solver& solver, Points some, const std::vector<Index>& which) {
                  const Plan plan(problem, solver, error);
                  Explained part(some.count);
                  std::vector<double> rows(pointwise ? problem.rows() * some.count : 0);
                  Likelihood(plan, workers)
                      .evaluate(some, 0,
                                {part.log_likelihood.data(), part.failures.data(),
                                 part.steps.data(), pointwise ? rows.data() : nullptr});
                  scatter(part.log_likelihood, which, points.count, all.log_likelihood.data());
                  scatter(part.steps, which, points.count, all.steps.data());
                  scatter(part.failures, which, points.count, all.failures.data());
                  scatter(rows, which, points.count, pointwise);
                  return those(points.count, [&](Index i) { return all.is_capped(i); });
                });
  return all;
}
#endif

}  // namespace odevar
