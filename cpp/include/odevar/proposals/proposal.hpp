// A density q to propose from: a mixture, seen through maps that make the target more normal.
#pragma once

#include "odevar/numerics/random.hpp"
#include "odevar/proposals/mixture.hpp"
#include "odevar/proposals/triangular_map.hpp"
#include "odevar/proposals/warp.hpp"

namespace odevar::detail {

inline Tile plus(Tile a, const Tile& b) {
  for_tile([&](int p) { a[p] += b[p]; });
  return a;
}

// The maps apply in this order.
struct Proposal {
  TriangularMap map = {};
  Warp warp = {};
  Mixture mixture = {};

  Tile apply(Tile* x, Tile* scratch) const {
    const Tile first = map.apply(x, scratch);
    return plus(first, warp.apply(x));
  }
  Tile undo(Tile* x, Tile* scratch) const {
    const Tile first = warp.undo(x);
    return plus(first, map.undo(x, scratch));
  }
};

// Proposes for a tile of particles at a time, reversibly with respect to q, so that each step is
// accepted by the ratio of target / q. Densities leave out the (2 pi)^(-d/2).
class Proposer {
 public:
  // A step inside the particle's own component is Crank-Nicolson's (Cotter, Roberts, Stuart and
  // White 2013), and still works where q fits badly.
  struct Stride {
    double size = 1;   // in the component's sds; 1 forgets the start
    double share = 1;  // of the coordinates that move
    bool is_fresh() const { return size >= 1 && share >= 1; }
  };
  struct Densities {
    Tile before, after;
  };

  Proposer(const Proposal& proposal, Index dimension)
      : proposal_(proposal),
        d_(dimension),
        shares_(proposal.mixture.size()),
        normals_(d_),
        steps_(d_),
        change_(d_),
        scratch_(d_) {}

  Tile log_density(const Tile* x) {
    std::copy_n(x, d_, change_.data());
    const Tile stretch = proposal_.apply(change_.data(), scratch_.data());
    return plus(stretch, mixture_density(change_.data()));
  }

  // Moves `x` to the proposed points. `first` is the number of the tile's first particle.
  Densities propose(std::uint64_t key, Index first, Stride stride, Tile* x) {
    const Tile stretch = proposal_.apply(x, scratch_.data()),
               before = plus(stretch, mixture_density(x));
    step(key, first, stride, x);
    const Tile after = mixture_density(x);
    return {before, plus(after, proposal_.undo(x, scratch_.data()))};
  }

  // Returns the log density there.
  Tile draw(std::uint64_t key, Index first, Tile* x) {
    std::fill_n(x, d_, Tile{});
    step(key, first, {}, x);
    const Tile density = mixture_density(x);
    return plus(density, proposal_.undo(x, scratch_.data()));
  }

 private:
  Tile mixture_density(const Tile* x) {
    return proposal_.mixture.log_density(x, shares_.data(), scratch_.data());
  }

  void step(std::uint64_t key, Index first, Stride stride, Tile* x) {
    for (int p = 0; p < kTilePacks; ++p) {
      RandomStream stream(key, first + p * kPack);
      const auto [choice, sure] = stream.uniform_pair();
      share_left_[p] = choice;
      for (Index i = 0; i < d_; i += 2) {
        const auto pair = stream.normal_pair();
        normals_[i][p] = pair[0];
        if (i + 1 < d_) normals_[i + 1][p] = pair[1];
      }
      for (Index i = 0; i < d_ && !stride.is_fresh(); ++i) {
        steps_[i][p] = stride.size;
        if (stride.share >= 1) continue;
        const Mask moves =
            (stream.uniform() < stride.share) | (abs(sure * double(d_) - (double(i) + 0.5)) < 0.5);
        steps_[i][p] = where(moves, stride.size, 0.0);
      }
    }
    for (Index k = 0; k < proposal_.mixture.size(); ++k) step_within(k, stride, x);
  }

  // Moves the particles that choose component k: those whose share runs out here.
  void step_within(Index k, Stride stride, Tile* x) {
    const Component& component = proposal_.mixture.components()[k];
    const bool is_fresh = stride.is_fresh(), is_last = k + 1 == proposal_.mixture.size();
    Mask chosen[kTilePacks];
    bool any_chosen = false;
    for_tile([&](int p) {
      const Mask undecided = share_left_[p] >= 0.0;
      share_left_[p] -= is_last ? Pack(2.0) : is_fresh ? Pack(component.weight) : shares_[k][p];
      any_chosen |= any(chosen[p] = undecided & (share_left_[p] < 0.0));
    });
    if (!any_chosen) return;
    if (!is_fresh) {
      component.whiten(x, change_.data(), scratch_.data());
      const double kept = std::sqrt(1 - stride.size * stride.size);
      for (Index i = 0; i < d_; ++i) {
        for_tile([&](int p) {
          change_[i][p] = fma(steps_[i][p], normals_[i][p],
                              where(steps_[i][p] > 0.0, kept, 1.0) * change_[i][p]);
        });
      }
    }
    component.colour((is_fresh ? normals_ : change_).data(), scratch_.data());
    for (Index i = 0; i < d_; ++i) {
      for_tile(
          [&](int p) { x[i][p] = where(chosen[p], component.mean[i] + scratch_[i][p], x[i][p]); });
    }
  }

  const Proposal& proposal_;
  const Index d_;
  Buffer<Tile> shares_, normals_, steps_, change_, scratch_;
  Tile share_left_;
};

}  // namespace odevar::detail
