// One subject's marginal likelihood by importance sampling.
//
// The draws are fixed in the coordinates of a normal, which is fitted to the subject at one point
// of the shared unknowns and carried smoothly to others. So the estimate is a smooth function with
// a gradient that is exactly its own, and it is exact wherever Laplace's approximation is.
#pragma once

#include "odevar/gradient/gradient.hpp"
#include "odevar/numerics/dense.hpp"
#include "odevar/posterior/subject_slopes.hpp"

namespace odevar::detail {

// Of Student's t with 4 degrees of freedom, whose tails cover skewed and curved posteriors. They
// are antithetic pairs from Richtmyer's sequence, which the key shifts at random.
class StandardDraws {
 public:
  StandardDraws(Index size, Index count, std::uint64_t key) {
    const Index half = divide_up(count, 2);
    points.resize(size, 2 * half);
    log_weights.resize(2 * half);
    RandomStream stream(key, 0);
    for (Index k = 0, prime = 1; k < size; ++k) {
      const double step = std::sqrt(double(prime = next_prime(prime))), shift = stream.uniform()[0];
      for (Index i = 0; i < half; ++i) points(k, i) = normal_at(level(shift + double(i) * step));
    }
    const double shift = stream.uniform()[0];
    double mass = 0;
    for (Index i = 0; i < half; ++i) {
      points.col(i) *= scale_at(level((double(i) + shift) / double(half)));
      points.col(half + i) = -points.col(i);
      const double square = points.col(i).squaredNorm();
      log_weights[half + i] = log_weights[i] = 0.5 * (4 + double(size)) * std::log1p(square / 4);
      mass += 2 * std::exp(log_weights[i] - 0.5 * square);
    }
    for (double& each : log_weights) each -= std::log(mass);
  }

  Eigen::MatrixXd points;
  Eigen::VectorXd log_weights;  // under which exp(-x'x / 2) sums to 1

 private:
  static Index next_prime(Index after) {
    for (Index n = after + 1;; ++n) {
      Index factor = 2;
      while (n % factor != 0) ++factor;
      if (factor == n) return n;
    }
  }

  static double level(double x) { return std::clamp(x - std::floor(x), 1e-12, 1 - 1e-12); }

  static double normal_at(double level) {
    const double log_tail = std::log(std::min(level, 1 - level));
    const double lower = invert_tail(
        log_tail, false, 1.17 - std::sqrt(-2 * log_tail),
        [](double u, bool) { return log_normal_cdf(u); },
        [](double u) { return -0.5 * (u * u + kLogTwoPi); });
    return level < 0.5 ? lower : -lower;
  }

  // sqrt(4 / chi-square). Half of that chi-square exceeds x with probability (1 + x) exp(-x).
  static double scale_at(double level) {
    const double log_half = invert_tail(
        std::log(level), true, 0,
        [](double u, bool) { return std::log1p(std::exp(u)) - std::exp(u); },
        [](double u) { return 2 * u - std::exp(u); });
    return std::sqrt(2 * std::exp(-log_half));
  }
};

// Of a subject's scores.
struct ScoreNormal {
  Eigen::VectorXd centre;
  Eigen::MatrixXd root;  // upper triangular, since that changes smoothly where axes do not

  // The data are taken to widen no direction.
  static ScoreNormal at(const SubjectMode& mode) {
    const Eigen::VectorXd widths = mode.widths().cwiseMin(1.0);
    return {mode.scores, triangular(with_columns_scaled(mode.curvature.axes, widths))};
  }

  // The same covariance as any root has, by Gram and Schmidt's method.
  static Eigen::MatrixXd triangular(const Eigen::MatrixXd& root) {
    Eigen::MatrixXd rows = root.transpose(), out = Eigen::MatrixXd::Zero(root.rows(), root.rows());
    for (Index j = out.cols() - 1; j >= 0; --j) {
      out(j, j) = rows.col(j).norm();
      rows.col(j) /= out(j, j);
      for (Index i = 0; i < j; ++i) {
        out(i, j) = rows.col(i).dot(rows.col(j));
        rows.col(i) -= out(i, j) * rows.col(j);
      }
    }
    return out;
  }

  double log_volume() const {
    double sum = 0;
    for (Index k = 0; k < root.rows(); ++k) sum += std::log(root(k, k));
    return sum;
  }

