// The best step of a small quadratic model within a box, for each lane of a pack.
#pragma once

#include <vector>

#include "odevar/numerics/rows.hpp"

namespace odevar::detail {

// The primal active-set method, so every pass gains. The gain of a step s is
// gradient' s - s' curvature s / 2, and the box holds s = 0.
class BoxQuadratic {
 public:
  // Of each diagonal entry. It holds the directions that nothing determines.
  static constexpr double kRidge = 1e-10;

  struct Variable {
    Pack gradient, low, high;
    Pack step = 0.0;
    Pack is_free = 0.0;  // 1, or 0 where a wall holds it
  };

  std::vector<Variable> variables;
  std::vector<Pack> curvature;  // its lower triangle, by rows

  Pack at(Index i, Index j) const { return curvature[i >= j ? cell(i, j) : cell(j, i)]; }

  // Returns the gain.
  Pack solve() {
    const Index size = Index(variables.size());
    pulls_.resize(size);
    ways_.resize(size);
    factor_.resize(curvature.size());
    for (Index i = 0; i < size; ++i) {
      variables[i].step = 0.0;
      variables[i].is_free = where(can_move(i, pulls_[i] = variables[i].gradient), 1.0, 0.0);
    }
    Mask goes_on = Pack(0.0) < 1.0;
    for (int pass = 0; pass < kMostPasses && any(goes_on); ++pass) {
      find_way();
      Pack length = 1.0;
      for (Index i = 0; i < size; ++i) length = min(length, room(i));
      const Mask is_blocked = length < 1.0;
      for (Index i = 0; i < size; ++i) {
        Variable& each = variables[i];
        const Mask stops = goes_on & is_blocked & (room(i) <= length);
        each.step = where(goes_on, fma(length, ways_[i], each.step), each.step);
        each.step = where(stops, wall(i), min(max(each.step, each.low), each.high));
        each.is_free = where(stops, 0.0, each.is_free);
      }
      Mask changes = is_blocked;
      for (Index i = 0; i < size; ++i) {
        Variable& each = variables[i];
        pulls_[i] = each.gradient;
        for (Index j = 0; j < size; ++j) pulls_[i] -= at(i, j) * variables[j].step;
        const Mask leaves = goes_on & !is_blocked & (each.is_free == 0.0) & can_move(i, pulls_[i]);
        each.is_free = where(leaves, 1.0, each.is_free);
        changes = changes | leaves;
      }
      goes_on = goes_on & changes;
    }
    Pack gain = 0.0;
    for (Index i = 0; i < size; ++i)
      gain += 0.5 * variables[i].step * (variables[i].gradient + pulls_[i]);
    return gain;
  }

 private:
  static constexpr int kMostPasses = 24;  // the caller's next step goes on from there

  static Index cell(Index i, Index j) { return i * (i + 1) / 2 + j; }

  Mask can_move(Index i, Pack pull) const {
    const Variable& each = variables[i];
    const Mask is_inside = (each.step > each.low) & (each.step < each.high);
    return (at(i, i) > 0.0) & (is_inside | ((pull > 0.0) & (each.step < each.high)) |
                               ((pull < 0.0) & (each.step > each.low)));
  }

  Pack wall(Index i) const { return where(ways_[i] > 0.0, variables[i].high, variables[i].low); }

  // The share of its way that a variable can go.
  Pack room(Index i) const {
    return where(ways_[i] == 0.0, kInfinity, (wall(i) - variables[i].step) / ways_[i]);
  }

  // Newton's step of the free variables, by Cholesky's method. The factor keeps the inverse of its
  // diagonal, which is 0 for the others.
  void find_way() {
    const Index size = Index(variables.size());
    for (Index i = 0; i < size; ++i) {
      Pack* row = &factor_[cell(i, 0)];
      Pack pivot = at(i, i) * (1 + kRidge), way = pulls_[i];
      for (Index j = 0; j < i; ++j) {
        const Pack* earlier = &factor_[cell(j, 0)];
        Pack sum = at(i, j);
        for (Index k = 0; k < j; ++k) sum -= row[k] * earlier[k];
        row[j] = sum * earlier[j];
        pivot -= row[j] * row[j];
        way -= row[j] * ways_[j];
      }
      row[i] = where((variables[i].is_free > 0.0) & (pivot > 0.0), 1.0 / sqrt(pivot), 0.0);
      ways_[i] = way * row[i];
    }
    for (Index i = size - 1; i >= 0; --i) {
      const Pack* row = &factor_[cell(i, 0)];
      ways_[i] *= row[i];
      for (Index j = 0; j < i; ++j) ways_[j] -= row[j] * ways_[i];
    }
  }

  std::vector<Pack> pulls_, ways_, factor_;
};

}  // namespace odevar::detail
