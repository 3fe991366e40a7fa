// The function that is climbed: a density in a chart's coordinates, with the chart's prior.
#pragma once

#include "odevar/optimize/chart.hpp"
#include "odevar/posterior/plain_likelihood.hpp"

namespace odevar {

struct Spot {
  Eigen::VectorXd at;
  double height = -kInfinity;  // the density plus the chart's log prior
  detail::Evaluation density = {};
};

// The height near a spot is about height + gradient' s - s' curvature s / 2.
struct Expansion : Spot {
  Eigen::VectorXd units = {};  // given by the caller
  Eigen::VectorXd gradient = {}, gaps = {};
  Eigen::MatrixXd curvature = {};
};

class Surface {
 public:
  // As a share of a unit. Rounding in a stiff solve, about 1e-12, and the neglected second
  // derivative then spoil a slope about equally.
  static constexpr double kGap = 1e-6;
  // The prior's second derivatives need a wider one.
  static constexpr double kPriorGap = 1e-4;

  Surface(std::shared_ptr<detail::LogDensity> of, Chart coordinates, Workers& threads)
      : density(std::move(of)), chart(std::move(coordinates)), workers(threads) {
    require(chart.dimension() == density->dimension(), "each unknown needs one prior");
  }

  // Of a plan's likelihood.
  Surface(const Plan& plan, Chart coordinates, Workers& threads)
      : Surface(detail::plain_likelihoods(plan.problem, plan.error, threads)
                    .under({plan.solver.method, plan.solver.step, plan.solver.rtol,
                            plan.solver.estimate, plan.solver.atol, plan.solver.max_steps,
                            plan.solver.yields_to_implicit}),
                std::move(coordinates), threads) {}

  const std::shared_ptr<detail::LogDensity> density;
  const Chart chart;
  Workers& workers;

  void measure(const std::vector<Spot*>& spots, bool for_bend = false);

  void expand(const std::vector<Expansion*>& expansions, Weighting weighting);

  // See LogDensity::bend.
  Eigen::VectorXd bend(const Expansion& from, const Spot& trial) const {
    const Eigen::VectorXd slopes = slopes_of(from);
    const Eigen::VectorXd misfit =
        density->bend(from.density, trial.density, (trial.at - from.at).cwiseProduct(slopes));
    return misfit.size() == 0 ? misfit : misfit.cwiseProduct(slopes);
  }

 private:
  static void set_height(Spot& spot, double log_prior) {
    const double sum = spot.density.value + log_prior;
    spot.height = std::isfinite(sum) ? sum : -kInfinity;
  }

  // Of each value in its coordinate.
  static Eigen::VectorXd slopes_of(const Expansion& model) {
    return (model.gaps.array() == 0).select(0.0, model.density.gaps.cwiseQuotient(model.gaps));
  }

  // The spot, then a gap along all axes at once. For the prior, one and two wider gaps along each,
  // then pairs of them.
  void place_stencil(Expansion& model, Eigen::MatrixXd& points, Index first, Index count) const {
    const Index d = chart.dimension();
    model.gaps.resize(d);
    for (Index i = 0; i < count; ++i) points.col(first + i) = model.at;
    for (Index k = 0; k < d; ++k) {
      const Axis& axis = chart.axes[k];
      const double at = model.at[k],
                   unit = axis.high - at >= at - axis.low ? model.units[k] : -model.units[k];
      model.gaps[k] = (points(k, first + 1) += kGap * unit) - at;
      if (!chart.has_prior) continue;
      points(k, first + 2 + k) += kPriorGap / kGap * model.gaps[k];
      points(k, first + 2 + d + k) += 2 * kPriorGap / kGap * model.gaps[k];
    }
    for (Index i = 2 + 2 * d; i < count; ++i) {
      const auto [a, b] = chart.couplings[i - 2 - 2 * d];
      for (int k : {a, b}) points(k, first + i) = points(k, first + 2 + k);
    }
  }

  static void change_coordinates(Expansion& model) {
    const Eigen::VectorXd slopes = slopes_of(model);
    model.gradient = model.density.gradient.cwiseProduct(slopes);
    model.curvature = model.density.curvature;
    for (Index k = 0; k < slopes.size(); ++k)
      model.curvature.col(k) = model.curvature.col(k).cwiseProduct(slopes) * slopes[k];
  }

  void add_prior(Expansion& model, const double* log_prior) const {
    const Index d = chart.dimension();
    const auto gap = [&](Index k) { return kPriorGap / kGap * model.gaps[k]; };
    const auto rise = [&](Index point) { return log_prior[2 + point] - log_prior[0]; };
    for (Index k = 0; k < d; ++k) {
      const double fall = 2 * rise(k) - rise(d + k);
      if (!std::isfinite(fall)) continue;
      model.gradient[k] += (rise(k) + 0.5 * fall) / gap(k);
      model.curvature(k, k) += std::max(fall, 0.0) / (gap(k) * gap(k));
    }
    for (Index i = 0; i < Index(chart.couplings.size()); ++i) {
      const auto [a, b] = chart.couplings[i];
      const double fall = (rise(a) + rise(b) - rise(2 * d + i)) / (gap(a) * gap(b));
      if (std::isfinite(fall)) model.curvature(b, a) = model.curvature(a, b) += fall;
    }
  }

  Eigen::MatrixXd values_;
  Eigen::VectorXd log_prior_;
};

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY void Surface::measure(const std::vector<Spot*>& spots, bool for_bend) {
  Eigen::MatrixXd points(chart.dimension(), Index(spots.size()));
  for (Index i = 0; i < points.cols(); ++i) points.col(i) = spots[i]->at;
  chart.apply(points, values_, log_prior_);
  detail::Batch batch;
  for (Index i = 0; i < points.cols(); ++i) {
    detail::Evaluation& each = spots[i]->density;
    each.at = values_.col(i);
    each.value = -kInfinity;
    each.cost = 0;
    if (std::isfinite(log_prior_[i])) batch.push_back(&each);
  }
  if (!batch.empty()) for_bend ? density->value_for_bend(batch) : density->value(batch);
  for (Index i = 0; i < points.cols(); ++i) set_height(*spots[i], log_prior_[i]);
}

ODEVAR_ENTRY void Surface::expand(const std::vector<Expansion*>& expansions, Weighting weighting) {
  const Index d = chart.dimension(), count = Index(expansions.size());
  if (count == 0) return;
  const Index each = 2 + (chart.has_prior ? 2 * d + Index(chart.couplings.size()) : 0);
  Eigen::MatrixXd points(d, count * each);
  for (Index i = 0; i < count; ++i) place_stencil(*expansions[i], points, i * each, each);
  chart.apply(points, values_, log_prior_);
  detail::Batch batch;
  for (Index i = 0; i < count; ++i) {
    batch.push_back(&expansions[i]->density);
    batch[i]->at = values_.col(i * each);
    batch[i]->gaps = values_.col(i * each + 1) - batch[i]->at;
  }
  density->gauss_newton(batch, weighting);
  workers.for_each(count, [&](Index i, int) {
    Expansion& model = *expansions[i];
    set_height(model, log_prior_[i * each]);
    if (model.height == -kInfinity) return;
    change_coordinates(model);
    if (chart.has_prior) add_prior(model, &log_prior_[i * each]);
  });
}
#endif

}  // namespace odevar
