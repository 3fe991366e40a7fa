// What the sampler draws from, and the points that it moves.
#pragma once

#include <functional>
#include <memory>

#include "odevar/problem/sets.hpp"
#include "odevar/proposals/proposal.hpp"

namespace odevar {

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

  // The free points of the tile that begins at `first`, with a Tile for each parameter.
  void load_tile(Index first, Tile* x) const {
    for (Index k = 0, d = dimension(); k < d; ++k) load(&free[k * count() + first], x[k]);
  }
  void store_tile(Index first, const Tile* x) {
    for (Index k = 0, d = dimension(); k < d; ++k) store(x[k], &free[k * count() + first]);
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

namespace detail {

// What is known of a posterior before it is sampled, as normalised densities of the free points.
struct Guess {
  Proposal modes;           // its first component is the heaviest mode
  Proposal start = {};      // of the tempering. With no components, that starts from the priors
  Index count = 1;          // of the modes
  double top = -kInfinity;  // the log posterior at the highest, as Particles have it
};

}  // namespace detail

struct SamplerState;

struct Target {
  std::vector<Prior> priors;
  // Writes -inf where a set fails. The key is new at each call, for likelihoods that are random.
  std::function<void(Points, std::uint64_t key, double* log_likelihood)> likelihood;
  // Only for external priors: replaces their rows of draws; adds their log densities.
  std::function<void(std::uint64_t key, double* draws)> draw_external = {};
  std::function<void(Points, double* log_density)> add_external_density = {};
  std::shared_ptr<const detail::Guess> guess = {};
  // Called before each stage. May set the state's step cap, and returns a likelihood's cost.
  std::function<double(SamplerState&)> prepare = {};
  // Optional. Slopes are (parameters, sets). They only steer, so an error in them costs time alone.
  std::function<void(Points, double* log_likelihood, double* slopes)> gradient = {};
  double gradient_cost = 1;  // in likelihoods
  std::function<void(Points, double* slopes)> add_external_slopes = {};

  // If not 0, only so many first unknowns matter in their own right. The others are many, and
  // alike.
  Index leading = 0;

  Index dimension() const { return Index(priors.size()); }
  // The worst of many is mostly noise, so they may mix this much more slowly.
  double leeway(Index row) const {
    return leading > 0 && row >= leading && row < dimension() ? 3 : 1;
  }
  bool starts_at_guess() const { return guess && guess->start.mixture.size() > 0; }
  bool needs_guess(double temperature) const { return temperature < 1 && starts_at_guess(); }

  // The log density at a temperature, up to a constant. It is NaN or -inf at a point that fails.
  double log_density(const Particles& particles, Index i, double temperature) const {
    if (!needs_guess(temperature))
      return particles.log_prior[i] + temperature * particles.log_likelihood[i];
    return temperature * particles.log_posterior(i) + (1 - temperature) * particles.log_guess[i];
  }

  // What the log prior less the log density of a proposal leaves out.
  double log_constant() const {
    double constant = 0.5 * kLogTwoPi * static_cast<double>(priors.size());
    for (const Prior& prior : priors) constant += prior.log_normaliser();
    return constant;
  }

  // Puts a tile of free points in a batch, with all that follows from them but a solve.
  void place(const Tile* x, Index first, double temperature, Particles& batch) const {
    batch.store_tile(first, x);
    constrain(priors, first, first + kTile, batch);
    if (needs_guess(temperature))
      store(detail::Proposer(guess->start, dimension()).log_density(x), &batch.log_guess[first]);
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

}  // namespace odevar
