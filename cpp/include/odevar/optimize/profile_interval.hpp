// Likelihood-ratio intervals, read from the points of a profile.
#pragma once

#include <vector>

#include "odevar/numerics/input_error.hpp"
#include "odevar/numerics/rows.hpp"

namespace odevar {

// A run of a profile's points that are all within some fall, and where the profile crosses that.
struct ProfilePiece {
  double low, high;   // infinite where the profile ends first
  Index first, last;  // the points
};

namespace detail {

// Where the monotone cubic through (x, y) of Fritsch and Butland is at `level`, between points i
// and i + 1.
inline double crossing_of(const std::vector<double>& x, const std::vector<double>& y, Index i,
                          double level) {
  const auto secant = [&](Index j) { return (y[j + 1] - y[j]) / (x[j + 1] - x[j]); };
  const auto slope = [&](Index j) {
    if (j == 0 || j + 1 == Index(x.size()) || !std::isfinite(secant(j - 1) + secant(j)))
      return secant(i);
    if (secant(j - 1) * secant(j) <= 0) return 0.0;
    const double before = x[j] - x[j - 1], after = x[j + 1] - x[j];
    return 3 * (before + after) /
           ((2 * after + before) / secant(j - 1) + (after + 2 * before) / secant(j));
  };
  if (!std::isfinite(secant(i))) return std::isfinite(y[i]) ? x[i] : x[i + 1];
  const double a = slope(i) / secant(i), b = slope(i + 1) / secant(i);
  const double wanted = (level - y[i]) / (y[i + 1] - y[i]);
  double low = 0, high = 1;
  for (int halving = 0; halving < 50; ++halving) {
    const double t = 0.5 * (low + high), s = 1 - t;
    (t * t * (3 - 2 * t) + t * s * (a * s - b * t) < wanted ? low : high) = t;
  }
  return x[i] + low * (x[i + 1] - x[i]);
}

}  // namespace detail

// The ranges of `values`, which rise, in which the fall is at most `limit` above the least.
inline std::vector<ProfilePiece> pieces_within(std::vector<double> values,
                                               std::vector<double> falls, double limit) {
  const Index count = Index(values.size());
  require(count > 0 && falls.size() == values.size() && limit > 0,
          "an interval needs a fall for each value, and a positive limit");
  // The signed root of the fall is nearly straight, and more so against a logarithm.
  const double sign = values.front() > 0 ? 1 : values.back() < 0 ? -1 : 0;
  const Index top = std::min_element(falls.begin(), falls.end()) - falls.begin();
  const double least = falls[top], root = std::sqrt(limit);
  for (Index i = 0; i < count; ++i) {
    falls[i] = (i < top ? -1 : 1) * std::sqrt(falls[i] - least);
    if (sign != 0) values[i] = sign * std::log(sign * values[i]);
  }
  const auto end_at = [&](Index inner, int side) {
    const Index outer = inner + side;
    if (outer < 0 || outer == count) return side * kInfinity;
    const double at = detail::crossing_of(values, falls, std::min(inner, outer),
                                          std::copysign(root, falls[outer]));
    return sign == 0 ? at : sign * std::exp(sign * at);
  };
  std::vector<ProfilePiece> pieces;
  for (Index i = 0; i < count; ++i) {
    if (!(std::abs(falls[i]) <= root)) continue;
    const Index first = i;
    while (i + 1 < count && std::abs(falls[i + 1]) <= root) ++i;
    pieces.push_back({end_at(first, -1), end_at(i, 1), first, i});
  }
  return pieces;
}

}  // namespace odevar
