// A small particle filter over sigma inside each lane. Its likelihood is unbiased, so a sampler
// that uses it still targets the exact posterior (Andrieu, Doucet and Holenstein 2010).
#pragma once

#include <utility>

#include "odevar/error/markov.hpp"
#include "odevar/error/tracker.hpp"
#include "odevar/error/trackers.hpp"
#include "odevar/particles/resampling.hpp"

namespace odevar {

class InnerFilter final : public ErrorTracker {
 public:
  InnerFilter(const MarkovError& error, const Observations& observations, const TimeGrid& grid,
              int states)
      : error_(error),
        states_(states),
        copies_(error.inner_particles),
        off_grid_(grid.any_off_grid()),
        growth_(error, states),
        density_(observations, true),
        lane_weights_(copies_),
        lane_values_(round_up(copies_, kPack)),
        ancestors_(copies_) {}

  // The block must be whole tiles.
  void start(const Rows& parameters, Index first_lane, std::uint64_t key) override {
    packs_ = parameters.packs();
    first_lane_ = first_lane;
    key_ = key;
    steps_ = observed_ = 0;
    shapes_.reshape(1, packs_);
    shapes_.fill(error_.shape);
    if (error_.infer_shape) std::copy_n(parameters[parameters.count() - 1], packs_, shapes_.data());
    scales_.reshape(1, packs_);
    for (Index lane = 0; lane < packs_ * kPack; ++lane)
      scales_.at(0, lane) = error_.scale_for(shapes_.at(0, lane));
    samplers_.resize(packs_ / kTilePacks);
    for (std::size_t i = 0; i < samplers_.size(); ++i)
      samplers_[i].set_shapes(lanes(shapes_.data()) + i * kTile);
    sigma_.reshape(copies_ * states_, packs_);
    for (Index row = 0; row < sigma_.count(); ++row) {
      std::fill_n(sigma_[row], packs_, Pack(error_.initial_sigma(row % states_)));
    }
    if (off_grid_) previous_.assign(sigma_);
    for (Rows* rows : {&log_weights_, &log_densities_}) rows->reshape(copies_, packs_);
    log_weights_.fill(0.0);
  }

  void on_step(const Step& step) override {
    if (off_grid_) previous_.assign(sigma_);
    for (Index first = 0; first < packs_; first += kTilePacks) {
      const Index tile = first / kTilePacks;
      growth_.draw(samplers_[tile], key_, first_lane_ / kTile + tile, steps_ * copies_, copies_);
      for (Index copy = 0; copy < copies_; ++copy) {
        growth_.grow(
            sigma_[copy * states_] + first, packs_, copy, copy + 1,
            [&](int p) { return scales_[0][first + p]; },
            [&](Index, Index state, int p) { return abs(step.local_error[state][first + p]); });
      }
    }
    ++steps_;
  }

  void on_jump(const Function& state_after, const Rows&, const Rows&) override {
    for (int state : states_reset_by(state_after)) {
      for (Index row = state; row < sigma_.count(); row += states_)
        std::fill_n(sigma_[row], packs_, Pack(0.0));
    }
  }

  void observe(const Leg& leg, const Observation& observation, const Forecast& forecast,
               Integrator&, Pack* log_density) override {
    for (Index copy = 0; copy < copies_; ++copy) {
      RowsView sigma(sigma_[copy * states_], packs_);
      if (leg.off_grid()) {
        const RowsView before(previous_[copy * states_], packs_);
        sigma = interpolate_sigma(before, sigma, leg.fraction, states_, packs_, between_);
      }
      density_.evaluate(observation, forecast, sigma, packs_, log_densities_[copy]);
    }
    for (Index p = 0; p < packs_; ++p) log_density[p] = reweigh(p);
    ++observed_;
  }

 private:
  // Keeps the mean weight at 1, and resamples the lanes whose effective size is below half.
  Pack reweigh(Index p) {
    Pack peak = -kInfinity, sum = 0.0, squares = 0.0;
    for (Index copy = 0; copy < copies_; ++copy) {
      const Pack value = log_weights_[copy][p] + log_densities_[copy][p];
      log_weights_[copy][p] = where(is_finite(value), value, -kInfinity);
      peak = max(peak, log_weights_[copy][p]);
    }
    for (Index copy = 0; copy < copies_; ++copy) {
      const Pack weight = exp(log_weights_[copy][p] - peak);
      sum += weight;
      squares = fma(weight, weight, squares);
    }
    const Pack log_mean = peak + log(sum * (1.0 / double(copies_)));
    for (Index copy = 0; copy < copies_; ++copy) log_weights_[copy][p] -= log_mean;
    const unsigned uneven = lanes_of(sum * sum < 0.5 * double(copies_) * squares);
    for (int lane = 0; lane < kPack; ++lane) {
      if (uneven >> lane & 1) resample(p * kPack + lane);
    }
    return log_mean;
  }

  void resample(Index lane) {
    for (Index copy = 0; copy < copies_; ++copy)
      lane_values_[copy] = std::exchange(log_weights_.at(copy, lane), 0.0);
    lane_weights_.update_all(lane_values_.data());
    const std::uint64_t key = derive_key(key_ + first_lane_ + lane, Purpose::resampling, observed_);
    resampler_.resample(lane_weights_, key, serial_, ancestors_.data());
    inherit(sigma_, lane);
    if (off_grid_) inherit(previous_, lane);
  }

  void inherit(Rows& sigma, Index lane) {
    for (Index state = 0; state < states_; ++state) {
      for (Index i = 0; i < copies_; ++i)
        lane_values_[i] = sigma.at(ancestors_[i] * states_ + state, lane);
      for (Index i = 0; i < copies_; ++i) sigma.at(i * states_ + state, lane) = lane_values_[i];
    }
  }

  const MarkovError& error_;
  const Index states_, copies_;
  const bool off_grid_;
  MarkovGrowth growth_;
  RowDensity density_;
  std::vector<GammaSampler> samplers_;
  Rows shapes_, scales_, sigma_, previous_, between_, log_weights_, log_densities_;
  Index packs_ = 0, first_lane_ = 0, steps_ = 0, observed_ = 0;
  std::uint64_t key_ = 0;

  Weights lane_weights_;
  Resampler resampler_;
  Workers serial_;
  std::vector<double> lane_values_;
  std::vector<Ancestor> ancestors_;
};

inline std::unique_ptr<ErrorTracker> make_tracker(const MarkovError& error, const Course& course) {
  return std::make_unique<InnerFilter>(error, course.observations, course.grid,
                                       course.model.states());
}

}  // namespace odevar
