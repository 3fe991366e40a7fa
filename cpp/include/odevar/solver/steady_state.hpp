// Solves on until nothing changes any more.
//
// It follows the path, with ever longer implicit steps, and does not look for a root of the
// rates. So totals are conserved, and of several steady states it finds the one that is reached.
#pragma once

#include "odevar/solver/lane_solver.hpp"

namespace odevar {

class SteadyState {
 public:
  Pace pace;

  SteadyState(LaneSolver& solver, Progress& now, const Solver& given, const StepNeeds& needs)
      : pace(solver.dynamics, implicit(given), needs),
        solver_(solver),
        now_(now),
        cap_is_proof_(!given.adaptive() || given.max_steps >= kAmpleSteps) {
    // Only the end matters, so a swing that has died down need not keep its digits. Under a loose
    // tolerance it must, or the method's own damping would end a swing that lasts for ever.
    double& share = pace.adaptive->scales.share_of_peak;
    share = std::clamp(std::pow(kFaithfulRtol / implicit(given).rtol, 2), share, 1.0);
  }

  // From now.t, which is `begin` in every lane. A lane with no steady state fails.
  void reach(double begin, StepListener& listener) {
    solver_.use(pace);
    moving_ = now_.alive;
    set_out();
    const Lanes started = now_.alive;
    const Anatomy& anatomy = *solver_.dynamics.anatomy;
    const bool reads_time = anatomy.rhs->uses_time() || solver_.dynamics.timed ||
                            (solver_.dynamics.stateful && anatomy.stateful.modes->uses_time());
    for (double length = std::max(kFirstWindow, 1e3 * hair(begin)); moving_.any();
         length *= kGrowth) {
      pace.adaptive->horizon = length;
      pace.adaptive->control.allow_for_stop(moving_);
      const double end = begin + length;
      solver_.cross(moving_, {end, begin, kInfinity}, listener);
      reward_slowing(begin, length);
      for (Index p = 0; p < now_.packs(); ++p) now_.t[0][p] = where(moving_[p], end, now_.t[0][p]);
      solver_.fire_events(listener);
      count_calm_windows(length);
      for (Index p = 0; p < now_.packs(); ++p) {
        const Mask may_pause = reads_time && length < kLongestPause ? every_lane() : no_lane();
        if (length > kLastWindow) now_.fail(p, moving_[p], Fault::no_steady_state);
        moving_[p] = moving_[p] & now_.alive[p] & ((calm_windows_[0][p] < 2.0) | may_pause);
      }
    }
    for (Index p = 0; cap_is_proof_ && p < now_.packs(); ++p) {
      const Mask capped = now_.faults[0][p] == static_cast<double>(Fault::step_cap);
      now_.faults[0][p] = where(capped & started[p] & !dying_down_[p],
                                static_cast<double>(Fault::no_steady_state), now_.faults[0][p]);
    }
  }

  const Rows& attempts() const { return pace.adaptive->control.attempts; }

 private:
  // Windows of time grow from far below to far above any process, whatever the unit.
  static constexpr double kFirstWindow = 1e-9, kGrowth = 8, kLastWindow = 1e40;
  // A model that reads the time may only be pausing, so it is solved at least this far.
  static constexpr double kLongestPause = 1e7;
  // A state is steady when its rate is this small beside the flows that make it up.
  static constexpr double kImbalance = 1e-11;
  // Flows are reckoned as if no state were below this share of its peak, or a decay never ends.
  static constexpr double kLeastShare = 1e-9;

  // Nor may a state creep: in a window it moves by less than these shares of all its way so far,
  // and of its peak. A logarithm, which grows for ever, still makes a hundredth at the last window.
  static constexpr double kCreep = 1e-3, kNegligibleMove = 1e-7;
  // Errors of this size add up to next to nothing over all the steps that a solve may take.
  static constexpr double kFaithfulRtol = 1e-8;
  // A rate within this factor of its rounding has no digits to spare.
  static constexpr double kNearRounding = 100;

  // A model that runs out of so many steps is taken to have no steady state, unless its steps are
  // growing. It then gets more, up to the solver's cap.
  static constexpr Index kAmpleSteps = 10'000, kMostSteps = 100'000;
  // Between windows of so many steps, their number in a given time tells of a swing that dies down
  // if it falls to the first share, and beyond doubt at the second.
  static constexpr double kTellingSteps = 500, kSlower = 0.99, kClearlySlower = 0.9;

  static Solver implicit(const Solver& given) {
    Solver solver{Method::rosenbrock, 0, given.adaptive() ? given.rtol : 1e-7};
    solver.atol = given.atol;
    solver.max_steps = given.adaptive() ? given.max_steps : kAmpleSteps;
    return solver;
  }

