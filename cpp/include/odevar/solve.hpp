// Solves a model, with no data.
#pragma once

#ifndef ODEVAR_COMPILED
#include "odevar/compiling/solving.hpp"
#endif

#include "odevar/model/functor.hpp"
#include "odevar/model/make_tape.hpp"
#include "odevar/model/model.hpp"
#include "odevar/numerics/draws.hpp"
#include "odevar/numerics/workers.hpp"
#include "odevar/solver/settings.hpp"

#if ODEVAR_DEFINES(SOLVING)
#include "odevar/solver/relay.hpp"
#endif

namespace odevar {
namespace detail {
class Solving;
}

class Trajectory {
 public:
  // The state at times[row]. Throws std::runtime_error if the solve failed before that time.
  double x(Index row, Index state) const {
    detail::check_index("row", row, rows_);
    detail::check_index("state", state, states_);
    if (row >= solved_rows_) throw std::runtime_error(failure_);
    return values_[row * states_ + state];
  }

  // When and why the solve failed. Empty if it did not.
  const std::string& failure() const { return failure_; }

 private:
  friend class detail::Solving;

  Index rows_ = 0, states_ = 0, solved_rows_ = 0;
  std::vector<double> values_;
  std::string failure_;
};

// A trajectory for each set of parameters. One that fails says so, and the others stand.
// A solver with neither step nor rtol is accurate, and turns to rosenbrock for a stiff set.
ODEVAR_ENTRY std::vector<Trajectory> solve(const Model& model,
                                           const std::vector<std::vector<double>>& sets,
                                           const std::vector<double>& times, const Solver& solver,
                                           Workers& workers);

// The same for one set. Throws std::runtime_error if the solve fails.
inline Trajectory solve(const Model& model, const std::vector<double>& parameters,
                        const std::vector<double>& times, const Solver& solver = {}) {
  Workers serial;
  const std::vector<std::vector<double>> sets(1, parameters);
  Trajectory path = std::move(solve(model, sets, times, solver, serial)[0]);
  if (!path.failure().empty()) throw std::runtime_error(path.failure());
  return path;
}

#if ODEVAR_DEFINES(SOLVING)
namespace detail {

class Solving {
 public:
  Solving(const Model& model, const std::vector<std::vector<double>>& sets,
          const std::vector<double>& times)
      : model_(model), sets_(sets), times_(times), found_(sets.size()) {
    require(!sets.empty() && !times.empty(), "solve needs a time, and a set of parameters");
    for (const std::vector<double>& set : sets) {
      require(set.size() == sets[0].size(), "solve: each set needs the same number of parameters");
      for (const double value : set) require(!std::isnan(value), "solve: a parameter is NaN");
    }
    model.validate(static_cast<int>(sets[0].size()));
    require(!model.randomness, "solve cannot follow a random model");
  }

  std::vector<Trajectory> run(Solver solver, Workers& workers) && {
    if (solver.step == 0 && solver.rtol == 0) {
      solver.rtol = kOpenRtol;
      if (solver.max_steps == Solver{}.max_steps) solver.max_steps = kOpenSteps;
      solver.yields_to_implicit = solver.method == Solver{}.method;
    }
    solver.validate();
    std::vector<Index> all(sets_.size());
    std::iota(all.begin(), all.end(), 0);
    const std::vector<Index> capped = solve_with(solver, all, workers);
    if (solver.yields_to_implicit && !capped.empty()) {
      solver.method = Method::rosenbrock;
      solver.yields_to_implicit = false;
      solve_with(solver, capped, workers);
    }
    return std::move(found_);
  }

 private:
  // With no step or tolerance given, the solver's error is to be of no concern.
  static constexpr double kOpenRtol = 1e-10;
  static constexpr Index kOpenSteps = 500'000;

  struct Block {
    const Index* which;  // the sets in its lanes
    Index used;
    Fault* faults;
  };

