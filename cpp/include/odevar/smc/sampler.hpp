// Sequential Monte Carlo to the posterior, by tempering from the prior or from a guess.
#pragma once

#include "odevar/particles/resampling.hpp"
#include "odevar/smc/evidence.hpp"
#include "odevar/smc/mixing.hpp"
#include "odevar/smc/moves.hpp"

namespace odevar {

class Sampler {
 public:
  Sampler(Target target, const SamplerSettings& settings, Workers& workers,
          const MoveMaker& move = make_move<Mover>)
      : target_(std::move(target)),
        settings_(checked(settings)),
        count_(settings.particles),
        workers_(workers),
        mover_(move(target_, settings_, workers)),
        log_factors_(count_) {
    require(!target_.priors.empty() && target_.likelihood,
            "the sampler needs a prior and a likelihood");
  }
  Sampler(const Sampler&) = delete;

  bool done() const {
    if (state_.log_evidence == -kInfinity) return true;
    if (settings_.is_scout) return state_.temperature == 1 || is_spent(state_);
    return has_ended(state_) && copies_in(state_) >= settings_.copies;
  }

  // One stage. If it throws, the state is that of the stage before.
  void advance();

  void run() {
    while (!done()) advance();
  }

  // The log evidence is -inf when no prior draw could produce the data.
  const SamplerState& state() const { return state_; }

  void resume(SamplerState state) {
    const Particles& particles = state.particles;
    const std::size_t count = count_, values = count * target_.priors.size();
    require(particles.free.size() == values && particles.values.size() == values &&
                particles.log_prior.size() == count && particles.log_likelihood.size() == count &&
                particles.log_guess.size() == count &&
                (state.anchor.empty() || state.anchor.size() == values + count) &&
                state.copies.size() % (values + count) == 0 &&
                state.tuning.recent.size() % values == 0 &&
                state.tuning.shares.size() == MoveTuning::kinds &&
                state.tuning.sizes.size() == MoveTuning::kinds &&
                state.island_log_evidence.size() == kIslands && state.temperature >= 0 &&
                state.temperature <= 1,
            "the saved state does not fit this sampler");
    state_ = std::move(state);
  }

  // Puts free points in the place of some particles, all over the islands. They are no draws of the
  // posterior, so the population must settle anew.
  void transplant(const std::vector<Eigen::VectorXd>& points) {
    const Index count = Index(points.size());
    require(state_.temperature == 1 && count <= count_, "these points cannot be transplanted");
    if (target_.prepare) target_.prepare(state_);
    Particles batch = state_.particles;
    // Neighbours in the list are alike, so the islands take them in turn.
    const auto place = [&](Index i) { return i % kIslands * (count_ / kIslands) + i / kIslands; };
    for (Index i = 0; i < count; ++i) {
      for (Index k = 0; k < batch.dimension(); ++k)
        batch.free[k * count_ + place(i)] = points[i][k];
    }
    constrain(target_.priors, 0, count_, batch);
    target_.evaluate(batch, derive_key(settings_.seed, Purpose::nested, state_.sweeps++));
    // A point far below every particle is out of the proposals' reach too, and would never move.
    double lowest = kInfinity;
    for (Index i = 0; i < count_; ++i) lowest = std::min(lowest, state_.particles.log_posterior(i));
    for (Index i = 0; i < count; ++i) {
      if (batch.log_posterior(place(i)) >= lowest) state_.particles.copy(place(i), batch, place(i));
    }
    state_.is_settled = false;
    state_.anchor.clear();
    state_.copies.clear();
    state_.tuning.recent.clear();
    state_.tuning.all_orders_due = 0;
    ++state_.drifts;
  }

  double log_evidence_error() const {
    const Eigen::Map<const Eigen::ArrayXd> islands(state_.island_log_evidence.data(), kIslands);
    const double between = (islands - islands.mean()).square().sum() / (kIslands * (kIslands - 1));
    return std::sqrt(between + state_.evidence_doubt * state_.evidence_doubt);
  }

 private:
  static SamplerSettings checked(const SamplerSettings& settings) {
    require(settings.particles > 0 && settings.particles <= kMaxParticles &&
                settings.particles % kSamplerUnit == 0,
            "the sampler's particles must be a positive multiple of 128");
    require(settings.kept_share > 0 && settings.kept_share < 1,
            "kept_share must be between 0 and 1");
    return settings;
  }

