// The one solver loop: takes a block of lanes along a time grid, and tells a listener each step.
#pragma once

#include "odevar/numerics/workers.hpp"
#include "odevar/solver/landmarks.hpp"
#include "odevar/solver/rosenbrock.hpp"
#include "odevar/solver/runge_kutta.hpp"
#include "odevar/solver/step_control.hpp"
#include "odevar/solver/time_grid.hpp"

namespace odevar {

struct Step {
  Stepper& stepper;
  const StepTimes& times;
  const Rows& start;
  Rows& end;  // a listener may move it by an amount of the order of the local error
  const Rows& local_error;
  const Mask* accepted;  // null when every lane takes the step
};

class StepListener {
 public:
  virtual ~StepListener() = default;
  virtual void on_step(const Step&) {}
  // Called just before the state `x` jumps.
  virtual void on_jump(const Function& /*state_after*/, const Rows& /*t*/, const Rows& /*x*/) {}
};

class Integrator {
 public:
  Integrator(const Model& model, const TimeGrid& grid, const Solver& solver, const StepNeeds& needs)
      : model_(model), grid_(grid), initial_(model.initial->evaluator()) {
    if (solver.method == Method::rosenbrock) {
      stepper_ = std::make_unique<Rosenbrock>(*model.rhs);
    } else {
      stepper_ = std::make_unique<RungeKutta>(*model.rhs, solver, needs);
    }
    if (solver.adaptive()) control_.emplace(solver, stepper_->error_power(), grid.steps());
    if (control_ && model.time_to_landmark) landmarks_.emplace(*model.time_to_landmark);
  }

  // Takes on a block of parameter sets. The caller then fills state(), or calls start().
  void bind(const Rows& parameters) {
    parameters_ = &parameters;
    const Index packs = parameters.packs();
    for (Rows* vector : {&x_, &other_, &error_, &side_}) vector->reshape(model_.states(), packs);
    for (Rows* row : {&t_, &h_, &elapsed_, &ends_}) row->reshape(1, packs);
    stepper_->bind(parameters);
    if (control_) control_->start(x_);
    if (landmarks_) landmarks_->bind(parameters);
  }

  void start() {
    t_.fill(model_.t0);
    x_.fill(0.0);
    initial_->bind(*parameters_);
    initial_->evaluate(t_.data(), x_.data(), other_.data());
    x_.assign(other_);
  }

  void advance(const Leg& leg, StepListener& listener) {
    for (Index i = leg.first_span; i < leg.end_span; ++i) {
      const Span& span = grid_.spans[i];
      if (i > 0 && span.earliest != grid_.spans[i - 1].earliest) stepper_->restart();
      if (span.jump >= 0) {
        jump(model_.jumps[span.jump], listener);
      } else if (control_) {
        cross_adaptively(span, listener);
      } else {
        cross(span, listener);
      }
    }
  }

  // The state at the leg's own time. Inside a step, that is a shorter step from the same start:
  // an interpolant of the method's own order, which leaves the path on the grid as it is.
  const Rows& state_at(const Leg& leg) {
    if (!leg.off_grid()) return x_;
    const Span& last = leg.last_step;
    t_.fill(last.begin);
    h_.fill(leg.fraction * last.step);
    stepper_->restart();
    stepper_->attempt({t_.data(), h_.data(), last.earliest, last.latest}, other_, side_, error_);
    return side_;
  }

  const Rows& state() const { return x_; }
  Rows& edit_state() {
    stepper_->restart();
    return x_;
  }
  // Where the latest fixed step began.
  Rows& previous_state() { return other_; }
  StepControl* control() { return control_ ? &*control_ : nullptr; }

 private:
  void cross(const Span& span, StepListener& listener) {
    const StepTimes times{t_.data(), h_.data(), span.earliest, span.latest};
    h_.fill(span.step);
    for (Index k = 0; k < span.steps; ++k) {
      t_.fill(span.begin + static_cast<double>(k) * span.step);
      attempt(times);
      listener.on_step({*stepper_, times, x_, other_, error_, nullptr});
      stepper_->accept(nullptr);
      std::swap(x_, other_);
    }
  }

  void cross_adaptively(const Span& span, StepListener& listener) {
    // Time is counted from the span's start, so that its end is met exactly.
    elapsed_.fill(0.0);
    ends_.fill(span.step);
    Pack *elapsed = elapsed_.data(), *ends = ends_.data(), *t = t_.data(), *h = h_.data();
    StepTimes times{t, h, span.earliest, span.latest};
    const Mask* accepted = control_->accepted();
    const Pack* clock = model_.rhs->uses_time() ? t : nullptr;
    while (true) {
      if (landmarks_) {
        landmarks_->look_ahead(span, elapsed, x_, ends, times);
        stepper_->restart();
      }
      if (!control_->plan(elapsed, ends, h)) return;
      for_packs(x_.packs(), [&](Index p) { t[p] = span.begin + elapsed[p]; });
      attempt(times);
      control_->judge(elapsed, h, clock, x_, other_, error_);
      listener.on_step({*stepper_, times, x_, other_, error_, accepted});
      control_->keep_signs(other_);
      stepper_->accept(accepted);
      copy_where(accepted, other_.data(), x_.count(), x_.packs(), x_.data());
      for_packs(x_.packs(), [&](Index p) {
        const Pack reached = where(h[p] == ends[p] - elapsed[p], ends[p], elapsed[p] + h[p]);
        elapsed[p] = where(accepted[p], reached, elapsed[p]);
      });
    }
  }

  void attempt(const StepTimes& times) {
    if ((work_since_check_ += x_.count()) > 128) {
      work_since_check_ = 0;
      Workers::check_for_stop();
    }
    stepper_->attempt(times, x_, other_, error_);
  }

  void jump(const Jump& jump, StepListener& listener) {
    t_.fill(jump.time);
    listener.on_jump(*jump.state_after, t_, x_);
    auto& evaluator = jump_evaluators_[jump.state_after.get()];
    if (!evaluator) evaluator = jump.state_after->evaluator();
    evaluator->bind(*parameters_);
    evaluator->evaluate(t_.data(), x_.data(), other_.data());
    std::swap(x_, other_);
    stepper_->restart();
  }

  const Model& model_;
  const TimeGrid& grid_;
  std::unique_ptr<Evaluator> initial_;
  std::map<const Function*, std::unique_ptr<Evaluator>> jump_evaluators_;
  std::unique_ptr<Stepper> stepper_;
  std::optional<StepControl> control_;
  std::optional<Landmarks> landmarks_;
  const Rows* parameters_ = nullptr;
  Rows x_, other_, error_, side_, t_, h_, elapsed_, ends_;
  Index work_since_check_ = 0;
};

}  // namespace odevar
