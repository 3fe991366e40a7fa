// A triangular transport map (Parno and Marzouk 2018), which straightens curved ridges and funnels.
// In some order, each coordinate loses a function of those before it, is divided by another, and is
// then given the shape of a normal distribution.
#pragma once

#include "odevar/proposals/features.hpp"

namespace odevar::detail {

// A rising map, straight between its knots and beyond them.
struct Reshaping {
  static constexpr int kKnots = 9;
  using Knots = std::array<double, kKnots>;
  static constexpr Knots kNormal = {-2.4, -1.7, -1.1, -0.5, 0, 0.5, 1.1, 1.7, 2.4};

  Knots quantiles = kNormal;  // that go to those of kNormal

  // Each returns the slope of apply().
  Pack apply(Pack& x) const { return map(x, quantiles, kNormal); }
  Pack undo(Pack& x) const { return 1.0 / map(x, kNormal, quantiles); }

 private:
  static Pack map(Pack& x, const Knots& from, const Knots& to) {
    Pack start = from[0], image = to[0], run = from[1] - from[0], rise = to[1] - to[0];
    for (int k = 1; k + 1 < kKnots; ++k) {
      const Mask beyond = x > from[k];
      start = where(beyond, from[k], start);
      image = where(beyond, to[k], image);
      run = where(beyond, from[k + 1] - from[k], run);
      rise = where(beyond, to[k + 1] - to[k], rise);
    }
    const Pack slope = rise / run;
    x = fma(x - start, slope, image);
    return slope;
  }
};

class TriangularMap {
 public:
  // Features read a boxed coordinate as its share of the box. Under a log-uniform prior that is
  // the logarithm, in which the ridges of products and ratios are straight.
  struct Axis {
    bool is_boxed = false;
    double centre = 0, width = 1;

    Pack standardised(Pack u) const {
      return ((is_boxed ? 1.0 / (1.0 + exp(-u)) : u) - centre) * (1 / width);
    }
    // A share beyond 0 or 1 gives NaN.
    Pack free(Pack z) const {
      const Pack x = fma(z, width, centre);
      return is_boxed ? log(x) - log(1.0 - x) : x;
    }
    Pack log_slope(Pack u) const {
      return (is_boxed ? -abs(u) - 2.0 * log1p(exp(-abs(u))) : 0.0) - std::log(width);
    }
  };
  struct Step {
    int coordinate;
    Axis response;  // how the coordinate itself is read
    FeatureSum mean = {}, log_scale = {};
    double least_log_scale = -kInfinity, most_log_scale = kInfinity;
    Reshaping shape = {};

    Tile log_scale_at(const Tile* z) const {
      Tile logs = log_scale.at(z);
      for_tile([&](int p) { logs[p] = min(max(logs[p], least_log_scale), most_log_scale); });
      return logs;
    }
  };

  std::vector<Axis> axes;
  std::vector<Step> steps;  // none leaves every point where it is

  // Both work in place, and return the log of the map's Jacobian at the unmapped point. `z` is
  // scratch, a tile for each coordinate.
  Tile apply(Tile* x, Tile* z) const {
    Tile log_jacobian{};
    for (const Step& step : steps) {
      const int k = step.coordinate;
      const Tile mean = step.mean.at(z), log_scale = step.log_scale_at(z);
      for (int p = 0; p < kTilePacks; ++p) {
        const Pack u = x[k][p];
        z[k][p] = axes[k].standardised(u);
        x[k][p] = (step.response.standardised(u) - mean[p]) * exp(-log_scale[p]);
        log_jacobian[p] +=
            log(step.shape.apply(x[k][p])) - log_scale[p] + step.response.log_slope(u);
      }
    }
    return log_jacobian;
  }

  Tile undo(Tile* x, Tile* z) const {
    Tile log_jacobian{};
    for (const Step& step : steps) {
      const int k = step.coordinate;
      const Tile mean = step.mean.at(z), log_scale = step.log_scale_at(z);
      for (int p = 0; p < kTilePacks; ++p) {
        const Pack slope = step.shape.undo(x[k][p]);
        const Pack u = x[k][p] = step.response.free(fma(x[k][p], exp(log_scale[p]), mean[p]));
        z[k][p] = axes[k].standardised(u);
        log_jacobian[p] += log(slope) - log_scale[p] + step.response.log_slope(u);
      }
    }
    return log_jacobian;
  }
};

}  // namespace odevar::detail
