// A node of a graph with the usual operators, so that building a graph reads as arithmetic.
#pragma once

#include "odevar/model/graph.hpp"

namespace odevar {

struct Symbol {
  Graph* graph = nullptr;  // null for a plain number, which joins the graph of what it meets
  int id = 0;
  double number = 0;

  Symbol(double value = 0) : number(value) {}
  Symbol(Graph& in, int node) : graph(&in), id(node) {}

  int node_in(Graph& target) const { return graph ? id : target.constant(number); }
  bool is_zero() const { return graph ? graph->is(id, 0) : number == 0; }
  bool same_as(Symbol other) const {
    return graph == other.graph && id == other.id && number == other.number;
  }

  static Symbol apply(Op op, Symbol a, Symbol b = {}, Symbol c = {}) {
    Graph* const in = a.graph ? a.graph : b.graph ? b.graph : c.graph;
    if (in) {
      const int first = a.node_in(*in), second = b.node_in(*in), third = c.node_in(*in);
      return {*in, in->apply(op, first, second, third)};
    }
    return detail::value_of(op, a.number, b.number, c.number);
  }

  // Friends are found only through a Symbol argument, so calls on a Pack stay unambiguous.
#define ODEVAR_UNARY(name, op) \
  friend Symbol name(Symbol a) { return apply(Op::op, a); }
#define ODEVAR_BINARY(name, op) \
  friend Symbol name(Symbol a, Symbol b) { return apply(Op::op, a, b); }
  ODEVAR_UNARY(operator-, negate)
  ODEVAR_UNARY(exp, exp)
  ODEVAR_UNARY(expm1, expm1)
  ODEVAR_UNARY(log, log)
  ODEVAR_UNARY(log1p, log1p)
  ODEVAR_UNARY(sqrt, sqrt)
  ODEVAR_UNARY(sin, sin)
  ODEVAR_UNARY(cos, cos)
  ODEVAR_UNARY(tan, tan)
  ODEVAR_UNARY(tanh, tanh)
  ODEVAR_UNARY(atan, atan)
  ODEVAR_UNARY(abs, abs)
  ODEVAR_UNARY(floor, floor)
  ODEVAR_UNARY(lgamma, lgamma)
  ODEVAR_UNARY(erf, erf)
  ODEVAR_BINARY(operator+, add)
  ODEVAR_BINARY(operator-, subtract)
  ODEVAR_BINARY(operator/, divide)
  ODEVAR_BINARY(pow, power)
  ODEVAR_BINARY(min, min)
  ODEVAR_BINARY(max, max)
  ODEVAR_BINARY(operator<, less)
  ODEVAR_BINARY(operator<=, less_equal)
  ODEVAR_BINARY(operator==, equal)
#undef ODEVAR_UNARY
#undef ODEVAR_BINARY

  friend Symbol operator*(Symbol a, Symbol b) {
    return a.is_zero() || b.is_zero() ? 0.0 : apply(Op::multiply, a, b);
  }
  friend Symbol operator+(Symbol a) { return a; }
  friend Symbol& operator+=(Symbol& a, Symbol b) { return a = a + b; }
  friend Symbol& operator-=(Symbol& a, Symbol b) { return a = a - b; }
  friend Symbol& operator*=(Symbol& a, Symbol b) { return a = a * b; }
  friend Symbol& operator/=(Symbol& a, Symbol b) { return a = a / b; }

  // A truth value is 1 or 0.
  friend Symbol operator>(Symbol a, Symbol b) { return b < a; }
  friend Symbol operator>=(Symbol a, Symbol b) { return b <= a; }
  friend Symbol operator&(Symbol a, Symbol b) { return a * b; }
  friend Symbol operator|(Symbol a, Symbol b) { return max(a, b); }
  friend Symbol operator!(Symbol a) { return a == 0.0; }
  friend Symbol operator!=(Symbol a, Symbol b) { return !(a == b); }
  friend Symbol operator&&(Symbol a, Symbol b) { return a.as_truth() & b.as_truth(); }
  friend Symbol operator||(Symbol a, Symbol b) { return a.as_truth() | b.as_truth(); }
  friend Symbol where(Symbol condition, Symbol yes, Symbol no) {
    return apply(Op::where, condition, yes, no);
  }

 private:
  // A needless comparison would be one more switch for the solver to watch.
  Symbol as_truth() const { return graph && is_truth(id) ? *this : *this != 0.0; }

  bool is_truth(int of) const {
    const Node& node = (*graph)[of];
    if (node.op == Op::multiply || node.op == Op::max)
      return is_truth(node.operands[0]) && is_truth(node.operands[1]);
    return node.op == Op::less || node.op == Op::less_equal || node.op == Op::equal;
  }
};

inline Symbol look_up(Graph& graph, Table table, Symbol argument) {
  const int node = argument.node_in(graph);
  return {graph, graph.look_up(graph.add_table(std::move(table)), node)};
}

inline std::vector<int> nodes_in(Graph& graph, const std::vector<Symbol>& symbols) {
  std::vector<int> nodes;
  for (Symbol symbol : symbols) nodes.push_back(symbol.node_in(graph));
  return nodes;
}

}  // namespace odevar
