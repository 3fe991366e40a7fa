// Solves many parameter sets on a few lanes, for a caller that wants only their paths.
//
// In a block, lanes wait for the slowest at every observation, and wild sets differ a hundredfold
// in their steps. Here each lane runs through the grid at its own pace, and then takes the next
// set. A set gets exactly the steps that it would get in a block.
#pragma once

#include "odevar/solver/integrator.hpp"

namespace odevar {

class Relay {
 public:
  // Triggers, an unknown start and steady states are left to blocks.
  static bool can_solve(const Model& model, const TimeGrid& grid, const Solver& solver) {
    return solver.adaptive() && model.triggers.empty() && !model.start && !grid.legs.empty() &&
           !grid.legs.back().settles && !model.has_cycles();
  }

  // Whether plain blocks that made this use of their lanes, for so many rows of all their sets
  // together, would have been quicker in a relay.
  static bool would_pay(const LaneUse& use, Index rows) {
    return kStepCost * use.useful + kRowCost * double(rows) < use.spent;
  }

  // What a relay holds for each set, and how many sets it may then be given at once.
  static double numbers_held(const TimeGrid& grid, int states) {
    return double(grid.legs.size() + 4) * states + kScratchRows;
  }
  static Index most_sets(double numbers_held) {
    return Index(std::min(kMostNumbers / numbers_held, kMostSets)) / kTile * kTile;
  }

  Relay(const Model& model, const TimeGrid& grid, const Solver& solver, const StepNeeds& needs,
        Index lanes);

  void bind(const Rows& sets) {
    sets_ = &sets;
    all_.bind(model_.states(), sets.packs());
    steps_.reshape(1, sets.packs());
    steps_.fill(0.0);
    is_solved_ = false;
  }

  // Sets that are abandoned before the first call of reach() are not solved.
  void abandon(Index pack, Mask lost) { all_.abandon(pack, lost); }

  // The states and faults of all sets at the end of a leg.
  const Progress& reach(Index leg) {
    if (!std::exchange(is_solved_, true)) solve();
    for (Index i = 0; i < all_.states(); ++i)
      std::copy_n(paths_[leg * all_.states() + i], all_.packs(), all_.x[i]);
    for (Index p = 0; p < all_.packs(); ++p)
      all_.faults[0][p] = where(all_finite(all_.x, p), 0.0, faults_[0][p]);
    return all_;
  }

  double steps(Index set) const {
    return is_solved_ ? start_steps_.at(0, set) + steps_.at(0, set) : 0;
  }
  LaneUse lane_use() const { return is_solved_ ? pace_.adaptive->control.use : LaneUse{}; }
  void share_equilibria(Equilibria& equilibria) { starter_.share_equilibria(equilibria); }

 private:
  // Lanes fall idle at a batch's end, so batches are long, as far as a thread's memory allows.
  static constexpr double kMostSets = 4096, kMostNumbers = 2e6, kScratchRows = 64;
  // In steps of a plain block: directing lanes one by one has its price.
  static constexpr double kStepCost = 1.2, kRowCost = 1;

  struct Runner {
    Index set = -1, span = 0, leg = 0;  // the next span to cross, and the next leg to record
  };

  void solve();

  static void copy_packs(const Rows& from, Index first, Rows& to, Index place, Index packs) {
    for (Index row = 0; row < from.count(); ++row)
      std::copy_n(from[row] + first, packs, to[row] + place);
  }

  // In blocks, since each may take an equilibration.
  void find_starts() {
    starts_.reshape(all_.states(), all_.packs());
    for (Rows* row : {&faults_, &start_steps_}) row->reshape(1, all_.packs());
    for (Index first = 0; first < all_.packs(); first += most_packs_) {
      const Index packs = std::min(most_packs_, all_.packs() - first);
      parameters_.reshape(sets_->count(), packs);
      copy_packs(*sets_, first, parameters_, 0, packs);
      starter_.bind(parameters_);
      starter_.start();
      for (Index lane = 0; lane < packs * kPack; ++lane)
        start_steps_.at(0, first * kPack + lane) = starter_.steps(lane);
      const Progress& started = starter_.progress();
      copy_packs(started.x, 0, starts_, first, packs);
      copy_packs(started.faults, 0, faults_, first, packs);
      copy_packs(started.fault_times, 0, all_.fault_times, first, packs);
      for (Index p = 0; p < packs; ++p) all_.abandon(first + p, !started.alive[p]);
    }
  }

