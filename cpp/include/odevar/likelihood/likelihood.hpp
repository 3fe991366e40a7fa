// The log likelihood of many parameter sets, a lane each.
#pragma once

#include "odevar/likelihood/carried_equilibria.hpp"
#include "odevar/likelihood/relay_walker.hpp"
#include "odevar/problem/plan.hpp"

namespace odevar {

// Where results go. Everything but the first may be null.
struct LikelihoodOutput {
  double* log_likelihood;  // -inf for a set that fails
  Failure* failures = nullptr;
  double* steps = nullptr;                          // that the solver attempted
  double* pointwise = nullptr;                      // (rows of the data, sets)
  detail::CarriedEquilibria* equilibria = nullptr;  // is both used and added to
};

class Likelihood {
 public:
  Likelihood(const Plan& plan, Workers& workers)
      : plan_(plan),
        workers_(workers),
        relay_lanes_(RelayWalker::block_lanes(plan)),
        blocks_(workers),
        relays_(workers) {}

  // Under MarkovError or random dynamics the value is an estimate, fixed by `key` and by each set's
  // number, counted from `first_number`. Under MarkovError that must be a multiple of kTile.
  void evaluate(Points points, std::uint64_t key, const LikelihoodOutput& output,
                Index first_number = 0);

  // In the latest call, apart from steps towards a steady state. It is empty for a fixed step.
  LaneUse lane_use() const { return use_; }

 private:
  struct Call {
    Points points;
    std::uint64_t key;
    const LikelihoodOutput& output;
    Index first_number;
  };

  void estimate(const Call& call) {
    const detail::ParticleMethods& methods = detail::particle_methods_of(plan_.problem);
    if (!random_) random_ = methods.plan(plan_);
    const LikelihoodOutput& output = call.output;
    Index set = 0;
    for (const detail::FilterEstimate& found : methods.estimate(
             *random_, call.points, call.key, call.first_number, output.pointwise, workers_)) {
      output.log_likelihood[set] = found.log_likelihood;
      if (output.failures) output.failures[set] = found.failure;
      if (output.steps) output.steps[set] = found.steps;
      for (std::size_t row = 0; row < found.rows.size(); ++row)
        output.pointwise[row * call.points.count + set] = found.rows[row];
      ++set;
    }
  }

  template <class Block>
  LaneUse solve(Block& block, const Call& call, Index first, Index used) const {
    const LikelihoodOutput& output = call.output;
    call.points.load(first, used,
                     packs_for(plan_.traits().is_random ? round_up(used, kTile) : used),
                     block.parameters);
    block.total.reshape(1, block.parameters.packs());
    block.total.fill(0.0);
    block.equilibria.clear();
    const detail::CarriedEquilibria::Block sets{block.parameters, first, used,
                                                Walker::block_lanes(plan_)};
    if (output.equilibria) output.equilibria->give(block.equilibria, sets);
    if (output.steps) std::fill_n(output.steps + first, used, 0.0);
    LaneUse use;
    Index first_row = 0;
    for (auto& walker : block.walkers) {
      block.total_before.assign(block.total);
      do {
        block.total.assign(block.total_before);
        walker.start(block.parameters, call.first_number + first,
                     derive_key(call.key, Purpose::nested, first_row));
        walk(walker, block.total, {first, used, call.points.count, first_row}, output);
        use += walker.lane_use();
      } while (walker.asks_to_repeat());
      for (Index i = 0; output.steps && i < used; ++i) output.steps[first + i] += walker.steps(i);
      first_row += walker.rows();
      const double* totals = lanes(block.total.data());
      if (!output.pointwise && std::count(totals, totals + used, -kInfinity) == used) break;
    }
    if (output.equilibria) output.equilibria->take(block.equilibria, sets);
    std::copy_n(lanes(block.total.data()), used, output.log_likelihood + first);
    return use;
  }

