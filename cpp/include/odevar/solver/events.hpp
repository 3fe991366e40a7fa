// Fires a model's triggers, each lane from its own queue. The order is that of SBML's events.
#pragma once

#include "odevar/solver/crossing.hpp"
#include "odevar/solver/sensitivity_hooks.hpp"

namespace odevar {

class Events {
 public:
  Lanes fired;  // in the latest call of fire()
  Lanes dosed;  // those of them at one of a trigger's given times

  Events(const Model& model, Dynamics& dynamics) : triggers_(model.triggers), dynamics_(dynamics) {
    for (const Trigger& each : triggers_) {
      blocks_.push_back({FunctionBlock(each.state_after), FunctionBlock(each.times),
                         FunctionBlock(each.captured), FunctionBlock(each.delay),
                         FunctionBlock(each.priority)});
    }
  }

  explicit operator bool() const { return !triggers_.empty(); }

  void bind(const Rows& parameters) {
    for (Blocks& each : blocks_) {
      for (FunctionBlock* block :
           {&each.state_after, &each.times, &each.captured, &each.delay, &each.priority})
        block->bind(parameters);
    }
  }

  // With the modes up to date. A solve that is `resumed` has dealt with all up to now.t. The
  // conditions go on from those of an equilibration `before`, if it has the same ones.
  void start(Progress& now, bool resumed, const Events* before) {
    const Index count = static_cast<Index>(triggers_.size());
    queues_.resize(now.packs() * kPack);
    for (Queue& queue : queues_) queue.clear();
    were_true_.assign(conditions(now));
    last_triggered_.reshape(count, now.packs());
    last_triggered_.fill(-kInfinity);
    began_.assign(now.t);
    for (Index k = 0; k < count; ++k) {
      require(!resumed || !triggers_[k].delay,
              "the particle filter cannot follow an event with a delay. Use fit, with KalmanError "
              "or NoError");
      if (triggers_[k].fires_at_start && !resumed)
        std::fill_n(were_true_[k], now.packs(), Pack(0.0));
      if (triggers_[k].times) schedule(k, now, resumed);
    }
    const std::vector<Index> own = conditional(),
                             earlier = before ? before->conditional() : std::vector<Index>();
    for (std::size_t i = 0; own.size() == earlier.size() && i < own.size(); ++i)
      std::copy_n(before->were_true_[earlier[i]], now.packs(), were_true_[own[i]]);
    for (Queue& queue : queues_) std::sort(queue.begin(), queue.end(), is_later);
  }

  double next_time(Index lane) const {
    return queues_[lane].empty() ? kInfinity : queues_[lane].back().time;
  }

  // The lanes in which a condition would differ from what it last was.
  void find_changes(const Progress& now, Lanes& lanes) {
    const Rows& are_true = conditions(now);
    lanes.choose(now.packs(), [&](Index p) {
      Mask differs = no_lane();
      for (Index k = 0; k < are_true.count(); ++k)
        differs = differs | !(are_true[k][p] == were_true_[k][p]);
      return differs;
    });
  }

  // With the modes up to date: everything that happens at now.t in `lanes`, one event at a time.
  void fire(const Lanes& lanes, Progress& now, Lanes& changed, Crossing* crossing,
            detail::SensitivityHooks* hooks = nullptr) {
    hooks_ = hooks;
    for (Lanes* set : {&fired, &dosed}) set->assign(now.packs(), no_lane());
    for (int round = 0;; ++round) {
      notice_changes(lanes, now);
      if (!choose(lanes, now)) return;
      for (std::size_t k = 0; k < triggers_.size(); ++k) execute(k, now, crossing);
      for (Index p = 0; p < now.packs(); ++p) {
        changed[p] = changed[p] | fired[p];
        if (round > kLongestCascade) now.fail(p, firing_[p], Fault::chattering);
      }
      dynamics_.end_slides(firing_);
      dynamics_.update_modes(firing_, now, changed);
    }
  }

 private:
  static constexpr int kLongestCascade = 10'000;
  // A trigger that repeats within this share of the time so far is piling up, like a ball that
  // comes to rest. Left alone, it would slip through in rounding.
  static constexpr double kPileUp = 1e-11;

  struct Blocks {
    FunctionBlock state_after, times, captured, delay, priority;
  };
  struct Firing {
    double time = 0;
    Index order = 0, trigger = -1;
    Index ticket = 0;                   // see SensitivityHooks
    std::vector<double> captured = {};  // empty until it is triggered
  };
  using Queue = std::vector<Firing>;  // the next firing is last

  static bool is_later(const Firing& a, const Firing& b) {
    return std::tie(a.time, a.order) > std::tie(b.time, b.order);
  }

  std::vector<Index> conditional() const {
    std::vector<Index> places;
    for (Index k = 0; k < Index(triggers_.size()); ++k) {
      if (triggers_[k].condition) places.push_back(k);
    }
    return places;
  }

  const Rows& conditions(const Progress& now) {
    return conditions_(dynamics_.anatomy->conditions, dynamics_, now.t.data(), now.x.data());
  }

  void schedule(Index k, Progress& now, bool resumed) {
    const Rows& times = blocks_[k].times(now.t.data(), now.x.data());
    for (Index lane = 0; lane < now.packs() * kPack; ++lane) {
      const double t = now.t.at(0, lane);
      for (Index i = 0; i < times.count(); ++i) {
        const double time = times.at(i, lane);
        if (resumed && time <= t + hair(t)) continue;
        if (time >= t - hair(t)) {
          if (time < kInfinity) queues_[lane].push_back({time, k - Index(triggers_.size()), k, i});
        } else {
          now.fail(lane / kPack, only_lane(lane),
                   time < t ? Fault::before_start : Fault::invalid_delay);
        }
      }
    }
  }

