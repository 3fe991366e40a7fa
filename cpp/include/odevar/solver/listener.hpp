// How an error model follows a solve.
#pragma once

#include "odevar/solver/stepper.hpp"

namespace odevar {

class Dynamics;
namespace detail {
class SensitivityHooks;
}

struct Step {
  Stepper& stepper;
  const StepTimes& times;
  const Rows& start;
  Rows& end;  // a listener may move it by an amount of the order of the local error
  const Rows& local_error;
  const Mask* accepted;  // null when every lane takes the step
  // What the stepper evaluates. The modes of held switches follow the model's own parameters.
  const Function& rhs;
  const Rows& parameters;
  // Null in lockstep. Beside the accepted lanes, those have moved that leapt, or that met a root
  // right at the start.
  const Mask* moved = nullptr;
  const Dynamics* dynamics = nullptr;
};

class StepListener {
 public:
  virtual ~StepListener() = default;
  virtual void on_step(const Step&) {}
  // Called just before the state `x` jumps at a known time.
  virtual void on_jump(const Function& /*state_after*/, const Rows& /*t*/, const Rows& /*x*/) {}
  // Called when `lanes` pass a singular point by other means than a step.
  virtual void on_leap(const Lanes& /*lanes*/) {}
  // Whether it is to hear of the steps towards a steady state too, which are not on the grid.
  virtual bool hears_every_step() { return tangents() != nullptr; }
  // Small changes of the state, stacked, that the solver is to carry through switches and
  // triggers. A listener with none hears of a fixed step as a whole, even if events divide it.
  virtual Rows* tangents() { return nullptr; }
  virtual detail::SensitivityHooks* sensitivity_hooks() { return nullptr; }
};

}  // namespace odevar
