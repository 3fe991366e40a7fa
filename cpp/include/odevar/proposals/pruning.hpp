// Drops the correlations of a fitted Gaussian that are mere noise.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/problem/sets.hpp"

namespace odevar::detail {

inline constexpr double kLeastSquaredScore = 8;

// Drops at once all coefficients that are weak by themselves, if that loses no more than chance
// would. The cost is then that of the few that stay. Returns as the next does, or else 0.
inline double drop_all_weak(Eigen::VectorXd& coefficients, const Eigen::MatrixXd& precision,
                            const Eigen::MatrixXd& covariance, double points) {
  const Index size = coefficients.size();
  const std::vector<Index> kept = those(size, [&](Index j) {
    return coefficients[j] * coefficients[j] * points >= kLeastSquaredScore * precision(j, j);
  });
  const Index count = Index(kept.size());
  Eigen::VectorXd along(size);
  for (Index j = 0; j < size; ++j) along[j] = covariance.col(j).head(size).dot(coefficients);
  Eigen::MatrixXd among(count, count), wanted(count, 1);
  for (Index a = 0; a < count; ++a) {
    wanted(a, 0) = along[kept[a]];
    for (Index b = 0; b < count; ++b) among(a, b) = covariance(kept[a], kept[b]);
  }
  const Eigen::MatrixXd refitted = Cholesky(among).solve(wanted);
  const double loss = along.dot(coefficients) - refitted.col(0).dot(wanted.col(0));
  if (!(loss >= 0 && loss * points < kLeastSquaredScore * double(size - count) / 2)) return 0;
  coefficients.setZero();
  for (Index a = 0; a < count; ++a) coefficients[kept[a]] = refitted(a, 0);
  return 1 + loss;
}

// Backward elimination, since two coefficients can matter together where neither does alone.
// `precision` is that of the regressors. Returns the factor by which the residual variance grows.
inline double drop_weak_coefficients(Eigen::VectorXd& coefficients, Eigen::MatrixXd precision,
                                     double points) {
  double variance = 1;
  for (;;) {
    Index weakest = 0;
    double loss = kInfinity;
    for (Index j = 0; j < coefficients.size(); ++j) {
      const double square = coefficients[j] * coefficients[j];
      if (!(precision(j, j) > 0 && square < loss * precision(j, j))) continue;
      loss = square / precision(j, j);
      weakest = j;
    }
    if (!(loss * points < kLeastSquaredScore * variance)) return variance;
    variance += loss;
    const Eigen::VectorXd column = precision.col(weakest) / std::sqrt(precision(weakest, weakest));
    coefficients -= column * (coefficients[weakest] / column[weakest]);
    add_outer(precision, -1, column);
    coefficients[weakest] = 0;
    precision.row(weakest).setZero();
    precision.col(weakest).setZero();
  }
}

// Each row of a covariance's inverse Cholesky factor regresses a coordinate on those before it.
// Coefficients that `points` draws cannot tell from zero become zero. Unlike shrinking towards the
// diagonal, this leaves a thin ridge as thin as it is.
inline Eigen::MatrixXd pruned(const Eigen::MatrixXd& inverse_root, double points) {
  Eigen::MatrixXd result = inverse_root,
                  precision = Eigen::MatrixXd::Zero(result.rows(), result.rows());
  constexpr Index kManyRegressors = 32;  // for which backward elimination, of cubic cost, is dear
  Eigen::MatrixXd covariance;
  if (result.rows() > kManyRegressors) {
    covariance = inverse_of_lower(inverse_root);
    covariance = outer(covariance, covariance);
  }
  Eigen::VectorXd row;
  for (Index i = 1; i < result.rows(); ++i) {
    row = inverse_root.row(i - 1).head(i);
    add_outer(precision, 1, row);
    row = inverse_root.row(i).head(i);
    double growth = i < kManyRegressors ? 0 : drop_all_weak(row, precision, covariance, points);
    if (growth == 0) growth = drop_weak_coefficients(row, precision.topLeftCorner(i, i), points);
    result.row(i).head(i) = row;
    result.row(i) /= std::sqrt(growth);
  }
  return result;
}

}  // namespace odevar::detail
