// Which parameters an experiment depends on.
#pragma once

#include "odevar/model/graph.hpp"
#include "odevar/problem/plan.hpp"

namespace odevar {

// Every function that a model holds. Some may be null.
inline std::vector<FunctionPtr> functions_of(const Model& model) {
  std::vector<FunctionPtr> all;
  if (model.equilibration) all = functions_of(*model.equilibration);
  all.insert(all.end(), {model.initial, model.rhs, model.start, model.time_to_landmark});
  for (const Jump& jump : model.jumps) {
    if (jump.state_after != all.back()) all.push_back(jump.state_after);
    if (!jump.cycle) continue;
    for (const FunctionPtr& function : functions_of(*jump.cycle)) all.push_back(function);
  }
  for (const Trigger& each : model.triggers) {
    all.insert(all.end(), {each.state_after, each.condition, each.times, each.captured, each.delay,
                           each.priority});
  }
  if (const detail::Randomness* randomness = model.randomness.get()) {
    all.insert(all.end(), {randomness->drift, randomness->gamma_sds, randomness->rates});
    for (const detail::Kick& kick : randomness->kicks) all.push_back(kick.state_after);
  }
  return all;
}

inline std::vector<FunctionPtr> functions_of(const Experiment& experiment) {
  std::vector<FunctionPtr> all = functions_of(experiment.model);
  all.push_back(experiment.observations.arguments);
  return all;
}

// The rows of a parameter set. A functor may read any, and the error model reads its own.
inline std::vector<int> parameters_read(const std::vector<FunctionPtr>& functions,
                                        const Plan& plan) {
  const int dimension = plan.dimension();
  std::vector<bool> is_read(dimension);
  std::fill(is_read.begin() + plan.problem.parameters, is_read.end(), true);
  for (const FunctionPtr& function : functions) {
    const Expression* expression = function ? function->expression() : nullptr;
    if (function && !expression) is_read.assign(dimension, true);
    if (!expression) continue;
    for (int id : expression->graph->schedule(expression->outputs)) {
      const Node& node = (*expression->graph)[id];
      if (node.op == Op::parameter) is_read[node.index] = true;
    }
  }
  std::vector<int> rows;
  for (int k = 0; k < dimension; ++k) {
    if (is_read[k]) rows.push_back(k);
  }
  return rows;
}

}  // namespace odevar
