// Functions of the unknowns, and a density that holds one of them near a target.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/posterior/log_density.hpp"

namespace odevar {

// From (unknowns, points) to (quantities, points). It is called on the calling thread only.
using QuantityMap = std::function<Eigen::MatrixXd(const Eigen::MatrixXd& values)>;

namespace detail {

// (quantities, unknowns), to second order, from points one and two signed gaps away.
inline Eigen::MatrixXd slopes_of(const QuantityMap& quantities, const Eigen::VectorXd& at,
                                 const Eigen::VectorXd& gaps) {
  const Index d = at.size();
  Eigen::MatrixXd points = at.replicate(1, 1 + 2 * d);
  for (Index k = 0; k < d; ++k) {
    points(k, 1 + k) += gaps[k];
    points(k, 1 + d + k) += 2 * gaps[k];
  }
  const Eigen::MatrixXd seen = quantities(points);
  Eigen::MatrixXd slopes(seen.rows(), d);
  for (Index k = 0; k < d; ++k) {
    slopes.col(k) =
        (4 * (seen.col(1 + k) - seen.col(0)) - (seen.col(1 + d + k) - seen.col(0))) / (2 * gaps[k]);
  }
  return slopes;
}

// Has one more unknown, the target, which it treats as a Gaussian observation of the quantity. At
// any optimum of this, the inner density is the highest that it can be for the quantity's value
// there. So the slack only decides how near the target that value lies.
class Tethered : public LogDensity {
 public:
  Tethered(std::unique_ptr<LogDensity> inner, QuantityMap quantity, double slack)
      : inner_(std::move(inner)), quantity_(std::move(quantity)), weight_(1 / (slack * slack)) {}

  Index dimension() const override { return inner_->dimension() + 1; }
  double work() const override { return inner_->work(); }
  bool has_dear_values() const override { return inner_->has_dear_values(); }
  Index memo_size() const override { return inner_->memo_size(); }

  void value(const Batch& batch) override {
    evaluate(batch, false, [&](const Batch& own) { inner_->value(own); });
  }
  void value_for_bend(const Batch& batch) override {
    evaluate(batch, false, [&](const Batch& own) { inner_->value_for_bend(own); });
  }
  void gradient(const Batch&) override { throw InputError("a tethered density is only climbed"); }
  void gauss_newton(const Batch& batch, Weighting weighting) override {
    evaluate(batch, true, [&](const Batch& own) { inner_->gauss_newton(own, weighting); });
  }

  Eigen::VectorXd bend(const Evaluation& from, const Evaluation& trial,
                       const Eigen::VectorXd& step) const override {
    const Memo &before = *memo_of(from), &after = *memo_of(trial);
    const Index d = inner_->dimension();
    Eigen::VectorXd sum =
        weight_ * (after.miss - before.miss - before.slopes.dot(step)) * before.slopes;
    const Eigen::VectorXd own = inner_->bend(before.inner, after.inner, step.head(d));
    if (own.size() > 0) sum.head(d) += own;
    return sum;
  }

 private:
  struct Memo {
    Evaluation inner;
    double miss = 0;  // the quantity less the target
    Eigen::VectorXd slopes = {};
  };
  using Shared = std::shared_ptr<const Memo>;

  static const Memo* memo_of(const Evaluation& point) {
    const Shared* shared = std::any_cast<Shared>(&point.memo);
    return shared ? shared->get() : nullptr;
  }

  void evaluate(const Batch& batch, bool with_slopes,
                const std::function<void(const Batch&)>& act) {
    const Index d = inner_->dimension(), count = Index(batch.size());
    if (count == 0) return;
    std::vector<Memo> memos(count);
    Batch own;
    Eigen::MatrixXd points(d, count);
    for (Index i = 0; i < count; ++i) {
      Evaluation& inner = memos[i].inner;
      points.col(i) = inner.at = batch[i]->at.head(d);
      if (with_slopes) inner.gaps = batch[i]->gaps.head(d);
      if (const Memo* earlier = memo_of(*batch[i])) inner.memo = earlier->inner.memo;
      inner.steps = batch[i]->steps;
      own.push_back(&inner);
    }
    act(own);
    const Eigen::MatrixXd seen = quantity_(points);
    for (Index i = 0; i < count; ++i) {
      Evaluation& point = *batch[i];
      Memo& memo = memos[i];
      memo.miss = seen(0, i) - point.at[d];
      point.penalty = 0.5 * weight_ * memo.miss * memo.miss;
      if (!std::isfinite(point.penalty)) point.penalty = 0, memo.inner.value = -kInfinity;
      point.value = memo.inner.value - point.penalty;
      point.steps = memo.inner.steps;
      point.cost = memo.inner.cost;
      point.ran_out = memo.inner.ran_out;
      if (with_slopes && point.value > -kInfinity) differentiate(point, memo);
      point.memo = Shared(std::make_shared<Memo>(std::move(memo)));
    }
  }

  void differentiate(Evaluation& point, Memo& memo) const {
    const Index d = inner_->dimension();
    memo.slopes.setConstant(d + 1, -1);
    memo.slopes.head(d) = slopes_of(quantity_, memo.inner.at, memo.inner.gaps).transpose();
    for (double& slope : memo.slopes) slope = std::isfinite(slope) ? slope : 0;
    point.gradient = -weight_ * memo.miss * memo.slopes;
    point.gradient.head(d) += memo.inner.gradient;
    point.curvature = Eigen::MatrixXd::Zero(memo.slopes.size(), memo.slopes.size());
    add_outer(point.curvature, weight_, memo.slopes);
    point.curvature.topLeftCorner(d, d) += memo.inner.curvature;
  }

  const std::unique_ptr<LogDensity> inner_;
  const QuantityMap quantity_;
  const double weight_;
};

}  // namespace detail
}  // namespace odevar
