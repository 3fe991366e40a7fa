// Multiplies vectors by the exact Jacobian of a Runge-Kutta step.
#pragma once

#include "odevar/solver/stepper.hpp"

namespace odevar {

class Tangents {
 public:
  Tangents(const Function& rhs, const Scheme& scheme) : scheme_(scheme), states_(rhs.outputs()) {
    for (std::size_t i = 0; i < scheme.stages.size(); ++i) {
      if (!scheme.stages[i].feeds_solution) continue;
      stages_.push_back(static_cast<int>(i));
      jacobians_.emplace_back(rhs);
    }
    margin_ = jacobians_.front().sparsity().bandwidth() * static_cast<Index>(stages_.size());
    strip_ = std::max<Index>(32, 8 * margin_);
  }

  void bind(const Rows& parameters) {
    for (JacobianBlock& jacobian : jacobians_) jacobian.bind(parameters);
  }

  // evaluate(stage, jacobian) must evaluate the Jacobian at that stage's time and input.
  template <class Evaluate>
  void linearise(Evaluate evaluate) {
    for (std::size_t k = 0; k < stages_.size(); ++k) evaluate(stages_[k], jacobians_[k]);
  }

  const JacobianBlock& last_jacobian() const { return jacobians_.back(); }

  // The vectors are stacked in `in`.
  void multiply(const Pack* h, const Rows& in, Pack* out) {
    if (states_ <= strip_) return run_stages(h, in.data(), in.count(), in.packs(), 0, states_, out);
    for (Index begin = 0; begin < states_; begin += strip_) multiply_strip(h, in, begin, out);
  }

 private:
  // Where states are coupled to their neighbours alone, a strip of them goes through all stages
  // while it is in cache. Each stage spoils one bandwidth more of the strip's margins.
  void multiply_strip(const Pack* h, const Rows& in, Index begin, Pack* out) {
    const Index packs = in.packs(), end = std::min(begin + strip_, states_);
    const Index low = std::max<Index>(begin - margin_, 0), high = std::min(end + margin_, states_);
    strip_out_.reshape(high - low, packs);
    for (Index first = 0; first < in.count(); first += states_) {
      run_stages(h, in[first + low], high - low, packs, low, high, strip_out_.data());
      std::copy(strip_out_[begin - low], strip_out_[end - low], out + (first + begin) * packs);
    }
  }

  // `in` and `out` have `rows` rows: states `low` to `high` of one vector after another.
  void run_stages(const Pack* h, const Pack* in, Index rows, Index packs, Index low, Index high,
                  Pack* out) {
    slopes_.reshape(stages_.back() + 1, rows, packs);
    for (std::size_t k = 0; k < stages_.size(); ++k) {
      combine(scheme_.stages[stages_[k]].input, slopes_.all(), in, h, rows, packs, out);
      const Pack* input = k == 0 ? in : out;
      for (Index at = 0; at < rows * packs; at += (high - low) * packs) {
        jacobians_[k].multiply_part(low, high, input + at, slopes_[stages_[k]] + at);
      }
    }
    combine(scheme_.solution, slopes_.all(), in, h, rows, packs, out);
  }

  const Scheme& scheme_;
  const Index states_;
  std::vector<int> stages_;  // those that the solution depends on
  std::vector<JacobianBlock> jacobians_;
  Index margin_, strip_;
  StageRows slopes_;
  Rows strip_out_;
};

}  // namespace odevar
