// Whether an extended Kalman filter can stand for random dynamics, by a few small particle filters.
#pragma once

#include "odevar/fitting/marginal.hpp"
#include "odevar/fitting/posterior.hpp"

namespace odevar::detail {

struct GaussianCheck {
  const char* obstacle = nullptr;    // why particles cannot follow the problem, if they cannot
  double by_particles = -kInfinity;  // their best log likelihood
  bool is_far_off = false;
  Index culprit = -1;  // an unknown whose mean they would move, by `shift` sds
  double shift = 0;
};

// `own` are the filter's draws, or its best fit, and `log_likelihoods` are its values there.
ODEVAR_ENTRY GaussianCheck check_gaussian(const Problem& problem, const Priors& priors, Points own,
                                          const std::vector<double>& log_likelihoods,
                                          Workers& workers);

}  // namespace odevar::detail

#if ODEVAR_DEFINES(RANDOM)
#include "odevar/filter/random_likelihood.hpp"
#include "odevar/problem/process_noise.hpp"

namespace odevar::detail {

ODEVAR_ENTRY GaussianCheck check_gaussian(const Problem& problem, const Priors& priors, Points own,
                                          const std::vector<double>& log_likelihoods,
                                          Workers& workers) {
  constexpr Index kRepeats = 8, kPriorDraws = 32, kOwnDraws = 128;
  constexpr int kFewParticles = 256, kParticles = 1024;
  // For the own draws. With noisier estimates, their bias would pass for a shift.
  constexpr double kMostWork = 3e9, kMostVariance = 2;
  // Larger counts and faster rates are what the filter is for, and would take particles long.
  constexpr Index kMostSteps = 2000;
  // An unbiased estimate exceeds the truth by this much with a chance below e^-10.
  constexpr double kBeyondChance = 10;
  GaussianCheck found;
  if (!problem.is_random() || is_linear_gaussian(problem)) return found;
  for (const Experiment& each : problem.experiments) {
    if ((found.obstacle = RandomCourse::obstacle(each))) return found;
  }
  SolverRequest brief;
  brief.max_steps = kMostSteps;
  double cost = 0;  // of a particle, in the latest estimates
  const auto estimate = [&](const Sets& sets, int particles) {
    const Plan plan(problem, brief.solver(), NoiseParticles{particles});
    const RandomPlan random(plan);
    std::vector<double> values;
    for (const FilterEstimate& each :
         estimate_likelihoods(random, sets.points(), sets.count, 0, false, workers)) {
      values.push_back(each.log_likelihood);
      found.by_particles = std::max(found.by_particles, each.log_likelihood);
      cost = each.steps * random.courses[0].step_cost();
    }
    return values;
  };
  estimate(priors.draw(kPriorDraws, 0, workers), kFewParticles);
  const auto highest = std::max_element(log_likelihoods.begin(), log_likelihoods.end());
  const std::vector<double> repeats = estimate(
      select(own, std::vector<Index>(kRepeats, highest - log_likelihoods.begin())), kParticles);
  double variance = 0;
  for (const double value : repeats)
    variance += std::pow(value - mean_of(repeats), 2) / (kRepeats - 1);
  if (own.count >= kOwnDraws && variance < kMostVariance &&
      cost * kParticles * kOwnDraws < kMostWork) {
    const std::vector<Index> chosen = spaced(own.count, kOwnDraws);
    const Sets draws = select(own, chosen);
    std::vector<double> gaps = estimate(draws, kParticles);
    for (Index i = 0; i < draws.count; ++i) gaps[i] -= log_likelihoods[chosen[i]];
    const std::vector<double> shifts = shifts_by(gaps, draws, draws.dimension);
    if ((found.culprit = surely_misplaced(shifts, gaps)) >= 0) found.shift = shifts[found.culprit];
  }
  found.is_far_off = found.by_particles > *highest + kBeyondChance;
  return found;
}

}  // namespace odevar::detail
#endif
