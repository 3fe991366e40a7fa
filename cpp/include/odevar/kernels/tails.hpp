// The farthest places that the chains have been. A map follows a ridge only as far as it has seen
// points, and only then lets other chains go a little farther.
#pragma once

#include "odevar/kernels/traces.hpp"
#include "odevar/numerics/sorting.hpp"

namespace odevar::detail {

// How far a point is from the bulk of some others, in the sds of its most extreme coordinate.
class Reach {
 public:
  Reach() = default;
  explicit Reach(const Sets& points) {
    for (Index k = 0; k < points.dimension; ++k)
      bulks_.emplace_back(Traces{points.row(k), points.count, 1, 0});
  }

  double of(Points points, Index i) const {
    double most = 0;
    for (Index k = 0; k < Index(bulks_.size()); ++k)
      most = std::max(most, std::abs(points(k, i) - bulks_[k].middle) / (bulks_[k].sd + 1e-300));
    return most;
  }

 private:
  std::vector<Bulk> bulks_;
};

// Between two moments a chain visits many points, and few of its visits to a tail would be seen.
struct Farthest {
  Particles points;
  std::vector<double> reaches = std::vector<double>(points.count());

  void offer(Index chain, const Particles& batch, Index i, const Reach& reach) {
    const double own = reach.of(batch.free_points(), i);
    if (!(own > reaches[chain])) return;
    reaches[chain] = own;
    points.copy(chain, batch, i);
  }
};

// Puts the farthest points of a half's past in place of the oldest of these.
inline Sets with_tails(Sets points, Index half, const SamplerState& state) {
  constexpr Index kOneIn = 32;  // too few to widen the fit much
  const Particles& chains = state.particles;
  const Index size = chains.count() / 2, count = size * state.past.moments(chains);
  if (count == 0) return points;
  const auto moment_of = [&](Index i) {
    return Points{state.past.row(chains, i / size, 0) + half * size, points.dimension, size,
                  chains.count()};
  };
  const Reach reach(points);
  std::vector<double> reaches(count);
  for (Index i = 0; i < count; ++i) reaches[i] = reach.of(moment_of(i), i % size);
  std::vector<Index> order = those(count, [](Index) { return true; });
  sort_stably(order, [&](Index a, Index b) { return reaches[a] > reaches[b]; });
  for (Index i = 0; i < std::min(count, points.count / kOneIn); ++i) {
    for (Index k = 0; k < points.dimension; ++k)
      points.row(k)[i] = moment_of(order[i])(k, order[i] % size);
  }
  return points;
}

}  // namespace odevar::detail
