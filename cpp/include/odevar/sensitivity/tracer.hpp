// Listens to the solves of one model, and differentiates them: forward as they go, and in reverse
// afterwards if it is given a trail.
#pragma once

#include "odevar/sensitivity/instants.hpp"
#include "odevar/sensitivity/known_jumps.hpp"
#include "odevar/sensitivity/rosenbrock.hpp"
#include "odevar/sensitivity/runge_kutta.hpp"
#include "odevar/solver/sensitivity_hooks.hpp"

namespace odevar::detail {

// A block of parameter sets, as it is to be differentiated.
struct Seeds {
  Rows parameters;
  Index used = 0;  // later lanes repeat the last of these
  std::vector<Rows> directions;
};

class Tracer final : public StepListener, SensitivityHooks {
 public:
  Chain chain;

  // `before` traces the equilibration that the model starts from.
  Tracer(const Model& model, const Seeds& seeds, int parameters, const Solver& solver, double span,
         Trail* trail, Tracer* before)
      : chain(*Anatomy::of(model), parameters, solver.rtol),
        model_(model),
        seeds_(seeds),
        span_(span),
        before_(before),
        jumps_(chain) {
    chain.trail = trail;
    if (Instants::can_move(model)) instants_.emplace(model, chain, span);
  }

  // That of the latest step.
  StepDerivative& derivative() { return *derivative_; }

  // Once the solve has ended.
  const Lanes& doubtful() {
    const Rows& peaks = chain.forward.state_peaks();
    for (Index at = 0; has_leapt_ && at < peaks.size(); ++at) {
      Mask& doubt = chain.doubtful[at % peaks.packs()];
      doubt = doubt | (leaps_.data()[at] > kSlightLeap * peaks.data()[at]);
    }
    // Sensitivities that are lost have had no say in the steps.
    for (Index k = 0; k < chain.forward.directions(); ++k) {
      for (Index p = 0; p < peaks.packs(); ++p)
        chain.doubtful[p] = chain.doubtful[p] | !all_finite(chain.forward[k], p);
    }
    return chain.doubtful;
  }

  // As Pullback::finish.
  void finish(Rows* gradient) {
    chain.finish(gradient);
    jumps_.finish(gradient);
    for (auto& entry : derivatives_) entry.second->finish(gradient);
  }

  bool hears_every_step() override { return true; }
  SensitivityHooks* sensitivity_hooks() override { return this; }

  void on_step(const Step& step) override {
    const Index packs = step.start.packs();
    StepDerivative& derivative = derivative_for(step);
    if (std::exchange(is_leaping_, false)) note_leaps(step);
    const bool any_taken = taken_.choose(packs, [&](Index p) {
      const Mask moved = step.moved ? step.moved[p] & !leapt_[p] : every_lane();
      leapt_[p] = no_lane();
      return is_settling_ ? moved & !rests(step, p) : moved;
    });
    if (!any_taken) return;
    const bool may_be_cut = step.dynamics && step.dynamics->stateful;
    const bool is_cut =
        chain.forward.take(step, derivative, step.moved ? &taken_ : nullptr, may_be_cut);
    if (!chain.trail) return;
    for (Index p = 0; p < packs; ++p)
      lengths_[0][p] = where(taken_[p], step.times.h[p], Trail::kNoStep);
    StepTimes times = step.times;
    times.h = lengths_.data();
    chain.trail->add_step(derivative, times, step.start, is_cut ? nullptr : &step.stepper);
  }

  void on_jump(const Function& state_after, const Rows& t, const Rows& x) override {
    jumps_.add(state_after, t, x);
  }

  void on_leap(const Lanes& lanes) override {
    leapt_ = lanes;
    is_leaping_ = lanes.any();
  }

 private:
  // The derivative of a leap is left out, which will do if it moves a state by this share.
  static constexpr double kSlightLeap = 1e-9;
  // Sensitivities cannot shorten a step below this share of the span: they may be singular where
  // the state is not.
  static constexpr double kShortestForSensitivities = 1e-8;
  // Steps towards a steady state that move no state by this share are left to relax(). They are so
  // long that rounding would spoil any conserved total.
  static constexpr double kAtRest = 1e-13;

  void on_start(const Progress& now, const Rows& x) override {
    const Index packs = now.packs();
    finish(nullptr);
    for (Frame* frame : {&chain.plain, &chain.held})
      frame->start(seeds_.parameters, seeds_.directions);
    chain.forward.start(Index(seeds_.directions.size()), chain.states, packs);
    for (Index k = 0; before_ && k < chain.forward.directions(); ++k)
      chain.forward[k].assign(before_->chain.forward[k]);
    if (chain.trail) chain.trail->start(chain.held, chain.states, seeds_.used);
    for (Lanes* lanes : {&chain.doubtful, &leapt_}) lanes->assign(packs, no_lane());
    lengths_.reshape(1, packs);
    is_settling_ = is_leaping_ = has_leapt_ = false;
    if (instants_) instants_->start(now, x);
    chain.add_map(chain.tape_of(*model_.initial, chain.plain), nullptr, now.t.data(), x,
                  Variation::kState);
  }