  bool is_spent(const SamplerState& state) const {
    return state.prior_draws > 0 &&
           (state.sweeps >= settings_.most_sweeps ||
            (state.sweeps >= settings_.least_sweeps && state.work >= settings_.most_work));
  }
  bool has_ended(const SamplerState& state) const {
    return state.is_settled || (is_spent(state) && !state.anchor.empty());
  }
  Index copies_in(const SamplerState& state) const {
    return 1 + Index(state.copies.size()) / (count_ * Index(target_.priors.size() + 1));
  }
  Index sweeps_left(const SamplerState& state) const {
    const double affordable =
        double(state.sweeps) + (settings_.most_work - state.work) / sweep_cost_;
    return Index(std::min(std::max(affordable, double(settings_.least_sweeps)),
                          double(settings_.most_sweeps))) -
           state.sweeps;
  }

  // Draws that fail have no posterior mass. They count towards the evidence, and are replaced.
  void draw_start(SamplerState& state) {
    const Index d = static_cast<Index>(target_.priors.size());
    Particles batch(d, count_), viable(d, count_);
    for (int round = 0; round < 12 && state.viable_draws < count_ / 3; ++round) {
      const std::uint64_t key = derive_key(settings_.seed, Purpose::nested, state.sweeps++);
      target_.guess ? draw_from_guess(key, batch) : draw_from_priors(key, batch);
      constrain(target_.priors, 0, count_, batch);
      target_.evaluate(batch, key);
      for (Index i = 0; i < count_; ++i) {
        if (!std::isfinite(batch.log_likelihood[i] + batch.log_prior[i])) continue;
        if (state.viable_draws < count_) viable.copy(state.viable_draws, batch, i);
        ++state.viable_draws;
      }
      state.prior_draws += count_;
      if (round == 3 && state.viable_draws == 0) break;
    }
    const double viable_draws = double(state.viable_draws), draws = double(state.prior_draws);
    state.tempered_log_evidence = state.log_evidence = std::log(viable_draws / draws);
    state.evidence_doubt = std::sqrt(1 / viable_draws - 1 / draws);
    const Index kept = std::min(state.viable_draws, count_);
    for (Index i = 0; kept > 0 && i < count_; ++i) batch.copy(i, viable, i * kept / count_);
    state.particles = std::move(batch);
    // Draws of a normal posterior fall short of its best by d / 2 on average.
    const Eigen::Map<const Eigen::ArrayXd> fits(state.particles.log_likelihood.data(), count_);
    state.guess_was_poor = target_.guess && fits.maxCoeff() - fits.mean() > double(10 + 2 * d);
  }

  void draw_from_priors(std::uint64_t key, Particles& batch) {
    draw_priors(target_.priors, count_, key, workers_, batch.values.data());
    if (target_.draw_external) target_.draw_external(key, batch.values.data());
    for (Index at = 0; at < Index(batch.values.size()); at += kPack) {
      target_.priors[at / count_].unconstrain(Pack::load(&batch.values[at])).store(&batch.free[at]);
    }
  }

  void draw_from_guess(std::uint64_t key, Particles& batch) {
    const Index d = batch.dimension();
    workers_.for_each(count_ / kTile, [&](Index tile, int) {
      Buffer<Tile> x(d);
      std::fill_n(x.data(), d, Tile{});
      target_.guess->draw(key, tile * kTile, d, x.data());
      for (Index k = 0; k < d; ++k) store(x[k], &batch.free[k * count_ + tile * kTile]);
      store(target_.guess->log_density(x.data(), d), &batch.log_guess[tile * kTile]);
    });
  }

  void set_log_factors(const Particles& particles, double rise) {
    const double constant = target_.log_constant();
    for (Index i = 0; i < count_; ++i) {
      log_factors_[i] =
          rise * (target_.guess ? constant + particles.log_posterior(i) - particles.log_guess[i]
                                : particles.log_likelihood[i]);
    }
  }

