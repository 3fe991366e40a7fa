// Profile likelihoods: the best height at each value of one unknown, or of a function of them.
#pragma once

#include "odevar/optimize/profile_interval.hpp"
#include "odevar/optimize/profile_walk.hpp"
#include "odevar/optimize/separate_optima.hpp"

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

// Each goes out to a fall that suffices for 99.9%, or to a bound. `summits` are a search's, best
// first, and `uncertainty` is the first one's. Any that lies above a profile is walked from too.
ODEVAR_ENTRY std::vector<LikelihoodProfile> profiles(Ascents& ascents,
                                                     const std::vector<Summit>& summits,
                                                     const Uncertainty& uncertainty,
                                                     const std::vector<int>& indices);

// `quantity` has one row.
ODEVAR_ENTRY LikelihoodProfile profile_of(Ascents& ascents, const std::vector<Summit>& summits,
                                          const Uncertainty& uncertainty,
                                          const QuantityMap& quantity);

#if ODEVAR_DEFINES(OPTIMUM)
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
    std::stable_sort(points.begin(), points.end(),
                     [](auto& a, auto& b) { return a.value < b.value; });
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

// What is walked along.
struct Track {
  ProfileWalk::Course course;
  // The value at a summit. It gives the summit back any height that a constraint has taken.
  std::function<double(Summit&)> settle;
  // Whether a walk on this side, which has come to the second point, is to stop. If so, whether
  // it is lost.
  std::function<std::optional<bool>(int side, const ProfilePoint&, const ProfilePoint&)> stops = {};
};

inline bool runs_out(Ascent& ascent, const Eigen::VectorXd& values) {
  Evaluation point{values};
  ascent.density().value({&point});
  return point.ran_out;
}

// All tracks are walked side by side, so that their solves fill the lanes.
inline std::vector<LikelihoodProfile> walk_along(Ascent& ascent, const std::vector<Track>& tracks,
                                                 std::vector<Summit> seeds) {
  constexpr int kMostWalks = 8;  // in each direction, of one profile
  const std::size_t each = ascent.density().has_dear_values() ? 1 : 2;  // starts for a point
  std::vector<Eigen::VectorXd> places;
  for (const Summit& seed : seeds) places.push_back(seed.at);
  const std::vector<double> heights = heights_at(ascent.on_values, places);
  for (std::size_t i = 0; i < seeds.size(); ++i) seeds[i].height = heights[i];
  const double top = heights[0];
  require(top > -kInfinity, "a profile must start where the model can be solved");
  const auto point_at = [&](const Track& track, Summit summit) {
    const double value = track.settle(summit);
    return ProfilePoint{value, top - summit.height, std::move(summit)};
  };
  std::vector<Envelope> envelopes(tracks.size());
  for (int round = 0; round < kMostWalks; ++round) {
    std::vector<ProfileWalk> walks;
    std::vector<std::size_t> owners;
    for (std::size_t i = 0; i < tracks.size(); ++i) {
      for (const Summit& seed : seeds) {
        const ProfilePoint from = point_at(tracks[i], seed);
        if (!envelopes[i].lies_below(from)) continue;
        envelopes[i].begin(from);
        for (const int side : {-1, 1}) {
          walks.emplace_back(ascent.logged, tracks[i].course, side, top, seed);
          owners.push_back(i);
        }
        break;
      }
    }
    if (walks.empty()) break;
    while (true) {
      const std::vector<Index> walking =
          those(Index(walks.size()), [&](Index i) { return !walks[i].done; });
      if (walking.empty()) break;
      std::vector<Start> starts;
      for (const Index i : walking) walks[i].propose(starts, each);
      std::vector<Summit> found = ascent.run(starts, {1e-3, 100});
      for (std::size_t i = 0; i < walking.size(); ++i) {
        ProfileWalk& walk = walks[walking[i]];
        const Track& track = tracks[owners[walking[i]]];
        Envelope& envelope = envelopes[owners[walking[i]]];
        Summit &first = found[each * i], &last = found[each * (i + 1) - 1];
        Summit& better = last.height > first.height ? last : first;
        if (better.height == -kInfinity) better = {starts[each * i].at};
        ProfilePoint point = point_at(track, std::move(better));
        if (walk.take(point.summit)) {
          point.summit.memo.reset();
          if (point.fall == kInfinity) walk.is_lost = runs_out(ascent, point.summit.at);
          const auto stop = track.stops && !walk.done
                                ? track.stops(walk.side, envelope.end(walk.side), point)
                                : std::nullopt;
          if (stop) walk.done = true, walk.is_lost = *stop;
          if (!walk.is_lost) envelope.extend(walk.side, point);
          walk.done |= point.fall >= envelope.earlier_fall(point.value);
        }
        if (walk.is_lost) envelope.lose(walk.side);
      }
    }
  }
  std::vector<LikelihoodProfile> all;
  for (const Envelope& envelope : envelopes) all.push_back(envelope.merged());
  return all;
}

