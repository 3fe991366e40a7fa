// Metropolis-Hastings sweeps over all particles, by several kinds of proposal.
#pragma once

#include <set>

#include "odevar/smc/proposal_fit.hpp"
#include "odevar/smc/sampler_state.hpp"

namespace odevar {

class Mover final : public Move {
 public:
  Mover(const Target& target, const SamplerSettings& settings, Workers& workers)
      : target_(target),
        seed_(settings.seed),
        may_bend_(!settings.is_scout),
        d_(static_cast<Index>(target.priors.size())),
        count_(settings.particles),
        workers_(workers),
        proposed_(d_, count_),
        thresholds_(count_),
        before_(count_),
        after_(count_),
        kinds_(count_ / kTile),
        jumps_(count_ / kTile * (d_ + 1)) {}

  // Each half moves by what is fitted to the other. A proposal fitted to a particle's own position
  // would favour that position, and bias the result.
  void adapt(SamplerState& state) override {
    constexpr double kClearGain = 0.3;
    MoveTuning& tuning = state.tuning;
    snapshot_ = Sets(state.particles.free_points());
    const BendTrials trials = bends_to_try(state);
    ChosenProposal chosen[2];
    workers_.for_each(2, [&](Index half, int) {
      const std::uint64_t key = derive_key(seed_, Purpose::mixture, 2 * state.sweeps + half);
      chosen[half] = choose_proposal(with_recent(1 - half, tuning.recent).points(), half_of(half),
                                     target_.priors, trials, key);
      proposals_[half] = std::move(chosen[half].proposal);
    });
    if (!trials.orders.empty()) tuning.bend_gain = (chosen[0].gain + chosen[1].gain) / 2;
    tuning.is_curved = tuning.bend_gain > kClearGain;
    if (tuning.is_curved) tuning.bend_order = chosen[chosen[1].gain > chosen[0].gain].order;
    const bool is_hard = may_bend_ && (tuning.is_curved || tuning.fresh_rate < kGoodFreshRate);
    const Index kept = is_hard ? std::clamp<Index>(2 * kMostBendPoints / count_ - 1, 0, 3) : 0;
    tuning.recent.insert(tuning.recent.begin(), snapshot_.values.begin(), snapshot_.values.end());
    const bool is_steady = !state.anchor.empty() && state.sweeps > state.anchor_sweep;
    if (tuning.is_curved && is_steady && Index(tuning.recent.size()) >= 2 * d_ * count_)
      carry_outposts(tuning.recent);
    tuning.recent.resize(std::min<std::size_t>(tuning.recent.size(), kept * d_ * count_));
    inverse_spreads_.clear();
    for (Index k = 0; k < d_; ++k) {
      const Eigen::Map<const Eigen::ArrayXd> row(snapshot_.row(k), count_);
      inverse_spreads_.push_back(1 / std::sqrt((row - row.mean()).square().mean() + 1e-300));
    }
  }

  void sweep(SamplerState& state) override {
    deal_kinds(state);
    propose(state);
    target_.evaluate(proposed_, derive_key(seed_, Purpose::nested, state.sweeps++));
    accept(state);
    tune(state);
  }

  Overlap draw_afresh(SamplerState& state) override {
    std::fill(kinds_.begin(), kinds_.end(), MoveTuning::fresh);
    propose(state);
    target_.evaluate(proposed_, derive_key(seed_, Purpose::nested, state.sweeps++));
    Overlap overlap{before_, after_};
    const double constant = target_.log_constant();
    for (Index i = 0; i < count_; ++i) {
      overlap.at_particles[i] = constant + state.particles.log_posterior(i) - before_[i];
      overlap.at_draws[i] = constant + proposed_.log_posterior(i) - after_[i];
    }
    accept(state);
    return overlap;
  }

 private:
  using Kind = MoveTuning::Kind;
  static constexpr double kGoodFreshRate = 0.35;
  static constexpr double kLongestWalk = 5;  // in sds

  Points half_of(Index half) const {
    return {snapshot_.values.data() + half * count_ / 2, d_, count_ / 2, count_};
  }

