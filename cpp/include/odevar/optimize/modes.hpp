// The modes of a posterior, with their curvature, in the sampler's free coordinates.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/optimize/climb.hpp"
#include "odevar/optimize/starts.hpp"

namespace odevar {

struct ModeSettings {
  Index starts = 32;
  std::uint64_t seed = 0;
  std::vector<Eigen::VectorXd> hints = {};  // further starts, as values
  ClimbSettings climb = {1e-2, 200};
};

// Best first. A summit within about one sd of a higher one counts as a visit to that.
inline std::vector<Summit> distinct_summits(std::vector<Summit> summits) {
  sort_by_height(summits);
  std::vector<Summit> distinct;
  for (Summit& summit : summits) {
    if (summit.curvature.size() == 0) continue;
    summit.memo.reset();
    const auto same = std::find_if(distinct.begin(), distinct.end(), [&](const Summit& higher) {
      const Eigen::VectorXd gap = summit.at - higher.at;
      return std::abs(detail::inner(gap, detail::product(higher.curvature, gap))(0, 0)) < 1;
    });
    if (same != distinct.end()) {
      same->visits += summit.visits;
    } else {
      distinct.push_back(std::move(summit));
    }
  }
  return distinct;
}

// Empty if no start can be solved.
inline std::vector<Summit> find_modes(const Plan& plan, const Unknowns& unknowns,
                                      const ModeSettings& settings, Workers& workers) {
  Surface surface(plan, free_chart(unknowns), workers);
  const auto locate = [&](Eigen::VectorXd values) {
    require(values.size() == unknowns.size(), "a start needs a value for each unknown");
    for (Index k = 0; k < values.size(); ++k) {
      // A value on its bound would start too far out to come back.
      const Prior& prior = unknowns.each[k];
      const double u = prior.unconstrain(values[k])[0], centre = surface.chart.axes[k].centre;
      const bool is_on_bound = values[k] <= prior.low || values[k] >= prior.high;
      values[k] = is_on_bound ? std::clamp(u, centre - 12, centre + 12) : u;
    }
    return values;
  };
  const auto appraise = [&](const std::vector<Spot*>& spots) {
    std::vector<Spot*> finite;
    for (Spot* spot : spots) {
      if ((spot->at = locate(spot->at)).allFinite()) finite.push_back(spot);
    }
    surface.measure(finite);
  };
  std::vector<Start> starts =
      choose_starts(unknowns, appraise, settings.starts, settings.seed, workers);
  for (const Eigen::VectorXd& hint : settings.hints) starts.push_back({locate(hint)});
  // A short climb shows which lead, so that the hopeless can give up.
  constexpr int kFirstIterations = 15;
  constexpr double kContention = 20;
  ClimbSettings how = settings.climb;
  how.most_iterations = kFirstIterations;
  std::vector<Summit> summits = climb(surface, starts, how);
  sort_by_height(summits);
  const std::vector<Index> unfinished = those(Index(summits.size()), [&](Index i) {
    return !summits[i].converged && summits[i].height > -kInfinity;
  });
  if (unfinished.empty()) return distinct_summits(std::move(summits));
  starts.clear();
  for (const Index i : unfinished) starts.push_back({summits[i].at});
  how = settings.climb;
  how.bar = summits[0].height - kContention;
  std::vector<Summit> further = climb(surface, starts, how);
  for (std::size_t i = 0; i < further.size(); ++i) summits[unfinished[i]] = std::move(further[i]);
  return distinct_summits(std::move(summits));
}

}  // namespace odevar
