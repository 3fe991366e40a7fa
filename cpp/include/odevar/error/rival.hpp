// An unlikely second account of a column's values, which a Gaussian filter carries beside its own.
//
// While the state seems to be past a sensor's limit, values just below the limit pass for noise,
// and merging forgets that the state may have come back. Each of them would be paid for, and then
// the return as well. So that possibility is kept, as a narrow normal in one linear function u of
// the state at its time. The filter goes on tracking u, as in fixed-point smoothing.
#pragma once

#include "odevar/error/pack_matrix.hpp"
#include "odevar/observation/conditioner.hpp"

namespace odevar::detail {

// A normal distribution with a weight, for a pack of lanes.
struct WeightedNormal {
  Pack log_weight = -kInfinity, mean = 0.0, variance = 0.0;
};

class Rival {
 public:
  Rival() = default;

  // `own` is of u = loading . z + offset, which the filter holds to be standard normal.
  Rival(WeightedNormal own, std::vector<Pack> loading, Pack offset)
      : own_(own), loading_(std::move(loading)), offset_(offset) {}

  explicit operator bool() const { return any(own_.log_weight > -kInfinity); }

  // To the z of the next row. link(i, j) is the covariance of the old z[i] with the new z[j].
  template <class Link>
  void follow(Link link) {
    const std::vector<Pack> before = std::exchange(loading_, through(link));
    unexplained_ += dot(before, before) - dot(loading_, loading_);
  }

  // To the z that is left once a row is taken in.
  void rebase(Conditioner& conditioner) {
    offset_ = mean_of_u(conditioner);
    loading_ = through_factor(conditioner);
  }

  // What it makes of the standard normal along a `direction` of the conditioner's factor.
  WeightedNormal along(const std::vector<Pack>& direction, Conditioner& conditioner) const {
    if (!*this) return {};
    const std::vector<Pack> left = through_factor(conditioner);
    const Pack mean = mean_of_u(conditioner), variance = dot(left, left) + unexplained_;
    // Other columns may have told of u since. Their likelihood is its density over the standard
    // one.
    const Pack precision = 1.0 / own_.variance + (1.0 / variance - 1.0);
    const Pack centre = (own_.mean / own_.variance + mean / variance) / precision;
    const auto square = [](Pack x) { return x * x; };
    const Pack deviance = square(centre - own_.mean) / own_.variance +
                          square(centre - mean) / variance - square(centre) +
                          log(own_.variance * variance * precision);
    const Pack covariance = dot(left, direction), slope = covariance / variance;
    const WeightedNormal found{own_.log_weight - 0.5 * deviance, slope * (centre - mean),
                               max(1.0 - slope * covariance, 0.0) + slope * slope / precision};
    const Mask is_sound = is_finite(found.log_weight + found.mean + found.variance);
    return {where(is_sound, found.log_weight, -kInfinity), where(is_sound, found.mean, 0.0),
            where(is_sound, found.variance, 0.0)};
  }

 private:
  static Pack dot(const std::vector<Pack>& a, const std::vector<Pack>& b) {
    return odevar::dot(a.data(), b.data(), Index(a.size()));
  }

  template <class Matrix>
  std::vector<Pack> through(Matrix matrix) const {
    std::vector<Pack> image(loading_.size(), 0.0);
    for (int j = 0; j < int(image.size()); ++j) {
      for (int i = 0; i < int(image.size()); ++i)
        image[j] = fma(matrix(i, j), loading_[i], image[j]);
    }
    return image;
  }

  std::vector<Pack> through_factor(Conditioner& conditioner) const {
    return through([&](int i, int j) { return conditioner.factor(i, j); });
  }

  Pack mean_of_u(Conditioner& conditioner) const {
    return offset_ + odevar::dot(loading_.data(), &conditioner.centre(0), Index(loading_.size()));
  }

  WeightedNormal own_;
  std::vector<Pack> loading_;
  Pack offset_ = 0.0, unexplained_ = 0.0;  // the variance of u that z does not account for
};

}  // namespace odevar::detail