  Sets with_recent(Index half, const std::vector<double>& recent) const {
    const Index size = count_ / 2, rounds = Index(recent.size()) / (d_ * count_);
    Sets pooled(d_, size * (1 + rounds));
    for (Index round = 0; round <= rounds; ++round) {
      const double* all = round == 0 ? snapshot_.values.data() : &recent[(round - 1) * d_ * count_];
      for (Index k = 0; k < d_; ++k)
        std::copy_n(all + k * count_ + half * size, size, pooled.row(k) + round * size);
    }
    return pooled;
  }

  // The end of a ridge holds so few particles that a bend would forget it as soon as they left. So
  // the farthest points of the round before take the place of some in the latest.
  void carry_outposts(std::vector<double>& recent) const {
    // For each end of each coordinate, as long as they stay a small part of the points.
    constexpr Index kMostAtAnEnd = 8, kPointsForEach = 8;
    const Index size = count_ / 2,
                each_end = std::min(kMostAtAnEnd, size / (kPointsForEach * 2 * d_));
    const double* earlier = &recent[d_ * count_];
    std::vector<Index> order(size);
    for (const Index first : {Index(0), size}) {
      std::set<Index> outposts;
      for (Index k = 0; k < d_; ++k) {
        const double* row = earlier + k * count_;
        std::iota(order.begin(), order.end(), first);
        const auto is_below = [&](Index a, Index b) {
          return std::pair(row[a], a) < std::pair(row[b], b);
        };
        std::nth_element(order.begin(), order.begin() + each_end, order.end(), is_below);
        std::nth_element(order.begin() + each_end, order.end() - each_end, order.end(), is_below);
        outposts.insert(order.begin(), order.begin() + each_end);
        outposts.insert(order.end() - each_end, order.end());
      }
      for (const Index i : outposts) {
        for (Index k = 0; k < d_; ++k) recent[k * count_ + i] = earlier[k * count_ + i];
      }
    }
  }

  // Bends are dear to fit, so they are tried only where plain proposals fail, and ever more rarely.
  BendTrials bends_to_try(SamplerState& state) const {
    constexpr Index kMostForAllOrders = 32;
    MoveTuning& tuning = state.tuning;
    const bool is_due = state.sweeps >= tuning.all_orders_due;
    const bool is_suspect = state.temperature == 1 && state.belies_its_guess();
    const bool is_poor = tuning.fresh_rate < (is_suspect ? kNearlyNormalRate : kGoodFreshRate);
    if (!may_bend_ || !(tuning.is_curved || (is_due && is_poor))) return {};
    BendTrials trials{{tuning.bend_order}, is_due ? kInfinity : 0.7 * tuning.bend_gain};
    for (int order = 0; order < BendFit::kOrders && d_ <= kMostForAllOrders; ++order) {
      if (order != tuning.bend_order) trials.orders.push_back(order);
    }
    if (is_due) tuning.all_orders_due = state.sweeps + 10 + state.sweeps / 3;
    return trials;
  }

  // A tile's particles make one kind of proposal, so that wild ones hold up only each other.
  void deal_kinds(const SamplerState& state) {
    constexpr double kGoldenShare = 0.6180339887498949;
    const std::vector<double>& shares = state.tuning.shares;
    const int kinds = MoveTuning::kinds - !target_.guess;
    const double total = std::accumulate(shares.begin(), shares.begin() + kinds, 0.0);
    double place = double(derive_key(seed_, Purpose::move, state.sweeps) >> 11) * 0x1p-53;
    for (Kind& kind : kinds_) {
      place = std::fmod(place + kGoldenShare, 1.0);
      int chosen = 0;
      for (double left = place * total; chosen + 1 < kinds && (left -= shares[chosen]) > 0;)
        ++chosen;
      kind = static_cast<Kind>(chosen);
    }
  }

