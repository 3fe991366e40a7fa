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

// The full form: Householder reflections from the right fold the noise into a square S exactly.
// They are also applied to `followers`, if any.
inline void fold_exactly(const Columns& a, const Columns* followers) {
  const Index count = a.count();
  for (Index i = 0; i < a.height; ++i) {
    for (Index p = 0; p < a.packs; ++p) {
      Pack square = 0.0;
      for (Index c = i; c < count; ++c) square = fma(a(i, c, p), a(i, c, p), square);
      const Pack norm = sqrt(square), length = where(a(i, i, p) < 0.0, -norm, norm);
      if (followers || i + 1 < a.height) {
        a(i, i, p) += length;
        const Pack inverse = where(square > 1e-290, -1.0 / (length * a(i, i, p)), 0.0);
        const auto reflect = [&](const Columns& b, Index row) {
          Pack along = 0.0;
          for (Index c = i; c < count; ++c) along = fma(a(i, c, p), b(row, c, p), along);
          along *= inverse;
          for (Index c = i; c < count; ++c) b(row, c, p) = fma(along, a(i, c, p), b(row, c, p));
        };
        for (Index row = i + 1; row < a.height; ++row) reflect(a, row);
        for (Index row = 0; followers && row < followers->height; ++row) reflect(*followers, row);
      }
      a(i, i, p) = -length;
      for (Index c = i + 1; c < a.height; ++c) a(i, c, p) = 0.0;
    }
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
