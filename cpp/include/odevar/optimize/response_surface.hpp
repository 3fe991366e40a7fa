// Climbs a log likelihood that can only be estimated, by quadratics fitted to estimates around the
// present point (response surfaces; Box and Wilson 1951).
//
// The points come in mirrored pairs. Their differences give each row's slope, whose outer products
// are a first guess at the curvature (Berndt, Hall, Hall and Hausman 1974). Their sums correct that
// as far as they can: wholly with few unknowns, and little with dozens.
#pragma once

#include <functional>

#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/random.hpp"

namespace odevar::detail {

// In free coordinates.
struct Hill {
  Eigen::VectorXd at;
  Eigen::MatrixXd root;  // of the covariance, with a column for each direction that may move
  // Along those columns: of the objective, and of its prior alone. Empty at first.
  Eigen::MatrixXd curvature = {}, prior_curvature = {};
  Eigen::VectorXd before = {};  // where the latest step began
  double height = -kInfinity, log_likelihood = -kInfinity;
  double variance = 1;  // of one estimate
  double particles = 256;
  double rounds = 0;
  bool is_at_rest = false, is_lost = false;
};

class ResponseSurface {
 public:
  struct Estimates {
    Eigen::MatrixXd rows;  // (rows, points)
    double cost;           // for each particle of one estimate
  };
  std::function<Estimates(const Eigen::MatrixXd& points, int particles, std::uint64_t key)>
      estimate;
  std::function<Eigen::VectorXd(const Eigen::MatrixXd& points)> log_prior;
  Eigen::VectorXd widths;  // of the priors, which bound a hill's where nothing else does
  double work_of_round;    // to which cheap estimates are multiplied, and made more precise
  double cost = 1;         // the latest
  double work = 0;

  static constexpr Index kRepeats = 12;  // at the point itself

  // One round. `key` is the hill's own.
  void climb(Hill& hill, std::uint64_t key) {
    key = derive_key(key, Purpose::move, std::uint64_t(hill.rounds++));
    const double former = hill.height;
    appraise(hill, key);
    if (hill.height == -kInfinity && hill.before.size() == 0) {
      hill.is_lost = !adjust_particles(hill, 1);
      return;
    }
    if (!(hill.height > former - 1 - 2 * std::sqrt(hill.variance)) && hill.before.size() > 0) {
      hill.at = (hill.at + hill.before) / 2;
      // The former height may have been luck, so it is held to less each time.
      hill.height = hill.height > -kInfinity ? (hill.height + former) / 2 : former;
      return;
    }
    if (hill.root.cols() > 0) return step(hill, ~key);
    hill.is_at_rest = !adjust_particles(hill, wanted_variance(hill));
  }

  // Sets the heights and the variance.
  void appraise(Hill& hill, std::uint64_t key) {
    const Eigen::ArrayXd values =
        estimated(hill.at.replicate(1, kRepeats), hill, key).colwise().sum();
    const double peak = values.maxCoeff();
    hill.log_likelihood = peak > -kInfinity ? peak + std::log((values - peak).exp().mean()) : peak;
    hill.height = hill.log_likelihood + log_prior(hill.at)[0];
    // A lost filter counts as a very low one.
    const Eigen::ArrayXd bounded = values.max(peak - kFarBelow);
    mean_at_centre_ = bounded.mean();
    hill.variance = peak > -kInfinity ? (bounded - mean_at_centre_).square().sum() / (kRepeats - 1)
                                      : kFarBelow * kFarBelow;
  }

  // Towards that variance. Returns whether they were far too few, and are now more.
  bool adjust_particles(Hill& hill, double wanted) const {
    constexpr double kLeast = 128, kMost = 65'536, kMostWork = 2e9, kMostGrowth = 4;
    const double ratio = hill.variance / wanted, before = hill.particles;
    const double most = std::clamp(kMostWork / cost, kLeast, kMost);
    // The variance is itself rough.
    const double factor = std::clamp(std::pow(ratio, 0.75), 0.5, kMostGrowth);
    hill.particles = double(round_up(Index(std::clamp(before * factor, kLeast, most)), kTile));
    hill.variance *= before / hill.particles;
    return ratio > 2 && hill.particles > 1.2 * before;
  }

 private:
  static constexpr double kFarBelow = 30;
  static constexpr Index kMostPairs = 200;

