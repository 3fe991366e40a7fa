// New starts near optima that have been found.
#pragma once

#include "odevar/numerics/sorting.hpp"
#include "odevar/optimize/starts.hpp"

namespace odevar {

// Heights this close count as one optimum.
inline constexpr double kSameHeight = 0.1;

// The summits' numbers, best first.
inline std::vector<Index> ranking_of(const std::vector<Summit>& summits) {
  std::vector<Index> order(summits.size());
  std::iota(order.begin(), order.end(), 0);
  detail::sort_stably(order,
                      [&](Index a, Index b) { return summits[a].height > summits[b].height; });
  return order;
}

// The summits to hop from. Over time, the r-th best optimum gets hops in
// proportion to 1 / r.
inline std::vector<Index> choose_parents(const std::vector<Summit>& summits,
                                         const std::vector<Index>& failed_hops, Index count) {
  std::vector<Index> distinct, parents;
  std::vector<double> spent;
  for (Index i : ranking_of(summits)) {
    if (distinct.empty() || summits[i].height < summits[distinct.back()].height - kSameHeight) {
      distinct.push_back(i);
      spent.push_back(1);
    }
    spent.back() += double(failed_hops[i]);
  }
  while (Index(parents.size()) < count) {
    std::size_t next = 0;
    for (std::size_t r = 1; r < distinct.size(); ++r) {
      if (spent[r] * double(r + 1) < spent[next] * double(next + 1)) next = r;
    }
    ++spent[next];
    parents.push_back(distinct[next]);
  }
  return parents;
}

// An unknown that has run far out marks a limit of the model, such as a step so fast that it no
// longer counts. No climb leads from there to the opposite limit. This takes one such across.
inline void reflect_one(Eigen::VectorXd& at, const Chart& chart, const std::vector<Index>& climbed,
                        StartDraws& random) {
  const double luck = random.between(0.1, 1);
  Index chosen = 0;
  double furthest = -1;
  for (const Index k : climbed) {
    const Axis& axis = chart.axes[k];
    const double out =
        std::min(std::abs(at[k] - axis.centre) / axis.width, 1.0) + luck * random.uniform();
    if (out > furthest) std::tie(chosen, furthest) = std::pair(k, out);
  }
  const Axis& axis = chart.axes[chosen];
  at[chosen] =
      axis.centre - std::copysign(random.between(0.25, 1) * axis.width, at[chosen] - axis.centre);
}

// A point near `at`, given a `fresh` one from the priors. All three are in the chart's coordinates.
// Each of the four kinds of hop was the best on some published model.
inline Eigen::VectorXd hop_from(Eigen::VectorXd at, const Eigen::VectorXd& fresh,
                                const Chart& chart, const std::vector<Index>& climbed,
                                StartDraws& random) {
  const double kind = random.uniform(), strength = random.uniform();
  const Index surely = climbed[std::size_t(random.uniform() * double(climbed.size()))];
  if (kind < 0.35) reflect_one(at, chart, climbed, random);
  for (Index k = 0; k < at.size(); ++k) {
    if (!std::isfinite(fresh[k])) continue;
    const double shake = random.between(-1, 1) * chart.axes[k].unit(at[k], 0);
    if (kind < 0.35) {  // one reflected, and all stirred a little
      at[k] += 4 * strength * shake;
    } else if (kind < 0.6) {  // a few unknowns afresh
      if (k == surely || random.uniform() < 0.4 * strength) at[k] = fresh[k];
    } else if (kind < 0.8) {  // all shaken
      at[k] += (2 + 4 * strength) * shake;
    } else {  // part of the way back to the priors
      at[k] += (0.15 + 0.45 * strength) * (fresh[k] - at[k]);
    }
  }
  return chart.clamp(std::move(at));
}

}  // namespace odevar
