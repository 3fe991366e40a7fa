// Expressions as a graph that merges equal nodes and simplifies as it grows.
#pragma once

#include <array>
#include <map>
#include <memory>
#include <tuple>

#include "odevar/model/operation.hpp"
#include "odevar/numerics/input_error.hpp"

namespace odevar {

struct Node {
  Op op = Op::constant;
  std::array<int, 3> operands{};
  int index = 0;     // of a state, a parameter or a table
  double value = 0;  // of a constant
  bool uses_time = false;
  bool uses_state = false;

  bool varies() const { return uses_time || uses_state; }
};

class Graph {
 public:
  static constexpr int kMaxNodes = 10'000'000;

  const Node& operator[](int id) const { return nodes_[id]; }
  int size() const { return static_cast<int>(nodes_.size()); }
  const std::vector<Table>& tables() const { return tables_; }
  bool is(int id, double value) const {
    return nodes_[id].op == Op::constant && nodes_[id].value == value;
  }

  int constant(double value) { return intern({Op::constant, {}, 0, value}); }
  int time() { return intern({Op::time, {}, 0, 0, true}); }
  // The number of a row of the data. An observation's function gets it as a second row of time.
  int row() { return intern({Op::time, {}, 1, 0, true}); }
  int state(int index) { return intern({Op::state, {}, index, 0, false, true}); }
  int parameter(int index) { return intern({Op::parameter, {}, index}); }

  int add_table(Table table);

  int look_up(int table, int argument) {
    return intern(derived(Op::table, {argument, 0, 0}, table));
  }

  int apply(Op op, int a, int b = 0, int c = 0);

  // The nodes that `outputs` need, each after its operands and close to its first use.
  std::vector<int> schedule(const std::vector<int>& outputs) const;

  // Like `node`, but of other operands. A table must be one of this graph's.
  int rebuild(const Node& node, const std::array<int, 3>& operands) {
    if (operand_count(node.op) == 0) return intern(node);
    if (node.op == Op::table) return look_up(node.index, operands[0]);
    return apply(node.op, operands[0], operands[1], operands[2]);
  }

  // Copies nodes of `source`, which may be this graph. rule(node, copied operands) gives the node
  // to stand for one, or -1 for a plain copy. Returns the copies, by the originals' ids.
  template <class Rule>
  std::vector<int> rewrite(const Graph& source, const std::vector<int>& outputs, Rule rule) {
    std::vector<int> copies(source.size(), -1);
    std::vector<int> copied_tables(source.tables_.size(), -1);
    for (int id : source.schedule(outputs)) {
      Node node = source[id];
      std::array<int, 3> operands{};
      for (int i = 0; i < operand_count(node.op); ++i) operands[i] = copies[node.operands[i]];
      if (node.op == Op::table && &source != this) {
        int& copy = copied_tables[node.index];
        if (copy < 0) copy = add_table(source.tables_[node.index]);
        node.index = copy;
      }
      const int replacement = rule(node, operands);
      copies[id] = replacement >= 0 ? replacement : rebuild(node, operands);
    }
    return copies;
  }

  // The same, but returns the copies of `outputs` alone.
  template <class Rule>
  std::vector<int> translate(const Graph& source, std::vector<int> outputs, Rule rule) {
    const std::vector<int> copies = rewrite(source, outputs, rule);
    for (int& output : outputs) output = copies[output];
    return outputs;
  }

  std::vector<int> include(const Graph& source, const std::vector<int>& outputs);

 private:
  static std::uint64_t bits_of(double value) {
    std::uint64_t bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
  }

  // The slot that holds an equal node's id, or else the empty one where it belongs.
  int& slot_of(const Node& node) {
    std::uint64_t hash = bits_of(node.value);
    for (int part :
         {node.operands[0], node.operands[1], node.operands[2], int(node.op), node.index})
      hash = ((hash ^ hash >> 32) + static_cast<std::uint64_t>(part)) * 0x9e3779b97f4a7c15;
    for (hash >>= 32;; ++hash) {
      int& slot = slots_[hash & (slots_.size() - 1)];
      if (slot < 0) return slot;
      const Node& other = nodes_[slot];
      if (other.op == node.op && other.operands == node.operands && other.index == node.index &&
          bits_of(other.value) == bits_of(node.value))
        return slot;
    }
  }

  Node derived(Op op, std::array<int, 3> operands, int index = 0) const {
    Node node{op, {}, index};
    for (int i = 0; i < operand_count(op); ++i) {
      node.operands[i] = operands[i];
      node.uses_time |= nodes_[operands[i]].uses_time;
      node.uses_state |= nodes_[operands[i]].uses_state;
    }
    return node;
  }

  int intern(const Node& node);

  // These give -1 when they do not apply.
  int fold(Op op, const std::array<int, 3>& operands);

