// A posterior by adaptive importance sampling, from unbiased estimates of the likelihood (Tran,
// Scharth, Pitt and Kohn 2014). Each estimate counts, where a chain would spend most on warming up
// and on moves that it refuses. So few unknowns need about four filters for an effective draw.
//
// The proposal is a Student's t for each mode, refitted after each batch, and a little of a wide
// one. All draws are weighed against the mixture of all proposals so far (Cornuet, Marin, Mira and
// Robert 2012).
#pragma once

#include "odevar/fitting/laplace.hpp"
#include "odevar/kernels/student.hpp"
#include "odevar/posterior/quantiles.hpp"

namespace odevar::detail {

// Points are in free coordinates.
class AdaptiveImportance {
 public:
  using Point = Eigen::VectorXd;

  // `wide` is about as wide as the priors.
  AdaptiveImportance(const std::vector<Mode>& modes, const Mode& wide, std::uint64_t key)
      : key_(key) {
    constexpr double kWideShare = 0.03;
    for (const Mode& mode : modes)
      proposal_.emplace_back((1 - kWideShare) / double(modes.size()), mode.at, mode.covariance);
    proposal_.emplace_back(kWideShare, wide.at, wide.covariance);
  }

  std::vector<Point> points;
  std::vector<double> weights;  // they sum to 1, unless all are 0
  double log_evidence = -kInfinity, log_evidence_error = 0;
  double effective = 0;  // draws: the least of Kish's number and that of any coordinate's mean

  Index count() const { return Index(points.size()); }

  // Each part of the proposal gets its share of them, in no order.
  std::vector<Point> propose(Index batch) const {
    constexpr double kGolden = 0.6180339887498949;
    RandomStream stream(derive_key(key_, Purpose::mixture, std::uint64_t(count())), 0);
    std::vector<Point> drawn;
    for (double place = stream.uniform()[0]; Index(drawn.size()) < batch; place += kGolden) {
      auto part = proposal_.begin();
      for (double left = place - std::floor(place);
           (left -= part->share) > 0 && part + 1 != proposal_.end();)
        ++part;
      drawn.push_back(part->draw(stream));
    }
    return drawn;
  }

  // The latest that were proposed, with the logs of their priors times their likelihoods.
  void take_in(const std::vector<Point>& batch, const std::vector<double>& log_posteriors) {
    const Index first_part = Index(used_.size()), first_new = count();
    for (Part part : proposal_) {
      part.share *= double(batch.size());
      used_.push_back(std::move(part));
    }
    points.insert(points.end(), batch.begin(), batch.end());
    for (const double value : log_posteriors)
      log_posteriors_.push_back(std::isfinite(value) ? value : -kInfinity);
    log_proposed_.resize(points.size(), -kInfinity);
    for (Index i = 0; i < count(); ++i) {
      for (Index k = i < first_new ? first_part : 0; k < Index(used_.size()); ++k)
        log_proposed_[i] = log_sum(log_proposed_[i], used_[k].log_density(points[i]));
    }
    weigh();
    if (effective > 0) refit();
  }

  // So many equally weighted draws, by their numbers.
  std::vector<Index> resampled(Index wanted) const {
    std::vector<Index> chosen;
    double reached = RandomStream(derive_key(key_, Purpose::resampling), 0).uniform()[0];
    for (Index i = 0; i < count(); ++i) {
      reached += weights[i] * double(wanted);
      while (Index(chosen.size()) < std::min(Index(reached), wanted)) chosen.push_back(i);
    }
    chosen.resize(wanted, chosen.back());
    return chosen;
  }

 private:
  struct Part {
    double share;
    Eigen::MatrixXd scale;
    Student student;

    Part(double of_all, Point centre, Eigen::MatrixXd covariance)
        : share(of_all), scale(std::move(covariance)) {
      Spectrum spectrum = spectrum_of(scale);
      for (double& variance : spectrum.values) variance = std::max(variance, 1e-300);
      student = {std::move(centre), spectrum};
    }

    double log_density(const Point& x) const {
      return std::log(share) + student.log_density({x.data(), x.data() + x.size()})[0];
    }

