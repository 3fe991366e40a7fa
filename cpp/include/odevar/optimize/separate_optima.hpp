// Which of a search's summits are separate optima, and which lie on one hill or ridge.
//
// Two summits are one optimum if some path joins them that never dips below the lower. Each is
// tried against its nearest better one, as in hill-valley clustering. The path may bend.
#pragma once

#include "odevar/optimize/hops.hpp"
#include "odevar/optimize/uncertainty.hpp"

namespace odevar {

// Half the 95% quantile of chi-square with one degree of freedom.
inline constexpr double kPlausibleFall = 1.92;

// Those within kPlausibleFall of the best, best first. So are `summits`, and `uncertainty` is the
// best one's.
ODEVAR_ENTRY std::vector<Summit> separate_optima(Ascents& ascents,
                                                 const std::vector<Summit>& summits,
                                                 const Uncertainty& uncertainty);

#if ODEVAR_DEFINES(OPTIMIZE)
namespace detail {

// Looks for paths between pairs of points, all at once. Points are in the logged chart.
class PathFinder {
 public:
  struct Stretch {
    Eigen::VectorXd from, to;
    double lowest = kNaN;  // of the heights on the straight line
  };
  struct Path {
    double floor;               // the least height allowed
    std::vector<Stretch> open;  // the parts on which a straight line will not do
    bool is_blocked = false;
  };

  // `scales` are changes in each coordinate that matter about equally.
  PathFinder(Ascent& ascent, Eigen::VectorXd scales)
      : ascent_(ascent), scales_(std::move(scales)) {}

  // Every path must cross the plane on which one coordinate is halfway. If the best point of that
  // plane is low, there is a valley. Otherwise the path goes through that point.
  void find(std::vector<Path>& paths) {
    for (int bends = 0; bends < kMostBends; ++bends) {
      try_straight_lines(paths);
      std::vector<Path*> bending;
      for (Path& path : paths) {
        if (!path.is_blocked && !path.open.empty()) bending.push_back(&path);
      }
      // A climb from the middle of the line can get lost, so climbs from its ends come next.
      for (const std::vector<double>& shares : {std::vector{0.5}, std::vector{0.0, 1.0}})
        bending = bend(bending, shares);
      for (Path* path : bending) path->is_blocked = true;
    }
  }

 private:
  // The worst stretch is halved each time, so a valley would have shown by then.
  static constexpr int kMostBends = 10;
  // Uneven, so that they do not all land on the crests of a periodic likelihood.
  static constexpr double kShares[] = {0.07, 0.23, 0.5, 0.71, 0.91};

  // Leaves the worst stretch of each path last.
  void try_straight_lines(std::vector<Path>& paths) {
    std::vector<Eigen::VectorXd> points;
    std::vector<Stretch*> tried;
    for (Path& path : paths) {
      for (Stretch& stretch : path.open) {
        if (!std::isnan(stretch.lowest)) continue;
        tried.push_back(&stretch);
        for (const double share : kShares)
          points.push_back(stretch.from + share * (stretch.to - stretch.from));
      }
    }
    const std::vector<double> heights = heights_at(ascent_.on_logs, points);
    for (std::size_t i = 0, each = std::size(kShares); i < tried.size(); ++i)
      tried[i]->lowest = *std::min_element(&heights[i * each], heights.data() + (i + 1) * each);
    for (Path& path : paths) {
      std::vector<Stretch>& open = path.open;
      const auto is_passed = [&](const Stretch& each) { return each.lowest >= path.floor; };
      open.erase(std::remove_if(open.begin(), open.end(), is_passed), open.end());
      const auto is_lower = [](const Stretch& a, const Stretch& b) { return a.lowest < b.lowest; };
      if (!open.empty())
        std::iter_swap(std::min_element(open.begin(), open.end(), is_lower), open.end() - 1);
    }
  }

