// The best fit of random dynamics, its curvature, and its profiles.
#pragma once

#include "odevar/fitting/with_particles.hpp"
#include "odevar/numerics/dense.hpp"

namespace odevar::detail {

// Points are the columns of sets, in the unknowns' own values.
struct NoisyPoints {
  Sets values;
  std::vector<double> heights = {}, log_likelihoods = {};
};

struct Spreads {
  Eigen::VectorXd sd, alone;  // the second if all others were known. Infinite where it is flat
  Eigen::MatrixXd correlation;
};

struct NoisyOptimum {
  NoisyPoints ends;  // of the starts, best first
  std::vector<Index> summits = {};
  bool is_at_rest = false;
  double error = 0;  // of the best log likelihood
  // These are empty if the best end is no summit.
  Spreads spreads = {}, of_likelihood = {};
  Sets draws = {};  // see draws_by_curvature
  Halving halving = {};
};

// From the sampling's hints, and from so many draws of the priors.
ODEVAR_ENTRY NoisyOptimum optimize_by_particles(const Sampling& sampling,
                                                const SolverRequest& solver, bool with_prior,
                                                Index draws);

// Out to the 99.9% limits or the priors' bounds, in rising order of that unknown.
ODEVAR_ENTRY NoisyPoints profile_by_particles(const Sampling& sampling, const SolverRequest& solver,
                                              bool with_prior, const std::vector<double>& best,
                                              const Spreads& spreads, Index unknown);

// From the normal distribution about a best fit in free coordinates, and so within the bounds.
ODEVAR_ENTRY Sets draws_by_curvature(const Priors& priors, const std::vector<double>& best,
                                     const Spreads& spreads, std::uint64_t seed);

#if ODEVAR_DEFINES(RANDOM)
inline NoisyPoints points_of(const std::vector<Hill>& hills, const FreeScale& scale) {
  Eigen::MatrixXd places(hills[0].at.size(), Index(hills.size()));
  NoisyPoints points;
  for (const Hill& hill : hills) {
    places.col(Index(points.heights.size())) = hill.at;
    points.heights.push_back(hill.height);
    points.log_likelihoods.push_back(hill.log_likelihood);
  }
  points.values = scale.values_of(places);
  return points;
}

// From a curvature along the columns of a hill's root.
inline Spreads spreads_of(const Eigen::MatrixXd& curvature, const Hill& hill,
                          const FreeScale& scale) {
  constexpr double kFlat = 3;  // an sd, in the prior's widths, that the noise cannot tell from none
  const Eigen::MatrixXd along = inner(hill.root, Cholesky(outer(hill.root, hill.root)).inverse());
  const Eigen::ArrayXd widths = scale.widths, slopes = scale.slopes_at(hill.at);
  Eigen::MatrixXd precision = inner(along, product(curvature, along));
  precision.diagonal().array() += 1e-4 / widths.square();
  const Eigen::MatrixXd covariance = Cholesky(precision).inverse();
  const Eigen::ArrayXd sd = covariance.diagonal().array().sqrt();
  const auto in_values = [&](const Eigen::ArrayXd& free) -> Eigen::VectorXd {
    return (free > kFlat * widths).select(kInfinity, free * slopes.abs());
  };
  const Eigen::VectorXd units = (slopes < 0).select(-sd, sd).inverse();
  return {in_values(sd), in_values(precision.diagonal().array().rsqrt()),
          with_columns_scaled(with_columns_scaled(covariance, units).transpose(), units)};
}

// Its root is triangular, and only the first column moves the unknown `first`.
inline Hill hill_of(const std::vector<double>& values, const Spreads& spreads, Index first,
                    const FreeScale& scale) {
  const Priors& priors = scale.priors;
  const Index d = priors.size();
  require(Index(values.size()) == d && spreads.sd.size() == d && spreads.correlation.rows() == d &&
              spreads.correlation.cols() == d && first >= 0 && first < d,
          "a best fit needs a value, an sd and correlations for each unknown");
  Hill hill{Eigen::VectorXd(d), {}};
  for (Index k = 0; k < d; ++k) hill.at[k] = priors.each[k].unconstrain(values[k])[0];
  Eigen::VectorXd sd = scale.slopes_at(hill.at);
  for (Index k = 0; k < d; ++k) {
    const double widest = 2 * scale.widths[k];
    sd[k] = std::clamp(spreads.sd[k] / (sd[k] + 1e-300), -widest, widest);
  }
  Eigen::MatrixXd covariance =
      with_columns_scaled(with_columns_scaled(spreads.correlation, sd).transpose(), sd);
  covariance.diagonal() *= 1 + 1e-9;
  covariance.row(0).swap(covariance.row(first));
  covariance.col(0).swap(covariance.col(first));
  hill.root = Cholesky(covariance).root;
  hill.root.row(0).swap(hill.root.row(first));
  return hill;
}

ODEVAR_ENTRY NoisyOptimum optimize_by_particles(const Sampling& sampling,
                                                const SolverRequest& solver, bool with_prior,
                                                Index draws) {
  NoisySearch search(sampling, solver,
                     with_prior ? NoisyObjective::posterior : NoisyObjective::likelihood);
  const std::vector<NoisySearch::End> ends = search.search(draws);
  std::vector<Hill> hills;
  for (const NoisySearch::End& end : ends) hills.push_back(end.hill);
  const Hill& top = hills[0];
  NoisyOptimum found{points_of(hills, search.scale),
                     those(Index(ends.size()), [&](Index i) { return ends[i].is_summit; }),
                     top.is_at_rest, std::sqrt(top.variance / ResponseSurface::kRepeats)};
  if (!ends[0].is_summit) return found;
  found.spreads = spreads_of(top.curvature, top, search.scale);
  found.of_likelihood =
      spreads_of(without_negative_part(top.curvature - top.prior_curvature), top, search.scale);
  found.draws = draws_by_curvature(search.scale.priors, search.scale.values_of(top.at).values,
                                   found.spreads, sampling.settings.seed);
  found.halving = halve_step(sampling, solver, int(top.particles), found.draws);
  return found;
}

ODEVAR_ENTRY NoisyPoints profile_by_particles(const Sampling& sampling, const SolverRequest& solver,
                                              bool with_prior, const std::vector<double>& best,
                                              const Spreads& spreads, Index unknown) {
  constexpr double kFirstStride = 0.6, kLastFall = 5.42, kSlightFall = 0.15;  // the first in sds
  constexpr double kFarthest = 12;  // in the prior's widths
  constexpr int kMostPoints = 14;   // on each side
  NoisySearch search(sampling, solver,
                     with_prior ? NoisyObjective::posterior : NoisyObjective::likelihood);
  Hill top = hill_of(best, spreads, unknown, search.scale);
  const Eigen::VectorXd direction = top.root.col(0);
  top.root = top.root.rightCols(top.at.size() - 1).eval();
  const auto never = [](const Hill&) { return false; };
  search.climb(top, "profile", never);
  std::vector<Hill> hills{top};
  for (const double side : {-1.0, 1.0}) {
    std::reverse(hills.begin(), hills.end());
    Eigen::VectorXd stride = side * kFirstStride * direction;
    for (int i = 0; i < kMostPoints && hills.back().height > top.height - kLastFall; ++i) {
      const Hill last = hills.back();
      if (std::abs(last.at[unknown] - top.at[unknown]) > kFarthest * search.scale.widths[unknown])
        break;
      Hill next{last.at + stride, last.root, last.curvature};
      next.particles = last.particles;
      search.climb(next, "profile " + std::to_string(hills.size()), never);
      const bool is_flat = i > 0 && last.height - next.height < kSlightFall;
      stride = (is_flat ? 1.7 : 1.0) * (next.at - last.at);
      hills.push_back(std::move(next));
    }
  }
  NoisyPoints points = points_of(hills, search.scale);
  if (points.values.row(unknown)[0] <= points.values.row(unknown)[hills.size() - 1]) return points;
  std::reverse(hills.begin(), hills.end());
  return points_of(hills, search.scale);
}

ODEVAR_ENTRY Sets draws_by_curvature(const Priors& priors, const std::vector<double>& best,
                                     const Spreads& spreads, std::uint64_t seed) {
  constexpr Index kDraws = 1024;
  const FreeScale scale{priors};
  const Hill hill = hill_of(best, spreads, 0, scale);
  Eigen::MatrixXd normals(hill.at.size(), kDraws);
  RandomStream stream(derive_key(seed, Purpose::prior), 0);
  for (double& normal : normals.reshaped()) normal = stream.normal()[0];
  return scale.values_of(product(hill.root, normals).colwise() + hill.at);
}
#endif

}  // namespace odevar::detail
