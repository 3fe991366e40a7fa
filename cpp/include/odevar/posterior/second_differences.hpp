// A log likelihood's gradient and Hessian, by second differences on shared steps. It is for
// families that have no Gauss-Newton matrix, and costs a lane for each pair of unknowns.
#pragma once

#include "odevar/gradient/probe.hpp"
#include "odevar/numerics/dense.hpp"

namespace odevar::detail {

inline bool needs_second_differences(const Problem& problem) {
  return std::any_of(problem.experiments.begin(), problem.experiments.end(), [](const auto& each) {
    return each.observations.has_values_of(Family::density) ||
           each.observations.has_values_of(Family::time_to_event);
  });
}

class SecondDifferences {
 public:
  // Times an Evaluation's gaps, which suit first differences.
  static constexpr double kWider = 200;

  static Index lanes(Index unknowns) { return 1 + unknowns * (unknowns + 3) / 2; }

  // The point, a gap along each unknown, and the sum of each two gaps.
  SecondDifferences(const Eigen::VectorXd& at, const Eigen::VectorXd& gaps)
      : gaps_(gaps), sets_(at.size(), lanes(at.size())) {
    for (Index i = 0; i < sets_.cols(); ++i) sets_.col(i) = at;
    for (Index j = 0, pair = 1 + at.size(); j < at.size(); ++j) {
      gaps_[j] = (sets_(j, 1 + j) += gaps[j]) - at[j];
      for (Index i = 0; i <= j; ++i, ++pair) {
        sets_(i, pair) += gaps_[i];
        sets_(j, pair) += gaps_[j];
      }
    }
  }

  Reading reading;
  Probe::Request request(double likely_steps) { return {sets_.data(), &reading, likely_steps}; }

  bool is_whole() const { return reading.log_likelihood > -kInfinity && reading.gains.allFinite(); }

  // The gradient, and minus the Hessian. At the edge of where the model can be solved, an unknown
  // has neither.
  std::pair<Eigen::VectorXd, Eigen::MatrixXd> derivatives() const {
    const Index size = gaps_.size();
    const auto or_zero = [](double value) { return std::isfinite(value) ? value : 0; };
    const Eigen::VectorXd& gains = reading.gains;
    Eigen::VectorXd gradient(size);
    Eigen::MatrixXd falls(size, size);
    for (Index j = 0, pair = size; j < size; ++j) {
      for (Index i = 0; i <= j; ++i, ++pair)
        falls(i, j) = falls(j, i) =
            or_zero((gains[i] + gains[j] - gains[pair]) / gaps_[i] / gaps_[j]);
      gradient[j] = or_zero(gains[j] / gaps_[j] + 0.5 * falls(j, j) * gaps_[j]);
    }
    return {std::move(gradient), std::move(falls)};
  }

 private:
  Eigen::VectorXd gaps_;
  Eigen::MatrixXd sets_;
};

// The root of each diagonal entry's size, or 1 where that is 0.
inline Eigen::VectorXd diagonal_roots(const Eigen::MatrixXd& symmetric) {
  Eigen::VectorXd roots(symmetric.rows());
  for (Index k = 0; k < roots.size(); ++k)
    roots[k] = symmetric(k, k) == 0 ? 1 : std::sqrt(std::abs(symmetric(k, k)));
  return roots;
}

inline Eigen::MatrixXd scaled_both_ways(const Eigen::MatrixXd& symmetric,
                                        const Eigen::VectorXd& factors) {
  return with_columns_scaled(with_columns_scaled(symmetric, factors).transpose(), factors);
}

// Saddle-free Newton steps (Dauphin and others 2014) take each eigenvalue's size.
inline Eigen::MatrixXd saddle_free(const Eigen::MatrixXd& falls) {
  const Eigen::VectorXd roots = diagonal_roots(falls);
  Spectrum spectrum = spectrum_of(scaled_both_ways(falls, roots.cwiseInverse()));
  spectrum.values = spectrum.values.cwiseAbs();
  return scaled_both_ways(spectrum.matrix(), roots);
}

// The observed information. A ridge leaves it only nearly singular, since no climb ends exactly on
// the crest, and would so get a standard error. `of_slopes`, a sum of the outer products of the
// predictions' slopes, is singular there at any point, but also where the values are too few.
inline Eigen::MatrixXd flat_along_ridges(const Eigen::MatrixXd& falls,
                                         const Eigen::MatrixXd& of_slopes) {
  constexpr double kSingular = 1e-6;  // of a scaled matrix: about the error of the differences
  constexpr double kNearlySingular = 1e-2;
  const Eigen::VectorXd roots = diagonal_roots(falls);
  const Spectrum slopes = spectrum_of(scaled_both_ways(of_slopes, roots.cwiseInverse()));
  Eigen::MatrixXd scaled = scaled_both_ways(falls, roots.cwiseInverse());
  for (Index k = 0; k < roots.size(); ++k) {
    const Eigen::MatrixXd axis = slopes.axes.col(k);
    if (slopes.values[k] > kSingular * slopes.values.maxCoeff() ||
        product(scaled, axis).norm() > kNearlySingular)
      continue;
    Eigen::MatrixXd across = -outer(axis, axis);
    across.diagonal().array() += 1;
    scaled = product(across, product(scaled, across));
  }
  Spectrum spectrum = spectrum_of(scaled);
  for (double& value : spectrum.values) value = value > kSingular ? value : 0;
  return scaled_both_ways(spectrum.matrix(), roots);
}

}  // namespace odevar::detail
