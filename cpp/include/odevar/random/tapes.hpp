// A random model's functions, as its paths evaluate them.
#pragma once

#include "odevar/model/model.hpp"
#include "odevar/random/forms.hpp"

namespace odevar::detail {

// All lanes step in time together, so whatever depends on time alone is taken out and found once.
// The functions read the states, then the noises, then the first outputs of `of_time`. Its other
// outputs are their coefficients.
struct RandomTapes {
  std::vector<int> moving;  // the states that have a drift
  LinearForms drift;        // of those
  LinearForms forcing;      // the part of that which the white noises make
  LinearForms gamma_sds, rates;
  FunctionPtr of_time;

  // If all lanes share their parameters, what depends on time and on those is taken out too.
  RandomTapes(const Randomness& randomness, bool shares_parameters)
      : states_(randomness.drift->outputs()),
        first_timed_(states_ + randomness.noises()),
        shares_parameters_(shares_parameters) {
    std::vector<int> drifts;
    for (const int node : included(randomness.drift)) {
      if (!graph_->is(node, 0)) moving.push_back(int(drifts.size()));
      drifts.push_back(node);
    }
    for (std::size_t i = 0; i < moving.size(); ++i) drifts[i] = drifts[moving[i]];
    drifts.resize(moving.size());
    const auto whites = [&](const Node& leaf) {
      const bool is_white =
          leaf.op == Op::state && leaf.index >= states_ && leaf.index < states_ + randomness.whites;
      return is_white ? graph_->state(leaf.index) : graph_->constant(0);
    };
    if (randomness.whites > 0) forcing = as_forms(Differentiator(*graph_).along(drifts, whites));
    drift = as_forms(drifts);
    gamma_sds = as_forms(included(randomness.gamma_sds));
    rates = as_forms(included(randomness.rates));
    std::vector<int> shared = timed_.nodes;
    shared.insert(shared.end(), coefficients_.nodes.begin(), coefficients_.nodes.end());
    if (!shared.empty()) of_time = std::make_shared<Tape>(graph_, shared);
  }

  int timed_rows() const { return int(timed_.nodes.size()); }
  int inputs() const { return first_timed_ + timed_rows(); }
  // Of one evaluation of each function.
  int operations() const { return operations_; }

 private:
  struct Numbered {
    std::vector<int> nodes;
    std::map<int, int> numbers;

    int operator()(int node) {
      const auto [place, is_new] = numbers.try_emplace(node, int(nodes.size()));
      if (is_new) nodes.push_back(node);
      return place->second;
    }
  };

  // A step can take a state just below 0, where its root counts as 0 (full truncation; Lord,
  // Koekkoek and van Dijk 2010).
  std::vector<int> included(const FunctionPtr& function) {
    if (!function) return {};
    const Expression* source = function->expression();
    require(source, "random dynamics must be tapes");
    return graph_->translate(
        *source->graph, source->outputs, [&](const Node& node, const std::array<int, 3>& of) {
          if (node.op != Op::sqrt || !node.uses_state) return -1;
          return graph_->apply(Op::sqrt, graph_->apply(Op::max, of[0], graph_->constant(0)));
        });
  }

  // Which nodes differ between lanes.
  std::vector<bool> own_nodes(const std::vector<int>& outputs) const {
    std::vector<bool> is_own(graph_->size());
    for (const int id : graph_->schedule(outputs)) {
      const Node& node = (*graph_)[id];
      bool own = node.uses_state || (node.op == Op::parameter && !shares_parameters_);
      for (int i = 0; i < operand_count(node.op); ++i) own |= is_own[node.operands[i]];
      is_own[id] = own;
    }
    return is_own;
  }

  LinearForms as_forms(const std::vector<int>& outputs) {
    const std::vector<bool> is_own = own_nodes(outputs);
    const TermCollector collected(*graph_, outputs, is_own);
    LinearForms made;
    Numbered parts;
    for (const int output : outputs) {
      LinearForms::Form form{coefficients_(graph_->constant(0)), {}};
      for (const auto& [node, coefficient] : collected.of(output)) {
        if (node == TermCollector::kOne) {
          form.constant = coefficients_(coefficient);
        } else if (!graph_->is(coefficient, 0)) {
          const Node& own = (*graph_)[node];
          form.terms.push_back(
              {coefficients_(coefficient), own.op == Op::state ? own.index : ~parts(node)});
        }
      }
      operations_ += int(form.terms.size());
      made.forms.push_back(std::move(form));
    }
    if (!parts.nodes.empty()) made.parts = without_time(parts.nodes);
    return made;
  }

  FunctionPtr without_time(std::vector<int> outputs) {
    constexpr int kTimed = -1;
    const std::vector<bool> is_own = own_nodes(outputs);
    std::vector<int> copies(graph_->size());
    const auto copy_of = [&](int id) {
      return copies[id] == kTimed ? graph_->state(first_timed_ + timed_(id)) : copies[id];
    };
    for (const int id : graph_->schedule(outputs)) {
      const Node node = (*graph_)[id];
      copies[id] = node.uses_time && !is_own[id] ? kTimed : id;
      if (!node.varies() || !is_own[id]) continue;
      std::array<int, 3> operands{};
      for (int i = 0; i < operand_count(node.op); ++i) operands[i] = copy_of(node.operands[i]);
      copies[id] = graph_->rebuild(node, operands);
      ++operations_;
    }
    for (int& output : outputs) output = copy_of(output);
    return std::make_shared<Tape>(graph_, std::move(outputs));
  }

  std::shared_ptr<Graph> graph_ = std::make_shared<Graph>();
  Numbered timed_, coefficients_;
  int states_, first_timed_;
  bool shares_parameters_;
  int operations_ = 0;
};

}  // namespace odevar::detail
