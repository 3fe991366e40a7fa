// Runs the sampler a stage at a time, and lets the caller take part between stages.
#pragma once

#include "odevar/fitting/effort.hpp"
#include "odevar/fitting/posterior.hpp"
#include "odevar/smc/sampler.hpp"

namespace odevar {

// A fit that started and could not finish.
struct FitError : std::runtime_error {
  enum class Reason { no_survivors, too_many_stages, out_of_reach, stiff };

  Reason reason;
  SolverRequest solver;
  Failure failure = {};   // with no survivors: of the draw that got furthest,
  Index prior_draws = 0;  // and how many were tried

  FitError(Reason why, const SolverRequest& with, const char* message)
      : std::runtime_error(message), reason(why), solver(with) {}
};

// One of a fit's runs of the sampler. Equal runs give equal results.
struct Run {
  SolverRequest solver;
  ErrorModel error;
  Index unknowns, particles;
  std::string part;  // empty for a scout
};

using BatchLikelihood = std::function<void(Points, std::uint64_t key, double* log_likelihood)>;

// Each is optional, and is called on the fit's own thread. An exception ends the fit.
struct FitHooks {
  // Stands in for the core's own likelihood, and must give the same numbers.
  std::function<BatchLikelihood(const SolverRequest&, const ErrorModel&)> likelihood = {};
  std::function<void(const Run&, Sampler&)> before_run = {};  // may resume the sampler
  std::function<void(const Run&, const SamplerState&)> after_stage = {};
  // May make a whole run by other means, such as moves that suit a population.
  std::function<std::optional<Sampled>(const Run&)> other_sampler = {};
  // Keep other results that took long to find.
  std::function<void(const Run&, const std::vector<double>&)> remember = {};
  std::function<std::optional<std::vector<double>>(const Run&)> recall = {};
};

// What all runs of the sampler within one fit have in common.
struct Sampling {
  const Problem& problem;
  Priors priors;  // the problem's, then the error model's
  SamplerSettings settings;
  Workers& workers;
  FitHooks hooks = {};
  std::vector<std::vector<double>> hints = {};      // further starts for the climbs; NaN is a gap
  std::vector<std::pair<int, int>> couplings = {};  // as in Unknowns
  Index effort = 1;  // multiplies the work after which an unsettled run stops
  double power = 1;  // to which a run raises the likelihood

  static constexpr double kSparedByScout = 0.25, kWildBelow = 0.3;

  // Sees each stage, and returns whether the run may go on.
  using Inspector = std::function<bool(const SamplerState&)>;

  Priors own_priors() const { return priors.part(0, problem.parameters); }
  Priors priors_under(const ErrorModel& error) const {
    return priors.part(0, problem.parameters + hyperparameters(error));
  }
  Sets prior_draws(Index count) const { return own_priors().draw(count, settings.seed, workers); }

  SolverRequest filled_in(const SolverRequest& solver) const {
    return with_method(solver, problem, prior_draws(64).points(), workers);
  }

  // On this process, for the few sets of a check.
  Explained probe(const SolversInTurn& solvers, const ErrorModel& error, Points sets) const {
    return explain(problem, solvers, error, sets, workers);
  }

  BatchLikelihood evaluator(const SolverRequest& solver, const ErrorModel& error) const {
    // Made in any case, so that a mistake in the input is not blamed on a stand-in.
    const auto plan = std::make_shared<Plan>(problem, solver.solver(), error);
    if (hooks.likelihood) return hooks.likelihood(solver, error);
    return
        [plan, own = std::make_shared<Likelihood>(*plan, workers)](
            Points sets, std::uint64_t key, double* values) { own->evaluate(sets, key, {values}); };
  }

  Run run_of(const SolverRequest& solver, const ErrorModel& error, std::string part) const {
    return {solver, error, problem.parameters + hyperparameters(error), settings.particles,
            std::move(part)};
  }

  std::optional<Sampled> by_other_means(const SolverRequest& solver,
                                        const ErrorModel& error) const {
    return hooks.other_sampler ? hooks.other_sampler(run_of(solver, error, "")) : std::nullopt;
  }

