// Chooses and fits the form of a proposal.
#pragma once

#include "odevar/problem/sets.hpp"
#include "odevar/smc/bend_fit.hpp"
#include "odevar/smc/mixture_fit.hpp"
#include "odevar/smc/proposal.hpp"

namespace odevar {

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

// A mixture, or one Gaussian of the warped points, whichever fits better: a warp would bend the
// straight ridges that a mixture is good at. A wide component keeps the tails heavy.
ODEVAR_ENTRY Proposal fit_plain_proposal(Points points, std::uint64_t key);

// The mean log density. A point that a proposal misses badly counts as only so bad.
inline double score_of(const Proposal& proposal, Points points) {
  std::vector<double> values;
  Proposer proposer(proposal, points.dimension);
  map_tiles(points, [&](Tile* x) {
    const Tile tile = proposer.log_density(x);
    values.insert(values.end(), lanes(tile.data()), lanes(tile.data()) + kTile);
  });
  for (double& value : values) value = std::isfinite(value) ? value : -1e100;
  const auto floor = values.begin() + points.count / 50;
  std::nth_element(values.begin(), floor, values.end());
  std::fill(values.begin(), floor, *floor);
  return std::accumulate(values.begin(), values.end(), 0.0) / double(points.count);
}

inline constexpr Index kMostBendPoints = 4096, kMostBentUnknowns = 64;

// With no components if the points cannot be bent.
ODEVAR_ENTRY Proposal fit_bent_proposal(Points points, const std::vector<Prior>& priors, int order,
                                        std::uint64_t key);

struct BendTrials {
  std::vector<int> orders = {};
  double enough = kInfinity;  // a gain after which no further order is tried
};

struct ChosenProposal {
  Proposal proposal;
  int order = 0;    // of the best bend
  double gain = 0;  // over the plain proposal, in the judges' mean log density
};

// Keeps the form under which the `judges`, other points of the same target, are likeliest.
ODEVAR_ENTRY ChosenProposal choose_proposal(Points points, Points judges,
                                            const std::vector<Prior>& priors,
                                            const BendTrials& trials, std::uint64_t key);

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

ODEVAR_ENTRY Proposal fit_bent_proposal(Points points, const std::vector<Prior>& priors, int order,
                                        std::uint64_t key) {
  constexpr double kFarthest = 4.5;
  std::vector<Index> chosen(std::min(points.count, kMostBendPoints));
  for (Index i = 0; i < Index(chosen.size()); ++i)
    chosen[i] = i * points.count / Index(chosen.size());
  const Sets some = select(points, chosen);
  std::vector<bool> is_boxed;
  for (const Prior& prior : priors)
    is_boxed.push_back(prior.kind == Prior::Kind::loguniform || prior.kind == Prior::Kind::uniform);
  const Bend bend = BendFit(some.points(), is_boxed).in_order(order);
  Buffer<Tile> scratch(points.dimension);
  Sets bent = map_tiles(some.points(), [&](Tile* x) { bend.apply(x, scratch.data()); });
  const auto is_sound = [](double x) { return std::abs(x) < 1e50; };
  if (!std::all_of(bent.values.begin(), bent.values.end(), is_sound)) return {};
  // A few points that the bend misses by far would widen the proposal for all.
  for (double& x : bent.values) x = std::clamp(x, -kFarthest, kFarthest);
  Proposal proposal = fit_plain_proposal(bent.points(), key);
  proposal.bend = bend;
  return proposal;
}

ODEVAR_ENTRY ChosenProposal choose_proposal(Points points, Points judges,
                                            const std::vector<Prior>& priors,
                                            const BendTrials& trials, std::uint64_t key) {
  ChosenProposal best{fit_plain_proposal(points, key)};
  if (trials.orders.empty() || points.dimension > kMostBentUnknowns) return best;
  judges.count = std::min(judges.count, kMostBendPoints);
  const double plain = score_of(best.proposal, judges);
  for (const int order : trials.orders) {
    if (best.gain > trials.enough) break;
    Proposal bent = fit_bent_proposal(points, priors, order, key);
    const double gain = bent.mixture.size() > 0 ? score_of(bent, judges) - plain : 0;
    if (gain > best.gain) best = {std::move(bent), order, gain};
  }
  return best;
}
#endif

}  // namespace odevar
