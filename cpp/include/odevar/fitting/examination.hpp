// All the checks of a fit.
#pragma once

#include "odevar/fitting/checks.hpp"
#include "odevar/fitting/solver_effect.hpp"

namespace odevar {
namespace detail {

// What halving the step shows at some draws, and the paths that were lost there.
struct Halving {
  std::vector<double> shifts;  // of each mean if the step were 0, in sds; empty if there is no step
  Index culprit = -1;          // an unknown whose shift matters, beyond doubt
  double sufficient_step = 0;
  NearbyFailures failures = {};
};

// In the form of any other solver's.
inline SolverEffect effect_of(const Halving& halving, const Sampling& sampling,
                              const Sampled& posterior) {
  SolverEffect effect{Reference(sampling, posterior, false), posterior.solver};
  for (const double shift : halving.shifts) effect.parameters.push_back(shifted_by(shift));
  if (halving.culprit < 0) return effect;
  effect.fault = SolverEffect::Fault::misplaced;
  effect.culprit = halving.culprit;
  effect.sufficient.step = halving.sufficient_step;
  return effect;
}

}  // namespace detail

struct Examination {
  Mixing mixing;
  NearbyFailures failures;
  SolverEffect effect;  // refers to the Sampling
};

ODEVAR_ENTRY Examination examine(const Sampling& sampling, const Sampled& posterior,
                                 const ErrorModel& error, bool solver_is_given, Index kept,
                                 const Chaos& chaos = {});

#if ODEVAR_DEFINES(SAMPLER)
ODEVAR_ENTRY Examination examine(const Sampling& sampling, const Sampled& posterior,
                                 const ErrorModel& error, bool solver_is_given, Index kept,
                                 const Chaos& chaos) {
  const Mixing mixing = check_mixing(posterior, sampling.problem.parameters, kept);
  if (detail::needs_particles(sampling.problem, error)) {
    const detail::Halving halving =
        detail::particle_methods_of(sampling.problem)
            .halve_step(sampling, posterior.solver, int(posterior.inner_particles), posterior.sets);
    return {mixing, halving.failures, effect_of(halving, sampling, posterior)};
  }
  const ErrorModel cheap = with_particles(error, 4);
  const auto effect = [&]() -> SolverEffect {
    if (traits_of(error).follows_chaos) return effect_on_ensemble(sampling, posterior, error);
    if (chaos.is_past_any_solver())
      return {Reference(sampling, posterior, false),
              posterior.solver,
              {},
              SolverEffect::Fault::out_of_reach};
    return measure_effect(sampling, posterior, cheap, solver_is_given);
  };
  // The error of a solver that the fit chose is too small to move the path.
  const bool is_on_plain_path =
      !solver_is_given && !traits_of(error).is_random && !traits_of(error).follows_chaos;
  return {mixing, check_failures(sampling, posterior, is_on_plain_path ? plain_form(error) : cheap),
          effect()};
}
#endif

}  // namespace odevar