  Eigen::MatrixXd estimated(const Eigen::MatrixXd& points, const Hill& hill, std::uint64_t key) {
    Estimates found = estimate(points, int(hill.particles), key);
    cost = found.cost;
    work += cost * hill.particles * double(points.cols());
    return std::move(found.rows);
  }

  double wanted_variance(const Hill& hill) const {
    constexpr double kLeast = 0.05;
    return std::clamp(2 * kMostPairs * cost * hill.particles * hill.variance / work_of_round,
                      kLeast, 1.0);
  }

  // The pairs that did not fail.
  struct Design {
    Eigen::MatrixXd offsets;  // along the root's columns
    Eigen::MatrixXd odd;      // half the difference: (pairs, rows, then the prior)
    Eigen::VectorXd falls;    // of the objective, from the centre to the pair's mean
  };

  Design try_pairs(const Hill& hill, Index pairs, double radius, std::uint64_t key) {
    Eigen::MatrixXd offsets(hill.root.cols(), pairs), points(hill.at.size(), 2 * pairs);
    RandomStream stream(key, 0);
    for (double& offset : offsets.reshaped()) offset = radius * stream.normal()[0];
    const Eigen::MatrixXd moves = product(hill.root, offsets);
    for (Index i = 0; i < 2 * pairs; ++i)
      points.col(i) = hill.at + (i % 2 ? -1.0 : 1.0) * moves.col(i / 2);
    const Eigen::MatrixXd rows = estimated(points, hill, key);
    const Eigen::VectorXd priors = log_prior(points);
    const double centre = mean_at_centre_ + log_prior(hill.at)[0];
    Design design{offsets, Eigen::MatrixXd(pairs, rows.rows() + 1), Eigen::VectorXd(pairs)};
    Index kept = 0;
    for (Index i = 0, a = 0, b = 1; i < pairs; ++i, a += 2, b += 2) {
      const double mean = (rows.col(a).sum() + priors[a] + rows.col(b).sum() + priors[b]) / 2;
      if (!std::isfinite(mean)) continue;
      design.offsets.col(kept) = offsets.col(i);
      for (Index t = 0; t < rows.rows(); ++t) design.odd(kept, t) = (rows(t, a) - rows(t, b)) / 2;
      design.odd(kept, rows.rows()) = (priors[a] - priors[b]) / 2;
      design.falls[kept++] = centre - mean;
    }
    return {design.offsets.leftCols(kept), design.odd.topRows(kept), design.falls.head(kept)};
  }

  void step(Hill& hill, std::uint64_t key) {
    const Index d = hill.root.cols(), least = 3 * d + 10;
    const double affordable =
        std::min(work_of_round / (2 * cost * hill.particles), 1.0 * kMostPairs);
    // Wide enough to rise above the noise, and narrow enough to be quadratic.
    const double radius = std::sqrt(std::clamp(1.5 * std::sqrt(hill.variance), 0.3, 1.0) *
                                    std::min(8 / double(d), 1.0));
    const Design design = try_pairs(hill, std::max(Index(affordable), least), radius, key);
    if (design.falls.size() < 2 * d + 4) {
      hill.is_lost = !adjust_particles(hill, 1) && hill.root.norm() < 1e-8 * widths.norm();
      return rebase(hill, 0.5 * Eigen::MatrixXd::Identity(d, d));
    }
    const Eigen::MatrixXd spread = inverse_of(outer(design.offsets, design.offsets));
    const Eigen::MatrixXd slopes = product(spread, product(design.offsets, design.odd));
    hill.prior_curvature = along(hill, prior_curvatures(hill));
    Eigen::MatrixXd guess = outer_products(design, slopes, spread) + hill.prior_curvature;
    if (hill.curvature.size() > 0) guess = (guess + hill.curvature) / 2;
    hill.curvature = without_negative_part(corrected(guess, design, hill.variance));
    move(hill, slopes.rowwise().sum(), hill.variance / 2 * spread.trace());
  }