  void notice_changes(const Lanes& lanes, Progress& now) {
    const Rows& are_true = conditions(now);
    for (Index k = 0; k < are_true.count(); ++k) {
      const auto turn = [&](double to) {
        return turning_.choose(now.packs(), [&](Index p) {
          return lanes[p] & now.alive[p] & (are_true[k][p] == to) & !(were_true_[k][p] == to);
        });
      };
      if (turn(1)) enqueue(k, now);
      if (!triggers_[k].persistent && turn(0)) {
        turning_.for_each([&](Index lane) {
          Queue& queue = queues_[lane];
          const auto is_its = [&](const Firing& firing) { return firing.trigger == k; };
          queue.erase(std::remove_if(queue.begin(), queue.end(), is_its), queue.end());
        });
      }
    }
    lanes.copy(are_true, were_true_);
  }

  void enqueue(Index k, Progress& now) {
    Blocks& of = blocks_[k];
    const Rows* captured = of.captured ? &of.captured(now.t.data(), now.x.data()) : nullptr;
    const Rows* delays = of.delay ? &of.delay(now.t.data(), now.x.data()) : nullptr;
    const Index ticket = hooks_ ? hooks_->on_triggered(k, turning_, now) : 0;
    turning_.for_each([&](Index lane) {
      const double t = now.t.at(0, lane), delay = delays ? delays->at(0, lane) : 0;
      const double gap = t - std::exchange(last_triggered_.at(k, lane), t);
      if (!(delay >= 0)) return now.fail(lane / kPack, only_lane(lane), Fault::invalid_delay);
      if (gap > hair(t) && gap < kPileUp * (t - began_.at(0, lane)) + 1e3 * hair(t))
        return now.fail(lane / kPack, only_lane(lane), Fault::chattering);
      Firing firing{t + delay, next_order_++, k, ticket};
      for (Index i = 0; captured && i < captured->count(); ++i)
        firing.captured.push_back(captured->at(i, lane));
      Queue& queue = queues_[lane];
      queue.insert(std::lower_bound(queue.begin(), queue.end(), firing, is_later),
                   std::move(firing));
    });
  }

  // Takes from each queue the firing that goes next, if any is due.
  bool choose(const Lanes& lanes, const Progress& now) {
    firing_.assign(now.packs(), no_lane());
    chosen_.resize(queues_.size());
    const auto is_due = [&](const Firing& firing, Index lane) {
      return firing.time <= now.t.at(0, lane) + hair(now.t.at(0, lane));
    };
    lanes.for_each([&](Index lane) {
      if (now.alive.has(lane) && !queues_[lane].empty() && is_due(queues_[lane].back(), lane))
        firing_.add(lane);
    });
    if (!firing_.any()) return false;
    priorities_.clear();
    for (Blocks& each : blocks_)
      priorities_.push_back(each.priority ? &each.priority(now.t.data(), now.x.data()) : nullptr);
    firing_.for_each([&](Index lane) {
      const auto priority = [&](const Firing& firing) {
        const Rows* row = priorities_[firing.trigger];
        return row ? row->at(0, lane) : -kInfinity;
      };
      Queue& queue = queues_[lane];
      auto best = queue.rbegin();
      for (auto other = best; other != queue.rend() && is_due(*other, lane); ++other) {
        if (priority(*other) > priority(*best)) best = other;
      }
      chosen_[lane] = std::move(*best);
      queue.erase(std::next(best).base());
    });
    return true;
  }

  void execute(std::size_t k, Progress& now, Crossing* crossing) {
    turning_.assign(now.packs(), no_lane());
    firing_.for_each([&](Index lane) {
      if (chosen_[lane].trigger == Index(k)) turning_.add(lane);
    });
    if (!turning_.any()) return;
    const Trigger& trigger = triggers_[k];
    inputs_.reshape(now.states() + trigger.captures(), now.packs());
    std::copy_n(now.x.data(), now.x.size(), inputs_.data());
    if (trigger.captured) {
      const Rows& present = blocks_[k].captured(now.t.data(), now.x.data());
      std::copy_n(present.data(), present.size(), inputs_[now.states()]);
    }
    turning_.for_each([&](Index lane) {
      Index row = now.states();
      for (double value : chosen_[lane].captured) inputs_.at(row++, lane) = value;
      fired.add(lane);
      if (trigger.times) dosed.add(lane);
    });
    if (crossing) crossing->jump(trigger, turning_, now, inputs_);
    if (hooks_) announce(Index(k), now);
    turning_.copy(blocks_[k].state_after(now.t.data(), inputs_.data()), now.x);
  }

  // Tells the hooks of the firings in `turning_`, those with one ticket together.
  void announce(Index k, const Progress& now) {
    Lanes left = turning_, alike;
    turning_.for_each([&](Index first) {
      if (!left.has(first)) return;
      alike.assign(now.packs(), no_lane());
      left.for_each([&](Index lane) {
        if (chosen_[lane].ticket == chosen_[first].ticket) alike.add(lane);
      });
      hooks_->on_firing(k, chosen_[first].ticket, alike, now, inputs_);
      left.remove(alike);
    });
  }

  const std::vector<Trigger>& triggers_;
  Dynamics& dynamics_;
  detail::SensitivityHooks* hooks_ = nullptr;  // during fire()
  std::vector<Blocks> blocks_;
  HeldTape conditions_;
  std::vector<Queue> queues_;
  std::vector<Firing> chosen_;
  std::vector<const Rows*> priorities_;
  Index next_order_ = 0;
  Rows were_true_, last_triggered_, began_, inputs_;
  Lanes turning_, firing_;
};

}  // namespace odevar
