// A Gaussian mixture, evaluated for a pack of points at a time.
#pragma once

#include <vector>

#include "odevar/numerics/elementary.hpp"
#include "odevar/numerics/linear_algebra.hpp"
#include "odevar/numerics/rows.hpp"

namespace odevar {

struct Component {
  using Matrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  double weight;
  Eigen::VectorXd mean;
  Matrix root, inverse_root;  // lower triangular
  double log_volume;

  // A covariance that rounding has left indefinite is pulled towards its diagonal.
  Component(double share, Eigen::VectorXd centre, Eigen::MatrixXd covariance)
      : weight(share), mean(std::move(centre)) {
    const Index d = mean.size();
    for (Index i = 0; i < d; ++i) {
      covariance(i, i) += 1e-12 * covariance(i, i) + 1e-28 * mean[i] * mean[i] + 1e-300;
    }
    Eigen::LLT<Eigen::MatrixXd> cholesky(covariance);
    for (double extra = 1e-10; cholesky.info() != Eigen::Success && extra < 1e3; extra *= 100) {
      covariance.diagonal() *= 1 + extra;
      cholesky.compute(covariance);
    }
    const Eigen::MatrixXd inverse = cholesky.matrixL().solve(Eigen::MatrixXd::Identity(d, d));
    root = Eigen::MatrixXd(cholesky.matrixL());
    inverse_root = inverse;
    log_volume = 0;
    for (Index i = 0; i < d; ++i) log_volume += std::log(root(i, i));
  }

  Component widened(double share, double factor) const {
    Component wide = *this;
    wide.weight = share;
    wide.root *= factor;
    wide.inverse_root /= factor;
    wide.log_volume += static_cast<double>(mean.size()) * std::log(factor);
    return wide;
  }

  // `offset` is scratch, a pack for each dimension.
  Pack squared_distance(const Pack* x, Pack* offset) const {
    Pack square = 0.0;
    for (Index i = 0; i < mean.size(); ++i) {
      offset[i] = x[i] - mean[i];
      const Pack z = dot(&inverse_root(i, 0), offset, i + 1);
      square = fma(z, z, square);
    }
    return square;
  }

  static ODEVAR_INLINE Pack dot(const double* row, const Pack* x, Index count) {
    Pack sum = 0.0;
    for (Index j = 0; j < count; ++j) sum = fma(row[j], x[j], sum);
    return sum;
  }
};

class Mixture {
 public:
  Mixture() = default;
  explicit Mixture(std::vector<Component> components) : components_(std::move(components)) {
    double total = 0;
    for (const Component& component : components_) total += component.weight;
    for (Component& component : components_) {
      component.weight /= total;
      log_heights_.push_back(std::log(component.weight) - component.log_volume);
    }
  }

  Index size() const { return static_cast<Index>(components_.size()); }
  const std::vector<Component>& components() const { return components_; }

  // The log density less the (2 pi)^(-d/2), and each component's share of it.
  Pack log_density(const Pack* x, Pack* shares, Pack* scratch) const {
    Pack peak = -kInfinity, sum = 0.0;
    for (Index k = 0; k < size(); ++k) {
      shares[k] = fma(-0.5, components_[k].squared_distance(x, scratch), log_heights_[k]);
      peak = max(peak, shares[k]);
    }
    for (Index k = 0; k < size(); ++k) sum += shares[k] = exp(shares[k] - peak);
    const Pack inverse = 1.0 / sum;
    for (Index k = 0; k < size(); ++k) shares[k] *= inverse;
    return peak + log(sum);
  }

 private:
  std::vector<Component> components_;
  std::vector<double> log_heights_;
};

}  // namespace odevar
