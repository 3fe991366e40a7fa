#pragma once

#include "odevar/fitting/findings.hpp"
#include "odevar/fitting/laplace.hpp"
#include "odevar/likelihood/solver_choice.hpp"
#include "odevar/particles/resampling.hpp"
#include "odevar/smc/convergence.hpp"

namespace odevar {

// Equally weighted sets, island after island, under one solver and error model.
struct Sampled {
  SolverRequest solver;
  Sets sets;
  std::vector<double> log_likelihood;
  double log_evidence = 0, log_evidence_error = 0;
  double correlation = 0;   // of the draws in a chain: 1 if they have not settled
  double failed_share = 0;  // of the prior
  Index stages = 0, evaluations = 0;
  bool may_miss_a_mode = false;  // the search for modes was cut short, or the chains lost one

  // The sampler's own, and empty for draws that were made by other means.
  std::vector<detail::Convergence> convergence = {};  // of each unknown that it drew
  std::vector<Index> unsettled = {};                  // those that fail their tests
  double effective = 0;                               // draws, of the slowest
  double highest = kInfinity;                         // log posterior, among its draws
  Modes modes = {};
  Index separate_modes = 1;   // of a population, which were sampled apart and then weighed
  Index inner_particles = 0;  // of each likelihood, if the dynamics need them

  double best() const { return *std::max_element(log_likelihood.begin(), log_likelihood.end()); }

  Eigen::VectorXd best_set() const {
    const Index i =
        std::max_element(log_likelihood.begin(), log_likelihood.end()) - log_likelihood.begin();
    return Eigen::VectorXd::NullaryExpr(sets.dimension, [&](Index k) { return sets.row(k)[i]; });
  }

  // `highest`, on the scale of a mode's height.
  double top(const Priors& priors) const {
    double height = highest;
    for (const Prior& prior : priors.each) height += prior.log_normaliser();
    return height;
  }

  // About `count` draws, moved by `reach` times the gap between two others, that the priors allow.
  // `origins`, if given, gets their numbers.
  Sets nearby(const Priors& priors, Index count, double reach,
              std::vector<Index>* origins = nullptr) const {
    const std::vector<Index> chosen = spaced(sets.count, count);
    const Sets some = select(sets.points(), chosen);
    Sets moved = some;
    const Index n = some.count;
    const std::vector<Index> allowed = those(n, [&](Index i) {
      bool inside = true;
      for (Index k = 0; k < priors.size(); ++k) {
        const double x = moved.row(k)[i] +=
            reach * (some.row(k)[(i + n - 1) % n] - some.row(k)[(i + n - 2) % n]);
        inside &= x > priors.each[k].low && x < priors.each[k].high;
      }
      return inside;
    });
    for (std::size_t i = 0; origins && i < allowed.size(); ++i)
      origins->push_back(chosen[allowed[i]]);
    return select(moved.points(), allowed);
  }

  // The same draws, if another likelihood's `values` at `some` of them differ by all but a
  // constant.
  std::optional<Sampled> shifted(const SolverRequest& other, const Sets& extended,
                                 const std::vector<Index>& some, std::vector<double> values) const {
    constexpr double kMostSpread = 0.02;  // no mean can move by more sds than this
    for (std::size_t i = 0; i < some.size(); ++i) values[i] -= log_likelihood[some[i]];
    const Eigen::Map<const Eigen::ArrayXd> gaps(values.data(), Index(values.size()));
    if (!((gaps - gaps.mean()).square().mean() < kMostSpread * kMostSpread)) return {};
    Sampled result = *this;
    result.solver = other;
    result.sets = extended;
    for (double& value : result.log_likelihood) value += gaps.mean();
    result.log_evidence += gaps.mean();
    return result;
  }

  // The posterior under a likelihood with these values at the same draws, and the share of them
  // that stay effective. `extended` may add rows to the draws.
  std::pair<Sampled, double> reweighted(const SolverRequest& other, const Sets& extended,
                                        const std::vector<double>& values,
                                        std::uint64_t seed) const {
    const Index count = sets.count, size = count / kIslands;
    std::vector<double> log_weights(count);
    for (Index i = 0; i < count; ++i) log_weights[i] = values[i] - log_likelihood[i];
    Weights all(count);
    const double log_mean = all.update_all(log_weights.data());
    std::vector<Index> chosen;
    Workers serial;
    for (Index island = 0; island < kIslands; ++island) {
      Weights weights(size);
      if (weights.update_all(&log_weights[island * size]) == -kInfinity) return {*this, 0};
      std::vector<Ancestor> ancestors(size);
      Resampler().resample(weights, derive_key(seed ^ island, Purpose::resampling), serial,
                           ancestors.data());
      for (const Ancestor ancestor : ancestors) chosen.push_back(island * size + ancestor);
    }
    const double share = all.effective_size() / double(count);
    Sampled result = *this;
    result.solver = other;
    result.sets = select(extended.points(), chosen);
    result.log_likelihood = select(values, chosen);
    result.reweigh_evidence(log_mean, all);
    result.evaluations += count;
    result.effective *= share;
    return {std::move(result), share};
  }

  // For importance weights of the draws, whose mean has this log.
  void reweigh_evidence(double log_mean, const Weights& weights) {
    const double variance = 1 / weights.effective_size() - 1 / double(weights.count());
    log_evidence += log_mean;
    log_evidence_error = std::hypot(log_evidence_error, std::sqrt(std::max(variance, 0.0)));
  }
};

}  // namespace odevar
