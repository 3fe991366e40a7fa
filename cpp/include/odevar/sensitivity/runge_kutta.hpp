// The derivative of an explicit Runge-Kutta step.
#pragma once

#include "odevar/sensitivity/step_derivative.hpp"
#include "odevar/solver/runge_kutta.hpp"

namespace odevar::detail {

class RungeKuttaDerivative final : public StepDerivative {
 public:
  RungeKuttaDerivative(const Function& rhs, const Frame& frame, const Scheme& scheme)
      : StepDerivative(rhs, frame),
        scheme_(scheme),
        count_(static_cast<int>(scheme.stages.size())),
        rhs_(rhs.evaluator()),
        users_(count_) {
    for (const Term& term : scheme.solution) users_[term.stage].push_back({count_, term.weight});
    for (int i = 0; i < count_; ++i) {
      if (!scheme.stages[i].feeds_solution) continue;
      feeding_.push_back(i);
      for (const Term& term : scheme.stages[i].input)
        users_[term.stage].push_back({i, term.weight});
    }
  }

  void retake(const StepTimes& times, const Rows& x, Rows* next) override {
    if (frame_.is_newer_than(version_)) {
      rhs_->bind(frame_.values());
      slopes_.reshape(count_, states_, frame_.packs());
      input_.reshape(states_, frame_.packs());
    }
    for (int i : feeding_) {
      // No stage reads the last one's slope.
      if (i == feeding_.back() && !next) return;
      mix(scheme_.stages[i].input, slopes_.all(), x.data(), times.h, input_.data());
      rhs_->evaluate(time_at(scheme_.stages[i].node, times), input_.data(), slopes_[i]);
    }
    mix(scheme_.solution, slopes_.all(), x.data(), times.h, next->data());
  }

  void push(const Stepper* stepper, const StepTimes& times, const Rows& x, Index direction,
            const Rows& change, Rows& next, Rows* error) override {
    const Pack* const* slopes =
        stepper ? static_cast<const RungeKutta*>(stepper)->slopes() : slopes_.all();
    work_.reshape(count_ + 1, states_, frame_.packs());
    Pushforward& rates = rates_.forward(direction);
    for (int i = 0; i < count_; ++i) {
      const Scheme::Stage& stage = scheme_.stages[i];
      if (!(error ? stage.needed : stage.feeds_solution)) continue;
      mix(stage.input, slopes, x.data(), times.h, rates.state());
      mix(stage.input, work_.all(), change.data(), times.h, rates.change());
      rates.run(time_at(stage.node, times), work_[i]);
    }
    mix(scheme_.solution, work_.all(), change.data(), times.h, next.data());
    if (error) mix(scheme_.error, work_.all(), nullptr, times.h, error->data());
  }

  void pull(const StepTimes& times, const Rows& x, const Rows& taken, Rows& weights) override {
    // The weights on the stages' inputs, and then on the step's end.
    work_.reshape(count_ + 1, states_, frame_.packs());
    work_[count_] = const_cast<Pack*>(taken.data());
    Pullback& rates = rates_.reverse();
    for (auto i = feeding_.rbegin(); i != feeding_.rend(); ++i) {
      mix(scheme_.stages[*i].input, slopes_.all(), x.data(), times.h, rates.state());
      mix(users_[*i], work_.all(), nullptr, times.h, rates.weights());
      const Pack* pulled = rates.run(time_at(scheme_.stages[*i].node, times));
      Pack *kept = work_[*i], *sum = weights.data();
      for_packs(x.size(), [&](Index at) { sum[at] += kept[at] = pulled[at]; });
    }
  }

 private:
  const Scheme& scheme_;
  const int count_;
  std::unique_ptr<Evaluator> rhs_;
  std::vector<Terms> users_;  // of each stage's slope
  std::vector<int> feeding_;  // the stages that the solution depends on
  StageRows slopes_, work_;
  Rows input_;
  Index version_ = 0;
};

}  // namespace odevar::detail
