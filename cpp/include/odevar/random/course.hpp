// The way of a random path through one experiment, planned once for all particles.
#pragma once

#include "odevar/numerics/sorting.hpp"
#include "odevar/problem/plan.hpp"
#include "odevar/problem/process_noise.hpp"
#include "odevar/random/tapes.hpp"
#include "odevar/solver/known_switches.hpp"

namespace odevar::detail {

class RandomCourse {
 public:
  // Each gap between two stops is cut into equal steps.
  struct Stop {
    double time;
    const Function* state_after = nullptr;
    bool is_kick = false;
  };

  const Model& model;
  const Observations& observations;
  const Randomness randomness;
  const Solver solver;
  const double fineness;
  const Tableau tableau;
  std::vector<Stop> stops;
  std::vector<Index> first_stops{0};  // of each row's leg, and then the end

  RandomCourse(const Plan& plan, Index experiment)
      : model(plan.problem.experiments[experiment].model),
        observations(plan.problem.experiments[experiment].observations),
        randomness(model.randomness ? *model.randomness : Randomness{model.rhs}),
        solver(plan.solver),
        fineness(plan.noise_particles()->fineness),
        // The step is not adaptive, so a higher order would gain nothing beside the noise.
        tableau(
            tableau_of(solver.adaptive() ? std::min(solver.method, Method::rk4) : solver.method)) {
    const char* refusal = obstacle(plan.problem.experiments[experiment]);
    require(!refusal, refusal);
    list_stops();
  }

  // Null if random paths can follow this experiment.
  static const char* obstacle(const Experiment& experiment) {
    const auto& [model, observations] = experiment;
    if (model.start) return "random dynamics need a known t0";
    if (model.equilibration || !std::isfinite(observations.times.back())) {
      return "random dynamics have no steady state. Solve to a late time, or start long before "
             "the data";
    }
    for (const Trigger& trigger : model.triggers) {
      if (trigger.delay || trigger.priority)
        return "in random dynamics, an event can have no delay and no priority";
    }
    return nullptr;
  }

  int states() const { return model.states(); }
  // What a particle carries: its states, and how often each trigger's condition has turned true.
  int carried_rows() const { return states() + int(model.triggers.size()); }
  double span() const { return observations.times.back() - model.t0; }

  // Reactions happen one at a time, and not in leaps.
  bool is_exact() const { return randomness.rates && solver.step == 0; }
  // Euler's method takes everything at the start of a step.
  bool is_euler() const { return tableau.order == 1; }
  bool needs_steps() const {
    return !tapes(true).moving.empty() || randomness.noises() > 0 ||
           (randomness.rates && (!is_exact() || randomness.rates->uses_time()));
  }

  const RandomTapes& tapes(bool shares_parameters) const {
    return tapes_[shares_parameters].get(
        [&] { return RandomTapes(randomness, shares_parameters); });
  }

  // Exact reactions wait for the slowest lane. Otherwise a wide block shares the cost of each short
  // loop, as far as its states stay in the first cache.
  Index block_lanes() const {
    if (is_exact() || states() > 32) return kTile;
    return (states() > 8 ? 4 : 16) * kTile;
  }

  // Of one step or reaction of one particle, in about nanoseconds.
  double step_cost() const {
    constexpr double kOperation = 0.12, kNormal = 1, kDearDraw = 4;
    const double draws = randomness.gammas() + (is_exact() ? 1.5 : randomness.reactions.size());
    return 1 + kOperation * tapes(true).operations() * double(tableau.solution.size()) +
           kNormal * randomness.whites + kDearDraw * draws;
  }

 private:
  void list_stops() {
    const double end = observations.times.back(), beyond = end + hair(end);
    std::vector<Stop> others;
    for (const Kick& kick : randomness.kicks) {
      for (const double time : knots_of(kick, model, end))
        others.push_back({time, kick.state_after.get(), true});
    }
    for (const Jump& jump : model.jumps) others.push_back({jump.time, jump.state_after.get()});
    if (!is_euler() || solver.step == 0) {
      for (const double time : model.switches) others.push_back({time});
      for (const double time : known_switches(model, model.t0, beyond)) others.push_back({time});
    }
    sort_stably(others, [](const Stop& a, const Stop& b) { return a.time < b.time; });
    auto next = others.begin();
    for (const double time : observations.times) {
      for (; next != others.end() && next->time <= time + hair(time); ++next) {
        if (next->time >= model.t0 - hair(model.t0)) stops.push_back(*next);
      }
      stops.push_back({time});
      first_stops.push_back(Index(stops.size()));
    }
  }

  Lazy<RandomTapes> tapes_[2];
};

}  // namespace odevar::detail
