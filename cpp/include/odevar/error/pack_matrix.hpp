// Small dense matrices with a pack in each entry, so that each lane has a matrix of its own.
#pragma once

#include "odevar/numerics/rows.hpp"

namespace odevar {

// Rows serves as the storage: m[i][j], with count() rows and packs() columns.
using PackMatrix = Rows;

// out = weight * a b', where b has `count` rows of doubles or packs, as long as those of a. With
// `lower`, the entries above the diagonal are left undefined.
template <class Entry>
void multiply_rows(const PackMatrix& a, const Entry* b, Index count, double weight, PackMatrix& out,
                   bool lower = false) {
  constexpr int kDown = kPack == 8 ? 4 : 2, kAcross = 4;  // as many sums as there are registers for
  const Index length = a.packs();
  out.reshape(a.count(), count);
  for (Index i = 0; i < a.count(); i += kDown) {
    const auto row = [&](int r) { return std::min(i + r, a.count() - 1); };
    const Index end = lower ? row(kDown - 1) + 1 : count;
    for (Index j = 0; j < end; j += kAcross) {
      const auto column = [&](int c) { return std::min(j + c, end - 1); };
      const Pack* left[kDown];
      const Entry* right[kAcross];
      Pack sums[kDown * kAcross];
      unrolled<kDown>([&](int r) { left[r] = a[row(r)]; });
      unrolled<kAcross>([&](int c) { right[c] = b + column(c) * length; });
      unrolled<kDown * kAcross>([&](int at) { sums[at] = 0.0; });
      for (Index k = 0; k < length; ++k) {
        unrolled<kDown * kAcross>([&](int at) __attribute__((always_inline)) {
          sums[at] = fma(left[at / kAcross][k], Pack(right[at % kAcross][k]), sums[at]);
        });
      }
      unrolled<kDown * kAcross>([&](int at) __attribute__((always_inline)) {
        out[row(at / kAcross)][column(at % kAcross)] = weight * sums[at];
      });
    }
  }
}

inline void multiply_rows(const PackMatrix& a, const PackMatrix& b, PackMatrix& out) {
  multiply_rows(a, b.data(), b.count(), 1, out);
}

// The lower triangle of weight * a a'.
inline void square(const PackMatrix& a, PackMatrix& out, double weight = 1) {
  multiply_rows(a, a.data(), a.count(), weight, out, true);
}

inline void transpose(const PackMatrix& a, PackMatrix& out) {
  out.reshape(a.packs(), a.count());
  for (Index i = 0; i < a.count(); ++i) {
    for (Index j = 0; j < a.packs(); ++j) out[j][i] = a[i][j];
  }
}

ODEVAR_INLINE Pack dot(const Pack* a, const Pack* b, Index length) {
  Pack even = 0.0, odd = length % 2 ? a[length - 1] * b[length - 1] : 0.0;
  for (Index k = 0; k + 1 < length; k += 2) {
    even = fma(a[k], b[k], even);
    odd = fma(a[k + 1], b[k + 1], odd);
  }
  return even + odd;
}

// Replaces a lower triangle by its Cholesky factor. A direction with no variance gets a column of
// 0.
inline void factorise(PackMatrix& m) {
  for (Index j = 0; j < m.count(); ++j) {
    const Pack pivot = m[j][j] - dot(m[j], m[j], j);
    const Pack inverse = where(pivot <= 1e-13 * m[j][j], 0.0, 1.0 / sqrt(pivot));
    m[j][j] = pivot * inverse;
    for (Index i = j + 1; i < m.count(); ++i) {
      m[i][j] = (m[i][j] - dot(m[i], m[j], j)) * inverse;
      m[j][i] = 0.0;
    }
  }
}

// Replaces each row r by the y for which factor y = r or, if `transposed`, factor' y = r.
inline void solve_rows(const PackMatrix& factor, PackMatrix& rows, bool transposed) {
  const Index n = factor.count();
  for (Index step = 0; step < n; ++step) {
    const Index j = transposed ? n - 1 - step : step;
    const Pack inverse = where(factor[j][j] == 0.0, 0.0, 1.0 / factor[j][j]);
    for (Index i = 0; i < rows.count(); ++i) {
      Pack* row = rows[i];
      const Pack y = row[j] = (transposed ? row[j] : row[j] - dot(factor[j], row, j)) * inverse;
      for (Index k = 0; transposed && k < j; ++k) row[k] = fma(-y, factor[j][k], row[k]);
    }
  }
}

}  // namespace odevar