  // Every lane is free, and holds harmless numbers.
  void set_up_lanes() {
    const Index packs = std::min(most_packs_, all_.packs());
    parameters_.reshape(sets_->count(), packs);
    copy_packs(*sets_, 0, parameters_, 0, packs);
    now_.bind(all_.states(), packs);
    copy_packs(starts_, 0, now_.x, 0, packs);
    for (Rows* row : {&now_.t, &now_.origin, &now_.earliest, &now_.latest}) row->fill(model_.t0);
    for (Rows* row : {&now_.elapsed, &now_.ends}) row->fill(0.0);
    solver_.bind(parameters_);
    solver_.start(false);
    solver_.use(pace_);
    for (Lanes* lanes : {&now_.alive, &busy_, &waiting_, &entering_, &jumping_})
      lanes->assign(packs, no_lane());
    any_jumping_ = false;
    free_.resize(packs * kPack);
    std::iota(free_.begin(), free_.end(), 0);
    runners_.assign(packs * kPack, {});
    next_set_ = 0;
  }

  // Takes each waiting lane to the start of its next span, if it has one.
  void direct_lanes(StepListener& nobody) {
    entering_.clear();
    for (;;) {
      waiting_.for_each([&](Index lane) { direct(lane); });
      if (!std::exchange(any_jumping_, false)) break;
      jump();
      std::swap(waiting_, jumping_);
      jumping_.clear();
    }
    pace_.adaptive->control.allow_for_stop(entering_);
    solver_.enter(entering_, nobody);
  }

  void direct(Index lane) {
    Runner& runner = runners_[lane];
    if (!now_.alive.has(lane) || !record_legs(lane, runner)) return retire(lane, runner);
    const Index i = runner.span++;
    const Span& span = grid_.spans[i];
    now_.t.at(0, lane) = span.begin;
    if (span.jump >= 0 || (i > 0 && span.earliest != grid_.spans[i - 1].earliest))
      solver_.disturb(lane);
    any_jumping_ |= span.jump >= 0;
    (span.jump >= 0 ? jumping_ : entering_).add(lane);
    solver_.set_window(lane, {span.end, span.earliest, span.latest});
  }

  // Those that end where the lane stands. Tells whether any is left.
  bool record_legs(Index lane, Runner& runner) {
    const Index legs = Index(grid_.legs.size()), states = now_.states();
    for (; runner.leg < legs && grid_.legs[runner.leg].end_span <= runner.span; ++runner.leg) {
      for (Index i = 0; i < states; ++i)
        paths_.at(runner.leg * states + i, runner.set) = now_.x.at(i, lane);
    }
    return runner.leg < legs;
  }

  // Gives each free lane its next set, if any is left. See Troughs for the repeats.
  void refill() {
    Troughs& troughs = pace_.adaptive->troughs;
    fresh_.assign(now_.packs(), no_lane());
    for (const Index lane : free_) {
      Runner& runner = runners_[lane];
      const bool repeats = runner.set >= 0 && troughs.regrown().has(lane);
      runner = {repeats ? runner.set : take_set()};
      Mask& deep = troughs.deep[lane / kPack];
      deep = repeats ? deep | only_lane(lane) : deep & !only_lane(lane);
      if (runner.set < 0) continue;
      for (Index k = 0; k < sets_->count(); ++k) parameters_.at(k, lane) = sets_->at(k, runner.set);
      for (Index i = 0; i < now_.states(); ++i) now_.x.at(i, lane) = starts_.at(i, runner.set);
      now_.t.at(0, lane) = model_.t0;
      now_.faults.at(0, lane) = 0;
      for (Lanes* lanes : {&now_.alive, &busy_, &fresh_, &waiting_}) lanes->add(lane);
    }
    free_.clear();
    if (fresh_.any()) solver_.replace(fresh_);
  }

