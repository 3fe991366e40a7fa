// One unknown's distribution given those before it, as tapes whose parameters are the unknowns.
#pragma once

#include "odevar/model/tape.hpp"
#include "odevar/numerics/parts.hpp"
#include "odevar/posterior/quantiles.hpp"
#include "odevar/problem/prior.hpp"

namespace odevar::detail {

class Law {
 public:
  // `number` is the unknown's own. With a table, only the bounds of `of` count, and the law has
  // quantiles but no density.
  Law(const Conditional& of, int number, QuantileTable table = QuantileTable());

  const Conditional::Kind kind;
  const int row;
  std::vector<int> parents;  // in rising order
  double low, high;          // whatever the parents are

  // Whether its parents mostly shift and stretch its logarithm, rather than itself.
  bool is_on_logs() const {
    using Kind = Conditional::Kind;
    return low >= 0 && (kind == Kind::lognormal || kind == Kind::gamma || kind == Kind::loguniform);
  }

  const FunctionPtr& arguments() const { return arguments_; }
  const FunctionPtr& density() const;
  // Of the log density, in the parents and then the unknown itself: the gradient, then the Hessian.
  const FunctionPtr& derivatives() const;

  // Replaces the normal scores in its row of a block by values. `tape` holds arguments().
  void place(FunctionBlock& tape, Rows& block) const;

 private:
  Symbol log_density_in(Graph& graph) const {
    const std::vector<int>& nodes = arguments_->expression()->outputs;
    const auto argument = [&](int i) { return Symbol(graph, nodes[i]); };
    return log_density({kind, argument(0), argument(1), argument(2), argument(3), argument(4)},
                       Symbol(graph, graph.parameter(row)));
  }

  const QuantileTable table_;
  FunctionPtr arguments_;
  Lazy<FunctionPtr> density_, derivatives_;
};

using LawPtr = std::shared_ptr<const Law>;

// Null for an external prior.
inline LawPtr law_of(const Prior& prior, int row) {
  prior.validate();
  if (prior.kind == Prior::Kind::external) return nullptr;
  static_assert(int(Prior::Kind::loguniform) == int(Conditional::Kind::loguniform));
  return std::make_shared<const Law>(
      Conditional{Conditional::Kind(prior.kind), prior.a, prior.b, prior.low, prior.high}, row);
}

// A tape of the unknowns alone, on a block of them.
inline const Rows& evaluate_on(FunctionBlock& tape, const Rows& block) {
  tape.bind(block);
  return tape(block.data(), block.data());
}

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY Law::Law(const Conditional& of, int number, QuantileTable table)
    : kind(of.kind), row(number), table_(std::move(table)) {
  using Kind = Conditional::Kind;
  require(kind >= Kind::normal && kind <= Kind::log_gamma, "a prior is of an unknown kind");
  const auto graph = std::make_shared<Graph>();
  std::vector<int> nodes;
  for (const Symbol& each : {of.a, of.b, of.low, of.high, of.df})
    nodes.push_back(each.graph ? graph->include(*each.graph, {each.id})[0] : each.node_in(*graph));
  for (int id : graph->schedule(nodes)) {
    const Node& node = (*graph)[id];
    require(!node.varies() && (node.op != Op::parameter || node.index < row),
            "a prior's arguments can use only numbers and the unknowns that were added before it");
    if (node.op == Op::parameter) parents.push_back(node.index);
  }
  std::sort(parents.begin(), parents.end());
  const auto bound = [&](int id, double otherwise) {
    return (*graph)[id].op == Op::constant ? (*graph)[id].value : otherwise;
  };
  low = bound(nodes[2], kind == Kind::loguniform ? 0 : -kInfinity);
  high = bound(nodes[3], kInfinity);
  require(low < high, "a prior's lower bound must be below its upper bound");
  arguments_ = std::make_shared<Tape>(graph, std::move(nodes));
}

ODEVAR_ENTRY const FunctionPtr& Law::density() const {
  require(table_.empty(), "a table of quantiles has no density");
  return density_.get([&] {
    const auto graph = std::make_shared<Graph>(*arguments_->expression()->graph);
    return std::make_shared<Tape>(graph, nodes_in(*graph, {log_density_in(*graph)}));
  });
}

ODEVAR_ENTRY const FunctionPtr& Law::derivatives() const {
  return derivatives_.get([&] {
    const auto graph = std::make_shared<Graph>(*density()->expression()->graph);
    std::vector<int> inputs = parents, gradient;
    inputs.push_back(row);
    const auto append_slopes = [&](const std::vector<int>& of, std::vector<int>& slopes) {
      for (int input : inputs) {
        const auto seed = [&](const Node& leaf) {
          return graph->constant(leaf.op == Op::parameter && leaf.index == input);
        };
        for (int slope : Differentiator(*graph).along(of, seed)) slopes.push_back(slope);
      }
    };
    append_slopes(density()->expression()->outputs, gradient);
    std::vector<int> outputs = gradient;
    append_slopes(gradient, outputs);
    return std::make_shared<Tape>(graph, std::move(outputs));
  });
}

ODEVAR_ENTRY void Law::place(FunctionBlock& tape, Rows& block) const {
  const Rows& at = evaluate_on(tape, block);
  const bool is_uncut = kind == Conditional::Kind::normal && table_.empty() &&
                        at.at(2, 0) == -kInfinity && at.at(3, 0) == kInfinity;
  if (is_uncut || kind == Conditional::Kind::lognormal) {
    for (Index p = 0; p < block.packs(); ++p) {
      const Pack linear = where(at[1][p] >= 0.0, fma(at[1][p], block[row][p], at[0][p]), kNaN);
      block[row][p] = is_uncut ? linear : at[2][p] + exp(linear);
    }
    return;
  }
  for (Index i = 0; i < block.packs() * kPack; ++i) {
    double& x = block.at(row, i);
    x = table_.empty()
            ? quantile(kind, {at.at(0, i), at.at(1, i), at.at(2, i), at.at(3, i), at.at(4, i)}, x)
            : std::clamp(table_(x), low, high);
  }
}
#endif

}  // namespace odevar::detail
