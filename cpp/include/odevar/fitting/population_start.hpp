// Spreads a population's chains out from one mode of its shared unknowns.
#pragma once

#include "odevar/kernels/population_kernel.hpp"
#include "odevar/optimize/population_modes.hpp"

namespace odevar::detail {

// One subject's climbs, each weighed by Laplace's approximation and shared with the others that
// ended on the same summit.
inline std::vector<double> log_masses(const SubjectNormal& normal, const Summits& tops) {
  const Index packs = tops.height.packs();
  std::vector<double> masses(packs * kPack, -kInfinity);
  for (Index c = 0; c < packs * kPack; ++c) {
    if (tops.height.at(0, c) == -kInfinity) continue;
    double visits = 0;
    for (Index p = 0; p < packs; ++p) {
      Student::Point gap(normal.size());
      for (Index j = 0; j < normal.size(); ++j) gap[j] = tops.scores.at(j, c);
      const Pack square = normal.squared_distance(p, gap);
      for (int lane = 0; lane < kPack; ++lane)
        visits += tops.height[0][p][lane] > -kInfinity ? std::exp(-0.5 * square[lane]) : 0;
    }
    masses[c] = tops.height.at(0, c) + normal.log_volume(c / kPack)[c % kPack] -
                std::log(std::max(visits, 1.0));
  }
  return masses;
}

// Puts every chain at the mode, and each of its subjects on a summit of that subject's own. A
// subject may have several, so it climbs from the mode's scores, from the `hints` (values of all
// effects, with NaN for a gap) and from draws of its prior. False if some subject cannot be solved.
inline bool place_chains(Hierarchy& hierarchy, const PopulationMode& mode,
                         const std::vector<std::vector<double>>& hints, std::uint64_t key,
                         Cohort& chains) {
  constexpr double kNear = 0.3;
  constexpr int kMostSteps = 30;
  Cohort climbs = hierarchy.cohort(kTile);
  for (Cohort* each : {&climbs, &chains}) {
    for (Index k = 0; k < hierarchy.shared(); ++k)
      std::fill_n(each->shared.free[k], each->packs(), Pack(mode.at[k]));
    hierarchy.constrain(each->shared);
  }
  for (Index i = 0, first = 0; i < hierarchy.subjects(); first += hierarchy.geometry[i++].size()) {
    SubjectNormal& normal = climbs.subjects[i].normal;
    Rows wanted(normal.size(), climbs.packs());
    wanted.fill(kNaN);
    for (Index j = 0; j < normal.size(); ++j) {
      for (Index p = 0; p < climbs.packs(); ++p)
        normal.centre[j][p] =
            RandomStream(derive_key(key, Purpose::prior, first + j), p * kPack).normal();
      normal.centre.at(j, 0) = mode.scores.empty() ? 0 : mode.scores[i][j];
      for (Index h = 0; h < std::min<Index>(Index(hints.size()), kTile / 2); ++h)
        wanted.at(j, 1 + h) = hints[h][first + j];
    }
    if (!hints.empty()) hierarchy.geometry[i].aim(wanted, climbs.shared, normal);
  }
  const std::vector<Summits> summits = hierarchy.follow(climbs, kNear, kMostSteps);
  hierarchy.for_subjects([&](Index i) {
    if (hierarchy.geometry[i].size() == 0) return;
    std::vector<double> sums = log_masses(climbs.subjects[i].normal, summits[i]);
    const double peak = *std::max_element(sums.begin(), sums.end());
    double total = 0;
    for (double& each : sums) each = total += peak > -kInfinity ? std::exp(each - peak) : 1;
    StartDraws random(derive_key(key, Purpose::resampling, i));
    Rows& scores = chains.subjects[i].scores;
    for (Index c = 0; c < chains.count(); ++c) {
      const Index chosen =
          std::upper_bound(sums.begin(), sums.end() - 1, total * random.uniform()) - sums.begin();
      for (Index j = 0; j < scores.count(); ++j) scores.at(j, c) = summits[i].scores.at(j, chosen);
    }
  });
  hierarchy.solve(chains.shared.values, chains.subjects);
  const std::vector<double> values = hierarchy.particles(chains).log_likelihood;
  return std::any_of(values.begin(), values.end(), [](double x) { return std::isfinite(x); });
}

struct WarmChains {
  Sets values;                  // as Sampler::start_from takes them
  std::vector<Tuning> tunings;  // for each guide that is worth its cost
};

// Moves chains that are all at a mode by proposals from its normal approximation.
inline WarmChains warm_up(PopulationMoves& moves, const PopulationMode& mode, std::uint64_t key) {
  constexpr Index kRounds = 3, kSweeps = 4;
  Hierarchy& hierarchy = moves.hierarchy;
  const Index d = hierarchy.shared(), count = moves.chains.count();
  const Eigen::VectorXd sds = mode.covariance.diagonal().cwiseSqrt();
  if (d > 0) {
    const Component normal(0.7, mode.at, mode.covariance);
    const Component tails = normal.widened(0.3, 1 + 1.5 / std::sqrt(double(d)));
    moves.proposals.fill({{}, {}, Mixture({normal, tails})});
  }
  WarmChains warm{Sets(d + hierarchy.effects, count * kSweeps), {moves.first_tuning()}};
  std::vector<Particles> seen;
  for (Index round = 0; round < kRounds; ++round) {
    std::vector<Points> earlier;
    for (const Particles& each : seen) earlier.push_back(each.free_points());
    moves.fit_subjects(sds, earlier);
    // Following can only help where one sd of a shared unknown moves the sites by more than theirs.
    if (round == 1 && hierarchy.tightest_tie(sds) > 1) warm.tunings.push_back(moves.first_tuning());
    const Guide guide = warm.tunings.size() > 1 ? Guide::model : Guide::site;
    if (guide == Guide::model) hierarchy.find_normals(moves.chains, guide);
    seen.clear();
    for (Index sweep = 0; sweep < kSweeps; ++sweep) {
      moves.sweep(guide, key, round * kSweeps + sweep, warm.tunings.back());
      seen.push_back(hierarchy.particles(moves.chains));
    }
  }
  for (Index k = 0; k < warm.values.dimension; ++k) {
    for (Index i = 0; i < warm.values.count; ++i)
      warm.values.row(k)[i] = seen[i % kSweeps].values[k * count + i / kSweeps];
  }
  return warm;
}

}  // namespace odevar::detail
