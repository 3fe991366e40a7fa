// Takes starts to their optima within the priors' bounds. Starts and summits hold plain values.
#pragma once

#include "odevar/optimize/climb.hpp"
#include "odevar/optimize/projection.hpp"
#include "odevar/optimize/starts.hpp"
#include "odevar/posterior/in_turn.hpp"

namespace odevar {

class Ascent {
 public:
  // One density, or the same under an explicit solver and then an implicit one.
  using InTurn = std::vector<std::shared_ptr<detail::LogDensity>>;

  Ascent(const InTurn& densities, Unknowns of, Objective objective, Workers& workers);

  const Unknowns unknowns;
  const BoundedChart logged, linear;
  Surface on_logs, on_values;  // of all unknowns

  detail::LogDensity& density() const { return *on_values.density; }
  double steps() const { return density().work() + (projected_ ? projected_->work() : 0); }
  // The unknowns that climbs move. The others are solved for at each step.
  const std::vector<Index>& climbed() const { return climbed_; }

  // Gives the heights of points with plain values, after improving them where that needs no solve.
  void appraise(const std::vector<Spot*>& spots);

  // Logarithms make ridges straighter, but hide the slope of a value that has fallen to nothing.
  // So a short climb on the values follows, and if that gains much, all begins again.
  std::vector<Summit> run(std::vector<Start> starts, const ClimbSettings& settings);

  // Of a climb among the columns of `values`.
  double iteration_cost(const Eigen::MatrixXd& values);

  double height_at(const Eigen::VectorXd& values) {
    Spot spot{values};
    on_values.measure({&spot});
    return spot.height;
  }

  // A bound of 0 is out of reach on the log scale. This puts values that ran down to it on it, if
  // that makes no difference.
  void touch_zero(Summit& summit) {
    Eigen::VectorXd values = summit.at;
    for (Index k = 0; k < values.size(); ++k) {
      const Axis& axis = linear.axes[k];
      if ((axis.low == 0 || axis.high == 0) && std::abs(values[k]) < 1e-12 * axis.width)
        values[k] = 0;
    }
    if (values != summit.at && std::abs(height_at(values) - summit.height) < 1e-6)
      summit.at = values;
    if (density().has_dear_values()) touch_zero_singly(summit);
  }

  // A spread counts as its square, so a climb stops far short of that depth.
  void touch_zero_singly(Summit& summit) {
    constexpr double kNear = 1e-3, kNoFall = 1e-4;
    for (Index k = 0; k < summit.at.size(); ++k) {
      const Axis& axis = linear.axes[k];
      if (axis.low != 0 || summit.at[k] == 0 || summit.at[k] > kNear * axis.width) continue;
      Spot spot{summit.at};
      spot.at[k] = 0;
      spot.density.memo = summit.memo;
      on_values.measure({&spot});
      if (spot.height > summit.height - kNoFall) summit.at = spot.at;
    }
  }

  // Fisher's information about the values, plus the prior's if the objective has one. Empty if the
  // point fails.
  Eigen::MatrixXd information(const Eigen::VectorXd& values);

 private:
  static std::shared_ptr<detail::LogDensity> joined(const InTurn& densities) {
    if (densities.size() == 1) return densities[0];
    return std::make_shared<detail::DensitiesInTurn>(densities[0], densities[1]);
  }

  std::vector<Summit> climb_in(const BoundedChart& chart, std::vector<Start> starts,
                               const ClimbSettings& settings);