  // Splits the last stretch of each path, and returns the paths for which no point was high enough.
  std::vector<Path*> bend(const std::vector<Path*>& paths, const std::vector<double>& shares) {
    if (paths.empty()) return {};
    std::vector<Start> starts;
    for (const Path* path : paths) {
      const Stretch& stretch = path->open.back();
      const Eigen::VectorXd gap = stretch.to - stretch.from;
      int held = 0;
      gap.cwiseQuotient(scales_).cwiseAbs().maxCoeff(&held);
      for (const double share : shares) {
        Eigen::VectorXd at = stretch.from + share * gap;
        at[held] = stretch.from[held] + 0.5 * gap[held];
        starts.push_back({ascent_.logged.values_at(at), held});
      }
    }
    const std::vector<Summit> found = ascent_.run(starts, {0.05 * kSameHeight, 40});
    std::vector<Path*> failed;
    for (std::size_t i = 0; i < paths.size(); ++i) {
      const Summit &first = found[i * shares.size()], &last = found[(i + 1) * shares.size() - 1];
      const Summit& best = last.height > first.height ? last : first;
      std::vector<Stretch>& open = paths[i]->open;
      if (best.height < paths[i]->floor) {
        failed.push_back(paths[i]);
        continue;
      }
      const Stretch whole = open.back();
      const Eigen::VectorXd middle = ascent_.logged.locate(best.at);
      open.back() = {whole.from, middle};
      open.push_back({middle, whole.to});
    }
    return failed;
  }

  Ascent& ascent_;
  const Eigen::VectorXd scales_;
};

// Summits, best first, gathered into hills. A hill goes by the number of its best summit.
class Hills {
 public:
  Hills(Ascent& ascent, const std::vector<Summit>& summits, const Uncertainty& uncertainty)
      : ascent_(ascent),
        scales_(in_chart(uncertainty.sd, summits[0].at)),
        finder_(ascent, scales_) {
    constexpr double kSamePlace = 0.2;  // in the sds of unknowns alone
    // Summits that differ only in what the data leave open are nearly always on one ridge, and a
    // path for each would cost as much as the search. This many will show if they are not.
    constexpr Index kEnoughAlike = 8;
    const Eigen::VectorXd fine = in_chart(uncertainty.alone, summits[0].at);
    std::vector<Eigen::VectorXd> places;
    std::vector<Index> kept, alike;
    for (Index i = 0; i < Index(summits.size()); ++i) {
      places.push_back(ascent.logged.locate(summits[i].at));
      const auto is_here = [&](Index j) {
        return (places[i] - places[j]).cwiseQuotient(fine).lpNorm<Eigen::Infinity>() < kSamePlace;
      };
      const auto is_like = [&](Index j) {
        return summits[j].height - summits[i].height < kSameHeight &&
               agree_where_determined(places[i], places[j]);
      };
      if (std::any_of(kept.begin(), kept.end(), is_here)) continue;
      if (std::any_of(alike.begin(), alike.end(), is_here)) continue;
      (std::any_of(kept.begin(), kept.end(), is_like) ? alike : kept).push_back(i);
    }
    for (const Index i : spaced(Index(alike.size()), kEnoughAlike)) kept.push_back(alike[i]);
    std::sort(kept.begin(), kept.end());
    for (const Index i : kept) {
      hill_.push_back(Index(places_.size()));
      places_.push_back(places[i]);
      summits_.push_back(summits[i]);
    }
    if (places_.size() > 1) heights_ = heights_at(ascent.on_logs, places_);
  }

  // Tries each hill against the better one that comes nearest, of those not yet tried.
  void merge() {
    std::vector<PathFinder::Path> paths;
    std::vector<std::pair<Index, Index>> pairs;
    for (const Index top : tops()) {
      const auto [own, other] = nearest_better(top);
      if (own < 0) continue;
      const double floor = std::min({heights_[top], heights_[own], heights_[other]}) - kSameHeight;
      paths.push_back({floor, {{places_[own], places_[other]}}});
      pairs.emplace_back(top, other);
    }
    finder_.find(paths);
    for (std::size_t i = 0; i < paths.size(); ++i) {
      const auto [top, other] = pairs[i];
      if (paths[i].is_blocked) {
        blocked_.push_back(pairs[i]);
      } else {
        std::replace(hill_.begin(), hill_.end(), top, Index(hill_[other]));
      }
    }
  }

  std::vector<Summit> best_of_each() const {
    std::vector<Summit> best;
    for (const Index top : tops()) best.push_back(summits_[top]);
    return best;
  }

