// Records a generic callable on a tape, so that one definition serves as tape and as functor.
#pragma once

#include <functional>

#include "odevar/model/tape.hpp"

namespace tracing {

using odevar::Op;

inline std::shared_ptr<odevar::Graph> graph;  // the one being recorded

struct Traced {
  int id = 0;

  Traced() = default;
  Traced(double value) : id(graph->constant(value)) {}
};

inline Traced node(int id) {
  Traced traced;
  traced.id = id;
  return traced;
}

#define TRACE_UNARY(name, op) \
  inline Traced name(Traced a) { return node(graph->apply(Op::op, a.id)); }
#define TRACE_BINARY(name, op) \
  inline Traced name(Traced a, Traced b) { return node(graph->apply(Op::op, a.id, b.id)); }

TRACE_UNARY(operator-, negate)
TRACE_UNARY(exp, exp)
TRACE_UNARY(expm1, expm1)
TRACE_UNARY(log, log)
TRACE_UNARY(log1p, log1p)
TRACE_UNARY(sqrt, sqrt)
TRACE_UNARY(sin, sin)
TRACE_UNARY(cos, cos)
TRACE_UNARY(tan, tan)
TRACE_UNARY(tanh, tanh)
TRACE_UNARY(atan, atan)
TRACE_UNARY(abs, abs)
TRACE_UNARY(floor, floor)
TRACE_BINARY(operator+, add)
TRACE_BINARY(operator-, subtract)
TRACE_BINARY(operator*, multiply)
TRACE_BINARY(operator/, divide)
TRACE_BINARY(pow, power)
TRACE_BINARY(min, min)
TRACE_BINARY(max, max)
TRACE_BINARY(operator<, less)
TRACE_BINARY(operator<=, less_equal)
TRACE_BINARY(operator==, equal)

inline Traced where(Traced condition, Traced yes, Traced no) {
  return node(graph->apply(Op::where, condition.id, yes.id, no.id));
}

using Definition = std::function<void(Traced t, const Traced* x, const Traced* p, Traced* out)>;

// The definition may read up to 4 states and 4 parameters.
inline odevar::FunctionPtr make_tape(int outputs, const Definition& definition) {
  graph = std::make_shared<odevar::Graph>();
  Traced x[4], p[4];
  for (int i = 0; i < 4; ++i) {
    x[i] = node(graph->state(i));
    p[i] = node(graph->parameter(i));
  }
  std::vector<Traced> out(outputs);
  definition(node(graph->time()), x, p, out.data());
  std::vector<int> ids;
  for (Traced traced : out) ids.push_back(traced.id);
  return std::make_shared<odevar::Tape>(graph, ids);
}

}  // namespace tracing

using tracing::make_tape;

// The head of a generic definition, whose body follows in braces.
#define FORMULA                                                                             \
  ([[maybe_unused]] auto t, [[maybe_unused]] const auto* x, [[maybe_unused]] const auto* p, \
   auto* out)

inline odevar::FunctionPtr constants(const std::vector<double>& values) {
  return make_tape(int(values.size()),
                   [&] FORMULA { std::copy(values.begin(), values.end(), out); });
}