// The unknown whose bound holds the quantity with these slopes far more tightly than the data do,
// or -1. `own` is the profile's own unknown, if it has one.
inline int stopper_at(Ascent& ascent, const Eigen::VectorXd& values, int own,
                      const std::function<Eigen::VectorXd(const Eigen::VectorXd&)>& slopes_at) {
  constexpr double kTighter = 3;  // in sd
  constexpr double kReach = 3;    // how many spans a wider prior might let an unknown move
  const Index d = values.size();
  const std::vector<Index> bounded = those(d, [&](Index k) {
    const Axis& axis = ascent.linear.axes[k];
    const double near = ascent.unknowns.each[k].is_on_logs() ? 1e-9 * values[k] : 1e-9 * axis.width;
    return k != own && std::min(values[k] - axis.low, axis.high - values[k]) <= near;
  });
  if (bounded.empty()) return -1;
  Eigen::MatrixXd precision = ascent.information(values);
  if (precision.size() == 0) return -1;
  Eigen::VectorXd spans = spans_at(ascent.linear, values);
  for (Index k = 0; k < d; ++k) {
    if (ascent.unknowns.each[k].is_on_logs()) spans[k] = values[k];
  }
  spans *= kReach;
  precision = spans.asDiagonal() * precision * spans.asDiagonal();
  precision.diagonal() = precision.diagonal().array() * (1 + 1e-12) + 1;
  const Eigen::VectorXd slopes = slopes_at(values).cwiseProduct(spans);
  const Eigen::VectorXd free = Eigen::LLT<Eigen::MatrixXd>(precision).solve(slopes);
  for (const Index k : bounded) precision(k, k) *= 1e30;
  const Eigen::VectorXd held = Eigen::LLT<Eigen::MatrixXd>(precision).solve(slopes);
  if (!(slopes.dot(free) > kTighter * kTighter * slopes.dot(held))) return -1;
  return int(*std::max_element(bounded.begin(), bounded.end(), [&](Index a, Index b) {
    return std::abs(free[a]) < std::abs(free[b]);
  }));
}

inline void find_stoppers(Ascent& ascent, LikelihoodProfile& profile, int own,
                          const std::function<Eigen::VectorXd(const Eigen::VectorXd&)>& slopes_at) {
  for (ProfilePoint& point : profile.points) {
    if (point.fall > kSameHeight && point.fall < kInfinity)
      point.stopper = stopper_at(ascent, point.summit.at, own, slopes_at);
  }
}

inline std::vector<Summit> seeds_among(const std::vector<Summit>& summits,
                                       const Uncertainty& spread, Index dimension) {
  require(!summits.empty() && summits[0].at.size() == dimension && spread.sd.size() == dimension &&
              spread.alone.size() == dimension,
          "a profile needs a value and an sd for each unknown");
  return leading(summits, 0.5 * ProfileWalk::kFurthest * ProfileWalk::kFurthest);
}