  void set_out() {
    for (Rows* row : {&calm_windows_, &earlier_attempts_, &earlier_pace_})
      row->reshape(1, now_.packs());
    travelled_.reshape(now_.states(), now_.packs());
    for (Rows* rows : {&calm_windows_, &earlier_attempts_, &earlier_pace_, &travelled_})
      rows->fill(0.0);
    earlier_x_.assign(now_.x);
    dying_down_.assign(now_.packs(), no_lane());
    for (Index p = 0; p < now_.packs(); ++p)
      pace.adaptive->control.cap_at(p, every_lane(), double(kMostSteps));
  }

  // After a window that ends `length` after `begin`.
  void reward_slowing(double begin, double length) {
    StepControl& control = pace.adaptive->control;
    for (Index p = 0; p < now_.packs(); ++p) {
      const Pack steps = attempts()[0][p] - earlier_attempts_[0][p];
      const Pack crossed =
          where(now_.alive[p], length, now_.fault_times[0][p] - begin) - length / kGrowth;
      const Pack share = steps / crossed / earlier_pace_[0][p];
      const Mask tells = moving_[p] & (steps >= kTellingSteps);
      control.cap_at(p, tells & (share < kSlower),
                     max(control.cap(p), fma(kGrowth, steps, attempts()[0][p])));
      dying_down_[p] = (tells & (share < kClearlySlower)) | (dying_down_[p] & !tells);
      earlier_pace_[0][p] = where(tells, steps / crossed, 0.0);
      earlier_attempts_[0][p] = attempts()[0][p];
    }
  }

  void count_calm_windows(double length) {
    Dynamics& dynamics = solver_.dynamics;
    dynamics.rates(now_.t.data(), now_.x, rates_);
    const JacobianBlock& jacobian = dynamics.jacobian(now_.t.data(), now_.x);
    const Sparsity& sparsity = jacobian.sparsity();
    const FunctionPtr& tape = dynamics.anatomy->rounding();
    const Rows* rounding =
        tape ? &rounding_(tape, dynamics, now_.t.data(), now_.x.data()) : nullptr;
    for (Index p = 0; p < now_.packs(); ++p) {
      Mask is_calm = every_lane(), is_adrift = no_lane();
      for (Index i = 0; i < now_.states(); ++i) {
        Pack flows = 0.0, own_slope = 0.0;
        for (int entry = sparsity.starts[i]; entry < sparsity.starts[i + 1]; ++entry) {
          const int j = sparsity.columns[entry];
          const Pack slope = jacobian.entries()[entry][p];
          if (j == i) own_slope = abs(slope);
          const Pack least = where(slope > 0.0, j == i ? 0.0 : kLeastShare, kLeastShare);
          flows += abs(slope) * fma(least, pace.adaptive->scales.peak(j, p), abs(now_.x[j][p]));
        }
        const Pack noise = rounding ? 2.0 * (*rounding)[i][p] : 0.0;
        const Pack peak = max(pace.adaptive->scales.peak(i, p), abs(now_.x[i][p]));
        const Pack move = abs(now_.x[i][p] - std::exchange(earlier_x_[i][p], now_.x[i][p]));
        const Pack creep = fma(kCreep, travelled_[i][p] += move, kNegligibleMove * peak);
        is_calm = is_calm & (abs(rates_[i][p]) <= fma(kImbalance, flows, noise)) &
                  (move <= fma(length, noise, creep));
        // It is still growing as its rate is lost in rounding, and nothing holds it where it is.
        const Pack blur = kNearRounding * noise;
        is_adrift = is_adrift | ((move > kCreep * peak) & (move <= length * blur) &
                                 (abs(now_.x[i][p]) >= peak) & (own_slope * peak <= 10.0 * blur) &
                                 (abs(rates_[i][p]) > 0.0) & (abs(rates_[i][p]) <= blur));
      }
      now_.fail(p, moving_[p] & is_adrift, Fault::no_steady_state);
      calm_windows_[0][p] =
          where(is_calm, calm_windows_[0][p] + 1.0, where(moving_[p], 0.0, calm_windows_[0][p]));
    }
    moving_.for_each([&](Index lane) {
      if (solver_.events && solver_.events.next_time(lane) < kInfinity)
        calm_windows_.at(0, lane) = 0;
    });
  }

  LaneSolver& solver_;
  Progress& now_;
  const bool cap_is_proof_;
  HeldTape rounding_;
  Rows calm_windows_, rates_, travelled_;
  Rows earlier_x_, earlier_attempts_, earlier_pace_;  // of the window before
  Lanes moving_, dying_down_;
};

}  // namespace odevar
