// A profile's points, and how several walks join into one profile.
#pragma once

#include "odevar/numerics/sorting.hpp"
#include "odevar/optimize/ascent.hpp"
#include "odevar/optimize/hops.hpp"

namespace odevar {

struct ProfilePoint {
  double value = 0;  // of what is profiled
  double fall = 0;   // from the optimum; infinite just beyond where the data become impossible
  Summit summit = {};
  int stopper = -1;  // another unknown, without whose bound the profile would be far flatter here
};

struct LikelihoodProfile {
  std::vector<ProfilePoint> points;  // by rising value
  bool is_lost[2] = {false, false};  // whether it could not be followed further down, and up
};

namespace detail {

// A profile in the making: the upper envelope of walks from several summits.
class Envelope {
 public:
  // Of the walks before the latest pair. Infinite where none has been.
  double earlier_fall(double value) const { return fall_at(value, paths_.size() - 1); }
  bool lies_below(const ProfilePoint& point) const {
    return point.fall < fall_at(point.value, paths_.size()) - 2 * kSameHeight;
  }

  void begin(const ProfilePoint& from) { paths_.push_back({{from}}); }
  const ProfilePoint& end(int side) const {
    return side > 0 ? paths_.back().points.back() : paths_.back().points.front();
  }
  void extend(int side, const ProfilePoint& point) {
    std::vector<ProfilePoint>& points = paths_.back().points;
    if (side * (point.value - end(side).value) > 0)
      points.insert(side > 0 ? points.end() : points.begin(), point);
  }
  void lose(int side) { paths_.back().is_lost[side > 0] = true; }

  LikelihoodProfile merged() const {
    LikelihoodProfile all;
    double ends[] = {kInfinity, -kInfinity};
    for (std::size_t i = 0; i < paths_.size(); ++i) {
      const LikelihoodProfile& path = paths_[i];
      for (const ProfilePoint& point : path.points) {
        if (point.fall <= fall_at(point.value, paths_.size(), i)) all.points.push_back(point);
      }
      const double low = path.points.front().value, high = path.points.back().value;
      if (low < ends[0]) ends[0] = low, all.is_lost[0] = path.is_lost[0];
      if (high > ends[1]) ends[1] = high, all.is_lost[1] = path.is_lost[1];
    }
    std::vector<ProfilePoint>& points = all.points;
    detail::sort_stably(points, [](auto& a, auto& b) { return a.value < b.value; });
    const auto is_same = [](auto& a, auto& b) { return a.value == b.value; };
    points.erase(std::unique(points.begin(), points.end(), is_same), points.end());
    return all;
  }

 private:
  double fall_at(double value, std::size_t paths, std::size_t without = SIZE_MAX) const {
    double least = kInfinity;
    for (std::size_t i = 0; i < paths; ++i) {
      const std::vector<ProfilePoint>& points = paths_[i].points;
      for (std::size_t j = 0; i != without && j < points.size(); ++j) {
        const ProfilePoint &a = points[j], &b = points[std::min(j + 1, points.size() - 1)];
        if (value == a.value) least = std::min(least, a.fall);
        if (!(value > a.value && value < b.value)) continue;
        const double share = (value - a.value) / (b.value - a.value);
        least = std::fmin(least, (1 - share) * a.fall + share * b.fall);
      }
    }
    return least;
  }

  std::vector<LikelihoodProfile> paths_;
};

}  // namespace detail
}  // namespace odevar
