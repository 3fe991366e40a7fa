// Minus the Hessian of a log likelihood, by differences of its gradient.
#pragma once

#include <functional>
#include <optional>

#include "odevar/numerics/dense.hpp"
#include "odevar/problem/prior.hpp"

namespace odevar::detail {

using GradientAt = std::function<std::optional<Eigen::VectorXd>(const Eigen::VectorXd&)>;

// Steps follow the axes of the `expected` information, so that a weak direction is not lost in the
// errors of the strong ones. Along a ridge the expected information stands, and it stands whole if
// the point is not a peak. `scales` are about the sds, each given the others, or infinite. A
// gradient that `is_dear` is taken on one side only, and half as far, which costs a few percent.
inline Eigen::MatrixXd observed_information(const GradientAt& gradient_at,
                                            const Eigen::VectorXd& at,
                                            const Eigen::VectorXd& gradient,
                                            const Eigen::MatrixXd& expected, Eigen::VectorXd scales,
                                            const std::vector<Prior>& bounds,
                                            bool is_dear = false) {
  constexpr double kStep = 0.2;     // in sds: far above the solver's noise, and still quadratic
  constexpr double kRidge = 1e-4;   // of the scaled information: steps along it would be too short
  constexpr double kCramped = 0.1;  // of a step: with less room, it goes to one side only
  const Index d = at.size();
  std::vector<bool> is_known(d);
  for (Index k = 0; k < d; ++k) {
    is_known[k] = scales[k] < kInfinity;
    if (!is_known[k]) scales[k] = 1;
  }
  const Eigen::MatrixXd scaled =
      with_columns_scaled(with_columns_scaled(expected, scales).transpose(), scales);
  // An unknown that is near a bound has an axis to itself.
  Eigen::MatrixXd parted = scaled;
  for (Index k = 0; k < d; ++k) {
    if (is_known[k] && std::min(at[k] - bounds[k].low, bounds[k].high - at[k]) > scales[k])
      continue;
    parted.row(k).setZero();
    parted.col(k).setZero();
    parted(k, k) = is_known[k];
  }
  const auto [axes, sizes] = spectrum_of(parted);
  Eigen::MatrixXd falls = product(scaled, axes);
  Eigen::VectorXd trust = Eigen::VectorXd::Constant(d, 1e12);
  for (Index j = 0; j < d; ++j) {
    if (!(sizes[j] > kRidge)) continue;
    const double length = std::min(kStep / std::sqrt(sizes[j]), 1.0);
    const Eigen::VectorXd step = length * axes.col(j).cwiseProduct(scales);
    double ahead = 1, behind = 1;
    for (Index k = 0; k < d; ++k) {
      if (step[k] == 0) continue;
      const double up = 0.5 * (bounds[k].high - at[k]) / std::abs(step[k]),
                   down = 0.5 * (at[k] - bounds[k].low) / std::abs(step[k]);
      ahead = std::min(ahead, step[k] > 0 ? up : down);
      behind = std::min(behind, step[k] > 0 ? down : up);
    }
    const bool is_central = std::min(ahead, behind) > kCramped;
    if (is_central) ahead = behind = std::min(ahead, behind);
    if (is_central && is_dear) ahead /= 2, behind = 0;
    if (!is_central) (ahead < behind ? ahead : behind) = 0;
    const auto first = behind > 0 ? gradient_at(at - behind * step) : gradient,
               second = ahead > 0 ? gradient_at(at + ahead * step) : gradient;
    if (!first || !second) return expected;
    falls.col(j) = (*first - *second).cwiseProduct(scales) / (length * (ahead + behind));
    trust[j] = is_central ? 1 : 1e-3;
  }
  // Each entry is measured twice, once along each of its axes.
  const Eigen::MatrixXd measured = inner(axes, falls);
  Eigen::MatrixXd observed(d, d);
  for (Index j = 0; j < d; ++j) {
    for (Index i = 0; i < d; ++i) {
      observed(i, j) =
          (trust[j] * measured(i, j) + trust[i] * measured(j, i)) / (trust[i] + trust[j]);
    }
  }
  if (!observed.allFinite() || spectrum_of(observed).values.minCoeff() < -1e-11) return expected;
  const Eigen::MatrixXd back =
      with_columns_scaled(axes.transpose(), scales.cwiseInverse());  // (axes, unknowns)
  return inner(back, product(observed, back));
}

}  // namespace odevar::detail
