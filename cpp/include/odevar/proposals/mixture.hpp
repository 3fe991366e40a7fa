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

  void prune(double points) { set_shape(pruned(shape_->inverse_root / width_, points)); }

  Component widened(double share, double factor) const {
    Component wide = *this;
    wide.weight = share;
    wide.width_ *= factor;
    return wide;
  }

  double log_volume() const { return shape_->log_volume + double(mean.size()) * std::log(width_); }

  // Of the covariance, and lower triangular.
  Eigen::MatrixXd root() const { return width_ * inverse_of_lower(shape_->inverse_root); }

  // Of its squared distances to another's, if one was widened from the other. Otherwise 0.
  double ratio_to(const Component& other) const {
    return shape_ == other.shape_ && mean == other.mean ? std::pow(other.width_ / width_, 2) : 0;
  }

  // `offset` is scratch, a tile for each dimension.
  Tile squared_distance(const Tile* x, Tile* offset) const {
    Tile square{};
    for (Index i = 0; i < mean.size(); ++i) {
      const Pack centre = mean[i], diagonal = shape_->inverse_root(i, i);
      const Tile earlier = earlier_terms(i, offset);
      for_tile([&](int p) {
        const Pack z = fma(diagonal, offset[i][p] = x[i][p] - centre, earlier[p]);
        square[p] = fma(z, z, square[p]);
      });
    }
    for_tile([&](int p) { square[p] *= 1 / (width_ * width_); });
    return square;
  }

  // The inverse of colour(), from the points themselves.
  void whiten(const Tile* x, Tile* normals, Tile* offset) const {
    for (Index i = 0; i < mean.size(); ++i) {
      const Tile earlier = earlier_terms(i, offset);
      const Pack centre = mean[i], diagonal = shape_->inverse_root(i, i), inverse = 1 / width_;
      for_tile([&](int p) {
        normals[i][p] = inverse * fma(diagonal, offset[i][p] = x[i][p] - centre, earlier[p]);
      });
    }
  }

  // Adds a share of the gradient of its log density, given the whitened points.
  void add_slopes(const Tile* normals, const Tile& share, Tile* slopes) const {
    for (Index i = 0; i < mean.size(); ++i) {
      Tile pull;
      for_tile([&](int p) { pull[p] = -1 / width_ * share[p] * normals[i][p]; });
      const auto add = [&](Index j, double entry) {
        for_tile([&](int p) { slopes[j][p] = fma(entry, pull[p], slopes[j][p]); });
      };
      add(i, shape_->inverse_root(i, i));
      for (Index k = shape_->starts[i]; k < shape_->starts[i + 1]; ++k)
        add(shape_->entries[k].column, shape_->entries[k].value);
    }
  }

  // Turns standard normal draws into offsets from the mean.
  void colour(const Tile* normals, Tile* offset) const {
    for (Index i = 0; i < mean.size(); ++i) {
      const Pack sd = 1 / shape_->inverse_root(i, i), width = width_;
      const Tile earlier = earlier_terms(i, offset);
      for_tile([&](int p) { offset[i][p] = (width * normals[i][p] - earlier[p]) * sd; });
    }
  }

 private:
  struct Entry {
    Index column;
    double value;
  };

  struct Shape {
    Eigen::MatrixXd inverse_root;     // lower triangular
    std::vector<Entry> entries = {};  // those left of its diagonal that matter, row by row
    std::vector<Index> starts = {0};
    double log_volume = 0;
  };

  void set_shape(Eigen::MatrixXd inverse_root) {
    // Beside its column's diagonal. Unknowns that act locally leave most entries far below this.
    constexpr double kNegligible = 1e-7;
    Shape shape{std::move(inverse_root)};
    Eigen::MatrixXd& root = shape.inverse_root;
    Eigen::VectorXd least(mean.size());
    for (Index j = 0; j < mean.size(); ++j) least[j] = kNegligible * std::abs(root(j, j));
    for (Index i = 0; i < mean.size(); ++i) {
      for (Index j = 0; j < i; ++j) {
        if (std::abs(root(i, j)) < least[j]) root(i, j) = 0;
        if (root(i, j) != 0) shape.entries.push_back({j, root(i, j)});
      }
      shape.starts.push_back(Index(shape.entries.size()));
      shape.log_volume -= std::log(root(i, i));
    }
    shape_ = std::make_shared<const Shape>(std::move(shape));
    width_ = 1;
  }

  ODEVAR_INLINE Tile earlier_terms(Index row, const Tile* offset) const {
    Tile sum;
    for_tile([&](int p) { sum[p] = 0.0; });
    const Entry* entries = shape_->entries.data();
    for (Index k = shape_->starts[row], end = shape_->starts[row + 1]; k < end; ++k) {
      const Entry entry = entries[k];
      for_tile([&](int p) { sum[p] = fma(entry.value, offset[entry.column][p], sum[p]); });
    }
    return sum;
  }

  std::shared_ptr<const Shape> shape_;
  double width_ = 1;  // multiplies the shape's sds
};

class Mixture {
 public:
  Mixture() = default;
  explicit Mixture(std::vector<Component> components) : components_(std::move(components)) {
    double total = 0;
    for (const Component& component : components_) total += component.weight;
    for (Component& component : components_) {
      component.weight /= total;
      ratios_.push_back(ratios_.empty() ? 0 : component.ratio_to(*(&component - 1)));
      log_heights_.push_back(std::log(component.weight) - component.log_volume());
    }
  }

  Index size() const { return static_cast<Index>(components_.size()); }
  const std::vector<Component>& components() const { return components_; }

  // The log density less the (2 pi)^(-d/2), and each component's share of it.
  Tile log_density(const Tile* x, Tile* shares, Tile* scratch) const {
    Tile peak, sum{}, square{};
    peak.fill(-kInfinity);
    for (Index k = 0; k < size(); ++k) {
      if (ratios_[k] > 0) {
        for_tile([&](int p) { square[p] *= ratios_[k]; });
      } else {
        square = components_[k].squared_distance(x, scratch);
      }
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
  std::vector<double> log_heights_, ratios_;  // the last of each to the one before
};

}  // namespace odevar::detail
