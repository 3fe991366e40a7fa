// The profile likelihood of a function of the unknowns: a walk of the target that it is tethered
// to.
#pragma once

#include "odevar/optimize/profile.hpp"

namespace odevar {

// As profiles(). `quantity` has one row.
ODEVAR_ENTRY LikelihoodProfile profile_of(Ascents& ascents, const std::vector<Summit>& summits,
                                          const Uncertainty& uncertainty,
                                          const QuantityMap& quantity);

#if ODEVAR_DEFINES(OPTIMIZE)
namespace detail {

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

// With the target as one more unknown, which has no bounds to speak of.
inline Ascents tethered(const Ascents& ascents, const QuantityMap& quantity, double slack) {
  Densities densities = ascents.densities;
  densities.under = [inner = densities.under, quantity, slack](const SolverRequest& solver) {
    return std::make_unique<Tethered>(inner(solver), quantity, slack);
  };
  Unknowns unknowns = ascents.unknowns;
  unknowns.each.push_back(Prior::uniform(-1e100, 1e100));
  return {densities, ascents.given, unknowns, ascents.objective, ascents.workers};
}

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

ODEVAR_ENTRY LikelihoodProfile profile_of(Ascents& ascents, const std::vector<Summit>& summits,
                                          const Uncertainty& uncertainty,
                                          const QuantityMap& quantity) {
  // The tether's slack, in the quantity's sd and at most in its unit. A tighter one slows climbs.
  constexpr double kSlack = 0.2, kMostSlack = 0.02;
  // A climb's tolerance leaves this many slacks to the target. One that lags more is held back.
  constexpr double kLeastLag = 0.05;
  // The slack that then pulls it on, beside the usual one: hard enough to cross a fall of 1e7.
  constexpr double kTight = 1e-5;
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

  Ascents loose = detail::tethered(ascents, axis.coordinate, slack);
  Ascents tight = detail::tethered(ascents, axis.coordinate, kTight * slack);
  const auto coordinate_at = [&](const Summit& at) { return axis.coordinate(at.at.head(d))(0, 0); };
  std::vector<Summit> from;
  for (Summit& seed : seeds) {
    const double target = coordinate_at(seed);
    seed.at.conservativeResize(d + 1);
    if (std::isfinite(seed.at[d] = target)) from.push_back(seed);
  }

  const double stride = detail::ProfileWalk::stride_for(plain.density());
  detail::Track track;
  track.course = {int(d), axis.sign != 0, detail::ProfileWalk::step_for(stride, sd, axis.unit),
                  axis.centre, stride};
  const auto untethered = [&](Summit end, double its_slack) -> detail::Landing {
    if (end.height == -kInfinity) return {axis.value_at(end.at[d]), std::move(end)};
    const double at = coordinate_at(end), miss = (at - end.at[d]) / its_slack;
    end.height += 0.5 * miss * miss;
    return {axis.value_at(at), std::move(end)};
  };
  track.land = [&](Summit end, const ProfilePoint* before) {
    detail::Landing landing = untethered(end, slack);
    if (!before || end.height == -kInfinity) return landing;
    // A smooth profile holds the quantity back by its slope times the slack's square. A jump in the
    // likelihood, or the end of the quantity's range, does so by more.
    const double at = coordinate_at(end), lag = std::abs(end.at[d] - at);
    const double rise = std::abs(landing.summit.height - before->summit.height);
    const double run = std::max(std::abs(at - coordinate_at(before->summit)), slack);
    if (lag < slack * (kLeastLag + 3 * slack * rise / run)) return landing;
    landing =
        untethered(tight.under(solver).run({{end.at, int(d)}}, {1e-3, 100})[0], kTight * slack);
    const double left = end.at[d] - coordinate_at(landing.summit);
    landing.is_last = std::abs(left) > kLeastLag * slack;
    landing.is_stuck =
        landing.is_last && detail::can_move_on(plain.logged, axis.coordinate,
                                               landing.summit.at.head(d), left > 0 ? 1 : -1, slack);
    return landing;
  };
  LikelihoodProfile profile = detail::walk_along(loose.under(solver), {track}, from)[0];
  for (ProfilePoint& point : profile.points) {
    point.summit.at.conservativeResize(d);
    point.summit.height = summits[0].height - point.fall;
  }
  detail::find_stoppers(plain, profile, -1, slopes_at);
  return profile;
}
#endif

}  // namespace odevar
