// What a fit finds, and what its checks say.
#pragma once

#include <stdexcept>
#include <vector>

#include "odevar/likelihood/amplification.hpp"
#include "odevar/problem/failure.hpp"
#include "odevar/solver/request.hpp"

namespace odevar {

struct Posterior {
  std::vector<double> draws;  // (parameters, particles), equally weighted
  double log_evidence;        // -inf when no prior draw could produce the data
  double log_evidence_error;
};

struct Mixing {
  std::vector<double> r_hat;  // nested, for each of the problem's parameters
  double effective_draws = 0;
  bool has_few_draws = false;
  bool is_unsettled = false;
  bool means_disagree = false, evidences_disagree = false;  // between the islands
  std::vector<Index> unsettled = {};  // the parameters that show it, the slowest first

  bool is_sound() const {
    return !(has_few_draws || is_unsettled || means_disagree || evidences_disagree);
  }
};

// Of sets a little way from the draws. Failures there may have cut the posterior off.
struct NearbyFailures {
  static constexpr double kMostShare = 0.02;  // that does not matter

  double share = 0;
  bool matter = false;
  Failure example;
};

enum class SolverFault { none, out_of_reach, impossible, misplaced, widened, scattered };

struct Chaos {
  Amplification typical = {};
  // The values at which an ensemble with ample noise fits best, best first. None if none has run.
  std::vector<std::vector<double>> peaks = {};

  bool is_found() const { return typical.is_chaotic(); }
  bool calls_for_an_ensemble() const { return is_found() && !peaks.empty(); }
  // No search would find the one solution that follows the data, however fine the solver.
  bool is_past_any_solver() const { return typical.factor > 1e6; }
};

// A fit that started and could not finish.
struct FitError : std::runtime_error {
  enum class Reason { no_survivors, too_many_stages, out_of_reach, stiff };

  Reason reason;
  SolverRequest solver;
  Failure failure = {};   // with no survivors: of the draw that got furthest,
  Index prior_draws = 0;  // and how many were tried

  FitError(Reason why, const SolverRequest& with, const char* message)
      : std::runtime_error(message), reason(why), solver(with) {}
};

}  // namespace odevar
