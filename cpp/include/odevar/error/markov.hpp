// The Markov prior on sigma, for one tile of particles over a run of steps.
#pragma once

#include "odevar/error/markov_error.hpp"
#include "odevar/error/tracker.hpp"
#include "odevar/model/function.hpp"
#include "odevar/numerics/gamma.hpp"

namespace odevar {

// A state that a jump sets without reading any state has no error afterwards.
inline std::vector<int> states_reset_by(const Function& state_after) {
  const Sparsity& sparsity = state_after.jacobian().sparsity;
  std::vector<int> states;
  for (int row = 0; row < sparsity.rows(); ++row) {
    if (sparsity.starts[row] == sparsity.starts[row + 1]) states.push_back(row);
  }
  return states;
}

class MarkovGrowth {
 public:
  MarkovGrowth(const MarkovError& error, int states)
      : error_(error), states_(states), per_step_(error.diagonal ? states : 1) {}

  // Draws multipliers of scale 1, which then serve every scale.
  void draw(const GammaSampler& sampler, std::uint64_t key, Index tile, Index first_step,
            Index steps) {
    key_ = key;
    tile_ = tile;
    first_step_ = first_step;
    if (error_.matrix) return;
    draws_.reserve(steps * per_step_ * kTilePacks);
    sampler.draw(key, tile, first_step * per_step_, steps * per_step_, draws_.data());
  }

  // Takes the tile's sigma, whose rows are `stride` apart, through drawn steps [begin, end).
  // scale(pack) is the Gamma scale, and local_error(step, state, pack) is not negative.
  template <class Scale, class LocalError>
  void grow(Pack* sigma, Index stride, Index begin, Index end, Scale scale,
            LocalError local_error) {
    if (error_.matrix) return grow_by_matrix(sigma, stride, begin, end, local_error);
    Index state = 0;
    for (; !error_.diagonal && state + 1 < states_; state += 2) {
      grow_states<2>(sigma, stride, state, begin, end, scale, local_error);
    }
    for (; state < states_; ++state)
      grow_states<1>(sigma, stride, state, begin, end, scale, local_error);
  }

 private:
  // Sigma stays in registers over the whole run.
  template <int States, class Scale, class LocalError>
  ODEVAR_INLINE void grow_states(Pack* sigma, Index stride, Index state, Index begin, Index end,
                                 Scale scale, LocalError local_error) const {
    constexpr int kGroup = 4;
    const Pack* draws = draws_.data() + (error_.diagonal ? state : 0) * kTilePacks;
    for (int first = 0; first < kTilePacks; first += kGroup) {
      Pack s[States][kGroup];
#pragma GCC unroll 8
      for (int k = 0; k < States * kGroup; ++k) {
        s[k / kGroup][k % kGroup] = sigma[(state + k / kGroup) * stride + first + k % kGroup];
      }
      for (Index step = begin; step < end; ++step) {
#pragma GCC unroll 4
        for (int p = 0; p < kGroup; ++p) {
          const Pack m = draws[step * per_step_ * kTilePacks + first + p] * scale(first + p);
#pragma GCC unroll 2
          for (int i = 0; i < States; ++i) {
            s[i][p] = fma(m, s[i][p], local_error(step, state + i, first + p));
          }
        }
      }
#pragma GCC unroll 8
      for (int k = 0; k < States * kGroup; ++k) {
        sigma[(state + k / kGroup) * stride + first + k % kGroup] = s[k / kGroup][k % kGroup];
      }
    }
  }

  template <class LocalError>
  void grow_by_matrix(Pack* sigma, Index stride, Index begin, Index end, LocalError local_error) {
    Eigen::MatrixXd matrix = Eigen::MatrixXd::Zero(states_, states_);
    Eigen::VectorXd before(states_);
    for (Index step = begin; step < end; ++step) {
      std::mt19937_64 generator(derive_key(key_ + tile_, Purpose::multiplier, first_step_ + step));
      for (int lane = 0; lane < kTile; ++lane) {
        error_.matrix(generator, matrix);
        require(matrix.rows() == states_ && matrix.cols() == states_ && (matrix.array() >= 0).all(),
                "the random matrix must be non-negative, with a row and a column for each state");
        for (Index i = 0; i < states_; ++i) before[i] = lanes(sigma + i * stride)[lane];
        for (Index i = 0; i < states_; ++i) {
          lanes(sigma + i * stride)[lane] =
              matrix.row(i).dot(before) + local_error(step, i, lane / kPack)[lane % kPack];
        }
      }
    }
  }

  const MarkovError& error_;
  const Index states_, per_step_;
  Buffer<Pack> draws_;
  std::uint64_t key_ = 0;
  Index tile_ = 0, first_step_ = 0;
};

// Sigma inside a step, between its values at the two ends.
inline RowsView interpolate_sigma(RowsView before, RowsView after, double fraction, Index states,
                                  Index packs, Rows& scratch) {
  scratch.reshape(states, packs);
  for (Index i = 0; i < states; ++i) {
    for (Index p = 0; p < packs; ++p) {
      scratch[i][p] = fma(fraction, after(i, p), (1 - fraction) * before(i, p));
    }
  }
  return scratch;
}

}  // namespace odevar
