// The posterior of random dynamics, from unbiased estimates of the likelihood, so that it is exact:
// by importance sampling or, where that is wasteful, by chains (pseudo-marginal; Andrieu and
// Roberts 2009).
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
#include "odevar/fitting/noisy_importance.hpp"
#include "odevar/fitting/noisy_search.hpp"

namespace odevar::detail {

inline Mode mode_of(const Hill& hill) {
  const Eigen::MatrixXd covariance = outer(hill.root, hill.root);
  const double log_volume = Cholesky(covariance).log_volume();
  return {hill.at, covariance, hill.height,
          hill.height + log_volume + 0.5 * kLogTwoPi * double(hill.at.size())};
}

// Empty if the weights stay uneven. Each batch is kept under the run's name.
inline std::optional<Sampled> by_importance(const Sampling& sampling, const NoisySearch& search,
                                            const std::vector<Mode>& modes, const Run& run,
                                            double cost) {
  constexpr double kLittleWork = 1e9;  // up to which all draws are made effective, and not half
  constexpr double kLeastDraws = 512, kRounding = 1e-9;
  const Priors& priors = search.scale.priors;
  const std::uint64_t seed = sampling.settings.seed;
  const BatchLikelihood likelihood = sampling.evaluator(run.solver, run.error);
  const double enough = std::max(0.5 * double(run.particles), kLeastDraws);
  // For each point: its first coordinate, which shows that it is the same, and its log likelihood.
  std::vector<double> record;
  if (sampling.hooks.recall) record = sampling.hooks.recall(run).value_or(record);
  const auto values_of = [&](const auto& points, const std::vector<Index>& which) {
    return select(values_at(priors, points).points(), which);
  };
  AdaptiveImportance sampler(modes, spread_of(priors), derive_key(seed, Purpose::mixture));
  Sampled posterior;
  const auto wanted = [&] {
    return cost * double(sampler.count()) < kLittleWork ? 2 * enough : enough;
  };
  for (Index size; (size = next_batch(sampler, wanted())) > 0; ++posterior.stages) {
    const std::vector<Eigen::VectorXd> batch = sampler.propose(size);
    const Index first = 2 * sampler.count();
    Eigen::MatrixXd columns(priors.size(), size);
    bool is_known = Index(record.size()) >= first + 2 * size;
    for (Index i = 0; i < size; ++i) {
      columns.col(i) = batch[i];
      is_known = is_known &&
                 std::abs(record[first + 2 * i] - batch[i][0]) < kRounding * search.scale.widths[0];
    }
    const Eigen::VectorXd log_priors = search.log_prior(columns);
    if (!is_known) {
      const auto allowed = those(size, [&](Index i) { return std::isfinite(log_priors[i]); });
      std::vector<double> values(allowed.size());
      if (!allowed.empty())
        likelihood(values_of(batch, allowed).points(),
                   derive_key(seed, Purpose::nested, std::uint64_t(first)), values.data());
      record.resize(first);
      for (const Eigen::VectorXd& point : batch)
        record.insert(record.end(), {point[0], -kInfinity});
      for (std::size_t i = 0; i < allowed.size(); ++i)
        record[first + 2 * allowed[i] + 1] = values[i];
      if (sampling.hooks.remember) sampling.hooks.remember(run, record);
    }
    std::vector<double> log_posteriors(size);
    for (Index i = 0; i < size; ++i) log_posteriors[i] = log_priors[i] + record[first + 2 * i + 1];
    sampler.take_in(batch, log_posteriors);
    if (sampling.hooks.progress)
      sampling.hooks.progress(std::min(sampler.effective / wanted(), 1.0));
  }
  if (sampler.effective < enough) return {};
  const std::vector<Index> chosen = sampler.resampled(run.particles);
  posterior.sets = values_of(sampler.points, chosen);
  for (const Index i : chosen) posterior.log_likelihood.push_back(record[2 * i + 1]);
  posterior.log_evidence = sampler.log_evidence;
  posterior.log_evidence_error = sampler.log_evidence_error;
  posterior.evaluations = sampler.count();
  posterior.effective = sampler.effective;
  return posterior;
}

inline Sampled by_chains(const Sampling& sampling, const std::vector<Mode>& modes, const Run& run,
                         double cost) {
  constexpr Index kLeastSweeps = 8;
  Sampling::Course course{sampling.limits_for(run, cost), sampling.target(run, {0, cost})};
  course.limits.least_sweeps = sampling.effort * kLeastSweeps;
  course.limits.most_work = double(sampling.effort) * sampling_work(run.unknowns);
  course.target.likelihood = sampling.evaluator(run.solver, run.error);
  course.target.prepare = [cost](SamplerState&) { return cost; };
  course.target.guess = approximate(modes, sampling.own_priors(), modes);
  return *sampling.run(run, course);
}

ODEVAR_ENTRY Sampled sample_by_particles(const Sampling& sampling, const SolverRequest& solver) {
  constexpr Index kStarts = 6;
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
  const auto run = [&](const char* part) {
    return sampling.run_of(capped, NoiseParticles{int(top.particles)}, part);
  };
  const double cost = search.surface().cost * top.particles;
  std::optional<Sampled> weighed;
  if (!modes.modes.empty())
    weighed = by_importance(sampling, search, modes.modes, run("importance"), cost);
  Sampled posterior = weighed ? *weighed : by_chains(sampling, modes.modes, run("chains"), cost);
  posterior.solver = solver;
  posterior.modes = std::move(modes);
  posterior.inner_particles = Index(top.particles);
  return posterior;
}

ODEVAR_ENTRY Halving halve_step(const Sampling& sampling, const SolverRequest& solver,
                                int particles, const Sets& all) {
  constexpr double kWork = 5e9, kLeastDraws = 48, kMostDraws = 256;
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
  if (!lost.empty())
    found.failures = {share, share > NearbyFailures::kMostShare, own.failures[lost[0]]};
  const auto needs_steps = [](const RandomCourse& course) { return course.needs_steps(); };
  if (std::none_of(random.courses.begin(), random.courses.end(), needs_steps)) return found;
  std::vector<double> gaps(draws.count);
  sampling.evaluator(solver, NoiseParticles{particles, 2})(draws.points(), 1, gaps.data());
  // The error is of first order, so a step of 0 moves twice as far as half the step does.
  for (Index i = 0; i < draws.count; ++i) gaps[i] = 2 * (own.log_likelihood[i] - gaps[i]);
  found.shifts = shifts_by(gaps, draws, sampling.problem.parameters);
  if ((found.culprit = surely_misplaced(found.shifts, gaps)) < 0) return found;
  const double step = RandomRun(random, first).longest_steps[0];
  found.sufficient_step =
      round_down(step * kNegligibleShift / std::abs(found.shifts[found.culprit]));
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
