// Reads an odevar.spec.GraphSpec. Nothing in it is trusted.
#pragma once

#include "common.hpp"

namespace odevar::bindings {

// In the order of odevar.spec.OPERATIONS, which ends with the data's row.
// clang-format off
inline constexpr Op kOperations[] = {
    Op::constant, Op::time, Op::state, Op::parameter,
    Op::negate, Op::exp, Op::expm1, Op::log, Op::log1p, Op::sqrt, Op::sin, Op::cos, Op::tan,
    Op::tanh, Op::atan, Op::abs, Op::floor, Op::table,
    Op::add, Op::subtract, Op::multiply, Op::divide, Op::power, Op::min, Op::max,
    Op::less, Op::less_equal, Op::equal, Op::where, Op::lgamma, Op::erf};
// clang-format on
inline constexpr int kRow = static_cast<int>(std::size(kOperations));

class GraphReader {
 public:
  explicit GraphReader(const py::object& spec) {
    for (const py::handle table : spec.attr("tables")) {
      graph_->add_table({to_vector<double>(table.attr("knots")),
                         to_vector<double>(table.attr("values")),
                         table.attr("stepwise").cast<bool>()});
    }
    const std::vector<int> nodes = to_vector<int>(spec.attr("nodes"));
    const std::vector<double> constants = to_vector<double>(spec.attr("constants"));
    require(nodes.size() == 4 * constants.size(), "each node needs four integers and a constant");
    for (std::size_t i = 0; i < constants.size(); ++i)
      ids_.push_back(add(&nodes[4 * i], constants[i]));
    for (int id = 0; id < graph_->size(); ++id) {
      const Node& node = (*graph_)[id];
      bool reads = node.op == Op::time && node.index > 0;
      for (int i = 0; i < operand_count(node.op); ++i) reads |= reads_row_[node.operands[i]];
      reads_row_.push_back(reads);
    }
  }

  // Of one node or a list of them. Null for None.
  FunctionPtr function(const py::object& nodes) {
    return nodes.is_none() ? nullptr : function(to_vector<int>(nodes), false);
  }

  // Equal lists share a tape, as the doses of a long regimen do.
  FunctionPtr function(std::vector<int> outputs, bool may_read_row) {
    for (int& output : outputs) {
      output = id(output);
      require(may_read_row || !reads_row_[output], "only an observation can read the data's row");
    }
    FunctionPtr& tape = tapes_[outputs];
    if (!tape) tape = std::make_shared<Tape>(graph_, outputs);
    return tape;
  }

  Symbol symbol(int node) { return {*graph_, id(node)}; }

 private:
  int id(int node) const {
    require(node >= 0 && node < static_cast<int>(ids_.size()), "a node refers to no earlier node");
    return ids_[node];
  }

  // 0.3 for 3 * 0.1, so that a step has happened at a time that is written so. The spec keeps the
  // knot as given, since checkpoints hold its hash.
  static double as_written(double knot) {
    char digits[32];
    std::snprintf(digits, sizeof digits, "%.15g", knot);
    const double written = std::strtod(digits, nullptr);
    return knot > written && knot - written <= 6 * kEpsilon * std::abs(knot) ? written : knot;
  }

  int add(const int* node, double constant) {
    require(node[0] >= 0 && node[0] <= kRow, "a node has an unknown operation");
    if (node[0] == kRow) return graph_->row();
    const Op op = kOperations[node[0]];
    if (op == Op::constant) return graph_->constant(constant);
    if (op == Op::time) return graph_->time();
    if (op == Op::state || op == Op::parameter) {
      require(node[1] >= 0 && node[1] < Graph::kMaxNodes, "a node has an index out of range");
      return op == Op::state ? graph_->state(node[1]) : graph_->parameter(node[1]);
    }
    if (op == Op::table) {
      require(node[2] >= 0 && node[2] < static_cast<int>(graph_->tables().size()),
              "a node reads an unknown table");
      return graph_->look_up(node[2], id(node[1]));
    }
    if (op == Op::less && (*graph_)[id(node[1])].op == Op::time &&
        (*graph_)[id(node[2])].op == Op::constant) {
      const int knot = graph_->constant(as_written((*graph_)[id(node[2])].value));
      return graph_->apply(op, id(node[1]), knot);
    }
    const int count = operand_count(op);
    return graph_->apply(op, id(node[1]), count > 1 ? id(node[2]) : 0, count > 2 ? id(node[3]) : 0);
  }

  std::shared_ptr<Graph> graph_ = std::make_shared<Graph>();
  std::vector<int> ids_;
  std::vector<bool> reads_row_;
  std::map<std::vector<int>, FunctionPtr> tapes_;
};

}  // namespace odevar::bindings
