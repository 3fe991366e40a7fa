// Which error models carry a random model's noise, and the problem as they need it.
#pragma once

#include <set>

#include "odevar/problem/particle_methods.hpp"
#include "odevar/solver/progress.hpp"

#if ODEVAR_DEFINES(SOLVING)
#include "odevar/model/anatomy.hpp"
#include "odevar/model/diffusion.hpp"
#include "odevar/solver/time_grid.hpp"
#endif

namespace odevar::detail {

// Whether the tapes prove that the states and the data are jointly normal, so that a Kalman filter
// is exact. States that no noise reaches may do as they like. False for a problem with no noise.
ODEVAR_ENTRY bool is_linear_gaussian(const Problem& problem);

// For a random problem. KalmanError carries the noise, and stands in for NoError where it is exact.
// NoError otherwise means particles.
ODEVAR_ENTRY ErrorModel choose_carrier(const Problem& problem, ErrorModel error);

// The problem whose solution is the mean: each kick is a jump, and the solver stops wherever the
// noise switches. Null if the problem will do as it is.
ODEVAR_ENTRY std::shared_ptr<const Problem> for_the_mean(const Problem& problem,
                                                         const ErrorModel& error);

// A kick's times up to `end`. One that is a rounding away from a jump gets that jump's time.
inline std::vector<double> knots_of(const Kick& kick, const Model& model, double end) {
  constexpr double kMostKnots = 1e7;
  require((end - kick.first) / kick.every <= kMostKnots,
          "a random walk has over 10,000,000 knots: make `every` longer");
  std::vector<double> others, knots;
  for (const Jump& jump : model.jumps) others.push_back(jump.time);
  std::sort(others.begin(), others.end());
  for (double k = 0;; ++k) {
    double time = kick.first + k * kick.every;
    const double slack = hair(time) + hair(kick.first);
    if (time > end + slack) return knots;
    const auto near = std::lower_bound(others.begin(), others.end(), time - slack);
    if (near != others.end() && *near <= time + slack) time = *near;
    if (time >= model.t0 || model.start) knots.push_back(time);
  }
}

#if ODEVAR_DEFINES(SOLVING)
// How each state of one model depends on the noise.
class Linearity {
 public:
  enum Degree { fixed, affine, other };
  using Degrees = std::vector<Degree>;

  explicit Linearity(const Model& model) : states_(model.states(), fixed) {
    for (Degrees before; model.randomness && before != states_;) {
      before = states_;
      const Randomness& randomness = *model.randomness;
      raise(of(*randomness.drift, Degrees(randomness.whites, affine)));
      for (const Kick& kick : randomness.kicks) raise(of(*kick.state_after, {affine}));
      std::set<const Function*> seen;
      for (const Jump& jump : model.jumps) {
        if (seen.insert(jump.state_after.get()).second) raise(of(*jump.state_after));
      }
      for (const Trigger& trigger : model.triggers) raise(of(trigger));
    }
  }

  bool is_affine() const { return !std::count(states_.begin(), states_.end(), other); }

  // Of a function's outputs. It may read `further` values as states after the model's own.
  Degrees of(const Function& function, const Degrees& further = {}) const {
    const Expression* tape = function.expression();
    if (!tape) return Degrees(function.outputs(), other);
    const Graph& graph = *tape->graph;
    const int own = int(states_.size());
    Degrees known(graph.size(), fixed), outputs;
    for (const int id : graph.schedule(tape->outputs)) {
      const Node& node = graph[id];
      std::array<Degree, 3> d = {fixed, fixed, fixed};
      for (int i = 0; i < operand_count(node.op); ++i) d[i] = known[node.operands[i]];
      known[id] = node.op != Op::state ? combined(node.op, d)
                  : node.index < own   ? states_[node.index]
                                       : further[node.index - own];
    }
    for (const int id : tape->outputs) outputs.push_back(known[id]);
    return outputs;
  }

  static bool are_fixed(const Degrees& degrees) {
    return std::count(degrees.begin(), degrees.end(), fixed) == Index(degrees.size());
  }

 private:
  static Degree combined(Op op, const std::array<Degree, 3>& d) {
    const Degree highest = std::max({d[0], d[1], d[2]});
    const bool keeps_degree = op == Op::negate || op == Op::add || op == Op::subtract ||
                              (op == Op::multiply && (d[0] == fixed || d[1] == fixed)) ||
                              (op == Op::divide && d[1] == fixed) ||
                              (op == Op::where && d[0] == fixed);
    return keeps_degree || highest == fixed ? highest : other;
  }

  Degrees of(const Trigger& trigger) const {
    const Degrees captured = trigger.captured ? of(*trigger.captured) : Degrees{};
    // The covariance holds nothing that was captured at an earlier time.
    bool is_certain = !trigger.delay || are_fixed(captured);
    for (const FunctionPtr& each : {trigger.condition, trigger.delay, trigger.priority})
      is_certain &= !each || are_fixed(of(*each));
    return is_certain ? of(*trigger.state_after, captured) : Degrees(states_.size(), other);
  }

  void raise(const Degrees& degrees) {
    for (std::size_t i = 0; i < states_.size(); ++i) states_[i] = std::max(states_[i], degrees[i]);
  }