  // Bisects on the log of the rise, which early on can be smaller than 1e-100.
  double next_temperature(const SamplerState& state) {
    Weights weights(count_);
    const auto is_gentle = [&](double rise) {
      set_log_factors(state.particles, rise);
      weights.make_equal();
      weights.update_all(log_factors_.data());
      return weights.effective_size() >= settings_.kept_share * static_cast<double>(count_);
    };
    if (is_gentle(1 - state.temperature)) return 1;
    double low = std::max(1e-3 * state.temperature, 1e-300), high = 1 - state.temperature;
    while (high > 1.03 * low) {
      const double middle = std::sqrt(low) * std::sqrt(high);
      (is_gentle(middle) ? low : high) = middle;
    }
    return std::min(state.temperature + low, 1.0);
  }

  void reweigh_and_resample(SamplerState& state, double temperature) {
    set_log_factors(state.particles, temperature - state.temperature);
    state.temperature = temperature;
    // The mere skew of a scale parameter can keep the first rise from going all the way.
    constexpr double kLeastFirstRise = 0.5;
    state.guess_was_poor |= target_.guess && temperature < kLeastFirstRise;
    state.log_evidence = state.tempered_log_evidence +=
        Weights(count_).update_all(log_factors_.data());
    const Particles parents = state.particles;
    const Index size = count_ / kIslands;
    workers_.for_each(kIslands, [&](Index island, int) {
      Weights weights(size);
      std::vector<Ancestor> ancestors(size);
      const double share = weights.update_all(&log_factors_[island * size]);
      require(share > -kInfinity, "the sampler's state has an island with no viable particle");
      state.island_log_evidence[island] += share;
      const std::uint64_t key =
          derive_key(settings_.seed, Purpose::resampling, state.stages * kIslands + island);
      Resampler().resample(weights, key, workers_, ancestors.data());
      for (Index i = 0; i < size; ++i)
        state.particles.copy(island * size + i, parents, island * size + ancestors[i]);
    });
  }

  // Sweeps until the correlation with the gauge's start is low enough, or up to the last sweep.
  bool decorrelate(SamplerState& state, const MixingGauge& gauge, double wanted, Index last_sweep,
                   Index first_chance = 0) {
    const double enough = wanted + 1.5 / std::sqrt(static_cast<double>(count_));
    // The first round is short if it is to tell whether simple proposals will do.
    for (Index round = state.tuning.is_curved ? round_length() : 4;; round = round_length()) {
      mover_->adapt(state);
      for (Index i = 0; i < round; ++i) {
        mover_->sweep(state);
        state.correlation = gauge.correlation(state.particles);
        if (state.correlation <= enough && state.memory == 0)
          state.memory = state.sweeps - state.anchor_sweep;
        if (state.correlation <= enough && state.sweeps >= first_chance) return true;
        if (state.sweeps >= last_sweep) return false;
      }
    }
  }

  Index round_length() const { return 10 + Index(target_.priors.size()); }

  void refresh(SamplerState& state) {
    constexpr Index kStagesAhead = 20;  // among which what is left is shared
    const Index share = std::max<Index>(sweeps_left(state) / kStagesAhead, 3);
    decorrelate(state, {MixingGauge::anchor_at(state.particles), count_}, 0.5,
                state.sweeps + std::min(share, (target_.guess || settings_.is_scout ? 1 : 4) *
                                                   round_length()));
  }

  // The particles have settled once they have forgotten where they were, and yet as a whole are
  // where they were.
  void settle(SamplerState& state) {
    const auto drop_anchor = [&] {
      state.anchor = MixingGauge::anchor_at(state.particles);
      state.anchor_sweep = state.sweeps;
      state.memory = 0;
    };
    state.copies.clear();
    if (state.anchor.empty()) drop_anchor();
    const MixingGauge gauge(state.anchor, count_);
    const Index last = state.sweeps + std::clamp<Index>(sweeps_left(state), 4, 2 * round_length());
    const bool was_stuck =
        !state.tuning.is_curved && state.sweeps > state.anchor_sweep && state.memory == 0;
    const bool has_forgotten =
                   decorrelate(state, gauge, 0.15, last, state.anchor_sweep + patience(state)),
               drifts = gauge.drifts(state.particles);
    // The time in which they could hardly move is no proof that they would not drift.
    const bool begins_anew = drifts || (was_stuck && state.tuning.is_curved);
    state.is_settled =
        has_forgotten && !begins_anew && state.sweeps >= state.anchor_sweep + patience(state);
    if (begins_anew) {
      drop_anchor();
      state.drifts += drifts;
      state.correlation = 1;
    }
    for (Index i = 0; i < count_; ++i)
      state.highest = std::max(state.highest, state.particles.log_posterior(i));
    state.bridges = 0;
    if (state.is_settled || sweeps_left(state) <= 2 * round_length()) refine_evidence(state);
  }

