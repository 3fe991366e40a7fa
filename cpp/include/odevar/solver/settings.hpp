#pragma once

#include <cmath>

#include "odevar/numerics/rows.hpp"
#include "odevar/solver/tableau.hpp"

namespace odevar {

class Function;

enum class Estimate { automatic, higher, halving, embedded };

// Exactly one of `step` and `rtol` is positive.
struct Solver {
  Method method = Method::dopri5;
  double step = 0;
  double rtol = 0;
  Estimate estimate = Estimate::automatic;
  double atol = 0;          // 0 takes it from the size of each state so far
  Index max_steps = 10000;  // adaptive attempts in one solve, beyond a few for each stop
  // An explicit solve ends, as if out of steps, once rosenbrock would be cheaper for its set.
  bool yields_to_implicit = false;
  const Function* relative_reads = nullptr;  // set and owned by a Plan: see Troughs

  bool adaptive() const { return rtol > 0; }

  // An embedded pair is cheapest, but measures the error of its lower order. With a fixed step
  // that would make sigma shrink more slowly than the solver's own error.
  Estimate chosen_estimate() const {
    if (estimate != Estimate::automatic) return estimate;
    return adaptive() ? Estimate::embedded : Estimate::higher;
  }

  void validate() const {
    require(std::isfinite(step) && std::isfinite(rtol) && step >= 0 && rtol >= 0 &&
                (step > 0) != (rtol > 0),
            "a solver needs either a positive step or a positive rtol");
    require(atol >= 0 && max_steps > 0, "atol cannot be negative, and max_steps must be positive");
  }
};

// What an error model asks of each step.
struct StepNeeds {
  bool local_error = false;
  bool better_solution = false;  // follow the higher order of the pair that gives the estimate
  bool tangents = false;
  bool stop_at_observations = false;
};

}  // namespace odevar
