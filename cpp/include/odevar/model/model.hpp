#pragma once

#include "odevar/model/function.hpp"
#include "odevar/numerics/input_error.hpp"

namespace odevar {

// A dose or a reset: `state_after` maps the state just before `time` to the one just after.
struct Jump {
  double time = 0;
  FunctionPtr state_after;
};

struct Model {
  FunctionPtr initial;
  FunctionPtr rhs;
  double t0 = 0;
  std::vector<Jump> jumps = {};
  std::vector<double> switches = {};  // times at which the right-hand side jumps or kinks
  // Optional, for switches that move with the parameters, and for narrow pulses: the positive time
  // from t to the next place at which an adaptive step must end.
  FunctionPtr time_to_landmark = nullptr;

  int states() const { return rhs->outputs(); }

  void validate(int parameters) const {
    require(rhs && initial && states() > 0, "a model needs a right-hand side and an initial state");
    require(initial->outputs() == states(), "the initial state needs one value for each state");
    require(std::isfinite(t0), "t0 must be finite");
    require(rhs->fits(states(), parameters) && initial->fits(states(), parameters),
            "the model reads a state or a parameter that the problem does not have");
    for (const Jump& jump : jumps) {
      require(jump.state_after && jump.state_after->outputs() == states() &&
                  jump.state_after->fits(states(), parameters),
              "a jump needs one value for each state, from the problem's states and parameters");
      require(jump.time >= t0, "a jump cannot come before t0");
    }
    require(!time_to_landmark ||
                (time_to_landmark->outputs() == 1 && time_to_landmark->fits(states(), parameters)),
            "the time to a landmark is one value, from the problem's states and parameters");
    for (double time : switches) require(!std::isnan(time), "a switch's time is NaN");
  }
};

}  // namespace odevar
