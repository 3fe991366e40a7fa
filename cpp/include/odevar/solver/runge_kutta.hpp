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
        rtol_(solver.rtol),
        rhs_(rhs.evaluator()) {
    if (needs.tangents) tangents_.emplace(rhs, scheme_);
  }

  void bind(const Rows& parameters) override {
    packs_ = parameters.packs();
    rebind(parameters);
    time_.reshape(1, packs_);
    slopes_.reshape(stages_, states_, packs_);
    inputs_.reshape(stages_, states_, packs_);
    restart();
  }

  void rebind(const Rows& parameters) override {
    rhs_->bind(parameters);
    if (tangents_) tangents_->bind(parameters);
  }

  int error_power() const override { return scheme_.error_power; }
  void restart() override { has_first_slope_ = false; }

  // Other lanes keep the slope that they have, so that no lane depends on its neighbours.
  const Pack* slope(const StepTimes& times, const Rows& x, const Lanes& changed) override {
    rhs_->evaluate(time_of(0, times), x.data(), has_first_slope_ ? inputs_[0] : slopes_[0]);
    if (has_first_slope_) copy_where(changed.data(), inputs_[0], states_, packs_, slopes_[0]);
    has_first_slope_ = true;
    return slopes_[0];
  }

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

  const Pack* first_slope() const override { return slopes_.all()[0]; }

  // Hermite's cubic, through the slopes at both ends.
  void fit_path(const StepTimes& times, const Rows& x, const Rows& next,
                const std::vector<int>& states, Rows& path) override {
    const Pack* last = scheme_.stage_at_end >= 0 ? slopes_[scheme_.stage_at_end] : inputs_[0];
    if (scheme_.stage_at_end < 0) {
      times.at(1, time_);
      rhs_->evaluate(time_.data(), next.data(), inputs_[0]);
    }
    for (int i : states) {
      const Pack *before = x[i], *after = next[i], *first = slopes_[0] + i * packs_;
      Pack *a = path[PathRows::row(i, PathRows::a)], *b = path[PathRows::row(i, PathRows::b)];
      for_packs(packs_, [&](Index p) {
        const Pack rise = after[p] - before[p];
        a[p] = fma(times.h[p], first[p], -rise);
        b[p] = fma(-times.h[p], last[i * packs_ + p], rise) - a[p];
      });
    }
  }

  // From the last two stages, if both lie at the end of the step (Hairer and Wanner, IV.2).
  Pack spectral_radius(const Rows& next, const Rows& floors, Index p) const override {
    const int last = stages_ - 1;
    if (scheme_.stage_at_end != last || std::abs(scheme_.stages[last - 1].node - 1) > 1e-9)
      return 0.0;
    const Pack *input = inputs_.all()[tangents_ ? last - 1 : 0], *const *slopes = slopes_.all();
    Pack moved = 0.0, changed = 0.0;
    for (Index at = p; at < next.size(); at += packs_) {
      const Pack weight = 1.0 / fma(rtol_, abs(next.data()[at]), floors.data()[at]);
      const Pack gap = weight * (next.data()[at] - input[at]);
      const Pack change = weight * (slopes[last][at] - slopes[last - 1][at]);
      moved = fma(gap, gap, moved);
      changed = fma(change, change, changed);
    }
    return where(moved > 0.0, sqrt(changed / moved), 0.0);
  }

  void integrate(const StepTimes& times, Rows& rates) override {
    for (Index i = 0; i < states_; ++i)
      for_packs(packs_, [&](Index p) { rates[i][p] *= times.h[p]; });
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

  // Of the last attempt, before it is accepted.
  const Pack* const* slopes() const { return slopes_.all(); }
  const Scheme& scheme() const { return scheme_; }

 private:
  const Pack* time_of(int stage, const StepTimes& times) {
    if (uses_time_) times.at(scheme_.stages[stage].node, time_);
    return time_.data();
  }

  const Scheme scheme_;
  const int stages_, states_;
  const bool uses_time_;
  const double rtol_;
  std::unique_ptr<Evaluator> rhs_;
  std::optional<Tangents> tangents_;
  Index packs_ = 0;
  bool has_first_slope_ = false;
  Rows time_;
  StageRows slopes_, inputs_;
};

}  // namespace odevar