  Degrees states_;
};

inline bool is_linear_gaussian(const Experiment& experiment) {
  const auto& [model, data] = experiment;
  const Randomness* randomness = model.randomness.get();
  if (data.has_values_of(Family::density)) return false;
  if (!randomness) return true;
  if (randomness->gammas() > 0 || !randomness->reactions.empty()) return false;
  const Linearity linearity(model);
  if (!linearity.is_affine() || data.times.back() == kInfinity) return false;
  Linearity::Degrees arguments = linearity.of(*data.arguments);
  std::vector<bool> is_censored(data.columns());
  for (const Observation& row : data.rows) {
    for (const Measurement& y : row.measurements) {
      if (y.censoring != 0) is_censored[y.column] = true;
    }
  }
  for (int c = 0; c < data.columns(); ++c) {
    if (data.families[c] == Family::normal && !is_censored[c] && arguments[c] == Linearity::affine)
      arguments[c] = Linearity::fixed;
  }
  return Linearity::are_fixed(arguments);
}

ODEVAR_ENTRY bool is_linear_gaussian(const Problem& problem) {
  return problem.is_random() &&
         std::all_of(problem.experiments.begin(), problem.experiments.end(),
                     [](const Experiment& each) { return is_linear_gaussian(each); });
}

ODEVAR_ENTRY ErrorModel choose_carrier(const Problem& problem, ErrorModel error) {
  problem.validate();
  require(!std::holds_alternative<MarkovError>(error),
          "MarkovError cannot follow a model with random dynamics. Leave the error model out, or "
          "use KalmanError");
  require(!std::holds_alternative<EnsembleError>(error),
          "EnsembleError adds noise of its own, and cannot follow a model with random dynamics. "
          "Leave the error model out, or use KalmanError");
  KalmanError* kalman = std::get_if<KalmanError>(&error);
  if (std::holds_alternative<NoiseParticles>(error)) return error;
  if (!kalman)
    return is_linear_gaussian(problem) ? without_solver_error(problem) : NoiseParticles{};
  require(kalman->members == 0,
          "KalmanError holds the full covariance of a model with random dynamics. Leave members "
          "out");
  for (const Experiment& each : problem.experiments) {
    require(!each.model.randomness || each.observations.times.back() < kInfinity,
            "a model with random dynamics has no steady state, so KalmanError cannot follow it to "
            "t = inf. Use a late time instead");
  }
  kalman->carries_noise = true;
  return error;
}

// Before any other jump that is due at the same time.
inline void add_kicks_as_jumps(Model& model, double end) {
  std::vector<Jump> kicks;
  for (const Kick& kick : model.randomness->kicks) {
    const auto at_mean = std::make_shared<KickAtMean>(kick, model.states());
    for (const double time : knots_of(kick, model, end)) kicks.push_back({time, at_mean});
  }
  model.jumps.insert(model.jumps.begin(), kicks.begin(), kicks.end());
}

// The solver stops at the switches of the right-hand side, so this adds the noise's, times 0. Null
// if there are none.
inline FunctionPtr with_switches_of_the_noise(const Model& model) {
  if (!model.rhs->expression()) return nullptr;
  const auto graph = std::make_shared<Graph>();
  std::vector<int> switches;
  for (const int id : graph->schedule(nodes_of(Diffusion(model).entries, *graph))) {
    const Node& node = (*graph)[id];
    const bool jumps = bit_of(node.op) & bits_of(Op::less, Op::less_equal, Op::equal, Op::floor);
    const bool kinks = bit_of(node.op) & bits_of(Op::table, Op::abs, Op::min, Op::max);
    if (node.varies() && (jumps || (kinks && !node.uses_state))) switches.push_back(id);
  }
  if (switches.empty()) return nullptr;
  std::vector<int> rates = nodes_of(model.rhs, *graph);
  for (const int id : switches)
    rates[0] = graph->apply(Op::add, rates[0], graph->apply(Op::multiply, graph->constant(0), id));
  return std::make_shared<Tape>(graph, rates);
}

ODEVAR_ENTRY std::shared_ptr<const Problem> for_the_mean(const Problem& problem,
                                                         const ErrorModel& error) {
  const KalmanError* kalman = std::get_if<KalmanError>(&error);
  if (!kalman || !kalman->carries_noise) return nullptr;
  std::shared_ptr<Problem> changed;
  for (std::size_t i = 0; i < problem.experiments.size(); ++i) {
    const auto& [model, data] = problem.experiments[i];
    const bool is_done = !model.jumps.empty() && KickAtMean::of(*model.jumps[0].state_after);
    if (!model.randomness || is_done) continue;
    const FunctionPtr rhs = with_switches_of_the_noise(model);
    if (!rhs && model.randomness->kicks.empty()) continue;
    if (!changed) changed = std::make_shared<Problem>(problem);
    Model& mean = changed->experiments[i].model;
    if (rhs) mean.rhs = rhs;
    if (!rhs) mean.anatomy = Anatomy::of(model);
    add_kicks_as_jumps(mean, data.times.back());
  }
  return changed;
}
#endif

}  // namespace odevar::detail
