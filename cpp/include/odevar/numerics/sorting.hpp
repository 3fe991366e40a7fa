// std::stable_sort is long, and is compiled again for every comparison. This is compiled once.
#pragma once

#include <algorithm>
#include <numeric>
#include <utility>
#include <vector>

#include "odevar/numerics/callback.hpp"
#include "odevar/numerics/rows.hpp"

namespace odevar::detail {

// The numbers below `count`, in order. Those that tie stay as they were.
ODEVAR_ENTRY std::vector<Index> stable_order(Index count, Callback<bool(Index, Index)> is_before);

template <class T, class IsBefore>
void sort_stably(std::vector<T>& values, IsBefore is_before) {
  const auto by_number = [&](Index a, Index b) { return is_before(values[a], values[b]); };
  std::vector<Index> order = stable_order(Index(values.size()), by_number);
  for (Index first = 0; first < Index(order.size()); ++first) {
    // Each cycle of the permutation is followed once.
    Index at = first;
    for (; order[at] != first; at = std::exchange(order[at], at)) {
      std::swap(values[at], values[order[at]]);
    }
    order[at] = at;
  }
}

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY std::vector<Index> stable_order(Index count, Callback<bool(Index, Index)> is_before) {
  std::vector<Index> order(count), merged(count);
  std::iota(order.begin(), order.end(), 0);
  for (Index width = 1; width < count; width *= 2, order.swap(merged)) {
    for (Index first = 0; first < count; first += 2 * width) {
      const Index *middle = order.data() + std::min(first + width, count),
                  *end = order.data() + std::min(first + 2 * width, count);
      std::merge<const Index*>(&order[first], middle, middle, end, &merged[first], is_before);
    }
  }
  return order;
}
#endif

}  // namespace odevar::detail