  int simplify(Op op, int a, int b, int c) {
    switch (op) {
      case Op::negate:
        return is_negation(a) ? nodes_[a].operands[0] : -1;
      case Op::add:
        if (is(a, 0) || is(b, 0)) return is(a, 0) ? b : a;
        if (is_negation(a)) std::swap(a, b);
        return is_negation(b) ? apply(Op::subtract, a, nodes_[b].operands[0]) : -1;
      case Op::subtract:
        return is(b, 0) ? a : is(a, 0) ? apply(Op::negate, b) : -1;
      case Op::multiply:
        return simplify_product(a, b);
      case Op::divide:
        // Division is slow. Expressions of time alone keep it, as switches need exact values.
        if (!nodes_[a].uses_state || nodes_[b].varies()) return -1;
        return apply(Op::multiply, a, apply(Op::divide, constant(1), b));
      case Op::power:
        return nodes_[b].op == Op::constant ? simplify_power(a, nodes_[b].value) : -1;
      case Op::min:
      case Op::max:
        return a == b ? a : -1;
      case Op::where:
        if (nodes_[a].op == Op::constant) return is(a, 0) ? c : b;
        return b == c ? b : -1;
      default:
        return -1;
    }
  }

  int simplify_product(int a, int b) {
    if (is(a, 1) || is(b, 1)) return is(a, 1) ? b : a;
    if (nodes_[b].varies()) std::swap(a, b);
    if (!is_negation(a) || !nodes_[a].varies() || nodes_[b].varies()) return -1;
    const int positive = nodes_[a].operands[0];
    return apply(Op::multiply, positive, apply(Op::negate, b));
  }

  int simplify_power(int base, double exponent) {
    if (exponent == 0.5) return apply(Op::sqrt, base);
    if (exponent != std::floor(exponent) || std::abs(exponent) > 64) return -1;
    int result = constant(1);
    for (int rest = static_cast<int>(std::abs(exponent)); rest > 0; rest /= 2) {
      if (rest % 2) result = apply(Op::multiply, result, base);
      base = apply(Op::multiply, base, base);
    }
    return exponent < 0 ? apply(Op::divide, constant(1), result) : result;
  }

  bool is_negation(int id) const { return nodes_[id].op == Op::negate; }

  std::vector<Node> nodes_;
  std::vector<Table> tables_;
  std::vector<int> slots_;  // a hash table of ids, which unlike a map is quick to copy
};

// Some nodes of a graph.
struct Expression {
  std::shared_ptr<const Graph> graph;
  std::vector<int> outputs;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY int Graph::apply(Op op, int a, int b, int c) {
  const std::array<int, 3> operands = {a, b, c};
  if (const int folded = fold(op, operands); folded >= 0) return folded;
  if (const int simpler = simplify(op, a, b, c); simpler >= 0) return simpler;
  if ((op == Op::add || op == Op::multiply) && a > b) return intern(derived(op, {b, a, 0}));
  return intern(derived(op, operands));
}

ODEVAR_ENTRY int Graph::intern(const Node& node) {
  require(size() < kMaxNodes, "the model and its Jacobian exceed 10,000,000 operations");
  if (slots_.size() <= 2 * nodes_.size()) {
    slots_.assign(std::max<std::size_t>(2 * slots_.size(), 64), -1);
    for (int id = 0; id < size(); ++id) slot_of(nodes_[id]) = id;
  }
  int& slot = slot_of(node);
  if (slot >= 0) return slot;
  nodes_.push_back(node);
  return slot = size() - 1;
}

ODEVAR_ENTRY std::vector<int> Graph::schedule(const std::vector<int>& outputs) const {
  std::vector<int> order;
  std::vector<bool> seen(nodes_.size());
  std::vector<std::pair<int, int>> stack;  // a node, and how many operands have been visited
  const auto visit = [&](int id) {
    if (!seen[id]) stack.emplace_back(id, 0);
    seen[id] = true;
  };
  for (int output : outputs) {
    for (visit(output); !stack.empty();) {
      const int id = stack.back().first, visited = stack.back().second++;
      if (visited < operand_count(nodes_[id].op)) {
        visit(nodes_[id].operands[visited]);
      } else {
        order.push_back(id);
        stack.pop_back();
      }
    }
  }
  return order;
}

ODEVAR_ENTRY int Graph::add_table(Table table) {
  require(!table.knots.empty() && table.knots.size() == table.values.size(),
          "a table needs one value for each knot");
  for (std::size_t i = 0; i < table.knots.size(); ++i) {
    require(table.knots[i] >= table.knots[i ? i - 1 : 0], "a table's knots must be in order");
  }
  tables_.push_back(std::move(table));
  return static_cast<int>(tables_.size()) - 1;
}

ODEVAR_ENTRY int Graph::fold(Op op, const std::array<int, 3>& operands) {
  double values[3] = {};
  for (int i = 0; i < operand_count(op); ++i) {
    if (nodes_[operands[i]].op != Op::constant) return -1;
    values[i] = nodes_[operands[i]].value;
  }
  return constant(detail::value_of(op, values[0], values[1], values[2]));
}

ODEVAR_ENTRY std::vector<int> Graph::include(const Graph& source, const std::vector<int>& outputs) {
  return translate(source, outputs, [](const Node&, const auto&) { return -1; });
}
#endif

}  // namespace odevar
