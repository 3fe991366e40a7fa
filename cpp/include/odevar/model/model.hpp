// A system of equations, with its start and its events.
#pragma once

#include "odevar/model/randomness.hpp"

namespace odevar {

struct Model;

// A dose or a reset: `state_after` maps the state just before `time` to the one just after.
struct Jump {
  double time = 0;
  FunctionPtr state_after;
  // For a steady state of repeated doses: one dosing interval, from 0 to `period`. Its `initial`
  // takes the state after the jump, which then gains all that `cycles` of these add to that start.
  std::shared_ptr<const Model> cycle = nullptr;
  double period = 0;
  Index cycles = 0;  // 0 goes on until they add nothing more
};

// An event whose time differs between parameter sets. It has either a `condition`, and fires each
// time that turns from 0 to not 0, or `times`, which depend on the parameters alone.
struct Trigger {
  // Of the state just before, followed by the outputs of `captured` as further states.
  FunctionPtr state_after;
  FunctionPtr condition = nullptr;  // a tape
  FunctionPtr times = nullptr;
  FunctionPtr captured = nullptr;  // evaluated when it is triggered
  FunctionPtr delay = nullptr;     // likewise
  FunctionPtr priority = nullptr;  // of the events that are due, the highest goes first
  bool persistent = true;          // false drops a waiting firing if the condition turns false
  bool fires_at_start = false;     // if the condition holds from the start

  int captures() const { return captured ? captured->outputs() : 0; }

  void validate(int states, int parameters) const {
    require(!condition != !times, "a trigger needs either a condition or times");
    require(state_after && state_after->outputs() == states &&
                state_after->fits(states + captures(), parameters),
            "a trigger needs one value for each state, from the problem's states and parameters");
    for (const FunctionPtr& each : {condition, delay, priority}) {
      require(!each || (each->outputs() == 1 && each->fits(states, parameters)),
              "a trigger's condition, delay and priority are one value each");
    }
    require(!captured || captured->fits(states, parameters),
            "a trigger captures a state or a parameter that the problem does not have");
    require(!times || !delay, "a trigger with times takes no delay: add it to the times");
    require(!times || times->fits(0, parameters), "a trigger's times can use only parameters");
    require(!condition || condition->expression(), "a trigger's condition must be a tape");
  }
};

class Anatomy;

struct Model {
  FunctionPtr initial;
  FunctionPtr rhs;
  double t0 = 0;
  std::vector<Jump> jumps = {};
  std::vector<double> switches = {};  // times at which the right-hand side jumps or kinks
  // For a functor, whose switches and pulses the solver cannot find as it does a tape's: the
  // positive time from t to the next place at which an adaptive step must end.
  FunctionPtr time_to_landmark = nullptr;
  std::vector<Trigger> triggers = {};
  FunctionPtr start = nullptr;  // of the parameters alone; it replaces t0
  // Is first solved to its steady state, which `initial` then takes as its state.
  std::shared_ptr<const Model> equilibration = nullptr;
  mutable std::shared_ptr<const Anatomy> anatomy = nullptr;  // kept by Anatomy::of
  // If there is any, `rhs` is the model with each noise at its mean.
  std::shared_ptr<const detail::Randomness> randomness = nullptr;

  int states() const { return rhs->outputs(); }

  bool has_cycles() const {
    for (const Jump& jump : jumps) {
      if (jump.cycle) return true;
    }
    return false;
  }

  // A cycle's `initial` is handed a state, as is that of a model with an equilibration.
  void validate(int parameters, bool is_cycle = false) const;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY void Model::validate(int parameters, bool is_cycle) const {
  require(rhs && initial && states() > 0, "a model needs a right-hand side and an initial state");
  require(initial->outputs() == states(), "the initial state needs one value for each state");
  require(std::isfinite(t0), "t0 must be finite");
  require(rhs->fits(states(), parameters) && initial->fits(states(), parameters),
          "the model reads a state or a parameter that the problem does not have");
  // A functor may declare states that it does not read.
  require(is_cycle || equilibration || initial->fits(0, parameters) ||
              (!initial->expression() && initial->jacobian().sparsity.entries() == 0),
          "the initial state reads x, but no equilibration gives it one. The order is "
          "Model{initial, rhs}: are the two swapped?");
  for (const Jump& jump : jumps) {
    require(jump.state_after && jump.state_after->outputs() == states() &&
                jump.state_after->fits(states(), parameters),
            "a jump needs one value for each state, from the problem's states and parameters");
    require(start ? std::isfinite(jump.time) : jump.time >= t0, "a jump cannot come before t0");
    if (!jump.cycle) continue;
    jump.cycle->validate(parameters, true);
    require(!randomness, "a random model has no steady state of repeated doses");
    require(jump.cycle->states() == states() && jump.cycle->t0 == 0 && !jump.cycle->start &&
                !jump.cycle->equilibration && !jump.cycle->has_cycles() && jump.period > 0 &&
                std::isfinite(jump.period) && jump.cycles >= 0,
            "a cycle has the model's states, and runs from 0 for a positive period");
  }
  require(!time_to_landmark ||
              (time_to_landmark->outputs() == 1 && time_to_landmark->fits(states(), parameters)),
          "the time to a landmark is one value, from the problem's states and parameters");
  for (const Trigger& trigger : triggers) trigger.validate(states(), parameters);
  require(!start || (start->outputs() == 1 && start->fits(0, parameters)),
          "the start is one value, from the parameters alone");
  if (equilibration) {
    equilibration->validate(parameters);
    require(equilibration->states() == states() && equilibration->jumps.empty() &&
                !equilibration->start && !equilibration->equilibration,
            "an equilibration has the model's states, and no jumps or start of its own");
  }
  if (randomness) randomness->validate(states(), parameters);
  for (double time : switches) require(!std::isnan(time), "a switch's time is NaN");
}
#endif

}  // namespace odevar