  void propose(const SamplerState& state) {
    const std::uint64_t key = derive_key(seed_, Purpose::move, state.sweeps);
    constexpr Index kBlock = kSamplerUnit / 2;
    workers_.for_each(count_ / kBlock, [&](Index block, int) {
      const Index half = block * kBlock >= count_ / 2;
      Proposer proposer(proposals_[half], d_);
      Buffer<Tile> x(d_);
      for (Index i = block * kBlock; i < (block + 1) * kBlock; i += kTile) {
        for (Index k = 0; k < d_; ++k) load(&state.particles.free[k * count_ + i], x[k]);
        const Proposer::Densities densities =
            propose_tile(proposer, state.tuning, key, i, half_of(1 - half), x.data());
        for (Index k = 0; k < d_; ++k) store(x[k], &proposed_.free[k * count_ + i]);
        store(densities.before, &before_[i]);
        store(densities.after, &after_[i]);
        if (target_.guess && state.temperature < 1)
          store(target_.guess->log_density(x.data(), d_), &proposed_.log_guess[i]);
        for (Index at = i; at < i + kTile; at += kPack)
          unchecked_log(RandomStream(~key, at).uniform()).store(&thresholds_[at]);
      }
      constrain(target_.priors, block * kBlock, (block + 1) * kBlock, proposed_);
    });
  }

  Proposer::Densities propose_tile(Proposer& proposer, const MoveTuning& tuning, std::uint64_t key,
                                   Index first, Points others, Tile* x) const {
    const Kind kind = kinds_[first / kTile];
    // Sizes range over a factor of 8, since no one size suits all parts of the target.
    const double chance = double(scramble(key + first) >> 11) * 0x1p-53;
    const double size = std::min(tuning.sizes[kind] * std::exp(2.08 * chance - 1.39), 0.999);
    if (kind == MoveTuning::fresh) return proposer.propose(key, first, {}, x);
    if (kind == MoveTuning::short_step) return proposer.propose(key, first, {size, 1}, x);
    if (kind == MoveTuning::some_coordinates) return proposer.propose(key, first, {1, size}, x);
    if (kind == MoveTuning::outward) return proposer.walk(key, first, kLongestWalk * size, x);
    if (kind == MoveTuning::from_guess) {
      const Tile before = target_.guess->log_density(x, d_);
      target_.guess->draw(key, first, d_, x);
      return {before, target_.guess->log_density(x, d_)};
    }
    // The gap between two others (ter Braak 2006) needs no fit, and leaves no tail behind.
    for (Index lane = 0; lane < kTile; ++lane) {
      const std::uint64_t bits = scramble(scramble(key) + first + lane), count = others.count;
      const Index a = Index((bits >> 32) % count), b = Index((bits & 0xffffffff) % count);
      for (Index k = 0; k < d_; ++k)
        lanes(x[k].data())[lane] += size * (others(k, a) - others(k, b));
    }
    return {};
  }

  // Notes each tile's squared jumps along each coordinate, then how many it accepted.
  void accept(SamplerState& state) {
    Particles& current = state.particles;
    workers_.for_each(kIslands / 2, [&](Index part, int) {
      const Index tiles = count_ / kTile / (kIslands / 2);
      for (Index tile = part * tiles; tile < (part + 1) * tiles; ++tile)
        accept_tile(current, state.temperature, tile);
    });
  }

