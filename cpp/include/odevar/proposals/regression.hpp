// Weighted least squares that takes, one at a time, the feature that explains the most.
#pragma once

#include <deque>

#include "odevar/numerics/dense.hpp"
#include "odevar/proposals/features.hpp"
#include "odevar/proposals/pruning.hpp"

namespace odevar::detail {

// A value for each point.
using Series = std::vector<Pack>;

template <class Value>
double mean_over(const Series& like, Value value) {
  Tile sum{};
  for (std::size_t i = 0; i < like.size(); i += kTilePacks)
    for_tile([&](int p) { sum[p] += value(i + p); });
  return sum_of(sum_of_packs(sum)) / double(like.size() * kPack);
}

class Regression {
 public:
  // `z` has `dimension` tiles for each tile of points. `scales` are the roots of the weights.
  Regression(const Tile* z, Index dimension, const Series& response, const Series& scales,
             double repeats)
      : z_(z), d_(dimension), scales_(scales), count_(double(scales.size() * kPack) / repeats) {
    response_.values = response;
    for (std::size_t i = 0; i < scales.size(); ++i) response_.values[i] *= scales[i];
    response_.left = product(response_.values, response_.values);
    least_left_ = kLeastLeft * response_.left + 1e-300;
    constant_ = {{}, scales, {}, product(scales, scales)};
    take(constant_);
  }

  void offer(const Feature& feature) {
    Candidate& made = candidates_.emplace_back(Candidate{feature, Series(scales_.size())});
    for (std::size_t i = 0; i < scales_.size(); ++i)
      made.values[i] = scales_[i] * feature.at(z_ + i / kTilePacks * d_, i % kTilePacks);
    made.left = product(made.values, made.values);
    made.least = kLeastLeft * made.left;
    made.with_response = product(made.values, response_.values);
    for (std::size_t j = 0; j < basis_.size(); ++j) project(made, j);
  }

  // The best of those offered, if it adds `least_gain` to twice the log likelihood.
  const Feature* take_best(double least_gain) {
    Candidate* best = nullptr;
    double most = least_gain / count_ * response_.left;
    for (Candidate& each : candidates_) {
      if (!(each.left > each.least && response_.left > least_left_)) continue;
      const double explained = each.with_response * each.with_response / each.left;
      if (explained > most) most = explained, best = &each;
    }
    if (best) take(*best);
    return best ? &best->feature : nullptr;
  }

  // Without the terms that later ones have made needless.
  FeatureSum solve() const {
    const Index n = Index(chosen_.size());
    Eigen::MatrixXd root = Eigen::MatrixXd::Zero(n, n);
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j) root(i, j) = chosen_[i]->along[j];
    }
    const Eigen::MatrixXd inverse = inverse_of_lower(root);
    const double sd = std::sqrt(std::max(response_.left, least_left_));
    Eigen::MatrixXd along(n, 1);
    for (Index i = 0; i < n; ++i) along(i, 0) = response_.along[i] / sd;
    Eigen::VectorXd weights = inner(inverse, along);
    drop_weak_coefficients(weights, inner(inverse, inverse), count_);
    FeatureSum sum{sd * weights[0]};
    for (Index i = 1; i < n; ++i) {
      if (weights[i] != 0) sum.terms.emplace_back(chosen_[i]->feature, sd * weights[i]);
    }
    return sum;
  }

 private:
  static constexpr double kLeastLeft = 1e-12;  // of a mean square; below this is rounding

  struct Candidate {
    Feature feature;
    Series values;
    std::vector<double> along = {};                 // each vector of the basis
    double left = 0, least = 0, with_response = 0;  // beyond the basis
  };

  static double product(const Series& a, const Series& b) {
    return mean_over(a, [&](std::size_t i) { return a[i] * b[i]; });
  }

  void project(Candidate& each, std::size_t j) const {
    const double along = each.along.emplace_back(product(each.values, basis_[j]));
    each.left -= along * along;
    each.with_response -= along * response_.along[j];
  }

  void take(Candidate& chosen) {
    Series unit = chosen.values;
    for (std::size_t j = 0; j < basis_.size(); ++j) {
      for (std::size_t i = 0; i < unit.size(); ++i)
        unit[i] = fma(-chosen.along[j], basis_[j][i], unit[i]);
    }
    const double length = std::sqrt(product(unit, unit));
    for (Pack& value : unit) value *= 1 / length;
    basis_.push_back(std::move(unit));
    chosen.along.push_back(length);
    chosen.left = 0;
    chosen_.push_back(&chosen);
    project(response_, basis_.size() - 1);
    for (Candidate& each : candidates_) {
      if (each.left > each.least) project(each, basis_.size() - 1);
    }
  }

  const Tile* z_;
  const Index d_;
  const Series& scales_;
  const double count_;  // effective
  double least_left_ = 0;
  Candidate response_{}, constant_{};
  std::deque<Candidate> candidates_;
  std::vector<const Candidate*> chosen_;
  std::vector<Series> basis_;  // orthonormal
};

}  // namespace odevar::detail