  // `doubt` is the summed variance of the slopes.
  void move(Hill& hill, const Eigen::VectorXd& slope, double doubt) const {
    constexpr double kLeastCurvature = 0.25;  // so that the sds at most double in a round
    constexpr double kFloor = 0.25, kSettledRatio = 3;
    const double d = double(slope.size());
    Spectrum spectrum =
        spectrum_of(hill.curvature + along(hill, kFloor * widths.array().square().inverse()));
    const bool is_steady = spectrum.values.minCoeff() > 1 / (kSettledRatio + d / 8) &&
                           spectrum.values.maxCoeff() < kSettledRatio + d / 8;
    const Eigen::MatrixXd turn = with_columns_scaled(
        spectrum.axes, spectrum.values.cwiseMax(kLeastCurvature).cwiseSqrt().cwiseInverse());
    Eigen::VectorXd step = inner(turn, slope);
    const double gain = step.squaredNorm() / 2, reach = std::max(3.0, std::sqrt(d));
    step *= std::min(reach / (step.norm() + 1e-300), 1.0);
    rebase(hill, turn);
    hill.before = hill.at;
    hill.at += product(hill.root, step);
    // Far from the top, a rough estimate shows the way as well.
    const bool is_noisy = adjust_particles(hill, std::max(wanted_variance(hill), gain / 4));
    hill.is_at_rest = is_steady && !is_noisy && gain < 0.1 * std::sqrt(d) + doubt;
  }

  static void rebase(Hill& hill, const Eigen::MatrixXd& turn) {
    hill.root = product(hill.root, turn);
    for (Eigen::MatrixXd* each : {&hill.curvature, &hill.prior_curvature}) {
      if (each->size() > 0) *each = inner(turn, product(*each, turn));
    }
  }

  static Eigen::MatrixXd inverse_of(const Eigen::MatrixXd& symmetric) {
    Spectrum spectrum = spectrum_of(symmetric);
    spectrum.values = spectrum.values.cwiseInverse();
    return spectrum.matrix();
  }

  static Eigen::MatrixXd along(const Hill& hill, const Eigen::VectorXd& diagonal) {
    return product(with_columns_scaled(hill.root.transpose(), diagonal), hill.root);
  }

  Eigen::VectorXd prior_curvatures(const Hill& hill) const {
    constexpr double kShare = 1e-3;
    const Index d = hill.at.size();
    Eigen::MatrixXd points = hill.at.replicate(1, 2 * d + 1);
    for (Index i = 0; i < 2 * d; ++i)
      points(i / 2, i) += (i % 2 ? -kShare : kShare) * widths[i / 2];
    const Eigen::VectorXd values = log_prior(points);
    Eigen::VectorXd found(d);
    for (Index k = 0; k < d; ++k) {
      const double bend = 2 * values[2 * d] - values[2 * k] - values[2 * k + 1];
      found[k] = bend > 0 && bend < kInfinity ? bend / std::pow(kShare * widths[k], 2) : 0;
    }
    return found;
  }

  // Of the rows' slopes, less what their noise adds.
  static Eigen::MatrixXd outer_products(const Design& design, const Eigen::MatrixXd& slopes,
                                        const Eigen::MatrixXd& spread) {
    const Index rows = slopes.cols() - 1;
    const Eigen::MatrixXd misfit = design.odd - inner(design.offsets, slopes);
    const double noise =
        misfit.leftCols(rows).squaredNorm() / double(misfit.rows() - slopes.rows());
    const Eigen::MatrixXd own = slopes.leftCols(rows);
    return without_negative_part(outer(own, own) - noise * spread);
  }

  // By kernel ridge regression of what the guess leaves of the falls.
  static Eigen::MatrixXd corrected(const Eigen::MatrixXd& guess, const Design& design,
                                   double variance) {
    const Eigen::MatrixXd& z = design.offsets;
    const Eigen::MatrixXd pushed = product(guess, z);
    Eigen::VectorXd left = 2 * design.falls;
    for (Index i = 0; i < left.size(); ++i) left[i] -= z.col(i).dot(pushed.col(i));
    const double noise = 2 * variance + 1e-2 * left.squaredNorm() / double(left.size()) + 1e-4;
    Eigen::MatrixXd kernel = inner(z, z).array().square();
    const double size = std::max(left.squaredNorm() / double(left.size()) - noise, noise) /
                        kernel.diagonal().mean();
    // All falls share the error of the centre's mean.
    kernel = (size * kernel).array() + 2 * noise / kRepeats;
    kernel.diagonal().array() += noise;
    return guess + size * outer(with_columns_scaled(z, Cholesky(kernel).solve(left)), z);
  }

  double mean_at_centre_ = 0;
};

}  // namespace odevar::detail
