// What the particle filter holds between two observations.
#pragma once

#include "odevar/particles/resampling.hpp"

namespace odevar {

// The particles of one Gamma scale. Particles with the same parameters, all copies of one prior
// draw, share one solve, so each holds only its sigma and the number of that draw: its origin.
struct Cloud {
  double scale;
  // Each generation reads the one before. With observations off the grid, sigma has a second set
  // of rows, for the start of the latest step.
  Rows sigma, old_sigma;
  Buffer<Ancestor> origins, old_origins;
  Buffer<Ancestor> ancestors;
  bool resampled = false;
  Weights weights;
  double log_evidence = 0;

  Cloud(double gamma_scale, Index particles, Index sigma_rows, bool has_origins)
      : scale(gamma_scale),
        sigma(sigma_rows, round_up(particles, kTile) / kPack),
        old_sigma(sigma_rows, sigma.packs()),
        origins(has_origins ? particles : 0),
        old_origins(has_origins ? particles : 0),
        ancestors(particles),
        weights(particles) {}

  bool alive() const { return log_evidence > -kInfinity; }
  Index parent(Index particle) const { return resampled ? ancestors[particle] : particle; }
  // Asks for the memory of the tile one chunk further on. Drawing multipliers hides the wait.
  ODEVAR_INLINE void prefetch_tile(Index particle) const {
    const Index next = particle + kChunk;
    if (!resampled || next + kTile > weights.count()) return;
    for (Index line = 0; line < kTile; line += 8) {
      const Index parent = ancestors[next + line];
      __builtin_prefetch(weights.cumulative(0) + particle + line, 1, 2);
      __builtin_prefetch(&ancestors[std::min(next + kChunk + line, weights.count() - 1)], 0, 2);
      if (origins.data()) {
        __builtin_prefetch(&old_origins[parent], 0, 2);
        __builtin_prefetch(&origins[next + line], 1, 2);
      }
      for (Index row = 0; row < std::min<Index>(sigma.count(), 4); ++row) {
        __builtin_prefetch(lanes(old_sigma[row]) + parent, 0, 2);
        __builtin_prefetch(lanes(sigma[row]) + next + line, 1, 2);
      }
    }
  }

  void begin_generation() {
    std::swap(sigma, old_sigma);
    std::swap(origins, old_origins);
  }
};

struct FilterPopulation {
  Points parameters;  // one set for all particles, or one for each origin
  Index particles = 0;
  Index kept_rows = 0;        // the states, or twice that with observations off the grid
  Rows x, old_x;              // by origin
  std::vector<Cloud> clouds;  // several only when all particles share one solve

  bool shares_one_solve() const { return parameters.count == 1; }
};

}  // namespace odevar
