#pragma once

#include <optional>

#include "odevar/solver/settings.hpp"

namespace odevar {

inline constexpr double kAccurateRtol = 1e-10;
inline constexpr Index kAccurateSteps = 500'000;

// A solver with gaps: what is empty or 0 is still to be chosen.
struct SolverRequest {
  std::optional<Method> method = {};
  double step = 0, rtol = 0;
  Estimate estimate = Estimate::automatic;
  double atol = 0;
  Index max_steps = 0;
  bool yields_to_implicit = false;

  bool has_size() const { return step > 0 || rtol > 0; }
  bool is_implicit() const { return method == Method::rosenbrock; }
  bool may_be_implicit() const {
    return estimate == Estimate::automatic || estimate == Estimate::embedded;
  }

  Solver solver() const {
    return {method.value_or(Method::dopri5),
            step,
            rtol,
            estimate,
            atol,
            max_steps    ? max_steps
            : has_size() ? Solver{}.max_steps
                         : kAccurateSteps,
            yields_to_implicit};
  }

  bool operator==(const SolverRequest& other) const {
    return method == other.method && step == other.step && rtol == other.rtol &&
           estimate == other.estimate && atol == other.atol && max_steps == other.max_steps &&
           yields_to_implicit == other.yields_to_implicit;
  }
};

}  // namespace odevar