  // Along a curved ridge the particles spread only as fast as the proposals learn of it. Their bulk
  // mixes long before its ends are reached, so a drift must be given time to show.
  Index patience(const SamplerState& state) const {
    constexpr double kCheapWork = 2e9;
    if (!state.may_hold_a_ridge(settings_.is_wary)) return 0;
    const double round = double(std::min<Index>(round_length(), 20));
    if (!state.tuning.is_curved && state.drifts <= 1 && !settings_.is_wary)
      return Index(std::min(kCheapWork / sweep_cost_, 3 * round));
    return std::max(Index(std::clamp(kCheapWork / sweep_cost_, 3 * round,
                                     (state.tuning.is_curved ? 10 : 4) * round)),
                    state.anchor_sweep / 5);
  }

  // Where the particles forget slowly, copies that are somewhat alike are worth their lower cost.
  void copy_and_move_on(SamplerState& state) {
    for (const auto* part : {&state.particles.values, &state.particles.log_likelihood})
      state.copies.insert(state.copies.end(), part->begin(), part->end());
    const Index usual = round_length() + state.memory / 8;
    for (Index i = 0; i < (state.memory > 0 ? std::min(state.memory, usual) : usual); ++i) {
      if (i % round_length() == 0) mover_->adapt(state);
      mover_->sweep(state);
    }
    refine_evidence(state);
  }

  // The product over the stages knows nothing of mass that the particles reached later. Bridge
  // sampling replaces it, if the proposal meets the posterior at all.
  void refine_evidence(SamplerState& state) {
    constexpr double kLeastPoints = 8, kUnknownError = 2;
    const Overlap log_ratios = mover_->draw_afresh(state);
    if (log_ratios.at_draws.empty()) return;
    const Bridged whole = bridge(log_ratios, 0, count_);
    if (!(whole.overlap * double(count_) > kLeastPoints)) {
      if (state.bridges == 0 && state.tuning.is_curved) state.evidence_doubt = kUnknownError;
      return;
    }
    const auto take_in = [share = 1 / double(++state.bridges)](double& mean, double value) {
      mean += share * (value - mean);
    };
    take_in(state.log_evidence, whole.log_evidence);
    const Index size = count_ / kIslands;
    for (Index island = 0; island < kIslands; ++island) {
      const double own = bridge(log_ratios, island * size, size).log_evidence;
      take_in(state.island_log_evidence[island],
              std::isfinite(own) ? std::clamp(own, whole.log_evidence - 5, whole.log_evidence + 5)
                                 : whole.log_evidence - 5);
    }
    // Tails that the particles have yet to reach are missing from every island alike.
    const double missed = (1 - whole.overlap) * (1 - whole.overlap);
    state.evidence_doubt = state.tuning.is_curved ? 0.3 * missed : 0;
    // Particles that are still on their way can be short of any amount of mass.
    if (!state.is_settled)
      state.evidence_doubt +=
          std::max(std::abs(whole.log_evidence - state.tempered_log_evidence) / 4, kUnknownError);
  }

  const Target target_;
  const SamplerSettings settings_;
  const Index count_;
  Workers& workers_;
  std::unique_ptr<Move> mover_;
  SamplerState state_;
  std::vector<double> log_factors_;
  double sweep_cost_ = 1;
};

#if ODEVAR_DEFINES(SAMPLER)
ODEVAR_ENTRY void Sampler::advance() {
  require(!done(), "the sampler has finished");
  SamplerState next = state_;
  sweep_cost_ = double(count_) * (target_.prepare ? target_.prepare(next) : 1);
  if (next.prior_draws == 0) {
    draw_start(next);
  } else if (has_ended(next)) {
    copy_and_move_on(next);
  } else {
    if (next.temperature < 1) reweigh_and_resample(next, next_temperature(next));
    next.temperature < 1 || settings_.is_scout ? refresh(next) : settle(next);
  }
  next.work += sweep_cost_ * double(next.sweeps - state_.sweeps);
  ++next.stages;
  state_ = std::move(next);
}
#endif

}  // namespace odevar
