// The two ways to add noise to a covariance that is held as a factor S, with P = S S'.
//
// A factor is stored a column after another, each a vector of `height` rows.
#pragma once

#include <vector>

#include "odevar/numerics/random.hpp"

namespace odevar {

// The columns of [S, noise] but the first, which takes no noise.
struct Columns {
  std::vector<Pack*> starts;
  Index height = 0, packs = 0;

  void point_at(Rows& factor, Rows& noise, Index rows) {
    height = rows;
    packs = factor.packs();
    starts.clear();
    for (Index row = height; row < factor.count(); row += height) starts.push_back(factor[row]);
    for (Index row = 0; row < noise.count(); row += height) starts.push_back(noise[row]);
  }
  Index count() const { return static_cast<Index>(starts.size()); }
  ODEVAR_INLINE Pack& operator()(Index row, Index column, Index pack) const {
    return starts[column][row * packs + pack];
  }
};

namespace detail {

// Clears row i to the right of the diagonal, in `Group` packs from `first` on.
template <int Group>
ODEVAR_INLINE void fold_row(const Columns& a, const Columns* followers, Index i, Index first) {
  const auto each = [](auto body) __attribute__((always_inline)) { unrolled<Group>(body); };
  const auto product = [&](const Columns& b, Index row, Pack* sums) __attribute__((always_inline)) {
    each([&](int p) { sums[p] = 0.0; });
    for (Index c = i; c < a.count(); ++c) {
      const Pack *left = &a(i, c, first), *right = &b(row, c, first);
      each([&](int p) { sums[p] = fma(left[p], right[p], sums[p]); });
    }
  };
  Pack *const diagonal = &a(i, i, first), square[Group], length[Group];
  product(a, i, square);
  each([&](int p) {
    const Pack norm = sqrt(square[p]);
    length[p] = where(diagonal[p] < 0.0, -norm, norm);
  });
  if (followers || i + 1 < a.height) {
    Pack inverse[Group];
    each([&](int p) {
      diagonal[p] += length[p];
      inverse[p] = where(square[p] > 1e-290, -1.0 / (length[p] * diagonal[p]), 0.0);
    });
    const auto reflect = [&](const Columns& b, Index row) __attribute__((always_inline)) {
      Pack along[Group];
      product(b, row, along);
      each([&](int p) { along[p] *= inverse[p]; });
      for (Index c = i; c < a.count(); ++c) {
        const Pack* mirror = &a(i, c, first);
        Pack* target = &b(row, c, first);
        each([&](int p) { target[p] = fma(along[p], mirror[p], target[p]); });
      }
    };
    for (Index row = i + 1; row < a.height; ++row) reflect(a, row);
    for (Index row = 0; followers && row < followers->height; ++row) reflect(*followers, row);
  }
  each([&](int p) { diagonal[p] = -length[p]; });
  for (Index c = i + 1; c < a.height; ++c) each([&](int p) { a(i, c, first + p) = 0.0; });
}

}  // namespace detail

// The full form: Householder reflections from the right fold the noise into a square S exactly.
// They are also applied to `followers`, if any.
inline void fold_exactly(const Columns& a, const Columns* followers) {
  for (Index i = 0; i < a.height; ++i) {
    for_groups(a.packs, [&](auto group, Index first) __attribute__((always_inline)) {
      detail::fold_row<group>(a, followers, i, first);
    });
  }
}

// The ensemble form: each member takes the two noise vectors with random signs. The signs depend
// on the lane's step number alone, so the likelihood is a fixed, smooth function of the parameters.
inline void fold_randomly(const Columns& a, const Pack* step_numbers, Rows& weights) {
  const Index members = a.count() - 2, packs = a.packs;
  const Pack size = 1 / std::sqrt(static_cast<double>(members));
  const std::uint64_t key = derive_key(0, Purpose::ensemble);
  weights.reshape(2, packs);
  Pack *first = weights[0], *second = weights[1];
  for (Index member = 0; member < members; ++member) {
    for (Index p = 0; p < packs; ++p) {
      const Words signs = random_words(key, (step_numbers[p] + 0x1p52).bits(), member);
      first[p] = Pack::from_bits(size.bits() | (signs[0] << 63));
      second[p] = Pack::from_bits(size.bits() | (signs[1] << 63));
    }
    Pack* target = a.starts[member];
    const Pack *one = a.starts[members], *other = a.starts[members + 1];
    for (Index at = 0, end = a.height * packs; at < end; at += packs) {
      for_packs(packs, [&](Index p) {
        target[at + p] = fma(first[p], one[at + p], fma(second[p], other[at + p], target[at + p]));
      });
    }
  }
}

}  // namespace odevar
