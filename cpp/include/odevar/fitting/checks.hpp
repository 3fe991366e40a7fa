// Signs that the draws do not describe the posterior.
#pragma once

#include "odevar/fitting/sampling.hpp"

namespace odevar {

struct Mixing {
  std::vector<double> r_hat;  // of the islands, for each of the problem's parameters
  double effective_draws = 0;
  bool has_few_draws = false;
  bool is_unsettled = false;
  bool means_disagree = false, evidences_disagree = false;  // between the islands

  bool is_sound() const {
    return !(has_few_draws || is_unsettled || means_disagree || evidences_disagree);
  }
};

namespace detail {

struct Ranking {
  double between = 0;   // the variance of the islands' mean ranks, over that of all ranks
  double distinct = 1;  // values

  Ranking() = default;
  Ranking(const double* draws, Index count) {
    const Index size = count / kIslands;
    std::vector<std::pair<double, Index>> sorted(count);
    for (Index i = 0; i < count; ++i) sorted[i] = {draws[i], i / size};
    std::stable_sort(sorted.begin(), sorted.end(),
                     [](const auto& a, const auto& b) { return a.first < b.first; });
    const double n = double(count);
    double means[kIslands] = {};
    for (Index i = 0; i < count; ++i) {
      means[sorted[i].second] += (double(i) - (n - 1) / 2) / double(size);
      distinct += i > 0 && sorted[i].first != sorted[i - 1].first;
    }
    for (const double mean : means) between += mean * mean / (kIslands - 1) / ((n * n - 1) / 12);
  }
};

}  // namespace detail

// Compares the islands, on ranks so that heavy tails and units do not matter. The caller keeps
// `kept` of the draws.
inline Mixing check_mixing(const Sampled& posterior, Index parameters, Index kept,
                           Workers& workers) {
  constexpr double kFewDraws = 100, kLargestRHat = 1.1, kMostCorrelation = 0.5;
  const Sets& sets = posterior.sets;
  const double islands = double(kIslands);
  std::vector<detail::Ranking> rankings(sets.dimension);
  workers.for_each(sets.dimension, [&](Index k, int) { rankings[k] = {sets.row(k), sets.count}; });
  Mixing mixing;
  double mean_between = 0;
  for (Index k = 0; k < sets.dimension; ++k) {
    const double between = rankings[k].between;
    mean_between += between / double(sets.dimension);
    if (k >= parameters) continue;
    mixing.r_hat.push_back(1 / std::sqrt(std::max(1 - between * (islands - 1) / islands, 1e-6)));
    mixing.means_disagree |= mixing.r_hat.back() > kLargestRHat;
  }
  const double distinct = rankings.empty() ? 1 : rankings[0].distinct;
  mixing.effective_draws =
      std::min({islands / std::max(mean_between, 1e-300), distinct, double(kept)});
  mixing.has_few_draws = mixing.effective_draws < kFewDraws;
  mixing.is_unsettled = posterior.correlation > kMostCorrelation || posterior.may_miss_a_mode;
  mixing.evidences_disagree = posterior.log_evidence_error > 1 && !mixing.is_unsettled;
  return mixing;
}

inline Mixing check_mixing(const Sampled& posterior, Index parameters, Index kept) {
  Workers serial;
  return check_mixing(posterior, parameters, kept, serial);
}

// Of sets a little way from the draws. Failures there may have cut the posterior off.
struct NearbyFailures {
  double share = 0;
  bool matter = false;
  Failure example;
};

namespace detail {

// An argument that the parameters alone put out of range fails at its column's first value.
inline bool is_due_to_the_solve(const Problem& problem, const Failure& failure) {
  if (failure.cause != Cause::invalid_argument) {
    return failure.cause != Cause::none && failure.cause != Cause::impossible_value &&
           failure.cause != Cause::error_overflow;
  }
  std::size_t row = failure.row, experiment = 0;
  const auto rows = [&]() -> auto& { return problem.experiments[experiment].observations.rows; };
  for (; row >= rows().size(); ++experiment) row -= rows().size();
  for (std::size_t earlier = 0; earlier < row; ++earlier) {
    for (const Measurement& y : rows()[earlier].measurements) {
      if (y.column == failure.column) return true;
    }
  }
  return false;
}

}  // namespace detail

// A failure cuts nothing off if the likelihood has died away before it, as on the way to a blow-up.
inline NearbyFailures check_failures(const Sampling& sampling, const Sampled& posterior,
                                     const ErrorModel& error) {
  constexpr double kMostFailed = 0.02, kDeadFall = 10;
  constexpr int kHalvings = 6;
  std::vector<Index> origins;
  const Sets nearby = posterior.nearby(sampling.own_priors(), 128, 0.3, &origins);
  const auto probe = [&](const Sets& sets) {
    return sampling.probe({posterior.solver}, error, sets.points());
  };
  const std::vector<Failure> failures = probe(nearby).failures;
  const std::vector<Index> failed = those(nearby.count, [&](Index i) {
    return detail::is_due_to_the_solve(sampling.problem, failures[i]);
  });
  if (failed.empty()) return {};
  NearbyFailures found{double(failed.size()) / double(nearby.count), false, failures[failed[0]]};
  if (found.share <= kMostFailed) return found;
  std::vector<Index> starts;
  for (const Index i : failed) starts.push_back(origins[i]);
  Sets sound = select(posterior.sets.points(), starts), lost = select(nearby.points(), failed);
  std::vector<double> falls(sound.count);
  for (int halving = 0; halving < kHalvings; ++halving) {
    Sets middle = sound;
    for (std::size_t i = 0; i < middle.values.size(); ++i)
      middle.values[i] = (sound.values[i] + lost.values[i]) / 2;
    const std::vector<double> values = probe(middle).log_likelihood;
    for (Index i = 0; i < middle.count; ++i) {
      const bool is_sound = std::isfinite(values[i]);
      if (is_sound) falls[i] = posterior.log_likelihood[starts[i]] - values[i];
      for (Index k = 0; k < middle.dimension; ++k)
        (is_sound ? sound : lost).row(k)[i] = middle.row(k)[i];
    }
  }
  const auto cliffs = those(sound.count, [&](Index i) { return falls[i] < kDeadFall; });
  found.matter = double(cliffs.size()) > kMostFailed * double(nearby.count);
  return found;
}

}  // namespace odevar
