// The Kalman model of the solver's error, in square-root form.
//
// A step's error has two parts, both of which keep every linear invariant. With L the local error
// estimate, the higher-order solution's own error lies mostly along the bend h J L, and keeps its
// sign. So one part is the bend times a drift: an unknown constant that the filter learns as it
// does the state. The other is noise along L and the bend, independent between steps.
//
// The state's error is S z for a standard normal z. The drift follows the first entry of z alone,
// so noise is folded into the other columns of S.
//
// The same covariance carries a random model's own noise, which makes it an extended Kalman filter.
#pragma once

#include "odevar/error/curved_columns.hpp"
#include "odevar/error/kalman_error.hpp"
#include "odevar/error/noisy_steps.hpp"
#include "odevar/error/smoother.hpp"
#include "odevar/error/tracker.hpp"

namespace odevar {

class KalmanTracker final : public ErrorTracker {
 public:
  // The sd of the drift and of both noises at scale 1, as chosen by the calibration study.
  static constexpr double kSpread = 0.3;
  // A method's true drift is of order 1. Wild data must not teach one that makes the steps
  // unstable.
  static constexpr double kLargestDrift = 4;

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

  void carry_noise(const Course& course) {
    noisy_steps_.emplace(course, factor_);
    curved_.emplace(course.observations, rank_);
    positive_states_ = detail::positive_states(course.model);
  }

  void keep_history() override { keeps_history_ = true; }
  void draw_path(std::uint64_t key, Index first_lane, const Emit& emit) override {
    Smoother().draw(history_, key, first_lane, emit);
  }

  void start(const Rows& parameters, Index, std::uint64_t) override {
    parameters_ = &parameters;
    packs_ = parameters.packs();
    for (Rows* factor : {&factor_, &next_factor_}) factor->reshape(rank_ * states_, packs_);
    for (Rows* row : {&spread_, &drift_, &step_numbers_}) row->reshape(1, packs_);
    noise_.reshape((solver_noises() + (noisy_steps_ ? states_ : 0)) * states_, packs_);
    if (noisy_steps_) noisy_steps_->start(parameters);
    shift_.reshape(states_, packs_);
    factor_.fill(0.0);
    step_numbers_.fill(0.0);
    drift_.fill(0.0);
    for (Index p = 0; p < packs_; ++p) {
      const Pack scale = error_.infer_scale ? parameters[parameters.count() - 1][p] : error_.scale;
      spread_[0][p] = kSpread * scale;
    }
    drift_sd_.assign(spread_);
    checker_.bind(parameters);
    history_.clear();
    if (curved_) curved_->start(packs_);
    restart_link();
  }

