// Compiles a graph into straight-line code on rows of lanes.
#pragma once

#include <unordered_map>

#include "odevar/model/graph.hpp"

namespace odevar {

enum class Bank : int { time, state, parameter, registers, output };

struct Slot {
  Bank bank = Bank::registers;
  int row = 0;
};

struct Instruction {
  Op op = Op::copy;
  Slot target;
  std::array<Slot, 3> operands;
  int table = 0;
  std::uint64_t op_bit = bit_of(op);
};

struct Program {
  std::vector<std::pair<int, double>> constants;  // (register, value)
  std::vector<Instruction> prologue;              // depends on the parameters alone
  std::vector<Instruction> body;
  std::vector<Instruction> epilogue;  // writes the outputs that do not vary
  std::vector<Table> tables;
  int registers = 0;
  int states = 0, parameters = 0;  // how many it needs there to be
};

class Compiler {
 public:
  static Program compile(const Graph& graph, const std::vector<int>& outputs) {
    return Compiler(graph, outputs).program_;
  }

 private:
  struct Value {
    Node node;
    int uses = 0;
    int output = -1;
    bool fused_away = false;
    Slot slot = {};
  };

  Compiler(const Graph& graph, const std::vector<int>& outputs) {
    const std::vector<int> order = graph.schedule(outputs);
    values_.reserve(order.size());
    for (int id : order) {
      values_[id].node = graph[id];
      for (int i = 0; i < operand_count(graph[id].op); ++i) ++values_[graph[id].operands[i]].uses;
    }
    for (std::size_t row = 0; row < outputs.size(); ++row) {
      ++values_[outputs[row]].uses;
      values_[outputs[row]].output = static_cast<int>(row);
    }
    for (int id : order) fuse(values_[id].node);
    for (int id : order) emit(values_[id], graph);
    for (int row = 0; row < static_cast<int>(outputs.size()); ++row) {
      const Value& value = values_[outputs[row]];
      const Slot slot = value.slot;
      if (slot.bank == Bank::output && slot.row == row) continue;
      (value.node.varies() ? program_.body : program_.epilogue)
          .push_back({Op::copy, {Bank::output, row}, {slot, slot, slot}});
    }
  }

  void fuse(Node& node) {
    struct Rule {
      Op outer, inner, on_left, on_right;
    };
    constexpr Rule rules[] = {
        {Op::add, Op::multiply, Op::product_plus, Op::product_plus},
        {Op::subtract, Op::multiply, Op::product_minus, Op::minus_product},
        {Op::multiply, Op::add, Op::sum_times, Op::sum_times},
        {Op::multiply, Op::subtract, Op::difference_times, Op::difference_times},
        {Op::multiply, Op::multiply, Op::product_times, Op::product_times},
        {Op::add, Op::add, Op::sum_plus, Op::sum_plus},
        {Op::add, Op::subtract, Op::difference_plus, Op::difference_plus},
        {Op::subtract, Op::add, Op::sum_minus, Op::minus_sum},
        {Op::subtract, Op::subtract, Op::difference_minus, Op::minus_difference},
    };
    for (const Rule& rule : rules) {
      for (int side = 0; side < 2 && node.op == rule.outer; ++side) {
        Value& inner = values_[node.operands[side]];
        if (inner.node.op != rule.inner || inner.uses > 1 || !inner.node.varies()) continue;
        inner.fused_away = true;
        node.op = side == 0 ? rule.on_left : rule.on_right;
        node.operands = {inner.node.operands[0], inner.node.operands[1], node.operands[1 - side]};
      }
    }
  }

  void emit(Value& value, const Graph& graph) {
    const Node& node = value.node;
    if (value.fused_away) return;
    if (node.op == Op::constant) {
      value.slot = {Bank::registers, program_.registers++};
      program_.constants.emplace_back(value.slot.row, node.value);
    } else if (operand_count(node.op) == 0) {
      const Bank bank = node.op == Op::time    ? Bank::time
                        : node.op == Op::state ? Bank::state
                                               : Bank::parameter;
      value.slot = {bank, node.index};
      if (bank == Bank::state) program_.states = std::max(program_.states, node.index + 1);
      if (bank == Bank::parameter)
        program_.parameters = std::max(program_.parameters, node.index + 1);
    } else {
      emit_instruction(value, graph);
    }
  }

  void emit_instruction(Value& value, const Graph& graph) {
    const Node& node = value.node;
    Instruction instruction{node.op, {}, {}};
    instruction.operands.fill(values_[node.operands[0]].slot);
    for (int i = 0; i < operand_count(node.op); ++i) {
      Value& operand = values_[node.operands[i]];
      instruction.operands[i] = operand.slot;
      const bool temporary = operand.node.varies() && operand.slot.bank == Bank::registers;
      if (--operand.uses == 0 && temporary) free_.push_back(operand.slot.row);
    }
    if (node.op == Op::table) {
      const auto [place, is_new] = tables_.try_emplace(node.index, int(program_.tables.size()));
      if (is_new) program_.tables.push_back(graph.tables()[node.index]);
      instruction.table = place->second;
    }
    instruction.target = value.slot = place_for(value);
    (node.varies() ? program_.body : program_.prologue).push_back(instruction);
  }

  Slot place_for(const Value& value) {
    if (value.node.varies() && value.output >= 0) return {Bank::output, value.output};
    if (!value.node.varies() || free_.empty()) return {Bank::registers, program_.registers++};
    const int row = free_.back();
    free_.pop_back();
    return {Bank::registers, row};
  }

  std::unordered_map<int, Value> values_;
  std::map<int, int> tables_;
  std::vector<int> free_;
  Program program_;
};

}  // namespace odevar
