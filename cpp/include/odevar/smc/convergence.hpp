// Whether a history of chains describes their target.
#pragma once

#include <optional>

#include "odevar/kernels/sampler_state.hpp"

namespace odevar::detail {

// Of one quantity: the worse of what its location and its spread show.
struct Convergence {
  double effective = 0;  // draws, from the spread of the chains' means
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

// A value for each chain at each moment.
struct Traces {
  const double* data;
  Index chains, moments, between_moments;
};

// The middle and the spread of the central two thirds, which a few far values do not change.
struct Bulk {
  double middle, sd;

  explicit Bulk(const Traces& traces) {
    constexpr Index kSome = kSamplerUnit;
    std::array<double, kSome> some;
    for (Index i = 0; i < kSome; ++i)
      some[i] =
          traces.data[i % traces.moments * traces.between_moments + i * traces.chains / kSome];
    std::sort(some.begin(), some.end());
    middle = some[kSome / 2];
    sd = (some[kSome * 5 / 6] - some[kSome / 6]) / 2;
  }
};

inline constexpr double kFlatLikelihood = 1e-3;  // an sd of its log that is as good as none

template <class Statistic>
Convergence convergence_of(const Traces& traces, Statistic statistic) {
  const Index n = traces.chains, size = n / kIslands, half = traces.moments / 2;
  Eigen::ArrayXd means(n), rises(n);
  Pack squares = 0.0;
  for (Index i = 0; i < n; i += kPack) {
    Pack sum = 0.0, rise = 0.0;
    for (Index t = 0; t < traces.moments; ++t) {
      const Pack value = statistic(Pack::load(traces.data + t * traces.between_moments + i));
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
  return {std::min(variance * double(n - 1) / ((means - mean).square().mean() + 1e-300), draws),
          std::sqrt(1 + of_islands / (kIslands - 1) / within),
          std::abs(rises.sum()) / std::sqrt(rises.square().sum() + 1e-300)};
}

// Values are clipped, so that heavy tails and units do not matter. Empty if nearly all are within
// `slight` of each other.
inline std::optional<Convergence> convergence_of(const Traces& traces, double slight) {
  constexpr double kFarthest = 2.5;  // in sds
  const Bulk bulk(traces);
  if (!(bulk.sd > slight)) return {};
  const auto clipped = [&](Pack x) {
    return min(max((x - bulk.middle) * (1 / bulk.sd), -kFarthest), kFarthest);
  };
  const Convergence location = convergence_of(traces, clipped),
                    spread = convergence_of(traces, [&](Pack x) { return abs(clipped(x)); });
  return Convergence{std::min(location.effective, spread.effective),
                     std::max(location.r_hat, spread.r_hat),
                     std::max(location.drift, spread.drift)};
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
