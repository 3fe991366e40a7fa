// The correction of outlier chains (Vrugt, ter Braak, Diks, Robinson, Hyman and Higdon 2009), for
// as long as the chains drift. Moves are tuned to the bulk, so the few that it leaves behind never
// move again, and robust tests do not see them.
#pragma once

#include "odevar/kernels/traces.hpp"

namespace odevar::detail {

// Each becomes a copy of a neighbour. One that is above every known summit may have found a better
// mode, and stays.
inline void replace_outliers(Particles& chains, const Target& target) {
  constexpr double kFarthest = 5;  // in the log posterior's sds
  constexpr Index kOneIn = 20;     // more are no outliers, and the tests see them
  const Index count = chains.count(), size = count / kIslands;
  std::vector<double> heights(count);
  for (Index i = 0; i < count; ++i) heights[i] = chains.log_posterior(i);
  const Bulk bulk({heights.data(), count, 1, 0});
  const double top = std::max(bulk.middle, target.guess ? target.guess->top : -kInfinity);
  const auto is_outlier = [&](Index i) {
    return std::abs(heights[i] - bulk.middle) > kFarthest * bulk.sd && heights[i] < top;
  };
  const std::vector<Index> outliers = those(count, is_outlier);
  if (kOneIn * Index(outliers.size()) > count) return;
  for (const Index i : outliers) {
    Index other = i;
    for (Index step = 1; step < size && is_outlier(other); ++step)
      other = i - i % size + (i + step) % size;
    chains.copy(i, chains, other);
  }
}

}  // namespace odevar::detail