  void on_step(const Step& step) override {
    if (step.accepted &&
        std::none_of(step.accepted, step.accepted + packs_, [](Mask m) { return any(m); }))
      return;
    if (noisy_steps_) noisy_steps_->carry(step, next_factor_, noise_[solver_noises() * states_]);
    if (!error_.is_silent()) {
      // A bend needs the Jacobians that propagating anything evaluates.
      step.stepper.propagate(step.times, step.start, noisy_steps_ ? step.local_error : factor_,
                             (noisy_steps_ ? shift_ : next_factor_).data());
      step.stepper.bend(step.times, step.local_error.data(), noise_[states_]);
      add_drift_and_make_noise(step);
    }
    columns_.point_at(next_factor_, noise_, states_);
    if (error_.uses_ensemble(states_)) {
      fold_randomly(columns_, step_numbers_.data(), signs_);
      for (Index p = 0; p < packs_; ++p) {
        step_numbers_[0][p] += step.accepted ? where(step.accepted[p], 1.0, 0.0) : 1.0;
      }
    } else {
      fold(step.accepted);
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
    const auto* kick = detail::KickAtMean::of(state_after);
    if (!kick) return;
    FunctionBlock& loading = kicks_.try_emplace(kick, kick->loading).first->second;
    loading.bind(*parameters_);
    kick_.assign(loading(t.data(), x.data()));
    columns_.point_at(factor_, kick_, states_);
    fold(nullptr);
  }

  Rows* tangents() override { return &factor_; }
  detail::SensitivityHooks* sensitivity_hooks() override {
    return noisy_steps_ && noisy_steps_->judges_steps() ? &*noisy_steps_ : nullptr;
  }

  void observe(const Leg& leg, const Observation& observation, const Forecast& forecast,
               Integrator& integrator, Pack* log_density) override {
    if (keeps_history_) begin_record();
    if (noisy_steps_) noisy_steps_->pass_row();
    const Observation& straight = curved_ ? curved_->straight(observation) : observation;
    for (Index p = 0; p < packs_; ++p) {
      log_density[p] =
          conditioner_.condition(straight, forecast, p, [&](int i, Pack slope, Pack* a) {
            for (Index j = 0; j < rank_; ++j) a[j] = fma(slope, factor_[j * states_ + i][p], a[j]);
          });
      if (curved_) {
        const detail::CurvedColumns::Belief belief{
            *parameters_, integrator.state(), p, factor_.data() + p, packs_, states_ * packs_};
        curved_->begin_row(p, [&](int i, int j) { return link_[j * rank_ + i][p]; });
        log_density[p] += curved_->take_in(leg, observation, forecast, belief, conditioner_);
      }
      // A lost lane keeps its state, which may tell why it was lost.
      const Mask alive = is_finite(log_density[p]);
      limit_shift(forecast, integrator.state(), p, alive);
      update_drift(p, alive);
      update_factor(p);
      if (curved_) curved_->end_row(p, conditioner_);
    }
    restart_link();
    std::swap(factor_, next_factor_);
    if (!observation.measurements.empty())
      correct(leg, observation, forecast, integrator.edit_state());
    if (!keeps_history_) return;
    history_.back().x.assign(integrator.state());
    history_.back().factor.assign(factor_);
  }

 private:
  int solver_noises() const { return error_.is_silent() ? 0 : 2; }

  void add_drift_and_make_noise(const Step& step) {
    const Pack *drift = drift_.data(), *drift_sd = drift_sd_.data(), *spread = spread_.data();
    for (Index i = 0; i < states_; ++i) {
      const Pack* local_error = step.local_error[i];
      Pack *end = step.end[i], *first_column = next_factor_[i];
      Pack *along_estimate = noise_[i], *bend = noise_[states_ + i];
      for_packs(packs_, [&](Index p) {
        end[p] = fma(drift[p], bend[p], end[p]);
        first_column[p] = fma(drift_sd[p], bend[p], first_column[p]);
        along_estimate[p] = spread[p] * local_error[p];
        bend[p] *= spread[p];
      });
    }
  }

  void update_drift(Index p, Mask alive) {
    conditioner_.isolate_first();
    const Pack change = where(alive, drift_sd_[0][p] * conditioner_.centre(0), 0.0);
    drift_[0][p] = min(max(drift_[0][p] + change, -kLargestDrift), kLargestDrift);
    drift_sd_[0][p] *= conditioner_.factor(0, 0);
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

  // A mean or a state that must be positive keeps a tenth of its value. Shortening the whole shift,
  // unlike clipping one state, keeps conserved totals.
  void limit_shift(const Forecast& forecast, const Rows& x, Index p, Mask alive) {
    find_shift(p);
    Pack share = 1.0;
    for (int column : positive_) {
      Pack fall = 0.0;
      forecast.for_slopes(column, p, [&](int i, Pack slope) { fall -= slope * shift_[i][p]; });
      const Pack room = 0.9 * forecast.arguments(column, p);
      share = where((room > 0.0) & (fall * share > room), room / fall, share);
    }
    for (int i : positive_states_) {
      const Pack fall = -shift_[i][p], room = 0.9 * x[i][p];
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

  // A nonlinear mean can turn negative although its linearisation does not, and a state that
  // crosses zero can take a logarithm with it. Such a lane stays put.
  void correct(const Leg& leg, const Observation& observation, const Forecast& before, Rows& x) {
    Mask crosses = Pack(0.0) < 0.0;
    for (Index i = 0; i < x.size(); ++i) {
      shift_.data()[i] += x.data()[i];
      crosses = crosses | (shift_.data()[i] * x.data()[i] < 0.0);
    }
    if (positive_.empty() && !any(crosses)) return x.assign(shift_);
    const Forecast after = checker_.forecast(leg.observed_at(), leg.row, shift_);
    for (Index p = 0; p < packs_; ++p) {
      Mask spoilt = Pack(0.0) < 0.0, crossed = spoilt;
      for (int c : positive_) {
        spoilt = spoilt | ((before.arguments(c, p) > 0.0) & !(after.arguments(c, p) >= 0.0));
      }
      for (Index i = 0; i < states_; ++i) crossed = crossed | (shift_[i][p] * x[i][p] < 0.0);
      for (const Measurement& y : observation.measurements) {
        spoilt = spoilt | (crossed & !is_finite(after.arguments(y.column, p)));
      }
      for (Index i = 0; i < states_; ++i) x[i][p] = where(spoilt, x[i][p], shift_[i][p]);
    }
  }

  void restart_link() {
    keeps_link_ = keeps_history_ || (curved_ && curved_->has_rivals());
    if (!keeps_link_) return;
    link_.reshape(rank_ * rank_, packs_);
    link_.fill(0.0);
    for (Index i = 0; i < rank_; ++i) std::fill_n(link_[i * rank_ + i], packs_, Pack(1.0));
  }

  void fold(const Mask* accepted) {
    if (!keeps_link_) return fold_exactly(columns_, nullptr);
    next_link_.assign(link_);
    link_noise_.reshape((columns_.count() - (rank_ - 1)) * rank_, packs_);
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
  }

  const KalmanError error_;
  const int states_, rank_;
  Conditioner conditioner_;
  Forecaster checker_;
  std::vector<int> positive_;  // columns whose mean must not be negative
  std::map<const Function*, JacobianBlock> jumps_;
  const Rows* parameters_ = nullptr;
  Index packs_ = 0;
  Rows factor_, next_factor_, noise_, shift_, spread_, drift_, drift_sd_, step_numbers_, signs_;
  Columns columns_;

  std::optional<detail::NoisySteps> noisy_steps_;
  std::optional<detail::CurvedColumns> curved_;  // a solver's error alone is too small to need it
  std::vector<int> positive_states_;
  std::map<const Function*, FunctionBlock> kicks_;
  Rows kick_;

  bool keeps_history_ = false, keeps_link_ = false;
  std::vector<FilteredState> history_;
  Rows link_, next_link_, link_noise_;
  Columns link_columns_;
};

inline std::unique_ptr<ErrorTracker> make_tracker(const KalmanError& error, const Course& course) {
  const bool has_noise = error.carries_noise && course.model.randomness;
  if (error.is_silent() && !has_noise)
    return std::make_unique<TrustingTracker>(course.observations);
  auto tracker = std::make_unique<KalmanTracker>(error, course.observations, course.model.states());
  if (has_noise) tracker->carry_noise(course);
  return tracker;
}

}  // namespace odevar
