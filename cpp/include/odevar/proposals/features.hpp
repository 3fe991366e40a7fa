// Simple functions of standardised coordinates, and sums of them.
#pragma once

#include <vector>

#include "odevar/numerics/elementary.hpp"
#include "odevar/numerics/tile.hpp"

namespace odevar::detail {

struct Feature {
  // A knee is a rounded |t - knot|, where t mixes two coordinates. It goes on straight beyond the
  // points that it was fitted to, as the ridges of rates that matter only in sums do.
  enum class Kind { line, product, knee };

  Kind kind;
  int a, b = 0;
  double of_a = 1, of_b = 0, knot = 0, rounding = 0;

  // Products see coordinates cut off here, so that they cannot run away in the tails.
  static constexpr double kReach = 5;

  ODEVAR_INLINE Pack at(const Tile* z, int p) const {
    if (kind == Kind::line) return z[a][p];
    if (kind == Kind::product)
      return min(max(z[a][p], -kReach), kReach) * min(max(z[b][p], -kReach), kReach);
    const Pack t = fma(of_a, z[a][p], fma(of_b, z[b][p], -knot));
    return sqrt(fma(t, t, rounding * rounding));
  }
};

struct FeatureSum {
  double constant = 0;
  std::vector<std::pair<Feature, double>> terms = {};

  Tile at(const Tile* z) const {
    Tile sum;
    sum.fill(constant);
    for (const auto& term : terms)
      for_tile([&](int p) { sum[p] = fma(term.second, term.first.at(z, p), sum[p]); });
    return sum;
  }
};

}  // namespace odevar::detail
