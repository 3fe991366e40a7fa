// The posterior of a problem in one call.
#pragma once

#ifndef ODEVAR_COMPILED
#include "odevar/compiling/fitting.hpp"
#endif

#include "odevar/fitting/findings.hpp"
#include "odevar/fitting/hooks.hpp"
#include "odevar/kernels/sampler_settings.hpp"
#include "odevar/model/functor.hpp"
#include "odevar/model/make_tape.hpp"
#include "odevar/numerics/draws.hpp"
#include "odevar/observation/linear_gaussian.hpp"
#include "odevar/posterior/joint_prior.hpp"
#include "odevar/problem/plan.hpp"

#if ODEVAR_DEFINES(SAMPLER)
#include "odevar/fitting/examination.hpp"
#include "odevar/fitting/strategy.hpp"
#endif

namespace odevar {

// With exactly this solver and error model, and no checks. Takes a prior for each parameter, then
// one for the error model's own if it infers any.
ODEVAR_ENTRY Posterior fit(const Plan& plan, const std::vector<Prior>& priors,
                           const SamplerSettings& settings, Workers& workers);

struct FitSettings {
  SamplerSettings sampler = {};
  SolverRequest solver = {};  // whatever it leaves out is chosen
  // None means KalmanError, with a scale that is log-uniform from 1/2 to 2 and is drawn last.
  // Under chaos it means EnsembleError, with its noise drawn last.
  std::optional<ErrorModel> error = {};
  FitHooks hooks = {};
  std::vector<std::vector<double>> hints = {};  // values near which a mode may lie
  Index effort = 1;  // multiplies the work after which an unsettled fit stops
};

struct Fit : Posterior {
  Solver solver;  // as chosen
  Mixing mixing;
  NearbyFailures failures;
  SolverFault solver_fault;
  Solver sufficient_solver;
  ErrorModel error = {};  // as chosen
  Chaos chaos = {};
  Index particles = 0;

  Draws parameter(Index k) const { return detail::draws_of(k, draws, particles); }

  bool is_sound() const {
    return mixing.is_sound() && !failures.matter && solver_fault == SolverFault::none &&
           (!chaos.is_past_any_solver() || traits_of(error).follows_chaos);
  }
};

// The fit that Python runs: chooses the solver, samples, and checks the result. Throws FitError.
ODEVAR_ENTRY Fit fit(const Problem& problem, std::vector<Prior> priors, const FitSettings& settings,
                     Workers& workers);

// The same, with priors that may depend on each other.
ODEVAR_ENTRY Fit fit(const Problem& problem, const JointPrior& prior, const FitSettings& settings,
                     Workers& workers);

#if ODEVAR_DEFINES(SAMPLER)
ODEVAR_BEGIN_COLD
namespace detail {

// The sampler draws whole units. The wanted number is then kept, evenly from all islands.
inline SamplerSettings in_whole_units(SamplerSettings settings) {
  require(settings.particles >= 1 && settings.particles <= kMaxParticles,
          "particles must be from 1 to 2,000,000,000");
  if (settings.particles % kSamplerUnit != 0)
    settings.particles = std::max(round_up(settings.particles, kSamplerUnit), 2 * kSamplerUnit);
  return settings;
}

inline std::vector<double> thinned(const std::vector<double>& draws, Index count, Index kept) {
  std::vector<Index> which(kept);
  for (Index i = 0; i < kept; ++i) which[i] = i * count / kept;
  return select({draws.data(), Index(draws.size()) / count, count, count}, which).values;
}

// Of one likelihood, where the chains are.
inline double cost_near(const SamplerState& state, const Plan& plan, Workers& workers) {
  if (state.prior_draws == 0) return state.cost;
  const Solver& of = plan.solver;
  const SolverRequest solver{
      of.method, of.step, of.rtol, of.estimate, of.atol, of.max_steps, of.yields_to_implicit};
  const Sets some = select(state.particles.points(), spaced(state.particles.count(), kTile));
  return Pacer(plan.problem, solver, plan.error, workers)
      .pace_for(some.points(), of.max_steps, 0)
      .cost;
}

}  // namespace detail

ODEVAR_ENTRY Posterior fit(const Plan& plan, const std::vector<Prior>& priors,
                           const SamplerSettings& settings, Workers& workers) {
  Likelihood likelihood(plan, workers);
  const auto evaluate = [&](Points points, std::uint64_t key, double* values) {
    likelihood.evaluate(points, key, {values});
  };
  SamplerSettings own = detail::in_whole_units(settings);
  if (own.chains == 0) own.chains = round_up(own.particles / 4, kSamplerUnit);
  Target target{priors, evaluate};
  // The sampler weighs its own learning against the cost of a likelihood.
  target.prepare = [&](SamplerState& state) { return detail::cost_near(state, plan, workers); };
  Sampler sampler(std::move(target), own, workers);
  sampler.run();
  return {detail::thinned(sampler.draws().values, own.particles, settings.particles),
          sampler.state().log_evidence, sampler.log_evidence_error()};
}

namespace detail {

inline Sampling sampling_of(const Problem& problem, Priors priors,
                            std::vector<std::pair<int, int>> couplings, const FitSettings& settings,
                            Workers& workers) {
  return {problem,
          std::move(priors),
          in_whole_units(settings.sampler),
          workers,
          settings.hooks,
          settings.hints,
          std::move(couplings),
          settings.effort};
}

// `sampling` has the problem's own priors.
inline Fit fit(Sampling sampling, const FitSettings& settings) {
  const Problem& problem = sampling.problem;
  const bool is_open = !settings.error && !problem.is_random();
  ErrorModel error = carrying_noise(
      problem, is_open ? KalmanError{1, 0, true} : settings.error.value_or(NoError{}));
  if (is_open) sampling.priors.each.push_back(Prior::loguniform(0.5, 2));
  const Chaos chaos = look_for_chaos(sampling, settings.solver, error);
  if (is_open && chaos.calls_for_an_ensemble()) {
    error = EnsembleError{0, 0, true};
    sampling.priors.each.back() = Prior::loguniform(1e-60, 1e60);
  }
  const Sampled found = Strategy(sampling, error).sample(settings.solver, chaos);
  const Index kept = std::min(found.sets.count, settings.sampler.particles);
  const Examination checks =
      examine(sampling, found, error, !(settings.solver == SolverRequest{}), kept, chaos);
  return {{thinned(found.sets.values, found.sets.count, kept), found.log_evidence,
           found.log_evidence_error},
          found.solver.solver(),
          checks.mixing,
          checks.failures,
          checks.effect.fault,
          checks.effect.sufficient.solver(),
          error,
          chaos,
          kept};
}

}  // namespace detail

ODEVAR_ENTRY Fit fit(const Problem& problem, std::vector<Prior> priors, const FitSettings& settings,
                     Workers& workers) {
  require(!Priors{priors}.any_external(), "external priors need a Sampling with their functions");
  for (const Prior& each : priors) each.validate();
  return detail::fit(detail::sampling_of(problem, {std::move(priors)}, {}, settings, workers),
                     settings);
}

ODEVAR_ENTRY Fit fit(const Problem& problem, const JointPrior& prior, const FitSettings& settings,
                     Workers& workers) {
  return detail::fit(
      detail::sampling_of(problem, prior.priors(), prior.couplings(), settings, workers), settings);
}
ODEVAR_END_LEVEL
#endif

}  // namespace odevar
