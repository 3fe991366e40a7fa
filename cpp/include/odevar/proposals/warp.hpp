// Takes the skew out of each coordinate. Slight skews add up over many coordinates, until no
// Gaussian proposal is accepted.
#pragma once

#include <vector>

#include "odevar/numerics/elementary.hpp"
#include "odevar/numerics/tile.hpp"

namespace odevar::detail {

// The sinh-arcsinh map of Jones and Pewsey (2009), z -> sinh(asinh(z) - skew).
class Warp {
 public:
  Warp() = default;  // leaves every point where it is

  // The count of points must be a multiple of kPack.
  explicit Warp(Points points) {
    for (Index k = 0; k < points.dimension; ++k) {
      axes_.push_back(fit_axis(points.data + k * points.stride, points.count));
    }
  }

  // Both work in place, and return the log of the map's Jacobian at the unwarped point.
  Tile apply(Tile* x) const { return map(x, 1); }
  Tile undo(Tile* x) const { return map(x, -1); }

 private:
  struct Axis {
    double centre = 0, width = 1, sinh = 0, cosh = 1;

    ODEVAR_INLINE Pack standardise(Pack x) const { return (x - centre) * (1 / width); }
    // Returns the slope.
    ODEVAR_INLINE Pack bend(Pack& z, double direction) const {
      const Pack root = sqrt(fma(z, z, 1.0)), slope = cosh - direction * sinh * z / root;
      z = cosh * z - direction * sinh * root;
      return slope;
    }
  };
  struct Moments {
    double mean, sd, skewness;
  };

  static Axis fit_axis(const double* values, Index count) {
    const Moments plain = moments(values, count, {values[0]});
    if (!std::isfinite(plain.skewness)) return {};
    Axis axis{values[0] + plain.mean, 2 * plain.sd};
    double skew = 0;
    for (int round = 0; round < 3; ++round) {
      const double skewness = round ? moments(values, count, axis).skewness : plain.skewness;
      skew = std::clamp(skew + 0.7 * skewness, -1.5, 1.5);
      axis.sinh = std::sinh(skew);
      axis.cosh = std::cosh(skew);
    }
    return axis;
  }

  static Moments moments(const double* values, Index count, const Axis& axis) {
    Pack sum = 0.0, squares = 0.0, cubes = 0.0;
    for (Index i = 0; i < count; i += kPack) {
      Pack z = axis.standardise(Pack::load(values + i));
      if (axis.sinh != 0) axis.bend(z, 1);
      sum += z;
      squares = fma(z, z, squares);
      cubes = fma(z * z, z, cubes);
    }
    const double n = static_cast<double>(count), mean = sum_of(sum) / n;
    const double variance = sum_of(squares) / n - mean * mean, sd = std::sqrt(variance);
    return {mean, sd, (sum_of(cubes) / n - mean * (3 * variance + mean * mean)) / (variance * sd)};
  }

  Tile map(Tile* x, double direction) const {
    constexpr std::size_t kRun = 256;  // slopes whose product cannot overflow
    Tile log_jacobian{}, product;
    for (std::size_t first = 0; first < axes_.size(); first += kRun) {
      product.fill(1.0);
      for (std::size_t k = first; k < std::min(first + kRun, axes_.size()); ++k) {
        const Axis axis = axes_[k];
        for (int p = 0; p < kTilePacks; ++p) {
          Pack z = axis.standardise(x[k][p]);
          product[p] *= axis.bend(z, direction);
          x[k][p] = fma(z, axis.width, axis.centre);
        }
      }
      for (int p = 0; p < kTilePacks; ++p) log_jacobian[p] += direction * log(product[p]);
    }
    return log_jacobian;
  }

  std::vector<Axis> axes_;
};

}  // namespace odevar::detail
