// The derivatives of one subject's marginal likelihood in the shared unknowns.
//
// All follow from the likelihood's gradient in the parameters that it reads, at the mode and to
// either side along each of its axes. So the solves do not grow with the shared unknowns.
#pragma once

#include "odevar/posterior/subject_information.hpp"
#include "odevar/posterior/subject_mode.hpp"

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
      const Eigen::VectorXd step = Eigen::LLT<Eigen::MatrixXd>(curvature).solve(pull);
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
        d_(shared.size()),
        q_(subject.effects()),
        m_(Index(subject.read.size())),
        reaches_(reach_for(subject) * mode.widths()) {
    differentiate_map(priors);
    differentiate_likelihood(gaps);
  }

  // Along the mode's own move, of the height and of the curvature on each axis.
  Eigen::VectorXd gradient() const {
    const auto slopes_at = [&](Index point) -> Eigen::VectorXd {
      Eigen::VectorXd slopes = inner(maps_[point], gradients_.col(point));
      slopes.tail(q_) -= inner(mode_.curvature.axes, star_.col(point));
      return slopes;
    };
    const Eigen::VectorXd middle = slopes_at(0), widths = mode_.widths();
    Eigen::VectorXd total = middle;
    Eigen::MatrixXd moves(d_, q_);
    for (Index k = 0; k < q_; ++k) {
      const Eigen::VectorXd ahead = slopes_at(1 + k), behind = slopes_at(1 + q_ + k);
      const double curvature = mode_.curvature.values[k], share = widths[k] / reaches_[k];
      total += 0.5 * floored_slope(curvature) * share * share * (ahead + behind - 2 * middle);
      moves.col(k) =
          (ahead - behind).head(d_) / (2 * reaches_[k] * std::max(curvature, kLeastCurvature));
    }
    return total.head(d_) + product(moves, total.tail(q_));
  }

  SharedInformation information() const { return shared_information(model_); }

  Anchor anchor() const {
    return {subject_.additive(sets_.col(0)), gradients_.col(0), model_.information()};
  }

 private:
  // The slopes of the additive parameters at each point of the star: in the shared unknowns, and
  // then along the mode's axes. These take no solve.
  void differentiate_map(const std::vector<Prior>& priors) {
    constexpr double kGap = 1e-6, kLeastGap = 1e-12;
    // A gap grows until some effect changes in this many digits, as it must near a spread of 0.
    constexpr double kResolved = 1e-9, kGrowth = 100;
    constexpr int kMostGrowths = 8;
    Eigen::MatrixXd moves(q_, 2 * q_);
    moves.leftCols(q_) = with_columns_scaled(mode_.curvature.axes, reaches_);
    moves.rightCols(q_) = -moves.leftCols(q_);
    star_ = with_moves(mode_.scores, moves);
    sets_ = subject_.place(shared_, star_);
    const Index points = star_.cols();
    maps_.assign(points, Eigen::MatrixXd::Zero(m_, d_ + q_));
    const auto take = [&](Index input, const Eigen::MatrixXd& moved, double gap) {
      for (Index k = 0; k < m_; ++k) {
        const int row = subject_.read[k];
        const bool logged = subject_.is_on_logs(row);
        for (Index i = 0; i < points; ++i) {
          const double change = moved(row, i) - sets_(row, i);
          const double slope = (logged ? std::log1p(change / sets_(row, i)) : change) / gap;
          maps_[i](k, input) = std::isfinite(slope) ? slope : 0;
        }
      }
    };
    std::vector<bool> is_parent(d_ + q_);
    for (const LawPtr& effect : subject_.subject.effects) {
      for (const int parent : effect->parents) is_parent[parent] = true;
    }
    for (Index k = 0; k < m_ && subject_.read[k] < d_; ++k) {
      for (Eigen::MatrixXd& map : maps_) map(k, subject_.read[k]) = 1;
    }
    for (Index a = 0; a < d_; ++a) {
      if (!is_parent[a]) continue;
      const double x = shared_[a], above = priors[a].high - x, below = x - priors[a].low;
      double gap = std::max(kGap * std::abs(x), kLeastGap);
      for (int growths = 0;; ++growths, gap *= kGrowth) {
        Eigen::VectorXd moved = shared_;
        moved[a] += above >= below ? gap : -gap;
        const Eigen::MatrixXd sets = subject_.place(moved, star_);
        const auto own = sets_.bottomRows(q_).array();
        const bool is_lost =
            ((sets.bottomRows(q_).array() - own).abs() <= kResolved * own.abs()).all();
        if (is_lost && growths < kMostGrowths && kGrowth * gap < 1e-2 * std::max(above, below))
          continue;
        take(a, sets, moved[a] - x);
        break;
      }
    }
    for (Index k = 0; k < q_; ++k) {
      const Eigen::MatrixXd moved = star_.colwise() + kGap * mode_.curvature.axes.col(k);
      take(d_ + k, subject_.place(shared_, moved), kGap);
    }
    model_.loadings = maps_[0].rightCols(q_);
    model_.shifts = maps_[0].leftCols(d_);
    const Eigen::VectorXd scores = inner(mode_.curvature.axes, mode_.scores);
    for (Index a = 0; a < d_; ++a) {
      Eigen::MatrixXd& slope = model_.loading_slopes.emplace_back(m_, q_);
      for (Index k = 0; k < q_; ++k)
        slope.col(k) = (maps_[1 + k].col(a) - maps_[1 + q_ + k].col(a)) / (2 * reaches_[k]);
      model_.shifts.col(a) -= product(slope, scores);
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
    const Eigen::VectorXd gaps = gaps_for(given);
    const Index points = star_.cols(), each = 1 + m_, doubled = points * each;
    Eigen::MatrixXd sets(sets_.rows(), doubled + m_);
    for (Index i = 0; i < sets.cols(); ++i) {
      sets.col(i) = sets_.col(i < doubled ? i / each : 0);
      const Index k = i < doubled ? i % each - 1 : i - doubled;
      if (k < 0) continue;
      const double gap = i < doubled ? gaps[k] : 2 * gaps[k];
      double& x = sets(subject_.read[k], i);
      x += subject_.is_on_logs(subject_.read[k]) ? x * std::expm1(gap) : gap;
    }
    const Reading reading = subject_.together(sets, true);
    const auto slope = [&](Index k, double change) {
      return std::isfinite(change / gaps[k]) ? change / gaps[k] : 0.0;
    };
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
  const Index d_, q_, m_;  // shared unknowns, effects, and parameters that are read
  const Eigen::VectorXd reaches_;
  Eigen::MatrixXd star_, sets_;  // the points' scores, and their parameters
  std::vector<Eigen::MatrixXd> maps_;
  Eigen::MatrixXd gradients_;  // of the likelihood, as (parameters that are read, points)
  Linearised model_;
};

}  // namespace odevar::detail
