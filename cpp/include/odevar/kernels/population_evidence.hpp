// A population's evidence by importance sampling, with each subject summed out by draws of its own
// (importance sampling squared; Tran, Scharth, Pitt and Kohn 2013).
#pragma once

#include "odevar/kernels/population_moves.hpp"

namespace odevar::detail {

inline Pack log_sum(Pack a, Pack b) {
  const Pack larger = max(a, b);
  return where(larger > -kInfinity, larger + log1p(exp(-abs(a - b))), larger);
}

// What one subject's residuals are drawn from. If they are far wider than its site has them, it has
// several modes or a curved ridge, and half of the draws are then made near earlier residuals.
class ResidualDraws {
 public:
  ResidualDraws(const PopulationMoves& moves, Index i, Guide guide)
      : spread_(moves.spread_of(i, guide)), unit_(Student::standard(spread_.size())) {
    constexpr double kWide = 2;
    constexpr Index kPlaces = 64;
    const Sets& earlier = moves.residuals_of(i);
    if (spread_.size() == 0 || spread_.widths.maxCoeff() < kWide) return;
    std::vector<Index> chosen(kPlaces);
    for (Index n = 0; n < kPlaces; ++n)
      chosen[n] = earlier.count - 1 - n * (kSamplerUnit / kPlaces);
    places_ = select(earlier.points(), chosen);
  }

  // Draws come in fours: two opposite pairs, which cancel what a skew adds to the variance.
  void draw(Index number, RandomStream random, Student::Point& x) const {
    const bool is_local = places_.count > 0 && number / 2 % 2;
    const Student& source = is_local ? unit_ : spread_;
    source.draw(random, x);
    for (Index j = 0; j < source.size() && number % 2; ++j) x[j] = 2 * source.centre[j] - x[j];
    const Pack place = is_local ? random.uniform() * double(places_.count) : Pack(0.0);
    for (Index j = 0; j < source.size() && is_local; ++j)
      x[j] += map_lanes(place, [&](double n) { return places_.row(j)[Index(n)]; });
  }

  Pack log_density(const Student::Point& x) const {
    const Pack wide = spread_.log_density(x);
    if (places_.count == 0) return wide;
    Pack sum = 0.0;
    for (Index n = 0; n < places_.count; ++n) {
      Pack square = 0.0;
      for (Index j = 0; j < unit_.size(); ++j)
        square += (x[j] - places_.row(j)[n]) * (x[j] - places_.row(j)[n]);
      sum += exp(unit_.log_density_at(square));
    }
    return log_sum(wide, log(sum / double(places_.count))) - std::log(2.0);
  }

