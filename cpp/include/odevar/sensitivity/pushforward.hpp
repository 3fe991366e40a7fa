// Forward differentiation of a tape: from changes in what it reads to changes in its outputs.
#pragma once

#include <deque>

#include "odevar/sensitivity/frame.hpp"
#include "odevar/sensitivity/partials.hpp"

namespace odevar::detail {

// The work that depends on the parameters and their direction alone is done once for each.
class Pushforward {
 public:
  Pushforward(const Expression& expression, int states, const Frame& frame, TapeUse use)
      : states_(states), frame_(frame) {
    Partials partials(expression, use, frame.own);
    Graph& graph = *partials.graph;
    std::vector<Symbol> changes(graph.size());
    for (int id : partials.order) {
      const Node node = graph[id];
      Symbol& change = changes[id];
      if (node.op == Op::state) change = {graph, graph.state(states + node.index)};
      if (node.op == Op::parameter && node.index < 2 * frame.own)
        change = {graph, graph.parameter(node.index - frame.own)};
      if (node.op == Op::time && node.index == 0 && use == TapeUse::instant)
        change = {graph, graph.state(2 * states)};
      for (int i = 0; i < operand_count(node.op); ++i) {
        const Symbol inner = changes[node.operands[i]];
        if (inner.is_zero()) continue;
        const Symbol slope = partials.of(id, i);
        change = Partials::chooses(node.op) ? where(slope, inner, change)
                                            : partials.add(change, slope, inner);
      }
    }
    std::vector<Symbol> results;
    for (int id : partials.outputs) results.push_back(changes[id]);
    tape_ = std::make_shared<Tape>(partials.graph, nodes_in(graph, results));
  }

  // Call it before the rest.
  Pushforward& along(Index direction) {
    while (Index(bound_.size()) <= direction) bound_.push_back({tape_->evaluator()});
    current_ = &bound_[direction];
    if (frame_.is_newer_than(current_->version)) {
      current_->evaluator->bind(frame_.directed(direction));
      inputs_.reshape(2 * states_ + 1, frame_.packs());
    }
    return *this;
  }

  // The caller fills these before run(). Only an instant has a delay, the change of its time.
  Pack* state() { return inputs_[0]; }
  Pack* change() { return inputs_[states_]; }
  Pack* delay() { return inputs_[2 * states_]; }

  void run(const Pack* t, Pack* out) { current_->evaluator->evaluate(t, inputs_.data(), out); }

 private:
  struct Bound {
    std::unique_ptr<Evaluator> evaluator;
    Index version = 0;
  };

  const int states_;
  const Frame& frame_;
  FunctionPtr tape_;
  std::deque<Bound> bound_;
  Bound* current_ = nullptr;
  Rows inputs_;
};

}  // namespace odevar::detail
