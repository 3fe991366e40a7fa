// The posterior of random dynamics. The chains run on an unbiased estimate of the likelihood, so
// their target is exact (pseudo-marginal; Andrieu and Roberts 2009).
#pragma once

#include "odevar/filter/random_likelihood.hpp"
#include "odevar/fitting/examination.hpp"
#include "odevar/fitting/filter_jobs.hpp"
#include "odevar/numerics/dense.hpp"
#include "odevar/problem/process_noise.hpp"

namespace odevar::detail {

ODEVAR_ENTRY Sampled sample_by_particles(const Sampling& sampling, const SolverRequest& solver);

ODEVAR_ENTRY Halving halve_step(const Sampling& sampling, const SolverRequest& solver,
                                int particles, const Sets& draws);

ODEVAR_ENTRY const ParticleMethods* particle_methods();

}  // namespace odevar::detail

#if ODEVAR_DEFINES(RANDOM)
#include "odevar/fitting/noisy_search.hpp"

namespace odevar::detail {

inline Mode mode_of(const Hill& hill) {
  const Eigen::MatrixXd covariance = outer(hill.root, hill.root);
  const double log_volume = Cholesky(covariance).log_volume();
  return {hill.at, covariance, hill.height,
          hill.height + log_volume + 0.5 * kLogTwoPi * double(hill.at.size())};
}

ODEVAR_ENTRY Sampled sample_by_particles(const Sampling& sampling, const SolverRequest& solver) {
  constexpr Index kStarts = 6, kLeastSweeps = 8;
  // About the best for the work (Doucet, Pitt, Deligiannidis and Kohn 2015).
  constexpr double kVariance = 1;
  // A wild proposal must not take far longer than the posterior's own paths.
  constexpr double kRoomForSteps = 20, kLeastSteps = 2000;
  constexpr double kFarBelow = 15;  // in height, where a mode holds no mass
  NoisySearch search(sampling, solver, NoisyObjective::free_posterior);
  const std::vector<NoisySearch::End> ends = search.search(kStarts);
  Modes modes{{}, Modes::searched};
  for (const NoisySearch::End& end : ends) {
    if (end.is_summit && end.hill.height > ends[0].hill.height - kFarBelow)
      modes.modes.push_back(mode_of(end.hill));
  }
  Hill top = ends[0].hill;
  for (int trial = 0; trial < 2; ++trial) {
    search.surface().appraise(top, derive_key(sampling.settings.seed, Purpose::ensemble, trial));
    if (top.height > -kInfinity) search.surface().adjust_particles(top, kVariance);
  }
  if (top.height == -kInfinity) top.particles = Hill{}.particles;
  SolverRequest capped = solver;
  if (solver.max_steps == 0 && top.height > -kInfinity)
    capped.max_steps = Index(std::max(kRoomForSteps * search.most_steps, kLeastSteps));
  const Run run = sampling.run_of(capped, NoiseParticles{int(top.particles)}, "chains");
  const double cost = search.surface().cost * top.particles;
  Sampling::Course course{sampling.limits_for(run, cost), sampling.target(run, {0, cost})};
  course.limits.least_sweeps = sampling.effort * kLeastSweeps;
  course.limits.most_work = double(sampling.effort) * sampling_work(run.unknowns);
  course.target.likelihood = sampling.evaluator(capped, run.error);
  course.target.prepare = [cost](SamplerState&) { return cost; };
  course.target.guess = approximate(modes.modes, sampling.own_priors(), 1);
  Sampled posterior = *sampling.run(run, course);
  posterior.solver = solver;
  posterior.modes = std::move(modes);
  posterior.inner_particles = Index(top.particles);
  return posterior;
}

ODEVAR_ENTRY Halving halve_step(const Sampling& sampling, const SolverRequest& solver,
                                int particles, const Sets& all) {
  constexpr double kWork = 5e9, kLeastDraws = 48, kMostDraws = 256;
  constexpr double kMostShift = 0.8;  // which puts 12% outside a 95% interval
  constexpr double kSure = 3.3, kMostFailed = 0.02;
  const Plan plan(sampling.problem, solver.solver(), NoiseParticles{particles});
  const RandomPlan random(plan);
  const Points first = one_of(all.points(), 0);
  const double cost = particles * random.courses[0].step_cost() *
                      estimate_of(random, first, {kTile}, false, sampling.workers).steps;
  const Sets draws =
      select(all.points(),
             spaced(all.count, Index(std::clamp(kWork / (cost + 1), kLeastDraws, kMostDraws))));
  const Explained own = sampling.probe({solver}, NoiseParticles{particles}, draws.points());
  const std::vector<Index> lost = those(draws.count, [&](Index i) {
    const Cause cause = own.failures[i].cause;
    return cause == Cause::negative_rate || cause == Cause::too_many_reactions;
  });
  Halving found;
  const double share = double(lost.size()) / double(draws.count);
  if (!lost.empty()) found.failures = {share, share > kMostFailed, own.failures[lost[0]]};
  const auto needs_steps = [](const RandomCourse& course) { return course.needs_steps(); };
  if (std::none_of(random.courses.begin(), random.courses.end(), needs_steps)) return found;
  std::vector<double> gaps(draws.count);
  sampling.evaluator(solver, NoiseParticles{particles, 2})(draws.points(), 1, gaps.data());
  // The error is of first order, so a step of 0 moves twice as far as half the step does.
  for (Index i = 0; i < draws.count; ++i) gaps[i] = 2 * (own.log_likelihood[i] - gaps[i]);
  found.shifts = shifts_by(gaps, draws, sampling.problem.parameters);
  gaps = select(gaps, those(draws.count, [&](Index i) { return std::isfinite(gaps[i]); }));
  const Eigen::Map<const Eigen::ArrayXd> finite(gaps.data(), Index(gaps.size()));
  if (finite.size() < 2) return found;
  const double error = std::sqrt((finite - finite.mean()).square().mean() / double(finite.size()));
  const auto worst = std::max_element(found.shifts.begin(), found.shifts.end(),
                                      [](double a, double b) { return std::abs(a) < std::abs(b); });
  if (std::abs(*worst) < std::max(kMostShift, kSure * error)) return found;
  found.culprit = worst - found.shifts.begin();
  const double step = RandomRun(random, first).longest_steps[0];
  found.sufficient_step = round_down(step * kNegligibleShift / std::abs(*worst));
  return found;
}

ODEVAR_ENTRY const ParticleMethods* particle_methods() {
  static constexpr ParticleMethods kMethods{random_motion,
                                            [](const Plan& plan) { return std::make_shared<const RandomPlan>(plan); },
                                            estimate_likelihoods,
                                            draw_random_paths,
                                            sample_by_particles,
                                            halve_step,
                                            choose_carrier,
                                            for_the_mean};
  return &kMethods;
}

}  // namespace odevar::detail
#endif