  Eigen::MatrixXd colour(const Eigen::MatrixXd& white) const {
    Eigen::MatrixXd points = product(root, white);
    for (Index i = 0; i < points.cols(); ++i) points.col(i) += centre;
    return points;
  }

  // Another normal, from this one's standard coordinates and to them. Only the upper triangle of
  // this root is read on the way in.
  ScoreNormal outward(const ScoreNormal& white) const {
    return {colour(white.centre), product(root, white.root)};
  }
  ScoreNormal inward(const ScoreNormal& other) const {
    Eigen::MatrixXd inverse = Eigen::MatrixXd::Identity(root.rows(), root.rows());
    for (Index i = root.rows() - 1; i >= 0; --i) {
      for (Index k = i + 1; k < root.rows(); ++k) inverse.row(i) -= root(i, k) * inverse.row(k);
      inverse.row(i) /= root(i, i);
    }
    return {product(inverse, other.centre - centre), product(inverse, other.root)};
  }
};

// Carries a normal to other shared unknowns as an anchor's own would move, with no solve. To follow
// the mode itself would be far noisier: on a flat top it races, and drags the draws along.
class Carrier {
 public:
  Carrier(SubjectLikelihood& subject, const Eigen::VectorXd& shared, Anchor anchor,
          const ScoreNormal& normal)
      : anchor_(std::move(anchor)),
        start_(normal.centre),
        white_(foretold(subject, shared).inward(normal)) {}

  ScoreNormal normal_at(SubjectLikelihood& subject, const Eigen::VectorXd& shared) const {
    return foretold(subject, shared).outward(white_);
  }

 private:
  ScoreNormal foretold(SubjectLikelihood& subject, const Eigen::VectorXd& shared) const {
    constexpr double kGap = 1e-2;  // so wide that rounding leaves the slopes smooth
    constexpr int kSteps = 2;      // one is enough for normal and log-normal effects
    const Index size = start_.size();
    const Eigen::MatrixXd identity = Eigen::MatrixXd::Identity(size, size);
    const Eigen::VectorXd gaps = Eigen::VectorXd::Constant(size, kGap);
    ScoreNormal out{start_, {}};
    for (int i = 0; i < kSteps; ++i) {
      const Eigen::MatrixXd w =
          subject.additive(subject.place(shared, star_around(out.centre, identity, gaps)));
      const Eigen::MatrixXd loadings = (w.middleCols(1, size) - w.rightCols(size)) / (2 * kGap);
      const Eigen::VectorXd pull =
          inner(loadings, anchor_.gradient - product(anchor_.information, w.col(0) - anchor_.at)) -
          out.centre;
      const Cholesky cholesky(identity + inner(loadings, product(anchor_.information, loadings)));
      const Eigen::VectorXd step = cholesky.solve(pull), zero = Eigen::VectorXd::Zero(size);
      out.centre += step;
      out.root = ScoreNormal{zero, cholesky.root.transpose()}.inward({zero, identity}).root;
    }
    return out;
  }

  Anchor anchor_;
  Eigen::VectorXd start_;
  ScoreNormal white_;
};

class SubjectSample {
 public:
  SubjectSample(SubjectLikelihood& subject, const Eigen::VectorXd& shared, ScoreNormal normal,
                const StandardDraws& draws, Workers& workers)
      : subject_(subject),
        shared_(shared),
        normal_(std::move(normal)),
        draws_(draws),
        workers_(workers),
        count_(draws.points.cols()),
        scores_(normal_.colour(draws.points)),
        sets_(subject.place(shared, scores_)),
        by_parameter_(sets_.transpose()) {}

  double log_marginal() {
    std::vector<double> values = log_likelihoods();
    const double sum = normalise(values) + normal_.log_volume();
    return std::isfinite(sum) ? sum : -kInfinity;
  }

