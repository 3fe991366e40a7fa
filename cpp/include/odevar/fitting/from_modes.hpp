// The posterior under one solver and error model: from its modes, or from draws of a similar one.
#pragma once

#include "odevar/fitting/guess.hpp"
#include "odevar/fitting/mode_search.hpp"

namespace odevar {
namespace detail {

// Whether the draws fall far short of a summit that should hold a share of them.
inline bool misses_a_mode(const Sampled& posterior, const Priors& priors) {
  constexpr double kLogShare = -3, kSlack = 10;
  const double best = posterior.top(priors);
  const std::vector<Mode>& modes = posterior.modes.modes;
  return std::any_of(modes.begin(), modes.end(), [&](const Mode& mode) {
    return mode.log_mass > posterior.log_evidence + kLogShare &&
           mode.height > best + kSlack + double(priors.size());
  });
}

// Whether a mode that is about as heavy as any lies beyond all draws in some unknown.
inline bool leaves_out_a_mode(const Sampled& posterior, const Priors& priors) {
  constexpr double kBesideHeaviest = -2, kBesideEvidence = -4;  // in log mass
  const std::vector<Mode>& modes = posterior.modes.modes;
  const auto is_beyond = [&](const Mode& mode, Index k) {
    constexpr double kMargin = 0.05;  // of the range. A skewed posterior's summit is at its edge
    const double* draws = posterior.sets.row(k);
    const auto [least, most] = std::minmax_element(draws, draws + posterior.sets.count);
    const double a = priors.each[k].unconstrain(*least)[0],
                 b = priors.each[k].unconstrain(*most)[0];
    return std::abs(mode.at[k] - (a + b) / 2) > (0.5 + kMargin) * std::abs(b - a);
  };
  // With no credit for what narrowing has cut off.
  std::vector<double> masses;
  for (const Mode& mode : modes) {
    masses.push_back(mode.height + 0.5 * kLogTwoPi * double(priors.size()) +
                     Cholesky(mode.covariance).log_volume());
  }
  const double least = std::max(*std::max_element(masses.begin(), masses.end()) + kBesideHeaviest,
                                posterior.log_evidence + kBesideEvidence);
  for (std::size_t i = 0; i < modes.size(); ++i) {
    for (Index k = 0; masses[i] > least && k < priors.size(); ++k) {
      if (is_beyond(modes[i], k)) return true;
    }
  }
  return false;
}

// Tempers unless it is given sets to `start` from. Empty if the inspector objects.
inline std::optional<Sampled> run_near(const Modes& modes, const Sampling& sampling,
                                       const SolverRequest& solver, const ErrorModel& error,
                                       const Sampling::Inspector& may_go_on, Sets start = {}) {
  const Priors priors = sampling.priors_under(error);
  Sets typical = values_at(priors.part(0, modes.modes.empty() ? 0 : modes.modes[0].at.size()),
                           places_of(modes.modes));
  // The climbs did not see a random likelihood, which may have its mass elsewhere.
  const bool is_guessed = start.count == 0 && !modes.modes.empty() && !traits_of(error).is_random;
  if (!is_guessed) {
    typical = start.count > 0 ? select(start.points(), spaced(start.count, kTile))
                              : priors.draw(kTile, sampling.settings.seed, sampling.workers);
  }
  const Pacer pacer(sampling.problem, solver, error, sampling.workers);
  const Pacer::Pace pace = pacer.pace_for(typical.points(), 0, 0);
  std::vector<Mode> first = is_guessed ? modes.modes : std::vector<Mode>();
  double power = 1;
  const bool are_modes_its_own = is_guessed && !traits_of(error).follows_chaos;
  if (are_modes_its_own) {
    const auto log_likelihoods = [&](Points sets) {
      return sampling.probe({pacer.capped(pace.step_cap)}, error, sets).log_likelihood;
    };
    // Hasty cooling loses more than heat finds, so dearer posteriors grow from their modes
    // outwards.
    constexpr double kDearestToHeat = 3e5;  // for a solve for each unknown
    const std::uint64_t key = sampling.settings.seed;
    const bool heats = pace.cost * double(priors.size()) < kDearestToHeat;
    if (heats) power = power_to_hold(first[0], priors, key, log_likelihoods);
    const Mode wide = spread_of(priors);
    for (Mode& mode : first)
      mode = heats ? held_by(mode, wide, power) : core_of(mode, priors, key, log_likelihoods);
  }
  const Run run = sampling.run_of(solver, error,
                                  (start.count > 0 ? "on from draws " : "chains ") + modes.label());
  Sampling::Course course{sampling.limits_for(run, pace.cost), sampling.target(run, pace)};
  course.limits.is_wary = power < 1;
  course.target.guess = approximate(modes.modes, priors, first);
  course.start = std::move(start);
  std::optional<Sampled> posterior = sampling.run(run, course, may_go_on);
  if (!posterior) return {};
  posterior->modes = modes;
  constexpr Index kMostReopenings = 3;
  const auto more =
      are_modes_its_own ? ModeSearch(sampling, solver, error).led_by(*posterior) : std::nullopt;
  if (more && modes.reopenings < kMostReopenings) {
    std::optional<Sampled> anew = run_near(*more, sampling, solver, error, may_go_on);
    if (anew) anew->evaluations += posterior->evaluations;
    return anew;
  }
  posterior->may_miss_a_mode = more || modes.verdict == Modes::doubtful ||
                               misses_a_mode(*posterior, priors) ||
                               (are_modes_its_own && leaves_out_a_mode(*posterior, priors));
  return posterior;
}

inline Sampled sample_from(const Modes& modes, const Sampling& sampling,
                           const SolverRequest& solver, const ErrorModel& error) {
  return *run_near(modes, sampling, solver, error, {});
}

inline std::optional<Sampled> try_to_sample(const Sampling& sampling, const SolverRequest& solver,
                                            const ErrorModel& error,
                                            const Sampling::Inspector& may_go_on) {
  if (auto sampled = sampling.by_other_means(solver, error)) return sampled;
  return run_near(ModeSearch(sampling, solver, error).find(), sampling, solver, error, may_go_on);
}

// From draws of a similar posterior, which `sets` extend by any unknowns that it lacks. They are
// the answer if reweighting keeps `enough` of them effective, and else a start for the chains.
// Empty if they cannot serve as that either.
inline std::optional<Sampled> carry(const Sampled& earlier, const Sets& sets, double enough,
                                    const Sampling& sampling, const SolverRequest& solver,
                                    const ErrorModel& error) {
  constexpr double kLeastShare = 0.05;  // which leaves each island some dozens of different draws
  constexpr Index kTriedFirst = 128;
  const std::vector<Index> some = spaced(sets.count, kTriedFirst);
  const Explained tried = sampling.probe({solver}, error, select(sets.points(), some).points());
  if (auto same = earlier.shifted(solver, sets, some, tried.log_likelihood); same && enough <= 1)
    return same;
  std::vector<double> values(sets.count);
  sampling.evaluator(solver, error)(sets.points(), 0, values.data());
  const auto [reweighted, share] = earlier.reweighted(
      solver, sets, values, derive_key(sampling.settings.seed, Purpose::smoother));
  if (share >= enough) return reweighted;
  // A population's kernels, and a caller's own sampler, make their own start.
  if (share < kLeastShare || sampling.population || earlier.effective == 0) return {};
  Sampled next = *run_near(earlier.modes, sampling, solver, error, {}, reweighted.sets);
  next.evaluations += reweighted.evaluations;
  if (!(next.log_evidence_error < kInfinity)) {
    next.log_evidence = reweighted.log_evidence;
    next.log_evidence_error = reweighted.log_evidence_error;
  }
  return next;
}

// From the sampling's earlier posterior, if it has one that will serve. New data can raise a mode
// that it never held, so a few climbs must find none.
inline std::optional<Sampled> update(const Sampling& sampling, const SolverRequest& solver,
                                     const ErrorModel& error) {
  constexpr double kLeastShare = 0.5, kLeastEffective = 0.25;  // the last of the particles
  if (!sampling.earlier || sampling.population ||
      sampling.priors_under(error).size() != sampling.problem.parameters)
    return {};
  Sampled earlier = *sampling.earlier;
  earlier.modes = ModeSearch(sampling, solver, error).glance();
  const double enough = std::max(
      kLeastShare, kLeastEffective * double(sampling.settings.particles) / earlier.effective);
  std::optional<Sampled> next = carry(earlier, earlier.sets, enough, sampling, solver, error);
  const auto is_held = [&](const Mode& mode) {
    constexpr double kNegligible = 5;  // in log mass
    return mode.log_mass < next->log_evidence - kNegligible ||
           has_draws(mode, next->sets, sampling.own_priors());
  };
  const std::vector<Mode>& modes = earlier.modes.modes;
  return next && std::all_of(modes.begin(), modes.end(), is_held) ? next : std::nullopt;
}

}  // namespace detail

// With exactly this solver and error model.
ODEVAR_ENTRY Sampled sample(const Sampling& sampling, const SolverRequest& solver,
                            const ErrorModel& error);

#if ODEVAR_DEFINES(SAMPLER)

ODEVAR_ENTRY Sampled sample(const Sampling& sampling, const SolverRequest& solver,
                            const ErrorModel& error) {
  if (auto updated = detail::update(sampling, solver, error)) return *updated;
  return *detail::try_to_sample(sampling, solver, error, {});
}

#endif

}  // namespace odevar