    Point draw(RandomStream& stream) const {
      Student::Point lanes;
      student.draw(stream, lanes);
      Point x(student.size());
      for (Index k = 0; k < x.size(); ++k) x[k] = lanes[k][0];
      return x;
    }
  };

  void weigh() {
    weights.assign(points.size(), 0.0);
    log_evidence = -kInfinity;
    for (Index i = 0; i < count(); ++i)
      log_evidence = log_sum(log_evidence, log_posteriors_[i] - log_proposed_[i]);
    if (log_evidence == -kInfinity) return;
    double squares = 0;
    Point mean = Point::Zero(points[0].size());
    for (Index i = 0; i < count(); ++i) {
      weights[i] = std::exp(log_posteriors_[i] - log_proposed_[i] - log_evidence);
      squares += weights[i] * weights[i];
      mean += weights[i] * points[i];
    }
    effective = 1 / squares;
    log_evidence_error = std::sqrt(std::max(squares - 1 / double(count()), 0.0));
    for (Index k = 0; k < mean.size(); ++k) {
      double variance = 0, of_mean = 0;
      for (Index i = 0; i < count(); ++i) {
        const double term = weights[i] * std::pow(points[i][k] - mean[k], 2);
        variance += term;
        of_mean += weights[i] * term;
      }
      if (of_mean > 0) effective = std::min(effective, variance / of_mean);
    }
  }

  // A step of EM, in which each part's present shape counts as a few draws.
  void refit() {
    constexpr double kLeastShare = 0.05;  // so that a mode that has had bad luck is tried again
    const Index modes = Index(proposal_.size()) - 1, d = points[0].size();
    const double held = double(2 * d + 4);
    Eigen::MatrixXd claims(count(), modes);
    for (Index i = 0; i < count(); ++i) {
      double all = -kInfinity;
      for (Index k = 0; k < modes; ++k)
        all = log_sum(all, claims(i, k) = proposal_[k].log_density(points[i]));
      for (Index k = 0; k < modes; ++k) claims(i, k) = weights[i] * std::exp(claims(i, k) - all);
    }
    for (Index k = 0; k < modes; ++k) {
      const Part& part = proposal_[k];
      const double mass = claims.col(k).sum();
      const double draws = mass * mass / (claims.col(k).squaredNorm() + 1e-300);
      const double kept = held / (held + draws), each = (1 - kept) / (mass + 1e-300);
      // About the present centre.
      Point shift = Point::Zero(d);
      Eigen::MatrixXd scale = kept * part.scale;
      for (Index i = 0; i < count(); ++i) {
        const Point gap = points[i] - part.student.centre;
        shift += each * claims(i, k) * gap;
        for (Index j = 0; j < d; ++j) scale.col(j) += each * claims(i, k) * gap[j] * gap;
      }
      for (Index j = 0; j < d; ++j) scale.col(j) -= shift[j] * shift;
      const double share = (mass + kLeastShare) / (1 + kLeastShare * double(modes));
      proposal_[k] = Part(share * (1 - proposal_.back().share), part.student.centre + shift, scale);
    }
  }

  const std::uint64_t key_;
  std::vector<Part> proposal_;  // the wide one is last
  std::vector<Part> used_;      // whose shares are counts of draws
  std::vector<double> log_posteriors_, log_proposed_;
};

// How many to propose next, for `wanted` effective draws. It is 0 when there are enough, or when
// the weights are so uneven that chains would do better.
inline Index next_batch(const AdaptiveImportance& so_far, double wanted) {
  constexpr double kUsualBatch = 128, kLeastBatch = 32, kGrowth = 0.25;
  constexpr double kToAdapt = 512, kMostForADraw = 16;
  const double count = double(so_far.count()), effective = so_far.effective;
  if (effective >= wanted || (count >= kToAdapt && count > kMostForADraw * effective)) return 0;
  const double missing = effective > 0 ? count * (wanted / effective - 1) : kInfinity;
  return Index(std::clamp(missing, kLeastBatch, std::max(kUsualBatch, kGrowth * count)));
}

}  // namespace odevar::detail
