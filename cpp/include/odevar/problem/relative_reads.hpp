// Where the data see a quantity in proportion to its size, however small: on a log scale, as a
// denominator or as a noise's spread. No absolute tolerance is then small enough.
#pragma once

#include <set>

#include "odevar/model/symbol.hpp"
#include "odevar/model/tape.hpp"
#include "odevar/problem/problem.hpp"

namespace odevar::detail {

// Of a 1 for each state that is next to nothing and a 0 for the others: likewise for each such
// quantity. Null if there are none. The means of counts are among them if `with_counts`.
ODEVAR_ENTRY FunctionPtr relative_reads(const Problem& problem, bool with_counts);

#if ODEVAR_DEFINES(SOLVING)
// Whether a node is next to nothing, given whether its operands are.
inline Symbol vanishes(Graph& graph, const Node& node, const std::vector<Symbol>& known) {
  const auto operand = [&](int i) { return known[node.operands[i]]; };
  const auto either = [](Symbol a, Symbol b) { return a.is_zero() ? b : b.is_zero() ? a : a | b; };
  switch (node.op) {
    case Op::state:
      return {graph, graph.state(node.index)};
    case Op::add:
    case Op::subtract:
    case Op::max:
      return operand(0) & operand(1);
    case Op::multiply:
    case Op::min:
      return either(operand(0), operand(1));
    case Op::where:
      return either(operand(1), operand(2));
    case Op::constant:
      return double(node.value == 0);
    case Op::time:
    case Op::parameter:
    case Op::table:
    case Op::exp:
    case Op::log:
    case Op::cos:
    case Op::floor:
    case Op::lgamma:
    case Op::digamma:
    case Op::less:
    case Op::less_equal:
    case Op::equal:
      return 0.0;
    default:
      return operand(0);
  }
}

// Among the outputs of Observations::arguments: those of the columns that have data, or of these
// the ones that their family takes in proportion.
inline std::set<int> arguments_with_data(const Observations& observations, bool only_relative,
                                         bool with_counts) {
  const int columns = observations.columns();
  std::vector<bool> has_data(columns);
  for (const Observation& row : observations.rows) {
    for (const Measurement& y : row.measurements) has_data[y.column] = true;
  }
  std::set<int> found;
  for (int column = 0; column < columns; ++column) {
    if (!has_data[column]) continue;
    const Family family = observations.families[column];
    if (!only_relative || is_logarithmic(family) || (with_counts && is_count(family)))
      found.insert(column);
    if (observations.arguments->expression()) found.insert(columns + column);
  }
  return found;
}

ODEVAR_ENTRY FunctionPtr relative_reads(const Problem& problem, bool with_counts) {
  const auto graph = std::make_shared<Graph>();
  std::set<int> reads;
  const auto add = [&](Symbol read) {
    if (read.graph && (*graph)[read.id].uses_state) reads.insert(read.id);
  };
  for (const Experiment& experiment : problem.experiments) {
    const Observations& observations = experiment.observations;
    const std::set<int> relative = arguments_with_data(observations, true, with_counts);
    const Expression* tape = observations.arguments->expression();
    // A functor may read any state.
    for (int i = 0; !tape && !relative.empty() && i < problem.states(); ++i)
      reads.insert(graph->state(i));
    if (!tape) continue;
    std::vector<int> outputs;
    for (int i : arguments_with_data(observations, false, true))
      outputs.push_back(tape->outputs[i]);
    const Graph& source = *tape->graph;
    std::vector<Symbol> known(source.size());
    for (int id : source.schedule(outputs)) {
      const Node& node = source[id];
      const Node& second = source[node.operands[1]];
      const bool inverts = node.op == Op::power && second.op == Op::constant && second.value < 0;
      if (node.op == Op::log || inverts) add(known[node.operands[0]]);
      if (node.op == Op::divide) add(known[node.operands[1]]);
      known[id] = vanishes(*graph, node, known);
    }
    for (int i : relative) add(known[tape->outputs[i]]);
  }
  if (reads.empty()) return nullptr;
  return std::make_shared<Tape>(graph, std::vector<int>(reads.begin(), reads.end()));
}
#endif

}  // namespace odevar::detail
