// The function that is climbed: heights, and local quadratic models, for batches of points.
#pragma once

#include "odevar/optimize/chart.hpp"
#include "odevar/optimize/information.hpp"

namespace odevar {

struct Spot {
  Eigen::VectorXd at;
  double height = -kInfinity;  // the log likelihood plus the chart's log prior
  Reading reading = {};  // its steps, from an earlier solve nearby, help to fill blocks evenly
};

// The height near a spot is about height + gradient' s - s' curvature s / 2.
struct Expansion : Spot {
  Eigen::VectorXd units = {};  // given by the caller
  Eigen::VectorXd gradient = {}, gaps = {}, mean_weights = {};
  Eigen::MatrixXd curvature = {};
};

class Surface {
 public:
  // As a share of a unit. Rounding in a stiff solve, about 1e-12, and the neglected second
  // derivative then spoil a slope about equally.
  static constexpr double kGap = 1e-6;
  // The prior's second derivatives need a wider one.
  static constexpr double kPriorGap = 1e-4;

  Surface(const Plan& plan, Chart coordinates, Workers& threads)
      : chart(std::move(coordinates)), workers(threads), probe_(plan, threads) {
    require(chart.dimension() == plan.dimension(), "each unknown needs one prior");
  }

  const Chart chart;
  Workers& workers;
  double steps = 0;  // of the solver, over all sets so far

  Index measurements() const { return Index(probe_.measurements().size()); }

  void measure(const std::vector<Spot*>& spots, bool with_arguments = false);

  void expand(const std::vector<Expansion*>& expansions, Weighting weighting);

  // The gradient of the misfit between what the means at `trial` are and what their slopes
  // foretold. A step against it bends the way to `trial` along a curved ridge (geodesic
  // acceleration).
  Eigen::VectorXd bend(const Expansion& from, const Spot& trial) const {
    const Eigen::VectorXd step = (trial.at - from.at).cwiseQuotient(from.gaps);
    Eigen::VectorXd sum = Eigen::VectorXd::Zero(step.size());
    for (Index m = 0; m < measurements(); ++m) {
      const auto slopes = from.reading.changes.col(m * kArguments);
      const double before = from.reading.expectations[m].arguments[0];
      const double after = trial.reading.expectations[m].arguments[0];
      const bool logged = is_logarithmic(probe_.measurements()[m]->family) && before * after > 0;
      const double change = logged ? before * std::log(after / before) : after - before;
      sum += from.mean_weights[m] * (change - slopes.dot(step)) * slopes;
    }
    return sum.cwiseQuotient(from.gaps);
  }

 private:
  static void set_height(Spot& spot, double log_prior) {
    const double sum = spot.reading.log_likelihood + log_prior;
    spot.height = std::isfinite(sum) ? sum : -kInfinity;
  }

  // The spot, a gap along each axis, and for the prior one and two wider gaps, then pairs of them.
  void place_stencil(Expansion& model, Eigen::MatrixXd& points, Index first, Index count) const {
    const Index d = chart.dimension();
    model.gaps.resize(d);
    for (Index i = 0; i < count; ++i) points.col(first + i) = model.at;
    for (Index k = 0; k < d; ++k) {
      const Axis& axis = chart.axes[k];
      const double at = model.at[k],
                   unit = axis.high - at >= at - axis.low ? model.units[k] : -model.units[k];
      model.gaps[k] = (points(k, first + 1 + k) += kGap * unit) - at;
      if (!chart.has_prior) continue;
      points(k, first + 1 + d + k) += kPriorGap / kGap * model.gaps[k];
      points(k, first + 1 + 2 * d + k) += 2 * kPriorGap / kGap * model.gaps[k];
    }
    for (Index i = 1 + 3 * d; i < count; ++i) {
      const auto [a, b] = chart.couplings[i - 1 - 3 * d];
      for (int k : {a, b}) points(k, first + i) = points(k, first + 1 + d + k);
    }
  }

  void differentiate(Expansion& model, Weighting weighting) const {
    Reading& reading = model.reading;
    for (Index k = 0; k < chart.dimension(); ++k) {
      // At the edge of where the model can be solved, a coordinate sits this step out.
      if (std::isfinite(reading.gains[k])) continue;
      reading.gains[k] = 0;
      reading.changes.row(k).setZero();
    }
    // An argument that its family ignores may be anything.
    for (double& change : reading.changes.reshaped()) change = std::isfinite(change) ? change : 0;
    const Eigen::MatrixXd falls =
        gauss_newton(probe_.measurements(), reading, weighting, model.mean_weights);
    // A one-sided difference includes half the curvature, which would bias a flat direction.
    model.gradient = (reading.gains + 0.5 * falls.diagonal()).cwiseQuotient(model.gaps);
    model.curvature = falls;
    for (Index k = 0; k < chart.dimension(); ++k) {
      model.curvature.col(k) = falls.col(k).cwiseQuotient(model.gaps) / model.gaps[k];
    }
  }

  void add_prior(Expansion& model, const double* log_prior) const {
    const Index d = chart.dimension();
    const auto gap = [&](Index k) { return kPriorGap / kGap * model.gaps[k]; };
    const auto rise = [&](Index point) { return log_prior[1 + d + point] - log_prior[0]; };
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

  Probe probe_;
  Eigen::MatrixXd values_;
  Eigen::VectorXd log_prior_;
};

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY void Surface::measure(const std::vector<Spot*>& spots, bool with_arguments) {
  Eigen::MatrixXd points(chart.dimension(), Index(spots.size()));
  for (Index i = 0; i < points.cols(); ++i) points.col(i) = spots[i]->at;
  chart.apply(points, values_, log_prior_);
  std::vector<Probe::Request> requests;
  for (Index i = 0; i < points.cols(); ++i) {
    Reading& reading = spots[i]->reading;
    reading.log_likelihood = -kInfinity;
    if (std::isfinite(log_prior_[i])) requests.push_back({&values_(0, i), &reading, reading.steps});
  }
  probe_.read(std::move(requests), 1, with_arguments);
  for (Index i = 0; i < points.cols(); ++i) {
    set_height(*spots[i], log_prior_[i]);
    steps += spots[i]->reading.steps;
  }
}

ODEVAR_ENTRY void Surface::expand(const std::vector<Expansion*>& expansions, Weighting weighting) {
  const Index d = chart.dimension(), count = Index(expansions.size());
  const Index each = 1 + d + (chart.has_prior ? 2 * d + Index(chart.couplings.size()) : 0);
  Eigen::MatrixXd points(d, count * each);
  for (Index i = 0; i < count; ++i) place_stencil(*expansions[i], points, i * each, each);
  chart.apply(points, values_, log_prior_);
  std::vector<Probe::Request> requests;
  for (Index i = 0; i < count; ++i) {
    Reading& reading = expansions[i]->reading;
    requests.push_back({&values_(0, i * each), &reading, reading.steps});
  }
  probe_.read(std::move(requests), 1 + d, true);
  for (const Expansion* each : expansions) steps += double(1 + d) * each->reading.steps;
  workers.for_each(count, [&](Index i, int) {
    Expansion& model = *expansions[i];
    set_height(model, log_prior_[i * each]);
    if (model.height == -kInfinity) return;
    differentiate(model, weighting);
    if (chart.has_prior) add_prior(model, &log_prior_[i * each]);
  });
}
#endif

}  // namespace odevar
