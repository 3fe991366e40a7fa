// Takes the chains from the priors, or from a guess, to the posterior, through powers of their
// ratio (Del Moral, Doucet and Jasra 2006).
#pragma once

#include "odevar/kernels/sampler_state.hpp"
#include "odevar/particles/resampling.hpp"

namespace odevar::detail {

class Tempering {
 public:
  Tempering(const Target& target, const SamplerSettings& settings, Workers& workers)
      : target_(target), settings_(settings), count_(settings.chains), workers_(workers) {}

  // Draws that fail have no posterior mass. They count towards the evidence, and are replaced.
  void draw_start(SamplerState& state) const {
    // The most that are tried, and the most that may all fail.
    const Index most = 12 * settings_.particles, hopeless = 4 * settings_.particles;
    Particles batch(target_.dimension(), count_), viable = batch;
    while (state.viable_draws < count_ / 2 &&
           state.prior_draws < (state.viable_draws > 0 ? most : hopeless)) {
      const std::uint64_t key = derive_key(settings_.seed, Purpose::nested, state.sweeps++);
      target_.starts_at_guess() ? draw_from_guess(key, batch) : draw_from_priors(key, batch);
      target_.evaluate(batch, key);
      for (Index i = 0; i < count_; ++i) {
        if (!std::isfinite(batch.log_posterior(i))) continue;
        if (state.viable_draws < count_) viable.copy(state.viable_draws, batch, i);
        ++state.viable_draws;
      }
      state.prior_draws += count_;
    }
    const double viable_draws = double(state.viable_draws), draws = double(state.prior_draws);
    state.evaluations += draws;
    state.tempered_log_evidence = state.log_evidence = std::log(viable_draws / draws);
    state.evidence_doubt = std::sqrt(1 / viable_draws - 1 / draws);
    const Index kept = std::min(state.viable_draws, count_);
    for (Index i = 0; kept > 0 && i < count_; ++i) batch.copy(i, viable, i * kept / count_);
    state.particles = std::move(batch);
  }

  // As far as keeps enough of the chains effective. Each island then resamples its own.
  void raise_temperature(SamplerState& state) const {
    const double temperature = next_temperature(state);
    const std::vector<double> factors = log_factors(state, temperature - state.temperature);
    state.temperature = temperature;
    state.log_evidence = state.tempered_log_evidence += Weights(count_).update_all(factors.data());
    const Particles parents = state.particles;
    const Index size = count_ / kIslands;
    workers_.for_each(kIslands, [&](Index island, int) {
      Weights weights(size);
      std::vector<Ancestor> ancestors(size);
      const double share = weights.update_all(&factors[island * size]);
      require(share > -kInfinity, "the sampler's state has an island with no viable particle");
      state.island_log_evidence[island] += share;
      const std::uint64_t key =
          derive_key(settings_.seed, Purpose::resampling, state.stages * kIslands + island);
      Resampler().resample(weights, key, workers_, ancestors.data());
      for (Index i = 0; i < size; ++i)
        state.particles.copy(island * size + i, parents, island * size + ancestors[i]);
    });
  }

  // Sets the rest of a batch from its values.
  void locate(Particles& batch) const {
    for (Index at = 0; at < Index(batch.values.size()); at += kPack) {
      const Prior& prior = target_.priors[at / batch.count()];
      prior.unconstrain(Pack::load(&batch.values[at])).store(&batch.free[at]);
    }
    constrain(target_.priors, 0, batch.count(), batch);
  }

 private:
  void draw_from_priors(std::uint64_t key, Particles& batch) const {
    draw_priors(target_.priors, count_, key, workers_, batch.values.data());
    if (target_.draw_external) target_.draw_external(key, batch.values.data());
    locate(batch);
  }

  void draw_from_guess(std::uint64_t key, Particles& batch) const {
    workers_.for_each(count_ / kTile, [&](Index tile, int) {
      Buffer<Tile> x(batch.dimension());
      Proposer(target_.guess->start, batch.dimension()).draw(key, tile * kTile, x.data());
      target_.place(x.data(), tile * kTile, 0, batch);
    });
  }

  std::vector<double> log_factors(const SamplerState& state, double rise) const {
    const Particles& chains = state.particles;
    const double constant = target_.log_constant();
    std::vector<double> factors(count_);
    for (Index i = 0; i < count_; ++i) {
      factors[i] = rise * (target_.starts_at_guess()
                               ? constant + chains.log_posterior(i) - chains.log_guess[i]
                               : chains.log_likelihood[i]);
    }
    return factors;
  }

  // Bisects on the log of the rise, which early on can be smaller than 1e-100.
  double next_temperature(const SamplerState& state) const {
    const auto is_gentle = [&](double rise) {
      Weights weights(count_);
      weights.update_all(log_factors(state, rise).data());
      return weights.effective_size() >= settings_.kept_share * double(count_);
    };
    if (is_gentle(1 - state.temperature)) return 1;
    double low = std::max(1e-3 * state.temperature, 1e-300), high = 1 - state.temperature;
    while (high > 1.03 * low) {
      const double middle = std::sqrt(low) * std::sqrt(high);
      (is_gentle(middle) ? low : high) = middle;
    }
    return std::min(state.temperature + low, 1.0);
  }

  const Target& target_;
  const SamplerSettings& settings_;
  const Index count_;
  Workers& workers_;
};

}  // namespace odevar::detail
