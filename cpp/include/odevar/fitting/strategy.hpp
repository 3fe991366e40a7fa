// How fit reaches the posterior under each error model, and chooses a solver on the way.
#pragma once

#include "odevar/fitting/with_ensemble.hpp"

namespace odevar {

class Strategy {
 public:
  Strategy(const Sampling& sampling, const ErrorModel& error)
      : sampling_(sampling), error_(error), plain_(plain_form(error)) {
    require(sampling.priors.size() == sampling.problem.parameters + hyperparameters(error),
            "fit needs a prior for each parameter, then for each of the error model's own");
  }

  Sampled sample(const SolverRequest& given) const {
    return sample(given, look_for_chaos(sampling_, given, error_));
  }

  Sampled sample(const SolverRequest& given, const Chaos& chaos) const;

 private:
  Sampled along_one_path(const SolverRequest& given, const Chaos& chaos) const;

  // No work can settle a likelihood that is noise, so it is only tempered.
  Sampled in_vain(const SolverRequest& solver) const {
    const Run run = sampling_.run_of(solver, with_particles(error_, 2), "tempered in vain");
    const Sets draws = sampling_.priors.draw(kTile, sampling_.settings.seed, sampling_.workers);
    const Pacer::Pace pace = Pacer(sampling_.problem, solver, run.error, sampling_.workers)
                                 .pace_for(draws.points(), 0, 0);
    Sampling::Course course{sampling_.limits_for(run, pace.cost), sampling_.target(run, pace)};
    course.limits.most_sweeps = 0;
    course.target.gradient = nullptr;
    return *sampling_.run(run, course);
  }

  // Where the error barely matters, a plain run is cheaper and reaches the same posterior.
  Sampled with_solver(const SolverRequest& solver) const {
    const Sampled plain = odevar::sample(sampling_, solver, plain_);
    return fields_of(plain_) == fields_of(error_) ? plain : carried(plain, solver, error_);
  }

  // Samples with coarse adaptive steps, which suit wild prior draws too, then refines.
  Sampled with_refinement(const SolverRequest& given, const SolverRequest& coarse) const {
    Sampled posterior = sample_soundly(sampling_, coarse, plain_);
    for (;;) {
      const SolverRequest rough = posterior.solver;
      Reference reference(sampling_, posterior);
      if (reference.is_out_of_reach)
        throw FitError(FitError::Reason::out_of_reach, rough,
                       "no solver is accurate enough for these data");
      // A solver that is far off has misplaced the draws at which the next is chosen.
      constexpr double kFarOff = 6 * kNegligibleGap;
      const SolverRequest finer =
          reference.gap(rough, plain_) < kFarOff ? rough : reference.refine(rough, plain_);
      if (!(finer == rough)) {
        posterior = carried(posterior, finer, plain_);
        continue;
      }
      reference.sets = extended(reference.sets, error_);
      SolverRequest final = reference.refine(coarsest(given, rough), error_);
      if (final.step > 0) {
        if (rough.is_implicit() && reference.gap(final, plain_) > 1)
          throw FitError(FitError::Reason::stiff, final, "the system is too stiff for this method");
        final = without_false_modes(final, posterior);
      }
      return carried(posterior, final, error_);
    }
  }

  static SolverRequest coarsest(SolverRequest given, const SolverRequest& rough) {
    if (given.method) return given;
    given.method = given.may_be_implicit() ? rough.method : Method::dopri5;
    given.rtol = rough.rtol;
    given.max_steps = rough.max_steps;
    return given;
  }

  // Near its stability limit, a fixed step can make wrong parameters fit the data. The draws at
  // hand are safe from that, but a later fit with the chosen solver would not be.
  SolverRequest without_false_modes(const SolverRequest& from, const Sampled& posterior) const {
    const Sets sets = sampling_.prior_draws(1024);
    const auto values = [&](const SolverRequest& solver) {
      return sampling_.probe({solver}, plain_, sets.points()).log_likelihood;
    };
    const std::vector<double> sound = values(posterior.solver);
    const double best = posterior.best();
    std::vector<SolverRequest> trials = refinements(from, sampling_.problem);
    trials.resize(std::min<std::size_t>(trials.size(), 4));
    return *std::find_if(trials.begin(), trials.end() - 1, [&](const SolverRequest& solver) {
      const std::vector<double> tried = values(solver);
      const auto is_flattered = [&](Index i) {
        const double shortfall = best - sound[i];
        return std::isfinite(shortfall) && shortfall > 100 && best - tried[i] < 0.2 * shortfall;
      };
      return those(sets.count, is_flattered).empty();
    });
  }

