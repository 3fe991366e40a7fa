// A user's Move as the sampler's one kernel.
#pragma once

#include "odevar/kernels/bridge_sampling.hpp"

namespace odevar::detail {

class OwnMove final : public Kernel {
 public:
  explicit OwnMove(std::unique_ptr<Move> move) : move_(std::move(move)) {}

  double learn(SamplerState& state, Tuning&) override {
    move_->adapt(state);
    return 0;
  }

  void move(SamplerState& state, Tuning&, Index sweeps) override {
    for (Index i = 0; i < sweeps; ++i) move_->sweep(state);
    state.evaluations += double(sweeps * state.particles.count());
  }

  std::optional<Evidence> evidence(SamplerState& state, const Tuning&, double) override {
    return bridged_evidence(move_->draw_afresh(state), double(state.particles.count()));
  }

 private:
  const std::unique_ptr<Move> move_;
};

inline KernelMaker kernel_of(const MoveMaker& move) {
  return [move](const Target& target, const SamplerSettings& settings, Workers& workers) {
    Kernels one;
    one.push_back(std::make_unique<OwnMove>(move(target, settings, workers)));
    return one;
  };
}

}  // namespace odevar::detail
