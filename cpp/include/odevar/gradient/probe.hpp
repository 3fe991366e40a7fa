// Solves groups of nearby parameter sets side by side, and reports how each differs from the first.
//
// A group shares one sequence of steps, so the differences are smooth and are forward sensitivities
// of the solver itself (Bock's internal differentiation), through every event and error model.
#pragma once

#include <numeric>

#include "odevar/gradient/dependence.hpp"
#include "odevar/likelihood/walker.hpp"
#include "odevar/numerics/sorting.hpp"

namespace odevar {

inline constexpr int kArguments = 3;  // of a family: its mean, spread and degrees of freedom

// What the first set of a group predicts for one measurement.
struct Expectation {
  double arguments[kArguments];
  double variance;  // of the mean, from the solver's error
};

inline Prediction as_prediction(const Expectation& at) {
  return {at.arguments[0], at.arguments[1], at.arguments[2], 0.0, at.variance};
}

struct Reading {
  double log_likelihood = 0;  // of the first set; -inf if it fails, and the rest is then void
  double steps = 0;
  bool hit_cap = false;
  std::vector<Expectation> expectations;
  // Of each later set, less the first. A gain is not finite if its set fails.
  Eigen::VectorXd gains;
  Eigen::MatrixXd changes;  // (later sets, measurements * kArguments)
  Eigen::VectorXd states;   // of the first set, row after row. See Probe::keep_states
};

class Probe {
 public:
  struct Request {
    const double* sets;  // one after another
    Reading* reading;
    double likely_steps = 0;
  };

  Probe(const Plan& plan, Workers& workers) : plan_(plan), workers_(workers), blocks_(workers) {
    require(!plan.traits().is_random, "a random likelihood has no derivatives");
    for (const Experiment& experiment : plan.problem.experiments) {
      reads_.push_back(parameters_read(functions_of(experiment), plan));
      first_measurement_.push_back(Index(measurements_.size()));
      for (const Observation& row : experiment.observations.rows) {
        for (const Measurement& y : row.measurements) measurements_.push_back(&y);
      }
    }
  }

  const std::vector<const Measurement*>& measurements() const { return measurements_; }

  // From now on, readings hold these states of each experiment.
  void keep_states(std::vector<std::vector<int>> states) {
    kept_states_ = std::move(states);
    first_state_.assign(1, 0);
    for (std::size_t e = 0; e < kept_states_.size(); ++e)
      first_state_.push_back(first_state_[e] +
                             Index(kept_states_[e].size() * plan_.grids[e].legs.size()));
  }

  // Each request has `size` sets. Only `with_arguments` are expectations and changes kept.
  void read(std::vector<Request> requests, Index size, bool with_arguments);

 private:
  struct Block {
    std::vector<Walker> walkers;
    std::vector<Request> requests;
    std::vector<Index> members;  // the sets of a group that this experiment can tell from the first
    std::vector<std::pair<double, Eigen::VectorXd>> before;  // the sums, for a solve that repeats
    Rows parameters, total;
    Equilibria equilibria;

    explicit Block(const Plan& plan) {
      for (Index i = 0; i < Index(plan.grids.size()); ++i)
        walkers.emplace_back(plan, i).keep_moments();
      for (Walker& walker : walkers) walker.share_equilibria(equilibria);
    }
  };

  // The count that wastes the fewest lanes, in a block that still fits the cache.
  Index groups_per_block(Index size, Index count) const {
    // Few lone sets are too unlike, even in order, to wait for each other in a wide block.
    if (size == 1 && plan_.solver.adaptive() && count < 1024) return 2 * kPack;
    const Index widest = Walker::block_lanes(plan_) * (size > 1 ? 2 : 1);
    const auto waste = [&](Index groups) {
      return double(packs_for(groups * size) * kPack + kPack) / double(groups * size);
    };
    Index best = 1;
    for (Index groups = 2; groups * size <= widest; ++groups) {
      if (waste(groups) < (size > 1 ? 0.9 : 1) * waste(best)) best = groups;
    }
    return best;
  }

  void clear(Reading& reading, Index size, bool with_arguments) const {
    const Index kept = with_arguments ? Index(measurements_.size()) : 0;
    reading.log_likelihood = reading.steps = 0;
    reading.hit_cap = false;
    reading.expectations.resize(kept);
    reading.states.resize(first_state_.back());
    reading.gains.setZero(size - 1);
    reading.changes.setZero(size - 1, kept * kArguments);
  }

  void load(Block& block, Index experiment, Index size) const {
    const Index dimension = plan_.dimension();
    const auto differs = [&](const Request& request, Index set) {
      return std::any_of(reads_[experiment].begin(), reads_[experiment].end(), [&](int k) {
        return request.sets[set * dimension + k] != request.sets[k];
      });
    };
    block.members.assign(1, 0);
    for (Index set = 1; set < size; ++set) {
      if (std::any_of(block.requests.begin(), block.requests.end(),
                      [&](const Request& request) { return differs(request, set); }))
        block.members.push_back(set);
    }
    const Index width = Index(block.members.size()), used = width * Index(block.requests.size());
    block.parameters.reshape(dimension, packs_for(used));
    for (Index lane = 0; lane < block.parameters.packs() * kPack; ++lane) {
      const Index source = std::min(lane, used - 1);
      const double* set =
          block.requests[source / width].sets + block.members[source % width] * dimension;
      for (Index k = 0; k < dimension; ++k) block.parameters.at(k, lane) = set[k];
    }
  }

