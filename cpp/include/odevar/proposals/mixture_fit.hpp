// Fits a Gaussian mixture to equally weighted points, by expectation maximisation.
#pragma once

#include <numeric>

#include "odevar/numerics/random.hpp"
#include "odevar/proposals/mixture.hpp"
#include "odevar/proposals/warp.hpp"

namespace odevar::detail {

class MixtureFit {
 public:
  struct Candidate {
    std::vector<Component> components;
    double score;  // the log likelihood less a penalty, and less a constant for these points
  };

  // The count of points must be a multiple of kTile. An evenly spaced part of a large set serves.
  explicit MixtureFit(Points points, const Warp& warp = {})
      : d_(points.dimension),
        count_(std::min(points.count, round_up(1024 + 16 * d_ * d_, kTile))),
        tiles_(count_ / kTile),
        x_(tiles_ * d_),
        shares_(tiles_ * kMostComponents),
        scratch_(d_) {
    for (Index i = 0; i < count_; ++i) {
      const Index source = i * points.count / count_;
      for (Index j = 0; j < d_; ++j) lane(x(i / kTile)[j], i) = points(j, source);
    }
    double log_jacobian = 0;
    for (Index t = 0; t < tiles_; ++t) {
      log_jacobian += sum_of(sum_of_packs(warp.apply(x(t))));
      shares(t)[0].fill(1.0);
    }
    whole_ = maximise();
    whole_score_ = log_jacobian - double(count_) * whole().log_volume();
  }

  // The one Gaussian that fits all points.
  const Component& whole() const { return whole_.components().front(); }
  Candidate single() const { return {whole_.components(), whole_score_}; }

  // Several Gaussians, where they pay for their numbers.
  Candidate best(std::uint64_t key) {
    const Index free_numbers = (d_ + 1) * (d_ + 2) / 2;
    const Index most = std::clamp<Index>(count_ / (2 * free_numbers + 60),
                                         count_ >= 16 * d_ ? 2 : 1, kMostComponents);
    if (most == 1) return single();
    const double before = expect(whole_);
    seed_clusters(whole(), most, key);
    Mixture several = maximise();
    double gain = 0;
    const auto penalty = [&] { return kPenalty * double(free_numbers * (several.size() - 1)); };
    for (int round = 0; round < kRounds && several.size() > 1; ++round) {
      gain = expect(several) - before;
      if (round >= 2 && gain < 0.5 * penalty()) break;
      several = maximise();
    }
    if (several.size() < 2 || !(gain > penalty())) return single();
    return {several.components(), whole_score_ + gain - penalty()};
  }

  std::vector<Component> prune(std::vector<Component> components) const {
    for (Component& component : components) component.prune(component.weight * double(count_));
    return components;
  }

  // For each free number: Akaike's, raised since resampling has repeated points.
  static constexpr double kPenalty = 3;

 private:
  static constexpr Index kMostComponents = 6;
  static constexpr int kRounds = 6;

  Tile* x(Index tile) { return &x_[tile * d_]; }
  Tile* shares(Index tile) { return &shares_[tile * kMostComponents]; }
  static double& lane(Tile& tile, Index point) { return lanes(tile.data())[point % kTile]; }

  // k-means++ (Arthur and Vassilvitskii 2007), in the metric of the whole set's covariance.
  void seed_clusters(const Component& whole, Index clusters, std::uint64_t key) {
    Rows nearest(tiles_, kTilePacks);
    nearest.fill(kInfinity);
    clusters_ = clusters;
    RandomStream stream(key, 0);
    Component centre = whole;
    Index chosen = static_cast<Index>(stream.uniform()[0] * static_cast<double>(count_));
    for (Index k = 0; k < clusters; ++k) {
      for (Index j = 0; j < d_; ++j) centre.mean[j] = lane(x(chosen / kTile)[j], chosen);
      Pack total = 0.0;
      for (Index t = 0; t < tiles_; ++t) {
        const Tile distance = centre.squared_distance(x(t), scratch_.data());
        for (int p = 0; p < kTilePacks; ++p) {
          const Mask closer = distance[p] < nearest[t][p];
          for (Index i = 0; i < k; ++i) shares(t)[i][p] = where(closer, 0.0, shares(t)[i][p]);
          shares(t)[k][p] = where(closer, 1.0, 0.0);
          total += nearest[t][p] = min(nearest[t][p], distance[p]);
        }
      }
      double left = stream.uniform()[0] * sum_of(total);
      for (chosen = 0; chosen + 1 < count_ && (left -= nearest.at(0, chosen)) > 0;) ++chosen;
    }
  }

  // Returns the log likelihood.
  double expect(const Mixture& mixture) {
    clusters_ = mixture.size();
    Pack total = 0.0;
    for (Index t = 0; t < tiles_; ++t) {
      total += sum_of_packs(mixture.log_density(x(t), shares(t), scratch_.data()));
    }
    return sum_of(total);
  }

  // Components with too few points for a covariance are dropped.
  Mixture maximise() {
    std::vector<Component> components;
    for (Index k = 0; k < clusters_; ++k) {
      Pack total = 0.0;
      for (Index t = 0; t < tiles_; ++t) total += sum_of_packs(shares(t)[k]);
      const double points = sum_of(total);
      if (clusters_ > 1 && !(points > 3.0 * double(d_) + 8)) continue;
      components.push_back(moments(k, points));
    }
    return Mixture(std::move(components));
  }

  Component moments(Index k, double points) {
    Eigen::VectorXd mean(d_);
    for (Index j = 0; j < d_; ++j) {
      Pack sum = 0.0;
      for (Index t = 0; t < tiles_; ++t) sum += dot(shares(t)[k], x(t)[j]);
      mean[j] = sum_of(sum) / points;
    }
    products_.reshape(d_, d_);
    products_.fill(0.0);
    Tile* offset = scratch_.data();
    for (Index t = 0; t < tiles_; ++t) {
      const Tile &share = shares(t)[k], *values = x(t);
      for (Index i = 0; i < d_; ++i) {
        const Pack centre = mean[i];
        Tile weighted;
        for_tile([&](int p) { weighted[p] = share[p] * (offset[i][p] = values[i][p] - centre); });
        Pack* row = products_[i];
        for (Index j = 0; j <= i; ++j) row[j] += dot(weighted, offset[j]);
      }
    }
    // A covariance from few points is too thin in some direction; too wide costs less.
    const double inflation = 1 + 1.5 * double(d_ + 1) / points;
    Eigen::MatrixXd covariance(d_, d_);
    for (Index i = 0; i < d_; ++i) {
      for (Index j = 0; j <= i; ++j)
        covariance(i, j) = covariance(j, i) = sum_of(products_[i][j]) * inflation / points;
    }
    return {points, mean, covariance};
  }

  const Index d_, count_, tiles_;
  Index clusters_ = 1;  // that `shares_` divides the points among
  Buffer<Tile> x_, shares_, scratch_;
  Rows products_;
  Mixture whole_;
  double whole_score_ = 0;
};

}  // namespace odevar::detail
