// The plan of a sparse LU factorisation: its order, its fill, and every product that it forms.
#pragma once

#include <map>
#include <set>

#include "odevar/model/function.hpp"
#include "odevar/numerics/input_error.hpp"

namespace odevar {

class Elimination {
 public:
  // Entries are stored row by row in the order of elimination, L's before the diagonal before U's.
  struct Row {
    int state, first, diagonal, end;
  };
  struct Entry {
    int column;
    int source;        // among the Jacobian's entries, or -1 for fill
    int pivot;         // for an entry of L, the diagonal that divides it
    int products_end;  // they begin where the entry before left off
  };
  struct Product {
    int lower, upper;
  };

  std::vector<Row> rows;
  std::vector<Entry> entries;
  std::vector<Product> products;
  // If the factors have too few zeros for a plan to pay, there is none, and DenseLu takes over.
  bool is_dense = false;
  Sparsity pattern;  // of the Jacobian

  // The entries of the factors, and the multiplications that make them.
  double stored() const { return is_dense ? std::pow(pattern.rows(), 2) : double(entries.size()); }
  double work() const { return is_dense ? dense_work(pattern.rows()) : double(products.size()); }

  // Experiments and threads mostly ask for the same one.
  static std::shared_ptr<const Elimination> of(const Sparsity& sparsity) {
    static std::mutex mutex;
    static std::weak_ptr<const Elimination> latest;
    static std::shared_ptr<const Elimination> kept;
    const std::lock_guard<std::mutex> lock(mutex);
    std::shared_ptr<const Elimination> plan = latest.lock();
    if (plan && sparsity.starts == plan->pattern.starts &&
        sparsity.columns == plan->pattern.columns)
      return plan;
    latest = plan = std::make_shared<Elimination>(sparsity);
    if (plan->products.size() <= kMostKeptProducts) kept = plan;
    return plan;
  }

  explicit Elimination(const Sparsity& sparsity);

 private:
  static constexpr std::size_t kMostProducts = 20'000'000, kMostKeptProducts = 1'000'000;
  // Dense factors are worth it from so many states, if a plan would need this share of their work.
  // The largest take 128 MB for each set.
  static constexpr int kLeastDense = 100, kLargestDense = 4000;
  static constexpr double kDenseShare = 0.25;

  static double dense_work(double size) { return size * size * size / 3; }

  // Markowitz's rule on the diagonal: the pivot that can make the least fill goes next. Reactions
  // mostly run one way, so the pattern is not made symmetric. Empty if dense factors are better.
  std::vector<int> choose_order() {
    const int size = static_cast<int>(filled_.size());
    std::vector<std::set<int>> right(size), below(size);
    for (int row = 0; row < size; ++row) {
      for (const auto& [column, source] : filled_[row]) {
        if (column == row) continue;
        right[row].insert(column);
        below[column].insert(row);
      }
    }
    const auto key = [&](int i) { return std::pair(right[i].size() * below[i].size(), i); };
    std::set<std::pair<std::size_t, int>> by_cost;
    for (int i = 0; i < size; ++i) by_cost.insert(key(i));
    std::vector<int> order;
    for (std::size_t work = 0; !by_cost.empty();) {
      const auto [cost, pivot] = by_cost.extract(by_cost.begin()).value();
      // No pivot to come is cheaper, so about a full matrix of this one's width remains.
      const double foreseen = double(work += cost) + dense_work(std::sqrt(double(cost)));
      const bool is_too_much = foreseen >= double(kMostProducts);
      require(!is_too_much || size <= kLargestDense,
              "the model couples too many states for rosenbrock, which also finds steady states. "
              "Solve to a finite time, and leave the method out");
      if (is_too_much || (size >= kLeastDense && foreseen > kDenseShare * dense_work(size)))
        return {};
      std::set<int> touched = right[pivot];
      touched.insert(below[pivot].begin(), below[pivot].end());
      for (int i : touched) by_cost.erase(key(i));
      for (int j : right[pivot]) below[j].erase(pivot);
      for (int i : below[pivot]) {
        right[i].erase(pivot);
        for (int j : right[pivot]) {
          if (!filled_[i].try_emplace(j, -1).second) continue;
          right[i].insert(j);
          below[j].insert(i);
        }
      }
      for (int i : touched) by_cost.insert(key(i));
      order.push_back(pivot);
    }
    return order;
  }

  void lay_out(const std::vector<int>& order) {
    std::vector<int> rank(order.size()), slot(order.size());
    for (std::size_t k = 0; k < order.size(); ++k) rank[order[k]] = static_cast<int>(k);
    for (int state : order) {
      std::vector<int> ranks;
      for (const auto& [column, source] : filled_[state]) ranks.push_back(rank[column]);
      std::sort(ranks.begin(), ranks.end());
      const int first = static_cast<int>(entries.size()), count = static_cast<int>(ranks.size());
      for (int k = 0; k < count; ++k) slot[order[ranks[k]]] = k;
      std::vector<std::vector<Product>> sums(count);
      for (int k = 0; k < slot[state]; ++k) {
        const Row& pivot = rows[ranks[k]];
        for (int upper = pivot.diagonal + 1; upper < pivot.end; ++upper)
          sums[slot[entries[upper].column]].push_back({first + k, upper});
      }
      for (int k = 0; k < count; ++k) {
        const int column = order[ranks[k]];
        products.insert(products.end(), sums[k].begin(), sums[k].end());
        entries.push_back({column, filled_[state][column],
                           k < slot[state] ? rows[ranks[k]].diagonal : -1,
                           static_cast<int>(products.size())});
      }
      rows.push_back({state, first, first + slot[state], first + count});
    }
  }

  std::vector<std::map<int, int>> filled_;  // each row's columns, with their sources
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Elimination::Elimination(const Sparsity& sparsity)
    : pattern(sparsity), filled_(sparsity.rows()) {
  for (int row = 0; row < sparsity.rows(); ++row) {
    filled_[row][row] = -1;
    for (int entry = sparsity.starts[row]; entry < sparsity.starts[row + 1]; ++entry)
      filled_[row][sparsity.columns[entry]] = entry;
  }
  const std::vector<int> order = choose_order();
  is_dense = order.empty();
  lay_out(order);
  filled_ = {};
}
#endif

}  // namespace odevar
