// Interval arithmetic as a transformation of graphs, so that bounds run in lanes like any tape.
//
// Time and the states each follow a cubic, given by its four Bezier control points. A node that is
// linear in them follows a cubic too, so x - y or t % 24 - t is bounded without loss. A bound that
// is NaN says nothing.
#pragma once

#include <functional>
#include <unordered_map>

#include "odevar/model/symbol.hpp"

namespace odevar {

struct Range {
  Symbol low, high;

  Symbol width() const { return high - low; }
  Symbol furthest() const { return max(high, -low); }           // from zero
  Symbol nearest() const { return max(max(low, -high), 0.0); }  // to zero
  Symbol holds_zero() const { return (low <= 0.0) & (high >= 0.0); }

  static Range hull(Symbol a, Symbol b) { return {min(a, b), max(a, b)}; }
  static Range hull(Range a, Range b) { return {min(a.low, b.low), max(a.high, b.high)}; }

  Range unless(Symbol unbounded) const {
    return {where(unbounded, -kInfinity, low), where(unbounded, kInfinity, high)};
  }
  Range inverse() const { return Range{1.0 / high, 1.0 / low}.unless(holds_zero()); }

  friend Range operator-(Range a, Range b) { return {a.low - b.high, a.high - b.low}; }
  friend Range operator*(Range a, Range b) {
    return hull(hull(a.low * b.low, a.high * b.low), hull(a.low * b.high, a.high * b.high));
  }
};

using ControlPoints = std::array<Symbol, 4>;

class Bounds {
 public:
  // path(leaf) gives the control points of the time or of a state.
  Bounds(Graph& graph, const std::vector<int>& outputs,
         const std::function<ControlPoints(const Node&)>& path)
      : graph_(graph), ranges_(graph.size()) {
    for (int id : graph.schedule(outputs)) {
      const Node node = graph[id];
      if (!node.varies()) {
        ranges_[id] = {{graph, id}, {graph, id}};
      } else if (operand_count(node.op) == 0 || is_linear(node)) {
        const ControlPoints points = operand_count(node.op) == 0 ? path(node) : combined(node);
        points_[id] = points;
        ranges_[id] =
            Range::hull(Range::hull(points[0], points[1]), Range::hull(points[2], points[3]));
      } else {
        ranges_[id] = bound(node);
      }
    }
  }

  Range operator[](int id) const { return ranges_[id]; }

  // Of a - b, which need not be a node.
  Range of_difference(int a, int b) const {
    Node node;
    node.op = Op::subtract;
    node.operands = {a, b, 0};
    if (!is_linear(node)) return ranges_[a] - ranges_[b];
    const ControlPoints points = combined(node);
    return Range::hull(Range::hull(points[0], points[1]), Range::hull(points[2], points[3]));
  }

 private:
  bool is_linear(const Node& node) const {
    const auto varies = [&](int i) { return graph_[node.operands[i]].varies(); };
    for (int i = 0; i < operand_count(node.op); ++i) {
      if (varies(i) && !points_.count(node.operands[i])) return false;
    }
    return node.op == Op::add || node.op == Op::subtract || node.op == Op::negate ||
           (node.op == Op::multiply && !(varies(0) && varies(1))) ||
           (node.op == Op::divide && !varies(1)) || (node.op == Op::where && !varies(0));
  }

  ControlPoints combined(const Node& node) const {
    ControlPoints points;
    for (int k = 0; k < 4; ++k) {
      Symbol operands[3];
      for (int i = 0; i < operand_count(node.op); ++i) {
        const auto found = points_.find(node.operands[i]);
        operands[i] = found == points_.end() ? Symbol(graph_, node.operands[i]) : found->second[k];
      }
      points[k] = Symbol::apply(node.op, operands[0], operands[1], operands[2]);
    }
    return points;
  }

