// A Walker for error models that trust the path, which can then be solved ahead by a Relay.
#pragma once

#include "odevar/likelihood/walker.hpp"
#include "odevar/solver/relay.hpp"

namespace odevar {

class RelayWalker {
 public:
  // The most sets that a block may have. It is 0 if the plan is not for a relay.
  static Index block_lanes(const Plan& plan) {
    if (!plan.traits().trusts_path) return 0;
    double per_set = 0;
    for (std::size_t i = 0; i < plan.grids.size(); ++i) {
      const TimeGrid& grid = plan.grids[i];
      if (!Relay::can_solve(plan.problem.experiments[i].model, grid, plan.solver)) return 0;
      per_set += Relay::numbers_held(grid, plan.problem.states());
    }
    return Relay::most_sets(per_set);
  }

  // Whether `sets` that made this use of plain blocks would have been quicker in a relay.
  static bool would_pay(const Plan& plan, const LaneUse& use, Index sets) {
    return Relay::would_pay(use, sets * plan.problem.rows());
  }

  RelayWalker(const Plan& plan, Index experiment)
      : observations_(plan.problem.experiments[experiment].observations),
        grid_(plan.grids[experiment]),
        relay_(std::make_unique<Relay>(plan.problem.experiments[experiment].model, grid_,
                                       plan.solver, plan.needs, Walker::block_lanes(plan))),
        forecaster_(observations_, false),
        density_(observations_, false) {}

  void start(const Rows& parameters, Index, std::uint64_t) {
    relay_->bind(parameters);
    forecaster_.bind(parameters);
    log_density_.reshape(1, parameters.packs());
  }

  Index rows() const { return static_cast<Index>(grid_.legs.size()); }

  const Pack* visit(Index row) {
    reached_ = &relay_->reach(row);
    const Rows& x = reached_->x;
    forecast_ = forecaster_.forecast(grid_.legs[row].time, row, x);
    density_.evaluate(observations_.rows[row], forecast_, {}, x.packs(), log_density_.data());
    add_poison(x, x.count(), x.packs(), log_density_.data());
    return log_density_.data();
  }

  void abandon(Index pack, Mask lost) { relay_->abandon(pack, lost); }
  void share_equilibria(Equilibria& equilibria) { relay_->share_equilibria(equilibria); }
  LaneUse lane_use() const { return relay_->lane_use(); }
  bool asks_to_repeat() const { return false; }
  double steps(Index lane) const { return relay_->steps(lane); }

  Failure failure(Index lane, Index row, Index first_row) const {
    return diagnose(observations_.rows[row], forecast_, reached_->x, lane, first_row + row,
                    *reached_);
  }

 private:
  const Observations& observations_;
  const TimeGrid& grid_;
  std::unique_ptr<Relay> relay_;  // its parts refer to each other, and a walker may be moved
  Forecaster forecaster_;
  RowDensity density_;
  const Progress* reached_ = nullptr;
  Forecast forecast_;
  Rows log_density_;
};

}  // namespace odevar
