// One side of a profile: a walk along one coordinate, with a climb in the others at each step.
#pragma once

#include "odevar/optimize/ascent.hpp"

namespace odevar::detail {

// Steps are about even in the root of twice the fall, which is the distance in sds if the
// likelihood is Gaussian. A step that goes too far is shortened, until it is so short that the
// likelihood must have a jump there.
class ProfileWalk {
 public:
  static constexpr double kFurthest = 3.3;  // enough for an interval of 99.9%

  // The signed root is nearly straight, so dear points can lie further apart at little loss.
  static double stride_for(const LogDensity& density) {
    return density.has_dear_values() ? 0.9 : 0.4;
  }

  struct Course {
    int index = 0;
    bool is_logged = false;
    double first_step = 0;
    double centre = 0;  // of the prior: no walk is far out before it has passed this
    double stride = 0;
  };

  // `top` is the best height of all, and `from` has the plain values.
  ProfileWalk(const BoundedChart& chart, Course course, int side, double top, const Summit& from)
      : side(side),
        chart_(chart),
        course_(course),
        top_(top),
        here_(chart.locate(from.at)),
        trend_(Eigen::VectorXd::Zero(here_.size())),
        distance_(distance_of(from.height)),
        step_(course.first_step),
        origin_(here_[course.index]) {
    done = room() <= 0;
  }

  const int side;
  bool done = false;
  bool is_lost = false;  // it stopped short of both the limit and the bound

  // A first step of the right size, for an sd in the chart's units.
  static double step_for(double stride, double sd, double unit) {
    return sd > 0 && stride * sd <= unit ? stride * sd : 0.5 * unit;
  }

  // A start that follows the path's trend, and if `count` is 2, one that does not.
  void propose(std::vector<Start>& starts, std::size_t count) {
    const int index = course_.index;
    const bool reaches_wall = step_ >= room();
    step_ = std::min(step_, room());
    Eigen::VectorXd straight = here_, following = here_ + step_ * trend_;
    following[index] = straight[index] += reaches_wall ? side * kInfinity : side * step_;
    for (std::size_t i = 0; i < count; ++i)
      starts.push_back({chart_.values_at(chart_.clamp(i ? straight : following)), index, memo_});
  }

  // Whether the summit is a point of the profile.
  bool take(const Summit& summit) {
    const double distance = distance_of(summit.height), change = std::abs(distance - distance_);
    const bool is_abrupt = !(change < 2 * course_.stride);
    done = is_lost = ++attempts_ == kMostAttempts;
    if (is_abrupt && step_ > resolution()) {
      step_ *= 0.3;
      return false;
    }
    distance_ = distance;
    if (distance > kFurthest) return is_lost = false, done = true;
    const Eigen::VectorXd before = std::exchange(here_, chart_.locate(summit.at));
    memo_ = summit.memo;
    trend_ = (here_ - before) * (is_abrupt ? 0 : 1 / step_);
    step_ = is_abrupt ? course_.first_step : step_ * std::clamp(course_.stride / change, 0.5, 2.0);
    if (course_.is_logged) step_ = std::min(step_, kLongestLogStep);
    done |= room() <= 0 || is_far();
    return true;
  }

 private:
  static constexpr double kLongestLogStep = 3;
  static constexpr double kResolution = 1e-4;  // of a jump's place, as a share of the way there
  static constexpr int kMostAttempts = 300;    // enough to find several jumps

  double distance_of(double height) const { return std::sqrt(2 * std::max(top_ - height, 0.0)); }
  double travelled() const { return std::abs(here_[course_.index] - origin_); }

  double resolution() const {
    const double way = std::max(travelled(), course_.first_step);
    return std::max(kResolution * (course_.is_logged ? std::min(way, 1.0) : way),
                    1e-14 * std::abs(here_[course_.index]));
  }

  double room() const {
    const Axis& axis = chart_.axes[course_.index];
    return side > 0 ? axis.high - here_[course_.index] : here_[course_.index] - axis.low;
  }

  // Twenty decades, or on a linear scale eight.
  bool is_far() const {
    const double past = std::min(travelled(), side * (here_[course_.index] - course_.centre));
    return past > (course_.is_logged ? 46 : 1e8 * course_.first_step);
  }

  const BoundedChart& chart_;
  const Course course_;
  const double top_;
  Eigen::VectorXd here_, trend_;  // in the chart
  std::any memo_;
  double distance_, step_;
  const double origin_;
  int attempts_ = 0;
};

}  // namespace odevar::detail
