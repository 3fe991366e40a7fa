// The derivatives of one subject's marginal likelihood in the shared unknowns.
//
// All follow from the likelihood's gradient in the parameters that it reads, at the mode and to
// either side along each of its axes. So the solves do not grow with the shared unknowns.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/posterior/subject_fisher.hpp"
#include "odevar/posterior/subject_information.hpp"

namespace odevar::detail {

// The likelihood near a mode, as a quadratic on the additive scales. It foretells where the mode
// goes when the shared unknowns move.
struct Anchor {
  Eigen::VectorXd at, gradient;
  Eigen::MatrixXd information;

  Eigen::VectorXd scores_at(SubjectLikelihood& subject, const Eigen::VectorXd& shared,
                            Eigen::VectorXd scores) const {
    constexpr double kGap = 1e-6, kClose = 1e-2;
    constexpr int kMostSteps = 4;  // one is enough for normal and log-normal effects
    const Index size = scores.size();
    const Eigen::MatrixXd identity = Eigen::MatrixXd::Identity(size, size);
    for (int i = 0; i < kMostSteps; ++i) {
      const Eigen::MatrixXd w =
          subject.additive(subject.place(shared, with_moves(scores, kGap * identity)));
      const Eigen::MatrixXd loadings = (w.rightCols(size).colwise() - w.col(0)) / kGap;
      const Eigen::VectorXd pull =
          inner(loadings, gradient - product(information, w.col(0) - at)) - scores;
      const Eigen::MatrixXd curvature = identity + inner(loadings, product(information, loadings));
      const Eigen::VectorXd step = Cholesky(curvature).solve(pull);
      if (!step.allFinite()) break;
      scores += step;
      if (step.norm() < kClose) break;
    }
    return scores;
  }
};

class SubjectSlopes {
 public:
  // `gaps` are an Evaluation's, and `priors` give the shared unknowns' bounds.
  SubjectSlopes(SubjectLikelihood& subject, const Eigen::VectorXd& shared, const SubjectMode& mode,
                const Eigen::VectorXd& gaps, const std::vector<Prior>& priors)
      : subject_(subject),
        shared_(shared),
        mode_(mode),
        axes_(mode.curvature.axes),
        d_(shared.size()),
        q_(subject.effects()),
        m_(Index(subject.read.size())),
        reaches_(reach_for(subject) * mode.widths()) {
    differentiate_map(priors);
    differentiate_likelihood(gaps);
  }

  // Of the height, and of the curvature on each axis.
  Eigen::VectorXd gradient() const {
    const Eigen::VectorXd middle = slopes_at(0), widths = mode_.widths();
    Eigen::VectorXd total = middle;
    for (Index k = 0; k < q_; ++k) {
      const double share = widths[k] / reaches_[k];
      total += 0.5 * floored_slope(mode_.curvature.values[k]) * share * share *
               (slopes_at(1 + k) + slopes_at(1 + q_ + k) - 2 * middle);
    }
    return with_mode_following(total);
  }

  // With Fisher's information in place of the curvature.
  Eigen::VectorXd focei_gradient() const {
    if (q_ == 0) return gradient();
    const SubjectFisher fisher(subject_.probe, reading_, reaches_, 1 + m_);
    Spectrum dependence = fisher.curvature;
    for (double& value : dependence.values) value = -0.5 / value;
    const Eigen::MatrixXd &slopes = fisher.slopes.changes, &changes = reading_.changes;
    // The information changes with each measurement's weights, and with its slopes.
    Eigen::MatrixXd on_slopes = product(dependence.matrix(), slopes);
    Eigen::VectorXd by_weights = Eigen::VectorXd::Zero(m_);
    const std::vector<const Measurement*>& measurements = subject_.probe.measurements();
    for (Index j = 0; j < Index(measurements.size()); ++j) {
      const auto weights_at = [&](const Expectation& at) {
        const Information info = information_of(*measurements[j], at, 1, Weighting::fisher);
        return std::array{info.weight[0][0], info.weight[1][1]};
      };
      const Index first = j * kArguments;
      const auto here = weights_at(reading_.expectations[j]);
      double on_weights[2];
      for (const int a : {0, 1}) {
        on_weights[a] = slopes.col(first + a).dot(on_slopes.col(first + a));
        on_slopes.col(first + a) *= here[a];
      }
      for (Index k = 0; k < m_; ++k) {
        Expectation moved = reading_.expectations[j];
        for (const int a : {0, 1}) moved.arguments[a] += changes(k, first + a);
        const auto there = weights_at(moved);
        for (const int a : {0, 1}) by_weights[k] += slope(k, on_weights[a] * (there[a] - here[a]));
      }
    }
    Eigen::VectorXd total = slopes_at(0) + inner(maps_[0], by_weights), by_slopes(m_);
    for (Index point = 1; point <= 2 * q_; ++point) {
      const Index axis = (point - 1) % q_, set = point * (1 + m_) - 1;
      by_slopes.setZero();
      for (Index c = 0; c < changes.cols(); ++c) {
        for (Index k = 0; k < m_ && c % kArguments < 2; ++k)
          by_slopes[k] +=
              slope(k, on_slopes(axis, c) * (changes(set + 1 + k, c) - changes(set, c)));
      }
      total += (point <= q_ ? 1 : -1) / reaches_[axis] * inner(maps_[point], by_slopes);
    }
    return with_mode_following(total);
  }

