// Chooses and fits the form of a proposal.
#pragma once

#include "odevar/problem/sets.hpp"
#include "odevar/proposals/mixture_fit.hpp"
#include "odevar/proposals/proposal.hpp"
#include "odevar/proposals/triangular_map_fit.hpp"

namespace odevar::detail {

// Calls visit(tile of points), and keeps what it leaves there. The count is a multiple of kTile.
template <class Visit>
Sets map_tiles(Points points, Visit visit) {
  Sets mapped(points.dimension, points.count);
  Buffer<Tile> x(points.dimension);
  for (Index i = 0; i < points.count; i += kTile) {
    for (Index k = 0; k < points.dimension; ++k) load(points.data + k * points.stride + i, x[k]);
    visit(x.data());
    for (Index k = 0; k < points.dimension; ++k) store(x[k], mapped.row(k) + i);
  }
  return mapped;
}

// A mixture, or one Gaussian of the warped points, whichever fits better: a warp would map the
// straight ridges that a mixture is good at. A wide component keeps the tails heavy.
ODEVAR_ENTRY Proposal fit_plain_proposal(Points points, std::uint64_t key);

// Adds ever wider copies of the points' own normal distribution, for tails like Cauchy's. A chain
// that a drift has left behind stays there for good, if the proposal disfavours its place still
// more than the target does (Mengersen and Tweedie 1996).
inline Proposal with_heavy_tails(std::vector<Component> components, Points points) {
  constexpr double kShare = 0.05, kWidest = 1000;
  constexpr double kSpacing = 6;  // in sds of a draw's log radius
  const double step = kSpacing / std::sqrt(2 * double(points.dimension));
  const int copies = 1 + int(std::log(kWidest) / step);
  const Component whole = MixtureFit(points).whole();
  if (components.empty()) components.push_back(whole.widened(1, 1));
  for (int i = 1; i <= copies; ++i)
    components.push_back(whole.widened(kShare / copies, std::exp(step * i)));
  return {{}, {}, Mixture(std::move(components))};
}

// Finite, even where a map fails.
inline std::vector<double> log_densities(const Proposal& proposal, Points points) {
  std::vector<double> values;
  Proposer proposer(proposal, points.dimension);
  map_tiles(points, [&](Tile* x) {
    const Tile tile = proposer.log_density(x);
    values.insert(values.end(), lanes(tile.data()), lanes(tile.data()) + kTile);
  });
  for (double& value : values) value = std::isfinite(value) ? value : -1e100;
  return values;
}

// The mean of those. A point that a proposal misses badly counts as only so bad.
inline double score_of(const Proposal& proposal, Points points) {
  std::vector<double> values = log_densities(proposal, points);
  const auto floor = values.begin() + points.count / 50;
  std::nth_element(values.begin(), floor, values.end());
  std::fill(values.begin(), floor, *floor);
  return std::accumulate(values.begin(), values.end(), 0.0) / double(points.count);
}

inline constexpr Index kMostMapPoints = 4096, kMostMappedUnknowns = 64;

// With no components if the points cannot be mapped.
ODEVAR_ENTRY Proposal fit_mapped_proposal(Points points, const std::vector<Prior>& priors,
                                          int order, std::uint64_t key, double repeats = 1);

struct MapTrials {
  std::vector<int> orders = {};
  double repeats = 1;                               // points that are worth one independent draw
  Index modes = std::numeric_limits<Index>::max();  // that the target is known to have
};

struct ChosenProposal {
  Proposal proposal;
  int order = 0;  // of the best map
  // Over one normal distribution, in the judges' mean log density. It is that of a map, or of a
  // mixture with more components than there are modes, since each shows a curved target.
  double gain = 0;
};

// Keeps the form under which the `judges`, other points of the same target, are likeliest.
ODEVAR_ENTRY ChosenProposal choose_proposal(Points points, Points judges,
                                            const std::vector<Prior>& priors,
                                            const MapTrials& trials, std::uint64_t key);

#if ODEVAR_DEFINES(SAMPLER)
ODEVAR_ENTRY Proposal fit_plain_proposal(Points points, std::uint64_t key) {
  const double d = static_cast<double>(points.dimension);
  const Warp unskewing(points);
  MixtureFit plain(points), warped(points, unskewing);
  const MixtureFit::Candidate mixture = plain.best(key), gaussian = warped.single();
  const bool warps = gaussian.score - MixtureFit::kPenalty * d > mixture.score;
  std::vector<Component> components = plain.prune((warps ? gaussian : mixture).components);
  const Component& whole = components.size() == 1 ? components.front() : plain.whole();
  components.push_back(whole.widened(0.05, 1 + 1.5 / std::sqrt(d)));
  return {{}, warps ? unskewing : Warp(), Mixture(std::move(components))};
}

ODEVAR_ENTRY Proposal fit_mapped_proposal(Points points, const std::vector<Prior>& priors,
                                          int order, std::uint64_t key, double repeats) {
  constexpr double kFarthest = 4.5;
  std::vector<Index> chosen(std::min(points.count, kMostMapPoints));
  for (Index i = 0; i < Index(chosen.size()); ++i)
    chosen[i] = i * points.count / Index(chosen.size());
  const Sets some = select(points, chosen);
  std::vector<bool> is_boxed;
  for (const Prior& prior : priors)
    is_boxed.push_back(prior.kind == Prior::Kind::loguniform || prior.kind == Prior::Kind::uniform);
  const TriangularMap map = TriangularMapFit(some.points(), is_boxed, repeats).in_order(order);
  Buffer<Tile> scratch(points.dimension);
  Sets mapped = map_tiles(some.points(), [&](Tile* x) { map.apply(x, scratch.data()); });
  const auto is_sound = [](double x) { return std::abs(x) < 1e50; };
  if (!std::all_of(mapped.values.begin(), mapped.values.end(), is_sound)) return {};
  // A few points that the map misses by far would widen the proposal for all.
  for (double& x : mapped.values) x = std::clamp(x, -kFarthest, kFarthest);
  Proposal proposal = fit_plain_proposal(mapped.points(), key);
  proposal.map = map;
  return proposal;
}

ODEVAR_ENTRY ChosenProposal choose_proposal(Points points, Points judges,
                                            const std::vector<Prior>& priors,
                                            const MapTrials& trials, std::uint64_t key) {
  ChosenProposal best{fit_plain_proposal(points, key)};
  const bool is_curved = best.proposal.mixture.size() - 1 > trials.modes;
  if ((trials.orders.empty() && !is_curved) || points.dimension > kMostMappedUnknowns) return best;
  judges.count = std::min(judges.count, kMostMapPoints);
  // A mixture can follow a curved ridge as far as the points go, but only a map goes on beyond.
  constexpr double kForGoingOn = 0.15;
  const MixtureFit whole(points);
  const double normal = score_of({{}, {}, Mixture({whole.whole()})}, judges);
  double highest = score_of(best.proposal, judges);
  if (is_curved) best.gain = highest - normal;
  highest -= kForGoingOn;
  for (const int order : trials.orders) {
    Proposal mapped = fit_mapped_proposal(points, priors, order, key, trials.repeats);
    const double score = mapped.mixture.size() > 0 ? score_of(mapped, judges) : -kInfinity;
    if (score > highest) best = {std::move(mapped), order, (highest = score) - normal};
  }
  return best;
}
#endif

}  // namespace odevar::detail
