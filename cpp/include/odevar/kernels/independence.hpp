// The independence sampler (Tierney 1994): proposes fresh draws from a density fitted to the
// history. Where that fits, one likelihood gives a draw, and it is what jumps between modes.
#pragma once

#include "odevar/kernels/bridge_sampling.hpp"
#include "odevar/kernels/tails.hpp"
#include "odevar/proposals/proposal_fit.hpp"

namespace odevar::detail {

// Each half of the chains has the one fitted to the other half. A proposal fitted to a chain's own
// path would favour that path, and bias the result.
using ProposalsOfHalves = std::array<Proposal, 2>;

class Independence final : public Kernel {
 public:
  Independence(const Target& target, const SamplerSettings& settings, Workers& workers)
      : target_(target),
        seed_(settings.seed),
        expects_curves_(settings.is_wary),
        d_(target.dimension()),
        workers_(workers) {}

  const ProposalsOfHalves& proposals() const { return fitted_; }

  double learn(SamplerState& state, Tuning& tuning) override {
    if (tuning.empty()) tuning = {1, 0, 0, 0};
    require(tuning.size() == kNumbers && tuning[kOrder] >= 0 &&
                tuning[kOrder] < TriangularMapFit::kOrders,
            "the saved state is damaged");
    const Sets halves[] = {points_of(0, state), points_of(1, state)};
    const double size = double(std::min(halves[0].count, kMostMapPoints) * d_);
    const double d = double(d_), map_work = size * (kMapEachNumber + kMapEachPair * d);
    const double plain_work = size * (kEachNumber + kEachPair * d) + kEachCube * d * d * d;
    MapTrials trials = maps_to_try(state, tuning, map_work);
    trials.repeats = repeats_in(state);
    if (state.temperature == 1) trials.modes = target_.guess ? target_.guess->count : 1;
    // With very many unknowns, a second dense fit would cost as much as the moves.
    const bool needs_tails = (state.setbacks > 0 || !suffices(tuning)) && d_ <= kMostMappedUnknowns;
    ChosenProposal chosen[2];
    workers_.for_each(2, [&](Index half, int) {
      const std::uint64_t key = derive_key(seed_, Purpose::mixture, 2 * state.sweeps + half);
      chosen[half] = choose_proposal(with_tails(halves[1 - half], 1 - half, state).points(),
                                     halves[half].points(), target_.priors, trials, key);
      fitted_[half] = std::move(chosen[half].proposal);
      Proposal& defensive = defensive_[half] = target_.guess ? target_.guess->modes : Proposal{};
      if (needs_tails)
        defensive = with_heavy_tails(defensive.mixture.components(), halves[1 - half].points());
      defensive_shares_[half] = defensive_share(half, halves[half]);
    });
    const double gain = (chosen[0].gain + chosen[1].gain) / 2;
    if (!trials.orders.empty() || gain > 0) tuning[kGain] = gain;
    if (is_wary(tuning)) {
      tuning[kOrder] = chosen[chosen[1].gain > chosen[0].gain].order;
      reach_ = Reach(halves[0]);
    }
    return plain_work + (trials.orders.empty() ? 0 : map_work);
  }

  // Proposals do not depend on the chains, so many sweeps are solved in one batch.
  void move(SamplerState& state, Tuning& tuning, Index sweeps) override {
    Particles& chains = state.particles;
    const Index count = chains.count();
    std::vector<double> held = log_q_at(chains.free_points());
    for (Index i = 0; i < count; ++i)
      held[i] = target_.log_density(chains, i, state.temperature) - held[i];
    std::vector<double> taken(count / kTile);
    farthest_.reset();
    if (is_wary(tuning)) farthest_ = Farthest{chains};
    for (Index left = sweeps; left > 0; left -= batch_.count() / count) {
      const std::uint64_t key = draw(state, left);
      workers_.for_each(count / kTile, [&](Index tile, int) {
        taken[tile] += accept(state, key, tile * kTile, &held[tile * kTile]);
      });
    }
    if (farthest_) state.past.add(farthest_->points);
    state.acceptance = std::accumulate(taken.begin(), taken.end(), 0.0) / double(count * sweeps);
    tuning[kAcceptance] = state.acceptance;
  }

  bool suffices(const Tuning& tuning) const override {
    return tuning[kAcceptance] >= kGoodAcceptance && !is_wary(tuning);
  }
  bool is_wary(const Tuning& tuning) const override { return tuning[kGain] > kClearGain; }

