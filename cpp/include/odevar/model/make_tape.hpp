// Records a generic C++ callable on a tape, with sizes that are known only at run time:
//
//   make_tape(n, 1, n, [n](auto t, const auto* x, const auto* p, auto* out) {
//     for (int i = 0; i < n; ++i) out[i] = p[0] * (x[(i + 1) % n] - x[i]);
//   });
//
// It is called once, here, with Symbols. What it captures is recorded with today's values.
#pragma once

#include <functional>

#include "odevar/model/function.hpp"
#include "odevar/model/symbol.hpp"

#if ODEVAR_DEFINES(SOLVING)
#include "odevar/model/padded.hpp"
#include "odevar/model/tape.hpp"
#endif

namespace odevar {

ODEVAR_ENTRY FunctionPtr make_tape(
    int states, int parameters, int outputs,
    const std::function<void(Symbol t, const Symbol* x, const Symbol* p, Symbol* out)>& callable);

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY FunctionPtr make_tape(
    int states, int parameters, int outputs,
    const std::function<void(Symbol t, const Symbol* x, const Symbol* p, Symbol* out)>& callable) {
  require(states >= 0 && parameters >= 0 && outputs > 0,
          "make_tape(states, parameters, outputs, callable) needs at least one output, and no "
          "negative size");
  Graph draft;
  const Symbol untouched(draft, draft.row());
  detail::Padded<Symbol> x("x", "states", states,
                           [&](int i) { return Symbol(draft, draft.state(i)); });
  detail::Padded<Symbol> p("p", "parameters", parameters,
                           [&](int i) { return Symbol(draft, draft.parameter(i)); });
  detail::Padded<Symbol> out("out", "outputs", outputs, [&](int) { return untouched; });
  std::fill_n(out.data(), outputs, Symbol());
  callable({draft, draft.time()}, x.data(), p.data(), out.data());

  const std::string call = "make_tape(" + detail::listed(states, parameters, outputs) + ", ...)";
  out.for_each_spare([&](int i) {
    if (!out[i].same_as(untouched)) out.refuse(call, "writes", i);
  });
  const std::vector<int> results = nodes_in(draft, {out.data(), out.data() + outputs});
  for (const int id : draft.schedule(results)) {
    const Node& node = draft[id];
    if (node.op == Op::state && !x.has(node.index)) x.refuse(call, "reads", node.index);
    if (node.op == Op::parameter && !p.has(node.index)) p.refuse(call, "reads", node.index);
    require(id != untouched.id, "make_tape: the callable reads beyond the end of out");
  }
  // Without the spare leaves.
  const auto graph = std::make_shared<Graph>();
  std::vector<int> copies = graph->include(draft, results);
  return std::make_shared<Tape>(graph, std::move(copies));
}
#endif

}  // namespace odevar