  void accept_tile(Particles& current, double temperature, Index tile) {
    const Index first = tile * kTile;
    Mask accepted[kTilePacks];
    Pack taken = 0.0;
    for (int p = 0; p < kTilePacks; ++p) {
      const auto at = [&](const std::vector<double>& values) {
        return Pack::load(&values[first + p * kPack]);
      };
      const auto rise = [&](auto field) { return at(proposed_.*field) - at(current.*field); };
      const Pack of_prior = rise(&Particles::log_prior),
                 of_likelihood = temperature * rise(&Particles::log_likelihood);
      const Pack gain = of_likelihood + (target_.guess && temperature < 1
                                             ? temperature * of_prior +
                                                   (1 - temperature) * rise(&Particles::log_guess)
                                             : of_prior);
      accepted[p] = (at(thresholds_) + at(after_) - at(before_) < gain) &
                    is_finite(at(proposed_.log_prior) + at(proposed_.log_likelihood));
      taken += where(accepted[p], 1.0, 0.0);
    }
    const auto keep = [&](auto field, Index row, double scale) {
      Pack squares = 0.0;
      for (int p = 0; p < kTilePacks; ++p) {
        const Index at = row * count_ + first + p * kPack;
        const Pack old = Pack::load(&(current.*field)[at]),
                   kept = where(accepted[p], Pack::load(&(proposed_.*field)[at]), old);
        kept.store(&(current.*field)[at]);
        squares += min((kept - old) * (kept - old) * (scale * scale), 4.0);
      }
      return squares;
    };
    for (Index k = 0; k < d_; ++k) {
      jumps_[tile * (d_ + 1) + k] = sum_of(keep(&Particles::free, k, inverse_spreads_[k])) / kTile;
      keep(&Particles::values, k, 0);
    }
    for (auto field : {&Particles::log_prior, &Particles::log_likelihood, &Particles::log_guess})
      keep(field, 0, 0);
    jumps_[tile * (d_ + 1) + d_] = sum_of(taken) / kTile;
  }

  // Each kind earns its share by how far it moves the coordinates that move least.
  void tune(SamplerState& state) const {
    constexpr double kWantedRate = 0.25;
    MoveTuning& tuning = state.tuning;
    // A walk earns little by this measure, since it is there to find what the others cannot.
    const bool explores = tuning.is_curved || state.drifts > 1 || state.belies_its_guess();
    const double least_shares[] = {0.1, 0.03, 0.03, 0.03, explores ? 0.25 : 0.02, 0.03};
    Eigen::ArrayXXd jumps = Eigen::ArrayXXd::Zero(d_ + 1, MoveTuning::kinds);
    double tiles[MoveTuning::kinds] = {}, earned[MoveTuning::kinds] = {};
    for (std::size_t tile = 0; tile < kinds_.size(); ++tile) {
      jumps.col(kinds_[tile]) += Eigen::Map<const Eigen::ArrayXd>(&jumps_[tile * (d_ + 1)], d_ + 1);
      ++tiles[kinds_[tile]];
    }
    const Eigen::ArrayXd all = jumps.rowwise().sum();
    state.acceptance = all[d_] / double(kinds_.size());
    double total = 1e-300, at_stake = 0, independent = -1;
    for (int kind = 0; kind < MoveTuning::kinds; ++kind) {
      if (tiles[kind] == 0) continue;
      const double rate = jumps(d_, kind) / tiles[kind];
      if (kind == MoveTuning::fresh || (kind == MoveTuning::from_guess && state.temperature == 1))
        independent = std::max(independent, rate);
      tuning.sizes[kind] = std::clamp(tuning.sizes[kind] * std::exp(2 * (rate - kWantedRate)),
                                      kind == MoveTuning::some_coordinates ? 0.01 : 1e-6, 1.0);
      const double merit = (jumps.col(kind) / (all + 1e-6).square()).head(d_).sum() / tiles[kind];
      total += earned[kind] = tuning.shares[kind] * (merit + 1e-100);
      at_stake += tuning.shares[kind];
    }
    for (int kind = 0; kind < MoveTuning::kinds; ++kind) {
      if (tiles[kind] > 0)
        tuning.shares[kind] = std::max(
            0.5 * (tuning.shares[kind] + at_stake * earned[kind] / total), least_shares[kind]);
    }
    if (independent >= 0) tuning.fresh_rate = (tuning.fresh_rate + independent) / 2;
    const double sum = std::accumulate(tuning.shares.begin(), tuning.shares.end(), 0.0);
    for (double& share : tuning.shares) share /= sum;
  }

  const Target& target_;
  const std::uint64_t seed_;
  const bool may_bend_;
  const Index d_, count_;
  Workers& workers_;
  Sets snapshot_;
  std::vector<double> inverse_spreads_;
  Proposal proposals_[2];
  Particles proposed_;
  std::vector<double> thresholds_, before_, after_;  // the last two are log q
  std::vector<Kind> kinds_;
  std::vector<double> jumps_;
};

}  // namespace odevar
