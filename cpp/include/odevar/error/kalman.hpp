// The Kalman model of the solver's error, in square-root form.
//
// Each step adds noise along two directions, both of which keep every linear invariant:
//   L, the local error estimate, as noise that is independent between steps;
//   h J L, where the higher-order solution's own error lies. That error keeps its sign from step to
//   step, so j of them add up to j times one, and step j's variance is weighted by 2j - 1.
#pragma once

#include "odevar/error/error_model.hpp"
#include "odevar/error/smoother.hpp"
#include "odevar/error/tracker.hpp"

namespace odevar {

class KalmanTracker final : public ErrorTracker {
 public:
  // The noise's sd at scale 1, as chosen by the calibration study.
  static constexpr double kAlongEstimate = 0.5, kAlongBend = 0.7;

  KalmanTracker(const KalmanError& error, const Observations& observations, int states)
      : error_(error),
        states_(states),
        rank_(error.rank(states)),
        conditioner_(rank_),
        checker_(observations, false) {
    for (int column = 0; column < observations.columns(); ++column) {
      if (has_positive_mean(observations.families[column])) positive_.push_back(column);
    }
  }

  // From now on, keep what the smoother needs.
  void keep_history() { keeps_history_ = true; }
  const std::vector<FilteredState>& history() const { return history_; }

  void start(const Rows& parameters, Index, std::uint64_t) override {
    parameters_ = &parameters;
    packs_ = parameters.packs();
    for (Rows* factor : {&factor_, &next_factor_}) factor->reshape(rank_ * states_, packs_);
    for (Rows* row : {&scale_, &step_numbers_}) row->reshape(1, packs_);
    noise_.reshape(2 * states_, packs_);
    shift_.reshape(states_, packs_);
    factor_.fill(0.0);
    step_numbers_.fill(0.0);
    scale_.fill(error_.scale);
    if (error_.infer_scale) std::copy_n(parameters[parameters.count() - 1], packs_, scale_.data());
    if (!positive_.empty()) checker_.bind(parameters);
    history_.clear();
    if (keeps_history_) set_identity(link_);
  }

  void on_step(const Step& step) override {
    if (step.accepted &&
        std::none_of(step.accepted, step.accepted + packs_, [](Mask m) { return any(m); }))
      return;
    step.stepper.propagate(step.times, step.start, factor_, next_factor_.data());
    make_noise(step);
    columns_.point_at(next_factor_, noise_, states_);
    if (error_.uses_ensemble(states_)) {
      fold_randomly(columns_, rank_, step_numbers_.data());
    } else if (keeps_history_) {
      fold_with_link(step.accepted);
    } else {
      fold_exactly(columns_, nullptr);
    }
    commit(step.accepted, next_factor_, factor_);
  }

  void on_jump(const Function& state_after, const Rows& t, const Rows& x) override {
    JacobianBlock& jacobian = jumps_.try_emplace(&state_after, state_after).first->second;
    jacobian.bind(*parameters_);
    jacobian.evaluate(t.data(), x.data());
    for (Index row = 0; row < factor_.count(); row += states_) {
      jacobian.multiply(factor_[row], next_factor_[row]);
    }
    std::swap(factor_, next_factor_);
  }

  void observe(const Leg& leg, const Observation& observation, const Forecast& forecast,
               Integrator& integrator, Pack* log_density) override {
    if (keeps_history_) begin_record();
    for (Index p = 0; p < packs_; ++p) {
      log_density[p] =
          conditioner_.condition(observation, forecast, p, [&](int i, Pack slope, Pack* a) {
            for (Index j = 0; j < rank_; ++j) a[j] = fma(slope, factor_[j * states_ + i][p], a[j]);
          });
      // A lost lane keeps its state, which may tell why it was lost.
      const Mask alive = is_finite(log_density[p]);
      limit_shift(forecast, p, alive);
      update_factor(p);
    }
    std::swap(factor_, next_factor_);
    if (!observation.measurements.empty()) correct(leg, forecast, integrator.edit_state());
    if (!keeps_history_) return;
    history_.back().x.assign(integrator.state());
    history_.back().factor.assign(factor_);
  }

 private:
  void make_noise(const Step& step) {
    step.stepper.bend(step.times, step.local_error.data(), noise_[states_]);
    for (Index p = 0; p < packs_; ++p) {
      Pack& steps_before = step_numbers_[0][p];
      const Pack along_estimate = kAlongEstimate * scale_[0][p];
      const Pack along_bend = kAlongBend * scale_[0][p] * sqrt(fma(2.0, steps_before, 1.0));
      steps_before += step.accepted ? where(step.accepted[p], 1.0, 0.0) : 1.0;
      for (Index i = 0; i < states_; ++i) {
        noise_[i][p] = along_estimate * step.local_error[i][p];
        noise_[states_ + i][p] *= along_bend;
      }
    }
  }

