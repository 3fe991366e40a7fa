// A way to move the chains that leaves the target at the state's temperature as it is.
#pragma once

#include <optional>

#include "odevar/kernels/sampler_state.hpp"

namespace odevar::detail {

using Tuning = std::vector<double>;  // empty at first

struct Evidence {
  double log_evidence;
  std::vector<double> of_islands;
  double doubt = 0;  // an error that the islands share
};

// All that a kernel does must follow from the state and its tuning, so that a resumed run is the
// same. It takes its random numbers by `state.sweeps`, which it raises, and adds what it evaluates
// to `state.evaluations`.
class Kernel {
 public:
  virtual ~Kernel() = default;

  // Before each stage. Returns the work that this took, which the stage is made long enough to
  // outweigh. It must refuse a tuning of the wrong size.
  virtual double learn(SamplerState& state, Tuning& tuning) = 0;

  // In likelihoods for each chain. Any kernel but the first may rest, by making it infinite.
  virtual double sweep_cost(const SamplerState&, const Tuning&) const { return 1; }

  virtual void move(SamplerState& state, Tuning& tuning, Index sweeps) = 0;

  // Asked of the first kernel: whether it does so well that the others can rest; and whether it
  // has found a shape whose ends it may not know.
  virtual bool suffices(const Tuning&) const { return false; }
  virtual bool is_wary(const Tuning&) const { return false; }

  // From the history, which is all at the posterior, and has so many effective draws.
  virtual std::optional<Evidence> evidence(SamplerState&, const Tuning&, double /*effective*/) {
    return {};
  }
};

using Kernels = std::vector<std::unique_ptr<Kernel>>;

// The arguments outlive the kernels.
using KernelMaker = std::function<Kernels(const Target&, const SamplerSettings&, Workers&)>;

// Metropolis and Hastings's test, for a tile. Returns the log of a uniform draw for each chain.
inline Tile thresholds(std::uint64_t key, Index first) {
  Tile logs;
  for (int p = 0; p < kTilePacks; ++p)
    logs[p] = unchecked_log(RandomStream(~key, first + p * kPack).uniform());
  return logs;
}

// Between 0 and 1, for a choice that a whole tile shares.
inline double chance(std::uint64_t key, Index first) {
  return double(scramble(key + std::uint64_t(first)) >> 11) * 0x1p-53;
}

}  // namespace odevar::detail
