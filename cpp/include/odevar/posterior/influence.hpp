// Which unknowns can move each column of the data, and which can therefore share one difference.
#pragma once

#include <numeric>
#include <set>

#include "odevar/gradient/dependence.hpp"
#include "odevar/numerics/sorting.hpp"

namespace odevar::detail {

// Of an output of a function, or of several.
struct Leaves {
  std::vector<int> states, parameters;

  void add(const Expression& expression, const std::vector<int>& outputs) {
    for (const int id : expression.graph->schedule(outputs)) {
      const Node& node = (*expression.graph)[id];
      if (node.op == Op::state) states.push_back(node.index);
      if (node.op == Op::parameter) parameters.push_back(node.index);
    }
  }
};

// The parameters that each column reads, itself or through the states that lead to it. Empty if
// they cannot be told apart: for a functor, or where events tie all states together.
inline std::vector<std::vector<int>> parameters_by_column(const Experiment& experiment) {
  for (const FunctionPtr& function : functions_of(experiment)) {
    if (function && !function->expression()) return {};
  }
  std::set<const Function*> maps;  // from states to states
  for (const Model* model = &experiment.model; model; model = model->equilibration.get()) {
    if (!model->triggers.empty() || model->start || model->time_to_landmark) return {};
    maps.insert({model->initial.get(), model->rhs.get()});
    for (const Jump& jump : model->jumps) maps.insert(jump.state_after.get());
  }
  for (const FunctionPtr& function : functions_of(experiment.model)) {
    if (function && !maps.count(function.get())) return {};
  }
  std::vector<Leaves> sources(experiment.model.states());
  for (const Function* map : maps) {
    const Expression& expression = *map->expression();
    for (std::size_t i = 0; i < sources.size(); ++i)
      sources[i].add(expression, {expression.outputs[i]});
  }
  const Expression& arguments = *experiment.observations.arguments->expression();
  std::vector<std::vector<int>> all(experiment.observations.columns());
  for (std::size_t c = 0, columns = all.size(); c < columns; ++c) {
    Leaves open;
    for (std::size_t at = c; at < arguments.outputs.size(); at += columns)
      open.add(arguments, {arguments.outputs[at]});
    std::set<int> read(open.parameters.begin(), open.parameters.end());
    for (std::vector<bool> seen(sources.size()); !open.states.empty();) {
      const int state = open.states.back();
      open.states.pop_back();
      if (seen[state]) continue;
      seen[state] = true;
      const Leaves& source = sources[state];
      read.insert(source.parameters.begin(), source.parameters.end());
      open.states.insert(open.states.end(), source.states.begin(), source.states.end());
    }
    all[c].assign(read.begin(), read.end());
  }
  return all;
}

inline bool is_plain_gaussian(const Measurement& y) {
  return y.censoring == 0 && (y.family == Family::normal || y.family == Family::lognormal);
}

// Unknowns that never move the same measurement get one colour, and are changed in one solve
// (Curtis, Powell and Reid 1974). So a scale for each column, or rates for each branch of a model,
// cost no more than those of one.
class Influence {
 public:
  // The measurements that the same unknowns move. They are numbered over all experiments.
  struct Group {
    std::vector<int> unknowns;
    std::vector<Index> measurements = {};
    bool is_separable = true;  // each has a Gaussian density of its own
  };

  std::vector<Group> groups;
  std::vector<int> colours;  // of each unknown; -1 if it moves nothing
  std::vector<int> members;  // how many have each colour
  double lanes = 0;          // that differences need in an experiment, on average

  explicit Influence(const Plan& plan) : colours(plan.dimension(), -1) {
    std::map<std::vector<int>, Index> places;
    std::vector<std::vector<int>> reads;
    Index measurement = 0;
    for (const Experiment& experiment : plan.problem.experiments) {
      const std::vector<Observation>& rows = experiment.observations.rows;
      const bool is_joint = !plan.traits().trusts_path ||
                            std::any_of(rows.begin(), rows.end(),
                                        [](const auto& row) { return bool(row.whitening); });
      reads.push_back(parameters_read(functions_of(experiment), plan));
      std::vector<std::vector<int>> by_column;
      if (!is_joint) by_column = parameters_by_column(experiment);
      std::vector<Index> group_of(experiment.observations.columns(), -1);
      for (const Observation& row : rows) {
        for (const Measurement& y : row.measurements) {
          Index& place = group_of[y.column];
          if (place < 0) {
            const std::vector<int>& read = by_column.empty() ? reads.back() : by_column[y.column];
            place = places.try_emplace(read, Index(groups.size())).first->second;
            if (place == Index(groups.size())) groups.push_back({read});
          }
          groups[place].measurements.push_back(measurement++);
          groups[place].is_separable &= !is_joint && is_plain_gaussian(y);
        }
      }
    }
    colour();
    for (const std::vector<int>& read : reads) {
      std::set<int> used{-1};  // which stands for the unchanged set
      for (const int k : read) used.insert(colours[k]);
      lanes += double(used.size()) / double(reads.size());
    }
  }

  Index count() const { return Index(members.size()); }

 private:
  // Greedily, from the unknowns that move the most.
  void colour() {
    std::vector<std::vector<Index>> moved(colours.size());
    for (Index g = 0; g < Index(groups.size()); ++g) {
      for (const int k : groups[g].unknowns) moved[k].push_back(g);
    }
    std::vector<int> order(colours.size());
    std::iota(order.begin(), order.end(), 0);
    sort_stably(order, [&](int a, int b) { return moved[a].size() > moved[b].size(); });
    std::vector<bool> is_private;
    for (const int k : order) {
      if (moved[k].empty()) continue;
      std::vector<bool> is_taken = is_private;
      bool can_share = true;
      for (const Index g : moved[k]) {
        can_share &= groups[g].is_separable;
        for (const int other : groups[g].unknowns) {
          if (colours[other] >= 0) is_taken[colours[other]] = true;
        }
      }
      const auto vacant = std::find(is_taken.begin(), is_taken.end(), false);
      colours[k] = int(can_share ? vacant - is_taken.begin() : count());
      if (colours[k] == count()) {
        members.push_back(0);
        is_private.push_back(!can_share);
      }
      ++members[colours[k]];
    }
  }
};

}  // namespace odevar::detail