// A quantity as a coordinate: its logarithm, if it has one sign all over the priors.
struct QuantityAxis {
  QuantityMap coordinate;
  double sign = 0;  // 0 if it is not logged
  double centre = 0, unit = 1;

  QuantityAxis(const QuantityMap& quantity, Ascents& ascents, const Eigen::VectorXd& best) {
    constexpr Index kDraws = 256;
    const Sets draws = ascents.unknowns.draw(kDraws, 0, ascents.workers);
    const Eigen::MatrixXd at_draws =
        quantity(Eigen::Map<const Eigen::MatrixXd>(draws.row(0), kDraws, best.size()).transpose());
    const double at_best = quantity(best)(0, 0);
    require(std::isfinite(at_best), "a profile needs a quantity that is finite at the best fit");
    std::vector<double> seen{at_best};
    for (const double value : at_draws.reshaped()) {
      if (std::isfinite(value)) seen.push_back(value);
    }
    std::sort(seen.begin(), seen.end());
    sign = at_best == 0 ? 0 : seen.front() >= 0 ? 1 : seen.back() <= 0 ? -1 : 0;
    coordinate = [quantity, s = sign](const Eigen::MatrixXd& values) -> Eigen::MatrixXd {
      if (s == 0) return quantity(values);
      return quantity(values).unaryExpr([s](double x) { return s * std::log(s * x); });
    };
    centre = coordinate(best)(0, 0);
    const double spread = seen[3 * seen.size() / 4] - seen[seen.size() / 4];
    if (sign == 0 && spread + std::abs(at_best) > 0) unit = std::max(spread, std::abs(at_best));
  }

  double value_at(double at) const { return sign == 0 ? at : sign * std::exp(sign * at); }
};

// Whether a small change of some unknown, within its bounds, moves the quantity on by `least`.
inline bool can_move_on(const BoundedChart& chart, const QuantityMap& quantity,
                        const Eigen::VectorXd& values, int side, double least) {
  constexpr double kShare = 0.1;  // of a unit
  const Eigen::VectorXd here = chart.locate(values);
  Eigen::MatrixXd points(here.size(), 2 * here.size());
  for (Index i = 0; i < points.cols(); ++i) {
    Eigen::VectorXd moved = here;
    moved[i / 2] += (i % 2 ? kShare : -kShare) * chart.axes[i / 2].unit(here[i / 2], 0);
    points.col(i) = chart.values_at(chart.clamp(moved));
  }
  return (side * (quantity(points).array() - quantity(values)(0, 0)) > least).any();
}

}  // namespace detail

ODEVAR_ENTRY std::vector<LikelihoodProfile> profiles(Ascents& ascents,
                                                     const std::vector<Summit>& summits,
                                                     const Uncertainty& uncertainty,
                                                     const std::vector<int>& indices) {
  const Index d = ascents.unknowns.size();
  const std::vector<Summit> seeds = detail::seeds_among(summits, uncertainty, d);
  const Eigen::VectorXd& best = summits[0].at;
  Ascent& ascent = ascents.under(detail::roaming_solver(ascents, best));
  const Eigen::VectorXd place = ascent.logged.locate(best);
  std::vector<detail::Track> tracks;
  for (const int k : indices) {
    require(k >= 0 && k < d, "a profile's unknown is out of range");
    const Axis& axis = ascent.logged.axes[k];
    const bool is_logged = ascent.logged.is_logged(k);
    const double sd = uncertainty.sd[k] / (is_logged ? std::abs(best[k]) : 1);
    const double step = detail::ProfileWalk::step_for(sd, axis.unit(place[k], kInfinity));
    tracks.push_back({{k, is_logged, step, axis.centre}, [k](Summit& at) { return at.at[k]; }});
  }
  std::vector<LikelihoodProfile> all = detail::walk_along(ascent, tracks, seeds);
  for (std::size_t i = 0; i < all.size(); ++i) {
    detail::find_stoppers(ascent, all[i], indices[i], [&](const Eigen::VectorXd&) {
      return Eigen::VectorXd(Eigen::VectorXd::Unit(d, indices[i]));
    });
  }
  return all;
}