  struct Course {
    SamplerSettings limits;  // its particles and seed are the run's
    Pacer::Pace first_pace;
    std::shared_ptr<const Guess> guess = {};
    std::function<void(Sampler&)> begin = {};  // for a run that goes on from another
  };
  struct Outcome {
    SamplerState state;
    double log_evidence_error;
  };

  // Empty if the inspector objects.
  std::optional<Outcome> run(const Run& run, const Course& course,
                             const Inspector& may_go_on) const {
    constexpr Index kMostStages = 2'000;
    SamplerSettings own = course.limits;
    own.particles = run.particles;
    own.seed = own.is_scout ? settings.seed : derive_key(settings.seed, Purpose::boost, 1);
    own.kept_share = settings.kept_share;
    Sampler sampler(target(run, course), own, workers);
    if (course.begin) course.begin(sampler);
    if (hooks.before_run) hooks.before_run(run, sampler);
    const SamplerState& state = sampler.state();
    while (!sampler.done()) {
      sampler.advance();
      if (state.stages > kMostStages && state.temperature < 1)
        throw FitError(FitError::Reason::too_many_stages, run.solver,
                       "the sampler did not reach the posterior");
      if (may_go_on && state.viable_draws > 0 && !may_go_on(state)) return {};
      // Only now, so that a resumed run meets the same objections as this one.
      if (hooks.after_stage) hooks.after_stage(run, state);
    }
    return Outcome{state, sampler.log_evidence_error()};
  }

  FitError no_survivors(const Run& run, const SamplerState& state) const {
    const Sets draws = priors.part(0, run.unknowns).draw(64, settings.seed, workers);
    FitError error(FitError::Reason::no_survivors, run.solver, "every draw from the prior failed");
    for (const Failure& failure : probe({run.solver}, run.error, draws.points()).failures) {
      if (failure.row > error.failure.row) error.failure = failure;
    }
    error.prior_draws = state.prior_draws;
    return error;
  }

 private:
  Target target(const Run& run, const Course& course) const {
    const Priors used = priors.part(0, run.unknowns);
    const auto current = std::make_shared<std::pair<Index, BatchLikelihood>>(-1, nullptr);
    Target made{used.each, [this, current](Points sets, std::uint64_t key, double* values) {
                  current->second(sets, key, values);
                  for (Index i = 0; i < sets.count; ++i) values[i] *= power;
                }};
    made.guess = course.guess;
    made.prepare = [this, current, run, first = course.first_pace,
                    is_scout = course.limits.is_scout](SamplerState& state) {
      const Pacer pacer(problem, run.solver, run.error, workers);
      Pacer::Pace pace = first;
      // Only a scout's cap may fall, since it may lose what the main run must keep.
      if (state.viable_draws > 0) {
        const Sets some = select(state.particles.points(), spaced(run.particles, kTile));
        pace = is_scout ? pacer.pace_for(some.points(), state.step_cap / 2, kSparedByScout)
                        : pacer.pace_for(some.points(), state.step_cap, 0);
      }
      if (current->first != (state.step_cap = pace.step_cap))
        *current = {pace.step_cap, evaluator(pacer.capped(pace.step_cap), run.error)};
      // Proposals that mostly miss run up to the cap far more often than the particles do.
      const bool are_wild = state.tuning.fresh_rate < kWildBelow;
      const double at_cap = double(pace.step_cap) * cost_of_step(problem, run.solver, run.error);
      return std::clamp(are_wild * at_cap / 2, pace.cost, 4 * pace.cost);
    };
    if (!used.any_external()) return made;
    made.draw_external = [used, count = run.particles](std::uint64_t key, double* draws) {
      Sets sets({draws, used.size(), count, count});
      used.draw_external(0, key, sets);
      std::copy(sets.values.begin(), sets.values.end(), draws);
    };
    made.add_external_density = [used](Points sets, double* log_density) {
      used.add_external_density(0, sets, log_density);
    };
    return made;
  }
};

}  // namespace odevar