  const Pack* review(const Step& attempt) override {
    if (is_settling_ || chain.forward.directions() == 0) return nullptr;
    Pack* excess = chain.forward.review(attempt, derivative_for(attempt));
    for (Index p = 0; p < attempt.start.packs(); ++p)
      excess[p] = where(attempt.times.h[p] > kShortestForSensitivities * span_, excess[p], 0.0);
    return excess;
  }

  void begin_instant(const Dynamics& dynamics) override {
    if (instants_) instants_->begin(dynamics);
  }
  void end_instant(const Progress& now) override {
    if (instants_) instants_->end(now);
  }
  void on_flips(const Lanes& rooted, const Progress& now) override {
    if (instants_) instants_->flip(rooted, now);
  }
  Index on_triggered(Index trigger, const Lanes& lanes, const Progress& now) override {
    return instants_->trigger(trigger, lanes, now);
  }
  void on_firing(Index trigger, Index ticket, const Lanes& lanes, const Progress& now,
                 const Rows& inputs) override {
    instants_->fire(trigger, ticket, lanes, now, inputs);
  }

  void on_settling() override { is_settling_ = true; }

  // Implicit differentiation: the sensitivities solve J s = -df/dp. Long implicit steps of their
  // equation do that where J is regular, and where it is not, keep the totals that the path gave.
  void on_steady(const Progress& now, const Dynamics& dynamics) override {
    // In units of the fastest time scale. Rounding grows with them, so the longer are a reserve.
    constexpr double kLengths[] = {1e5, 1e5, 1e7, 1e7, 1e9, 1e9, 1e11, 1e11, 1e11, 1e11};
    if (!derivative_ || !now.alive.any()) return;
    chain.held.set_modes(dynamics.held()[chain.held.own]);
    if (!steady_) steady_.emplace(dynamics.rhs, chain.held);
    const JacobianBlock& jacobian = steady_->linearise(now.t.data(), now.x.data());
    lengths_.fill(1e-100);
    for (Index at = 0; at < jacobian.entries().size(); ++at) {
      Pack& fastest = lengths_[0][at % now.packs()];
      fastest = max(fastest, abs(jacobian.entries().data()[at]));
    }
    taken_ = now.alive;
    for (double length : kLengths) {
      Rows& payload = chain.fill_payload(&taken_, 2 + chain.states);
      for (Index p = 0; p < now.packs(); ++p) {
        payload[Link::kTime][p] = now.t[0][p];
        payload[Link::kInverseStep][p] = lengths_[0][p] * (1 / length);
      }
      std::copy_n(now.x.data(), now.x.size(), payload[Link::kVector]);
      Derivatives& rates = derivative_->rates();
      chain.add({Link::relax, &rates, 0, 0, Variation::kState, &*steady_});
      if (!chain.forward.keep_unsteady(taken_, jacobian, rates, now.t.data(), now.x)) return;
    }
    for (Index p = 0; p < now.packs(); ++p) chain.doubtful[p] = chain.doubtful[p] | taken_[p];
  }

  StepDerivative& derivative_for(const Step& step) {
    if (step.dynamics) chain.held.set_modes(step.parameters[chain.held.own]);
    if (std::exchange(stepper_, &step.stepper) == &step.stepper) return *derivative_;
    std::unique_ptr<StepDerivative>& made = derivatives_[stepper_];
    const Frame& frame = step.dynamics ? chain.held : chain.plain;
    if (made) return *(derivative_ = made.get());
    if (const auto* implicit = dynamic_cast<const Rosenbrock*>(stepper_)) {
      made = std::make_unique<RosenbrockDerivative>(step.rhs, frame, implicit->tableau());
    } else {
      made = std::make_unique<RungeKuttaDerivative>(
          step.rhs, frame, dynamic_cast<const RungeKutta&>(*stepper_).scheme());
    }
    return *(derivative_ = made.get());
  }

  static Mask rests(const Step& step, Index p) {
    Mask all = every_lane();
    for (Index i = 0; i < step.start.count(); ++i)
      all = all & (abs(step.end[i][p] - step.start[i][p]) <= kAtRest * abs(step.start[i][p]));
    // A short step moves little, but many of them may.
    return all & (step.times.h[p] > 1e-3 * abs(step.times.t[p]));
  }

  void note_leaps(const Step& step) {
    if (!std::exchange(has_leapt_, true)) {
      leaps_.reshape(chain.states, step.start.packs());
      leaps_.fill(0.0);
    }
    for (Index at = 0; at < leaps_.size(); ++at) {
      const Pack length = abs(step.end.data()[at] - step.start.data()[at]);
      leaps_.data()[at] += where(leapt_[at % leaps_.packs()], length, 0.0);
    }
  }

  const Model& model_;
  const Seeds& seeds_;
  const double span_;
  Tracer* const before_;
  KnownJumps jumps_;
  std::optional<Instants> instants_;
  std::optional<ImplicitSystem> steady_;
  std::map<const Stepper*, std::unique_ptr<StepDerivative>> derivatives_;
  const Stepper* stepper_ = nullptr;
  StepDerivative* derivative_ = nullptr;
  Lanes taken_, leapt_;
  Rows lengths_, leaps_;
  bool is_settling_ = false, is_leaping_ = false, has_leapt_ = false;
};

}  // namespace odevar::detail
