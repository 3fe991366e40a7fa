// Signs that the draws do not describe the posterior.
#pragma once

#include "odevar/fitting/sampling.hpp"
#include "odevar/numerics/sorting.hpp"

namespace odevar {

namespace detail {

// Of draws that were made by other means. Runs of neighbours stand for chains.
inline std::vector<Convergence> convergence_of(const Sets& sets) {
  constexpr Index kChains = 64;
  const Index moments = sets.count / kChains;
  std::vector<Convergence> all;
  std::vector<double> traces(sets.count);
  for (Index k = 0; k < sets.dimension; ++k) {
    for (Index i = 0; i < moments * kChains; ++i)
      traces[i % moments * kChains + i / moments] = sets.row(k)[i];
    all.push_back(
        convergence_of({traces.data(), kChains, moments, kChains}, 0.0).value_or(Convergence{1}));
  }
  return all;
}

}  // namespace detail

// The caller keeps `kept` of the draws.
inline Mixing check_mixing(const Sampled& posterior, Index parameters, Index kept) {
  constexpr double kFewDraws = 100, kLargestRHat = 1.1, kMostCorrelation = 0.5;
  const std::vector<detail::Convergence> rows = posterior.convergence.empty()
                                                    ? detail::convergence_of(posterior.sets)
                                                    : posterior.convergence;
  Mixing mixing;
  mixing.effective_draws =
      std::min(posterior.effective > 0 ? posterior.effective : kInfinity, double(kept));
  for (Index k = 0; k < parameters; ++k) {
    mixing.r_hat.push_back(rows[k].r_hat);
    mixing.means_disagree |= rows[k].r_hat > kLargestRHat;
    if (posterior.effective == 0)
      mixing.effective_draws = std::min(mixing.effective_draws, rows[k].effective);
  }
  for (const Index k : posterior.unsettled) {
    if (k < parameters) mixing.unsettled.push_back(k);
  }
  detail::sort_stably(mixing.unsettled,
                      [&](Index a, Index b) { return rows[a].effective < rows[b].effective; });
  mixing.has_few_draws = mixing.effective_draws < kFewDraws;
  mixing.is_unsettled = posterior.correlation > kMostCorrelation || posterior.may_miss_a_mode;
  mixing.evidences_disagree = posterior.log_evidence_error > 1 && !mixing.is_unsettled;
  return mixing;
}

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
  constexpr double kDeadFall = 10;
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
  if (found.share <= NearbyFailures::kMostShare) return found;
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
  found.matter = double(cliffs.size()) > NearbyFailures::kMostShare * double(nearby.count);
  return found;
}

}  // namespace odevar
