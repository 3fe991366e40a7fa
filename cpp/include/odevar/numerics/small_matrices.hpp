// Dense algebra for matrices of a few rows, for which Eigen's own is slow to compile and to call.
#pragma once

#include "odevar/numerics/linear_algebra.hpp"
#include "odevar/numerics/rows.hpp"

namespace odevar::detail {

inline Eigen::MatrixXd product(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b) {
  Eigen::MatrixXd out = Eigen::MatrixXd::Zero(a.rows(), b.cols());
  for (Index j = 0; j < b.cols(); ++j) {
    for (Index k = 0; k < a.cols(); ++k) {
      const double factor = b(k, j);
      for (Index i = 0; i < a.rows(); ++i) out(i, j) += a(i, k) * factor;
    }
  }
  return out;
}

// a' b
inline Eigen::MatrixXd inner(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b) {
  Eigen::MatrixXd out(a.cols(), b.cols());
  for (Index j = 0; j < b.cols(); ++j) {
    for (Index i = 0; i < a.cols(); ++i) out(i, j) = a.col(i).dot(b.col(j));
  }
  return out;
}

// a b'
inline Eigen::MatrixXd outer(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b) {
  return product(a, b.transpose());
}

inline Eigen::MatrixXd with_columns_scaled(Eigen::MatrixXd a, const Eigen::VectorXd& factors) {
  for (Index j = 0; j < a.cols(); ++j) a.col(j) *= factors[j];
  return a;
}

// A symmetric matrix, as axes diag(values) axes'.
struct Spectrum {
  Eigen::MatrixXd axes;
  Eigen::VectorXd values;

  Eigen::MatrixXd matrix() const { return outer(with_columns_scaled(axes, values), axes); }
};

// By Jacobi's rotations.
inline Spectrum spectrum_of(Eigen::MatrixXd a) {
  constexpr int kMostSweeps = 30;  // convergence is quadratic, and takes about six
  const Index size = a.rows();
  Eigen::MatrixXd axes = Eigen::MatrixXd::Identity(size, size);
  bool has_turned = true;
  for (int sweep = 0; has_turned && sweep < kMostSweeps; ++sweep) {
    has_turned = false;
    for (Index j = 1; j < size; ++j) {
      for (Index i = 0; i < j; ++i) {
        if (!(a(i, j) * a(i, j) > 1e-28 * std::abs(a(i, i) * a(j, j)))) continue;
        has_turned = true;
        const double ratio = (a(j, j) - a(i, i)) / (2 * a(i, j));
        const double tan = std::copysign(1.0, ratio) / (std::abs(ratio) + std::hypot(ratio, 1.0));
        const double cos = 1 / std::sqrt(1 + tan * tan), sin = tan * cos;
        const auto turn = [&](double& x, double& y) {
          const double before = x;
          x = cos * before - sin * y;
          y = sin * before + cos * y;
        };
        for (Index k = 0; k < size; ++k) turn(a(k, i), a(k, j));
        for (Index k = 0; k < size; ++k) turn(a(i, k), a(j, k));
        for (Index k = 0; k < size; ++k) turn(axes(k, i), axes(k, j));
        a(i, j) = a(j, i) = 0;
      }
    }
  }
  return {std::move(axes), a.diagonal()};
}

inline Eigen::MatrixXd without_negative_part(const Eigen::MatrixXd& symmetric) {
  Spectrum spectrum = spectrum_of(symmetric);
  spectrum.values = spectrum.values.cwiseMax(0.0);
  return spectrum.matrix();
}

}  // namespace odevar::detail
