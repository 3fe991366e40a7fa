// A method and its error estimate, merged into one list of stages. Every kind of estimate is
// then the same thing: a second set of weights.
#pragma once

#include <algorithm>
#include <numeric>

#include "odevar/solver/settings.hpp"

namespace odevar {

struct Term {
  int stage;
  double weight;
  bool operator==(const Term& other) const {
    return stage == other.stage && weight == other.weight;
  }
};
using Terms = std::vector<Term>;

class Scheme {
 public:
  struct Stage {
    Terms input;
    double node = 0;  // where in the step it lies, from 0 to 1
    bool feeds_solution = false;
    bool needed = false;
  };

  std::vector<Stage> stages;
  Terms solution;
  Terms error;            // the better solution less the worse; empty when not asked for
  int error_power = 0;    // the estimate shrinks as step^error_power
  int stage_at_end = -1;  // evaluated at the new state, so it is the next step's first stage

  Scheme(const Solver& solver, const StepNeeds& needs) {
    const Tableau tableau = tableau_of(solver.method);
    const std::vector<int> own_stages = add_step(tableau, {}, 1.0);
    const StageWeights own = weights_on(own_stages, tableau.solution, {}, 1.0);
    StageWeights better = own, worse = own;
    error_power = tableau.order + 1;
    if (solver.chosen_estimate() == Estimate::halving) {
      const StageWeights halves = take_step(tableau, take_step(tableau, {}, 0.5), 0.5);
      better = plus(halves, plus(halves, own, -1.0), 1.0 / ((1 << tableau.order) - 1));
    } else if (solver.chosen_estimate() == Estimate::embedded && !tableau.embedded.empty()) {
      worse = weights_on(own_stages, tableau.embedded, {}, 1.0);
      error_power = tableau.order;
    } else {
      better = take_step(one_order_above(solver.method), {}, 1.0);
    }
    solution = sparse(needs.better_solution ? better : own);
    if (needs.local_error || solver.adaptive()) error = sparse(plus(better, worse, -1.0));
    mark_needed_stages();
  }

 private:
  static StageWeights plus(StageWeights sum, const StageWeights& other, double factor) {
    sum.resize(std::max(sum.size(), other.size()));
    for (std::size_t i = 0; i < other.size(); ++i) sum[i] += factor * other[i];
    return sum;
  }

  static Terms sparse(const StageWeights& weights) {
    Terms terms;
    for (std::size_t i = 0; i < weights.size(); ++i) {
      if (weights[i] != 0) terms.push_back({static_cast<int>(i), weights[i]});
    }
    return terms;
  }

  // `start` plus `length` times a tableau's row, whose stages stand at `places` in the scheme.
  StageWeights weights_on(const std::vector<int>& places, const StageWeights& row,
                          StageWeights start, double length) const {
    start.resize(stages.size());
    for (std::size_t i = 0; i < row.size(); ++i) start[places[i]] += length * row[i];
    return start;
  }

  // Adds the stages that the scheme does not have yet, and returns the places of all of them.
  std::vector<int> add_step(const Tableau& tableau, const StageWeights& start, double length) {
    std::vector<int> places;
    for (const StageWeights& row : tableau.stages) {
      const StageWeights weights = weights_on(places, row, start, length);
      const Terms input = sparse(weights);
      const auto same = std::find_if(stages.begin(), stages.end(),
                                     [&](const Stage& stage) { return stage.input == input; });
      places.push_back(static_cast<int>(same - stages.begin()));
      if (same != stages.end()) continue;
      stages.push_back({input, std::accumulate(weights.begin(), weights.end(), 0.0)});
    }
    return places;
  }

  StageWeights take_step(const Tableau& tableau, const StageWeights& start, double length) {
    const std::vector<int> places = add_step(tableau, start, length);
    return weights_on(places, tableau.solution, start, length);
  }

  void mark_needed_stages() {
    for (const Term& term : solution) stages[term.stage].feeds_solution = true;
    for (const Term& term : error) stages[term.stage].needed = true;
    for (int i = static_cast<int>(stages.size()) - 1; i >= 0; --i) {
      Stage& stage = stages[i];
      stage.needed |= stage.feeds_solution;
      if (stage.needed && stage.input == solution) stage_at_end = i;
      for (const Term& term : stage.input) {
        stages[term.stage].needed |= stage.needed;
        stages[term.stage].feeds_solution |= stage.feeds_solution;
      }
    }
  }
};

}  // namespace odevar