  void retire(Index lane, const Runner& runner) {
    now_.abandon(lane / kPack, only_lane(lane));
    busy_[lane / kPack] = busy_[lane / kPack] & !only_lane(lane);
    free_.push_back(lane);
    steps_.at(0, runner.set) = pace_.adaptive->control.attempts.at(0, lane);
    faults_.at(0, runner.set) = now_.faults.at(0, lane);
    all_.fault_times.at(0, runner.set) = now_.fault_times.at(0, lane);
    // A repeat may fail sooner than the solve that it replaces.
    for (Index row = runner.leg * now_.states(); row < paths_.count(); ++row)
      paths_.at(row, runner.set) = kNaN;
  }

  Index take_set() {
    const Index count = all_.packs() * kPack;
    while (next_set_ < count && !all_.alive.has(next_set_)) ++next_set_;
    return next_set_ < count ? next_set_++ : -1;
  }

  void jump() {
    const auto function_of = [&](Index lane) -> const FunctionPtr& {
      return model_.jumps[grid_.spans[runners_[lane].span - 1].jump].state_after;
    };
    left_ = jumping_;
    jumping_.for_each([&](Index first) {
      if (!left_.has(first)) return;
      const FunctionPtr& function = function_of(first);
      alike_.assign(now_.packs(), no_lane());
      left_.for_each([&](Index lane) {
        if (function_of(lane) == function) alike_.add(lane);
      });
      FunctionBlock& after = jumps_.try_emplace(function.get(), function).first->second;
      after.bind(parameters_);
      alike_.copy(after(now_.t.data(), now_.x.data()), now_.x);
      left_.remove(alike_);
    });
    solver_.dynamics.end_slides(jumping_);
    for (Index p = 0; p < now_.packs(); ++p) pace_.adaptive->control.allow_for_dose(p, jumping_[p]);
  }

  const Model& model_;
  const TimeGrid& grid_;
  const Index most_packs_;
  Integrator starter_;

  // A lane for each set.
  const Rows* sets_ = nullptr;
  Progress all_;
  Rows starts_, paths_, faults_, start_steps_, steps_;
  Index next_set_ = 0;
  bool is_solved_ = false;

  // The lanes that do the work.
  Progress now_;
  LaneSolver solver_;
  Pace pace_;
  Rows parameters_;
  std::vector<Runner> runners_;
  std::map<const Function*, FunctionBlock> jumps_;
  Lanes busy_, waiting_, fresh_, entering_, jumping_, left_, alike_;
  std::vector<Index> free_;
  bool any_jumping_ = false;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Relay::Relay(const Model& model, const TimeGrid& grid, const Solver& solver,
                          const StepNeeds& needs, Index lanes)
    : model_(model),
      grid_(grid),
      most_packs_(packs_for(lanes)),
      starter_(model, grid, solver, needs),
      solver_(model, now_),
      pace_(solver_.dynamics, solver, needs) {
  const double length = grid.legs.back().time - grid.begin();
  pace_.adaptive->horizon = length > 0 ? length : 1;
}

ODEVAR_ENTRY void Relay::solve() {
  // Rows whose length is a power of two would compete for one set of the cache.
  paths_.reshape(Index(grid_.legs.size()) * all_.states(), all_.packs() + packs_for(8));
  paths_.fill(kNaN);
  find_starts();
  set_up_lanes();
  StepListener nobody;
  // New sets cost the block about a step, however few they are. So free lanes wait for others
  // until they have lost as much.
  std::size_t lost_steps = 0;
  for (bool any_busy = false; any_busy || !free_.empty();) {
    bool any_waiting = waiting_.choose(now_.packs(), [&](Index p) {
      return busy_[p] & !(now_.alive[p] & (now_.ends[0][p] > now_.elapsed[0][p]));
    });
    if ((lost_steps += free_.size()) >= runners_.size() || !any_busy) {
      refill();
      lost_steps = 0;
      any_waiting = true;
    }
    if (any_waiting) direct_lanes(nobody);
    solver_.step(nobody);
    any_busy = busy_.any();
  }
}
#endif

}  // namespace odevar
