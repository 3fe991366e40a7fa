// The sampler's settings, and all that it remembers between two stages.
#pragma once

#include "odevar/kernels/released.hpp"
#include "odevar/kernels/sampler_settings.hpp"
#include "odevar/kernels/target.hpp"

namespace odevar {

// Chains resample only within their island, so the islands' spread measures Monte Carlo error.
inline constexpr Index kIslands = 8;
inline constexpr Index kSamplerUnit = kIslands * 16;

namespace detail {

// The chains at some moments, oldest first. Each has a row for every free coordinate, then the log
// likelihood, then the log prior.
struct History {
  std::vector<double> numbers;

  static Index size_of(const Particles& chains) {
    return (chains.dimension() + 2) * chains.count();
  }
  Index moments(const Particles& chains) const { return Index(numbers.size()) / size_of(chains); }
  const double* row(const Particles& chains, Index moment, Index k) const {
    return &numbers[moment * size_of(chains) + k * chains.count()];
  }

  void add(const Particles& chains) {
    for (const auto* part : {&chains.free, &chains.log_likelihood, &chains.log_prior})
      numbers.insert(numbers.end(), part->begin(), part->end());
  }
  // The others go to the end of `older`, if that is given.
  void keep_latest(const Particles& chains, Index most, History* older = nullptr) {
    if (moments(chains) <= most) return;
    const auto kept = numbers.end() - most * size_of(chains);
    if (older) older->numbers.insert(older->numbers.end(), numbers.begin(), kept);
    numbers.erase(numbers.begin(), kept);
  }
};

// What the sampler keeps for one kernel. Its rows are the free coordinates, then the log
// likelihood.
struct KernelRecord {
  std::vector<double> tuning;  // the kernel's own
  double share = 0;            // of the work
  double credit = 0;           // work that it is owed
  std::vector<double> rates;   // mean squared jumps, in sds, for a likelihood's work
};

}  // namespace detail

struct SamplerState : detail::UnusedState {
  Particles particles;     // the chains, island after island
  double temperature = 0;  // from 0 at the start to 1 at the posterior
  Index stages = 0;
  Index sweeps = 0;                         // batches of random numbers so far, which name the next
  Index prior_draws = 0, viable_draws = 0;  // from the guess, if tempering starts there

  detail::History history;
  detail::History past;  // the moments before it, only to learn from
  Index moments = 0;     // that have been added to it at the posterior
  double stride = 0;     // between two of them, in likelihoods for each chain
  bool is_warm = false;  // the chains began as draws of about the posterior
  Index passes = 0;      // of the tests of convergence, in a row
  Index setbacks = 0;    // tests that have failed
  Index drifts = 0;      // times that one has found a quantity still on its way
  bool is_settled = false;
  bool is_weighed = false;  // the evidence is that of the present history

  // From the product over the stages, and then the best estimate.
  double tempered_log_evidence = 0, log_evidence = 0;
  std::vector<double> island_log_evidence = std::vector<double>(kIslands);
  double evidence_doubt = 0;  // an error that the islands share

  std::vector<detail::KernelRecord> kernels;
  double acceptance = 0;  // in the latest sweep

  double evaluations = 0;  // of the likelihood, with a gradient counted as several
  double work = 0;
  double cost = 1;     // of one likelihood, in this stage
  double longest = 0;  // sweep that the work left allows, in likelihoods for each chain
  Index step_cap = 0;  // of the solver, if the run has lowered it
};

}  // namespace odevar
