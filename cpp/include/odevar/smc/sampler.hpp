// Sequential Monte Carlo to the posterior. The chains then run on until their latest history passes
// the tests of convergence, and that history gives the draws.
#pragma once

#include "odevar/smc/convergence.hpp"
#include "odevar/smc/schedule.hpp"
#include "odevar/smc/tempering.hpp"
#if ODEVAR_DEFINES(SAMPLER)

#include "odevar/kernels/crank_nicolson.hpp"
#include "odevar/kernels/hamiltonian.hpp"
#include "odevar/kernels/own_move.hpp"
#include "odevar/smc/outliers.hpp"
#endif

namespace odevar {
namespace detail {

// Those that suit any target.
ODEVAR_ENTRY Kernels kernels_for(const Target& target, const SamplerSettings& settings,
                                 Workers& workers);

}  // namespace detail

class Sampler {
 public:
  Sampler(Target target, const SamplerSettings& settings, Workers& workers,
          const detail::KernelMaker& kernels = detail::kernels_for)
      : target_(std::move(target)),
        settings_(checked(settings)),
        workers_(workers),
        tempering_(target_, settings_, workers),
        schedule_(target_, kernels(target_, settings_, workers)) {
    require(!target_.priors.empty() && target_.likelihood,
            "the sampler needs a prior and a likelihood");
  }
  Sampler(Target target, const SamplerSettings& settings, Workers& workers, const MoveMaker& move);
  Sampler(const Sampler&) = delete;

  bool done() const {
    return state_.log_evidence == -kInfinity ||
           (state_.is_weighed && (state_.is_settled || work_left(state_) <= 0));
  }

  // One stage. If it throws, the state is that of the stage before.
  void advance();

  void run() {
    while (!done()) advance();
  }

  // The log evidence is -inf when no prior draw could produce the data.
  const SamplerState& state() const { return state_; }

  void resume(SamplerState state);

  // Skips the tempering. The sets go island after island, and are about draws of the posterior:
  // at least one for each chain, and none that fails.
  void start_from(Points values);

  // As many as the settings' particles, chain after chain.
  Particles draws() const;

  // Of each unknown, then of the log likelihood.
  std::vector<detail::Convergence> convergence() const;

  // The effective draws that each of those needs. Where they are dear, fewer will do.
  double wanted_draws(const SamplerState& state) const {
    constexpr double kMostShare = 0.6, kLeastShare = 1.0 / 7, kLeastForAChain = 4;
    const double share = std::clamp(kMostShare * std::sqrt(detail::kLittleWork / state.work),
                                    kLeastShare, kMostShare);
    return std::max(share * double(settings_.particles), kLeastForAChain * settings_.chains);
  }

  // The numbers of the rows that fail their tests.
  std::vector<Index> unsettled(const SamplerState& state,
                               const std::vector<detail::Convergence>& rows) const {
    return those(Index(rows.size()),
                 [&](Index k) { return !rows[k].passes(wanted_draws(state), target_.leeway(k)); });
  }

  double effective_draws(const std::vector<detail::Convergence>& rows) const {
    double least = kInfinity;
    for (std::size_t k = 0; k < rows.size(); ++k)
      least = std::min(least, target_.leeway(Index(k)) * rows[k].effective);
    return least;
  }

  double log_evidence_error() const {
    const Eigen::Map<const Eigen::ArrayXd> islands(state_.island_log_evidence.data(), kIslands);
    const double between = (islands - islands.mean()).square().sum() / (kIslands * (kIslands - 1));
    return std::sqrt(between + state_.evidence_doubt * state_.evidence_doubt);
  }

 private:
  static constexpr Index kStagesInHistory = 4;

  static SamplerSettings checked(SamplerSettings settings) {
    if (settings.chains == 0) settings.chains = settings.particles;
    for (const Index count : {settings.particles, settings.chains}) {
      require(count > 0 && count <= kMaxParticles && count % kSamplerUnit == 0,
              "the sampler's particles must be a positive multiple of 128");
    }
    require(settings.kept_share > 0 && settings.kept_share < 1,
            "kept_share must be between 0 and 1");
    return settings;
  }