  template <class AnyWalker>
  struct Block {
    std::vector<AnyWalker> walkers;
    Rows parameters, total, total_before;
    Equilibria equilibria;

    explicit Block(const Plan& plan) {
      for (Index i = 0; i < Index(plan.grids.size()); ++i)
        walkers.emplace_back(plan, i).share_equilibria(equilibria);
    }
  };
  struct Place {
    Index first, used, count, first_row;
  };

  template <class AnyWalker>
  void walk(AnyWalker& walker, Rows& total, const Place& place,
            const LikelihoodOutput& output) const {
    // A relay solves a set to the end before any row is weighed, and both ways must agree.
    const bool stops_early = relay_lanes_ == 0;
    for (Index p = 0; p < total.packs(); ++p) walker.abandon(p, !is_finite(total[0][p]));
    for (Index i = 0; output.failures && i < place.used; ++i) {
      if (std::isfinite(total.at(0, i))) output.failures[place.first + i] = {};
    }
    for (Index row = 0; row < walker.rows(); ++row) {
      const Pack* log_density = walker.visit(row);
      bool any_alive = false;
      for (Index p = 0; p < total.packs(); ++p) {
        const Pack sum = total[0][p] + log_density[p];
        const Mask alive = is_finite(sum);
        const unsigned newly_lost = lanes_of(is_finite(total[0][p]) & !alive);
        for (Index lane = p * kPack;
             newly_lost && output.failures && lane < std::min((p + 1) * kPack, place.used);
             ++lane) {
          if (newly_lost >> (lane % kPack) & 1)
            output.failures[place.first + lane] = walker.failure(lane, row, place.first_row);
        }
        if (stops_early && !all(alive)) walker.abandon(p, !alive);
        total[0][p] = where(alive, sum, -kInfinity);
        any_alive |= any(alive);
      }
      if (output.pointwise) {
        std::copy_n(lanes(log_density), place.used,
                    output.pointwise + (place.first_row + row) * place.count + place.first);
      } else if (stops_early && !any_alive) {
        break;
      }
      if (row % 64 == 63) Workers::check_for_stop();
    }
  }

  const Plan& plan_;
  Workers& workers_;
  const Index relay_lanes_;
  std::mutex mutex_;
  LaneUse use_;
  PerThread<Block<Walker>> blocks_;
  PerThread<Block<RelayWalker>> relays_;
  std::shared_ptr<const detail::RandomPlan> random_;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY void Likelihood::evaluate(Points points, std::uint64_t key,
                                       const LikelihoodOutput& output, Index first_number) {
  require(points.dimension == plan_.dimension(), "the likelihood needs a value for each parameter");
  const Call call{points, key, output, first_number};
  if (plan_.noise_particles()) return estimate(call);
  require(first_number % kTile == 0, "a batch must start at a whole tile");
  const Index width = Walker::block_lanes(plan_), threads = workers_.threads();
  std::atomic<Index> taken{0};
  use_ = {};
  // Each thread begins with plain blocks, and turns to relays if their lanes wait too much. A
  // set's result is the same either way.
  workers_.for_each(std::min(threads, divide_up(points.count, width)), [&](Index, int thread) {
    LaneUse plain, relayed;
    for (Index done = 0;; Workers::check_for_stop()) {
      const Index share = round_up(divide_up(points.count - taken, threads), width);
      const bool relays = relay_lanes_ > 0 && RelayWalker::would_pay(plan_, plain, done);
      const Index size = relays ? std::max(std::min(share, relay_lanes_), width) : width;
      const Index first = taken.fetch_add(size), used = std::min(size, points.count - first);
      if (used <= 0) break;
      if (relays) {
        relayed += solve(relays_.get(thread, plan_), call, first, used);
      } else {
        plain += solve(blocks_.get(thread, plan_), call, first, used);
        done += used;
      }
    }
    const std::lock_guard<std::mutex> lock(mutex_);
    use_ += plain;
    use_ += relayed;
  });
}
#endif

}  // namespace odevar
