// The solver loop in which each lane keeps its own time: for adaptive steps, and for fixed steps
// that events divide. A lane steps until a switch flips or an event is due, deals with that, and
// goes on.
#pragma once

#include "odevar/numerics/workers.hpp"
#include "odevar/solver/adaptive_steps.hpp"
#include "odevar/solver/events.hpp"
#include "odevar/solver/listener.hpp"
#include "odevar/solver/roots.hpp"
#include "odevar/solver/rosenbrock.hpp"
#include "odevar/solver/runge_kutta.hpp"

namespace odevar {

ODEVAR_ENTRY std::unique_ptr<Stepper> make_stepper(const Function& rhs, const Solver& solver,
                                                   const StepNeeds& needs);

// A method with the rule for its steps.
struct Pace {
  std::unique_ptr<Stepper> stepper;
  std::optional<AdaptiveSteps> adaptive;
  double longest_step;  // of fixed steps
  Index bound_version = 0;

  Pace(Dynamics& dynamics, const Solver& solver, const StepNeeds& needs)
      : stepper(make_stepper(dynamics.rhs, solver, needs)), longest_step(solver.step * (1 + 1e-6)) {
    if (solver.adaptive()) adaptive.emplace(solver, *stepper, dynamics);
  }
};

// A stretch of time without known jumps or switches. Stages see only [earliest, latest].
struct Window {
  double end, earliest, latest;
};

class LaneSolver {
 public:
  Dynamics dynamics;
  Events events;

  LaneSolver(const Model& model, Progress& now)
      : dynamics(model),
        events(model, dynamics),
        now_(now),
        roots_(dynamics),
        landmark_(model.time_to_landmark) {}

  void bind(const Rows& parameters) {
    parameters_ = &parameters;
    dynamics.bind(parameters);
    events.bind(parameters);
    landmark_.bind(parameters);
    roots_.bind(now_);
    for (Lanes* lanes : {&disturbed_, &arrived_, &reported_})
      lanes->assign(now_.packs(), no_lane());
    for (Rows* row : {&lengths_, &stops_, &window_end_, &window_earliest_, &window_latest_})
      row->reshape(1, now_.packs());
  }

  // From now.t and now.x, which for a solve that is `resumed` are not the model's start.
  void start(bool resumed, const Events* before = nullptr) {
    began_.assign(now_.t);
    dynamics.update_modes(now_.alive, now_, disturbed_);
    if (events) events.start(now_, resumed, before);
  }

  void use(Pace& pace) {
    pace_ = &pace;
    pace.stepper->bind(dynamics.parameters());
    pace.bound_version = dynamics.version();
    disturb();
    if (!pace.adaptive) return;
    pace.adaptive->bind(now_.states(), now_.packs());
    pace.adaptive->start(disturbed_, now_);
  }

  // Other parameter sets have taken over `lanes`, from now.t and now.x. The model has no triggers.
  void replace(const Lanes& lanes) {
    dynamics.rebind(lanes);
    landmark_.bind(*parameters_);
    roots_.start(lanes);
    dynamics.update_modes(lanes, now_, disturbed_);
    rebind_stepper();
    pace_->adaptive->start(lanes, now_);
    disturb(lanes);
  }

  // The state has jumped, so the next step starts small.
  void disturb() { disturbed_.assign(now_.packs(), every_lane()); }
  void disturb(Index lane) { disturbed_.add(lane); }
  void disturb(const Lanes& lanes) {
    for (Index p = 0; p < now_.packs(); ++p) disturbed_[p] = disturbed_[p] | lanes[p];
  }

  // After use(): lanes with a positive value in `steps` try that first, and do not start small.
  void propose(const Pack* steps) {
    for (Index p = 0; pace_->adaptive && p < now_.packs(); ++p) {
      Pack& proposed = pace_->adaptive->control.proposed[0][p];
      proposed = where(steps[p] > 0.0, steps[p], proposed);
      disturbed_[p] = disturbed_[p] & !(steps[p] > 0.0);
    }
  }

  // Fires what is due at now.t.
  void fire_events(StepListener& listener) {
    if (events) take_stock(now_.alive, listener);
  }