  // The moments of a whole history.
  Index window() const {
    return round_up(std::max<Index>(divide_up(settings_.particles, settings_.chains), 8),
                    kStagesInHistory);
  }

  // In likelihoods for each chain.
  double work_left(const SamplerState& state) const {
    const double draws = double(settings_.particles);
    const double left = std::clamp(
        (settings_.most_work - state.work) / state.cost,
        std::min(settings_.least_sweeps, settings_.most_sweeps) * draws - state.evaluations,
        settings_.most_sweeps * draws - state.evaluations);
    return left / double(settings_.chains);
  }

  // Returns the work that this took, in likelihoods for each chain.
  double learn(SamplerState& state) {
    constexpr double kUsualCost = 1000;  // of a small ODE, for a target that names no price
    const double cost = target_.prepare ? state.cost : kUsualCost;
    return schedule_.learn(state) / cost / double(settings_.chains);
  }

  // With a short memory a ridge's tail is soon forgotten, and is then lost for good.
  void shorten_history(SamplerState& state, Index kept) const {
    constexpr Index kMemory = 32;  // moments
    state.history.keep_latest(state.particles, kept, &state.past);
    state.past.keep_latest(state.particles,
                           schedule_.is_wary(state) ? std::max<Index>(kMemory - window(), 0) : 0);
  }

  void temper(SamplerState& state);
  void settle(SamplerState& state);
  bool has_settled(SamplerState& state, const std::vector<detail::Convergence>& rows) const;
  void weigh(SamplerState& state, double effective);

