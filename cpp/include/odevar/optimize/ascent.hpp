// Takes starts to their optima within the priors' bounds. Starts and summits hold plain values.
#pragma once

#include "odevar/optimize/climb.hpp"
#include "odevar/optimize/starts.hpp"

namespace odevar {

class Ascent {
 public:
  Ascent(const std::shared_ptr<detail::LogDensity>& density, Unknowns of, Objective objective,
         Workers& workers)
      : unknowns(std::move(of)),
        logged(unknowns, objective, true),
        linear(unknowns, objective, false),
        on_logs(density, logged, workers),
        on_values(density, linear, workers) {
    if (const auto* plain = dynamic_cast<const detail::PlainLikelihood*>(density.get()))
      readout.emplace(plain->plan, unknowns, logged, workers);
  }

  const Unknowns unknowns;
  const BoundedChart logged, linear;
  Surface on_logs, on_values;
  std::optional<Readout> readout;

  detail::LogDensity& density() const { return *on_values.density; }
  double steps() const { return density().work(); }

  std::vector<Start> choose(Index count, std::uint64_t key) {
    const auto locate = [&](Eigen::VectorXd values) { return linear.clamp(std::move(values)); };
    return choose_starts(on_values, unknowns, locate, count, key, readout ? &*readout : nullptr);
  }

  // Logarithms make ridges straighter, but hide the slope of a value that has fallen to nothing.
  // So a short climb on the values follows, and if that gains much, all begins again.
  std::vector<Summit> run(std::vector<Start> starts, const ClimbSettings& settings) {
    constexpr double kRevival = 0.1;
    constexpr int kMostRounds = 3;
    std::vector<Summit> summits(starts.size());
    std::vector<Index> places(starts.size());
    std::iota(places.begin(), places.end(), 0);
    ClimbSettings brief = settings;
    brief.most_iterations = 3;
    for (int round = 0; round < kMostRounds && !starts.empty(); ++round) {
      const std::vector<Summit> found = climb_logs(starts, settings);
      for (std::size_t i = 0; i < found.size(); ++i)
        starts[i] = {found[i].at, starts[i].held, found[i].memo};
      const std::vector<Summit> checked = climb(on_values, starts, brief);
      std::size_t kept = 0;
      for (std::size_t i = 0; i < found.size(); ++i) {
        Summit& summit = summits[places[i]];
        const int iterations = summit.iterations + found[i].iterations + checked[i].iterations;
        const bool revived = checked[i].height > found[i].height + kRevival;
        summit = checked[i].height > found[i].height ? checked[i] : found[i];
        summit.curvature.resize(0, 0);
        if (density().memo_size() > 0) summit.memo.reset();
        summit.converged = found[i].converged && !revived;
        summit.iterations = iterations;
        // One that stopped short would gain from any further steps.
        if (!revived || (!found[i].converged && found[i].iterations >= settings.most_iterations))
          continue;
        starts[kept] = {summit.at, starts[i].held, summit.memo};
        places[kept++] = places[i];
      }
      starts.resize(kept);
    }
    return summits;
  }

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

  // Fisher's information about the values, plus the prior's if the objective has one.
  Eigen::MatrixXd information(const Eigen::VectorXd& values) {
    // A first look sizes the gaps, as Fisher's information may cost far more.
    const Summit look = climb(on_values, {{values}}, {0, 0})[0];
    if (look.curvature.size() == 0) return {};
    Expansion model;
    model.at = model.units = look.at;
    model.density.memo = look.memo;
    for (Index k = 0; k < values.size(); ++k)
      model.units[k] =
          linear.axes[k].unit(look.at[k], 1 / std::sqrt(std::abs(look.curvature(k, k))));
    on_values.expand({&model}, Weighting::fisher);
    return model.height > -kInfinity && model.curvature.allFinite() ? model.curvature
                                                                    : Eigen::MatrixXd();
  }

 private:
  std::vector<Summit> climb_logs(std::vector<Start> starts, const ClimbSettings& settings) {
    Eigen::MatrixXd points(logged.dimension(), Index(starts.size())), values;
    Eigen::VectorXd log_prior;
    for (Start& start : starts) start.at = logged.locate(start.at);
    std::vector<Summit> summits = climb(on_logs, starts, settings);
    for (Index i = 0; i < points.cols(); ++i) points.col(i) = summits[i].at;
    logged.apply(points, values, log_prior);
    for (Index i = 0; i < points.cols(); ++i) summits[i].at = values.col(i);
    return summits;
  }
};

}  // namespace odevar
