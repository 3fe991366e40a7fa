#pragma once

#include <optional>

#include "odevar/solver/tangents.hpp"

namespace odevar {

class RungeKutta final : public Stepper {
 public:
  RungeKutta(const Function& rhs, const Solver& solver, const StepNeeds& needs)
      : scheme_(solver, needs),
        stages_(static_cast<int>(scheme_.stages.size())),
        states_(rhs.outputs()),
        uses_time_(rhs.uses_time()),
        rhs_(rhs.evaluator()) {
    if (needs.tangents) tangents_.emplace(rhs, scheme_);
  }

  void bind(const Rows& parameters) override {
    packs_ = parameters.packs();
    rhs_->bind(parameters);
    if (tangents_) tangents_->bind(parameters);
    time_.reshape(1, packs_);
    slopes_.reshape(stages_, states_, packs_);
    inputs_.reshape(stages_, states_, packs_);
    restart();
  }

  int error_power() const override { return scheme_.error_power; }
  void restart() override { has_first_slope_ = false; }

  void attempt(const StepTimes& times, const Rows& x, Rows& next, Rows& error) override {
    if (!has_first_slope_) rhs_->evaluate(time_of(0, times), x.data(), slopes_[0]);
    for (int i = 1; i < stages_; ++i) {
      if (!scheme_.stages[i].needed) continue;
      // Only tangents look back at the stages' inputs; otherwise one buffer serves, and stays hot.
      Pack* input = i == scheme_.stage_at_end ? next.data() : inputs_[tangents_ ? i : 0];
      combine(scheme_.stages[i].input, slopes_.all(), x.data(), times.h, states_, packs_, input);
      rhs_->evaluate(time_of(i, times), input, slopes_[i]);
    }
    if (scheme_.stage_at_end < 0) {
      combine(scheme_.solution, slopes_.all(), x.data(), times.h, states_, packs_, next.data());
    }
    combine(scheme_.error, slopes_.all(), nullptr, times.h, states_, packs_, error.data());
  }

  void accept(const Mask* accepted) override {
    has_first_slope_ = scheme_.stage_at_end >= 0;
    if (!has_first_slope_) return;
    Pack *&first = slopes_[0], *&last = slopes_[scheme_.stage_at_end];
    if (!accepted) return std::swap(first, last);
    copy_where(accepted, last, states_, packs_, first);
  }

  void propagate(const StepTimes& times, const Rows& x, const Rows& in, Pack* out) override {
    tangents_->linearise([&](int stage, JacobianBlock& jacobian) {
      jacobian.evaluate(time_of(stage, times), stage == 0 ? x.data() : inputs_[stage]);
    });
    tangents_->multiply(times.h, in, out);
  }

  void bend(const StepTimes& times, const Pack* v, Pack* out) override {
    tangents_->last_jacobian().multiply(v, out);
    for (Index row = 0; row < states_; ++row, out += packs_) {
      for_packs(packs_, [&](Index p) { out[p] *= times.h[p]; });
    }
  }

 private:
  const Pack* time_of(int stage, const StepTimes& times) {
    if (uses_time_) times.at(scheme_.stages[stage].node, time_);
    return time_.data();
  }

  const Scheme scheme_;
  const int stages_, states_;
  const bool uses_time_;
  std::unique_ptr<Evaluator> rhs_;
  std::optional<Tangents> tangents_;
  Index packs_ = 0;
  bool has_first_slope_ = false;
  Rows time_;
  StageRows slopes_, inputs_;
};

}  // namespace odevar