  static void commit(const Mask* accepted, Rows& next, Rows& current) {
    if (!accepted) return std::swap(next, current);
    copy_where(accepted, next.data(), next.count(), next.packs(), current.data());
  }

  void find_shift(Index p) {
    for (Index i = 0; i < states_; ++i) {
      Pack sum = 0.0;
      for (int j = 0; j < rank_; ++j)
        sum = fma(factor_[j * states_ + i][p], conditioner_.centre(j), sum);
      shift_[i][p] = sum;
    }
  }

  // A mean that must be positive keeps a tenth of its value. Shortening the whole shift, unlike
  // clipping one state, keeps conserved totals.
  void limit_shift(const Forecast& forecast, Index p, Mask alive) {
    find_shift(p);
    Pack share = 1.0;
    for (int column : positive_) {
      Pack fall = 0.0;
      forecast.for_slopes(column, p, [&](int i, Pack slope) { fall -= slope * shift_[i][p]; });
      const Pack room = 0.9 * forecast.arguments(column, p);
      share = where((room > 0.0) & (fall * share > room), room / fall, share);
    }
    for (int j = 0; j < rank_; ++j) conditioner_.centre(j) *= share;
    for (Index i = 0; i < states_; ++i) shift_[i][p] = where(alive, share * shift_[i][p], 0.0);
  }

  void update_factor(Index p) {
    for (int k = 0; k < rank_; ++k) {
      for (Index i = 0; i < states_; ++i) {
        Pack sum = 0.0;
        for (int j = 0; j < rank_; ++j) {
          sum = fma(factor_[j * states_ + i][p], conditioner_.factor(j, k), sum);
        }
        next_factor_[k * states_ + i][p] = sum;
      }
      if (!keeps_history_) continue;
      history_.back().centre[k][p] = conditioner_.centre(k);
      for (int j = 0; j < rank_; ++j)
        history_.back().shrinker[k * rank_ + j][p] = conditioner_.factor(j, k);
    }
  }

  // A nonlinear mean can turn negative although its linearisation does not. Such a lane stays put.
  void correct(const Leg& leg, const Forecast& before, Rows& x) {
    for (Index i = 0; i < x.size(); ++i) shift_.data()[i] += x.data()[i];
    if (positive_.empty()) return x.assign(shift_);
    const Forecast after = checker_.forecast(leg.time, shift_);
    for (Index p = 0; p < packs_; ++p) {
      Mask spoilt = Pack(0.0) < 0.0;
      for (int c : positive_) {
        spoilt = spoilt | ((before.arguments(c, p) > 0.0) & !(after.arguments(c, p) >= 0.0));
      }
      for (Index i = 0; i < states_; ++i) x[i][p] = where(spoilt, x[i][p], shift_[i][p]);
    }
  }

  void set_identity(Rows& matrix) const {
    matrix.reshape(rank_ * rank_, packs_);
    matrix.fill(0.0);
    for (Index i = 0; i < rank_; ++i) std::fill_n(matrix[i * rank_ + i], packs_, Pack(1.0));
  }

  void fold_with_link(const Mask* accepted) {
    next_link_.assign(link_);
    link_noise_.reshape(noise_.count() / states_ * rank_, packs_);
    link_noise_.fill(0.0);
    link_columns_.point_at(next_link_, link_noise_, rank_);
    fold_exactly(columns_, &link_columns_);
    commit(accepted, next_link_, link_);
  }

  void begin_record() {
    FilteredState& state = history_.emplace_back();
    state.link.assign(link_);
    state.centre.reshape(rank_, packs_);
    state.shrinker.reshape(rank_ * rank_, packs_);
    set_identity(link_);
  }

  const KalmanError error_;
  const int states_, rank_;
  Conditioner conditioner_;
  Forecaster checker_;
  std::vector<int> positive_;  // columns whose mean must not be negative
  std::map<const Function*, JacobianBlock> jumps_;
  const Rows* parameters_ = nullptr;
  Index packs_ = 0;
  Rows factor_, next_factor_, noise_, shift_, scale_, step_numbers_;
  Columns columns_;

  bool keeps_history_ = false;
  std::vector<FilteredState> history_;
  Rows link_, next_link_, link_noise_;
  Columns link_columns_;
};

}  // namespace odevar