ODEVAR_ENTRY LikelihoodProfile profile_of(Ascents& ascents, const std::vector<Summit>& summits,
                                          const Uncertainty& uncertainty,
                                          const QuantityMap& quantity) {
  // The tether's slack, in the quantity's sd and at most in its unit. A tighter one slows climbs.
  constexpr double kSlack = 0.2, kMostSlack = 0.02;
  constexpr double kTaut = 30;  // slacks: a pull that no likelihood within reach resists
  const Index d = ascents.unknowns.size();
  std::vector<Summit> seeds = detail::seeds_among(summits, uncertainty, d);
  const Eigen::VectorXd& best = summits[0].at;
  const SolverRequest solver = detail::roaming_solver(ascents, best);
  Ascent& plain = ascents.under(solver);
  const detail::QuantityAxis axis(quantity, ascents, best);
  const auto slopes_at = [&](const Eigen::VectorXd& values) -> Eigen::VectorXd {
    const Eigen::VectorXd gaps = detail::gaps_at(plain.linear, values, uncertainty.alone);
    return detail::slopes_of(axis.coordinate, values, gaps).transpose();
  };
  const double sd = uncertainty_of(plain.information(best), detail::spans_at(plain.linear, best),
                                   slopes_at(best).transpose())
                        .of_quantities[0];
  const double slack = std::min(sd > 0 ? kSlack * sd : kInfinity, kMostSlack * axis.unit);

  detail::Densities tethered = ascents.densities;
  tethered.under = [&](const SolverRequest& request) {
    return std::make_unique<detail::Tethered>(ascents.densities.under(request), axis.coordinate,
                                              slack);
  };
  Unknowns with_target = ascents.unknowns;
  with_target.each.push_back(Prior::uniform(-1e100, 1e100));
  Ascents held(tethered, ascents.given, with_target, ascents.objective, ascents.workers);
  const auto coordinate_at = [&](const Summit& at) { return axis.coordinate(at.at.head(d))(0, 0); };
  std::vector<Summit> from;
  for (Summit& seed : seeds) {
    const double target = coordinate_at(seed);
    seed.at.conservativeResize(d + 1);
    if (std::isfinite(seed.at[d] = target)) from.push_back(seed);
  }

  detail::Track track;
  track.course = {int(d), axis.sign != 0, detail::ProfileWalk::step_for(sd, axis.unit),
                  axis.centre};
  track.settle = [&](Summit& summit) {
    if (summit.height == -kInfinity) return axis.value_at(summit.at[d]);
    const double at = coordinate_at(summit), miss = (at - summit.at[d]) / slack;
    summit.height += 0.5 * miss * miss;
    return axis.value_at(at);
  };
  // The quantity stays behind its target at the end of its range, and at a jump in the likelihood.
  track.stops = [&](int side, const ProfilePoint& before,
                    const ProfilePoint& now) -> std::optional<bool> {
    const double at = coordinate_at(now.summit);
    if (side * (now.summit.at[d] - at) < kTaut * slack ||
        side * (at - coordinate_at(before.summit)) > 1e-3 * slack)
      return {};
    return detail::can_move_on(plain.logged, axis.coordinate, now.summit.at.head(d), side, slack);
  };
  LikelihoodProfile profile = detail::walk_along(held.under(solver), {track}, from)[0];
  for (ProfilePoint& point : profile.points) {
    point.summit.at.conservativeResize(d);
    point.summit.height = summits[0].height - point.fall;
  }
  detail::find_stoppers(plain, profile, -1, slopes_at);
  return profile;
}
#endif

}  // namespace odevar
