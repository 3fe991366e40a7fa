// Notices a state that sinks below its absolute tolerance, and then grows from what is left of it
// or is observed in proportion to its size.
//
// Its digits were given up, and now matter. Such a lane must be solved again, with no such
// tolerance. That is rare, and following every decay to the end would cost most solves dearly.
// If it even falls below the range of doubles before it grows, the lane fails.
#pragma once

#include "odevar/solver/scales.hpp"

namespace odevar {

class Troughs {
 public:
  Lanes deep;                   // that are being solved again
  bool is_always_deep = false;  // for a solve that cannot be repeated

  explicit Troughs(const Solver& solver) : rtol_(solver.rtol), reads_(solver.relative_reads) {}

  void bind(Index states, Index packs) {
    if (!std::exchange(is_repeating_, false) || deep.packs() != packs)
      deep.assign(packs, is_always_deep ? every_lane() : no_lane());
    regrown_.assign(packs, no_lane());
    growth_.reshape(states, packs);
    for (Rows* row : {&growing_since_, &time_}) row->reshape(1, packs);
    is_watching_ = any_spoilt_ = false;
  }

  void start(const Lanes& lanes) {
    regrown_.remove(lanes);
    lanes.fill(growing_since_, kInfinity);
    if (is_watching_) lanes.fill(growth_, kSound);
  }

  const Lanes& regrown() const { return regrown_; }
  bool has_regrown() const { return regrown_.any(); }
  bool any_spoilt() const { return any_spoilt_; }

  // Ends a solve. If it is to be repeated, the next start() keeps the lanes that need depth.
  void conclude(bool repeats) {
    is_repeating_ = repeats && deep.packs() > 0;
    for (Index p = 0; p < deep.packs(); ++p)
      deep[p] = deep[p] | std::exchange(regrown_[p], no_lane());
  }

  // For each attempt in which any state is sunken or spoilt. `slope` is at its start.
  void watch(Progress& now, const Pack* slope, const Scales& scales, double horizon,
             Dynamics& dynamics) {
    if (!std::exchange(is_watching_, true)) growth_.fill(kSound);
    const Index packs = now.packs();
    for (Lanes* lanes : {&suspects_, &observed_}) lanes->assign(packs, no_lane());
    any_spoilt_ = false;
    for (Index p = 0; p < packs; ++p) {
      const Mask spoilt = follow(now, p, slope, scales, horizon);
      const Mask stops = now.accepted[p] & (now.h[0][p] >= now.ends[0][p] - now.elapsed[0][p]);
      observed_[p] = spoilt & stops & !deep[p] & !regrown_[p];
      any_spoilt_ |= any(spoilt);
    }
    if (reads_ && observed_.any()) examine_reads(now);
    if (suspects_.any()) examine_growth(now, dynamics);
  }

 private:
  static constexpr double kSound = -1;         // in place of a growth: the state has all its digits
  static constexpr double kBlurring = 3;       // an error of this many times rtol spoils them
  static constexpr double kSuspectGrowth = 2;  // in e-folds
  // A long step can hide the turn from decay to growth, so spoilt states are also examined after
  // this share of the horizon, and after so many steps if they have underflowed to 0.
  static constexpr double kBlindShare = 0.05, kBlindSteps = 8;
  // One that has underflowed matters again from this share of its peak, some 600 e-folds further
  // up.
  static constexpr double kVisibleShare = 1e-30, kFoldsToVisible = 500;

  // Brings the growths up to date, and returns the lanes that have a spoilt state.
  Mask follow(Progress& now, Index p, const Pack* slope, const Scales& scales, double horizon) {
    const Pack h = now.h[0][p];
    const Pack blind_folds = h * (kSuspectGrowth / (kBlindShare * horizon));
    const Mask accepted = now.accepted[p], is_growing = growing_since_[0][p] < kInfinity;
    Mask spoilt = no_lane(), has_grown = no_lane(), is_back = no_lane();
    for (Index i = 0; i < now.states(); ++i) {
      const Pack x = now.x[i][p], before = growth_[i][p];
      const Mask was_spoilt = before >= 0.0;
      Mask sunken = (scales.floors()[i][p] > rtol_ * abs(x)) & ((abs(x) > 0.0) | was_spoilt);
      if (!any(sunken | was_spoilt)) continue;
      const Pack after = abs(now.next[i][p]), visible = kVisibleShare * scales.peak(i, p);
      const Mask is_hidden = was_spoilt & deep[p] & (abs(x) < visible);
      is_back = is_back | (is_hidden & (after >= visible) & (after < 1e3 * abs(x)));
      sunken = (sunken | is_hidden) & scales.is_followed(i, p);
      const Mask blurred = abs(now.error[i][p]) > kBlurring * rtol_ * max(abs(x), after);
      const Pack folds =
          where(x == 0.0, kSuspectGrowth / kBlindSteps, h * slope[i * now.packs() + p] / x);
      const Pack growth = where(sunken & (blurred | was_spoilt),
                                max(max(before, 0.0) + folds, 0.0) + blind_folds, kSound);
      has_grown = has_grown | (growth > kSuspectGrowth);
      growth_[i][p] = where(accepted, where(growth > kSuspectGrowth, 0.0, growth), before);
      spoilt = spoilt | (growth_[i][p] >= 0.0);
    }
    suspects_[p] = accepted & has_grown & !regrown_[p];
    now.fail(p, accepted & is_back & is_growing, Fault::underflow);
    return spoilt;
  }

