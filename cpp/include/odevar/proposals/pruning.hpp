// Drops the correlations of a fitted Gaussian that are mere noise.
#pragma once

#include "odevar/numerics/linear_algebra.hpp"
#include "odevar/numerics/rows.hpp"

namespace odevar::detail {

// Backward elimination, since two coefficients can matter together where neither does alone.
// `precision` is that of the regressors. Returns the factor by which the residual variance grows.
inline double drop_weak_coefficients(Eigen::VectorXd& coefficients, Eigen::MatrixXd precision,
                                     double points) {
  constexpr double kLeastSquaredScore = 8;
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
    precision.noalias() -= column * column.transpose();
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
  Eigen::VectorXd row;
  for (Index i = 1; i < result.rows(); ++i) {
    row = inverse_root.row(i - 1).head(i);
    precision.topLeftCorner(i, i).noalias() += row * row.transpose();
    row = inverse_root.row(i).head(i);
    const double growth = drop_weak_coefficients(row, precision.topLeftCorner(i, i), points);
    result.row(i).head(i) = row;
    result.row(i) /= std::sqrt(growth);
  }
  return result;
}

}  // namespace odevar::detail
