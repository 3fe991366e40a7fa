// A summit of the posterior as a normal distribution, in the sampler's coordinates.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/optimize/modes.hpp"

namespace odevar {

struct Mode {
  Eigen::VectorXd at;
  Eigen::MatrixXd covariance;
  double height;                   // of the log posterior, with the evidence left in
  double log_mass;                 // roughly
  Eigen::MatrixXd curvature = {};  // at the summit; the covariance may have been narrowed since
};

// The values at free points, with a column for each.
inline Sets values_at(const Priors& priors, const std::vector<Eigen::VectorXd>& points) {
  Sets sets(priors.size(), Index(points.size()));
  Pack unused = 0.0;
  for (Index k = 0; k < sets.dimension; ++k) {
    for (Index i = 0; i < sets.count; ++i)
      sets.row(k)[i] = priors.each[k].constrain(points[i][k], unused)[0];
  }
  return sets;
}

namespace detail {
using LogLikelihoods = std::function<std::vector<double>(Points)>;
}

struct Modes {
  enum Verdict {
    agreed,  // the first climbs bore out one summit, at which every unknown matters
    open,    // they leave doubt
    searched,
    doubtful,  // the search ran out of work before other starts bore out its best
  };
  std::vector<Mode> modes;  // those that may hold mass, heaviest first
  Verdict verdict = open;
  Index effort = 1;      // of the search that found them
  Index reopenings = 0;  // times that chains have shown it a heavier mode

  std::string label() const { return std::to_string(effort) + std::string(reopenings, '+'); }
};

inline std::vector<Eigen::VectorXd> places_of(const std::vector<Mode>& modes) {
  std::vector<Eigen::VectorXd> points;
  for (const Mode& mode : modes) points.push_back(mode.at);
  return points;
}

// Whether any of these values lies where a normal distribution of that shape has its draws.
inline bool has_draws(const Mode& mode, const Sets& sets, const Priors& priors) {
  const Index d = mode.at.size();
  Eigen::MatrixXd offsets(d, sets.count);
  for (Index k = 0; k < d; ++k) {
    for (Index i = 0; i < sets.count; ++i)
      offsets(k, i) = priors.each[k].unconstrain(sets.row(k)[i])[0] - mode.at[k];
  }
  offsets = detail::solve_lower(detail::Cholesky(mode.covariance).root, std::move(offsets));
  for (Index i = 0; i < sets.count; ++i) {
    if (offsets.col(i).squaredNorm() < 4 * double(d + 2)) return true;
  }
  return false;
}

// Empty if the curvature is of no use.
inline std::optional<Mode> laplace_at(const Summit& summit, const Chart& chart) {
  Eigen::MatrixXd precision = summit.curvature;
  const Index d = summit.at.size();
  // Where neither the data nor the prior curves, the prior's width still bounds the mode's.
  for (Index k = 0; k < d; ++k)
    precision(k, k) += 1e-12 * precision(k, k) + 0.05 / (chart.axes[k].width * chart.axes[k].width);
  const detail::Cholesky cholesky(precision);
  const double log_volume = 0.5 * kLogTwoPi * double(d) - cholesky.log_volume();
  Mode mode{summit.at, cholesky.inverse(), summit.height, summit.height + log_volume, precision};
  const bool is_sound =
      cholesky.is_definite && std::isfinite(mode.log_mass) && mode.covariance.allFinite();
  return is_sound ? std::optional(mode) : std::nullopt;
}

// Columns whose outer products add up to a covariance, the widest beside its prior first.
inline Eigen::MatrixXd main_directions(Eigen::MatrixXd left, const Chart& chart) {
  const Index d = left.rows();
  Eigen::MatrixXd directions = Eigen::MatrixXd::Zero(d, d);
  Eigen::ArrayXd units(d);
  for (Index k = 0; k < d; ++k) units[k] = chart.axes[k].width * chart.axes[k].width;
  for (Index j = 0, widest; j < d && (left.diagonal().array() / units).maxCoeff(&widest) > 0; ++j) {
    directions.col(j) = left.col(widest) / std::sqrt(left(widest, widest));
    detail::add_outer(left, -1, directions.col(j));
    left.row(widest).setZero();
    left.col(widest).setZero();
  }
  return directions;
}

// The curvature at a summit knows nothing of a ridge's turning or a cliff nearby. This shortens
// each main direction until one sd along it stays on the mode. The mass that is cut off may lie
// around the bend, so it is believed up to a point. False if no length will do, as where rounding
// hides the width of a funnel's neck.
inline bool narrow_to_fit(Mode& mode, Surface& surface) {
  constexpr double kShares[] = {1, 0.4, 0.15, 0.05, 1e-2, 1e-3, 1e-5, 1e-8, 1e-11};
  constexpr double kMostFall = 4, kMostCredit = 3;  // the last for each direction, in log mass
  Eigen::MatrixXd directions = main_directions(mode.covariance, surface.chart);
  std::vector<Index> open = spaced(directions.cols(), directions.cols());
  bool fits = true;
  for (std::size_t level = 0; level < std::size(kShares) && !open.empty(); ++level) {
    const double share = kShares[level];
    std::vector<Spot> spots;
    for (const Index j : open) {
      for (const double side : {-share, share})
        spots.push_back({mode.at + side * directions.col(j)});
    }
    std::vector<Spot*> all;
    for (Spot& spot : spots) all.push_back(&spot);
    surface.measure(all);
    std::vector<Index> too_long;
    for (std::size_t i = 0; i < open.size(); ++i) {
      const double better = std::max(spots[2 * i].height, spots[2 * i + 1].height);
      const bool stays = better > mode.height - kMostFall;
      if (!stays && level + 1 < std::size(kShares)) {
        too_long.push_back(open[i]);
        continue;
      }
      fits &= stays;
      directions.col(open[i]) *= share;
      mode.log_mass += std::min(std::log(share) + kMostCredit, 0.0);
    }
    open = std::move(too_long);
  }
  mode.covariance = detail::outer(directions, directions);
  return fits;
}

}  // namespace odevar
