// What odevar-bench can time. Each work adds its times and its answer to the report.
#pragma once

#include <map>

#include "bare.hpp"
#include "json.hpp"
#include "odevar/fit.hpp"
#include "odevar/gradient/gradient.hpp"
#include "odevar/optimize/optimum.hpp"
#include "odevar/smooth.hpp"
#include "odevar/tune.hpp"
#include "options.hpp"

namespace odevar::bench {

template <class Work>
double seconds_of(Work work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

struct Run {
  const Case& of;
  const Problem& problem;
  const Options& options;
  Workers& workers;
  Json& report;

  Solver euler() const { return {Method::euler, of.step}; }
  std::uint64_t seed() const { return options.seed; }
  Index steps() const { return Plan(problem, euler(), of.error).grids[0].steps(); }

  void time(const std::function<void()>& work, double particle_steps = 0) const {
    std::vector<double> seconds(options.repeats);
    for (double& each : seconds) each = seconds_of(work);
    report.add("all_seconds", seconds);
    std::sort(seconds.begin(), seconds.end());
    const double median = (seconds[(seconds.size() - 1) / 2] + seconds[seconds.size() / 2]) / 2;
    report.add("seconds", median);
    if (particle_steps > 0) report.add("ns_per_particle_step", 1e9 * median / particle_steps);
  }

  void time_filters(Index count, const std::function<void()>& work) const {
    report.add("particles", of.particles);
    report.add("steps", steps());
    time(work, double(count) * double(of.particles) * double(steps()));
  }
};

struct Outcome {
  double log_evidence = kNaN;
  Buffer<double> draws;  // (parameters, particles)
};

// All that a user waits for: the prior draws, the filter, and the final draws.
inline Outcome run_filter(const Case& of, const Plan& plan, std::uint64_t seed, Workers& workers) {
  const ParameterSets sets(of, seed, workers);
  ParticleFilter filter(plan, sets.points(), {of.particles, seed}, workers);
  filter.run();
  if (filter.log_evidence() == -kInfinity) throw std::runtime_error("every particle was lost");
  Outcome outcome{filter.log_evidence(), Buffer<double>(plan.dimension() * of.particles)};
  filter.final_parameters(outcome.draws.data());
  return outcome;
}

inline Json posterior_means(const Case& of, const double* draws) {
  Json means;
  for (const std::string& name : of.names) {
    means.add(name, std::accumulate(draws, draws + of.particles, 0.0) / double(of.particles));
    draws += of.particles;
  }
  return means;
}

inline void time_filter(const Run& run) {
  const Plan plan(run.problem, run.euler(), run.of.error);
  Workers alone(1);
  // This run also warms the caches for those that are timed.
  const double wall = seconds_of([&] { run_filter(run.of, plan, run.seed(), alone); });
  Outcome outcome;
  run.time_filters(1, [&] {
    outcome = {};
    outcome = run_filter(run.of, plan, run.seed(), run.workers);
  });
  run.report.add("serial_share", 1 - alone.parallel_seconds() / wall);
  run.report.add("log_evidence", outcome.log_evidence);
  run.report.add("posterior_means", posterior_means(run.of, outcome.draws.data()));
}

template <class Rhs>
void time_bare(const Run& run) {
  const ParameterSets sets(run.of, run.seed(), run.workers);
  const std::uint64_t key = derive_key(run.seed(), Purpose::multiplier);
  const Index steps = run.steps();
  double mean_sigma = kNaN;
  run.time_filters(
      1, [&] { mean_sigma = run_bare<Rhs>(run.of, sets.points(), steps, key, run.workers); });
  run.report.add("mean_sigma", mean_sigma);
}

// At the true parameters, as in the paper's Algorithm 1.
inline void time_smooth(const Run& run) {
  Smoothed found;
  run.time_filters(1, [&] {
    found = {};
    found = smooth(run.problem, run.of.truth, run.euler(), run.of.error,
                   {run.of.particles, run.seed()}, run.workers);
  });
  run.report.add("log_evidence", found.log_evidence);
  run.report.add("first_sigma", found.sigma(0, 0).mean());
}

// At the true parameters too.
inline void time_tune(const Run& run) {
  constexpr int kShapes = 100;
  GammaGrid grid;
  for (int i = 1; i <= kShapes; ++i) grid.shapes.push_back(5 * i);
  Search found;
  run.time_filters(kShapes, [&] {
    found = tune(run.problem, run.of.truth, run.euler(), grid, {run.of.particles, run.seed()},
                 run.workers);
  });
  run.report.add("shape", found.best.shape);
  run.report.add("log_evidence", found.log_evidence.maxCoeff());
}

// Of the log likelihood under dopri5, for sets from the truth to 10% above it.
inline void time_gradient(const Run& run) {
  const Plan plan(run.problem, {Method::dopri5, 0, 1e-8}, NoError{});
  Sets sets(plan.dimension(), run.of.particles);
  for (Index k = 0; k < sets.dimension; ++k) {
    for (Index i = 0; i < sets.count; ++i)
      sets.row(k)[i] = run.of.truth[k] * (1 + 0.1 * double(i) / double(sets.count));
  }
  Slopes found(0, 0);
  run.time([&] { found = Gradient(plan, run.workers).evaluate(sets.points()); });
  Json slopes;
  for (Index k = 0; k < sets.dimension; ++k) slopes.add(run.of.names[k], found.gradient.row(k)[0]);
  run.report.add("sets", sets.count);
  run.report.add("log_likelihood", found.log_likelihood[0]);
  run.report.add("gradient", slopes);
}

inline void time_optimize(const Run& run) {
  Optimum best;
  run.time([&] { best = optimize(run.problem, {{run.of.priors}}, {0, run.seed()}, run.workers); });
  if (best.starts.empty()) throw std::runtime_error("no start could be solved");
  Json values;
  for (std::size_t k = 0; k < run.of.names.size(); ++k)
    values.add(run.of.names[k], best.starts[0].at[k]);
  run.report.add("starts", Index(best.starts.size()));
  run.report.add("log_likelihood", best.starts[0].log_likelihood);
  run.report.add("best", values);
}

inline void time_fit(const Run& run) {
  FitSettings settings;
  settings.sampler.seed = run.seed();
  settings.sampler.particles = run.of.particles;
  Fit found{};
  run.time([&] { found = fit(run.problem, run.of.priors, settings, run.workers); });
  run.report.add("particles", run.of.particles);
  run.report.add("effective_draws", found.mixing.effective_draws);
  run.report.add("log_evidence", found.log_evidence);
  run.report.add("posterior_means", posterior_means(run.of, found.draws.data()));
}

inline const std::map<std::string, void (*)(const Run&)> kTimers = {
    {"filter", time_filter},     {"smooth", time_smooth},     {"tune", time_tune},
    {"gradient", time_gradient}, {"optimize", time_optimize}, {"fit", time_fit}};

}  // namespace odevar::bench
