// A random model's functions as linear forms: sums of rows, each times a coefficient that all lanes
// share. A sum stays in registers, where a tape would store each of its steps.
#pragma once

#include <map>
#include <optional>

#include "odevar/model/tape.hpp"

namespace odevar::detail {

struct LinearForms {
  // Coefficients are numbered among those of the model.
  struct Term {
    int coefficient;
    int row;  // of the inputs, or its complement, of the parts
  };
  struct Form {
    int constant;
    std::vector<Term> terms;
  };

  std::vector<Form> forms;
  FunctionPtr parts;  // whatever is not linear; null if there is nothing

  explicit operator bool() const { return !forms.empty(); }
};

// Writes nodes as sums of shared coefficients times nodes that are each lane's own.
class TermCollector {
 public:
  static constexpr int kOne = -1;
  using Sum = std::map<int, int>;  // each own node, or kOne, and its coefficient

  TermCollector(Graph& graph, const std::vector<int>& outputs, const std::vector<bool>& is_own)
      : graph_(graph), is_own_(is_own) {
    const std::vector<int> order = graph.schedule(outputs);
    for (const int id : outputs) ++uses_[id];
    for (const int id : order) {
      for (int i = 0; i < operand_count(graph[id].op); ++i) ++uses_[graph[id].operands[i]];
    }
    for (const int id : order) {
      Sum sum = is_own[id] ? expanded(id) : Sum{{kOne, id}};
      if (uses_[id] > 1 && sum.size() > kFewTerms) sum = whole(id);
      sums_[id] = std::move(sum);
    }
  }

  const Sum& of(int output) const { return sums_.at(output); }

 private:
  // A longer sum is found once, rather than repeated in each product and each use.
  static constexpr std::size_t kFewTerms = 3;

  Sum whole(int id) { return {{id, graph_.constant(1)}}; }
  Sum taken(int id) { return uses_[id] == 1 ? std::move(sums_[id]) : sums_[id]; }

  Sum scaled(Sum sum, Op op, int by) {
    for (auto& [node, coefficient] : sum) coefficient = graph_.apply(op, coefficient, by);
    return sum;
  }

  void add(Sum& sum, int node, int coefficient) {
    const auto [place, is_new] = sum.try_emplace(node, coefficient);
    if (!is_new) place->second = graph_.apply(Op::add, place->second, coefficient);
  }

  Sum expanded(int id) {
    const Node node = graph_[id];
    const int a = node.operands[0], b = node.operands[1];
    if (!node.varies()) return whole(id);
    if (node.op == Op::negate) return scaled(taken(a), Op::multiply, graph_.constant(-1));
    if (node.op == Op::add || node.op == Op::subtract) {
      Sum sum = taken(a), other = taken(b);
      if (node.op == Op::subtract) other = scaled(other, Op::multiply, graph_.constant(-1));
      if (other.size() > sum.size()) std::swap(sum, other);
      for (const auto& [own, coefficient] : other) add(sum, own, coefficient);
      return sum;
    }
    if (node.op != Op::multiply && node.op != Op::divide) return whole(id);
    if (!is_own_[b]) return scaled(taken(a), node.op, b);
    if (node.op == Op::divide) return whole(id);
    if (!is_own_[a]) return scaled(taken(b), node.op, a);
    // Multiplying out two differences could cancel all their digits.
    const auto [fewer, more] = std::minmax({sums_[a].size(), sums_[b].size()});
    if (fewer > 1 || more > kFewTerms) return whole(id);
    Sum sum;
    for (const auto& [x, c] : sums_[a]) {
      for (const auto& [y, d] : sums_[b]) {
        const int product = x == kOne ? y : y == kOne ? x : graph_.apply(Op::multiply, x, y);
        add(sum, product, graph_.apply(Op::multiply, c, d));
      }
    }
    return sum;
  }

  Graph& graph_;
  const std::vector<bool>& is_own_;
  std::unordered_map<int, int> uses_;
  std::unordered_map<int, Sum> sums_;
};

// Evaluates them for a block of whole tiles.
class FormBlock {
 public:
  // `coefficients` points at the present ones.
  FormBlock(const LinearForms& of, const double* const& coefficients)
      : forms(of.forms), coefficients_(coefficients) {
    if (of.parts) parts_.emplace(*of.parts);
  }

  const std::vector<LinearForms::Form>& forms;

  explicit operator bool() const { return !forms.empty(); }
  double coefficient(int number) const { return coefficients_[number]; }

  void bind(const Rows& parameters) {
    if (parts_) parts_->bind(parameters);
  }

  // Call before write().
  void find_parts(const Rows& x) {
    if (parts_) parts_->evaluate(nullptr, x.data());
  }

  // out = scale * form, plus `start` if that is given. It may be one of the rows that are read.
  void write(int form, const Rows& x, Pack* out, double scale = 1, const Pack* start = nullptr) {
    const Pack constant = scale * coefficient(forms[form].constant);
    terms_.resize(std::max(terms_.size(), forms[form].terms.size() + 1));
    Scaled* end = terms_.data();
    for (const auto& [number, row] : forms[form].terms) {
      *end = {row >= 0 ? x[row] : parts_->values[~row], scale * coefficient(number)};
      if (end->row == start) end->factor += 1, start = nullptr;
      ++end;
    }
    if (start) *end++ = {start, 1};
    const auto sum_group = [&](auto group, Index first) __attribute__((always_inline)) {
      Pack sums[group];
      unrolled<group>([&](int p) __attribute__((always_inline)) { sums[p] = constant; });
      for (const Scaled* term = terms_.data(); term != end; ++term) {
        const Pack factor = term->factor, *row = term->row + first;
        unrolled<group>(
            [&](int p) __attribute__((always_inline)) { sums[p] = fma(factor, row[p], sums[p]); });
      }
      unrolled<group>([&](int p) __attribute__((always_inline)) { out[first + p] = sums[p]; });
    };
    // Eight sums hide the latency of one. A tile has at least four packs.
    Index first = 0;
    for (; first + 8 <= x.packs(); first += 8) sum_group(std::integral_constant<int, 8>{}, first);
    if (first < x.packs()) sum_group(std::integral_constant<int, 4>{}, first);
  }

  // A row for each form.
  void evaluate(const Rows& x, Pack* out) {
    find_parts(x);
    for (int form = 0; form < int(forms.size()); ++form) write(form, x, out + form * x.packs());
  }

 private:
  struct Scaled {
    const Pack* row;
    double factor;
  };

  const double* const& coefficients_;
  std::optional<KeptOutputs> parts_;
  std::vector<Scaled> terms_;
};

}  // namespace odevar::detail