  std::optional<Evidence> evidence(SamplerState& state, const Tuning&, double effective) override {
    constexpr double kShareOfWork = 0.06;
    const Particles& chains = state.particles;
    const Index count = chains.count(), moments = state.history.moments(chains);
    const Index sweeps =
        std::max<Index>(Index(kShareOfWork * state.evaluations / double(count)), 2);
    const double constant = target_.log_constant();
    Overlap overlap{std::vector<double>(count * moments), std::vector<double>(count * sweeps)};
    for (Index t = 0; t < moments; ++t) {
      const double* rows = state.history.row(chains, t, 0);
      const std::vector<double> log_q = log_q_at({rows, d_, count, count});
      for (Index i = 0; i < count; ++i) {
        overlap.at_particles[i * moments + t] =
            constant + rows[d_ * count + i] + rows[(d_ + 1) * count + i] - log_q[i];
      }
    }
    for (Index done = 0; done < sweeps; done += batch_.count() / count) {
      draw(state, sweeps - done);
      for (Index i = 0; i < batch_.count(); ++i) {
        overlap.at_draws[i % count * sweeps + done + i / count] =
            constant + batch_.log_posterior(i) - log_q_[i];
      }
    }
    return bridged_evidence(overlap, effective);
  }

 private:
  enum { kAcceptance, kGain, kOrder, kLastTrial, kNumbers };
  static constexpr double kGoodAcceptance = 0.5;  // only a nearly normal posterior gives this
  static constexpr double kClearGain = 0.3;       // of a triangular map, in mean log density
  // The work of fitting, for each number of the points.
  static constexpr double kEachNumber = 80, kEachPair = 0.3, kEachCube = 2;
  static constexpr double kMapEachNumber = 2000, kMapEachPair = 50;

  // The present points of one half of the chains, and their earlier ones.
  Sets points_of(Index half, const SamplerState& state) const {
    const Particles& chains = state.particles;
    const Index size = chains.count() / 2, moments = state.history.moments(chains);
    Sets points(d_, size * std::max<Index>(moments, 1));
    for (Index t = 0; t < points.count / size; ++t) {
      for (Index k = 0; k < d_; ++k) {
        // The latest moment is the present, unless the chains have been resampled since.
        const double* row =
            t + 1 < moments ? state.history.row(chains, t, k) : &chains.free[k * chains.count()];
        std::copy_n(row + half * size, size, points.row(k) + t * size);
      }
    }
    return points;
  }

  // How many points of the history are worth one independent draw, for a map's regressions.
  double repeats_in(const SamplerState& state) const {
    // Their residuals lie across the ridges, and are forgotten sooner than a coordinate is.
    constexpr double kSooner = 4;
    const Particles& chains = state.particles;
    const Index moments = state.history.moments(chains), count = chains.count();
    if (moments < 2) return 1;
    std::vector<double> correlations;
    for (Index k = 0; k < d_; ++k) {
      const auto row = [&](Index t) {
        return Eigen::Map<const Eigen::ArrayXd>(state.history.row(chains, t, k), count);
      };
      const double spread = (row(moments - 1) - row(moments - 1).mean()).square().sum();
      double jumps = 0;
      for (Index t = 1; t < moments; ++t) jumps += (row(t) - row(t - 1)).square().sum();
      correlations.push_back(1 - jumps / (2 * double(moments - 1) * spread + 1e-300));
    }
    std::nth_element(correlations.begin(), correlations.begin() + d_ / 2, correlations.end());
    const double typical = std::clamp(correlations[d_ / 2], 0.0, 0.999);
    return std::max(std::min((1 + typical) / (1 - typical), double(moments)) / kSooner, 1.0);
  }

  // Maps are dear to fit. So they are tried only where plain proposals fail, and in every order
  // only as often as leaves most of the work to the moves.
  MapTrials maps_to_try(const SamplerState& state, Tuning& tuning, double work) const {
    constexpr double kMovesBefore = 0.25, kMovesBetween = 4;  // for the work of such a trial
    const int best = int(tuning[kOrder]);
    const double pause =
        (tuning[kLastTrial] > 0 ? kMovesBetween : kMovesBefore) * TriangularMapFit::kOrders * work;
    const bool is_due =
        (state.setbacks > 0 || !suffices(tuning)) && state.work >= tuning[kLastTrial] + pause;
    const bool is_needed = is_wary(tuning) || (expects_curves_ && !suffices(tuning));
    if (!is_due) return is_needed ? MapTrials{{best}} : MapTrials{};
    tuning[kLastTrial] = state.work;
    MapTrials trials;
    for (int order = 0; order < TriangularMapFit::kOrders; ++order) trials.orders.push_back(order);
    return trials;
  }