  // Takes `lanes` from now.t to the window's end. With a fixed step and a listener that has no
  // tangents, `errors` gathers the sizes of the local errors in place of a report.
  void cross(const Lanes& lanes, const Window& window, StepListener& listener,
             Rows* errors = nullptr) {
    window_end_.fill(window.end);
    window_earliest_.fill(window.earliest);
    window_latest_.fill(window.latest);
    for (Rows* row : {&now_.elapsed, &now_.ends, &lengths_}) row->fill(0.0);
    now_.origin.assign(now_.t);
    enter(lanes, listener);
    while (step(listener, errors)) {
    }
  }

  // These are the parts of cross(), for lanes that each have a window of their own.
  void set_window(Index lane, const Window& window) {
    window_end_.at(0, lane) = window.end;
    window_earliest_.at(0, lane) = window.earliest;
    window_latest_.at(0, lane) = window.latest;
  }

  void enter(const Lanes& lanes, StepListener& listener) {
    for (Index p = 0; p < now_.packs(); ++p) {
      const Pack t = now_.t[0][p];
      now_.origin[0][p] = where(lanes[p], t, now_.origin[0][p]);
      now_.t[0][p] = where(lanes[p], max(t, window_earliest_[0][p]), t);
      arrived_[p] = lanes[p] & now_.alive[p];
    }
    arrive(listener);
  }

  // One attempt in each lane that is short of its window's end. False if there is none.
  bool step(StepListener& listener, Rows* errors = nullptr) {
    if (!plan()) return false;
    attempt(listener);
    report(listener, errors);
    commit();
    if (arrived_.any()) arrive(listener);
    return true;
  }

 private:
  void rebind_stepper() {
    if (std::exchange(pace_->bound_version, dynamics.version()) != dynamics.version())
      pace_->stepper->rebind(dynamics.parameters());
  }

  bool plan() {
    if (landmark_ && pace_->adaptive) heed_landmarks();
    if (pace_->adaptive) pace_->adaptive->control.agree_on_steps(now_);
    bool any_running = false;
    for (Index p = 0; p < now_.packs(); ++p) {
      const Pack left = now_.ends[0][p] - now_.elapsed[0][p];
      now_.running[p] = now_.accepted[p] = now_.alive[p] & (left > 0.0);
      any_running |= any(now_.running[p]);
      now_.t[0][p] = now_.origin[0][p] + now_.elapsed[0][p];
      now_.h[0][p] = pace_->adaptive ? pace_->adaptive->control.step_towards(p, left)
                                     : min(left, pace_->longest_step);
    }
    if (dynamics.stateful) roots_.aim(now_);
    return any_running;
  }

  // Leaves in `arrived_` the lanes that stop at the end of the step.
  void attempt(StepListener& listener) {
    if ((work_since_check_ += now_.states()) > 128) {
      work_since_check_ = 0;
      Workers::check_for_stop();
    }
    pace_->stepper->attempt(now_.times(), now_.x, now_.next, now_.error);
    detail::SensitivityHooks* const hooks = listener.sensitivity_hooks();
    const Pack* also_excess =
        hooks && pace_->adaptive ? hooks->review(as_step(now_.times())) : nullptr;
    const SingularPoints* singular =
        pace_->adaptive ? pace_->adaptive->judge(now_, also_excess) : nullptr;
    if (singular) listener.on_leap(singular->leapt);
    reported_ = now_.accepted;
    for (Index p = 0; singular && p < now_.packs(); ++p)
      reported_[p] = reported_[p] & !singular->leapt[p];
    if (dynamics.stateful)
      roots_.stop_at_first(now_, *pace_->stepper, window_earliest_.data(), reported_);
    if (pace_->adaptive) pace_->adaptive->confirm(now_);
    for (Index p = 0; p < now_.packs(); ++p) {
      reported_[p] = reported_[p] & now_.accepted[p];
      roots_.reached[p] = roots_.reached[p] & now_.accepted[p];
      arrived_[p] = roots_.reached[p];
      if (!singular) continue;
      const Mask afresh = (singular->leapt[p] & now_.accepted[p]) | singular->mending[p];
      pace_->adaptive->control.forget(p, singular->mending[p]);
      disturbed_[p] = disturbed_[p] | afresh;
      arrived_[p] = arrived_[p] | afresh;
    }
  }