  // Whether a quantity that the data see in proportion is next to nothing, but not exactly 0.
  void examine_reads(const Progress& now) {
    if (!reader_) reader_ = reads_->evaluator();
    reader_->bind(now.t);
    marks_.reshape(now.states(), now.packs());
    for (const bool with_spoilt : {false, true}) {
      for (Index i = 0; i < marks_.size(); ++i) {
        const Mask spoilt = growth_.data()[i] >= 0.0, is_zero = now.next.data()[i] == 0.0;
        marks_.data()[i] = where(with_spoilt ? is_zero | spoilt : is_zero & !spoilt, 1.0, 0.0);
      }
      vanishing_[with_spoilt].reshape(reads_->outputs(), now.packs());
      reader_->evaluate(now.t.data(), marks_.data(), vanishing_[with_spoilt].data());
    }
    for (Index k = 0; k < reads_->outputs(); ++k) {
      for (Index p = 0; p < now.packs(); ++p)
        regrown_[p] = regrown_[p] | (observed_[p] & (vanishing_[1][k][p] > vanishing_[0][k][p]));
    }
  }

  void examine_growth(Progress& now, Dynamics& dynamics) {
    now.times().at(1, time_);
    const JacobianBlock& jacobian = dynamics.jacobian(time_.data(), now.next);
    for (Index p = 0; p < now.packs(); ++p) {
      if (!any(suspects_[p])) continue;
      const Mask grows = suspects_[p] & feed_themselves(jacobian, p, 0.0), lost = grows & deep[p];
      regrown_[p] = regrown_[p] | (grows & !deep[p]);
      Pack& since = growing_since_[0][p];
      since = where(lost, min(since, now.t[0][p]), where(suspects_[p], kInfinity, since));
      if (!any(lost)) continue;
      const Pack telling_rate = kFoldsToVisible / (time_[0][p] - since);
      now.fail(p, lost & feed_themselves(jacobian, p, telling_rate), Fault::underflow);
    }
  }

  // Whether the spoilt states grow by themselves, and not only from others, at over `least_rate`:
  // one has such a rate of its own, or a loop among them returns more than it loses.
  Mask feed_themselves(const JacobianBlock& jacobian, Index p, Pack least_rate) {
    constexpr int kSweeps = 24;
    const Sparsity& sparsity = jacobian.sparsity();
    shares_.reshape(sparsity.rows(), 1);
    const auto is_spoilt = [&](int i) { return growth_[i][p] >= 0.0; };
    for (int i = 0; i < sparsity.rows(); ++i) shares_[i][0] = where(is_spoilt(i), 1.0, 0.0);
    Mask grows = no_lane();
    Pack total = 1.0, earlier_total = 0.0;
    for (int sweep = 1; sweep <= kSweeps && !all(total == 0.0); ++sweep) {
      total = 0.0;
      for (int i = 0; i < sparsity.rows(); ++i) {
        if (!any(is_spoilt(i))) continue;
        Pack fed = 0.0, own = -least_rate;
        for (int entry = sparsity.starts[i]; entry < sparsity.starts[i + 1]; ++entry) {
          const Pack slope = jacobian.entries()[entry][p];
          const int j = sparsity.columns[entry];
          (j == i ? own : fed) += j == i ? slope : abs(slope) * shares_[j][0];
        }
        grows = grows | (is_spoilt(i) & (own > 0.0));
        shares_[i][0] = where(is_spoilt(i), fed / max(-own, 1e-10), 0.0);
        total += shares_[i][0];
      }
      if (sweep == kSweeps / 2) earlier_total = total;
    }
    return grows | !(total <= 1.01 * earlier_total);
  }

  const double rtol_;
  const Function* const reads_;
  std::unique_ptr<Evaluator> reader_;
  Rows growth_;         // in e-folds, since the state was spoilt or last examined
  Rows growing_since_;  // when states that have underflowed began to feed themselves
  Rows shares_, time_, marks_, vanishing_[2];
  Lanes regrown_, suspects_, observed_;
  bool is_watching_ = false, any_spoilt_ = false, is_repeating_ = false;
};

}  // namespace odevar
