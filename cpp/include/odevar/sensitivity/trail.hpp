// The record of a solve that the adjoint goes back along.
//
// It keeps only the lanes that hold sets of their own. While there is room it keeps the stages of
// implicit steps, too. When the states outgrow their room, it keeps every second one, then every
// fourth, and takes the steps between those checkpoints again.
#pragma once

#include "odevar/numerics/workers.hpp"
#include "odevar/sensitivity/links.hpp"

namespace odevar::detail {

// Thrown when even the checkpoints of several sets are too many. Fewer sets may fit.
struct TrailOverflow {};

class Trail {
 public:
  // Too short to move a state, and still one that an implicit method can take.
  static constexpr double kNoStep = 1e-100;
  // In numbers: 32 MB of states, half that of stages, and 96 MB for all but the stages.
  static constexpr Index kRoomForStates = 1 << 22, kRoom = 3 << 22;

  explicit Trail(Index room_for_states = kRoomForStates) : room_for_states_(room_for_states) {}

  // The first `used` lanes hold sets, and the others repeat the last of those.
  void start(Frame& frame, Index states, Index used) {
    frame_ = &frame;
    states_ = states;
    used_ = used;
    entries_.clear();
    links_.clear();
    numbers_.clear();
    checkpoints_.clear();
    stages_.clear();
    stride_ = 1;
    steps_ = version_ = 0;
    thinning_at_ = room_for_states_;
    is_unbroken_ = false;
  }

  // `times.h` is kNoStep in the lanes that stay put. A `stepper` has the stages of this very step.
  void add_step(StepDerivative& derivative, const StepTimes& times, const Rows& x,
                const Stepper* stepper) {
    Entry& entry = add(Entry::step);
    entry.derivative = &derivative;
    store(times.h, 1, numbers_);
    if (derivative.uses_time) {
      work_.reshape(3, x.packs());
      for (Index p = 0; p < x.packs(); ++p) {
        work_[0][p] = times.t[p];
        work_[1][p] = times.earliest_of(p);
        work_[2][p] = times.latest_of(p);
      }
      store(work_.data(), 3, numbers_);
    }
    if (stepper) keep_stages(entry, *stepper, times);
    entry.number = std::exchange(is_unbroken_, true) ? ++steps_ : 0;
    if (entry.number % stride_ != 0) return;
    entry.checkpoint = Index(checkpoints_.size());
    store(x.data(), states_, checkpoints_);
    if (Index(checkpoints_.size()) > thinning_at_) thin();
  }

  // The state has changed by other means than a step of this trail.
  void note_break() { is_unbroken_ = false; }

  void add_link(const Link& link, const Rows& payload) {
    add(Entry::link).number = Index(links_.size());
    links_.push_back({link, payload.count()});
    store(payload.data(), payload.count(), numbers_);
    note_break();
  }

  // Weights on the present state, or on the one before the latest step.
  void add_weights(const Pack* weights, bool is_earlier) {
    add(is_earlier ? Entry::earlier_weights : Entry::weights);
    store(weights, states_, numbers_);
  }

  // Takes `weights` from the end of the solve to its start.
  void go_back(Variation& weights) {
    for (Rows* vector : {&x_, &taken_, &earlier_}) vector->reshape(states_, frame_->packs());
    earlier_.fill(0.0);
    bool has_earlier = false;
    replayed_count_ = 0;
    for (Index i = Index(entries_.size()) - 1; i >= 0; --i) {
      const Entry& entry = entries_[i];
      if (i % 64 == 0) Workers::check_for_stop();
      if (entry.kind == Entry::step) {
        reverse_step(i, weights.state);
        if (!std::exchange(has_earlier, false)) continue;
        add_rows(earlier_.data(), weights.state);
        earlier_.fill(0.0);
      } else if (entry.kind == Entry::link) {
        const auto& [link, rows] = links_[entry.number];
        restore_modes(entry);
        link.pull(load(numbers_, entry.first, rows, work_), weights);
      } else {
        has_earlier |= entry.kind == Entry::earlier_weights;
        add_rows(load(numbers_, entry.first, states_, work_).data(),
                 entry.kind == Entry::weights ? weights.state : earlier_);
      }
    }
  }

 private:
  struct Entry {
    enum Kind { step, link, weights, earlier_weights } kind;
    int stage_count;
    Index first, modes;     // among the numbers
    Index number = 0;       // of a link, or of a step; 0 for a step that must keep its state
    Index checkpoint = -1;  // where its state is, if it has one
    Index stages = -1;      // likewise
    StepDerivative* derivative = nullptr;
  };

  Entry& add(Entry::Kind kind) {
    if (frame_->modes > 0 && frame_->is_newer_than(version_)) {
      modes_ = Index(numbers_.size());
      store(frame_->values()[frame_->own], frame_->modes, numbers_);
    }
    const std::size_t held =
        numbers_.size() + checkpoints_.size() + sizeof(Entry) / sizeof(double) * entries_.size();
    if (used_ > 1 && Index(held) > kRoom) throw TrailOverflow{};
    return entries_.emplace_back(Entry{kind, 0, Index(numbers_.size()), modes_});
  }

