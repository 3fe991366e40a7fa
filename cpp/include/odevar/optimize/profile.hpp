// Profile likelihoods: the best height at each value of one unknown.
#pragma once

#include "odevar/optimize/ascents.hpp"

namespace odevar {

// Walks from the optimum to one side. Steps are about even in the root of twice the fall, which is
// the distance in sds if the likelihood is Gaussian.
class ProfileWalk {
 public:
  ProfileWalk(const BoundedChart& chart, const Summit& top, int index, int side, double sd)
      : path{top},
        chart_(chart),
        index_(index),
        side_(side),
        here_(chart.locate(top.at)),
        trend_(0 * here_) {
    Eigen::VectorXd moved = top.at;
    const double outward = chart.is_logged(index) && top.at[index] < 0 ? -1 : 1;
    moved[index] += outward * kStride * sd;
    step_ = std::abs(chart.locate(moved)[index] - here_[index]);
    const double unit = chart.axes[index].unit(here_[index], kInfinity);
    if (!(step_ > 0 && sd < kInfinity) || (step_ > unit && top.at[index] != 0)) step_ = 0.5 * unit;
    first_step_ = step_;
    done = is_at_wall();
  }

  std::vector<Summit> path;  // from the optimum on
  bool done = false;

  // Two starts: one that follows the path's trend, and one that does not.
  void propose(std::vector<Start>& starts) const {
    Eigen::VectorXd straight = here_, following = here_ + step_ * trend_;
    following[index_] = straight[index_] += side_ * step_;
    for (const Eigen::VectorXd* at : {&following, &straight})
      starts.push_back({chart_.values_at(chart_.clamp(*at)), index_});
  }

  void take(const Summit& summit) {
    const double change = std::abs(distance(summit) - distance(path.back()));
    done = ++attempts_ == kMostAttempts;
    if (!(change < 2 * kStride) && ++retries_ <= kMostRetries) {
      step_ *= 0.3;
      return;
    }
    if (summit.height == -kInfinity) return void(done = true);
    const Eigen::VectorXd before = std::exchange(here_, chart_.locate(summit.at));
    trend_ = (here_ - before) / step_;
    path.push_back(summit);
    retries_ = 0;
    travelled_ += step_;
    step_ *= std::clamp(kStride / change, 0.5, 2.0);
    if (chart_.is_logged(index_)) step_ = std::min(step_, 3.0);
    const bool is_far =
        chart_.is_logged(index_) ? travelled_ > first_step_ + 48 : travelled_ > 1e8 * first_step_;
    done |= distance(summit) > kFurthest || is_at_wall() || is_far;
  }

 private:
  static constexpr double kStride = 0.4, kFurthest = 3.3;  // enough for an interval of 99.9%
  static constexpr int kMostRetries = 5, kMostAttempts = 100;

  double distance(const Summit& summit) const {
    return std::sqrt(2 * std::max(path[0].height - summit.height, 0.0));
  }

  bool is_at_wall() const {
    const Axis& axis = chart_.axes[index_];
    return side_ > 0 ? here_[index_] >= axis.high : here_[index_] <= axis.low;
  }

  const BoundedChart& chart_;
  const int index_, side_;
  Eigen::VectorXd here_, trend_;  // in the chart
  double step_, first_step_, travelled_ = 0;
  int attempts_ = 0, retries_ = 0;
};

// For each of `indices`, the summits in order of its value. `values` is the optimum, and `sd` sizes
// the first steps.
ODEVAR_ENTRY std::vector<std::vector<Summit>> profiles(Ascents& ascents,
                                                       const Eigen::VectorXd& values,
                                                       const Eigen::VectorXd& sd,
                                                       const std::vector<int>& indices);

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY std::vector<std::vector<Summit>> profiles(Ascents& ascents,
                                                       const Eigen::VectorXd& values,
                                                       const Eigen::VectorXd& sd,
                                                       const std::vector<int>& indices) {
  require(values.size() == ascents.unknowns.size() && sd.size() == values.size(),
          "a profile needs a value and an sd for each unknown");
  Ascent& ascent = ascents.under(ascents.solver_for(values, kCarefulRtol));
  const Summit top = climb(ascent.on_values, {{values}}, {0, 0})[0];
  require(top.height > -kInfinity, "a profile must start where the model can be solved");
  std::vector<ProfileWalk> walks;
  for (int index : indices) {
    require(index >= 0 && index < values.size(), "a profile's unknown is out of range");
    for (int side : {-1, 1}) walks.emplace_back(ascent.logged, top, index, side, sd[index]);
  }
  while (true) {
    const std::vector<Index> walking =
        those(Index(walks.size()), [&](Index i) { return !walks[i].done; });
    if (walking.empty()) break;
    std::vector<Start> starts;
    for (Index i : walking) walks[i].propose(starts);
    const std::vector<Summit> found = ascent.run(starts, {1e-3, 100});
    for (std::size_t i = 0; i < walking.size(); ++i)
      walks[walking[i]].take(found[2 * i + (found[2 * i + 1].height > found[2 * i].height)]);
  }
  std::vector<std::vector<Summit>> all;
  for (std::size_t i = 0; i < walks.size(); i += 2) {
    all.emplace_back(walks[i].path.rbegin(), walks[i].path.rend());
    all.back().insert(all.back().end(), walks[i + 1].path.begin() + 1, walks[i + 1].path.end());
  }
  return all;
}
#endif

}  // namespace odevar