  std::shared_ptr<detail::LogDensity> projected_;           // if some unknowns need no solve
  std::optional<Surface> short_on_logs_, short_on_values_;  // if some of those are linear
  std::vector<Index> climbed_;
};

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY Ascent::Ascent(const InTurn& densities, Unknowns of, Objective objective,
                            Workers& workers)
    : unknowns(std::move(of)),
      logged(unknowns, objective, true),
      linear(unknowns, objective, false),
      on_logs(joined(densities), logged, workers),
      on_values(on_logs.density, linear, workers),
      climbed_(spaced(unknowns.size(), unknowns.size())) {
  InTurn projections;
  std::shared_ptr<detail::Projection> last;
  for (const auto& density : densities) {
    const auto plain = std::dynamic_pointer_cast<detail::PlainLikelihood>(density);
    if (plain) last = std::make_shared<detail::Projection>(plain, unknowns, objective, workers);
    if (!plain || !last->has_readers()) return;
    projections.push_back(last);
  }
  projected_ = joined(projections);
  if (!last->is_shorter()) return;
  climbed_ = last->outer;
  short_on_logs_.emplace(projected_, last->shortened(logged), workers);
  short_on_values_.emplace(projected_, last->shortened(linear), workers);
}

ODEVAR_ENTRY double Ascent::iteration_cost(const Eigen::MatrixXd& values) {
  if (density().iteration_cost(1) == 0) return 0;
  std::vector<Spot> spots(values.cols());
  std::vector<Spot*> finite;
  for (Index i = 0; i < values.cols(); ++i) {
    if ((spots[i].at = linear.clamp(values.col(i))).allFinite()) finite.push_back(&spots[i]);
  }
  on_values.measure(finite);
  std::vector<double> steps;
  for (const Spot& spot : spots) {
    if (spot.height > -kInfinity) steps.push_back(spot.density.steps);
  }
  std::sort(steps.begin(), steps.end());
  return steps.empty() ? 0 : density().iteration_cost(steps[steps.size() / 2]);
}

ODEVAR_ENTRY void Ascent::appraise(const std::vector<Spot*>& spots) {
  for (Spot* spot : spots) spot->at = linear.clamp(std::move(spot->at));
  if (!projected_) return on_values.measure(spots);
  detail::Batch batch;
  for (Spot* spot : spots) {
    spot->density.at = spot->at;
    batch.push_back(&spot->density);
  }
  const auto fit = [](detail::LogDensity& density, const detail::Batch& some) {
    static_cast<detail::Projection&>(density).fit_readers(some);
  };
  auto* const both = dynamic_cast<detail::DensitiesInTurn*>(projected_.get());
  both ? both->in_turn(batch, fit) : fit(*projected_, batch);
  for (Spot* spot : spots) {
    spot->at = spot->density.at;
    spot->height = spot->density.value;
  }
}

ODEVAR_ENTRY std::vector<Summit> Ascent::run(std::vector<Start> starts,
                                             const ClimbSettings& settings) {
  constexpr double kRevival = 0.1;
  constexpr int kMostRounds = 3;
  std::vector<Summit> summits(starts.size());
  std::vector<Index> places(starts.size());
  std::iota(places.begin(), places.end(), 0);
  ClimbSettings brief = settings;
  brief.most_iterations = 3;
  for (int round = 0; round < kMostRounds && !starts.empty(); ++round) {
    const std::vector<Summit> found = climb_in(logged, starts, settings);
    // One that was cut short would gain from any further steps.
    const std::vector<Index> ended = those(Index(found.size()), [&](Index i) {
      return found[i].height > -kInfinity && !settings.cuts_short(found[i]);
    });
    std::vector<Start> tops;
    for (const Index i : ended)
      tops.push_back({found[i].at, starts[i].held, found[i].memo, found[i].is_stiff});
    std::vector<Summit> checks = climb_in(linear, tops, brief), checked(found.size());
    for (std::size_t i = 0; i < ended.size(); ++i) checked[ended[i]] = std::move(checks[i]);
    std::size_t kept = 0;
    for (std::size_t i = 0; i < found.size(); ++i) {
      Summit& summit = summits[places[i]];
      const int iterations = summit.iterations + found[i].iterations + checked[i].iterations;
      const double cost = summit.cost + found[i].cost + checked[i].cost;
      const bool revived = checked[i].height > found[i].height + kRevival;
      summit = checked[i].height > found[i].height ? checked[i] : found[i];
      summit.converged = found[i].converged && !revived;
      summit.iterations = iterations;
      summit.cost = cost;
      if (!revived) continue;
      starts[kept] = {summit.at, starts[i].held, summit.memo, summit.is_stiff};
      places[kept++] = places[i];
    }
    starts.resize(kept);
  }
  return summits;
}

ODEVAR_ENTRY std::vector<Summit> Ascent::climb_in(const BoundedChart& chart,
                                                  std::vector<Start> starts,
                                                  const ClimbSettings& settings) {
  using Memo = detail::Projection::Memo;
  const bool is_short = short_on_logs_.has_value();
  Surface& surface = &chart == &logged ? (is_short ? *short_on_logs_ : on_logs)
                                       : (is_short ? *short_on_values_ : on_values);
  for (Start& start : starts) {
    require(start.at.size() == unknowns.size() && start.at.allFinite(),
            "a start needs a finite value for each unknown");
    const Eigen::VectorXd place = chart.locate(start.at);
    if (is_short) {
      start.memo = std::make_shared<const Memo>(Memo{{linear.clamp(start.at), start.held}});
      const auto held = std::find(climbed_.begin(), climbed_.end(), start.held);
      start.held = held == climbed_.end() ? -1 : int(held - climbed_.begin());
    }
    start.at.resize(Index(climbed_.size()));
    for (Index i = 0; i < start.at.size(); ++i) start.at[i] = place[climbed_[i]];
  }
  std::vector<Summit> summits = climb(surface, starts, settings);
  for (Summit& summit : summits) {
    summit.at =
        is_short ? detail::Projection::memo_of(summit.memo).values : chart.values_at(summit.at);
    summit.curvature.resize(0, 0);
    if (density().memo_size() > 0) summit.memo.reset();
  }
  return summits;
}

ODEVAR_ENTRY Eigen::MatrixXd Ascent::information(const Eigen::VectorXd& values) {
  // A first look sizes the gaps, as Fisher's information may cost far more.
  const Summit look = climb(on_values, {{values}}, {0, 0})[0];
  if (look.curvature.size() == 0) return {};
  Expansion model;
  model.at = model.units = look.at;
  model.density.memo = look.memo;
  for (Index k = 0; k < values.size(); ++k)
    model.units[k] = linear.axes[k].unit(look.at[k], 1 / std::sqrt(std::abs(look.curvature(k, k))));
  on_values.expand({&model}, Weighting::fisher);
  const bool is_sound = model.height > -kInfinity && model.curvature.allFinite();
  return is_sound ? model.curvature : Eigen::MatrixXd();
}
#endif

}  // namespace odevar
