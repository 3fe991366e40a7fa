// What the SMC sampler works on, and all that it remembers between two stages.
#pragma once

#include "odevar/problem/sets.hpp"
#include "odevar/smc/proposal.hpp"

namespace odevar {

// Particles resample only within their island, so the islands' spread measures Monte Carlo error.
inline constexpr Index kIslands = 8;
inline constexpr Index kSamplerUnit = kIslands * 16;

struct SamplerSettings {
  Index particles = 4096;  // a multiple of kSamplerUnit
  std::uint64_t seed = 0;
  double kept_share = 0.6;  // of the effective size, at each rise in temperature
  // After this many sweeps the sampler hurries to the posterior, and stops there unsettled.
  Index most_sweeps = 2000;
  bool is_scout = false;  // stops wherever it is after that many, and never waits to settle
  // It does the same after this much work, as Target::prepare prices it, and the least sweeps.
  double most_work = kInfinity;
  Index least_sweeps = 0;
  bool is_wary = false;  // the posterior is known not to be plain, so it waits longer to settle
  Index copies = 1;      // of the population that it ends with, each some sweeps after the last
};

// Matrices are (parameters, particles).
struct Particles {
  std::vector<double> free;    // on the real line
  std::vector<double> values;  // as the model takes them
  std::vector<double> log_prior, log_likelihood;
  std::vector<double> log_guess;  // kept only while tempering from one

  Particles() = default;
  Particles(Index dimension, Index count)
      : free(dimension * count),
        values(dimension * count),
        log_prior(count),
        log_likelihood(count),
        log_guess(count) {}

  Index count() const { return static_cast<Index>(log_prior.size()); }
  Index dimension() const { return static_cast<Index>(free.size()) / count(); }
  Points points() const { return {values.data(), dimension(), count(), count()}; }
  Points free_points() const { return {free.data(), dimension(), count(), count()}; }

  double log_posterior(Index i) const { return log_prior[i] + log_likelihood[i]; }

  void copy(Index to, const Particles& other, Index from) {
    for (Index k = 0, d = dimension(), n = count(), m = other.count(); k < d; ++k) {
      free[k * n + to] = other.free[k * m + from];
      values[k * n + to] = other.values[k * m + from];
    }
    log_prior[to] = other.log_prior[from];
    log_likelihood[to] = other.log_likelihood[from];
    log_guess[to] = other.log_guess[from];
  }
};

// Sets the values and the log prior of particles from `begin` to `end`, from their free points.
inline void constrain(const std::vector<Prior>& priors, Index begin, Index end,
                      Particles& particles) {
  for (Index i = begin; i < end; i += kPack) {
    Pack log_density = 0.0;
    for (std::size_t k = 0; k < priors.size(); ++k) {
      const Index at = static_cast<Index>(k) * particles.count() + i;
      const Pack u = Pack::load(&particles.free[at]);
      priors[k].constrain(u, log_density).store(&particles.values[at]);
      log_density = fma(u, 0.0, log_density);  // NaN, if the point is not finite
    }
    log_density.store(&particles.log_prior[i]);
  }
}

struct SamplerState;

struct Target {
  std::vector<Prior> priors;
  // Writes -inf where a set fails. The key is new at each call, for likelihoods that are random.
  std::function<void(Points, std::uint64_t key, double* log_likelihood)> likelihood;
  // Only for external priors: replaces their rows of draws; adds their log densities.
  std::function<void(std::uint64_t key, double* draws)> draw_external = {};
  std::function<void(Points, double* log_density)> add_external_density = {};
  // Tempering starts here, and not from the priors, if there is one.
  std::shared_ptr<const Guess> guess = {};
  // Called before each stage. May set the state's step cap, and returns a likelihood's cost.
  std::function<double(SamplerState&)> prepare = {};

  // What the log prior less the log density of a proposal leaves out.
  double log_constant() const {
    double constant = 0.5 * kLogTwoPi * static_cast<double>(priors.size());
    for (const Prior& prior : priors) constant += prior.log_normaliser();
    return constant;
  }

