// Takes a block of parameter sets through one experiment, under any error model.
#pragma once

#include "odevar/likelihood/inner_filter.hpp"
#include "odevar/problem/diagnosis.hpp"
#include "odevar/problem/failure.hpp"
#include "odevar/problem/plan.hpp"

namespace odevar {

class Walker {
 public:
  Walker(const Plan& plan, Index experiment);

  // How many lanes a block should have: enough to hide the cost of each instruction's dispatch,
  // few enough to stay in cache and, with adaptive steps, not to wait long for the slowest.
  static Index block_lanes(const Plan& plan) {
    const int states = plan.problem.states();
    const Index rows = states * (1 + plan.traits().directions);
    if (rows <= 8 && (states <= 4 || !plan.solver.adaptive())) return 2 * kTile;
    return rows <= 40 || plan.traits().is_random ? kTile : 2 * kPack;
  }

  void start(const Rows& parameters, Index first_lane, std::uint64_t key) {
    integrator_.bind(parameters);
    integrator_.start();
    forecaster_.bind(parameters);
    tracker_->start(parameters, first_lane, key);
    log_density_.reshape(1, parameters.packs());
  }

  Index rows() const { return static_cast<Index>(grid_.legs.size()); }

  // Goes on to the next row of the data, and returns its log density.
  const Pack* visit(Index row) {
    const Leg& leg = grid_.legs[row];
    integrator_.advance(leg, *tracker_);
    x_ = &integrator_.state_at(leg);
    forecast_ = forecaster_.forecast(leg.observed_at(), row, *x_);
    if (keeps_moments_) start_moments();
    Pack* log_density = log_density_.data();
    tracker_->observe(leg, observations_.rows[row], forecast_, integrator_, log_density);
    add_poison(*x_, x_->count(), x_->packs(), log_density);
    return log_density;
  }

  // Each run of so many lanes is to take the same steps.
  void share_steps(Index lanes) { integrator_.share_steps(lanes); }
  void share_equilibria(Equilibria& equilibria) { integrator_.share_equilibria(equilibria); }

  // From now on, the forecast has its moments.
  void keep_moments() { keeps_moments_ = true; }
  const Forecast& forecast() const { return forecast_; }
  const Rows& state() const { return *x_; }
  ErrorTracker& tracker() { return *tracker_; }

  void abandon(Index pack, Mask lost) { integrator_.abandon(pack, lost); }
  // After the last row: whether to start and walk the same block again. See Troughs.
  bool asks_to_repeat() { return integrator_.asks_to_repeat(); }

  double steps(Index lane) const { return integrator_.steps(lane); }
  LaneUse lane_use() const { return integrator_.lane_use(); }
  bool hit_cap(Index lane) const { return integrator_.progress().fault(lane) == Fault::step_cap; }

  Failure failure(Index lane, Index row, Index first_row) const {
    return diagnose(observations_.rows[row], forecast_, *x_, lane, first_row + row,
                    integrator_.progress());
  }

 private:
  void start_moments() {
    const Index columns = forecast_.columns, packs = x_->packs();
    moments_.reshape(2 * columns, packs);
    std::copy_n(forecast_.arguments.data, columns * packs, moments_.data());
    std::fill_n(moments_[columns], columns * packs, Pack(0.0));
    forecast_.moments = &moments_;
  }

  const Observations& observations_;
  const TimeGrid& grid_;
  Integrator integrator_;
  Forecaster forecaster_;
  std::unique_ptr<ErrorTracker> tracker_;
  const Rows* x_ = nullptr;
  Forecast forecast_;
  Rows log_density_, moments_;
  bool keeps_moments_ = false;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Walker::Walker(const Plan& plan, Index experiment)
    : observations_(plan.problem.experiments[experiment].observations),
      grid_(plan.grids[experiment]),
      integrator_(plan.problem.experiments[experiment].model, grid_, plan.solver, plan.needs),
      forecaster_(observations_, plan.needs.local_error) {
  const Course course{plan.problem.experiments[experiment].model, observations_, grid_,
                      plan.solver};
  tracker_ = std::visit([&](const auto& error) { return make_tracker(error, course); }, plan.error);
}
#endif

}  // namespace odevar
