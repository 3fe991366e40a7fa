// Finds, while an explicit method solves, the lanes that the implicit one would solve for less.
//
// A mode that decays at a rate r holds explicit steps below 3.3 / r long after it has died. So the
// steps to come are known from two signs: the Jacobian's diagonal, which tells of such a mode from
// the first step on, and Hairer's estimate from the stages, which sees any mode that already
// holds the steps back. Each lane is judged by its own steps alone.
#pragma once

#include "odevar/solver/elimination.hpp"
#include "odevar/solver/step_control.hpp"

namespace odevar::detail {

// Of a rosenbrock step in dopri5 steps, when the factorisation costs next to nothing.
inline constexpr double kLeastImplicitCost = 1.7;

// The same for the factorisation that these rates need. Infinite if it cannot be made.
inline double implicit_step_cost(const Function& rhs) {
  // In multiplications, an explicit step takes about so many for each entry and for each state.
  constexpr double kPerEntry = 6, kPerState = 60, kSolves = 8;
  try {
    const Sparsity& sparsity = rhs.jacobian().sparsity;
    const std::shared_ptr<const Elimination> plan = Elimination::of(sparsity);
    const double fill = std::max(plan->stored() - sparsity.entries() - sparsity.rows(), 0.0);
    return kLeastImplicitCost + (plan->work() + kSolves * fill) /
                                    (kPerEntry * sparsity.entries() + kPerState * sparsity.rows());
  } catch (const InputError&) {
    return kInfinity;
  }
}

class StiffnessWatch {
 public:
  StiffnessWatch(const Solver& solver, const Stepper& stepper, Dynamics& dynamics)
      : usual_steps_(kUsualSteps * std::pow(solver.rtol, -0.2) * double(1 + dynamics.doses)),
        stepper_(stepper),
        dynamics_(dynamics) {}

  void bind(Index packs) {
    for (Rows* row : {&end_, &next_review_, &time_, &attempts_, &step_, &decay_, &was_held_})
      row->reshape(1, packs);
  }

  void start(const Lanes& lanes, const Progress& now, double horizon) {
    for (Index p = 0; p < now.packs(); ++p) {
      end_[0][p] = where(lanes[p], now.t[0][p] + horizon, end_[0][p]);
      time_[0][p] = where(lanes[p], now.t[0][p], time_[0][p]);
    }
    for (Rows* row : {&next_review_, &attempts_, &step_, &decay_, &was_held_})
      lanes.fill(*row, 0.0);
  }

  // After an attempt has been judged. A lane that is to move on ends as if it had no steps left.
  void review(Progress& now, const StepControl& control, const Scales& scales) {
    const Pack* attempts = control.attempts.data();
    const bool any_due = due_.choose(now.packs(), [&](Index p) {
      return now.accepted[p] & (attempts[p] >= next_review_[0][p]) &
             (time_left(now, p) > kLeastImplicitCost * attempts[p] * now.h[0][p]);
    });
    if (!any_due) return;
    const FunctionPtr& tape = dynamics_.anatomy->diagonal();
    const Rows* diagonal = tape ? &diagonal_(tape, dynamics_, now.t.data(), now.x.data()) : nullptr;
    for (Index p = 0; p < now.packs(); ++p) {
      if (!any(due_[p])) continue;
      const Pack gain = gain_of_moving(now, p, attempts[p], fastest_decay(diagonal, p), scales);
      if (!any(due_[p] & (gain > kLeastImplicitCost))) continue;
      if (implicit_cost_ == 0) implicit_cost_ = implicit_step_cost(*dynamics_.anatomy->rhs);
      now.fail(p, due_[p] & (gain > implicit_cost_), Fault::step_cap);
    }
  }

 private:
  // Where dopri5's region of stability ends, on the negative axis.
  static constexpr double kStableReach = 3.3;
  // With its rejections, a solve that stability holds back averages over this share of that.
  static constexpr double kHeldShare = 0.6;
  // Fewer steps than this say too little about their mean.
  static constexpr double kLeastSample = 4;
  // What changes by more than this factor between reviews will not last.
  static constexpr double kSteady = 1.25;
  // A rate that rises while steps shrink by this factor, or can shrink no more, is a blow-up.
  static constexpr double kCollapse = 2;
  // A transient, at the start or after a dose, takes the implicit method about this many times
  // rtol^(-1/5) steps, and each stop about so many.
  static constexpr double kUsualSteps = 3, kStepsPerStop = 2;
  // Reviews come after this share more steps, and within these bounds.
  static constexpr double kReviewGrowth = 0.25, kLeastGap = 1, kLongestGap = 100;

  Pack time_left(const Progress& now, Index p) const {
    return max(end_[0][p] - now.t[0][p], now.ends[0][p] - now.elapsed[0][p]);
  }

  static Pack fastest_decay(const Rows* diagonal, Index p) {
    Pack decay = 0.0;
    for (Index i = 0; diagonal && i < diagonal->count(); ++i)
      decay = max(decay, -(*diagonal)[i][p]);
    return where(decay < kInfinity, decay, 0.0);
  }

  // The explicit steps to come, over the implicit steps of a whole new solve.
  Pack gain_of_moving(const Progress& now, Index p, Pack attempts, Pack decay,
                      const Scales& scales) {
    const Pack left = time_left(now, p), sample = attempts - attempts_[0][p];
    const Pack step = (now.t[0][p] - time_[0][p]) / sample;
    Mask is_held = due_[p] & (sample >= kLeastSample) & (step <= kSteady * step_[0][p]);
    if (any(is_held)) {
      const Pack radius = max(decay, stepper_.spectral_radius(now.next, scales.floors(), p));
      is_held = is_held & (step * radius > kHeldShare * kStableReach);
    }
    const Mask is_squeezed = (kCollapse * step < step_[0][p]) |
                             (step < kCollapse * StepControl::shortest_step(now.elapsed[0][p]));
    const Mask explodes = is_squeezed & (decay > kSteady * decay_[0][p]);
    const Mask lasts = (kSteady * decay >= decay_[0][p]) & !explodes;
    const Pack lasting = where(lasts, min(decay, decay_[0][p]), 0.0);
    const Pack needed = attempts + kStepsPerStop * left / now.ends[0][p];
    const Pack foreseen = lasting * left / (kStableReach * (needed + usual_steps_));
    const Pack seen =
        where(is_held & !explodes & (was_held_[0][p] > 0.0), left / (step * needed), 0.0);

    const auto keep = [&](Rows& row, Pack value) { row[0][p] = where(due_[p], value, row[0][p]); };
    keep(next_review_, attempts + min(max(kReviewGrowth * attempts, kLeastGap), kLongestGap));
    keep(time_, now.t[0][p]);
    keep(attempts_, attempts);
    keep(step_, step);
    keep(decay_, decay);
    keep(was_held_, where(is_held, 1.0, 0.0));
    return max(foreseen, seen);
  }

  const double usual_steps_;
  const Stepper& stepper_;
  Dynamics& dynamics_;
  double implicit_cost_ = 0;  // found when first needed, as it takes the Jacobian
  HeldTape diagonal_;
  Rows end_, next_review_;
  Rows time_, attempts_, step_, decay_, was_held_;  // at the last review
  Lanes due_;
};

}  // namespace odevar::detail