  // Completes constrained particles. Those that the priors rule out cost no solve.
  void evaluate(Particles& batch, std::uint64_t key) const {
    const std::vector<Index> allowed =
        those(batch.count(), [&](Index i) { return std::isfinite(batch.log_prior[i]); });
    if (Index(allowed.size()) == batch.count())
      return complete(batch.points(), key, batch.log_prior, batch.log_likelihood);
    std::vector<double> log_prior = select(batch.log_prior, allowed), values(allowed.size());
    if (!allowed.empty())
      complete(select(batch.points(), allowed).points(), key, log_prior, values);
    std::fill(batch.log_likelihood.begin(), batch.log_likelihood.end(), -kInfinity);
    for (std::size_t i = 0; i < allowed.size(); ++i) {
      batch.log_prior[allowed[i]] = log_prior[i];
      batch.log_likelihood[allowed[i]] = values[i];
    }
  }

 private:
  void complete(Points points, std::uint64_t key, std::vector<double>& log_prior,
                std::vector<double>& values) const {
    if (add_external_density) add_external_density(points, log_prior.data());
    likelihood(points, key, values.data());
  }
};

// Fresh proposals are accepted this often only if the posterior is nearly normal.
inline constexpr double kNearlyNormalRate = 0.8;

struct MoveTuning {
  enum Kind { fresh, short_step, some_coordinates, difference, outward, from_guess, kinds };

  // By kind.
  std::vector<double> shares = {0.72, 0.08, 0.04, 0.04, 0.02, 0.1},
                      sizes = {1, 0.5, 0.3, 0.3, 0.7, 1};
  double fresh_rate = 1;   // of acceptance
  bool is_curved = false;  // a bent proposal has fitted far better than a plain one
  double bend_gain = 0;
  int bend_order = 0;
  Index all_orders_due = 0;  // the sweep from which every order of bend is tried again
  // The particles' free points at the last few adaptations, to fit bends to more of them.
  std::vector<double> recent = {};
};

struct SamplerState {
  Particles particles;
  double temperature = 0;  // from 0 at the start to 1 at the posterior
  Index stages = 0;
  bool guess_was_poor = false;  // some of its draws fitted very badly, or the first rise was small
  Index sweeps = 0;             // evaluations of the likelihood, of all particles each
  MoveTuning tuning;
  Index prior_draws = 0, viable_draws = 0;  // from the guess, if there is one
  // From the product over the stages, and then the best estimate.
  double tempered_log_evidence = 0, log_evidence = 0;
  std::vector<double> island_log_evidence = std::vector<double>(kIslands);
  Index bridges = 0;          // estimates that the evidence is the mean of
  double evidence_doubt = 0;  // an error that the islands share
  double acceptance = 0;      // in the latest sweep
  // Where the particles were when the latest attempt to settle began, and their correlation with
  // that. It is 1 while they drift.
  std::vector<double> anchor;
  Index anchor_sweep = 0, drifts = 0;
  Index memory = 0;  // the sweeps that it took to forget the anchor, once they have
  double highest =
      -kInfinity;  // log posterior, that the particles have reached at full temperature
  double correlation = 0;
  bool is_settled = false;
  double work = 0;
  Index step_cap = 0;  // of the solver, if the run has lowered it
  // Earlier copies of the settled population: each the values, then the log likelihoods.
  std::vector<double> copies;

  // The particles may then hold only the middle of a ridge, where plain proposals do fairly well.
  // Among many unknowns, every guess is poor.
  bool belies_its_guess() const { return guess_was_poor && particles.dimension() <= 16; }
  bool may_hold_a_ridge(bool is_wary) const {
    return tuning.is_curved || (tuning.fresh_rate <= kNearlyNormalRate &&
                                (is_wary || drifts > 1 || belies_its_guess()));
  }
};

// The log of posterior / q, with the evidence left in, for a normalised density q.
struct Overlap {
  std::vector<double> at_particles, at_draws;  // the draws are independent ones from q
};

// Moves the particles, and leaves the target at the state's temperature as it is.
class Move {
 public:
  virtual ~Move() = default;
  // Called before each round of sweeps.
  virtual void adapt(SamplerState&) {}
  // Counts itself in the state's sweeps.
  virtual void sweep(SamplerState& state) = 0;
  // A sweep of independent proposals, if it can make such.
  virtual Overlap draw_afresh(SamplerState&) { return {}; }
};

// The arguments outlive the move.
using MoveMaker =
    std::function<std::unique_ptr<Move>(const Target&, const SamplerSettings&, Workers&)>;

template <class Kind>
std::unique_ptr<Move> make_move(const Target& target, const SamplerSettings& settings,
                                Workers& workers) {
  return std::make_unique<Kind>(target, settings, workers);
}

}  // namespace odevar
