// Tempers from what a survey found to the posterior. The guess is a normalised density, so a poor
// one costs time, and does not bias the evidence.
#pragma once

#include "odevar/fitting/frontier.hpp"
#include "odevar/fitting/survey.hpp"

namespace odevar {

// Each mode gets more than its estimated share, since that is rough, and heavy tails.
inline Guess guess_from(const Survey& survey, std::uint64_t key) {
  constexpr double kLeastWeight = 0.05, kFarBehind = 20;
  const SamplerState& scout = survey.scout;
  const Index d = scout.particles.dimension();
  const bool has_arrived = scout.temperature == 1;
  double heaviest = has_arrived ? scout.log_evidence : -kInfinity, of_modes = 0;
  if (!survey.modes.empty()) heaviest = std::max(heaviest, survey.modes[0].log_mass);
  std::vector<Component> components;
  for (const Mode& mode : survey.modes) {
    const double weight = std::exp(0.5 * (mode.log_mass - heaviest)) + kLeastWeight;
    components.emplace_back(0.8 * weight, mode.at, mode.covariance);
    components.push_back(components.back().widened(0.2 * weight, 1 + 2.5 / std::sqrt(double(d))));
    of_modes += weight;
  }
  // A scout that did not arrive still knows more than the climbs, if they got little further.
  double of_scout = has_arrived ? std::exp(0.5 * (scout.log_evidence - heaviest)) : 0;
  if (scout.viable_draws > 0 && (!has_arrived || scout.log_evidence > heaviest - kFarBehind)) {
    const std::vector<double>& values = scout.particles.log_likelihood;
    const double best = *std::max_element(values.begin(), values.end());
    if (has_arrived || best > heaviest - kFarBehind) of_scout += 2 * kLeastWeight;
  }
  if (of_scout < kLeastWeight) of_scout = 0;
  // It holds the modes that it has found, and knows their shape better.
  if (has_arrived) of_scout *= 2;
  Guess guess;
  if (of_modes > 0)
    guess.parts.emplace_back(of_modes / (of_modes + of_scout),
                             Proposal{{}, {}, Mixture(std::move(components))});
  if (of_scout > 0)
    guess.parts.emplace_back(of_scout / (of_modes + of_scout),
                             fit_plain_proposal(scout.particles.free_points(), key));
  return guess;
}

// `count` draws from the particles and their earlier copies, island after island.
inline void gather_draws(const SamplerState& state, Index count, Sampled& posterior) {
  const Particles& latest = state.particles;
  const Index d = latest.dimension(), each = latest.count(), size = each / kIslands;
  std::vector<double> all = latest.values;
  all.insert(all.end(), latest.log_likelihood.begin(), latest.log_likelihood.end());
  all.insert(all.end(), state.copies.begin(), state.copies.end());
  posterior.sets = Sets(d, count);
  posterior.log_likelihood.resize(count);
  for (Index i = 0; i < count; ++i) {
    const Index island = i / (count / kIslands), place = i % (count / kIslands);
    const double* source = &all[place / size * (d + 1) * each + island * size + place % size];
    for (Index k = 0; k < d; ++k) posterior.sets.row(k)[i] = source[k * each];
    posterior.log_likelihood[i] = source[d * each];
  }
}

// Whether the particles have always fallen far short of a summit that should hold a share of them.
inline bool misses_a_mode(const Survey& survey, const SamplerState& state, const Priors& priors) {
  constexpr double kLogShare = -3, kSlack = 10;
  double best = state.highest;
  for (const Prior& prior : priors.each) best += prior.log_normaliser();
  return std::any_of(survey.modes.begin(), survey.modes.end(), [&](const Mode& mode) {
    return mode.log_mass > state.log_evidence + kLogShare &&
           mode.height > best + kSlack + double(priors.size());
  });
}

// The pace that suits every place where the survey expects mass.
inline Pacer::Pace pace_at(const Survey& survey, const Sampling& sampling,
                           const SolverRequest& solver, const ErrorModel& error) {
  std::vector<Eigen::VectorXd> points;
  for (const Mode& mode : survey.modes) points.push_back(mode.at);
  const Points scouts = survey.scout.particles.free_points();
  if (points.empty() || survey.scout.temperature == 1) {
    for (const Index i : spaced(scouts.count, 16)) points.push_back(column_of(scouts, i));
  }
  return Pacer(sampling.problem, solver, error, sampling.workers)
      .pace_for(values_at(sampling.priors_under(error), points).points(), 0, 0);
}

// Goes on from a settled run if the posterior reaches beyond its particles, with as much work
// again. Empty if the inspector objects.
inline std::optional<Sampling::Outcome> past_frontiers(const Sampling& sampling, Run run,
                                                       const Sampling::Course& first,
                                                       Sampling::Outcome ran,
                                                       const Sampling::Inspector& may_go_on) {
  constexpr double kNewGround = 0.2;  // a gain in log evidence, after which the ends are others
  // A climb needs the sampler's own likelihood, and pioneers need a bend that can learn from them.
  if (traits_of(run.error).is_random || traits_of(run.error).follows_chaos ||
      run.unknowns > kMostBentUnknowns || !ran.state.is_settled ||
      !ran.state.may_hold_a_ridge(first.limits.is_wary))
    return ran;
  const Pacer pacer(sampling.problem, run.solver, run.error, sampling.workers);
  Frontier frontier(sampling, pacer.capped(ran.state.step_cap), run.error);
  for (double gain = kInfinity; ran.state.is_settled && gain > kNewGround;) {
    const SamplerState& state = ran.state;
    const auto pioneers = frontier.pioneers(state.particles.free_points(), state.log_evidence);
    if (pioneers.empty()) break;
    run.part += " and beyond";
    Sampling::Course course = first;
    course.limits.least_sweeps += state.sweeps;
    course.limits.most_sweeps += state.sweeps;
    course.limits.most_work += state.work;
    course.begin = [&](Sampler& sampler) {
      sampler.resume(state);
      sampler.transplant(pioneers);
    };
    const auto further = sampling.run(run, course, may_go_on);
    if (!further) return {};
    gain = further->state.log_evidence - state.log_evidence;
    ran = *further;
  }
  return ran;
}

// Where solves are dear, a smaller population finds the way, and gives several sets of draws once
// it has settled. Empty if the inspector objects.
inline std::optional<Sampled> sample_from(const Survey& survey, const Sampling& sampling,
                                          const SolverRequest& solver, const ErrorModel& error,
                                          const Sampling::Inspector& may_go_on = {}) {
  constexpr Index kUsualParticles = 4096, kLeastSweeps = 150, kMostSweeps = 3000;
  const Priors priors = sampling.priors_under(error);
  const SamplerState& scout = survey.scout;
  const Pacer::Pace pace = pace_at(survey, sampling, solver, error);
  const Index all = sampling.settings.particles,
              few = std::max(round_up(all / 4, kSamplerUnit),
                             round_up(std::max<Index>(1024, 48 * priors.size()), kSamplerUnit));
  const bool is_dear = kUsualParticles * kMostSweeps * pace.cost > kSamplingWork;
  Run run = sampling.run_of(solver, error, "main " + std::to_string(survey.effort));
  if (is_dear && few < all) run.particles = few;
  SamplerSettings limits;
  limits.is_wary = survey.verdict > Modes::open;
  limits.copies = divide_up(all, run.particles);
  limits.least_sweeps = sampling.effort * kLeastSweeps;
  limits.most_sweeps = sampling.effort * kMostSweeps;
  limits.most_work = double(sampling.effort * all) / kUsualParticles * kSamplingWork;
  const auto guess = std::make_shared<Guess>(
      guess_from(survey, derive_key(sampling.settings.seed, Purpose::mixture)));
  Sampling::Course course{limits, pace, guess};
  auto ran = sampling.run(run, course, may_go_on);
  // The scout's evidence is unbiased, so it is seldom e^4 times too high.
  const auto has_lost_mass = [&] { return survey.log_evidence > ran->state.log_evidence + 4; };
  Index discarded_sweeps = 0;
  if (ran && has_lost_mass()) {
    Run again = run;
    again.part += " from the priors";
    auto blind = sampling.run(again, {limits, pace}, may_go_on);
    if (!blind) return {};
    if (blind->state.log_evidence > ran->state.log_evidence) {
      std::swap(ran, blind);
      run = again;
      course.guess = nullptr;
    }
    discarded_sweeps = blind->state.sweeps;
  }
  if (ran) ran = past_frontiers(sampling, run, course, *ran, may_go_on);
  if (!ran) return {};
  const SamplerState& state = ran->state;
  if (state.viable_draws == 0) throw sampling.no_survivors(run, state);
  Sampled posterior{solver, {}, {}, state.log_evidence, ran->log_evidence_error};
  gather_draws(state, all, posterior);
  // Particles that began at the modes alone have left any of them by moves, and not by chance.
  const bool has_lost_one = guess->parts.size() > 1 && misses_a_mode(survey, state, priors);
  const bool is_settled = state.is_settled && !has_lost_one && !has_lost_mass();
  posterior.correlation = is_settled ? state.correlation : 1;
  posterior.failed_share = survey.failed_share;
  posterior.stages = scout.stages + state.stages;
  posterior.evaluations =
      scout.sweeps * scout.particles.count() + (discarded_sweeps + state.sweeps) * run.particles;
  posterior.may_miss_a_mode = survey.verdict == Modes::doubtful;
  return posterior;
}

inline std::optional<Sampled> try_to_sample(const Sampling& sampling, const SolverRequest& solver,
                                            const ErrorModel& error,
                                            const Sampling::Inspector& may_go_on) {
  if (auto sampled = sampling.by_other_means(solver, error)) return sampled;
  const auto survey = Surveyor(sampling, solver, error).survey(may_go_on);
  return survey ? sample_from(*survey, sampling, solver, error, may_go_on) : std::nullopt;
}

// With exactly this solver and error model.
ODEVAR_ENTRY Sampled sample(const Sampling& sampling, const SolverRequest& solver,
                            const ErrorModel& error);

#if ODEVAR_DEFINES(SAMPLER)
ODEVAR_ENTRY Sampled sample(const Sampling& sampling, const SolverRequest& solver,
                            const ErrorModel& error) {
  return *try_to_sample(sampling, solver, error, {});
}
#endif

}  // namespace odevar
