// Reverse differentiation of a tape: from weights on its outputs to weights on what it reads.
#pragma once

#include "odevar/sensitivity/frame.hpp"
#include "odevar/sensitivity/partials.hpp"

namespace odevar::detail {

// The work that depends on the parameters alone is not reversed at each call. The weights on its
// results are summed, and finish() takes the sums through it once.
class Pullback {
 public:
  // The weight on an instant's time follows those on its states.
  Pullback(const Expression& expression, int states, const Frame& frame, TapeUse use)
      : states_(states + (use == TapeUse::instant)),
        outputs_(static_cast<int>(expression.outputs.size())),
        frame_(frame) {
    Partials partials(expression, use, 0);
    Graph& graph = *partials.graph;
    const std::vector<Role> roles = roles_of(partials, use);
    const auto input = [&](int row) { return partials.symbol(graph.state(row)); };
    std::vector<Symbol> weights(graph.size()), fixed_weights(graph.size()), results(states_);
    for (int i = 0; i < outputs_; ++i) weights[partials.outputs[i]] += input(states_ + i);
    sweep(partials, roles, true, weights);
    for (int id : partials.order) {
      const Node node = graph[id];
      if (!roles[id].is_active || weights[id].is_zero()) continue;
      if (node.op == Op::state || node.op == Op::time)
        results[node.op == Op::time ? states : node.index] = weights[id];
      if (roles[id].moves) continue;
      results.push_back(input(states_ + outputs_ + sums_) + weights[id]);
      fixed_weights[id] = input(sums_++);
    }
    each_call_ = std::make_shared<Tape>(partials.graph, nodes_in(graph, results));
    evaluator_ = each_call_->evaluator();

    sweep(partials, roles, false, fixed_weights);
    results.clear();
    for (int id : partials.order) {
      if (graph[id].op != Op::parameter || !roles[id].is_active) continue;
      parameter_rows_.push_back(graph[id].index);
      results.push_back(fixed_weights[id]);
    }
    once_ = FunctionBlock(std::make_shared<Tape>(partials.graph, nodes_in(graph, results)));
  }

  // Call it before the rest. Until finish(), only the frame's modes may change.
  Pullback& ready() {
    if (!std::exchange(has_sums_, true)) {
      for (Rows* buffer : {&now_, &next_})
        buffer->reshape(states_ + outputs_ + sums_, frame_.packs());
      now_.fill(0.0);
    }
    if (frame_.is_newer_than(version_)) evaluator_->bind(frame_.values());
    return *this;
  }

  // The caller fills these before each run().
  Pack* state() { return now_[0]; }
  Pack* weights() { return now_[states_]; }

  // Returns the weights on the state, which last until state() or weights() is written.
  const Pack* run(const Pack* t) {
    evaluator_->evaluate(t, now_.data(), next_[outputs_]);
    std::swap(now_, next_);
    return now_[outputs_];
  }

  // Adds the weights on the parameters, from all runs since the last call. With no `gradient`, it
  // forgets them.
  void finish(Rows* gradient) {
    if (!std::exchange(has_sums_, false) || !gradient) return;
    once_.bind(frame_.values());
    const Rows& slopes = once_(nullptr, now_[states_ + outputs_]);
    for (Index i = 0; i < slopes.count(); ++i) {
      for (Index p = 0; p < slopes.packs(); ++p) (*gradient)[parameter_rows_[i]][p] += slopes[i][p];
    }
  }

 private:
  struct Role {
    bool is_active = false;  // it depends on something that has a derivative
    bool moves = false;      // it can change from call to call
    bool may_idle = false;   // it may be NaN where its weight is 0
  };

  std::vector<Role> roles_of(const Partials& partials, TapeUse use) const {
    const Graph& graph = *partials.graph;
    std::vector<Role> roles(graph.size());
    for (int id : partials.order) {
      const Node& node = graph[id];
      const bool is_parameter = node.op == Op::parameter, is_instant = use == TapeUse::instant;
      const bool is_mode = is_parameter && node.index >= frame_.own;
      const bool is_time = is_instant && node.op == Op::time && node.index == 0;
      Role& role = roles[id] = {node.uses_state || is_time || (is_parameter && !is_mode),
                                node.varies() || is_mode, is_instant};
      for (int i = 0; i < operand_count(node.op); ++i) {
        role.is_active |= roles[node.operands[i]].is_active;
        role.moves |= roles[node.operands[i]].moves;
      }
    }
    for (auto id = partials.order.rbegin(); id != partials.order.rend(); ++id) {
      const Node& node = graph[*id];
      for (int i = 0; i < operand_count(node.op); ++i)
        roles[node.operands[i]].may_idle |= roles[*id].may_idle || Partials::chooses(node.op);
    }
    return roles;
  }

  // Hands the weight of each node that `moves`, or of each that does not, to its operands.
  static void sweep(Partials& partials, const std::vector<Role>& roles, bool moves,
                    std::vector<Symbol>& weights) {
    for (auto id = partials.order.rbegin(); id != partials.order.rend(); ++id) {
      const Node node = (*partials.graph)[*id];
      const Symbol weight = weights[*id];
      if (roles[*id].moves != moves || weight.is_zero()) continue;
      for (int i = 0; i < operand_count(node.op); ++i) {
        if (!roles[node.operands[i]].is_active) continue;
        const Symbol slope = partials.of(*id, i);
        const Node factor = (*partials.graph)[slope.id];
        const bool is_plain = !roles[*id].may_idle || Partials::chooses(node.op) ||
                              (operand_count(factor.op) == 0 && std::isfinite(factor.value));
        Symbol& sum = weights[node.operands[i]];
        sum =
            is_plain ? partials.add(sum, slope, weight) : sum + where(weight, slope * weight, 0.0);
      }
    }
  }

  const int states_, outputs_;
  const Frame& frame_;
  int sums_ = 0;
  FunctionPtr each_call_;
  std::unique_ptr<Evaluator> evaluator_;
  FunctionBlock once_;
  std::vector<int> parameter_rows_;
  Index version_ = 0;
  bool has_sums_ = false;
  Rows now_, next_;  // each holds the state, the weights and the sums
};

}  // namespace odevar::detail
