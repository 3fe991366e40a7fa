// A Gaussian mixture, evaluated for a tile of points at a time.
#pragma once

#include <vector>

#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/elementary.hpp"
#include "odevar/numerics/tile.hpp"
#include "odevar/proposals/pruning.hpp"

namespace odevar::detail {

class Component {
 public:
  double weight;
  Eigen::VectorXd mean;

  // A covariance that rounding has left indefinite is pulled towards its diagonal.
  Component(double share, Eigen::VectorXd centre, Eigen::MatrixXd covariance)
      : weight(share), mean(std::move(centre)) {
    const Index d = mean.size();
    for (Index i = 0; i < d; ++i) {
      covariance(i, i) += 1e-12 * covariance(i, i) + 1e-28 * mean[i] * mean[i] + 1e-300;
    }
    Cholesky cholesky(covariance);
    for (double extra = 1e-10; !cholesky.is_definite && extra < 1e3; extra *= 100) {
      covariance.diagonal() *= 1 + extra;
      cholesky = Cholesky(covariance);
    }
    set_shape(inverse_of_lower(cholesky.root));
  }

  void prune(double points) { set_shape(pruned(inverse_root_, points)); }

  Component widened(double share, double factor) const {
    Component wide = *this;
    wide.weight = share;
    wide.set_shape(inverse_root_ / factor);
    return wide;
  }

  double log_volume() const { return log_volume_; }

  // Of the covariance, and lower triangular.
  Eigen::MatrixXd root() const { return inverse_of_lower(inverse_root_); }

  // `offset` is scratch, a tile for each dimension.
  Tile squared_distance(const Tile* x, Tile* offset) const {
    Tile square{};
    for (Index i = 0; i < mean.size(); ++i) {
      const Pack centre = mean[i], diagonal = inverse_root_(i, i);
      const Tile earlier = earlier_terms(i, offset);
      for_tile([&](int p) {
        const Pack z = fma(diagonal, offset[i][p] = x[i][p] - centre, earlier[p]);
        square[p] = fma(z, z, square[p]);
      });
    }
    return square;
  }

  // The inverse of colour(), from the points themselves.
  void whiten(const Tile* x, Tile* normals, Tile* offset) const {
    for (Index i = 0; i < mean.size(); ++i) {
      const Tile earlier = earlier_terms(i, offset);
      for_tile([&](int p) {
        normals[i][p] = fma(inverse_root_(i, i), offset[i][p] = x[i][p] - mean[i], earlier[p]);
      });
    }
  }

  // Adds a share of the gradient of its log density, given the whitened points.
  void add_slopes(const Tile* normals, const Tile& share, Tile* slopes) const {
    for (Index i = 0; i < mean.size(); ++i) {
      Tile pull;
      for_tile([&](int p) { pull[p] = -share[p] * normals[i][p]; });
      const auto add = [&](Index j, double entry) {
        for_tile([&](int p) { slopes[j][p] = fma(entry, pull[p], slopes[j][p]); });
      };
      add(i, inverse_root_(i, i));
      for (Index k = starts_[i]; k < starts_[i + 1]; ++k)
        add(entries_[k].column, entries_[k].value);
    }
  }

  // Turns standard normal draws into offsets from the mean.
  void colour(const Tile* normals, Tile* offset) const {
    for (Index i = 0; i < mean.size(); ++i) {
      const Pack sd = 1 / inverse_root_(i, i);
      const Tile earlier = earlier_terms(i, offset);
      for_tile([&](int p) { offset[i][p] = (normals[i][p] - earlier[p]) * sd; });
    }
  }

 private:
  struct Entry {
    Index column;
    double value;
  };

  void set_shape(Eigen::MatrixXd inverse_root) {
    inverse_root_ = std::move(inverse_root);
    entries_.clear();
    starts_.assign(1, 0);
    log_volume_ = 0;
    for (Index i = 0; i < mean.size(); ++i) {
      for (Index j = 0; j < i; ++j) {
        if (inverse_root_(i, j) != 0) entries_.push_back({j, inverse_root_(i, j)});
      }
      starts_.push_back(static_cast<Index>(entries_.size()));
      log_volume_ -= std::log(inverse_root_(i, i));
    }
  }

  ODEVAR_INLINE Tile earlier_terms(Index row, const Tile* offset) const {
    Tile sum;
    for_tile([&](int p) { sum[p] = 0.0; });
    for (Index k = starts_[row], end = starts_[row + 1]; k < end; ++k) {
      const Entry entry = entries_[k];
      for_tile([&](int p) { sum[p] = fma(entry.value, offset[entry.column][p], sum[p]); });
    }
    return sum;
  }

  Eigen::MatrixXd inverse_root_;  // lower triangular
  std::vector<Entry> entries_;    // those left of its diagonal that are not zero, row by row
  std::vector<Index> starts_;
  double log_volume_ = 0;
};

class Mixture {
 public:
  Mixture() = default;
  explicit Mixture(std::vector<Component> components) : components_(std::move(components)) {
    double total = 0;
    for (const Component& component : components_) total += component.weight;
    for (Component& component : components_) {
      component.weight /= total;
      log_heights_.push_back(std::log(component.weight) - component.log_volume());
    }
  }

  Index size() const { return static_cast<Index>(components_.size()); }
  const std::vector<Component>& components() const { return components_; }

  // The log density less the (2 pi)^(-d/2), and each component's share of it.
  Tile log_density(const Tile* x, Tile* shares, Tile* scratch) const {
    Tile peak, sum{};
    peak.fill(-kInfinity);
    for (Index k = 0; k < size(); ++k) {
      const Tile square = components_[k].squared_distance(x, scratch);
      for_tile([&](int p) {
        shares[k][p] = fma(-0.5, square[p], log_heights_[k]);
        peak[p] = max(peak[p], shares[k][p]);
      });
    }
    for (Index k = 0; k < size(); ++k) {
      for (int p = 0; p < kTilePacks; ++p) sum[p] += shares[k][p] = exp(shares[k][p] - peak[p]);
    }
    for (int p = 0; p < kTilePacks; ++p) {
      const Pack inverse = 1.0 / sum[p];
      for (Index k = 0; k < size(); ++k) shares[k][p] *= inverse;
      peak[p] += log(sum[p]);
    }
    return peak;
  }

  // Adds the gradient of that.
  void add_slopes(const Tile* x, Index dimension, Tile* slopes) const {
    Buffer<Tile> shares(size()), normals(dimension), scratch(dimension);
    log_density(x, shares.data(), scratch.data());
    for (Index k = 0; k < size(); ++k) {
      components_[k].whiten(x, normals.data(), scratch.data());
      components_[k].add_slopes(normals.data(), shares[k], slopes);
    }
  }

 private:
  std::vector<Component> components_;
  std::vector<double> log_heights_;
};

}  // namespace odevar::detail
