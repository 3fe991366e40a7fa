// Sparse forward differentiation of a graph with respect to the state, or along a direction.
#pragma once

#include "odevar/model/function.hpp"
#include "odevar/model/graph.hpp"

namespace odevar {

class Differentiator {
 public:
  explicit Differentiator(Graph& graph)
      : graph_(graph), zero_(graph.constant(0)), one_(graph.constant(1)) {}

  // Returns the node of each entry of `sparsity`.
  std::vector<int> jacobian(const std::vector<int>& outputs, Sparsity& sparsity) {
    gradients_.resize(graph_.size());
    uses_.assign(graph_.size(), 0);
    const std::vector<int> order = graph_.schedule(outputs);
    for (int id : order) {
      for (int i = 0; i < operand_count(graph_[id].op); ++i) ++uses_[graph_[id].operands[i]];
    }
    for (int output : outputs) ++uses_[output];
    for (int id : order) differentiate(id);
    std::vector<int> entries;
    for (int output : outputs) {
      for (const auto& [state, entry] : gradients_[output]) {
        sparsity.columns.push_back(state);
        entries.push_back(entry);
      }
      sparsity.end_row();
    }
    return entries;
  }

  // The Jacobian's diagonal, without the rest of it.
  std::vector<int> diagonal(std::vector<int> outputs) {
    const int size = graph_.size();
    std::vector<int> lowest(size, Graph::kMaxNodes), highest(size, -1);  // of the states it reads
    for (int id : graph_.schedule(outputs)) {
      const Node& node = graph_[id];
      if (node.op == Op::state) lowest[id] = highest[id] = node.index;
      for (int i = 0; i < operand_count(node.op); ++i) {
        lowest[id] = std::min(lowest[id], lowest[node.operands[i]]);
        highest[id] = std::max(highest[id], highest[node.operands[i]]);
      }
    }
    std::vector<int> slopes(size), found_for(size, -1), pending;
    for (int state = 0; state < static_cast<int>(outputs.size()); ++state) {
      const auto slope_of = [&](int id) {
        if (state < lowest[id] || state > highest[id]) return zero_;
        return graph_[id].op == Op::state ? one_ : found_for[id] == state ? slopes[id] : -1;
      };
      for (pending = {outputs[state]}; !pending.empty();) {
        const int id = pending.back();
        if (slope_of(id) >= 0) {
          pending.pop_back();
          continue;
        }
        const Node node = graph_[id];
        std::array<int, 3> d = {zero_, zero_, zero_};
        for (int i = 0; i < operand_count(node.op); ++i) {
          if ((d[i] = slope_of(node.operands[i])) < 0) pending.push_back(node.operands[i]);
        }
        if (pending.back() != id) continue;
        slopes[id] = d == std::array{zero_, zero_, zero_} ? zero_ : chain(id, node, d);
        found_for[id] = state;
      }
      outputs[state] = slope_of(outputs[state]);
    }
    return outputs;
  }

  // The slopes of `outputs` when each leaf has the slope seed(leaf), a node.
  template <class Seed>
  std::vector<int> along(std::vector<int> outputs, Seed seed) {
    std::vector<int> slopes(graph_.size(), zero_);
    for (int id : graph_.schedule(outputs)) {
      const Node node = graph_[id];
      std::array<int, 3> d = {zero_, zero_, zero_};
      for (int i = 0; i < operand_count(node.op); ++i) d[i] = slopes[node.operands[i]];
      if (operand_count(node.op) == 0) {
        slopes[id] = seed(node);
      } else if (d[0] != zero_ || d[1] != zero_ || d[2] != zero_) {
        slopes[id] = chain(id, node, d);
      }
    }
    for (int& output : outputs) output = slopes[output];
    return outputs;
  }

  // The slope of a node with respect to one of its operands.
  int partial(int id, int operand) {
    std::array<int, 3> d = {zero_, zero_, zero_};
    d[operand] = one_;
    return chain(id, Node(graph_[id]), d);
  }

 private:
  using Gradient = std::vector<std::pair<int, int>>;  // (state, node), by state

  void differentiate(int id) {
    const Node node = graph_[id];
    if (node.op == Op::state) gradients_[id] = {{node.index, one_}};
    if (node.op == Op::state || !node.uses_state) return;
    if (extend_sum(id, node)) return;
    std::map<int, std::array<int, 3>> slopes;
    for (int i = 0; i < operand_count(node.op); ++i) {
      for (const auto& [state, slope] : gradients_[node.operands[i]]) {
        slopes.try_emplace(state, std::array<int, 3>{zero_, zero_, zero_}).first->second[i] = slope;
      }
    }
    stored_ += slopes.size();
    require(stored_ < 50'000'000,
            "the model couples too many states for its Jacobian to be formed");
    for (const auto& [state, d] : slopes) {
      const int slope = chain(id, node, d);
      if (slope != zero_) gradients_[id].emplace_back(state, slope);
    }
  }

