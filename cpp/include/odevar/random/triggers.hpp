// Events whose time differs between random paths. They are looked for after each step or reaction.
#pragma once

#include "odevar/random/course.hpp"
#include "odevar/solver/known_switches.hpp"

namespace odevar::detail {

// A trigger fires when its level rises: that is its condition, or how many of its times have come.
class RandomTriggers {
 public:
  Rows levels;  // at the latest look

  explicit RandomTriggers(const Model& model) : states_(model.states()) {
    for (const Trigger& trigger : model.triggers) {
      each_.push_back({&trigger, FunctionBlock(trigger.condition), FunctionBlock(trigger.times),
                       FunctionBlock(trigger.captured), FunctionBlock(trigger.state_after)});
      uses_time_ |= trigger.times || trigger.condition->uses_time();
    }
  }

  explicit operator bool() const { return !each_.empty(); }

  void bind(const Rows& parameters) {
    packs_ = parameters.packs();
    for (Each& each : each_) {
      for (FunctionBlock* block : {&each.condition, &each.times, &each.captured, &each.state_after})
        block->bind(parameters);
    }
    levels.reshape(Index(each_.size()), packs_);
    now_.reshape(1, packs_);
    level_.reshape(1, packs_);
  }

  void start(const Rows& x, double t0) {
    for (std::size_t k = 0; k < each_.size(); ++k) {
      Each& each = each_[k];
      now_.fill(each.times ? t0 - hair(t0) : t0);
      std::copy_n(level_of(each, now_.data(), x), packs_, levels[k]);
      if (each.trigger->fires_at_start && each.condition) std::fill_n(levels[k], packs_, Pack(0.0));
    }
  }

  // The first time after `begin` at which some lane's level changes if its state stays, or `end`.
  double next_change(const Rows& x, double begin, double end, double step) {
    constexpr double kLeastLooks = 64;  // a condition may come and go between two rows
    if (!uses_time_) return end;
    const double looks = std::max(std::ceil((end - begin) / step), kLeastLooks);
    const auto has_changed = [&](double time) { return differs(x, time); };
    for (double look = 1, before = begin + hair(begin); look <= looks; ++look) {
      const double after = look == looks ? end : begin + (end - begin) * look / looks;
      if (after <= before) continue;
      if (has_changed(after)) return written_time(before, after, has_changed);
      before = after;
    }
    return end;
  }

  bool fire(Rows& x, double time) {
    // Just past it, so that t > 25 fires at 25.
    now_.fill(time + hair(time));
    return fire(x, now_.data());
  }

  // Returns whether any fired. One event may set off another.
  bool fire(Rows& x, const Pack* times) {
    constexpr int kMostRounds = 1000;
    for (int round = 0; round < kMostRounds; ++round) {
      bool any_fired = false;
      for (std::size_t k = 0; k < each_.size(); ++k)
        any_fired |= fire(each_[k], levels[k], x, times);
      if (!any_fired) return round > 0;
    }
    throw InputError("events set each other off again and again while no time passes");
  }

 private:
  struct Each {
    const Trigger* trigger;
    FunctionBlock condition, times, captured, state_after;
  };

  const Pack* level_of(Each& each, const Pack* times, const Rows& x) {
    const Rows& values = (each.times ? each.times : each.condition)(times, x.data());
    for (Index p = 0; p < packs_; ++p) {
      Pack level = 0.0;
      for (Index i = 0; i < values.count(); ++i)
        level += where(each.times ? values[i][p] <= times[p] : abs(values[i][p]) > 0.0, 1.0, 0.0);
      level_[0][p] = level;
    }
    return level_.data();
  }

  bool differs(const Rows& x, double time) {
    now_.fill(time);
    Mask found = no_lane();
    for (std::size_t k = 0; k < each_.size(); ++k) {
      const Pack* level = level_of(each_[k], now_.data(), x);
      for (Index p = 0; p < packs_; ++p) found = found | !(level[p] == levels[k][p]);
    }
    return any(found);
  }

  bool fire(Each& each, Pack* seen, Rows& x, const Pack* times) {
    const Pack* level = level_of(each, times, x);
    const bool is_due = due_.choose(packs_, [&](Index p) { return level[p] > seen[p]; });
    for (Index p = 0; p < packs_; ++p) seen[p] = min(level[p], seen[p] + 1.0);
    if (!is_due) return false;
    inputs_.reshape(states_ + each.trigger->captures(), packs_);
    std::copy_n(x.data(), states_ * packs_, inputs_.data());
    if (each.captured) {
      const Rows& captured = each.captured(times, x.data());
      std::copy_n(captured.data(), captured.size(), inputs_[states_]);
    }
    due_.copy(each.state_after(times, inputs_.data()), x);
    return true;
  }

  std::vector<Each> each_;
  const Index states_;
  bool uses_time_ = false;
  Index packs_ = 0;
  Rows now_, level_, inputs_;
  Lanes due_;
};

}  // namespace odevar::detail