  // With the mean and the covariance of the weighted draws. If the posterior is this very normal,
  // nothing changes.
  ScoreNormal matched() {
    std::vector<double> weights = log_likelihoods();
    if (normalise(weights) == -kInfinity) return normal_;
    const Index size = scores_.rows();
    const Eigen::MatrixXd& points = draws_.points;
    Eigen::VectorXd mean = Eigen::VectorXd::Zero(size);
    double squares = 0;
    for (Index i = 0; i < count_; ++i) {
      mean += weights[i] * points.col(i);
      squares += weights[i] * weights[i];
    }
    // Where few draws count, the normal keeps some of its own shape.
    const double trust = 1 / (1 + 2 * double(size) * squares);
    Eigen::MatrixXd own(size, count_), both(size, 2 * count_);
    for (Index i = 0; i < count_; ++i) {
      const double log_weight = draws_.log_weights[i] - 0.5 * points.col(i).squaredNorm();
      own.col(i) = std::exp(0.5 * log_weight) * points.col(i);
      both.col(i) = std::sqrt(1 - trust) * own.col(i);
      both.col(count_ + i) = std::sqrt(trust * weights[i]) * (points.col(i) - mean);
    }
    const Eigen::VectorXd zero = Eigen::VectorXd::Zero(size);
    const ScoreNormal seen{trust * mean, ScoreNormal::triangular(both)},
        usual{zero, ScoreNormal::triangular(own)};
    const ScoreNormal out =
        normal_.outward(seen.outward(usual.inward({zero, Eigen::MatrixXd::Identity(size, size)})));
    return out.root.allFinite() ? out : normal_;
  }

  // Of log_marginal(), as `carrier` moves the normal. `gaps` are an Evaluation's, and `priors` give
  // the shared unknowns' bounds.
  Eigen::VectorXd gradient(const Carrier& carrier, const Eigen::VectorXd& gaps,
                           const std::vector<Prior>& priors) {
    Slopes slopes = Gradient(subject_.plan, workers_, true).evaluate(points());
    std::vector<double>& weights = slopes.log_likelihood;
    for (Index i = 0; i < count_; ++i) {
      for (const int row : subject_.read)
        weights[i] = std::isfinite(slopes.gradient.row(row)[i]) ? weights[i] : -kInfinity;
    }
    Eigen::VectorXd out = Eigen::VectorXd::Zero(shared_.size());
    if (normalise(weights) == -kInfinity) return out;
    const Index few = std::min<Index>(count_, kPack);
    for (Index a = 0; a < out.size(); ++a) {
      const auto& read = subject_.read;
      if (!subject_.is_parent[a] && std::find(read.begin(), read.end(), a) == read.end()) continue;
      Eigen::VectorXd moved = shared_;
      moved[a] +=
          subject_.is_parent[a]
              ? subject_.nudged(shared_, a, priors[a], scores_.leftCols(few), sets_.leftCols(few))
                    .second
              : gaps[a];
      const ScoreNormal there = carrier.normal_at(subject_, moved);
      const Eigen::MatrixXd scores = there.colour(draws_.points),
                            sets = subject_.place(moved, scores);
      double gain = there.log_volume() - normal_.log_volume();
      for (Index i = 0; i < count_; ++i) {
        double own = -scores_.col(i).dot(scores.col(i) - scores_.col(i));
        for (const int row : read)
          own += slopes.gradient.row(row)[i] * (sets(row, i) - sets_(row, i));
        if (std::isfinite(own)) gain += weights[i] * own;
      }
      const double slope = gain / (moved[a] - shared_[a]);
      if (std::isfinite(slope)) out[a] = slope;
    }
    return out;
  }

 private:
  Points points() const { return {by_parameter_.data(), sets_.rows(), count_, count_}; }

  std::vector<double> log_likelihoods() {
    std::vector<double> values(count_), steps(count_);
    Likelihood(subject_.plan, workers_)
        .evaluate(points(), 0, {values.data(), nullptr, steps.data()});
    for (const double each : steps) subject_.work += each;
    return values;
  }

  // Turns log likelihoods into weights that sum to 1, and gives the log of what they summed to.
  double normalise(std::vector<double>& values) const {
    double top = -kInfinity, sum = 0;
    for (Index i = 0; i < count_; ++i) {
      values[i] += draws_.log_weights[i] - 0.5 * scores_.col(i).squaredNorm();
      top = std::max(top, values[i] = std::isfinite(values[i]) ? values[i] : -kInfinity);
    }
    if (top == -kInfinity) return top;
    for (double& value : values) sum += value = std::exp(value - top);
    for (double& value : values) value /= sum;
    return top + std::log(sum);
  }

  SubjectLikelihood& subject_;
  const Eigen::VectorXd& shared_;
  const ScoreNormal normal_;
  const StandardDraws& draws_;
  Workers& workers_;
  const Index count_;
  const Eigen::MatrixXd scores_, sets_, by_parameter_;
};

// One subject's draws, and the normal that they come from at any shared unknowns.
class SubjectSampler {
 public:
  SubjectSampler(SubjectLikelihood& subject, Index count, std::uint64_t key, Workers& workers)
      : subject_(subject), count_(count), key_(key), workers_(workers), draws_(draws_for(0, 1)) {}

