// Solves (shift I - J) x = b where the factors have few zeros: a lane at a time, so that its
// matrix stays in cache. As in SparseLu, there is no pivoting.
#pragma once

#include "odevar/model/function.hpp"
#include "odevar/numerics/workers.hpp"

namespace odevar::detail {

class DenseLu {
 public:
  void factor(const Sparsity& sparsity, const Pack* shift, const Rows& jacobian);
  void solve(Pack* x, bool transposed) const;

 private:
  // Of the earlier rows that one pass takes off a row.
  static constexpr int kRank = 4;

  // Rows hold L before the diagonal and U from it on, and are padded with zeros to whole packs.
  static void eliminate(Rows& matrix) {
    for (Index i = 1; i < matrix.count(); ++i) {
      Index k = 0;
      for (; k + kRank <= i; k += kRank) take_off<kRank>(matrix, i, k);
      for (; k < i; ++k) take_off<1>(matrix, i, k);
      Workers::check_for_stop();
    }
  }

  template <int Rank>
  static void take_off(Rows& matrix, Index i, Index first) {
    double* row = lanes(matrix[i]);
    const Index whole = divide_up(first + Rank, kPack), packs = matrix.packs();
    Pack factors[Rank];
    const Pack* uppers[Rank];
    for (int k = 0; k < Rank; ++k) {
      const double* upper = lanes(uppers[k] = matrix[first + k]);
      const double factor = row[first + k] /= upper[first + k];
      for (Index j = first + k + 1; j < whole * kPack; ++j) row[j] -= factor * upper[j];
      factors[k] = -factor;
    }
    Pack* target = matrix[i];
    for (Index p = whole; p < packs; ++p) {
      Pack sum = target[p];
      unrolled<Rank>([&](int k) { sum = fma(factors[k], uppers[k][p], sum); });
      target[p] = sum;
    }
  }

  static double dot(const double* a, const double* b, Index begin, Index end) {
    Pack sums = 0.0;
    for (; begin + kPack <= end; begin += kPack)
      sums = fma(Pack::load(a + begin), Pack::load(b + begin), sums);
    double sum = sum_of(sums);
    for (; begin < end; ++begin) sum += a[begin] * b[begin];
    return sum;
  }

  static void add_multiple(double factor, const double* a, double* to, Index begin, Index end) {
    for (; begin + kPack <= end; begin += kPack)
      fma(factor, Pack::load(a + begin), Pack::load(to + begin)).store(to + begin);
    for (; begin < end; ++begin) to[begin] += factor * a[begin];
  }

  static void substitute(const Rows& matrix, double* x) {
    const Index size = matrix.count();
    for (Index i = 0; i < size; ++i) x[i] -= dot(lanes(matrix[i]), x, 0, i);
    for (Index i = size - 1; i >= 0; --i)
      x[i] = (x[i] - dot(lanes(matrix[i]), x, i + 1, size)) / matrix.at(i, i);
  }

  static void substitute_transposed(const Rows& matrix, double* x) {
    const Index size = matrix.count();
    for (Index i = 0; i < size; ++i)
      add_multiple(-(x[i] /= matrix.at(i, i)), lanes(matrix[i]), x, i + 1, size);
    for (Index i = size - 1; i > 0; --i) add_multiple(-x[i], lanes(matrix[i]), x, 0, i);
  }

  static bool repeats_last_lane(const Rows& rows, Index lane) {
    for (Index i = 0; i < rows.count(); ++i) {
      if (rows.at(i, lane) != rows.at(i, lane - 1)) return false;
    }
    return true;
  }

  Index size_ = 0;
  std::vector<Rows> matrices_;
  // Each lane's matrix. Spare lanes share their neighbour's, and one that takes no step has none.
  std::vector<const Rows*> factors_;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY void DenseLu::factor(const Sparsity& sparsity, const Pack* shift,
                                  const Rows& jacobian) {
  const Index count = jacobian.packs() * kPack;
  const double* shifts = lanes(shift);
  size_ = sparsity.rows();
  matrices_.resize(count);
  factors_.assign(count, nullptr);
  for (Index lane = 0; lane < count; ++lane) {
    if (!std::isfinite(shifts[lane])) continue;
    if (lane > 0 && shifts[lane] == shifts[lane - 1] && repeats_last_lane(jacobian, lane)) {
      factors_[lane] = factors_[lane - 1];
      continue;
    }
    Rows& matrix = matrices_[lane];
    matrix.reshape(size_, divide_up(size_, kPack));
    matrix.fill(0.0);
    for (Index i = 0; i < size_; ++i) {
      for (int entry = sparsity.starts[i]; entry < sparsity.starts[i + 1]; ++entry)
        matrix.at(i, sparsity.columns[entry]) = -jacobian.at(entry, lane);
      matrix.at(i, i) += shifts[lane];
    }
    eliminate(matrix);
    factors_[lane] = &matrix;
  }
}

ODEVAR_ENTRY void DenseLu::solve(Pack* x, bool transposed) const {
  const Index count = Index(factors_.size());
  std::vector<double> own(size_);
  for (Index lane = 0; lane < count; ++lane) {
    for (Index i = 0; i < size_; ++i) own[i] = factors_[lane] ? lanes(x)[i * count + lane] : 0.0;
    if (factors_[lane])
      (transposed ? substitute_transposed : substitute)(*factors_[lane], own.data());
    for (Index i = 0; i < size_; ++i) lanes(x)[i * count + lane] = own[i];
  }
}
#endif

}  // namespace odevar::detail
