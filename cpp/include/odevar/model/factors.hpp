// Gathers the factors of each product that do not vary, so that a tape multiplies them only once.
//
// A rate law such as V * k * a * b / K has several. Sums stay as they are written: each flux is
// still rounded once for all the states that it joins, which is what conserves their total.
#pragma once

#include "odevar/model/graph.hpp"

namespace odevar::detail {

inline std::vector<int> with_gathered_factors(Graph& graph, std::vector<int> outputs) {
  struct Product {
    int fixed = -1, varying = -1, factors = 0;  // and how many fixed ones there were
  };
  const std::vector<int> order = graph.schedule(outputs);
  std::vector<int> uses(graph.size()), copies(graph.size());
  std::vector<Product> products(graph.size());
  for (int id : order) {
    for (int i = 0; i < operand_count(graph[id].op); ++i) ++uses[graph[id].operands[i]];
  }
  for (int id : outputs) ++uses[id];
  // A product that others use too is left whole, or it would be formed twice.
  const auto parts_of = [&](int id) -> Product {
    if (!graph[id].varies()) return {copies[id], -1, 1};
    return uses[id] == 1 && products[id].factors > 0 ? products[id] : Product{-1, copies[id]};
  };
  const auto times = [&](int a, int b) {
    return a < 0 ? b : b < 0 ? a : graph.apply(Op::multiply, a, b);
  };
  for (int id : order) {
    const Node node = graph[id];
    std::array<int, 3> of{};
    for (int i = 0; i < operand_count(node.op); ++i) of[i] = copies[node.operands[i]];
    Product& product = products[id];
    if (node.uses_state && (node.op == Op::multiply || node.op == Op::divide)) {
      const Product a = parts_of(node.operands[0]), b = parts_of(node.operands[1]);
      if (node.op == Op::multiply && a.factors + b.factors > 0)
        product = {times(a.fixed, b.fixed), times(a.varying, b.varying), a.factors + b.factors};
      if (node.op == Op::divide && a.factors > 0 && a.varying >= 0)
        product = {a.fixed, graph.apply(Op::divide, a.varying, of[1]), a.factors};
    }
    copies[id] =
        product.factors > 1 ? times(product.fixed, product.varying) : graph.rebuild(node, of);
  }
  for (int& output : outputs) output = copies[output];
  return outputs;
}

}  // namespace odevar::detail