 private:
  const Student spread_, unit_;
  Sets places_;
};

// The mean log density that a guide gives the chains' own scores.
inline double score_of(PopulationMoves& moves, Guide guide) {
  moves.hierarchy.find_normals(moves.chains, guide);
  double sum = 0;
  for (Index i = 0; i < moves.hierarchy.subjects(); ++i) {
    const SubjectChains& subject = moves.chains.subjects[i];
    const Student spread = moves.spread_of(i, guide);
    for (Index p = 0; p < moves.chains.packs(); ++p) {
      const Pack density = spread.log_density(subject.residuals(p)) - subject.normal.log_volume(p);
      for (int lane = 0; lane < kPack; ++lane) sum += density[lane];
    }
  }
  return sum / double(moves.chains.count());
}

// Adds the log of an unbiased estimate of each subject's marginal likelihood.
inline void sum_out_subjects(PopulationMoves& moves, Guide guide, Index draws, std::uint64_t key,
                             Cohort& at, Pack* log_weights) {
  Hierarchy& hierarchy = moves.hierarchy;
  hierarchy.find_normals(at, guide);
  Rows sums(hierarchy.subjects(), at.packs()), densities(hierarchy.subjects(), at.packs());
  sums.fill(-kInfinity);
  std::vector<ResidualDraws> sources;
  for (Index i = 0; i < hierarchy.subjects(); ++i) sources.emplace_back(moves, i, guide);
  for (Index draw = 0; draw < draws; ++draw) {
    hierarchy.for_subjects([&](Index i) {
      Student::Point x;
      for (Index p = 0; p < at.packs(); ++p) {
        sources[i].draw(draw, {derive_key(key + draw / 2, Purpose::nested, i), p * kPack}, x);
        densities[i][p] = sources[i].log_density(x);
        at.subjects[i].set_residuals(x, p, at.subjects[i].normal);
      }
    });
    hierarchy.solve(at.shared.values, at.subjects);
    hierarchy.for_subjects([&](Index i) {
      for (Index p = 0; p < at.packs(); ++p) {
        const Pack weight = at.subjects[i].height(p) - densities[i][p];
        sums[i][p] = log_sum(sums[i][p], where(is_finite(weight), weight, -kInfinity));
      }
    });
  }
  for (Index i = 0; i < hierarchy.subjects(); ++i) {
    const SubjectNormal& normal = at.subjects[i].normal;
    const double constant = std::log(double(draws)) + 0.5 * kLogTwoPi * double(normal.size());
    for (Index p = 0; p < at.packs(); ++p)
      log_weights[p] += sums[i][p] + normal.log_volume(p) - constant;
  }
}

inline Evidence population_evidence(PopulationMoves& moves, Guide guide, Index sweeps,
                                    std::uint64_t key) {
  Hierarchy& hierarchy = moves.hierarchy;
  const Index d = hierarchy.shared(), count = moves.chains.count(), size = count / kIslands;
  // The variance of the product over the subjects grows with their effects, and falls with draws.
  const Index draws = std::clamp<Index>(round_up(hierarchy.effects / 5, 4), 8, sweeps);
  const Index rounds = divide_up(sweeps, draws);
  double constant = 0.5 * kLogTwoPi * double(d);
  for (const Prior& prior : hierarchy.priors) constant += prior.log_normaliser();
  Cohort at = hierarchy.cohort(count);
  Rows weights(rounds, at.packs());
  weights.fill(constant);
  Buffer<Tile> x(d);
  for (Index round = 0; round < rounds; ++round) {
    key = derive_key(key, Purpose::move);
    for (Index first = 0; first < count && d > 0; first += kTile) {
      const Tile log_q =
          Proposer(moves.proposals[2 * first >= count], d).draw(key, first, x.data());
      for (Index k = 0; k < d; ++k) store(x[k], lanes(at.shared.free[k]) + first);
      for_tile([&](int p) { weights[round][first / kPack + p] -= log_q[p]; });
    }
    hierarchy.constrain(at.shared);
    for (Index p = 0; p < at.packs(); ++p) weights[round][p] += at.shared.log_prior[0][p];
    at.shared.replace_impossible(moves.chains.shared);
    sum_out_subjects(moves, guide, draws, key, at, weights[round]);
  }
  const auto log_mean = [&](Index first, Index width) {
    std::vector<double> some;
    for (Index round = 0; round < rounds; ++round) {
      for (Index i = first; i < first + width; ++i)
        some.push_back(std::isfinite(weights.at(round, i)) ? weights.at(round, i) : -kInfinity);
    }
    return Weights(Index(some.size())).update_all(some.data());
  };
  // An island with no viable draw counts as this far below.
  constexpr double kFarthest = 20;
  Evidence found{log_mean(0, count), {}};
  for (Index first = 0; first < count; first += size) {
    found.of_islands.push_back(std::max(log_mean(first, size), found.log_evidence - kFarthest));
    // A few large weights lower the islands' mean, as those that were missed lower the whole.
    found.doubt += (found.log_evidence - found.of_islands.back()) / kIslands;
  }
  return found;
}

}  // namespace odevar::detail