  // By draws of the error model's own unknowns.
  Sets extended(Sets sets, const ErrorModel& error) const {
    const Priors priors =
        sampling_.priors.part(sampling_.problem.parameters, sampling_.priors_under(error).size());
    sets.append_rows(priors.draw(sets.count, derive_key(sampling_.settings.seed, Purpose::boost),
                                 sampling_.workers));
    return sets;
  }

  // The posterior under another solver or error model, from a plain one as far as that serves.
  Sampled carried(const Sampled& plain, const SolverRequest& solver,
                  const ErrorModel& error) const {
    constexpr double kEnough = 0.85;  // of the draws, that must stay effective
    if (auto next =
            detail::carry(plain, extended(plain.sets, error), kEnough, sampling_, solver, error))
      return *next;
    Sampled anew = *detail::try_to_sample(sampling_.mindful_of(plain), solver, error, {});
    anew.evaluations += plain.evaluations;
    return anew;
  }

  // Any number of inner particles gives the exact posterior, but too few mix slowly.
  Sampled with_inner_filter(const SolverRequest& solver) const {
    constexpr int kMostInnerParticles = 512;
    for (int count = 2;; count *= 4) {
      const ErrorModel error = with_particles(error_, count);
      const auto may_go_on = [&](const SamplerState& state) {
        return count >= kMostInnerParticles || !is_too_noisy(solver, error, state);
      };
      if (auto posterior = detail::try_to_sample(sampling_, solver, error, may_go_on))
        return *posterior;
    }
  }

  // A restart pays from an sd of about 1.7, where one pair of estimates in four differs by over
  // 2.8. A mean would let a single wild particle force one.
  bool is_too_noisy(const SolverRequest& solver, const ErrorModel& error,
                    const SamplerState& state) const {
    constexpr Index kPairs = 64;
    std::vector<Index> twice;
    for (Index i = 0; i < 2 * kPairs; ++i)
      twice.push_back(i % kPairs * (state.particles.count() / kPairs));
    const std::vector<double> values =
        sampling_.probe({solver}, error, select(state.particles.points(), twice).points())
            .log_likelihood;
    std::vector<double> gaps;
    for (Index i = 0; i < kPairs; ++i) {
      const double gap = std::abs(values[i] - values[kPairs + i]);
      if (std::isfinite(gap)) gaps.push_back(state.temperature * gap);
    }
    if (gaps.empty()) return false;
    std::sort(gaps.begin(), gaps.end());
    const double place = 0.75 * double(gaps.size() - 1), below = gaps[Index(place)];
    return below + (place - std::floor(place)) * (gaps[Index(std::ceil(place))] - below) > 2.8;
  }

  const Sampling& sampling_;
  const ErrorModel error_, plain_;
};

#if ODEVAR_DEFINES(SAMPLER)
ODEVAR_ENTRY Sampled Strategy::sample(const SolverRequest& given, const Chaos& chaos) const {
  if (detail::needs_particles(sampling_.problem, error_))
    return detail::particle_methods_of(sampling_.problem).sample(sampling_, given);
  Sampled posterior = traits_of(error_).follows_chaos
                          ? EnsembleStrategy(sampling_, error_, chaos, given).sample()
                          : along_one_path(given, chaos);
  if (!traits_of(error_).follows_chaos)
    posterior.failed_share = sampling_.failed_share(posterior.solver, plain_);
  return posterior;
}

ODEVAR_ENTRY Sampled Strategy::along_one_path(const SolverRequest& given,
                                              const Chaos& chaos) const {
  const RoughSolver rough(sampling_, given);
  const bool refines = !given.has_size() && !traits_of(error_).is_random;
  SolverRequest solver = refines ? rough.solver : rough.with_room(sampling_.filled_in(given));
  if (chaos.is_past_any_solver()) return in_vain(solver);
  Sampling led = led_to_modes(sampling_, rough, solver, plain_, refines);
  led.hints.insert(led.hints.end(), chaos.peaks.begin(), chaos.peaks.end());
  const Strategy next(led, error_);
  if (refines) return next.with_refinement(given, solver);
  return traits_of(error_).is_random ? next.with_inner_filter(solver) : next.with_solver(solver);
}

#endif

}  // namespace odevar
