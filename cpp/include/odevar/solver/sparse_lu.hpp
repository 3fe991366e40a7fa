// Solves (shift I - J) x = b in every lane, with one elimination order for all of them.
//
// There is no pivoting. A small enough step makes the matrix diagonally dominant, and a bad pivot
// shows in the error estimate, which shortens the step. Each entry is one sum of products, which
// stays in registers.
#pragma once

#include "odevar/solver/dense_lu.hpp"
#include "odevar/solver/elimination.hpp"

namespace odevar {

class SparseLu {
 public:
  explicit SparseLu(const Sparsity& sparsity) : plan_(Elimination::of(sparsity)) {}

  void factor(const Pack* shift, const Rows& jacobian) {
    if (plan_->is_dense) return dense_.factor(plan_->pattern, shift, jacobian);
    values_.reshape(static_cast<Index>(plan_->entries.size()), jacobian.packs());
    in_groups([&](auto group, Index first) {
      factor_group<group>(shift + first, jacobian.data() + first, values_.data() + first);
    });
  }

  void solve(Pack* x) const {
    if (plan_->is_dense) return dense_.solve(x, false);
    in_groups(
        [&](auto group, Index first) { solve_group<group>(values_.data() + first, x + first); });
  }

  // The same with the transposed matrix.
  void solve_transposed(Pack* x) const {
    if (plan_->is_dense) return dense_.solve(x, true);
    const Index packs = values_.packs();
    const auto spread = [&](const Pack* value, int begin, int end) {
      for (int entry = begin; entry < end; ++entry) {
        Pack* target = x + plan_->entries[entry].column * packs;
        const Pack* factor = values_[entry];
        for_packs(packs, [&](Index p) { target[p] = fma(-factor[p], value[p], target[p]); });
      }
    };
    for (const Row& row : plan_->rows) {
      Pack* value = x + row.state * packs;
      for_packs(packs, [&](Index p) { value[p] *= values_[row.diagonal][p]; });
      spread(value, row.diagonal + 1, row.end);
    }
    for (auto row = plan_->rows.rbegin(); row != plan_->rows.rend(); ++row)
      spread(x + row->state * packs, row->first, row->diagonal);
  }

 private:
  using Row = Elimination::Row;

  template <class Work>
  void in_groups(Work work) const {
    const Index packs = values_.packs();
    Index first = 0;
    for (; first + 8 <= packs; first += 8) work(std::integral_constant<int, 8>(), first);
    for (; first + 4 <= packs; first += 4) work(std::integral_constant<int, 4>(), first);
    if (first < packs) work(std::integral_constant<int, 2>(), first);
  }

  // The diagonal is stored inverted.
  template <int Group>
  void factor_group(const Pack* shift, const Pack* jacobian, Pack* values) const {
    const Index packs = values_.packs();
    const Elimination::Product *const products = plan_->products.data(), *product = products;
    const Elimination::Entry* const entries = plan_->entries.data();
    for (const Row row : plan_->rows) {
      for (Index at = row.first; at < row.end; ++at) {
        const Elimination::Entry entry = entries[at];
        Pack sums[Group];
        unrolled<Group>(
            [&](int p) { sums[p] = entry.source < 0 ? 0.0 : -jacobian[entry.source * packs + p]; });
        if (at == row.diagonal) unrolled<Group>([&](int p) { sums[p] += shift[p]; });
        for (; product < products + entry.products_end; ++product) {
          const Pack *lower = values + product->lower * packs,
                     *upper = values + product->upper * packs;
          unrolled<Group>([&](int p) { sums[p] = fma(-lower[p], upper[p], sums[p]); });
        }
        if (at < row.diagonal)
          unrolled<Group>([&](int p) { sums[p] *= values[entry.pivot * packs + p]; });
        if (at == row.diagonal) unrolled<Group>([&](int p) { sums[p] = 1.0 / sums[p]; });
        unrolled<Group>([&](int p) { values[at * packs + p] = sums[p]; });
      }
    }
  }

  template <int Group>
  void solve_group(const Pack* values, Pack* x) const {
    const Index packs = values_.packs();
    const Elimination::Entry* const entries = plan_->entries.data();
    // Takes entries [begin, end) of a row off its unknown.
    const auto reduce = [&](Index state, Index begin, Index end,
                            const Pack* scale) __attribute__((always_inline)) {
      Pack sums[Group];
      unrolled<Group>([&](int p) { sums[p] = x[state * packs + p]; });
      for (Index at = begin; at < end; ++at) {
        const Pack *factor = values + at * packs, *known = x + entries[at].column * packs;
        unrolled<Group>([&](int p) { sums[p] = fma(-factor[p], known[p], sums[p]); });
      }
      unrolled<Group>([&](int p) { x[state * packs + p] = scale ? sums[p] * scale[p] : sums[p]; });
    };
    for (const Row row : plan_->rows) {
      if (row.first < row.diagonal) reduce(row.state, row.first, row.diagonal, nullptr);
    }
    for (auto row = plan_->rows.rbegin(); row != plan_->rows.rend(); ++row)
      reduce(row->state, row->diagonal + 1, row->end, values + row->diagonal * packs);
  }

  std::shared_ptr<const Elimination> plan_;
  Rows values_;
  detail::DenseLu dense_;
};

}  // namespace odevar
