// Parameter sets that own their numbers, and the priors that they are drawn from.
#pragma once

#include "odevar/problem/prior.hpp"

namespace odevar {

// (parameters, sets)
struct Sets {
  Index dimension = 0, count = 0;
  std::vector<double> values;

  Sets() = default;
  Sets(Index rows, Index columns) : dimension(rows), count(columns), values(rows * columns) {}
  explicit Sets(Points points) : Sets(points.dimension, points.count) {
    for (Index k = 0; k < dimension; ++k)
      std::copy_n(points.data + k * points.stride, count, row(k));
  }

  double* row(Index k) { return values.data() + k * count; }
  const double* row(Index k) const { return values.data() + k * count; }
  Points points() const { return first(dimension); }
  Points first(Index parameters) const { return {values.data(), parameters, count, count}; }

  void append_rows(const Sets& other) {
    values.insert(values.end(), other.values.begin(), other.values.end());
    dimension += other.dimension;
  }
};

inline Sets select(Points points, const std::vector<Index>& which) {
  Sets chosen(points.dimension, static_cast<Index>(which.size()));
  for (Index k = 0; k < chosen.dimension; ++k) {
    for (Index i = 0; i < chosen.count; ++i) chosen.row(k)[i] = points(k, which[i]);
  }
  return chosen;
}

inline std::vector<double> select(const std::vector<double>& values,
                                  const std::vector<Index>& which) {
  return select({values.data(), 1, Index(values.size()), 0}, which).values;
}

// The numbers below `count` that pass a test.
template <class Test>
std::vector<Index> those(Index count, Test passes) {
  std::vector<Index> which;
  for (Index i = 0; i < count; ++i) {
    if (passes(i)) which.push_back(i);
  }
  return which;
}

// About `wanted` numbers below `count`, evenly spaced.
inline std::vector<Index> spaced(Index count, Index wanted) {
  return those(count, [gap = std::max<Index>(count / wanted, 1)](Index i) { return i % gap == 0; });
}

// Priors, with the caller's functions for those of the external kind. Both functions are given
// the priors from number `first` on, as many as the sets have rows.
struct Priors {
  std::vector<Prior> each;
  std::function<void(Index first, std::uint64_t key, Sets& draws)> draw_external = {};
  std::function<void(Index first, Points, double* log_density)> add_external_density = {};
  Index first = 0;
  // Optional: adds the gradient of that density, as (rows, sets).
  std::function<void(Index first, Points, double* slopes)> add_external_slopes = {};

  Index size() const { return static_cast<Index>(each.size()); }
  bool any_external() const {
    return std::any_of(each.begin(), each.end(),
                       [](const Prior& p) { return p.kind == Prior::Kind::external; });
  }

  Priors part(Index begin, Index end) const {
    return {{each.begin() + begin, each.begin() + end},
            draw_external,
            add_external_density,
            first + begin,
            add_external_slopes};
  }

  Sets draw(Index count, std::uint64_t seed, Workers& workers) const {
    Sets draws(size(), count);
    draw_priors(each, count, seed, workers, draws.values.data());
    if (any_external()) draw_external(first, seed, draws);
    return draws;
  }
};

}  // namespace odevar