  SharedInformation information() const { return shared_information(model_); }

  Anchor anchor() const {
    return {subject_.additive(sets_.col(0)), gradients_.col(0), model_.information()};
  }

 private:
  // Of the height at a point of the star: in the shared unknowns, and then along the axes.
  Eigen::VectorXd slopes_at(Index point) const {
    Eigen::VectorXd slopes = inner(maps_[point], gradients_.col(point));
    slopes.tail(q_) -= inner(axes_, star_.col(point));
    return slopes;
  }

  // From slopes like those, in the shared unknowns alone.
  Eigen::VectorXd with_mode_following(const Eigen::VectorXd& slopes) const {
    Eigen::VectorXd total = slopes.head(d_);
    for (Index k = 0; k < q_; ++k) {
      const double yield = slopes[d_ + k] / std::max(mode_.curvature.values[k], kLeastCurvature);
      total += yield / (2 * reaches_[k]) * (slopes_at(1 + k) - slopes_at(1 + q_ + k)).head(d_);
    }
    return total;
  }

  double slope(Index parameter, double change) const {
    return std::isfinite(change / gaps_[parameter]) ? change / gaps_[parameter] : 0.0;
  }

  // The slopes of the additive parameters at each point of the star. These take no solve.
  void differentiate_map(const std::vector<Prior>& priors) {
    constexpr double kGap = 1e-6;
    star_ = star_around(mode_.scores, axes_, reaches_);
    sets_ = subject_.place(shared_, star_);
    const Index points = star_.cols();
    maps_.assign(points, Eigen::MatrixXd::Zero(m_, d_ + q_));
    const auto take = [&](Index input, const Eigen::MatrixXd& moved, double gap) {
      for (Index k = 0; k < m_; ++k) {
        const int row = subject_.read[k];
        const bool logged = subject_.is_on_logs(row);
        for (Index i = 0; i < points; ++i) {
          const double change = moved(row, i) - sets_(row, i);
          const double ratio = (logged ? std::log1p(change / sets_(row, i)) : change) / gap;
          maps_[i](k, input) = std::isfinite(ratio) ? ratio : 0;
        }
      }
    };
    for (Index k = 0; k < m_ && subject_.read[k] < d_; ++k) {
      for (Eigen::MatrixXd& map : maps_) map(k, subject_.read[k]) = 1;
    }
    for (Index a = 0; a < d_; ++a) {
      if (!subject_.is_parent[a]) continue;
      const auto [moved, gap] = subject_.nudged(shared_, a, priors[a], star_, sets_);
      take(a, moved, gap);
    }
    for (Index k = 0; k < q_; ++k) {
      const Eigen::MatrixXd moved = star_.colwise() + kGap * axes_.col(k);
      take(d_ + k, subject_.place(shared_, moved), kGap);
    }
    model_.loadings = maps_[0].rightCols(q_);
    model_.shifts = maps_[0].leftCols(d_);
    const Eigen::VectorXd scores = inner(axes_, mode_.scores);
    for (Index a = 0; a < d_; ++a) {
      Eigen::MatrixXd& change = model_.loading_slopes.emplace_back(m_, q_);
      for (Index k = 0; k < q_; ++k)
        change.col(k) = (maps_[1 + k].col(a) - maps_[1 + q_ + k].col(a)) / (2 * reaches_[k]);
      model_.shifts.col(a) -= product(change, scores);
    }
  }