  void solve(Block& block, Index experiment, bool with_arguments) const {
    block.before.clear();
    for (const Request& each : block.requests)
      block.before.emplace_back(each.reading->log_likelihood, each.reading->gains);
    walk(block, experiment, with_arguments);
    while (block.walkers[experiment].asks_to_repeat()) {
      for (std::size_t i = 0; i < block.before.size(); ++i) {
        Reading& reading = *block.requests[i].reading;
        std::tie(reading.log_likelihood, reading.gains) = block.before[i];
      }
      walk(block, experiment, with_arguments);
    }
  }

  void walk(Block& block, Index experiment, bool with_arguments) const {
    Walker& walker = block.walkers[experiment];
    const Index width = Index(block.members.size()), packs = block.parameters.packs();
    walker.share_steps(width);
    walker.start(block.parameters, 0, 0);
    block.total.reshape(1, packs);
    block.total.fill(0.0);
    Index measurement = first_measurement_[experiment];
    for (Index row = 0; row < walker.rows(); ++row) {
      const Pack* log_density = walker.visit(row);
      for (Index p = 0; p < packs; ++p) {
        const Mask alive = is_finite(block.total[0][p] += log_density[p]);
        if (!all(alive)) walker.abandon(p, !alive);
      }
      if (!add_row(block, lanes(log_density))) break;
      if (row % 64 == 63) Workers::check_for_stop();
      if (!kept_states_.empty()) note_states(block, experiment, row);
      if (!with_arguments) continue;
      const Observation& observed = plan_.problem.experiments[experiment].observations.rows[row];
      for (const Measurement& y : observed.measurements) note(block, walker, y, measurement++);
    }
    for (Index group = 0; group < Index(block.requests.size()); ++group) {
      Reading& reading = *block.requests[group].reading;
      reading.steps += walker.steps(group * width);
      reading.hit_cap = walker.hit_cap(group * width);
    }
  }

  // Row by row, so that a gain keeps its digits beside a large total. False once all have failed.
  static bool add_row(Block& block, const double* log_density) {
    const Index width = Index(block.members.size());
    bool any_alive = false;
    for (const Request& request : block.requests) {
      Reading& reading = *request.reading;
      const double sum = reading.log_likelihood + log_density[0];
      reading.log_likelihood = std::isfinite(sum) ? sum : -kInfinity;
      any_alive |= std::isfinite(sum);
      for (Index i = 1; i < width; ++i)
        reading.gains[block.members[i] - 1] += log_density[i] - log_density[0];
      log_density += width;
    }
    return any_alive;
  }

  void note_states(Block& block, Index experiment, Index row) const {
    const Rows& x = block.walkers[experiment].state();
    const std::vector<int>& kept = kept_states_[experiment];
    Index lane = 0;
    for (const Request& request : block.requests) {
      double* out =
          request.reading->states.data() + first_state_[experiment] + row * Index(kept.size());
      for (const int state : kept) *out++ = x.at(state, lane);
      lane += Index(block.members.size());
    }
  }

  static void note(Block& block, const Walker& walker, const Measurement& y, Index measurement) {
    const Index width = Index(block.members.size());
    const Forecast& forecast = walker.forecast();
    const Rows& moments = *forecast.moments;
    for (int a = 0; a < kArguments; ++a) {
      const double* value = lanes(a == 0 ? moments[y.column]
                                         : forecast.arguments.row(a * forecast.columns + y.column));
      const double* variance = lanes(moments[forecast.columns + y.column]);
      for (const Request& request : block.requests) {
        Reading& reading = *request.reading;
        reading.expectations[measurement].arguments[a] = value[0];
        reading.expectations[measurement].variance = variance[0];
        double* change =
            reading.changes.data() + (measurement * kArguments + a) * reading.gains.size();
        for (Index i = 1; i < width; ++i) change[block.members[i] - 1] = value[i] - value[0];
        // The solver's variance adds to a Gaussian's own, so its change is as one of the sd.
        if (a == 1 && (y.family == Family::normal || y.family == Family::lognormal) &&
            value[0] > 0) {
          const double mean = reading.expectations[measurement].arguments[0];
          const double per_variance =
              0.5 / (value[0] * (y.family == Family::normal ? 1 : mean * mean));
          for (Index i = 1; i < width; ++i)
            change[block.members[i] - 1] += per_variance * (variance[i] - variance[0]);
        }
        value += width;
        variance += width;
      }
    }
  }

  const Plan& plan_;
  Workers& workers_;
  PerThread<Block> blocks_;
  std::vector<std::vector<int>> reads_, kept_states_;
  std::vector<Index> first_measurement_, first_state_{0};
  std::vector<const Measurement*> measurements_;
};

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY void Probe::read(std::vector<Request> requests, Index size, bool with_arguments) {
  // A block waits for its slowest lane.
  detail::sort_stably(
      requests, [](const Request& a, const Request& b) { return a.likely_steps > b.likely_steps; });
  const Index count = Index(requests.size()), per_task = groups_per_block(size, count);
  workers_.for_each(divide_up(count, per_task), [&](Index task, int thread) {
    Block& block = blocks_.get(thread, plan_);
    block.requests.assign(requests.begin() + task * per_task,
                          requests.begin() + std::min(count, (task + 1) * per_task));
    for (const Request& request : block.requests) clear(*request.reading, size, with_arguments);
    block.equilibria.clear();
    for (Index e = 0; e < Index(reads_.size()) && !block.requests.empty(); ++e) {
      load(block, e, size);
      solve(block, e, with_arguments);
      const auto failed = [](const Request& r) { return r.reading->log_likelihood == -kInfinity; };
      block.requests.erase(std::remove_if(block.requests.begin(), block.requests.end(), failed),
                           block.requests.end());
    }
  });
}
#endif

}  // namespace odevar
