// A joint prior as a log density, with the exact derivatives of its tapes.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/posterior/joint_prior.hpp"
#include "odevar/posterior/log_density.hpp"

namespace odevar::detail {

class PriorDensity final : public LogDensity {
 public:
  explicit PriorDensity(const JointPrior& prior) : outlines_(prior.outlines()) {
    for (Index k = 0; k < prior.size(); ++k) {
      const LawPtr law = prior.law(k);
      law ? laws_.push_back(law) : external_.push_back(k);
    }
    require(external_.empty() || outlines_.add_external_density,
            "an external prior needs a function that gives its density");
  }

  Index dimension() const override { return outlines_.size(); }
  double work() const override { return 0; }

  void value(const Batch& batch) override { evaluate(batch, 0, {}); }
  void gradient(const Batch& batch) override { evaluate(batch, 1, {}); }
  // Minus the Hessian, less its negative part: each density's own for steps, and else the sum's.
  void gauss_newton(const Batch& batch, Weighting weighting) override {
    evaluate(batch, 2, weighting);
  }

 private:
  void evaluate(const Batch& batch, int order, Weighting weighting);

  static void add_derivatives(const Law& law, const Rows& outputs, Index lane, int order,
                              Weighting weighting, Evaluation& each) {
    const Index size = Index(law.parents.size()) + 1;
    const auto unknown = [&](Index i) { return i + 1 < size ? law.parents[i] : law.row; };
    for (Index i = 0; i < size; ++i) each.gradient[unknown(i)] += outputs.at(i, lane);
    if (order < 2) return;
    Eigen::MatrixXd fall(size, size);
    for (Index i = 0; i < size * size; ++i) fall.data()[i] = -outputs.at(size + i, lane);
    if (weighting == Weighting::for_steps) fall = without_negative_part(fall);
    for (Index j = 0; j < size; ++j) {
      for (Index i = 0; i < size; ++i) each.curvature(unknown(i), unknown(j)) += fall(i, j);
    }
  }

  // The caller's function has no derivatives, so these are differences, away from the nearer bound.
  void add_external(Evaluation& each, int order) const {
    constexpr double kGap = 1e-4;  // of the prior's spread
    for (const Index k : external_) {
      const Prior& prior = outlines_.each[k];
      const double x = each.at[k], gap = (prior.high - x > x - prior.low ? kGap : -kGap) * prior.b;
      const double at[] = {x, x + gap, x + 2 * gap};
      double density[] = {0, 0, 0};
      outlines_.add_external_density(k, {at, 1, order > 0 ? 3 : 1, 3}, density);
      const double fall = 2 * density[1] - density[0] - density[2];
      each.value += density[0];
      if (order > 0) each.gradient[k] += (density[1] - density[0] + 0.5 * fall) / gap;
      if (order > 1) each.curvature(k, k) += std::max(fall, 0.0) / (gap * gap);
    }
  }

  const Priors outlines_;
  std::vector<LawPtr> laws_;
  std::vector<Index> external_;
};

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY void PriorDensity::evaluate(const Batch& batch, int order, Weighting weighting) {
  const Index d = dimension(), count = Index(batch.size());
  if (count == 0) return;
  Rows block(d, packs_for(count));
  for (Index i = 0; i < block.packs() * kPack; ++i) {
    const Eigen::VectorXd& at = batch[std::min(i, count - 1)]->at;
    require(at.size() == d, "a prior needs a value for each unknown");
    for (Index k = 0; k < d; ++k) block.at(k, i) = at[k];
  }
  for (Evaluation* each : batch) {
    each->value = 0;
    if (order > 0) each->gradient.setZero(d);
    if (order > 1) each->curvature.setZero(d, d);
    add_external(*each, order);
  }
  for (const LawPtr& law : laws_) {
    FunctionBlock density(law->density());
    const Rows& values = evaluate_on(density, block);
    for (Index i = 0; i < count; ++i) batch[i]->value += values.at(0, i);
    if (order == 0) continue;
    FunctionBlock derivatives(law->derivatives());
    const Rows& outputs = evaluate_on(derivatives, block);
    for (Index i = 0; i < count; ++i)
      add_derivatives(*law, outputs, i, order, weighting, *batch[i]);
  }
  for (Evaluation* each : batch) {
    if (std::isnan(each->value)) each->value = -kInfinity;
    if (order > 1 && weighting == Weighting::fisher)
      each->curvature = without_negative_part(each->curvature);
  }
}
#endif

}  // namespace odevar::detail
