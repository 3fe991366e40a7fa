// Preconditioned Crank-Nicolson steps (Cotter, Roberts, Stuart and White 2013), in the coordinates
// in which the fitted density is normal. They need no gradient, and work where that density fits
// too badly for fresh draws, or where the posterior narrows too much for one metric.
#pragma once

#include "odevar/kernels/independence.hpp"

namespace odevar::detail {

class CrankNicolson final : public Kernel {
 public:
  CrankNicolson(const Target& target, const SamplerSettings& settings, Workers& workers,
                const ProposalsOfHalves& proposals)
      : target_(target), seed_(settings.seed), workers_(workers), proposals_(proposals) {}

  double learn(SamplerState&, Tuning& tuning) override {
    if (tuning.empty()) tuning.assign(kKinds, 0.4);
    require(tuning.size() == kKinds, "the saved state is damaged");
    return 0;
  }

  void move(SamplerState& state, Tuning& tuning, Index sweeps) override {
    constexpr double kWantedRate = 0.25;
    for (Index i = 0; i < sweeps; ++i) {
      const int kind = int(state.sweeps % kKinds);
      state.acceptance = sweep(state, kind, tuning[kind]);
      tuning[kind] = std::clamp(tuning[kind] * std::exp(state.acceptance - kWantedRate), 1e-6, 1.0);
    }
  }

 private:
  // A short step in all coordinates, or a whole one in a share of them.
  enum { kShort, kSome, kKinds };

  // Returns the share that moved.
  double sweep(SamplerState& state, int kind, double usual_size) {
    Particles& chains = state.particles;
    const Index d = chains.dimension(), count = chains.count();
    if (batch_.count() != count) batch_ = Particles(d, count);
    bars_.resize(count);
    const std::uint64_t key = derive_key(seed_, Purpose::move, state.sweeps);
    workers_.for_each(count / kTile, [&](Index tile, int) {
      const Index first = tile * kTile;
      // Sizes range over a factor of 8, since no one size suits all parts of the target.
      const double size = std::min(usual_size * std::exp2(3 * chance(key, first) - 2), 0.999);
      Buffer<Tile> x(d);
      chains.load_tile(first, x.data());
      Proposer proposer(proposals_[2 * first >= count], d);
      const Proposer::Densities log_q = proposer.propose(
          key, first, kind == kShort ? Proposer::Stride{size, 1} : Proposer::Stride{1, size},
          x.data());
      target_.place(x.data(), first, state.temperature, batch_);
      Tile bars = thresholds(key, first);
      for_tile([&](int p) { bars[p] += log_q.after[p] - log_q.before[p]; });
      store(bars, &bars_[first]);
    });
    target_.evaluate(batch_, derive_key(seed_, Purpose::nested, state.sweeps++));
    state.evaluations += double(count);
    double taken = 0;
    for (Index i = 0; i < count; ++i) {
      const double gain = target_.log_density(batch_, i, state.temperature) -
                          target_.log_density(chains, i, state.temperature);
      if (!(std::isfinite(gain) && gain > bars_[i])) continue;
      chains.copy(i, batch_, i);
      ++taken;
    }
    return taken / double(count);
  }

  const Target& target_;
  const std::uint64_t seed_;
  Workers& workers_;
  const ProposalsOfHalves& proposals_;
  Particles batch_;
  std::vector<double> bars_;
};

}  // namespace odevar::detail