  // Some proposals come from the guess, so that a mode which the chains have left, or which only
  // this half holds, stays within reach (a defensive mixture; Hesterberg 1995). More do, as far
  // as it describes the chains better than a fit to their short history does.
  double defensive_share(Index half, const Sets& judges) const {
    if (defensive_[half].mixture.size() == 0) return 0;
    constexpr double kLeastShare = 0.06;
    constexpr int kRounds = 3;  // of expectation maximisation
    const Index count = std::min(judges.count, 2 * kSamplerUnit);
    const Points latest{judges.values.data() + judges.count - count, d_, count, judges.count};
    const std::vector<double> guessed = log_densities(defensive_[half], latest),
                              own = log_densities(fitted_[half], latest);
    double share = 0.5;
    for (int round = 0; round < kRounds; ++round) {
      double sum = 0;
      for (Index i = 0; i < count; ++i)
        sum += share / (share + (1 - share) * std::exp(std::min(own[i] - guessed[i], 700.0)));
      share = std::clamp(sum / double(count), kLeastShare, 1 - kLeastShare);
    }
    return share;
  }

  // Of the proposal for a tile of `half`, given that of its fitted part.
  Tile with_defensive(Tile log_density, const Tile* x, Index half) const {
    if (defensive_shares_[half] == 0) return log_density;
    const Tile other = Proposer(defensive_[half], d_).log_density(x);
    const double share = defensive_shares_[half], own = std::log1p(-share), rest = std::log(share);
    for (int p = 0; p < kTilePacks; ++p) {
      const Pack a = where(is_finite(log_density[p]), log_density[p] + own, -1e300),
                 b = other[p] + rest;
      log_density[p] = max(a, b) + log1p(exp(-abs(a - b)));
    }
    return log_density;
  }

  // There is a point for each chain.
  std::vector<double> log_q_at(Points points) const {
    std::vector<double> log_q(points.count);
    workers_.for_each(points.count / kTile, [&](Index tile, int) {
      const Index first = tile * kTile, half = 2 * first >= points.count;
      Buffer<Tile> x(d_);
      for (Index k = 0; k < d_; ++k) load(points.data + k * points.stride + first, x[k]);
      const Tile fitted = Proposer(fitted_[half], d_).log_density(x.data());
      store(with_defensive(fitted, x.data(), half), &log_q[first]);
    });
    return log_q;
  }

  // Fills the batch with up to so many proposals for each chain, and returns their key.
  std::uint64_t draw(SamplerState& state, Index sweeps) {
    constexpr Index kMostInBatch = 4096;
    const Index chains = state.particles.count();
    const Index count = chains * std::clamp<Index>(kMostInBatch / chains, 1, sweeps);
    if (batch_.count() != count) batch_ = Particles(d_, count);
    log_q_.resize(count);
    const std::uint64_t key = derive_key(seed_, Purpose::move, state.sweeps);
    workers_.for_each(count / kTile, [&](Index tile, int) {
      const Index first = tile * kTile, half = 2 * (first % chains) >= chains;
      Buffer<Tile> x(d_);
      Proposer proposer(fitted_[half], d_);
      // A tile has one source, so that wild proposals hold up only each other.
      const bool is_defensive = chance(key, first) < defensive_shares_[half];
      if (is_defensive) Proposer(defensive_[half], d_).draw(key, first, x.data());
      const Tile fitted =
          is_defensive ? proposer.log_density(x.data()) : proposer.draw(key, first, x.data());
      store(with_defensive(fitted, x.data(), half), &log_q_[first]);
      target_.place(x.data(), first, state.temperature, batch_);
    });
    target_.evaluate(batch_, derive_key(seed_, Purpose::nested, state.sweeps++));
    state.evaluations += double(count);
    return key;
  }

  // Offers a tile of chains their proposals in turn. `held` is their log of target / q.
  double accept(SamplerState& state, std::uint64_t key, Index first, double* held) {
    std::array<Index, kTile> last;
    last.fill(-1);
    double taken = 0;
    for (Index at = first; at < batch_.count(); at += state.particles.count()) {
      const Tile bars = thresholds(key, at);
      for (Index i = 0; i < kTile; ++i) {
        const double offered =
            target_.log_density(batch_, at + i, state.temperature) - log_q_[at + i];
        if (!(std::isfinite(offered) && offered - held[i] > lanes(bars.data())[i])) continue;
        held[i] = offered;
        last[i] = at + i;
        ++taken;
        if (farthest_) farthest_->offer(first + i, batch_, at + i, reach_);
      }
    }
    for (Index i = 0; i < kTile; ++i) {
      if (last[i] >= 0) state.particles.copy(first + i, batch_, last[i]);
    }
    return taken;
  }

  const Target& target_;
  const std::uint64_t seed_;
  const bool expects_curves_;
  const Index d_;
  Workers& workers_;
  ProposalsOfHalves fitted_, defensive_;
  double defensive_shares_[2] = {};
  Reach reach_;
  std::optional<Farthest> farthest_;  // only while the posterior is seen to be curved
  Particles batch_;
  std::vector<double> log_q_;
};

}  // namespace odevar::detail
