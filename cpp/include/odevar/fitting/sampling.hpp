// Runs the sampler a stage at a time, and lets the caller take part between stages.
#pragma once

#include "odevar/fitting/effort.hpp"
#include "odevar/fitting/hooks.hpp"
#include "odevar/fitting/posterior.hpp"
#include "odevar/smc/sampler.hpp"

namespace odevar {
namespace detail {
struct FilterJob;
}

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

  // A posterior of the problem's unknowns under the same priors, and fewer data.
  std::optional<Sampled> earlier = {};

  // Makes a run with a population's kernels, if the problem is one and they can serve.
  std::function<std::optional<Sampled>(const Sampling&, const SolverRequest&, const ErrorModel&)>
      population = {};
  // Stands in for run_filter_job, and must give the same numbers.
  std::function<Sets(const detail::FilterJob&)> filter_jobs = {};

  // Sees each stage, and returns whether the run may go on.
  using Inspector = std::function<bool(const SamplerState&)>;

  // For a new search, under another solver or error model, which must not lose what this one found.
  Sampling mindful_of(const Sampled& posterior) const {
    Sampling next = *this;
    const Eigen::VectorXd best = posterior.best_set();
    next.hints.emplace_back(best.data(), best.data() + best.size());
    return next;
  }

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
    std::optional<Sampled> sampled;
    if (hooks.other_sampler) sampled = hooks.other_sampler(run_of(solver, error, ""));
    return sampled || !population ? sampled : population(*this, solver, error);
  }

  // A run of `cost` for each likelihood may do this much, with so many chains. Few chains warm up
  // for less, and many cost less to tune and fill more threads.
  SamplerSettings limits_for(const Run& run, double cost) const {
    constexpr double kUsualDraws = 4096, kDrawsOfAChain = 8;
    constexpr double kWorkOfASweep = 2e6;
    constexpr Index kLeastSweeps = 20, kSweepsForEach = 320, kFewUnknowns = 12;
    const double scale = double(run.particles) / kUsualDraws;
    const double chains = scale * std::clamp(kWorkOfASweep / cost, double(kSamplerUnit),
                                             kUsualDraws / kDrawsOfAChain);
    SamplerSettings limits{run.particles, derive_key(settings.seed, Purpose::boost, 1),
                           settings.kept_share,
                           effort * kSweepsForEach * std::max(run.unknowns, kFewUnknowns)};
    limits.most_work = double(effort) * std::max(scale, 0.25) * sampling_work(run.unknowns);
    limits.least_sweeps = effort * kLeastSweeps;
    limits.chains = std::max<Index>(Index(chains) / kSamplerUnit, 1) * kSamplerUnit;
    return limits;
  }

  // The posterior, with a cap on the solver's steps that rises as the chains need it.
  Target target(const Run& run, Pacer::Pace first) const;

  struct Course {
    SamplerSettings limits;
    Target target;
    detail::KernelMaker kernels = detail::kernels_for;
    Sets start = {};  // see Sampler::start_from
  };

  // Empty if the inspector objects.
  std::optional<Sampled> run(const Run& run, const Course& course,
                             const Inspector& may_go_on = {}) const;

  // Of the priors, where the solve fails or the data are impossible.
  double failed_share(const SolverRequest& solver, const ErrorModel& error) const;

 private:
  BatchGradient differentiator(const SolverRequest& solver, const ErrorModel& error) const {
    if (hooks.gradient) return hooks.gradient(solver, error);
    const auto plan = std::make_shared<Plan>(problem, solver.solver(), error);
    return [plan, own = std::make_shared<Gradient>(*plan, workers, true)](
               Points sets, double* values, double* slopes) {
      const Slopes found = own->evaluate(sets);
      std::copy(found.log_likelihood.begin(), found.log_likelihood.end(), values);
      std::copy(found.gradient.values.begin(), found.gradient.values.end(), slopes);
    };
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
};

#if ODEVAR_DEFINES(SAMPLER)

