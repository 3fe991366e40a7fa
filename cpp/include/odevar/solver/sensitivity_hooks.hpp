// What a listener that differentiates a solve must hear, beyond its steps and known jumps.
#pragma once

#include "odevar/solver/dynamics.hpp"
#include "odevar/solver/listener.hpp"

namespace odevar::detail {

class SensitivityHooks {
 public:
  virtual ~SensitivityHooks() = default;

  // A solve begins, from the state `x` that the model's `initial` takes.
  virtual void on_start(const Progress& now, const Rows& x) = 0;
  // An attempt, before it is judged. Returns the like of StepControl::excess for the derivatives,
  // or null.
  virtual const Pack* review(const Step& attempt) = 0;

  // An instant at which lanes have stopped. Between these two, things happen in it.
  virtual void begin_instant(const Dynamics& dynamics) = 0;
  virtual void end_instant(const Progress& now) = 0;
  // The modes have been brought up to date. The `rooted` lanes stopped at a switch of the state.
  virtual void on_flips(const Lanes& rooted, const Progress& now) = 0;
  // A trigger's condition has turned true. Returns a ticket for the firing.
  virtual Index on_triggered(Index trigger, const Lanes& lanes, const Progress& now) = 0;
  // Just before the jump. For a trigger with times, the ticket is the number of the time. `inputs`
  // are the state and what was captured.
  virtual void on_firing(Index trigger, Index ticket, const Lanes& lanes, const Progress& now,
                         const Rows& inputs) = 0;

  // The steps between these two lead to a steady state.
  virtual void on_settling() = 0;
  virtual void on_steady(const Progress& now, const Dynamics& dynamics) = 0;
};

}  // namespace odevar::detail