  // Fits the normal here, by rounds of draws of its own.
  void settle(const Eigen::VectorXd& shared, const SubjectMode& mode, Anchor anchor) {
    ScoreNormal normal = ScoreNormal::at(mode);
    for (Index round = 0; round < kPilots; ++round)
      normal = SubjectSample(subject_, shared, normal, draws_for(1 + round, 2), workers_).matched();
    carrier_.emplace(subject_, shared, std::move(anchor), normal);
    usual_ = misfit(shared, mode, normal);
  }

  double log_marginal(const Eigen::VectorXd& shared, const SubjectMode& mode) {
    return SubjectSample(subject_, shared, normal_at(shared, mode), draws_, workers_)
        .log_marginal();
  }

  // `anchor` is the mode's.
  Eigen::VectorXd gradient(const Eigen::VectorXd& shared, const SubjectMode& mode, Anchor anchor,
                           const Eigen::VectorXd& gaps, const std::vector<Prior>& priors) {
    const Carrier carrier =
        carried(shared, mode) ? *carrier_
                              : Carrier(subject_, shared, std::move(anchor), ScoreNormal::at(mode));
    return SubjectSample(subject_, shared, carrier.normal_at(subject_, shared), draws_, workers_)
        .gradient(carrier, gaps, priors);
  }

  // The log marginal likelihood from many new draws, and its sd. A climb has made the most of the
  // usual ones, so they are left out.
  std::pair<double, double> resampled(const Eigen::VectorXd& shared, const SubjectMode& mode) {
    constexpr Index kRounds = 16;
    const ScoreNormal normal = normal_at(shared, mode);
    double logs[kRounds], sum = 0, squares = 0;
    for (Index round = 0; round < kRounds; ++round)
      logs[round] =
          SubjectSample(subject_, shared, normal, draws_for(1 + kPilots + round, 1), workers_)
              .log_marginal();
    const double top = *std::max_element(logs, logs + kRounds);
    for (const double each : logs) sum += std::exp(each - top);
    for (const double each : logs) squares += std::pow(kRounds * std::exp(each - top) / sum - 1, 2);
    return {top + std::log(sum / kRounds), std::sqrt(squares / (kRounds * (kRounds - 1)))};
  }

 private:
  static constexpr Index kPilots = 2;

  StandardDraws draws_for(Index round, Index times) const {
    const Index size = subject_.effects();
    return {size, size > 0 ? times * count_ : 1, derive_key(key_, Purpose::nested, round)};
  }

  // How far the normal's centre is below the mode, and the log of how much wider it is.
  std::pair<double, double> misfit(const Eigen::VectorXd& shared, const SubjectMode& mode,
                                   const ScoreNormal& normal) {
    const Reading centre = subject_.together(subject_.place(shared, normal.centre), false);
    return {mode.height - centre.log_likelihood + 0.5 * normal.centre.squaredNorm(),
            normal.log_volume() - ScoreNormal::at(mode).log_volume()};
  }

  // Empty if it no longer suits the subject, as may happen far along a profile.
  std::optional<ScoreNormal> carried(const Eigen::VectorXd& shared, const SubjectMode& mode) {
    constexpr double kMostFall = 2, kMostStretch = 0.7;  // two sds, and twice as wide on an axis
    if (!carrier_) return {};
    const ScoreNormal normal = carrier_->normal_at(subject_, shared);
    const auto [fall, stretch] = misfit(shared, mode, normal);
    const bool is_astray = fall > usual_.first + kMostFall;
    const double most = kMostStretch * std::sqrt(double(subject_.effects()));
    if (is_astray || !(std::abs(stretch - usual_.second) <= most)) return {};
    return normal;
  }

  ScoreNormal normal_at(const Eigen::VectorXd& shared, const SubjectMode& mode) {
    return carried(shared, mode).value_or(ScoreNormal::at(mode));
  }

  SubjectLikelihood& subject_;
  const Index count_;
  const std::uint64_t key_;
  Workers& workers_;
  const StandardDraws draws_;
  std::optional<Carrier> carrier_;
  std::pair<double, double> usual_;  // the misfit where the normal was fitted
};

}  // namespace odevar::detail
