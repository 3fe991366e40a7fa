// One start's way up: a bounded trust-region method that tries several steps at once.
#pragma once

#include <utility>

#include "odevar/optimize/surface.hpp"
#include "odevar/optimize/trust_region.hpp"
#include "odevar/posterior/in_turn.hpp"

namespace odevar {

struct Start {
  Eigen::VectorXd at;
  int held = -1;          // a coordinate that must stay as it is
  std::any memo = {};     // of the density, from a point nearby
  bool is_stiff = false;  // as an Evaluation's
};

struct Summit;

struct ClimbSettings {
  double tolerance = 1e-3;  // a gain in height that is not worth another step
  int most_iterations = 300;
  // A height that is known. A climb too slow to come near it gives up.
  double bar = -kInfinity;
  Weighting weighting = Weighting::for_steps;
  double most_cost = kInfinity;

  bool cuts_short(const Summit& climb) const;
};

struct Summit {
  Eigen::VectorXd at;
  double height = -kInfinity, log_likelihood = -kInfinity;
  Eigen::MatrixXd curvature = {};  // at the last point but one; empty if the start failed
  bool converged = false;
  int iterations = 0;
  int visits = 1;  // how many starts ended here
  std::any memo = {};
  double cost = 0;  // of the climb, as an Evaluation's
  bool is_stiff = false;
};

inline bool ClimbSettings::cuts_short(const Summit& climb) const {
  return !climb.converged && (climb.iterations >= most_iterations || climb.cost >= most_cost);
}

class Climber {
 public:
  enum class Need { expansion, trials, nothing };

  Climber(const Surface& surface, const Start& start, const ClimbSettings& settings)
      : chart_(surface.chart),
        settings_(settings),
        held_(start.held),
        is_frugal_(surface.density->has_dear_values()),
        can_turn_implicit_(dynamic_cast<const detail::DensitiesInTurn*>(surface.density.get())) {
    const Chart& chart = chart_;
    summit_.at = here.at = chart.clamp(start.at);
    summit_.memo = here.density.memo = start.memo;
    here.density.is_stiff = start.is_stiff;
    resolutions_.resize(chart.dimension());
    for (Index k = 0; k < chart.dimension(); ++k) {
      const Axis& axis = chart.axes[k];
      resolutions_[k] = here.at[k] == axis.origin ? 1e-6 * axis.width : 0.0;
    }
    here.units = units();
  }

  Need need = Need::expansion;
  Expansion here;

  const Summit& summit() const { return summit_; }

  void take_expansion() {
    summit_.cost += here.density.cost;
    if (here.height == -kInfinity || !here.curvature.allFinite()) return finish(false);
    summit_.curvature = here.curvature;
    if (summit_.height == -kInfinity || summit_.is_stiff != here.density.is_stiff) move_to(here);
    // Units that keep growing would let an unknown that hardly matters take wild steps.
    const double growth = summit_.iterations == 0 ? 1e4 : 2;
    for (Index k = 0; k < chart_.dimension(); ++k) {
      const double seen = 1 / std::sqrt(std::abs(here.curvature(k, k)));
      resolutions_[k] = std::min(growth * here.units[k], seen);
    }
    const Eigen::VectorXd used = std::exchange(here.units, units());
    // The gaps were too wide to give slopes, or too narrow to rise above rounding.
    const auto ratios = used.array() / here.units.array();
    if ((ratios.maxCoeff() > 100 || ratios.minCoeff() < 1e-3) && ++regaugings_ <= 12) return;
    if (settings_.most_iterations == 0) return finish(false);
    scale_model();
    need = Need::trials;
  }

  // A step of the radius, a shorter one and a longer one.
  void propose() {
    steps_[1].find(model_, radius_);
    const double length = steps_[1].step.norm();
    expected_ = model_.gain(steps_[1].step);
    if (length == 0) return finish(true);
    steps_[0] = steps_[2] = steps_[1];
    if (is_frugal_) return aim(1, steps_[1].step);
    steps_[0].find(model_, length / kSpread);
    if (!steps_[1].is_inside) steps_[2].find(model_, std::min(length * kSpread, kLongest));
    // Gauss-Newton curvature can be too high, where residuals are large or a slope dies away.
    if (steps_[2].step.norm() < 1.3 * length) steps_[2].step *= 2;
    for (int i = 0; i < kLengths; ++i) aim(i, steps_[i].step);
  }

  void propose_bent(const Surface& surface) {
    for (int i = 0; i < kLengths; ++i) {
      if (trials_[i].height == -kInfinity) continue;
      const Eigen::VectorXd misfit = surface.bend(here, trials_[i]);
      if (misfit.size() == 0) return;
      const Eigen::VectorXd bend = steps_[i].response(misfit.cwiseProduct(here.units));
      const double share = bend.norm() / steps_[i].step.norm();
      if (share > kLeastBend && share < 1) aim(kLengths + i, steps_[i].step - bend);
    }
  }

  // Hands over the trials that have no height yet.
  void collect(std::vector<Spot*>& spots) {
    for (Spot& trial : trials_) {
      if (std::isnan(trial.height)) spots.push_back(&trial);
    }
  }