  // Of each parameter that is read, on its additive scale.
  Eigen::VectorXd gaps_for(const Eigen::VectorXd& given) const {
    // Ten times an Evaluation's, as third derivatives are built on these.
    constexpr double kWider = 10, kGap = 1e-5;
    Eigen::VectorXd gaps = Eigen::VectorXd::Constant(m_, kGap);
    for (Index k = 0; k < m_; ++k) {
      const int row = subject_.read[k];
      if (row < d_) gaps[k] = kWider * given[row];
      if (row < d_ || subject_.is_on_logs(row)) continue;
      const Law& law = *subject_.subject.effects[row - d_];
      const double x = sets_(row, 0), sd = model_.loadings.row(k).norm();
      const double push = maps_[0].row(k).head(d_).cwiseAbs().dot(given.cwiseAbs());
      const double gap = sd > kGap * std::abs(x) ? kGap * std::max(sd, std::abs(x))
                                                 : std::max(kGap * std::abs(x), kWider * push);
      if (gap > 0) gaps[k] = law.high - x >= x - law.low ? gap : -gap;
    }
    return gaps;
  }

  // Each point has a gap along each parameter. The middle has a second one too, which shows the
  // bias of all the others.
  void differentiate_likelihood(const Eigen::VectorXd& given) {
    gaps_ = gaps_for(given);
    const Index points = star_.cols(), each = 1 + m_, doubled = points * each;
    Eigen::MatrixXd sets(sets_.rows(), doubled + m_);
    for (Index i = 0; i < sets.cols(); ++i) {
      sets.col(i) = sets_.col(i < doubled ? i / each : 0);
      const Index k = i < doubled ? i % each - 1 : i - doubled;
      if (k < 0) continue;
      const double gap = i < doubled ? gaps_[k] : 2 * gaps_[k];
      double& x = sets(subject_.read[k], i);
      x += subject_.is_on_logs(subject_.read[k]) ? x * std::expm1(gap) : gap;
    }
    const Reading& reading = reading_ = subject_.together(sets, true);
    const auto gain = [&](Index set) { return set == 0 ? 0 : reading.gains[set - 1]; };
    gradients_.resize(m_, points);
    for (Index k = 0; k < m_; ++k) {
      const double bias = 0.5 * gain(doubled + k) - gain(1 + k);
      for (Index i = 0; i < points; ++i)
        gradients_(k, i) = slope(k, gain(i * each + 1 + k) - gain(i * each) - bias);
    }
    const std::vector<const Measurement*>& measurements = subject_.probe.measurements();
    Eigen::MatrixXd* slopes[] = {&model_.means, &model_.spreads, &model_.others};
    for (Eigen::MatrixXd* matrix : slopes) matrix->setZero(m_, Index(measurements.size()));
    for (Index j = 0; j < Index(measurements.size()); ++j) {
      int last = 0;
      for (int a = 0; a < kArguments; ++a) {
        const auto changes = reading.changes.col(j * kArguments + a);
        for (Index k = 0; k < m_; ++k)
          (*slopes[a])(k, j) = slope(k, 2 * changes[k] - 0.5 * changes[doubled + k - 1]);
        if (!slopes[a]->col(j).isZero(0)) last = a;
      }
      const Information info =
          information_of(*measurements[j], reading.expectations[j], last, Weighting::fisher);
      for (int a = 0; a < kArguments; ++a)
        slopes[a]->col(j) *= std::sqrt(std::max(info.weight[a][a], 0.0));
    }
  }

  SubjectLikelihood& subject_;
  const Eigen::VectorXd& shared_;
  const SubjectMode& mode_;
  const Eigen::MatrixXd& axes_;
  const Index d_, q_, m_;  // shared unknowns, effects, and parameters that are read
  const Eigen::VectorXd reaches_;
  Eigen::VectorXd gaps_;
  Reading reading_;
  Eigen::MatrixXd star_, sets_;  // the points' scores, and their parameters
  std::vector<Eigen::MatrixXd> maps_;
  Eigen::MatrixXd gradients_;  // of the likelihood, as (parameters that are read, points)
  Linearised model_;
};

}  // namespace odevar::detail
