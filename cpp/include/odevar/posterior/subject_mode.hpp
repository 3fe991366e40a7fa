// The most probable scores of one subject, and Laplace's approximation around them.
#pragma once

#include "odevar/posterior/subject_likelihood.hpp"

namespace odevar::detail {

// Where a subject's posterior has a flat top, its curvature tends to 0 and Laplace's integral to
// infinity, though the true one hardly changes. An optimiser would seek out those spikes. So below
// this share of the prior's curvature, a curvature bends smoothly towards half of it.
inline constexpr double kFlatTop = 0.25;

inline double floored(double curvature) {
  if (curvature >= kFlatTop) return curvature;
  return kFlatTop * (1 + 0.5 * std::tanh(2 * (curvature / kFlatTop - 1)));
}

inline double floored_slope(double curvature) {
  const double bend = curvature >= kFlatTop ? 0 : std::tanh(2 * (curvature / kFlatTop - 1));
  return 1 - bend * bend;
}

// Of the differences in the scores, in posterior sds. The narrow one gives the Hessian itself. A
// kink has none, and the wide one then takes the curvature over the posterior's bulk.
inline double reach_for(const SubjectLikelihood& subject) { return subject.is_kinked ? 0.5 : 0.03; }

struct SubjectMode {
  Eigen::VectorXd scores;
  double height = -kInfinity;  // the log likelihood, less half the squared scores
  Spectrum curvature = {};     // of the height
  bool is_settled = false;

  // The sd along each axis.
  Eigen::VectorXd widths() const {
    return curvature.values.unaryExpr([](double each) { return 1 / std::sqrt(floored(each)); });
  }
  Eigen::MatrixXd root() const { return with_columns_scaled(curvature.axes, widths()); }
  bool is_peak() const { return (curvature.values.array() > 0).all(); }

  double log_marginal() const {
    if (height == -kInfinity) return height;
    double sum = height;
    for (const double width : widths()) sum += std::log(width);
    return sum;
  }
};

class SubjectSearch {
 public:
  SubjectSearch(SubjectLikelihood& subject, const Eigen::VectorXd& shared)
      : subject_(subject), shared_(shared), size_(subject.effects()) {}

  // A guess that is near a mode leads to that one. Otherwise the highest is taken that Gauss-Newton
  // steps reach from the guess, from the medians, and from the best of some scattered scores.
  SubjectMode find(const SubjectMode* guess) {
    std::vector<Eigen::VectorXd> starts{Eigen::VectorXd::Zero(size_)};
    if (guess) {
      SubjectMode near = settle(*guess, kNear);
      if (near.is_settled && near.is_peak()) return near;
      starts.push_back(guess->scores);
    }
    if (size_ == 0) return settle({starts[0]}, kInfinity);
    if (SubjectMode other{starts[0]}; move_to_best(other, scattered()) && !other.scores.isZero(0))
      starts.push_back(other.scores);
    SubjectMode best{starts[0]};
    for (const Eigen::VectorXd& start : starts) {
      SubjectMode end = approach({start});
      if (end.height > best.height) best = std::move(end);
    }
    return best.height > -kInfinity ? settle(std::move(best), kInfinity) : best;
  }

 private:
  // Lengths of steps, in posterior sds.
  static constexpr double kNear = 2;
  static constexpr double kSafe = 0.3;    // so short that the quadratic model is not checked
  static constexpr double kNoisy = 0.03;  // a coarse solver's own error may cause one
  static constexpr int kMostIterations = 50;
  static constexpr double kLeastCurvature = 0.01;  // that a step is divided by

  // Newton's method. It gives up at a step beyond `furthest`.
  SubjectMode settle(SubjectMode at, double furthest) {
    // The determinant errs by about a fifth of the last step.
    const double tolerance = subject_.is_kinked ? 1e-3 : 1e-4;
    const double reach = reach_for(subject_), safe = std::max(kSafe, 2 * reach);
    double last = kInfinity, share = 1;
    at.is_settled = false;
    for (int iteration = 0; iteration < kMostIterations; ++iteration) {
      const Eigen::VectorXd before = at.widths();
      const std::optional<Eigen::VectorXd> pull = measure(at, reach);
      if (at.height == -kInfinity) return at;
      if (!pull) {  // some of the points cannot be solved
        at.curvature.values = (before / 10).array().square().inverse();
        at.height = -kInfinity;
        continue;
      }
      const Eigen::VectorXd widths = at.widths(), step = pull->cwiseQuotient(firm(at));
      const double length = step.cwiseQuotient(widths).norm();
      if (length > furthest) return at;
      if (length > safe || (!at.is_peak() && length > kNoisy)) {
        if (!move_to_best(at, damped_steps(at, *pull))) return at;
        last = kInfinity;
        continue;
      }
      // Differences of the wrong width are slightly off, and those across a kink much so.
      const double misfit = std::abs(std::log(widths.cwiseQuotient(before).prod()));
      const bool fits = misfit < (subject_.is_kinked ? tolerance : 0.5);
      const bool is_slow = length > last / 2;
      if (subject_.is_kinked && length > last) share /= 2;
      at.scores += product(at.curvature.axes, share * step);
      at.height += 0.5 * share * pull->dot(step);
      at.is_settled = length < kNoisy;
      if (fits && (share * length < tolerance || (is_slow && at.is_settled && !subject_.is_kinked)))
        break;
      last = length;
    }
    return at;
  }