  Step as_step(const StepTimes& times) {
    return {*pace_->stepper,
            times,
            now_.x,
            now_.next,
            now_.error,
            reported_.data(),
            dynamics.rhs,
            dynamics.parameters(),
            now_.accepted.data(),
            &dynamics};
  }

  void report(StepListener& listener, Rows* errors) {
    if (!errors) return listener.on_step(as_step(now_.times()));
    for (Index i = 0; i < errors->size(); ++i)
      errors->data()[i] += where(reported_[i % now_.packs()], abs(now_.error.data()[i]), 0.0);
  }

  void commit() {
    if (pace_->adaptive) pace_->adaptive->scales.keep_signs(now_.next, roots_.reached);
    pace_->stepper->accept(now_.accepted.data());
    now_.accepted.copy(now_.next, now_.x);
    for (Index p = 0; p < now_.packs(); ++p) {
      const Pack elapsed = now_.elapsed[0][p], end = now_.ends[0][p];
      const Mask reaches_end = now_.accepted[p] & (now_.h[0][p] >= end - elapsed);
      now_.elapsed[0][p] =
          where(reaches_end, end, where(now_.accepted[p], elapsed + now_.h[0][p], elapsed));
      arrived_[p] = arrived_[p] | (reaches_end & (end < lengths_[0][p]));
      if (!any(arrived_[p])) continue;
      Pack time = where(reaches_end, stops_[0][p], now_.origin[0][p] + now_.elapsed[0][p]);
      if (dynamics.stateful) time = where(roots_.reached[p], roots_.times[0][p], time);
      now_.t[0][p] = where(arrived_[p], time, now_.t[0][p]);
      now_.origin[0][p] = where(arrived_[p], time, now_.origin[0][p]);
    }
    if (dynamics.has_switches()) roots_.refuse_chatter(arrived_, now_, began_);
  }

  // For the lanes in `arrived_`, at now.t: what happens there, and how to go on.
  void arrive(StepListener& listener) {
    const bool is_eventful = events || dynamics.has_switches();
    for (Index p = 0; p < now_.packs(); ++p) {
      const auto set = [&](Rows& row, Pack value) __attribute__((always_inline)) {
        row[0][p] = where(arrived_[p], value, row[0][p]);
      };
      set(now_.elapsed, 0.0);
      set(lengths_, window_end_[0][p] - now_.origin[0][p]);
      const Pack origin = now_.origin[0][p];
      set(now_.earliest, max(is_eventful ? origin + hair(origin) : origin, window_earliest_[0][p]));
      set(now_.latest, window_latest_[0][p]);
    }
    if (is_eventful || listener.sensitivity_hooks()) take_stock(arrived_, listener);
    look_ahead();
    if (!restarting_.choose(now_.packs(), [&](Index p) { return arrived_[p] & disturbed_[p]; }) &&
        !is_eventful)
      return;
    for (Index p = 0; p < now_.packs(); ++p) {
      now_.h[0][p] = 0.0;
      now_.t[0][p] = where(arrived_[p], now_.t[0][p], now_.origin[0][p] + now_.elapsed[0][p]);
    }
    const Pack* slope =
        pace_->stepper->slope(now_.times(), now_.x, is_eventful ? arrived_ : restarting_);
    if (pace_->adaptive && restarting_.any()) pace_->adaptive->restart(restarting_, now_, slope);
    for (Index p = 0; p < now_.packs(); ++p) disturbed_[p] = disturbed_[p] & !arrived_[p];
  }

