// Profile likelihoods: the best height at each value of one unknown.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/optimize/profile_envelope.hpp"
#include "odevar/optimize/profile_interval.hpp"
#include "odevar/optimize/profile_walk.hpp"
#include "odevar/optimize/separate_optima.hpp"

namespace odevar {

// Each goes out to a fall that suffices for 99.9%, or to a bound. `summits` are a search's, best
// first, and `uncertainty` is the first one's. Any that lies above a profile is walked from too.
ODEVAR_ENTRY std::vector<LikelihoodProfile> profiles(Ascents& ascents,
                                                     const std::vector<Summit>& summits,
                                                     const Uncertainty& uncertainty,
                                                     const std::vector<int>& indices);

#if ODEVAR_DEFINES(OPTIMIZE)
namespace detail {

// Where a climb has ended, as a point of a profile.
struct Landing {
  double value;
  Summit summit;          // with any height that a constraint took
  bool is_last = false;   // the value can go no further
  bool is_stuck = false;  // although it is not at the end of its range
};

// What is walked along.
struct Track {
  ProfileWalk::Course course;
  // The second argument is the walk's last point, or null for its first.
  std::function<Landing(Summit, const ProfilePoint*)> land;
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
  const auto point_at = [&](Landing landing) {
    landing.summit.memo.reset();
    return ProfilePoint{landing.value, top - landing.summit.height, std::move(landing.summit)};
  };
  std::vector<Envelope> envelopes(tracks.size());
  for (int round = 0; round < kMostWalks; ++round) {
    std::vector<ProfileWalk> walks;
    std::vector<std::size_t> owners;
    for (std::size_t i = 0; i < tracks.size(); ++i) {
      for (const Summit& seed : seeds) {
        const ProfilePoint from = point_at(tracks[i].land(seed, nullptr));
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
        const Landing landing = track.land(std::move(better), &envelope.end(walk.side));
        if (walk.take(landing.summit)) {
          const ProfilePoint point = point_at(landing);
          if (point.fall == kInfinity) walk.is_lost = runs_out(ascent, point.summit.at);
          if (landing.is_last && !walk.done) walk.done = true, walk.is_lost = landing.is_stuck;
          if (!walk.is_lost || point.fall < kInfinity) envelope.extend(walk.side, point);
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
  // The curvature for steps will do, and can cost far less than the information.
  Eigen::MatrixXd precision = climb(ascent.on_values, {{values}}, {0, 0})[0].curvature;
  if (precision.size() == 0) return -1;
  Eigen::VectorXd spans = spans_at(ascent.linear, values);
  for (Index k = 0; k < d; ++k) {
    if (ascent.unknowns.each[k].is_on_logs()) spans[k] = values[k];
  }
  spans *= kReach;
  precision = spans.asDiagonal() * precision * spans.asDiagonal();
  precision.diagonal() = precision.diagonal().array() * (1 + 1e-12) + 1;
  const Eigen::VectorXd slopes = slopes_at(values).cwiseProduct(spans);
  const Eigen::VectorXd free = Cholesky(precision).solve(slopes);
  for (const Index k : bounded) precision(k, k) *= 1e30;
  const Eigen::VectorXd held = Cholesky(precision).solve(slopes);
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
  const double stride = detail::ProfileWalk::stride_for(ascent.density());
  std::vector<detail::Track> tracks;
  for (const int k : indices) {
    require(k >= 0 && k < d, "a profile's unknown is out of range");
    const Axis& axis = ascent.logged.axes[k];
    const bool is_logged = ascent.logged.is_logged(k);
    const double sd = uncertainty.sd[k] / (is_logged ? std::abs(best[k]) : 1);
    const double step = detail::ProfileWalk::step_for(stride, sd, axis.unit(place[k], kInfinity));
    tracks.push_back(
        {{k, is_logged, step, axis.centre, stride}, [k](Summit end, const ProfilePoint*) {
           return detail::Landing{end.at[k], std::move(end)};
         }});
  }
  std::vector<LikelihoodProfile> all = detail::walk_along(ascent, tracks, seeds);
  for (std::size_t i = 0; i < all.size(); ++i) {
    detail::find_stoppers(ascent, all[i], indices[i], [&](const Eigen::VectorXd&) {
      return Eigen::VectorXd(Eigen::VectorXd::Unit(d, indices[i]));
    });
  }
  return all;
}

#endif

}  // namespace odevar
