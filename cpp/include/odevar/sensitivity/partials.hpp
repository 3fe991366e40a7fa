// The slope of each node of an expression with respect to its operands.
#pragma once

#include "odevar/model/symbol.hpp"
#include "odevar/model/tape.hpp"

namespace odevar::detail {

// What is being differentiated, which says where infinities and NaN are harmless.
enum class TapeUse {
  rates,     // only under a root or a power of 0, and in a branch that is not taken
  jacobian,  // also in what follows from such a root, as the stepper takes those entries as 0
  instant,   // also in any output or lane that has no weight; and the time has a derivative
};

class Partials {
 public:
  const std::shared_ptr<Graph> graph = std::make_shared<Graph>();
  std::vector<int> outputs, order;

  // The copy's parameters are `shift` rows further on.
  Partials(const Expression& expression, TapeUse use, int shift) : differentiator_(*graph) {
    outputs = graph->translate(*expression.graph, expression.outputs, [&](const Node& node, auto&) {
      return node.op == Op::parameter ? graph->parameter(node.index + shift) : -1;
    });
    order = graph->schedule(outputs);
    may_be_infinite_.resize(graph->size());
    for (int id : order) {
      const Node& node = (*graph)[id];
      bool may = node.op == Op::sqrt || node.op == Op::power;
      for (int i = 0; use == TapeUse::jacobian && i < operand_count(node.op); ++i)
        may = may || may_be_infinite_[node.operands[i]];
      may_be_infinite_[id] = may;
    }
  }

  Symbol symbol(int id) const { return {*graph, id}; }
  static bool chooses(Op op) { return op == Op::where || op == Op::min || op == Op::max; }

  Symbol of(int id, int operand) {
    const Symbol slope = symbol(differentiator_.partial(id, operand));
    const bool is_safe = !may_be_infinite_[id] || (*graph)[slope.id].op == Op::constant;
    return is_safe ? slope : where(slope - slope, 0.0, slope);
  }

  // sum + slope * factor, with no product by a sign.
  Symbol add(Symbol sum, Symbol slope, Symbol factor) const {
    return graph->is(slope.id, -1) ? sum - factor : sum + slope * factor;
  }

 private:
  Differentiator differentiator_;
  std::vector<bool> may_be_infinite_;
};

}  // namespace odevar::detail
