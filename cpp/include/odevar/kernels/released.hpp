// Names that released programs may use, and that the sampler itself no longer needs.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "odevar/numerics/workers.hpp"

namespace odevar {

struct SamplerSettings;
struct SamplerState;
struct Target;

// The log of posterior / q, with the evidence left in, for a normalised density q. Both go island
// after island.
struct Overlap {
  std::vector<double> at_particles, at_draws;  // the draws are independent ones from q
};

// Moves the particles, and leaves the target at the state's temperature as it is. A sampler that
// is given one uses it in place of its own kernels.
class Move {
 public:
  virtual ~Move() = default;
  // Called before each stage.
  virtual void adapt(SamplerState&) {}
  // Counts itself in the state's sweeps.
  virtual void sweep(SamplerState& state) = 0;
  // A sweep of independent proposals, if it can make such.
  virtual Overlap draw_afresh(SamplerState&) { return {}; }
};

// The arguments outlive the move.
using MoveMaker =
    std::function<std::unique_ptr<Move>(const Target&, const SamplerSettings&, Workers&)>;

template <class Kind>
std::unique_ptr<Move> make_move(const Target& target, const SamplerSettings& settings,
                                Workers& workers) {
  return std::make_unique<Kind>(target, settings, workers);
}

// The sampler neither reads nor stores this or the next. A Move may keep what it likes there.
struct MoveTuning {
  enum Kind { fresh, short_step, some_coordinates, difference, outward, from_guess, kinds };

  std::vector<double> shares = std::vector<double>(kinds), sizes = std::vector<double>(kinds, 1);
  double fresh_rate = 1;
  bool is_curved = false;
  double bend_gain = 0;
  int bend_order = 0;
  Index all_orders_due = 0;
  std::vector<double> recent = {};
};

namespace detail {

struct UnusedState {
  MoveTuning tuning;
  bool guess_was_poor = false;
  Index bridges = 0, anchor_sweep = 0, memory = 0;
  double highest = -kInfinity, correlation = 0;
  std::vector<double> anchor, copies;
};

}  // namespace detail
}  // namespace odevar
