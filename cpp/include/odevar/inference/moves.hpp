// Metropolis-Hastings sweeps over all particles, repeated until they have forgotten their start.
#pragma once

#include "odevar/inference/mixture_fit.hpp"
#include "odevar/inference/sampler_state.hpp"

namespace odevar {

inline double tweak2(const char* name, double fallback) {
  const char* v = std::getenv(name);
  return v ? std::atof(v) : fallback;
}

// Sets the values and the log prior of particles from `begin` to `end`, from their free points.
inline void constrain(const std::vector<Prior>& priors, Index begin, Index end,
                      Particles& particles) {
  for (Index i = begin; i < end; i += kPack) {
    Pack log_density = 0.0;
    for (std::size_t k = 0; k < priors.size(); ++k) {
      const Index at = static_cast<Index>(k) * particles.count() + i;
      priors[k]
          .constrain(Pack::load(&particles.free[at]), log_density)
          .store(&particles.values[at]);
    }
    log_density.store(&particles.log_prior[i]);
  }
}

class Mover {
 public:
  Mover(const Target& target, const SamplerSettings& settings, Workers& workers)
      : target_(target),
        seed_(settings.seed),
        d_(static_cast<Index>(target.priors.size())),
        count_(settings.particles),
        workers_(workers),
        proposed_(d_, count_),
        thresholds_(count_),
        fresh_(count_) {}

  void move(SamplerState& state) {
    fit_mixtures(state);
    start_ = state.particles;
    const bool is_last = state.temperature == 1;
    const double noise = 1.5 / std::sqrt(static_cast<double>(count_));
    const double enough = (is_last ? 0.1 : tweak2("S_CORR", 0.4)) + noise;
    const Index most = (is_last ? 2 : 1) * (30 + 4 * d_);
    for (Index sweep = 0; sweep < most; ++sweep) {
      propose(state);
      evaluate(state);
      accept(state);
      state.correlation = correlation_with_start(state.particles);
      if (state.correlation < enough) break;
    }
  }

 private:
  static constexpr Index kBlock = kSamplerUnit / 2;

  // Each half moves by the mixture of the other. A mixture fitted to a particle's own position
  // would favour that position, and bias the result.
  void fit_mixtures(const SamplerState& state) {
    workers_.for_each(2, [&](Index half, int) {
      const Points other{state.particles.free.data() + (1 - half) * count_ / 2, d_, count_ / 2,
                         count_};
      mixtures_[half] =
          MixtureFit(other).fit(derive_key(seed_, Purpose::mixture, 2 * state.stages + half));
    });
  }

  void propose(const SamplerState& state) {
    const std::uint64_t key = derive_key(seed_, Purpose::move, state.sweeps);
    workers_.for_each(count_ / kBlock, [&](Index block, int) {
      const Mixture& mixture = mixtures_[block * kBlock >= count_ / 2];
      Proposer proposer;
      Rows x(2, d_);
      for (Index i = block * kBlock; i < (block + 1) * kBlock; i += kPack) {
        for (Index k = 0; k < d_; ++k) x[0][k] = Pack::load(&state.particles.free[k * count_ + i]);
        RandomStream stream(key, i);
        const auto outcome = proposer.propose(mixture, state.tuning, x[0], d_, stream, x[1]);
        for (Index k = 0; k < d_; ++k) x[1][k].store(&proposed_.free[k * count_ + i]);
        (unchecked_log(stream.uniform()) - outcome.log_ratio).store(&thresholds_[i]);
        where(outcome.fresh, 1.0, 0.0).store(&fresh_[i]);
      }
      constrain(target_.priors, block * kBlock, (block + 1) * kBlock, proposed_);
    });
  }

  void evaluate(SamplerState& state) {
    if (target_.add_external_density)
      target_.add_external_density(proposed_.points(), proposed_.log_prior.data());
    target_.likelihood(proposed_.points(), derive_key(seed_, Purpose::nested, state.sweeps++),
                       proposed_.log_likelihood.data());
  }

  void accept(SamplerState& state) {
    Particles& current = state.particles;
    Pack fresh_tried = 0.0, fresh_taken = 0.0, taken = 0.0;
    for (Index i = 0; i < count_; i += kPack) {
      const auto at = [&](const std::vector<double>& values) { return Pack::load(&values[i]); };
      const Pack gain =
          at(proposed_.log_prior) - at(current.log_prior) +
          state.temperature * (at(proposed_.log_likelihood) - at(current.log_likelihood));
      const Mask accepted = (at(thresholds_) < gain) & is_finite(at(proposed_.log_prior));
      for (auto field : {&Particles::free, &Particles::values, &Particles::log_prior,
                         &Particles::log_likelihood}) {
        double* to = (current.*field).data();
        const double* from = (proposed_.*field).data();
        for (Index k = i, end = Index((current.*field).size()); k < end; k += count_) {
          where(accepted, Pack::load(from + k), Pack::load(to + k)).store(to + k);
        }
      }
      fresh_tried += at(fresh_);
      fresh_taken += where(accepted, at(fresh_), 0.0);
      taken += where(accepted, 1.0, 0.0);
    }
    state.acceptance = sum_of(taken) / static_cast<double>(count_);
    const double fresh_rate = sum_of(fresh_taken) / std::max(sum_of(fresh_tried), 1.0);
    const double local_rate =
        sum_of(taken - fresh_taken) / std::max(double(count_) - sum_of(fresh_tried), 1.0);
    state.tuning.fresh_share = std::clamp(tweak2("S_FRESH", 4) * fresh_rate, 0.15, 0.9);
    state.tuning.step = std::clamp(state.tuning.step * std::exp(2 * (local_rate - 0.3)), 1e-6, 1.0);
  }

  // The largest over the parameters.
  double correlation_with_start(const Particles& now) const {
    double largest = 0;
    for (Index k = 0; k < d_; ++k) {
      const double *a = &start_.free[k * count_], *b = &now.free[k * count_];
      Pack sum_a = 0.0, sum_b = 0.0, aa = 0.0, bb = 0.0, ab = 0.0;
      for (Index i = 0; i < count_; i += kPack) {
        const Pack u = Pack::load(a + i) - a[0], v = Pack::load(b + i) - a[0];
        sum_a += u;
        sum_b += v;
        aa = fma(u, u, aa);
        bb = fma(v, v, bb);
        ab = fma(u, v, ab);
      }
      const auto centred = [&](Pack products, Pack left, Pack right) {
        return sum_of(products) - sum_of(left) * sum_of(right) / static_cast<double>(count_);
      };
      const double spread =
          std::sqrt(centred(aa, sum_a, sum_a)) * std::sqrt(centred(bb, sum_b, sum_b));
      largest = std::max(largest, spread > 0 ? centred(ab, sum_a, sum_b) / spread : 1.0);
    }
    return largest;
  }

  const Target& target_;
  const std::uint64_t seed_;
  const Index d_, count_;
  Workers& workers_;
  Mixture mixtures_[2];
  Particles start_, proposed_;
  std::vector<double> thresholds_, fresh_;
};

}  // namespace odevar
