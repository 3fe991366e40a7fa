// What "accurate" means, and how a set that turns out stiff moves to the implicit method.
#pragma once

#include <deque>
#include <optional>

#include "odevar/likelihood/likelihood.hpp"
#include "odevar/problem/sets.hpp"
#include "odevar/solver/request.hpp"

namespace odevar {

inline SolverRequest adaptive_solver(Method method, double rtol, Index max_steps = 0) {
  return {method, 0, rtol, Estimate::automatic, 0, max_steps};
}

// A set that runs out of steps, or yields, passes to the next solver.
using SolversInTurn = std::vector<SolverRequest>;

// Where the user's request left the method open, each set is solved explicitly until its own steps
// show that the implicit method is cheaper. See StiffnessWatch.
inline SolversInTurn with_stiff_fallback(SolverRequest solver, const SolverRequest& given = {}) {
  const bool is_open = !given.method && given.may_be_implicit();
  if (solver.step > 0 || solver.is_implicit() || !is_open) return {solver};
  SolverRequest implicit = solver;
  implicit.method = Method::rosenbrock;
  implicit.estimate = Estimate::automatic;
  implicit.yields_to_implicit = false;
  solver.method = solver.method.value_or(Method::dopri5);
  solver.yields_to_implicit = true;
  return {solver, implicit};
}

inline SolversInTurn accurate_solvers(double rtol = kAccurateRtol, bool stiff = false,
                                      Index cap = kAccurateSteps) {
  return with_stiff_fallback(
      adaptive_solver(stiff ? Method::rosenbrock : Method::dopri5, rtol, cap));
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

// The likelihood under solvers in turn. Each one's plan and blocks are made when a set first needs
// them, and are kept between calls.
class LikelihoodInTurn {
 public:
  LikelihoodInTurn(const Problem& problem, SolversInTurn solvers, ErrorModel error,
                   Workers& workers)
      : problem_(problem),
        solvers_(std::move(solvers)),
        error_(std::move(error)),
        workers_(workers) {}

  // Sets may hold more rows than the error model reads. `pointwise`, if given, is (rows, sets).
  Explained explain(Points points, double* pointwise = nullptr);

 private:
  struct Turn {
    Plan plan;
    Likelihood likelihood;

    Turn(const LikelihoodInTurn& of, const Solver& solver)
        : plan(of.problem_, solver, of.error_), likelihood(plan, of.workers_) {}
  };

  const Problem& problem_;
  const SolversInTurn solvers_;
  const ErrorModel error_;
  Workers& workers_;
  std::deque<Turn> turns_;
};

// The same for one call.
ODEVAR_ENTRY Explained explain(const Problem& problem, const SolversInTurn& solvers,
                               const ErrorModel& error, Points points, Workers& workers,
                               double* pointwise = nullptr);

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Explained LikelihoodInTurn::explain(Points points, double* pointwise) {
  Explained all(points.count);
  points.dimension =
      std::min<Index>(points.dimension, problem_.parameters + hyperparameters(error_));
  const bool carries = solvers_.size() == 2 && solvers_[0].rtol == solvers_[1].rtol &&
                       solvers_[0].atol == solvers_[1].atol;
  detail::CarriedEquilibria equilibria(problem_, carries ? points.count : 0);
  std::size_t turn = 0;
  const auto solve = [&](const Solver& solver, Points some, const std::vector<Index>& which) {
    if (turn == turns_.size()) turns_.emplace_back(*this, solver);
    if (carries && turn > 0) equilibria.keep_only(which);
    Explained part(some.count);
    std::vector<double> rows(pointwise ? problem_.rows() * some.count : 0);
    turns_[turn++].likelihood.evaluate(
        some, 0,
        {part.log_likelihood.data(), part.failures.data(), part.steps.data(),
         pointwise ? rows.data() : nullptr, carries ? &equilibria : nullptr});
    scatter(part.log_likelihood, which, points.count, all.log_likelihood.data());
    scatter(part.steps, which, points.count, all.steps.data());
    scatter(part.failures, which, points.count, all.failures.data());
    scatter(rows, which, points.count, pointwise);
    return those(points.count, [&](Index i) { return all.is_capped(i); });
  };
  solve_in_turn(solvers_, points, solve);
  return all;
}

ODEVAR_ENTRY Explained explain(const Problem& problem, const SolversInTurn& solvers,
                               const ErrorModel& error, Points points, Workers& workers,
                               double* pointwise) {
  return LikelihoodInTurn(problem, solvers, error, workers).explain(points, pointwise);
}
#endif

}  // namespace odevar