  const Target target_;
  const SamplerSettings settings_;
  Workers& workers_;
  const detail::Tempering tempering_;
  detail::Schedule schedule_;
  SamplerState state_;
};

#if ODEVAR_DEFINES(SAMPLER)

ODEVAR_ENTRY detail::Kernels detail::kernels_for(const Target& target,
                                                 const SamplerSettings& settings,
                                                 Workers& workers) {
  auto independence = std::make_unique<Independence>(target, settings, workers);
  const ProposalsOfHalves& proposals = independence->proposals();
  Kernels all;
  all.push_back(std::move(independence));
  all.push_back(std::make_unique<CrankNicolson>(target, settings, workers, proposals));
  if (target.gradient) all.push_back(std::make_unique<Hamiltonian>(target, settings, workers));
  return all;
}

ODEVAR_ENTRY Sampler::Sampler(Target target, const SamplerSettings& settings, Workers& workers,
                              const MoveMaker& move)
    : Sampler(std::move(target), settings, workers, detail::kernel_of(move)) {}

ODEVAR_ENTRY void Sampler::advance() {
  require(!done(), "the sampler has finished");
  SamplerState next = state_;
  next.cost = target_.prepare ? target_.prepare(next) : 1;
  if (next.prior_draws == 0) {
    tempering_.draw_start(next);
  } else {
    if (next.temperature < 1) tempering_.raise_temperature(next);
    next.temperature < 1 ? temper(next) : settle(next);
  }
  next.work = state_.work + next.cost * (next.evaluations - state_.evaluations);
  ++next.stages;
  state_ = std::move(next);
}

// Moves the chains until each coordinate has gone about an sd and the moves outweigh the kernels'
// learning, or the stage's work is spent.
ODEVAR_ENTRY void Sampler::temper(SamplerState& state) {
  constexpr double kStagesAhead = 150;  // so that the usual few dozen leave most of the work
  constexpr double kGrowth = 1.3, kLeastWork = 3;
  const double chains = double(settings_.chains), before = state.evaluations;
  const double most = state.longest = std::max(work_left(state) / kStagesAhead, kLeastWork);
  const double least = learn(state);
  double travel = 0, spent = 0;
  for (double work = std::max(std::min(least, most) / kStagesInHistory, 1.0);
       (travel < 1 || spent < least) && spent < most; work = std::ceil(kGrowth * work)) {
    travel += schedule_.spend(state, work).minCoeff();
    spent = (state.evaluations - before) / chains;
    state.history.add(state.particles);
  }
  shorten_history(state, window() / 2);
}

// Renews a part of the history. The stride grows for as long as the tests fail, so that what they
// judge is always about the later half of the run.
ODEVAR_ENTRY void Sampler::settle(SamplerState& state) {
  constexpr double kFirstStride = 2, kMargin = 1.2, kMovesForLearning = 30;
  // Of the stride in one stage: as the latest moments foretell, and after a test has failed.
  constexpr double kMostGrowth = 3, kLeastAfterFailing = 1.15, kMostAfterFailing = 1.6;
  const double chains = double(settings_.chains), moments = double(window());
  // The whole history must fit in what a run may spend, with room for the chains to warm up.
  const double most =
      std::max((work_left(state) + state.evaluations / chains) / (1.6 * moments), 1.0);
  state.longest = most;
  const double learning = learn(state);
  const Index part = window() / kStagesInHistory, warm_up = state.is_warm ? 0 : part;
  const double stride = std::max(state.stride, kFirstStride);
  // A plain posterior has little to teach the kernels, and dear moves leave time to learn often.
  Index added = std::clamp<Index>(Index(kMovesForLearning * learning / stride), 2, part);
  if (!schedule_.is_wary(state))
    added = state.moments >= warm_up && schedule_.is_plain(state) ? 2 * part : part;
  state.stride = std::min(std::max(stride, learning / double(added)), most);
  state.stride = std::clamp(work_left(state) / double(added), state.stride / 2, state.stride);
  for (Index i = 0; i < added; ++i) {
    schedule_.spend(state, state.stride);
    state.history.add(state.particles);
  }
  // Longer, if even a chain that forgot as fast as it begins to would give too few draws.
  const double share = std::min(kMargin * wanted_draws(state) / (moments * chains), 0.9);
  const double seen = std::clamp(detail::slowest_correlation(state, target_, added), 1e-3, 0.999);
  double growth =
      std::clamp(std::log((1 - share) / (1 + share)) / std::log(seen), 1.0, kMostGrowth);
  state.moments += added;
  shorten_history(state, std::min(window(), state.moments));
  state.work += state.cost * (state.evaluations - state_.evaluations);
  state.is_settled = state.is_weighed = false;
  const bool is_whole = state.moments >= window() + warm_up, is_spent = work_left(state) <= 0;
  if (is_whole || is_spent) {
    const std::vector<detail::Convergence> rows = detail::convergence_of(state, workers_);
    const double effective = effective_draws(rows);
    state.is_settled = is_whole && has_settled(state, rows);
    if (state.is_settled || is_spent) weigh(state, effective);
    if (state.passes == 0) {
      const double shortfall = std::sqrt(wanted_draws(state) / effective);
      growth = std::max(growth, std::clamp(shortfall, kLeastAfterFailing, kMostAfterFailing));
    }
  }
  state.stride *= std::pow(growth, std::min(double(added) / double(part), 1.0));
}

ODEVAR_ENTRY bool Sampler::has_settled(SamplerState& state,
                                       const std::vector<detail::Convergence>& rows) const {
  if (unsettled(state, rows).empty()) {
    // The bulk of a ridge mixes long before its ends are reached. So where that costs little, the
    // tests must go on passing until the whole history has been renewed.
    const bool is_wary = settings_.is_wary || schedule_.is_wary(state);
    // The end of a drift is too slow for the test to see, so that is worth more.
    constexpr double kWorkAfterDrift = 20 * detail::kLittleWork;
    return ++state.passes > kStagesInHistory || !is_wary || work_left(state) <= 0 ||
           state.work > (state.drifts > 0 ? kWorkAfterDrift : detail::kLittleWork);
  }
  state.passes = 0;
  ++state.setbacks;
  const auto drifts = [&](Index k) { return rows[k].drifts(target_.leeway(k)); };
  if (those(Index(rows.size()), drifts).empty()) return false;
  ++state.drifts;
  state.past = {};  // where the chains have come from is no tail
  // A population's kernels hold more of a chain than its particle does.
  if (target_.leading == 0) detail::replace_outliers(state.particles, target_);
  return false;
}

// The product over the temperatures knows nothing of mass that the chains reached later, so a
// kernel's estimate from the history replaces it.
ODEVAR_ENTRY void Sampler::weigh(SamplerState& state, double effective) {
  constexpr double kUnknownError = 2;
  const std::optional<detail::Evidence> found = schedule_.evidence(state, effective);
  if (found) {
    state.log_evidence = found->log_evidence;
    state.island_log_evidence = found->of_islands;
    state.evidence_doubt = found->doubt;
  }
  // Chains that are still on their way can be short of any amount of mass.
  if (!state.is_settled || (!found && target_.guess))
    state.evidence_doubt = std::max(state.evidence_doubt, kUnknownError);
  state.is_weighed = true;
}

ODEVAR_ENTRY void Sampler::resume(SamplerState state) {
  const Particles& chains = state.particles;
  const std::size_t count = settings_.chains, values = count * target_.priors.size();
  require(chains.free.size() == values && chains.values.size() == values &&
              chains.log_prior.size() == count && chains.log_likelihood.size() == count &&
              chains.log_guess.size() == count &&
              state.history.numbers.size() % (values + 2 * count) == 0 &&
              state.past.numbers.size() % (values + 2 * count) == 0 &&
              (!state.is_weighed || !state.history.numbers.empty()) && schedule_.fits(state) &&
              state.island_log_evidence.size() == kIslands && state.temperature >= 0 &&
              state.temperature <= 1 && state.cost > 0 && state.moments >= 0,
          "the saved state does not fit this sampler");
  state_ = std::move(state);
}

ODEVAR_ENTRY void Sampler::start_from(Points values) {
  const Index count = settings_.chains, moments = std::min(values.count / count, window());
  require(values.dimension == target_.dimension() && moments > 0,
          "the sampler needs a set for each chain");
  SamplerState state;
  Particles& chains = state.particles = Particles(values.dimension, count);
  for (Index t = 0; t < moments; ++t) {
    for (Index k = 0; k < values.dimension; ++k) {
      for (Index i = 0; i < count; ++i)
        chains.values[k * count + i] =
            values(k, (i * moments + t) * values.count / (count * moments));
    }
    tempering_.locate(chains);
    state.history.add(chains);
  }
  state.temperature = 1;
  state.is_warm = true;
  state.evaluations = double(state.prior_draws = state.viable_draws = count);
  state.evidence_doubt = kInfinity;
  if (target_.prepare) state.cost = target_.prepare(state);
  target_.evaluate(chains, derive_key(settings_.seed, Purpose::nested, state.sweeps++));
  // Rounding may have put one over the edge of where the model can be solved.
  const auto viable = those(count, [&](Index i) { return std::isfinite(chains.log_posterior(i)); });
  require(!viable.empty(), "the sampler cannot start from sets that all fail");
  for (Index i = 0; i < count; ++i) {
    if (!std::isfinite(chains.log_posterior(i))) chains.copy(i, chains, viable[i % viable.size()]);
  }
  state_ = std::move(state);
}

ODEVAR_ENTRY Particles Sampler::draws() const {
  const Particles& chains = state_.particles;
  const Index d = target_.dimension(), count = settings_.particles;
  const Index moments = state_.moments > 0 ? state_.history.moments(chains) : 0;
  Particles draws(d, count);
  for (Index i = 0; i < count; ++i) {
    const Index place = i * chains.count() * std::max<Index>(moments, 1) / count;
    if (moments == 0) {
      draws.copy(i, chains, place);
      continue;
    }
    const double* at =
        state_.history.row(chains, moments - 1 - place % moments, 0) + place / moments;
    for (Index k = 0; k < d; ++k) draws.free[k * count + i] = at[k * chains.count()];
    draws.log_likelihood[i] = at[d * chains.count()];
    draws.log_guess[i] = at[(d + 1) * chains.count()];
  }
  if (moments == 0) return draws;
  workers_.for_each(count / kSamplerUnit, [&](Index part, int) {
    constrain(target_.priors, part * kSamplerUnit, (part + 1) * kSamplerUnit, draws);
  });
  // With the external priors, which constrain() leaves out.
  draws.log_prior = std::exchange(draws.log_guess, std::vector<double>(count));
  return draws;
}

ODEVAR_ENTRY std::vector<detail::Convergence> Sampler::convergence() const {
  require(state_.moments > 0, "the sampler has not reached the posterior");
  return detail::convergence_of(state_, workers_);
}

#endif

}  // namespace odevar
