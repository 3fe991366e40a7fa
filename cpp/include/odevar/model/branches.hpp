// Makes expressions smooth by holding each of their switches in one position, its mode.
//
// A mode is one more parameter, after the model's own. The solver changes it only between steps,
// at the root of one of the switch's margins. A kink that depends on the state is not held: a
// large model crosses too many of them to stop at each, and BlindSpots bounds what they cost.
#pragma once

#include <optional>

#include "odevar/model/symbol.hpp"

namespace odevar {

struct Switch {
  enum class Kind { known, timed, stateful };  // of time alone; of parameters too; of states too

  Kind kind;
  int row;                   // of its mode, among the parameters
  int mode;                  // the node of what the mode should be, with nothing held
  std::vector<int> margins;  // differences that are not negative while the held mode is right
  std::vector<int> sizes;    // of what each margin compares, for its rounding
  std::optional<std::pair<int, int>> compared = {};  // it holds where the first is the smaller
};

class Branches {
 public:
  std::vector<int> outputs;  // with every switch held
  std::vector<Switch> switches;
  int parameters = 0;  // that the expressions read

  Branches(Graph& graph, const std::vector<int>& raw_outputs)
      : graph_(graph), held_(graph.size()), reads_parameters_(graph.size()) {
    const std::vector<int> order = graph.schedule(raw_outputs);
    for (int id : order) {
      const Node& node = graph[id];
      reads_parameters_[id] = node.op == Op::parameter;
      if (node.op == Op::parameter) parameters = std::max(parameters, node.index + 1);
      for (int i = 0; i < operand_count(node.op); ++i)
        reads_parameters_[id] = reads_parameters_[id] || reads_parameters_[node.operands[i]];
    }
    for (int id : order) held_[id] = hold(Node(graph[id]));
    for (int id : raw_outputs) outputs.push_back(held_[id]);
  }

 private:
  static constexpr int kZero = -1;           // as an operand
  using Margin = std::pair<Symbol, Symbol>;  // the first is at least the second

  Symbol raw(int id) { return id == kZero ? Symbol(0.0) : Symbol(graph_, id); }
  Symbol held(int id) { return id == kZero ? Symbol(0.0) : Symbol(graph_, held_[id]); }
  bool varies(int id) const { return graph_[held_[id]].varies(); }

  int hold(const Node& node) {
    const int count = operand_count(node.op), a = node.operands[0], b = node.operands[1];
    std::array<int, 3> operands{};
    bool moves = false;
    for (int i = 0; i < count; ++i) {
      operands[i] = held_[node.operands[i]];
      moves |= varies(node.operands[i]);
    }
    const bool holds_kinks = !node.uses_state;
    const auto node_of = [&](Symbol symbol) { return symbol.node_in(graph_); };
    switch (moves ? node.op : Op::constant) {
      case Op::less:
      case Op::less_equal:
        return node_of(compare(node.op, a, b));
      case Op::equal:
        return node_of(equal(a, b));
      case Op::floor:
        return node_of(whole_part(a));
      case Op::where:
        if (varies(a)) operands[0] = node_of(!equal(a, kZero));
        break;
      case Op::abs:
        if (!holds_kinks) break;
        return node_of(where(compare(Op::less, a, kZero), -held(a), held(a)));
      case Op::min:
      case Op::max:
        if (!holds_kinks) break;
        return node_of(extreme(node.op, a, b));
      case Op::table:
        if (!holds_kinks && !graph_.tables()[node.index].stepwise) break;
        return node_of(piece_of(Table(graph_.tables()[node.index]), a));
      default:
        break;
    }
    return graph_.rebuild(node, operands);
  }

  Symbol equal(int a, int b) {
    const Symbol at_most = compare(Op::less_equal, a, b);
    return at_most & compare(Op::less_equal, b, a);
  }

  // Either operand's NaN is kept, as in the operation itself.
  Symbol extreme(Op op, int a, int b) {
    const int smaller = op == Op::min ? b : a, larger = op == Op::min ? a : b;
    const Symbol takes_b = (raw(smaller) < raw(larger)) | !(raw(b) == raw(b));
    return where(order(takes_b, smaller, larger), held(b), held(a));
  }

  Symbol compare(Op op, int a, int b) { return order(Symbol::apply(op, raw(a), raw(b)), a, b); }

  // `test` holds where a is the smaller.
  Symbol order(Symbol test, int a, int b) {
    const std::size_t count = switches.size();
    const Symbol mode = add(test, a, b, [&](Symbol holds) {
      return std::vector<Margin>{{where(holds, held(b), held(a)), where(holds, held(a), held(b))}};
    });
    if (switches.size() > count)
      switches.back().compared = {held(a).node_in(graph_), held(b).node_in(graph_)};
    return mode;
  }

  Symbol whole_part(int a) {
    return add(floor(raw(a)), a, kZero, [&](Symbol whole) {
      return std::vector<Margin>{{held(a), whole}, {whole + 1.0, held(a)}};
    });
  }

  // The mode counts the knots that have been passed. Tables with the same knots share it.
  Symbol piece_of(const Table& table, int a) {
    const std::size_t count = table.knots.size();
    std::vector<double> numbers(count + 1), starts{-1e300}, heights{table.values.front()};
    for (std::size_t i = 0; i <= count; ++i) numbers[i] = static_cast<double>(i);
    starts.insert(starts.end(), table.knots.begin(), table.knots.end());
    heights.insert(heights.end(), table.values.begin(), table.values.end());
    const auto by_piece = [&](std::vector<double> values, Symbol piece) {
      return look_up(graph_, {numbers, std::move(values), true}, piece);
    };
    const auto [place, is_new] = counters_.try_emplace({a, table.knots});
    if (is_new) place->second = look_up(graph_, {starts, numbers, true, 0}, raw(a));
    const Symbol piece = add(place->second, a, kZero, [&](Symbol mode) {
      std::vector<double> ends = table.knots;
      ends.push_back(1e300);
      return std::vector<Margin>{{held(a), by_piece(starts, mode)},
                                 {by_piece(ends, mode), held(a)}};
    });
    const Symbol height = by_piece(heights, piece);
    if (table.stepwise) return height;
    starts[0] = starts[1];
    return height +
           by_piece(table.derivative().values, piece) * (held(a) - by_piece(starts, piece));
  }

  template <class Margins>
  Symbol add(Symbol mode, int a, int b, Margins margins_at) {
    const auto [place, is_new] = rows_.try_emplace(mode.id, parameters + int(switches.size()));
    const Symbol held_mode(graph_, graph_.parameter(place->second));
    if (!is_new) return held_mode;
    const bool is_known =
        (a == kZero || !reads_parameters_[a]) && (b == kZero || !reads_parameters_[b]);
    const Switch::Kind kind = graph_[mode.id].uses_state ? Switch::Kind::stateful
                              : is_known                 ? Switch::Kind::known
                                                         : Switch::Kind::timed;
    Switch made{kind, place->second, mode.id, {}, {}};
    for (const auto& [larger, smaller] : margins_at(held_mode)) {
      made.margins.push_back((larger - smaller).node_in(graph_));
      made.sizes.push_back(min(abs(larger), abs(smaller)).node_in(graph_));
    }
    switches.push_back(std::move(made));
    return held_mode;
  }

  Graph& graph_;
  std::vector<int> held_;
  std::vector<bool> reads_parameters_;
  std::map<int, int> rows_;  // by the node of the mode
  std::map<std::pair<int, std::vector<double>>, Symbol> counters_;
};

}  // namespace odevar
