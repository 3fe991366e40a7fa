// The likelihood of random dynamics, and their paths given the data: a filter for each set.
#pragma once

#include "odevar/filter/filter.hpp"
#include "odevar/filter/random_motion.hpp"

namespace odevar::detail {

inline constexpr int kUsualParticles = 2048;

// A set's draws follow from the key and from its number, counted from `first_number`.
ODEVAR_ENTRY std::vector<FilterEstimate> estimate_likelihoods(const RandomPlan& plan, Points sets,
                                                              std::uint64_t key, Index first_number,
                                                              bool by_row, Workers& workers);

// One path for each set, given whatever values the data hold, as (rows, states, sets).
ODEVAR_ENTRY void draw_random_paths(const Plan& plan, Points sets, std::uint64_t seed,
                                    Workers& workers, double* x);

// The log likelihood of the first set, and that at half the step. Empty unless they clearly differ.
ODEVAR_ENTRY std::vector<double> likelihoods_by_halving(const Problem& problem,
                                                        const Solver& solver, Points sets,
                                                        Workers& workers);

#if ODEVAR_DEFINES(RANDOM)
inline Points one_of(Points sets, Index set) {
  return {sets.data + set, sets.dimension, 1, sets.stride};
}

// Threads take sets, unless those are too few, and a filter has chunks to share out.
template <class Filter>
void for_each_filter(Index count, Index particles, Workers& workers, Filter filter) {
  if (count >= workers.threads() || particles <= kChunk)
    return workers.for_each(count, [&](Index set, int) { filter(set); });
  for (Index set = 0; set < count; ++set) filter(set);
}

inline FilterEstimate estimate_of(const RandomPlan& plan, Points set,
                                  const FilterSettings& settings, bool by_row, Workers& workers) {
  constexpr double kCollapsed = 2;  // effective particles
  RandomRun run(plan, set);
  ParticleFilter filter(plan.plan, set, settings, workers, {}, run.motion());
  FilterEstimate found;
  Failure fault, collapse;
  for (int row = 0; !filter.done(); ++row) {
    filter.advance();
    const Cause cause = filter.failure().cause;
    if (cause == Cause::negative_rate || cause == Cause::too_many_reactions)
      fault = filter.failure();
    const double effective = filter.reports().back().effective_size;
    if (effective < std::min(found.least_effective, kCollapsed)) collapse = {Cause::collapsed, row};
    found.least_effective = std::min(found.least_effective, effective);
  }
  found.log_likelihood = filter.log_evidence();
  found.steps = double(run.steps);
  found.failure = found.log_likelihood == -kInfinity ? filter.failure()
                  : fault.cause != Cause::none       ? fault
                                                     : collapse;
  if (!by_row) return found;
  for (const ObservationReport& report : filter.reports())
    found.rows.push_back(report.log_evidence);
  found.rows.resize(plan.plan.problem.rows(), -kInfinity);
  return found;
}

ODEVAR_ENTRY std::vector<FilterEstimate> estimate_likelihoods(const RandomPlan& plan, Points sets,
                                                              std::uint64_t key, Index first_number,
                                                              bool by_row, Workers& workers) {
  const int given = plan.plan.noise_particles()->count, particles = given ? given : kUsualParticles;
  std::vector<FilterEstimate> all(sets.count);
  for_each_filter(sets.count, particles, workers, [&](Index set) {
    const FilterSettings settings{particles, derive_key(key, Purpose::nested, first_number + set)};
    all[set] = estimate_of(plan, one_of(sets, set), settings, by_row, workers);
  });
  return all;
}

ODEVAR_ENTRY std::vector<double> likelihoods_by_halving(const Problem& problem,
                                                        const Solver& solver, Points sets,
                                                        Workers& workers) {
  constexpr int kRuns = 6, kParticles = 512;
  constexpr double kNotable = 2, kSure = 4;  // in log likelihood, and in standard errors
  Rows copies;
  sets.load(0, 1, packs_for(kRuns), copies);
  std::vector<double> means;
  double variance = 0;  // of their difference
  for (const int level : {1, 2}) {
    const Plan plan(problem, solver, NoiseParticles{kParticles, double(level)});
    double sum = 0, squares = 0;
    for (const FilterEstimate& each : estimate_likelihoods(
             RandomPlan(plan), as_points(copies, kRuns), level, 0, false, workers)) {
      sum += each.log_likelihood;
      squares += each.log_likelihood * each.log_likelihood;
    }
    means.push_back(sum / kRuns);
    variance += std::max(squares - sum * sum / kRuns, 0.0) / (kRuns * (kRuns - 1));
  }
  const double gap = std::abs(means[0] - means[1]);
  return gap > kNotable && gap > kSure * std::sqrt(variance) ? means : std::vector<double>{};
}

// One ancestral line of a filter is a draw of the path given the data, but for a bias at each time
// that falls as the particles that are effective there grow. A pilot shows how many that takes.
inline Index particles_for_paths(const RandomPlan& plan, Points sets, Workers& workers) {
  constexpr double kEffective = 16, kLeast = 128, kMost = 8192, kPilot = 1024;
  constexpr double kMostWork = 1e8;  // for each path
  const FilterEstimate pilot = estimate_of(plan, one_of(sets, 0), {Index(kPilot)}, false, workers);
  const double needed = kEffective * kPilot / std::max(pilot.least_effective, 1.0);
  const double affordable = kMostWork / (pilot.steps * plan.courses[0].step_cost() + 1);
  return round_up(Index(std::clamp(std::min(needed, affordable), kLeast, kMost)), kTile);
}

// Of all rows, up to the last that has a value or else the first of the last experiment.
inline Index rows_to_filter(const Problem& problem) {
  const std::vector<Observation>& last = problem.experiments.back().observations.rows;
  auto blank = last.end();
  while (blank - 1 != last.begin() && blank[-1].measurements.empty()) --blank;
  return problem.rows() - (last.end() - blank);
}

// Goes on from one of the filter's particles by itself, so that a forecast is not of survivors
// alone.
inline void draw_forecast(const RandomRun& run, Points set, const Cloud& cloud, Index particle,
                          Index rows, std::uint64_t key, double* x, Index stride) {
  const RandomCourse& course = run.plan.courses.back();
  const Index legs = Index(course.observations.rows.size());
  Rows parameters;
  set.load(0, 1, kTilePacks, parameters);
  Process process(course, true);
  process.bind(parameters);
  for (Index row = 0; row < course.carried_rows(); ++row)
    std::fill_n(process.carried(row), kTilePacks, Pack(cloud.sigma.at(row, particle)));
  for (Index leg = legs - rows; leg < legs; ++leg) {
    process.advance(leg, run.longest_steps.back(), key, 0);
    for (Index state = 0; state < course.states(); ++state, x += stride)
      *x = process.x().at(state, 0);
  }
}

// A filter that loses every particle is tried again with more, as the set itself may be sound.
inline void draw_smoothed_path(const RandomPlan& plan, Points set, FilterSettings settings,
                               Workers& workers, double* x, Index stride) {
  constexpr Index kMostTries = 3, kGrowth = 4;
  const Problem& problem = plan.plan.problem;
  const Index rows = rows_to_filter(problem), states = problem.states();
  for (Index i = 0; i < problem.rows() * states; ++i) x[i * stride] = kNaN;
  RandomRun run(plan, set);
  for (Index tries = 0; tries < kMostTries; ++tries, settings.particles *= kGrowth) {
    ParticleFilter filter(plan.plan, set, settings, workers, {}, run.motion());
    Buffer<double> history(rows * states * settings.particles);
    Ancestry ancestry(rows, states, settings.particles, history.data());
    filter.record_into(ancestry);
    for (Index row = 0; row < rows && !filter.done(); ++row) filter.advance();
    if (filter.log_evidence() == -kInfinity) continue;
    const auto last = Ancestor(scramble(settings.seed) % std::uint64_t(settings.particles));
    ancestry.trace(last, x, stride);
    if (rows == problem.rows()) return;
    return draw_forecast(run, set, filter.cloud(), filter.cloud().parent(last),
                         problem.rows() - rows, derive_key(settings.seed, Purpose::smoother),
                         x + rows * states * stride, stride);
  }
}

ODEVAR_ENTRY void draw_random_paths(const Plan& plan, Points sets, std::uint64_t seed,
                                    Workers& workers, double* x) {
  const RandomPlan random(plan);
  const auto has_values = [](const Experiment& each) {
    const std::vector<Observation>& rows = each.observations.rows;
    return std::any_of(rows.begin(), rows.end(),
                       [](const Observation& row) { return !row.measurements.empty(); });
  };
  const std::vector<Experiment>& experiments = plan.problem.experiments;
  if (sets.count == 0) return;
  if (std::none_of(experiments.begin(), experiments.end(), has_values)) {
    for (const RandomCourse& course : random.courses) {
      draw_free_paths(course, sets, seed = derive_key(seed, Purpose::smoother), workers, x);
      x += Index(course.observations.rows.size()) * course.states() * sets.count;
    }
    return;
  }
  const Index particles = particles_for_paths(random, sets, workers);
  for_each_filter(sets.count, particles, workers, [&](Index set) {
    draw_smoothed_path(random, one_of(sets, set),
                       {particles, derive_key(seed, Purpose::nested, set)}, workers, x + set,
                       sets.count);
  });
}
#endif

}  // namespace odevar::detail