ODEVAR_ENTRY Target Sampling::target(const Run& run, Pacer::Pace first) const {
  struct Current {
    SolverRequest solver;
    BatchLikelihood likelihood;
    BatchGradient gradient;  // made on first use
  };
  const auto current = std::make_shared<Current>();
  const Priors used = priors.part(0, run.unknowns);
  Target made{used.each, [current](Points sets, std::uint64_t key, double* values) {
                current->likelihood(sets, key, values);
              }};
  made.prepare = [this, current, run, first](SamplerState& state) {
    const Pacer pacer(problem, run.solver, run.error, workers);
    Pacer::Pace pace = first;
    // The first draws may be wild, and would raise the cap for good.
    if (state.temperature > 0) {
      const Sets some = select(state.particles.points(), spaced(state.particles.count(), kTile));
      pace = pacer.pace_for(some.points(), state.step_cap, 0);
    }
    const SolverRequest solver = pacer.capped(state.step_cap = pace.step_cap);
    if (!current->likelihood || !(solver == current->solver))
      *current = {solver, evaluator(solver, run.error), {}};
    return pace.cost;
  };
  // An ensemble's likelihood is too rough for a gradient to steer by.
  if (!traits_of(run.error).is_random && !traits_of(run.error).follows_chaos) {
    made.gradient = [this, current, error = run.error](Points sets, double* values,
                                                       double* slopes) {
      if (!current->gradient) current->gradient = differentiator(current->solver, error);
      current->gradient(sets, values, slopes);
    };
    constexpr double kReversePass = 3.5, kEachDifference = 4;  // in likelihoods
    const Plan plan(problem, run.solver.solver(), run.error);
    made.gradient_cost = Gradient::obstacle_of(plan) == Gradient::Obstacle::none
                             ? kReversePass
                             : kEachDifference * double(1 + run.unknowns);
  }
  if (!used.any_external()) return made;
  made.draw_external = [used, count = limits_for(run, first.cost).chains](std::uint64_t key,
                                                                          double* draws) {
    Sets sets({draws, used.size(), count, count});
    used.draw_external(0, key, sets);
    std::copy(sets.values.begin(), sets.values.end(), draws);
  };
  made.add_external_density = [used](Points sets, double* log_density) {
    used.add_external_density(0, sets, log_density);
  };
  if (used.add_external_slopes) {
    made.add_external_slopes = [used](Points sets, double* slopes) {
      used.add_external_slopes(0, sets, slopes);
    };
  }
  return made;
}

ODEVAR_ENTRY std::optional<Sampled> Sampling::run(const Run& run, const Course& course,
                                                  const Inspector& may_go_on) const {
  constexpr Index kMostStages = 2'000;
  Sampler sampler(course.target, course.limits, workers, course.kernels);
  const SamplerState& state = sampler.state();
  if (hooks.before_run) hooks.before_run(run, sampler);
  if (course.start.count > 0 && state.prior_draws == 0) sampler.start_from(course.start.points());
  while (!sampler.done()) {
    sampler.advance();
    if (state.stages > kMostStages && state.temperature < 1)
      throw FitError(FitError::Reason::too_many_stages, run.solver,
                     "the sampler did not reach the posterior");
    if (may_go_on && state.viable_draws > 0 && !may_go_on(state)) return {};
    // Only now, so that a resumed run meets the same objections as this one.
    if (hooks.after_stage) hooks.after_stage(run, state);
  }
  if (state.viable_draws == 0) throw no_survivors(run, state);
  const Particles draws = sampler.draws();
  Sampled posterior{run.solver, Sets(draws.points()), draws.log_likelihood, state.log_evidence,
                    sampler.log_evidence_error()};
  posterior.correlation = !state.is_settled;
  posterior.stages = state.stages;
  posterior.evaluations = Index(state.evaluations);
  posterior.convergence = sampler.convergence();
  posterior.unsettled = sampler.unsettled(state, posterior.convergence);
  posterior.effective = sampler.effective_draws(posterior.convergence);
  posterior.highest = -kInfinity;
  for (Index i = 0; i < draws.count(); ++i)
    posterior.highest = std::max(posterior.highest, draws.log_posterior(i));
  return posterior;
}

// A few draws tell whether any fail, and then more, as far as they are cheap, tell how many. Those
// that only the low cap of this probe has stopped do not count.
ODEVAR_ENTRY double Sampling::failed_share(const SolverRequest& solver,
                                           const ErrorModel& error) const {
  constexpr double kFew = 64, kMany = 2048, kWork = 2e8;
  const Pacer pacer(problem, solver, error, workers);
  const SolverRequest brief = pacer.capped(kProbeSteps);
  const auto tried = [&](double count) {
    return probe({brief}, error,
                 priors_under(error).draw(Index(count), settings.seed, workers).points());
  };
  const auto share_in = [&](const Explained& solved) {
    const auto lost = those(solved.count(), [&](Index i) {
      return solved.log_likelihood[i] == -kInfinity && (brief == solver || !solved.is_capped(i));
    });
    return double(lost.size()) / double(solved.count());
  };
  const Explained few = tried(kFew);
  const double affordable = kWork / (mean_of(few.steps) * cost_of_step(problem, solver, error));
  return share_in(share_in(few) > 0 && affordable > kFew ? tried(std::min(affordable, kMany))
                                                         : few);
}

#endif

}  // namespace odevar
