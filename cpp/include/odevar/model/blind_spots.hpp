// Bounds on the part of a rate that a step's stages may not have seen.
//
// An error estimate is sound where the rate is close to a polynomial over the step. So each sharp
// function is asked whether the step resolves it: whether its argument moves by little on the
// function's own scale. If not, all of its range counts as unseen, and that is carried on to the
// rates. A polynomial of low degree has no sharp function, and costs nothing.
#pragma once

#include "odevar/model/path_rows.hpp"
#include "odevar/model/tape.hpp"

namespace odevar {

class BlindSpots {
 public:
  // `rates` have their switches held.
  explicit BlindSpots(Expression rates) : rates_(std::move(rates)) {
    find_sharp_nodes();
    if (sharp_.empty()) return;
    const Graph& source = *rates_.graph;
    screened_states = states_read_by(source, tested_nodes());
    const auto graph = std::make_shared<Graph>(source);
    const PathSymbols path(*graph, true);
    const Bounds bounds(*graph, sharp_, [&](const Node& leaf) { return path.of(leaf); });
    Symbol all = 1.0;
    for (int id : sharp_) all = all & is_resolved(*graph, bounds, id);
    screen = std::make_shared<Tape>(graph, std::vector{all.node_in(*graph)});
  }

  // Of PathRows: 1 where the step resolves every sharp function. Null if there are none.
  FunctionPtr screen;
  std::vector<int> screened_states;

  // Of PathRows: the bound for each rate. It is dear, and most models never need it.
  const FunctionPtr& unseen() const {
    return unseen_.get([&] { return make_unseen(); });
  }

 private:
  // A step may move the argument of exp by this much, and change a power or a denominator
  // by a like factor. At twice these widths stages still see each peak, but the estimate is then
  // now and then small by chance, and errors reach 100 tolerances.
  static constexpr double kWidestArgument = 1.5;
  static constexpr double kWidestRatio = 2;
  static constexpr double kWidestRatioOfPower = 8;
  // A step from the zero of a root is wrong by about 1% of the root's range, of which the estimate
  // sees a fortieth.
  static constexpr double kUnseenOfRoot = 0.01;
  // A polynomial can hide a peak between stages only from about this degree.
  static constexpr int kSharpDegree = 8;

  void find_sharp_nodes() {
    const Graph& graph = *rates_.graph;
    std::vector<int> degrees(graph.size());
    for (int id : graph.schedule(rates_.outputs)) {
      const Node& node = graph[id];
      if (!node.varies()) continue;
      const int a = node.operands[0], b = node.operands[1];
      degrees[id] = 1;
      for (int i = 0; i < operand_count(node.op); ++i)
        degrees[id] = std::max(degrees[id], degrees[node.operands[i]]);
      if (node.op == Op::multiply) degrees[id] = std::min(degrees[a] + degrees[b], kSharpDegree);
      if (is_sharp(graph, node, degrees[id])) sharp_.push_back(id);
    }
  }

  // A sine is not: it is large everywhere, so stages that fail to resolve it disagree.
  static bool is_sharp(const Graph& graph, const Node& node, int degree) {
    const Node& second = graph[node.operands[1]];
    switch (node.op) {
      case Op::multiply:
        return degree >= kSharpDegree && node.operands[0] == node.operands[1];
      case Op::divide:
        return second.varies();
      case Op::power:
        return second.op != Op::constant || second.value < 1 || second.value >= kSharpDegree;
      case Op::sqrt:
      case Op::exp:
      case Op::expm1:
      case Op::tanh:
      case Op::erf:
      case Op::atan:
      case Op::tan:
      case Op::abs:
      case Op::min:
      case Op::max:
      case Op::table:
        return true;
      default:
        return false;
    }
  }

  std::vector<int> tested_nodes() const {
    std::vector<int> nodes;
    for (int id : sharp_) {
      const Node& node = (*rates_.graph)[id];
      nodes.push_back(node.op == Op::divide ? node.operands[1] : id);
    }
    return nodes;
  }

  static Symbol stays_within(Range range, double ratio) {
    return range.furthest() <= ratio * range.nearest();
  }

  static bool is_kink(Op op) {
    return op == Op::abs || op == Op::min || op == Op::max || op == Op::table;
  }

  static Symbol is_resolved(Graph& graph, const Bounds& bounds, int id) {
    const Node node = graph[id];
    if (is_kink(node.op)) return bend_of_kink(graph, bounds, node) == 0.0;
    const Range a = bounds[node.operands[0]], b = bounds[node.operands[1]];
    switch (node.op) {
      case Op::divide:
        return stays_within(b, kWidestRatio);
      case Op::multiply:
        return stays_within(bounds[id], kWidestRatioOfPower);
      case Op::power: {
        const Symbol is_mild =
            ((b.low >= 1.0) | (b.low == 0.0)) & (b.high < kSharpDegree) & (b.width() == 0.0);
        // A negative power is a denominator.
        return is_mild | (stays_within(bounds[id], kWidestRatioOfPower) &
                          ((b.low >= 0.0) | stays_within(a, kWidestRatio)));
      }
      case Op::sqrt:
        return stays_within(a, kWidestRatioOfPower);
      case Op::tan:
        return bounds[id].width() <= kWidestRatio;
      case Op::tanh:  // is a ratio of exp(2 u)
        return a.width() <= 0.5 * kWidestArgument;
      case Op::atan:
        return a.width() <= kWidestArgument * (1.0 + a.nearest());
      default:
        return a.width() <= kWidestArgument;
    }
  }