 private:
  Eigen::VectorXd in_chart(Eigen::VectorXd sd, const Eigen::VectorXd& values) const {
    for (Index k = 0; k < sd.size(); ++k) {
      if (ascent_.logged.is_logged(k)) sd[k] /= std::abs(values[k]);
      const double width = ascent_.logged.axes[k].width;
      if (!(sd[k] > 0 && sd[k] < width)) sd[k] = width;
    }
    return sd;
  }

  bool agree_where_determined(const Eigen::VectorXd& a, const Eigen::VectorXd& b) const {
    for (Index k = 0; k < a.size(); ++k) {
      if (scales_[k] < ascent_.logged.axes[k].width && std::abs(a[k] - b[k]) > scales_[k])
        return false;
    }
    return true;
  }

  std::vector<Index> tops() const {
    return those(Index(hill_.size()), [&](Index i) { return hill_[i] == i; });
  }

  // A summit of this hill and one of a better hill, both about as high as this hill's best.
  std::pair<Index, Index> nearest_better(Index top) const {
    std::pair<Index, Index> nearest{-1, -1};
    double least = kInfinity;
    std::vector<bool> is_tried(hill_.size());
    for (const auto& [from, to] : blocked_) {
      if (from == top) is_tried[hill_[to]] = true;
    }
    const auto is_high = [&](Index i) {
      return summits_[i].height >= summits_[top].height - kSameHeight;
    };
    for (Index own = top; own < Index(hill_.size()) && is_high(own); ++own) {
      if (hill_[own] != top) continue;
      for (Index other = 0; other < Index(hill_.size()) && is_high(other); ++other) {
        if (hill_[other] >= top || is_tried[hill_[other]]) continue;
        const double gap = (places_[own] - places_[other]).cwiseQuotient(scales_).squaredNorm();
        if (gap < least) least = gap, nearest = {own, other};
      }
    }
    return nearest;
  }

  Ascent& ascent_;
  const Eigen::VectorXd scales_;
  PathFinder finder_;
  std::vector<Summit> summits_;
  std::vector<Eigen::VectorXd> places_;
  std::vector<double> heights_;  // under this ascent's solver
  std::vector<Index> hill_;
  std::vector<std::pair<Index, Index>> blocked_;
};

// An even sample of the summits that are within `fall` of the first.
inline std::vector<Summit> leading(const std::vector<Summit>& summits, double fall) {
  constexpr Index kEnough = 256;  // under twice as many are all kept, as in any default search
  Index count = 0;
  while (count < Index(summits.size()) && summits[count].height >= summits[0].height - fall)
    ++count;
  std::vector<Summit> kept;
  for (const Index i : spaced(count, kEnough)) kept.push_back(summits[i]);
  return kept;
}

}  // namespace detail

ODEVAR_ENTRY std::vector<Summit> separate_optima(Ascents& ascents,
                                                 const std::vector<Summit>& summits,
                                                 const Uncertainty& uncertainty) {
  constexpr int kNeighbours = 3;  // the better hills that each is tried against
  constexpr double kRounding = 1e-4;
  require(!summits.empty(), "there is no summit to find optima among");
  const Summit& best = summits[0];
  Ascent& ascent = ascents.under(detail::roaming_solver(ascents, best.at));
  detail::Hills hills(ascent, detail::leading(summits, kPlausibleFall), uncertainty);
  for (int i = 0; i < kNeighbours; ++i) hills.merge();
  std::vector<Summit> optima = hills.best_of_each();
  if (optima.size() == 1) return optima;
  // Only the best has been polished, and another may have stopped on a slope.
  std::vector<Start> starts;
  for (std::size_t i = 1; i < optima.size(); ++i) starts.push_back({optima[i].at});
  std::vector<Summit> polished = ascent.run(starts, {0.1 * kRounding, 50});
  ascents.remeasure(polished, 0);
  for (std::size_t i = 0; i < polished.size(); ++i) {
    Summit& summit = polished[i];
    const double excess = std::max(summit.height - best.height, 0.0);
    if (excess > kRounding || !(summit.height > optima[i + 1].height - kSameHeight)) continue;
    summit.height = std::min(summit.height, best.height);
    summit.log_likelihood -= excess;
    optima[i + 1] = std::move(summit);
  }
  sort_by_height(optima);
  detail::Hills last(ascent, detail::leading(optima, kPlausibleFall), uncertainty);
  last.merge();
  return last.best_of_each();
}
#endif

}  // namespace odevar
