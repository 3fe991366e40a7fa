// Coordinates for the conditional priors whose mass can lie within rounding of a bound.
//
// A beta or a gamma with a small shape has such mass, and a Dirichlet's bounds move with its
// earlier entries. So each coordinate is anchored to the law's own bounds, as the log odds of the
// position between them or the log of the distance above the lower. Its density is found from the
// coordinate, since the value has lost the digits.
#pragma once

#include "odevar/posterior/law.hpp"

namespace odevar::detail {

// Matrices are (unknowns, points), with a stride of their count if they are written to. There may
// be more unknowns than laws.
class Anchored {
 public:
  // Null stands for a prior of numbers, which `Prior::constrain` serves.
  explicit Anchored(const std::vector<LawPtr>& laws);

  static bool serves(const Law& law) {
    return law.kind == Conditional::Kind::beta || law.kind == Conditional::Kind::gamma;
  }
  bool holds(Index k) const {
    return std::any_of(charts_.begin(), charts_.end(),
                       [&](const LawChart& chart) { return chart.law->row == k; });
  }
  bool empty() const { return charts_.empty(); }

  // Fills its rows of `values`, given the others. Adds the log density of its coordinates.
  void constrain(Points free, double* values, double* log_density) const;

  // Fills its rows of `free`.
  void unconstrain(Points values, double* free) const;

  // Takes a gradient in the values, and adds that of its own log density. Its rows are then in its
  // coordinates, and the others still in the values, with those coordinates held.
  void pull_back(Points free, Points values, double* gradient) const;

 private:
  // The tapes read the parents' values, and the coordinate in place of the law's own value.
  struct LawChart {
    LawPtr law;
    FunctionPtr map;     // the value, and the coordinate's log density
    FunctionPtr slopes;  // of those two, in each parent and then in the coordinate
  };

  // A shape s spreads the log of the distance over 1 / s, so an unknown shape makes a funnel.
  // Beyond this size the coordinate is the log of that log, in which the shape only shifts the
  // mass.
  static constexpr double kStraightReach = 4;

  static std::vector<Symbol> value_and_log_density(const Conditional& of, Symbol coordinate) {
    const Symbol grown = exp(coordinate / kStraightReach);
    const Symbol u = 0.5 * kStraightReach * (grown - 1.0 / grown);
    const Symbol log_stretch = log(0.5 * (grown + 1.0 / grown)), a = of.a, b = of.b;
    const auto if_valid = [&](Symbol density) {
      return where((min(a, b) > 0.0) & (of.low <= of.high), density + log_stretch, kNaN);
    };
    if (of.kind == Conditional::Kind::gamma)
      return {of.low + exp(u), if_valid(a * (u - log(b)) - exp(u) / b - lgamma(a))};
    const Symbol is_low = u < 0.0, tail = exp(-abs(u));
    const Symbol gap = (of.high - of.low) * (tail / (1.0 + tail));
    return {where(is_low, of.low + gap, of.high - gap),
            if_valid(where(is_low, a * u, -b * u) - (a + b) * log1p(tail) + lgamma(a + b) -
                     lgamma(a) - lgamma(b))};
  }

  // Calls visit(block, first, used) on copies of the points, a block at a time.
  template <class Visit>
  void for_blocks(Points points, Visit visit) const {
    constexpr Index kWidth = 2 * kTile;
    Rows block;
    for (Index first = 0; first < points.count && !empty(); first += kWidth) {
      const Index used = std::min(kWidth, points.count - first);
      points.load(first, used, packs_for(used), block);
      visit(block, first, used);
    }
  }

  std::vector<LawChart> charts_;  // parents first
};

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY Anchored::Anchored(const std::vector<LawPtr>& laws) {
  for (const LawPtr& law : laws) {
    if (!law || !serves(*law)) continue;
    const auto graph = std::make_shared<Graph>(*law->arguments()->expression()->graph);
    const std::vector<int> outputs = nodes_in(
        *graph, value_and_log_density(law->in(*graph), {*graph, graph->parameter(law->row)}));
    std::vector<int> slopes = law->slopes_of(*graph, outputs);
    charts_.push_back({law, std::make_shared<Tape>(graph, outputs),
                       std::make_shared<Tape>(graph, std::move(slopes))});
  }
}

ODEVAR_ENTRY void Anchored::constrain(Points free, double* values, double* log_density) const {
  std::vector<FunctionBlock> tapes;
  for (const LawChart& chart : charts_) tapes.emplace_back(chart.map);
  const Index count = free.count;
  for_blocks({values, free.dimension, count, count}, [&](Rows& block, Index first, Index used) {
    for (std::size_t j = 0; j < charts_.size(); ++j) {
      const int row = charts_[j].law->row;
      for (Index i = 0; i < used; ++i) block.at(row, i) = free(row, first + i);
      const Rows& mapped = evaluate_on(tapes[j], block);
      for (Index i = 0; i < used; ++i) {
        values[row * count + first + i] = block.at(row, i) = mapped.at(0, i);
        log_density[first + i] += std::isfinite(mapped.at(1, i)) ? mapped.at(1, i) : -kInfinity;
      }
    }
  });
}

ODEVAR_ENTRY void Anchored::unconstrain(Points values, double* free) const {
  std::vector<FunctionBlock> tapes;
  for (const LawChart& chart : charts_) tapes.emplace_back(chart.law->arguments());
  for_blocks(values, [&](Rows& block, Index first, Index used) {
    for (std::size_t j = 0; j < charts_.size(); ++j) {
      const Law& law = *charts_[j].law;
      const auto kind =
          law.kind == Conditional::Kind::beta ? Prior::Kind::beta : Prior::Kind::gamma;
      const Rows& at = evaluate_on(tapes[j], block);
      for (Index i = 0; i < used; ++i) {
        const Prior given{kind, at.at(0, i), at.at(1, i), at.at(2, i), at.at(3, i)};
        // Where the bounds meet, every coordinate gives the same value.
        const double u = given.low < given.high ? given.unconstrain(block.at(law.row, i))[0] : 0;
        free[law.row * values.count + first + i] = kStraightReach * std::asinh(u / kStraightReach);
      }
    }
  });
}

ODEVAR_ENTRY void Anchored::pull_back(Points free, Points values, double* gradient) const {
  std::vector<FunctionBlock> tapes;
  for (const LawChart& chart : charts_) tapes.emplace_back(chart.slopes);
  for_blocks(values, [&](Rows& block, Index first, Index used) {
    for (std::size_t j = charts_.size(); j-- > 0;) {
      const Law& law = *charts_[j].law;
      for (Index i = 0; i < used; ++i) block.at(law.row, i) = free(law.row, first + i);
      const Rows& slopes = evaluate_on(tapes[j], block);
      const Index parents = Index(law.parents.size());
      for (Index i = 0; i < used; ++i) {
        const auto entry = [&](Index k) -> double& { return gradient[k * free.count + first + i]; };
        const double in_value = std::exchange(entry(law.row), 0.0);
        for (Index p = 0; p <= parents; ++p) {
          entry(p < parents ? law.parents[p] : law.row) +=
              in_value * slopes.at(2 * p, i) + slopes.at(2 * p + 1, i);
        }
      }
    }
  });
}
#endif

}  // namespace odevar::detail
