// The floor under the filter's time: its arithmetic and random numbers, and nothing else.
#pragma once

#include <numeric>

#include "cases.hpp"

namespace odevar::bench {

// A pack of particles, small enough to stay in registers.
template <class Rhs>
struct BareParticles {
  Pack parameters[Rhs::kParameters], x[kStates], slope[kStates], sigma[kStates];

  void start(const Case& of, const Rows& block, Index pack) {
    for (int k = 0; k < Rhs::kParameters; ++k) parameters[k] = block[k][pack];
    std::copy_n(of.x0.begin(), kStates, x);
    std::fill_n(sigma, kStates, Pack(0.0));
    Rhs{}(Pack(0.0), x, parameters, slope);
  }

  // Heun's second stage is Euler's next slope, so a step takes one evaluation.
  ODEVAR_INLINE void step(Pack h, Pack multiplier) {
    Pack next[kStates];
#pragma GCC unroll 2
    for (int i = 0; i < kStates; ++i) x[i] = fma(h, slope[i], x[i]);
    Rhs{}(Pack(0.0), x, parameters, next);
#pragma GCC unroll 2
    for (int i = 0; i < kStates; ++i) {
      sigma[i] = fma(multiplier, sigma[i], abs(0.5 * h * (next[i] - slope[i])));
      slope[i] = next[i];
    }
  }
};

// Two packs go together, so that one's arithmetic hides the other's latency.
template <class Rhs>
void take_steps(BareParticles<Rhs>* tile, Pack h, Pack scale, const Pack* draws, Index steps) {
  for (int p = 0; p < kTilePacks; p += 2) {
    BareParticles<Rhs> first = tile[p], second = tile[p + 1];
    for (Index k = 0; k < steps; ++k) {
      first.step(h, scale * draws[k * kTilePacks + p]);
      second.step(h, scale * draws[k * kTilePacks + p + 1]);
    }
    tile[p] = first;
    tile[p + 1] = second;
  }
}

// Returns the mean last sigma, over particles and states, which keeps the work from being dropped.
template <class Rhs>
double run_bare(const Case& of, Points points, Index steps, std::uint64_t key, Workers& workers) {
  constexpr Index kRun = 32;
  const GammaSampler gamma(of.error.shape);
  const double scale = of.error.scale_for(of.error.shape);
  std::vector<double> sums(divide_up(of.particles, kTile));
  PerThread<Rows> blocks(workers);
  workers.for_each(Index(sums.size()), [&](Index index, int thread) {
    const Index used = std::min<Index>(kTile, of.particles - index * kTile);
    const bool known = points.count == 1;
    Rows& block = blocks.get(thread);
    points.load(known ? 0 : index * kTile, known ? 1 : used, kTilePacks, block);
    BareParticles<Rhs> tile[kTilePacks];
    for (int p = 0; p < kTilePacks; ++p) tile[p].start(of, block, p);
    Pack draws[kRun * kTilePacks];
    for (Index done = 0; done < steps; done += kRun) {
      const Index run = std::min(kRun, steps - done);
      gamma.draw(key, index, done, run, draws);
      take_steps(tile, of.step, scale, draws, run);
    }
    for (Index i = 0; i < used; ++i) {
      for (const Pack& sigma : tile[i / kPack].sigma) sums[index] += sigma[i % kPack] / kStates;
    }
  });
  return std::accumulate(sums.begin(), sums.end(), 0.0) / double(of.particles);
}

}  // namespace odevar::bench