  void decide() {
    int best = 0;
    for (int i = 1; i < 2 * kLengths; ++i)
      best = trials_[i].height > trials_[best].height ? i : best;
    const double gain = std::max(trials_[best].height - summit_.height, 0.0);
    if (gain > 0) {
      move_to(trials_[best]);
      here.at = summit_.at;
      here.density.memo = summit_.memo;
      here.density.is_stiff = trials_[best].density.is_stiff;
      radius_ = std::min(steps_[best % kLengths].step.norm(), kLongest);
      if (is_frugal_) radius_ = std::min(radius_ * growth_for(gain / expected_), kLongest);
      steps_[1].damping = steps_[best % kLengths].damping;
      here.units = units();
      need = Need::expansion;
    } else {
      radius_ = steps_[0].step.norm() / (is_frugal_ ? 4 : 10);
    }
    for (Spot& trial : trials_) {
      trial.height = -kInfinity;
      summit_.cost += std::exchange(trial.density.cost, 0);
    }
    heights_.push_back(summit_.height);
    ++summit_.iterations;
    if (gain == 0 && has_false_slopes()) return turn_implicit();
    const double tolerance = settings_.tolerance + 1e-12 * std::abs(summit_.height);
    const bool is_top =
        gain < tolerance && expected_ < tolerance && (steps_[1].is_inside || gain == 0);
    if (is_top || radius_ < 1e-10 || gain_over(kWindow) < tolerance) return finish(true);
    const bool is_hopeless = kPatience * gain_over(kWindow) < settings_.bar - summit_.height;
    if (is_hopeless || settings_.cuts_short(summit_)) finish(false);
  }

 private:
  static constexpr int kLengths = 3;
  static constexpr double kSpread = 3;  // between one length and the next
  // In units. Longer steps send weak unknowns out onto plateaus, and save hardly any iterations.
  static constexpr double kLongest = 3;
  static constexpr double kLeastBend = 1e-3;  // beside its step, to be worth a solve
  static constexpr int kWindow = 6;  // iterations that must gain the tolerance between them
  // A climb gives up if this many times its recent gain would not take it to the bar.
  static constexpr double kPatience = 18;

  // Of the radius, where one step was tried and made this share of the gain that was expected.
  static double growth_for(double share) { return share > 0.7 ? kSpread : share > 0.25 ? 1 : 0.5; }

  // Where stability holds explicit steps back, they amplify the differences between neighbours. So
  // a step that is too short for the surface to curve fails, though it promised much.
  bool has_false_slopes() const {
    constexpr double kShort = 0.01, kMuch = 0.1;
    return can_turn_implicit_ && !here.density.is_stiff && steps_[0].step.norm() < kShort &&
           expected_ > kMuch;
  }

  void turn_implicit() {
    here.density.is_stiff = true;
    radius_ = 1;
    heights_.clear();
    need = Need::expansion;
  }

  Eigen::VectorXd units() const {
    Eigen::VectorXd units(chart_.dimension());
    for (Index k = 0; k < units.size(); ++k)
      units[k] = chart_.axes[k].unit(here.at[k], resolutions_[k]);
    return units;
  }

  void scale_model() {
    model_.gradient = model_.low = model_.high = here.gradient.cwiseProduct(here.units);
    model_.curvature = here.curvature;
    for (Index k = 0; k < chart_.dimension(); ++k) {
      const double unit = here.units[k];
      model_.curvature.col(k) = unit * here.curvature.col(k).cwiseProduct(here.units);
      model_.low[k] = k == held_ ? 0 : (chart_.axes[k].low - here.at[k]) / unit;
      model_.high[k] = k == held_ ? 0 : (chart_.axes[k].high - here.at[k]) / unit;
    }
  }

  void aim(int index, const Eigen::VectorXd& step) {
    Spot& trial = trials_[index];
    trial.at = here.at + step.cwiseProduct(here.units);
    // Rounding must not leave a point a hair short of a wall.
    for (Index k = 0; k < step.size(); ++k) {
      if (k != held_ && step[k] <= model_.low[k]) trial.at[k] = chart_.axes[k].low;
      if (k != held_ && step[k] >= model_.high[k]) trial.at[k] = chart_.axes[k].high;
    }
    trial.at = chart_.clamp(std::move(trial.at));
    trial.height = kNaN;
    trial.density.steps = here.density.steps;
    trial.density.is_stiff = here.density.is_stiff;
    trial.density.memo = here.density.memo;
  }

  void move_to(const Spot& spot) {
    summit_.at = spot.at;
    summit_.height = spot.height;
    summit_.log_likelihood = spot.density.value + spot.density.penalty;
    summit_.memo = spot.density.memo;
    summit_.is_stiff = spot.density.is_stiff;
  }

  double gain_over(std::size_t iterations) const {
    if (heights_.size() <= iterations) return kInfinity;
    return heights_.back() - heights_[heights_.size() - 1 - iterations];
  }

  void finish(bool converged) {
    summit_.converged = converged;
    need = Need::nothing;
  }

  const Chart& chart_;
  const ClimbSettings settings_;
  const int held_;
  const bool is_frugal_;  // it tries one step at a time
  const bool can_turn_implicit_;
  Summit summit_;
  Quadratic model_;  // in units
  TrustStep steps_[kLengths];
  Spot trials_[2 * kLengths];  // the straight steps, then the bent ones
  Eigen::VectorXd resolutions_;
  std::vector<double> heights_;
  double radius_ = 1, expected_ = 0;
  int regaugings_ = 0;
};

}  // namespace odevar