  Range bound(const Node& node) {
    const Range a = ranges_[node.operands[0]], b = ranges_[node.operands[1]];
    const auto rising = [&](Range of) {
      return Range{Symbol::apply(node.op, of.low), Symbol::apply(node.op, of.high)};
    };
    switch (node.op) {
      case Op::negate:
        return {-a.high, -a.low};
      case Op::sqrt:
      case Op::log:
        return rising({max(a.low, 0.0), max(a.high, 0.0)});
      case Op::log1p:
        return rising({max(a.low, -1.0), max(a.high, -1.0)});
      case Op::sin:
        return wave(rising(a), a, 0.25);
      case Op::cos:
        return wave(rising(a), a, 0);
      case Op::tan:
        return rising(a).unless(passes(a, kPi, 0.5));
      case Op::abs:
        return {a.nearest(), a.furthest()};
      case Op::lgamma: {
        constexpr double kLowestAt = 1.4616321449683623;
        const Range ends = rising(a);
        return Range{lgamma(min(max(a.low, kLowestAt), a.high)), max(ends.low, ends.high)}.unless(
            a.low <= 0.0);
      }
      case Op::digamma:
        return rising(a).unless(a.low <= 0.0);
      case Op::table:
        return of_table(node.index, a);
      case Op::add:
      case Op::min:
      case Op::max:
        return {Symbol::apply(node.op, a.low, b.low), Symbol::apply(node.op, a.high, b.high)};
      case Op::subtract:
        return a - b;
      case Op::multiply:
        if (node.operands[0] != node.operands[1]) return a * b;
        return {a.nearest() * a.nearest(), a.furthest() * a.furthest()};
      case Op::divide:
        return a * b.inverse();
      case Op::power:
        return Range::hull(power(a, b.low, b), power(a, b.high, b));
      case Op::less:
      case Op::less_equal:
        return {Symbol::apply(node.op, a.high, b.low), Symbol::apply(node.op, a.low, b.high)};
      case Op::equal:
        return {(a.high <= b.low) & (b.high <= a.low), (a - b).holds_zero()};
      case Op::where:
        return choice(a, b, ranges_[node.operands[2]]);
      default:  // exp, expm1, tanh, atan, erf and floor
        return rising(a);
    }
  }

  // Whether the range holds a point that is `phase` periods past a whole number of them.
  static Symbol passes(Range a, double period, double phase) {
    return floor(a.low * (1 / period) - phase) < floor(a.high * (1 / period) - phase);
  }

  static Range wave(Range ends, Range angle, double crest) {
    return {where(passes(angle, 2 * kPi, crest + 0.5), -1.0, min(ends.low, ends.high)),
            where(passes(angle, 2 * kPi, crest), 1.0, max(ends.low, ends.high))};
  }

  // Only a whole exponent takes a negative base.
  static Range power(Range base, Symbol exponent, Range exponents) {
    const Symbol whole = exponents.low.same_as(exponents.high) ? floor(exponent) == exponent : 0.0;
    const auto at = [&](Symbol x) { return pow(where(whole, x, max(x, 0.0)), exponent); };
    const Symbol first = at(base.low);
    const Symbol inside = where(base.holds_zero(), pow(Symbol(0.0), exponent), first);
    return Range::hull(Range::hull(first, at(base.high)), {inside, inside});
  }

  static Range choice(Range condition, Range yes, Range no) {
    if (condition.low.same_as(condition.high))
      return {where(condition.low, yes.low, no.low), where(condition.low, yes.high, no.high)};
    const Range both = Range::hull(yes, no);
    const auto pick = [&](Symbol if_yes, Symbol if_no, Symbol if_unsure) {
      return where(condition.holds_zero(), where(condition.furthest(), if_unsure, if_no), if_yes);
    };
    return {pick(yes.low, no.low, both.low), pick(yes.high, no.high, both.high)};
  }

  // A table can leave its two ends only as far as its variation between them allows.
  Range of_table(int table, Range a) {
    const auto [place, is_new] = variations_.try_emplace(table);
    if (is_new) place->second = graph_.add_table(graph_.tables()[table].variation());
    const auto at = [&](int of, Symbol x) {
      return Symbol(graph_, graph_.look_up(of, x.node_in(graph_)));
    };
    const Range ends = Range::hull(at(table, a.low), at(table, a.high));
    const Symbol travelled = at(place->second, a.high) - at(place->second, a.low);
    const Symbol detour = max(0.5 * (travelled - ends.width()), 0.0);
    return {ends.low - detour, ends.high + detour};
  }

  Graph& graph_;
  std::vector<Range> ranges_;
  std::unordered_map<int, ControlPoints> points_;  // of the linear nodes
  std::map<int, int> variations_;
};

}  // namespace odevar