  // A long sum takes over the gradient of its part so far, or else n terms would cost n^2.
  bool extend_sum(int id, const Node& node) {
    int part = node.operands[0], term = node.operands[1];
    if (node.op != Op::add && node.op != Op::subtract) return false;
    if (node.op == Op::add && gradients_[term].size() > gradients_[part].size())
      std::swap(part, term);
    if (uses_[part] > 1) return false;
    Gradient& sum = gradients_[id] = std::move(gradients_[part]);
    for (const auto& [state, slope] : gradients_[term]) {
      auto place = std::lower_bound(sum.begin(), sum.end(), std::pair(state, 0));
      if (place == sum.end() || place->first != state) place = sum.insert(place, {state, zero_});
      if ((place->second = make(node.op, place->second, slope)) == zero_) sum.erase(place);
    }
    stored_ += gradients_[term].size();
    return true;
  }

  // The slope of a node, given the slopes `d` of its operands.
  int chain(int id, const Node& node, const std::array<int, 3>& d) {
    const int a = node.operands[0], b = node.operands[1];
    switch (node.op) {
      case Op::add:
      case Op::subtract:
        return make(node.op, d[0], d[1]);
      case Op::multiply:
        return make(Op::add, times(d[0], b), times(d[1], a));
      case Op::divide:
        return times(make(Op::subtract, d[0], times(d[1], id)), inverse(b));
      case Op::power: {
        const int by_base = times(b, make(Op::power, a, make(Op::subtract, b, one_)));
        return make(Op::add, times(d[0], by_base), times(d[1], times(id, make(Op::log, a))));
      }
      case Op::min:
        return make(Op::where, make(Op::less, b, a), d[1], d[0]);
      case Op::max:
        return make(Op::where, make(Op::less, a, b), d[1], d[0]);
      case Op::where:
        return make(Op::where, a, d[1], d[2]);
      default:
        return times(d[0], unary_slope(id, node));
    }
  }

  int unary_slope(int id, const Node& node) {
    const int a = node.operands[0];
    switch (node.op) {
      case Op::negate:
        return graph_.constant(-1);
      case Op::exp:
        return id;
      case Op::expm1:
        return make(Op::add, id, one_);
      case Op::log:
        return inverse(a);
      case Op::log1p:
        return inverse(make(Op::add, a, one_));
      case Op::sqrt:
        return make(Op::divide, graph_.constant(0.5), id);
      case Op::sin:
        return make(Op::cos, a);
      case Op::cos:
        return make(Op::negate, make(Op::sin, a));
      case Op::tan:
        return make(Op::add, one_, times(id, id));
      case Op::tanh:
        return make(Op::subtract, one_, times(id, id));
      case Op::atan:
        return inverse(make(Op::add, one_, times(a, a)));
      case Op::abs:
        return make(Op::where, make(Op::less, a, zero_), graph_.constant(-1), one_);
      case Op::lgamma:
        return make(Op::digamma, a);
      case Op::digamma: {  // only a second derivative needs it, so a difference will do
        const int gap = times(graph_.constant(1e-5), a);
        const int rise = make(Op::subtract, make(Op::digamma, make(Op::add, a, gap)),
                              make(Op::digamma, make(Op::subtract, a, gap)));
        return make(Op::divide, rise, make(Op::add, gap, gap));
      }
      case Op::erf:
        return times(graph_.constant(2 / std::sqrt(kPi)),
                     make(Op::exp, make(Op::negate, times(a, a))));
      case Op::table:
        return graph_.look_up(slope_table(node.index), a);
      default:
        return zero_;
    }
  }

  int slope_table(int table) {
    const auto [place, is_new] = slope_tables_.try_emplace(table);
    if (is_new) place->second = graph_.add_table(graph_.tables()[table].derivative());
    return place->second;
  }

  int make(Op op, int a, int b = 0, int c = 0) { return graph_.apply(op, a, b, c); }
  int times(int a, int b) { return a == zero_ || b == zero_ ? zero_ : make(Op::multiply, a, b); }
  int inverse(int a) { return make(Op::divide, one_, a); }

  Graph& graph_;
  const int zero_, one_;
  std::vector<Gradient> gradients_;
  std::vector<int> uses_;
  std::map<int, int> slope_tables_;
  std::size_t stored_ = 0;
};

}  // namespace odevar
