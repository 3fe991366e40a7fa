// Proposals that are reversible with respect to a fitted mixture q, so that each is accepted by
// the ratio of target / q. A particle either draws afresh from q, which crosses between modes, or
// takes a Crank-Nicolson step (Cotter, Roberts, Stuart and White 2013) inside its own component,
// which still works where q fits badly.
#pragma once

#include "odevar/inference/mixture.hpp"
#include "odevar/inference/warp.hpp"
#include "odevar/numerics/random.hpp"

namespace odevar {

struct MoveTuning {
  double fresh_share = 0.5;  // of proposals that are drawn afresh
  double step = 0.5;         // of the others, in the component's sds; 1 forgets the start
};

struct Proposal {
  Warp warp;
  Mixture mixture;  // of the warped points
};

class Proposer {
 public:
  struct Outcome {
    Pack log_ratio;    // log q(x) - log q(proposed)
    Pack log_density;  // log q(proposed)
    Mask fresh;
  };

  // Moves `x` to the proposed point.
  Outcome propose(const Proposal& proposal, const MoveTuning& tuning, Index d, RandomStream& stream,
                  Pack* x) {
    const Mixture& mixture = proposal.mixture;
    work_.reshape(3, std::max(d, mixture.size()));
    Pack *shares = work_[0], *scratch = work_[1], *normals = work_[2];
    Pack before = proposal.warp.apply(x);
    before += mixture.log_density(x, shares, scratch);
    const auto [kind, size] = stream.uniform_pair();
    const Mask fresh = kind < tuning.fresh_share;
    // Steps range over a factor of 8, since no one size suits all parts of the target.
    const Pack step = where(fresh, 1.0, min(tuning.step * exp(2.08 * size - 1.39), 1.0));
    const Pack kept = sqrt(1.0 - step * step);
    Pack left = stream.uniform();
    stream.fill_normal(normals, d);
    for (Index k = 0; k < mixture.size(); ++k) {
      const Component& component = mixture.components()[k];
      const Mask undecided = left >= 0.0;
      left -= where(fresh, component.weight, shares[k]);
      const Mask chosen = undecided & (left < 0.0);
      if (!any(chosen)) continue;
      component.colour(normals, scratch);
      for (Index i = 0; i < d; ++i) {
        const Pack centre = component.mean[i];
        x[i] = where(chosen, fma(kept, x[i] - centre, fma(step, scratch[i], centre)), x[i]);
      }
    }
    Pack after = mixture.log_density(x, shares, scratch);
    after += proposal.warp.undo(x);
    return {before - after, after, fresh};
  }

 private:
  Rows work_;
};

}  // namespace odevar
