// Normal distributions that cover a cloud of points: one for the whole, and one for each cluster.
//
// It serves as a proposal, so a thinly held arm or a minor mode gets more than its share.
#pragma once

#include <numeric>
#include <utility>

#include "odevar/numerics/dense.hpp"
#include "odevar/posterior/chances.hpp"

namespace odevar::detail {

class LocalNormals {
 public:
  // Points are columns.
  LocalNormals(const Eigen::MatrixXd& points, Chances& chances) : size_(points.rows()) {
    constexpr Index kMostClusters = 12;
    constexpr double kWholeShare = 0.3;
    const Index count = points.cols(), fewest = 4 * (size_ + 1) * (size_ + 1);
    std::vector<Index> all(count);
    std::iota(all.begin(), all.end(), 0);
    parts_.push_back(fitted(points, all));
    const Index clusters = std::min(count / fewest, kMostClusters);
    if (clusters < 2 || size_ == 0) return;
    double total = 0;
    for (const std::vector<Index>& members : clusters_of(points, clusters, chances)) {
      parts_.push_back(fitted(points, members));
      total += parts_.back().share = std::sqrt(double(members.size()));
    }
    for (Part& part : parts_) part.share *= (1 - kWholeShare) / total;
    parts_[0].share = kWholeShare;
  }

  // Less the log of (2 pi)^(size / 2).
  double log_density(const double* x) const {
    double peak = -kInfinity, sum = 0;
    for (const Part& part : parts_) {
      double term = -part.log_volume;
      for (Index j = 0; j < size_; ++j) {
        const double along = part.whitened(x, j);
        term -= 0.5 * along * along;
      }
      if (term > peak) sum *= std::exp(std::exchange(peak, term) - term);
      sum += part.share * std::exp(term - peak);
    }
    return peak + std::log(sum);
  }

  // From one uniform number, and standard normal ones.
  void draw(double choice, const double* normals, double* x) const {
    auto part = parts_.begin();
    while (part + 1 != parts_.end() && (choice -= part->share) > 0) ++part;
    for (Index k = 0; k < size_; ++k) {
      x[k] = part->centre[k];
      for (Index j = 0; j < size_; ++j) x[k] += part->axes(k, j) * part->widths[j] * normals[j];
    }
  }

 private:
  struct Part {
    Eigen::VectorXd centre, widths;
    Eigen::MatrixXd axes;
    double log_volume = 0, share = 1;

    double whitened(const double* x, Index axis) const {
      double sum = 0;
      for (Index k = 0; k < centre.size(); ++k) sum += axes(k, axis) * (x[k] - centre[k]);
      return sum / widths[axis];
    }
  };

  // Too wide costs less than too thin, and the fewer the dimensions, the less it costs.
  Part fitted(const Eigen::MatrixXd& points, const std::vector<Index>& members) const {
    constexpr double kLeastVariance = 1e-18;
    const Index count = Index(members.size());
    Eigen::MatrixXd gaps(count, size_);
    Eigen::VectorXd centre(size_);
    for (Index k = 0; k < size_; ++k) {
      for (Index i = 0; i < count; ++i) gaps(i, k) = points(k, members[i]);
      gaps.col(k).array() -= centre[k] = gaps.col(k).mean();
    }
    const Spectrum scatter = spectrum_of(inner(gaps, gaps) / double(count));
    Part part{centre, scatter.values, scatter.axes};
    for (double& width : part.widths) {
      width = std::sqrt(std::max(width, kLeastVariance) * (1 + 2 / double(size_ + 1)));
      part.log_volume += std::log(width);
    }
    return part;
  }

  // About the seeds of k-means++ (Arthur and Vassilvitskii 2007), in the whole's metric. One that
  // is too small for a covariance takes in its seed's nearest neighbours.
  std::vector<std::vector<Index>> clusters_of(const Eigen::MatrixXd& points, Index clusters,
                                              Chances& chances) const {
    const Index count = points.cols(), fewest = 4 * (size_ + 1);
    Eigen::MatrixXd white(size_, count), squares(count, clusters);
    for (Index i = 0; i < count; ++i) {
      for (Index j = 0; j < size_; ++j) white(j, i) = parts_[0].whitened(&points(0, i), j);
    }
    const std::vector<double> choices = chances.uniform(clusters);
    std::vector<double> nearest(count, 1.0);
    std::vector<Index> owners(count);
    for (Index c = 0; c < clusters; ++c) {
      double left = choices[c] * std::accumulate(nearest.begin(), nearest.end(), 0.0);
      Index seed = 0;
      while (seed + 1 < count && (left -= nearest[seed]) > 0) ++seed;
      for (Index i = 0; i < count; ++i) {
        squares(i, c) = (white.col(i) - white.col(seed)).squaredNorm();
        if (c > 0 && squares(i, c) >= nearest[i]) continue;
        nearest[i] = squares(i, c);
        owners[i] = c;
      }
    }
    std::vector<std::vector<Index>> found(clusters);
    for (Index c = 0; c < clusters; ++c) {
      std::vector<double> sorted(&squares(0, c), &squares(0, c) + count);
      std::nth_element(sorted.begin(), sorted.begin() + fewest, sorted.end());
      for (Index i = 0; i < count; ++i) {
        if (owners[i] == c || squares(i, c) <= sorted[fewest]) found[c].push_back(i);
      }
    }
    return found;
  }

  const Index size_;
  std::vector<Part> parts_;
};

}  // namespace odevar::detail