  // How far a kink inside the step can take a node from the nearer of its two smooth branches.
  static Symbol bend_of_kink(Graph& graph, const Bounds& bounds, const Node& node) {
    const Range a = bounds[node.operands[0]];
    if (node.op == Op::table) {
      const int turns = graph.add_table(graph.tables()[node.index].derivative().variation());
      const auto at = [&](Symbol x) {
        return Symbol(graph, graph.look_up(turns, x.node_in(graph)));
      };
      return 0.25 * a.width() * (at(a.high) - at(a.low));
    }
    const Range gap =
        node.op == Op::abs ? a : bounds.of_difference(node.operands[0], node.operands[1]);
    return max(min(gap.high, -gap.low), 0.0) * (node.op == Op::abs ? 2.0 : 1.0);
  }

  // These treat 0 times infinity as 0, and take the limit in place of NaN.
  static Symbol scaled(Symbol unseen, Symbol factor) {
    return unseen.is_zero() ? 0.0 : where(unseen == 0.0, 0.0, unseen * factor);
  }
  static Symbol at_most(Symbol unseen, Symbol limit) {
    return unseen.is_zero() ? 0.0 : where((unseen < limit) | (unseen == 0.0), unseen, limit);
  }

  // Through a resolved function, about the same share of the range stays unseen.
  static Symbol share_of(Range value, Symbol unseen, Range argument) {
    return at_most(scaled(unseen, value.width() / argument.width()), value.width());
  }

  static Symbol carried(const Bounds& bounds, int id, const Node& node,
                        const std::vector<Symbol>& unseen, Symbol resolved) {
    const Range a = bounds[node.operands[0]], b = bounds[node.operands[1]];
    const Symbol in_a = unseen[node.operands[0]], in_b = unseen[node.operands[1]];
    switch (node.op) {
      case Op::negate:
      case Op::abs:
        return in_a;
      case Op::add:
      case Op::subtract:
        return in_a + in_b;
      case Op::where:
        return where(a.low, in_b, unseen[node.operands[2]]);
      case Op::min:
        return where(a.high <= b.low, in_a, where(b.high <= a.low, in_b, in_a + in_b));
      case Op::max:
        return where(a.low >= b.high, in_a, where(b.low >= a.high, in_b, in_a + in_b));
      case Op::divide: {
        const Range inverse = b.inverse();
        const Symbol in_inverse = where(resolved, share_of(inverse, in_b, b), inverse.width());
        return scaled(in_a, inverse.furthest()) + scaled(a.furthest(), in_inverse);
      }
      default:
        break;
    }
    const Range value = bounds[id];
    Symbol passed = share_of(value, in_a, a);
    if (node.op == Op::power) passed += share_of(value, in_b, b);
    if (node.op == Op::multiply) passed = scaled(in_a, b.furthest()) + scaled(in_b, a.furthest());
    if (node.op == Op::table) return passed;
    Symbol is_root = node.op == Op::sqrt;
    if (node.op == Op::power) is_root = (b.low > 0.0) & (b.high < 1.0) & (b.width() == 0.0);
    return where(resolved, passed,
                 where(is_root, passed + kUnseenOfRoot * value.width(), value.width()));
  }

  FunctionPtr make_unseen() const;

  Expression rates_;
  std::vector<int> sharp_;
  Lazy<FunctionPtr> unseen_;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY FunctionPtr BlindSpots::make_unseen() const {
  const auto graph = std::make_shared<Graph>(*rates_.graph);
  const std::vector<int> order = graph->schedule(rates_.outputs);
  std::vector<Symbol> unseen(graph->size());
  std::vector<bool> is_sharp(graph->size());
  for (int id : sharp_) is_sharp[id] = true;
  const PathSymbols path(*graph, true);
  const Bounds bounds(*graph, rates_.outputs, [&](const Node& leaf) { return path.of(leaf); });
  for (int id : order) {
    const Node node = (*graph)[id];
    bool is_affected = is_sharp[id];
    for (int i = 0; i < operand_count(node.op); ++i)
      is_affected |= !unseen[node.operands[i]].is_zero();
    if (!is_affected) continue;
    const Symbol resolved = is_sharp[id] ? is_resolved(*graph, bounds, id) : 1.0;
    Symbol all = carried(bounds, id, node, unseen, resolved);
    if (is_kink(node.op)) all += bend_of_kink(*graph, bounds, node);
    const bool is_sum = node.op == Op::add || node.op == Op::subtract;
    unseen[id] = is_sum ? all : at_most(all, bounds[id].width());
  }
  std::vector<Symbol> outputs;
  for (int id : rates_.outputs) outputs.push_back(unseen[id]);
  return std::make_shared<Tape>(graph, nodes_in(*graph, outputs));
}
#endif

}  // namespace odevar
