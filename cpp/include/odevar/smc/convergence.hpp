// Whether a history of chains describes their target.
#pragma once

#include <optional>

#include "odevar/kernels/traces.hpp"

namespace odevar::detail {

// Of one quantity: the worse of what its location and its spread show.
struct Convergence {
  double effective = 0;  // draws
  // Nested R-hat (Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman 2024), with an
  // island for a superchain.
  double r_hat = 1;
  double drift = 0;  // from the history's first half to its second, in standard errors

  // Chance exceeds each limit in about one of 10,000 trials.
  bool drifts(double leeway) const { return drift > 4 * std::sqrt(leeway); }

  bool passes(double wanted, double leeway) const {
    constexpr double kMostVariance = 4.3;  // eight islands measure one roughly
    return leeway * effective >= wanted && !drifts(leeway) &&
           r_hat * r_hat - 1 <= leeway * kMostVariance * double(kIslands) / wanted;
  }
};

inline constexpr double kFlatLikelihood = 1e-3;  // an sd of its log that is as good as none

// How many of a chain's values are worth one independent draw, by Geyer's (1992) initial positive
// sequence. `values` are moment after moment.
inline double repeats_by_lags(const std::vector<double>& values, Index chains, double mean) {
  const Index count = Index(values.size());
  const auto covariance = [&](Index lag) {
    Pack sum = 0.0;
    for (Index i = lag * chains; i < count; i += kPack)
      sum = fma(Pack::load(&values[i]) - mean, Pack::load(&values[i - lag * chains]) - mean, sum);
    return sum_of(sum);
  };
  const double variance = covariance(0) + 1e-300;
  double sum = variance + covariance(1);
  for (Index lag = 2; lag * chains < count; lag += 2) {
    const double pair = covariance(lag) + covariance(lag + 1);
    if (!(pair > 0)) break;
    sum += pair;
  }
  return 2 * sum / variance - 1;
}

template <class Statistic>
Convergence convergence_of(const Traces& traces, Statistic statistic) {
  const Index n = traces.chains, size = n / kIslands, half = traces.moments / 2;
  Eigen::ArrayXd means(n), rises(n);
  std::vector<double> values(n * traces.moments);
  Pack squares = 0.0;
  for (Index i = 0; i < n; i += kPack) {
    Pack sum = 0.0, rise = 0.0;
    for (Index t = 0; t < traces.moments; ++t) {
      const Pack value = statistic(Pack::load(traces.data + t * traces.between_moments + i));
      value.store(&values[t * n + i]);
      sum += value;
      squares = fma(value, value, squares);
      rise += value * double((t >= traces.moments - half) - (t < half));
    }
    (sum / double(traces.moments)).store(&means[i]);
    rise.store(&rises[i]);
  }
  const double draws = double(n * traces.moments), mean = means.mean();
  const double variance = std::max(sum_of(squares) / draws - mean * mean, 1e-12);
  double of_islands = 0;
  for (Index first = 0; first < n; first += size)
    of_islands += std::pow(means.segment(first, size).mean() - mean, 2);
  const double within = std::max(variance - of_islands / kIslands, 1e-6 * variance);
  // The spread of the chains' means sees a weak, slow part that the lags do not. It is too noisy
  // for the worst of many quantities to mean much, so it counts only beyond three standard errors.
  const double by_means = (means - mean).square().mean() * draws / (variance * double(n - 1));
  const double repeats = std::max(
      {repeats_by_lags(values, n, mean), by_means / (1 + 3 * std::sqrt(2 / double(n))), 1.0});
  return {draws / repeats, std::sqrt(1 + of_islands / (kIslands - 1) / within),
          std::abs(rises.sum()) / std::sqrt(rises.square().sum() + 1e-300)};
}

// Empty if nearly all values are within `slight` of each other.
inline std::optional<Convergence> convergence_of(const Traces& traces, double slight) {
  const Bulk bulk(traces);
  if (!(bulk.sd > slight)) return {};
  const auto clipped = [&](Pack x) { return bulk.clipped(x); };
  const Convergence location = convergence_of(traces, clipped),
                    spread = convergence_of(traces, [&](Pack x) { return abs(clipped(x)); });
  return Convergence{std::min(location.effective, spread.effective),
                     std::max(location.r_hat, spread.r_hat),
                     std::max(location.drift, spread.drift)};
}

// Of one moment with the next. It is 0 if nearly all values are within `slight` of each other.
inline double correlation_of(const Traces& traces, double slight) {
  const Bulk bulk(traces);
  if (!(bulk.sd > slight)) return 0;
  Pack sum = 0.0, squares = 0.0, jumps = 0.0;
  for (Index i = 0; i < traces.chains; i += kPack) {
    Pack before = bulk.clipped(Pack::load(traces.data + i));
    for (Index t = 1; t < traces.moments; ++t) {
      const Pack after = bulk.clipped(Pack::load(traces.data + t * traces.between_moments + i));
      sum += before + after;
      squares += fma(before, before, after * after);
      jumps = fma(after - before, after - before, jumps);
      before = after;
    }
  }
  const double count = 2 * double(traces.chains * (traces.moments - 1));
  return 1 - sum_of(jumps) / (sum_of(squares) - sum_of(sum) * sum_of(sum) / count + 1e-300);
}

// Of the slowest row over so many latest moments, less what chance adds to the worst of many.
inline double slowest_correlation(const SamplerState& state, const Target& target, Index latest) {
  const Particles& chains = state.particles;
  const Index d = chains.dimension(), moments = state.history.moments(chains);
  latest = std::min(latest, moments);
  double worst = 0;
  for (Index k = 0; k <= d; ++k) {
    const Traces traces{state.history.row(chains, moments - latest, k), chains.count(), latest,
                        History::size_of(chains)};
    const double own = correlation_of(traces, k < d ? 0 : kFlatLikelihood);
    worst = std::max(worst, std::pow(std::max(own, 0.0), target.leeway(k)));
  }
  const double pairs = double(chains.count() * (latest - 1));
  return worst - (1 - worst) * std::sqrt(2 * std::log(double(d + 1)) / pairs);
}

// Of each free coordinate, then of the log likelihood, which may well be constant.
inline std::vector<Convergence> convergence_of(const SamplerState& state, Workers& workers) {
  const Particles& chains = state.particles;
  const Index d = chains.dimension(), moments = state.history.moments(chains);
  std::vector<Convergence> all(d + 1);
  workers.for_each(d + 1, [&](Index k, int) {
    const Traces traces{state.history.row(chains, 0, k), chains.count(), moments,
                        History::size_of(chains)};
    all[k] = convergence_of(traces, k < d ? 0 : kFlatLikelihood)
                 .value_or(Convergence{k < d ? 1 : double(moments * chains.count())});
  });
  return all;
}

}  // namespace odevar::detail
