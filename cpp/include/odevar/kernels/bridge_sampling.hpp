// The evidence by bridge sampling (Meng and Wong 1996), from draws of the posterior and independent
// ones from a density q. It does not depend on how well the tempering kept up, and needs far less
// of q than importance sampling does.
#pragma once

#include "odevar/kernels/kernel.hpp"

namespace odevar::detail {

struct Bridged {
  double log_evidence;
  double points;  // effective ones, of either sample, that lie where the two meet
};

// Of one of so many equal parts of both samples. `effective` counts the posterior's draws in it.
inline Bridged bridge(const Overlap& log_ratios, Index part, Index parts, double effective) {
  constexpr int kMostRounds = 100;
  const auto mean_share = [&](const std::vector<double>& values, double level, double sign) {
    const Index count = Index(values.size()) / parts;
    Pack sum = 0.0;
    for (Index i = part * count; i < (part + 1) * count; i += kPack) {
      const Pack value = Pack::load(&values[i]),
                 gap = sign * (level - where(value == value, value, -kInfinity));
      sum += 1.0 / (1.0 + exp(min(max(gap, -700.0), 700.0)));
    }
    return sum_of(sum) / double(count);
  };
  const Index count = Index(log_ratios.at_particles.size()) / parts;
  std::vector<double> sorted(log_ratios.at_particles.begin() + part * count,
                             log_ratios.at_particles.begin() + (part + 1) * count);
  std::nth_element(sorted.begin(), sorted.begin() + count / 2, sorted.end());
  const double draws = double(log_ratios.at_draws.size()) / double(parts);
  // The best level is that at which both samples have as many points in the overlap.
  double level = sorted[count / 2], points = 0, change = kInfinity;
  for (int round = 0; round < kMostRounds && std::abs(change) > 1e-4; ++round) {
    const double of_draws = draws * mean_share(log_ratios.at_draws, level, 1),
                 of_particles = effective * mean_share(log_ratios.at_particles, level, -1);
    // Far from there both shares are exponential in the level, and a whole step would overshoot.
    level += change =
        (of_draws + of_particles > 0.2 * effective ? 1 : 0.5) * std::log(of_draws / of_particles);
    points = std::min(of_draws, of_particles);
  }
  return {level + std::log(effective / draws), points};
}

// Empty if the samples do not meet.
inline std::optional<Evidence> bridged_evidence(const Overlap& log_ratios, double effective) {
  constexpr double kLeastPoints = 1, kFarthest = 5;
  if (log_ratios.at_draws.empty()) return {};
  const Bridged whole = bridge(log_ratios, 0, 1, effective);
  if (!(whole.points > kLeastPoints)) return {};
  // With less than a point or two in each island, their spread cannot tell the error.
  Evidence found{whole.log_evidence, {}, std::min(double(kIslands) / whole.points, 1.0) / 2};
  for (Index island = 0; island < kIslands; ++island) {
    const double gap = bridge(log_ratios, island, kIslands, effective / kIslands).log_evidence -
                       whole.log_evidence;
    found.of_islands.push_back(whole.log_evidence +
                               (gap > -kFarthest ? std::min(gap, kFarthest) : -kFarthest));
  }
  return found;
}

}  // namespace odevar::detail