  void keep_stages(Entry& entry, const Stepper& stepper, const StepTimes& times) {
    const auto [stages, count] = entry.derivative->stages_of(stepper);
    if (count == 0 || 2 * (Index(stages_.size()) + count * states_ * used_) > room_for_states_)
      return;
    entry.stages = Index(stages_.size());
    entry.stage_count = int(count);
    work_.reshape(states_, frame_->packs());
    for (Index i = 0, packs = work_.packs(); i < count; ++i) {
      // Those of a rejected attempt may be anything.
      for (Index at = 0; at < work_.size(); at += packs) {
        for_packs(packs, [&, stage = stages[i]](Index p) {
          work_.data()[at + p] = where(times.h[p] == kNoStep, 0.0, stage[at + p]);
        });
      }
      store(work_.data(), states_, stages_);
    }
  }

  void store(const Pack* rows, Index count, std::vector<double>& into) const {
    const Index width = frame_->packs() * kPack;
    const double* first = lanes(rows);
    if (used_ == width) return void(into.insert(into.end(), first, first + count * width));
    into.resize(into.size() + count * used_);
    double* out = into.data() + into.size() - count * used_;
    for (Index row = 0; row < count; ++row, first += width) {
      for (Index lane = 0; lane < used_; ++lane) *out++ = first[lane];
    }
  }

  Rows& load(const std::vector<double>& from, Index first, Index count, Rows& rows) const {
    const Index packs = frame_->packs();
    const double* in = from.data() + first;
    rows.reshape(count, packs);
    if (used_ == packs * kPack) {
      std::copy_n(in, count * used_, lanes(rows.data()));
      return rows;
    }
    for (Index row = 0; row < count; ++row, in += used_) {
      std::fill_n(rows[row], packs, Pack(in[used_ - 1]));
      for (Index lane = 0; lane < used_ - 1; ++lane) rows.at(row, lane) = in[lane];
    }
    return rows;
  }

  void thin() {
    stride_ *= 2;
    Index end = 0;
    for (Entry& entry : entries_) {
      if (entry.checkpoint < 0) continue;
      const Index from = std::exchange(entry.checkpoint, -1);
      if (entry.number % stride_ != 0) continue;
      std::memmove(&checkpoints_[end], &checkpoints_[from], states_ * used_ * sizeof(double));
      entry.checkpoint = std::exchange(end, end + states_ * used_);
    }
    checkpoints_.resize(end);
    // States after jumps cannot go. Nor should a replay take more room than the checkpoints.
    thinning_at_ = std::max({room_for_states_, 2 * end, stride_ * states_ * used_});
  }

  void restore_modes(const Entry& entry) {
    if (frame_->modes > 0)
      frame_->set_modes(load(numbers_, entry.modes, frame_->modes, work_).data());
  }

  StepTimes times_of(const Entry& entry) {
    restore_modes(entry);
    if (!entry.derivative->uses_time) {
      load(numbers_, entry.first, 1, times_);
      return {times_[0], times_[0], 0, 0};
    }
    load(numbers_, entry.first, 4, times_);
    return {times_[1], times_[0], 0, 0, times_[2], times_[3]};
  }

  // Finds the states of the steps from the latest checkpoint up to entry `last`.
  void replay(Index last) {
    Index i = last;
    while (entries_[i].checkpoint < 0) --i;
    load(checkpoints_, entries_[i].checkpoint, states_, x_);
    replayed_.clear();
    for (; i < last; ++i) {
      if (entries_[i].kind != Entry::step) continue;
      const StepTimes times = times_of(entries_[i]);
      entries_[i].derivative->retake(times, x_, &taken_);
      for (Index at = 0; at < x_.size(); ++at) {
        Pack& value = x_.data()[at];
        value = where(times.h[at % x_.packs()] == kNoStep, value, taken_.data()[at]);
      }
      store(x_.data(), states_, replayed_);
      ++replayed_count_;
    }
  }

  void reverse_step(Index index, Rows& weights) {
    const Entry& entry = entries_[index];
    if (entry.checkpoint >= 0) {
      load(checkpoints_, entry.checkpoint, states_, x_);
    } else {
      if (replayed_count_ == 0) replay(index);
      load(replayed_, --replayed_count_ * states_ * used_, states_, x_);
    }
    const StepTimes times = times_of(entry);
    for (Index at = 0, packs = x_.packs(); at < x_.size(); at += packs) {
      for_packs(packs, [&](Index p) {
        taken_.data()[at + p] = where(times.h[p] == kNoStep, 0.0, weights.data()[at + p]);
      });
    }
    if (entry.stages < 0) {
      entry.derivative->retake(times, x_, nullptr);
    } else {
      entry.derivative->recall(times, x_,
                               load(stages_, entry.stages, entry.stage_count * states_, work_));
    }
    entry.derivative->pull(times, x_, taken_, weights);
  }

  const Index room_for_states_;
  Frame* frame_ = nullptr;
  Index states_ = 0, used_ = 0, stride_ = 1, steps_ = 0, thinning_at_ = 0;
  Index version_ = 0, modes_ = 0, replayed_count_ = 0;
  bool is_unbroken_ = false;
  std::deque<Entry> entries_;
  std::deque<std::pair<Link, Index>> links_;  // each with the rows of its payload
  std::vector<double> numbers_, checkpoints_, stages_, replayed_;
  Rows x_, taken_, earlier_, times_, work_;
};

}  // namespace odevar::detail