  // Returns the sets that ran out of steps.
  std::vector<Index> solve_with(const Solver& solver, const std::vector<Index>& which,
                                Workers& workers) {
    const StepNeeds needs;
    const TimeGrid grid(model_, times_, solver, needs);
    // Wide blocks share the cost of a step's short loops, but a block must stay in the cache.
    const int states = model_.states();
    const Index count = Index(which.size()), threads = workers.threads();
    const Index width = states <= 4 && count >= 2 * kTile * threads ? 2 * kTile
                        : states <= 40                              ? kTile
                                                                    : 2 * kPack;
    const Index most_relayed = Relay::can_solve(model_, grid, solver)
                                   ? Relay::most_sets(Relay::numbers_held(grid, states))
                                   : 0;
    std::vector<Fault> faults(count);
    std::atomic<Index> taken{0};
    // Each thread begins with plain blocks, and turns to a relay if their lanes wait too much. A
    // set's path is the same either way.
    workers.for_each(std::min(threads, divide_up(count, width)), [&](Index, int) {
      Integrator integrator(model_, grid, solver, needs);
      std::optional<Relay> relay;
      LaneUse use;
      for (Index rows = 0;; Workers::check_for_stop()) {
        const Index share = std::min(divide_up(count - taken, threads), most_relayed);
        const bool relays = share > width && Relay::would_pay(use, rows);
        const Index size = relays ? share : width, first = taken.fetch_add(size);
        if (first >= count) return;
        const Block block{&which[first], std::min(size, count - first), &faults[first]};
        if (relays) {
          solve_block(relay ? *relay : relay.emplace(model_, grid, solver, needs, width), block);
        } else {
          solve_block(integrator, grid, block);
          use += integrator.lane_use();
          rows += block.used * Index(times_.size());
        }
      }
    });
    std::vector<Index> capped;
    for (Index i = 0; i < count; ++i) {
      if (faults[i] == Fault::step_cap) capped.push_back(which[i]);
    }
    return capped;
  }

  void solve_block(Integrator& integrator, const TimeGrid& grid, const Block& block) {
    const Rows parameters = begin(block);
    StepListener no_listener;
    do {
      integrator.bind(parameters);
      integrator.start();
      for (Index row = 0; row < Index(times_.size()); ++row) {
        integrator.advance(grid.legs[row], no_listener);
        record(block, row, integrator.state_at(grid.legs[row]));
      }
    } while (integrator.asks_to_repeat());
    end(block, integrator.progress());
  }

  void solve_block(Relay& relay, const Block& block) {
    const Rows parameters = begin(block);
    const Index rows = Index(times_.size());
    relay.bind(parameters);
    for (Index row = 0; row < rows; ++row) record(block, row, relay.reach(row).x);
    end(block, relay.reach(rows - 1));
  }

  // Makes room for the paths, and returns the parameters.
  Rows begin(const Block& block) {
    Rows parameters(Index(sets_[0].size()), packs_for(block.used));
    for (Index lane = 0; lane < parameters.packs() * kPack; ++lane) {
      const Index set = block.which[std::min(lane, block.used - 1)];
      for (Index k = 0; k < parameters.count(); ++k) parameters.at(k, lane) = sets_[set][k];
      found_[set].values_.resize(times_.size() * model_.states());
    }
    return parameters;
  }

  void record(const Block& block, Index row, const Rows& x) {
    for (Index lane = 0; lane < block.used; ++lane) {
      double* values = &found_[block.which[lane]].values_[row * x.count()];
      for (Index i = 0; i < x.count(); ++i) values[i] = x.at(i, lane);
    }
  }

  void end(const Block& block, const Progress& reached) {
    for (Index lane = 0; lane < block.used; ++lane)
      conclude(found_[block.which[lane]], block.faults[lane] = reached.fault(lane));
  }

  void conclude(Trajectory& path, Fault fault) const {
    path.rows_ = Index(times_.size());
    path.states_ = model_.states();
    const auto lost = std::find_if(path.values_.begin(), path.values_.end(),
                                   [](double value) { return !std::isfinite(value); });
    path.solved_rows_ = (lost - path.values_.begin()) / path.states_;
    path.failure_.clear();
    if (path.solved_rows_ == path.rows_ && fault == Fault::none) return;
    path.solved_rows_ = std::min(path.solved_rows_, path.rows_ - 1);
    path.failure_ = "solve failed on the way to times[" + std::to_string(path.solved_rows_) +
                    "]: " + reason_for(fault);
  }

  static const char* reason_for(Fault fault) {
    switch (fault) {
      case Fault::step_cap:
        return "it ran out of steps. Raise max_steps or, if the model is stiff, use rosenbrock";
      case Fault::no_steady_state:
        return "the model has no steady state";
      case Fault::chattering:
        return "switches or events follow each other without end";
      case Fault::before_start:
        return "a time or an event comes before the model's start";
      case Fault::invalid_delay:
        return "an event's time or delay is NaN, or its delay is negative";
      case Fault::singular:
        return "no step is short enough, so the solution may be singular there";
      case Fault::underflow:
        return "a state fell below the range of doubles and then grew again. Solve for its log";
      default:
        return "a state or a rate overflowed or turned NaN. Check the model, or shorten the step";
    }
  }

  const Model& model_;
  const std::vector<std::vector<double>>& sets_;
  const std::vector<double>& times_;
  std::vector<Trajectory> found_;
};

}  // namespace detail

ODEVAR_ENTRY std::vector<Trajectory> solve(const Model& model,
                                           const std::vector<std::vector<double>>& sets,
                                           const std::vector<double>& times, const Solver& solver,
                                           Workers& workers) {
  return detail::Solving(model, sets, times).run(solver, workers);
}
#endif

}  // namespace odevar