  // Writes the height and the curvature, and gives the gradient along the new axes. The points are
  // a reach to either side along each axis, and along each sum of two.
  std::optional<Eigen::VectorXd> measure(SubjectMode& at, double reach) {
    const Index half = size_ * (size_ + 1) / 2;
    const Eigen::MatrixXd root = reach * at.root();
    Eigen::MatrixXd moves(size_, 2 * half);
    moves.leftCols(size_) = root;
    for (Index j = 0, pair = size_; j < size_; ++j) {
      for (Index i = 0; i < j; ++i) moves.col(pair++) = root.col(i) + root.col(j);
    }
    moves.rightCols(half) = -moves.leftCols(half);
    const Reading reading =
        subject_.together(subject_.place(shared_, with_moves(at.scores, moves)), false);
    at.height = reading.log_likelihood - 0.5 * at.scores.squaredNorm();
    if (!std::isfinite(at.height)) at.height = -kInfinity;
    if (at.height == -kInfinity || !reading.gains.allFinite()) return {};
    const Eigen::VectorXd falls = -reading.gains.head(half) - reading.gains.tail(half);
    Eigen::MatrixXd fall(size_, size_);
    for (Index j = 0, pair = size_; j < size_; ++j) {
      fall(j, j) = falls[j];
      for (Index i = 0; i < j; ++i)
        fall(i, j) = fall(j, i) = 0.5 * (falls[pair++] - falls[i] - falls[j]);
    }
    const Eigen::MatrixXd per_move =
        with_columns_scaled(at.curvature.axes, (reach * at.widths()).cwiseInverse());
    const Eigen::VectorXd rises = reading.gains.head(size_) - reading.gains.segment(half, size_);
    return with_prior(at, product(per_move, 0.5 * rises), outer(product(per_move, fall), per_move));
  }

  static Eigen::VectorXd with_prior(SubjectMode& at, const Eigen::VectorXd& gradient,
                                    const Eigen::MatrixXd& curvature) {
    at.curvature = spectrum_of(curvature);
    at.curvature.values.array() += 1;
    return inner(at.curvature.axes, gradient - at.scores);
  }

  // Levenberg and Marquardt's method, until Newton's is safe.
  SubjectMode approach(SubjectMode at) {
    constexpr double kGap = 1e-6;
    const Eigen::MatrixXd gaps = kGap * Eigen::MatrixXd::Identity(size_, size_);
    for (int iteration = 0; iteration < kMostIterations; ++iteration) {
      Reading reading =
          subject_.together(subject_.place(shared_, with_moves(at.scores, gaps)), true);
      if (reading.log_likelihood == -kInfinity) return {at.scores};
      at.height = reading.log_likelihood - 0.5 * at.scores.squaredNorm();
      const auto [gains, falls] = quadratic_of(subject_.probe, reading);
      const Eigen::VectorXd pull = with_prior(at, gains / kGap, falls / (kGap * kGap));
      if (!pull.allFinite() || !at.curvature.values.allFinite()) return {at.scores};
      if (pull.cwiseProduct(at.widths()).norm() < kSafe) break;
      const double before = at.height;
      if (!move_to_best(at, damped_steps(at, pull)) || at.height < before + kSafe * kSafe / 2)
        break;
    }
    return at;
  }

  static Eigen::VectorXd firm(const SubjectMode& at) {
    return at.curvature.values.cwiseAbs().cwiseMax(kLeastCurvature);
  }

  // Twice the model's step, the step itself, and the best steps of ever shorter lengths.
  static Eigen::MatrixXd damped_steps(const SubjectMode& at, const Eigen::VectorXd& pull) {
    constexpr double kLongest = 2;  // in sds of the prior
    constexpr double kShares[] = {1, 1, 0.55, 0.25, 0.1, 0.02, 2e-3, 1e-4};
    const Eigen::ArrayXd curvatures = firm(at);
    const double whole = std::min((pull.array() / curvatures).matrix().norm(), kLongest);
    Eigen::MatrixXd steps(pull.size(), std::size(kShares));
    double damping = 0;
    for (Index i = 0; i < steps.cols(); ++i) {
      // Newton's method on 1 / length, which is nearly linear in the damping.
      for (int pass = 0; pass < 4; ++pass) {
        const Eigen::ArrayXd step = pull.array() / (curvatures + damping);
        const double square = step.square().sum();
        damping += (std::sqrt(square) / (kShares[i] * whole) - 1) * square /
                   (step.square() / (curvatures + damping)).sum();
      }
      steps.col(i) = pull.array() / (curvatures + damping);
    }
    steps.col(0) *= 2;
    return product(at.curvature.axes, steps);
  }

  // The same draws from the prior for every subject, after a first that is 0.
  Eigen::MatrixXd scattered() const {
    Eigen::MatrixXd scores(size_, kTile);
    for (Index first = 0; first < kTile; first += kPack) {
      RandomStream stream(0, first);
      for (Index k = 0; k < size_; ++k) {
        const Pack draws = stream.normal();
        for (int lane = 0; lane < kPack; ++lane) scores(k, first + lane) = draws[lane];
      }
    }
    scores.col(0).setZero();
    return scores;
  }

  // False if no move gains.
  bool move_to_best(SubjectMode& at, Eigen::MatrixXd moves) {
    moves.colwise() += at.scores;
    const std::vector<Reading> readings =
        subject_.in_groups(subject_.place(shared_, moves), 1, false);
    bool has_moved = false;
    for (Index i = 0; i < moves.cols(); ++i) {
      const double height = readings[i].log_likelihood - 0.5 * moves.col(i).squaredNorm();
      if (!(height > at.height)) continue;
      at.height = height;
      at.scores = moves.col(i);
      has_moved = true;
    }
    return has_moved;
  }

  SubjectLikelihood& subject_;
  const Eigen::VectorXd& shared_;
  const Index size_;
};

}  // namespace odevar::detail
