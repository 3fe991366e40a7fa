// Whether the dynamics amplify error past all use within the record, where the data put the
// unknowns.
#pragma once

#include "odevar/fitting/long_record.hpp"
#include "odevar/likelihood/paired_solves.hpp"
#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/sorting.hpp"

namespace odevar {

// With this much noise at each row, a filter follows the data wherever the unknowns are, so its
// likelihood is broad and smooth.
inline constexpr double kScoutShare = 1e-3;

inline bool suits_an_ensemble(const Problem& problem) {
  return problem.states() <= EnsembleError::kMostStates &&
         std::none_of(problem.experiments.begin(), problem.experiments.end(), [](const auto& each) {
           return EnsembleError::obstacle(each.model, each.observations);
         });
}

// About `count` draws from a mode's normal distribution, in opposite pairs.
inline Sets draws_about(const Mode& mode, const Priors& priors, Index count) {
  const Eigen::MatrixXd root = detail::Cholesky(mode.covariance).root;
  const StandardPoints standard(mode.at.size(), std::max(count, 2 * mode.at.size()), 0);
  const Eigen::MatrixXd offsets = detail::product(root, standard.by_member);
  std::vector<Eigen::VectorXd> points;
  for (Index i = 0; i < standard.by_member.cols(); ++i) points.push_back(mode.at + offsets.col(i));
  return values_at(priors, points);
}

// Climbs from these values of the problem's unknowns, under a model with none of its own.
inline std::vector<Mode> modes_from(const std::vector<std::vector<double>>& peaks,
                                    const Sampling& sampling, const SolverRequest& solver,
                                    const ErrorModel& error) {
  std::vector<Eigen::VectorXd> hints;
  for (const std::vector<double>& peak : peaks)
    hints.push_back(column_of({peak.data(), sampling.problem.parameters, 1, 1}, 0));
  return ModeSearch(sampling, solver, error).above(hints);
}

namespace detail {

// The one that this share of the sets exceed.
inline Amplification exceeded_by(double share, const Sampling& sampling, SolverRequest solver,
                                 Points sets) {
  const auto measure = [&](Points some) {
    return amplifications(sampling.problem, solver.solver(), some, sampling.workers);
  };
  std::vector<Amplification> all = measure(sets);
  const auto suspects = those(sets.count, [&](Index i) { return all[i].is_chaotic(); });
  if (!suspects.empty()) {
    // A coarse solver amplifies by itself, up to its tolerance.
    solver.rtol = 1e-7;
    solver.max_steps = caps_from(solver.max_steps).front();
    const std::vector<Amplification> again = measure(select(sets, suspects).points());
    for (std::size_t i = 0; i < suspects.size(); ++i) all[suspects[i]] = again[i];
  }
  detail::sort_stably(all, [](auto& a, auto& b) { return a.factor > b.factor; });
  return all[Index(share * double(sets.count))];
}

// A few climbs will do if they all reach one summit.
inline std::vector<std::vector<double>> peaks_under(const EnsembleError& error,
                                                    const Sampling& sampling,
                                                    const SolverRequest& solver) {
  constexpr Index kDraws = 64, kFewStarts = 6, kManyStarts = 24;
  constexpr double kFarBelow = 20;
  const Unknowns unknowns{sampling.own_priors(), sampling.couplings};
  const Sets draws = sampling.prior_draws(kDraws);
  const std::vector<double> values = sampling.probe({solver}, error, draws.points()).log_likelihood;
  std::vector<Index> ranking = spaced(kDraws, kDraws);
  detail::sort_stably(ranking, [&](Index a, Index b) { return values[a] > values[b]; });
  ModeSettings settings{0, sampling.settings.seed, {}, {0.1, 40}};
  for (Index i = 0; i < kFewStarts; ++i)
    settings.hints.push_back(column_of(draws.points(), ranking[i]));
  for (const std::vector<double>& given : sampling.hints) {
    Eigen::VectorXd& hint = settings.hints.emplace_back(settings.hints[0]);
    for (Index k = 0; k < std::min(hint.size(), Index(given.size())); ++k)
      hint[k] = std::isfinite(given[k]) ? given[k] : hint[k];
  }
  const Plan plan(sampling.problem, solver.solver(), error);
  std::vector<Summit> summits = find_modes(plan, unknowns, settings, sampling.workers);
  if (summits.size() != 1 || summits[0].visits < kFewStarts) {
    settings.starts = kManyStarts;
    settings.hints.clear();
    for (Summit& summit : find_modes(plan, unknowns, settings, sampling.workers))
      summits.push_back(std::move(summit));
    summits = distinct_summits(std::move(summits));
  }
  std::vector<std::vector<double>> peaks;
  for (const Summit& summit : summits) {
    if (summit.height > summits[0].height - kFarBelow)
      peaks.push_back(values_at(unknowns, {summit.at}).values);
  }
  return peaks;
}

}  // namespace detail

// Costs a few solves, unless some draws from the prior are chaotic or `error` is an ensemble.
ODEVAR_ENTRY Chaos look_for_chaos(const Sampling& sampling, const SolverRequest& given,
                                  const ErrorModel& error);

#if ODEVAR_DEFINES(SAMPLER)
ODEVAR_ENTRY Chaos look_for_chaos(const Sampling& sampling, const SolverRequest& given,
                                  const ErrorModel& error) {
  // Chaos has windows of order, so a posterior that is partly chaotic counts.
  constexpr double kNearPeak = 0.3, kNearlyAll = 0.9;
  // The scout is dear, so one mild or stray draw from the prior is no reason to send it.
  constexpr double kSome = 0.03, kStrong = 10 * Amplification::kChaotic;
  // A filter of the model's own noise follows the data as an ensemble would.
  if (sampling.problem.parameters == 0 || sampling.problem.is_random()) return {};
  const SolverRequest solver = RoughSolver(sampling, given).solver;
  const Sets draws = sampling.prior_draws(48);
  const auto exceeded_by = [&](double share, const Sets& sets) {
    return detail::exceeded_by(share, sampling, solver, sets.points());
  };
  const bool is_wanted = traits_of(error).follows_chaos;
  if (!is_wanted && exceeded_by(kSome, draws).factor < kStrong) return {};
  if (!is_wanted && !suits_an_ensemble(sampling.problem)) return {exceeded_by(kNearlyAll, draws)};
  EnsembleError scout{0, is_wanted ? fields_of(error).members : 0, false, kScoutShare};
  Chaos chaos{{}, detail::peaks_under(scout, sampling, solver)};
  if (chaos.peaks.empty()) return chaos;
  // Ample noise shifts the peak, perhaps into a window of order. Less noise must bear that out.
  std::vector<double> peak = chaos.peaks[0];
  for (const double lessening : {1, 10, 100}) {
    scout.range_share = kScoutShare / lessening;
    const std::vector<Mode> modes = modes_from({peak}, sampling, solver, scout);
    if (modes.empty()) break;
    peak = values_at(sampling.own_priors(), {modes[0].at}).values;
    chaos.typical = exceeded_by(kNearPeak, draws_about(modes[0], sampling.own_priors(), 16));
    if (chaos.is_found()) break;
  }
  return chaos;
}
#endif

}  // namespace odevar