  // Brings the modes up to date, and fires the events that are due.
  void take_stock(const Lanes& lanes, StepListener& listener) {
    Rows* const tangents = listener.tangents();
    Pack* marks = tangents ? crossing_.begin(*parameters_, *tangents, now_, dynamics) : nullptr;
    detail::SensitivityHooks* const hooks = listener.sensitivity_hooks();
    if (hooks) hooks->begin_instant(dynamics);
    dynamics.remember_modes();
    dynamics.update_modes(lanes, now_, disturbed_, marks);
    if (hooks) hooks->on_flips(roots_.reached, now_);
    if (marks) crossing_.find_delays(roots_.reached, now_, *dynamics.anatomy);
    if (dynamics.update_slides(lanes, roots_.reached, now_, disturbed_))
      dynamics.update_modes(lanes, now_, disturbed_);
    if (dynamics.hold_equalities(roots_.reached)) {
      events.fire(roots_.reached, now_, disturbed_, tangents ? &crossing_ : nullptr, hooks);
      dynamics.update_modes(lanes, now_, disturbed_);
    }
    if (events) events.fire(lanes, now_, disturbed_, tangents ? &crossing_ : nullptr, hooks);
    if (marks) {
      dynamics.rates(now_.t.data(), now_.x, rates_);
      crossing_.end(rates_.data());
    }
    if (hooks) hooks->end_instant(now_);
    roots_.reached.assign(now_.packs(), no_lane());
    for (Index p = 0; events && pace_->adaptive && p < now_.packs(); ++p)
      pace_->adaptive->control.allow_for_dose(p, events.dosed[p]);
    rebind_stepper();
  }

  // Sets where the lanes in `arrived_` must next stop: at a waiting event, a timed switch, or the
  // window's end, which takes whatever is within rounding of it.
  void look_ahead() {
    for (Index p = 0; p < now_.packs(); ++p)
      stops_[0][p] = where(arrived_[p], window_end_[0][p], stops_[0][p]);
    if (events) {
      arrived_.for_each([&](Index lane) {
        const double time = events.next_time(lane), end = window_end_.at(0, lane);
        if (time < end - hair(end)) stops_.at(0, lane) = time;
      });
    }
    if (dynamics.timed) roots_.find_timed(arrived_, now_, stops_);
    for (Index p = 0; p < now_.packs(); ++p)
      now_.ends[0][p] = where(arrived_[p], stops_[0][p] - now_.origin[0][p], now_.ends[0][p]);
  }

  // Stages are kept a hair inside, so that rounding cannot put one beyond a functor's switch.
  void heed_landmarks() {
    const auto margin_of = [&](Index p) {
      return 4.0 * hair(abs(now_.origin[0][p]) + lengths_[0][p]);
    };
    for (Index p = 0; p < now_.packs(); ++p)
      now_.earliest[0][p] = now_.origin[0][p] + now_.elapsed[0][p] + margin_of(p);
    const Pack* waits = landmark_(now_.earliest.data(), now_.x.data()).data();
    for (Index p = 0; p < now_.packs(); ++p) {
      const Pack stop = now_.earliest[0][p] + waits[p], margin = margin_of(p);
      const Mask is_first = (waits[p] >= 0.0) & (stop < stops_[0][p] - margin) &
                            (now_.elapsed[0][p] < now_.ends[0][p]);
      stops_[0][p] = where(is_first, stop, stops_[0][p]);
      now_.ends[0][p] = where(is_first, stop - now_.origin[0][p], now_.ends[0][p]);
      now_.latest[0][p] = where(is_first, stop - margin, now_.latest[0][p]);
    }
    pace_->stepper->restart();
  }

  Progress& now_;
  const Rows* parameters_ = nullptr;
  Pace* pace_ = nullptr;
  Rows window_end_, window_earliest_, window_latest_;
  Roots roots_;
  Crossing crossing_;
  FunctionBlock landmark_;
  Rows lengths_;  // from each lane's origin to the window's end
  Rows stops_;    // the time at which now.ends is reached
  Rows began_, rates_;
  Lanes arrived_, disturbed_, restarting_, reported_;
  Index work_since_check_ = 0;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY std::unique_ptr<Stepper> make_stepper(const Function& rhs, const Solver& solver,
                                                   const StepNeeds& needs) {
  if (solver.method == Method::rosenbrock)
    return std::make_unique<Rosenbrock>(rhs, RosenbrockTableau::suited_to(solver));
  return std::make_unique<RungeKutta>(rhs, solver, needs);
}
#endif

}  // namespace odevar
