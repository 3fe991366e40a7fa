// Adaptive step sizes, each lane on its own.
#pragma once

#include "odevar/solver/scales.hpp"

namespace odevar {

// Steps of single lanes: those that a solve needed, and those that were computed.
struct LaneUse {
  double useful = 0, spent = 0;

  void operator+=(const LaneUse& more) {
    useful += more.useful;
    spent += more.spent;
  }
};

class StepControl {
 public:
  LaneUse use;              // since bind()
  Rows proposed;            // each lane's next step
  Rows excess;              // the mean square of error / tolerance in the latest attempt
  Rows attempts;            //
  Rows rejections;          // in a row
  bool any_sunken = false;  // whether any state's tolerance was more absolute than relative

  StepControl(const Solver& solver, int error_power)
      : rtol_(solver.rtol),
        exponent_(-0.5 / error_power),
        first_share_(2 * std::pow(rtol_, 1.0 / error_power)),
        most_attempts_(static_cast<double>(solver.max_steps)) {}

  // Below this, a step hardly moves the time.
  static ODEVAR_INLINE Pack shortest_step(Pack elapsed) { return fma(1e-13, elapsed, 1e-60); }
  static Mask is_cornered(const Progress& now, Index p) {
    return now.h[0][p] <= kStretch * shortest_step(now.elapsed[0][p]);
  }

  void bind(Index packs) {
    for (Rows* row : {&proposed, &excess, &attempts, &rejections, &limit_, &most_growth_})
      row->reshape(1, packs);
    use = {};
  }

  void start(const Lanes& lanes) {
    lanes.fill(proposed, kInfinity);
    lanes.fill(attempts, 0.0);
    lanes.fill(rejections, 0.0);
    lanes.fill(limit_, most_attempts_);
    lanes.fill(most_growth_, kMostGrowth);
  }

  // Each stop earns a few steps beyond the cap, and each dose what following it takes.
  void allow_for_stop(const Lanes& lanes) {
    for (Index p = 0; p < limit_.packs(); ++p) limit_[0][p] += where(lanes[p], 4.0, 0.0);
  }
  void allow_for_dose(Index p, Mask lanes) {
    limit_[0][p] += where(lanes, 100 / first_share_, 0.0);
  }

  // A cap of these lanes' own, in place of the solver's if it is lower.
  void cap_at(Index p, Mask lanes, Pack attempts_in_all) {
    limit_[0][p] = where(lanes, min(attempts_in_all, most_attempts_), limit_[0][p]);
  }
  Pack cap(Index p) const { return limit_[0][p]; }

  // The first step after a start or an event, given the time in which the state changes by its
  // own size. It is no longer than the step that was planned, unless that is forgotten.
  void restart(Index p, Mask lanes, Pack time_scale) {
    const Pack step = max(min(proposed[0][p], first_share_ * time_scale), shortest_step(0.0));
    proposed[0][p] = where(lanes, step, proposed[0][p]);
  }

  void forget(Index p, Mask lanes) { proposed[0][p] = where(lanes, kInfinity, proposed[0][p]); }

  // Gives the lanes of a group that have yet to reach their ends the shortest of their next steps.
  void agree_on_steps(const Progress& now) {
    if (now.group == 1) return;
    stepping_.choose(now.packs(),
                     [&](Index p) { return now.alive[p] & (now.ends[0][p] > now.elapsed[0][p]); });
    share(proposed, stepping_, now.group, -1);
  }

  // Two equal steps are better than a long one and a sliver.
  Pack step_towards(Index p, Pack left) const {
    return where(left <= kStretch * proposed[0][p], left, min(proposed[0][p], 0.5 * left));
  }

  // `noise`, if given, is added to each state's tolerance.
  void measure(const Progress& now, const Rows& floors, bool uses_time, const Rows* noise) {
    const Index packs = now.packs();
    const double rtol = rtol_, share = 1.0 / static_cast<double>(now.states());
    Mask sunken = no_lane();
    for (Index p = 0; p < packs; ++p) {
      // No step is more accurate than the rounding of its times.
      Pack blur = 0.0, sum = 0.0;
      if (uses_time)
        blur = min(kEpsilon * max(abs(now.t[0][p]), now.elapsed[0][p]) / now.h[0][p], 0.1);
      for (Index at = p, end = now.x.size(); at < end; at += packs) {
        const Pack before = now.x.data()[at], after = now.next.data()[at];
        Pack floor = floors.data()[at];
        sunken = sunken | ((floor > rtol * abs(before)) & (abs(before) > 0.0));
        if (uses_time) floor = fma(blur, abs(after - before), floor);
        if (noise) floor += abs(noise->data()[at]);
        const Pack size = max(abs(after), abs(before));
        const Pack ratio = now.error.data()[at] / fma(rtol, size, floor);
        sum = fma(ratio, ratio, fma(size, 0.0, sum));  // NaN for an infinite state
      }
      excess[0][p] = sum * share;
    }
    any_sunken = any(sunken);
  }

  Mask passes(Index p) const { return excess[0][p] <= 1.0; }

  // Accepts or rejects the attempt, and proposes the next step.
  void decide(Progress& now) {
    if (now.group > 1) share(excess, now.running, now.group, 1);
    use += {double(now.running.count()), double(now.packs() * kPack)};
    for (Index p = 0; p < now.packs(); ++p) {
      const Pack h = now.h[0][p], before = proposed[0][p];
      const Mask running = now.running[p], passed = passes(p);
      const Pack factor = 0.87 * rough_power(excess[0][p] + 1e-30, exponent_);
      Pack step = h * where(excess[0][p] < 1e30, min(max(factor, 0.1), most_growth_[0][p]), 0.1);
      // A step cut short by a stop says little about the next one.
      const Mask cut_short = (factor > 1.0) & passed & (before < kInfinity);
      step = max(where(cut_short, max(step, before), step), shortest_step(now.elapsed[0][p]));
      proposed[0][p] = where(running, step, before);
      attempts[0][p] += where(running, 1.0, 0.0);
      rejections[0][p] =
          where(running, where(passed, 0.0, rejections[0][p] + 1.0), rejections[0][p]);
      now.accepted[p] = running & passed;
      most_growth_[0][p] = where(now.accepted[p], kMostGrowth, most_growth_[0][p]);
      const Mask is_capped = running & (attempts[0][p] > limit_[0][p]);
      if (any(is_capped)) now.fail(p, is_capped, Fault::step_cap);
    }
  }

  // Rejects an attempt that the error estimate passed. What was wrong with it may lie just ahead.
  void veto(Progress& now, Index p, Mask lanes) {
    const Pack step = max(0.3 * now.h[0][p], shortest_step(now.elapsed[0][p]));
    proposed[0][p] = where(lanes, step, proposed[0][p]);
    most_growth_[0][p] = where(lanes, 1.0, most_growth_[0][p]);
    now.accepted[p] = now.accepted[p] & !lanes;
  }

 private:
  static constexpr double kMostGrowth = 6;
  static constexpr double kStretch = 1.1;  // of a step, to reach a stop

  // Within each group, the `chosen` lanes take their largest value, or with a `sign` of -1 their
  // least. A NaN is neither given nor replaced.
  void share(Rows& row, const Lanes& chosen, Index group, double sign) {
    const Index packs = row.packs();
    shared_.reshape(1, packs);
    for (Index p = 0; p < packs; ++p)
      shared_[0][p] = where(chosen[p], sign * row[0][p], -kInfinity);
    for (double *first = lanes(shared_.data()), *end = first + packs * kPack; first < end;) {
      double *const last = first + std::min(group, end - first), largest = -kInfinity;
      for (const double* value = first; value < last; ++value) largest = std::max(largest, *value);
      while (first < last) *first++ = largest;
    }
    for (Index p = 0; p < packs; ++p)
      row[0][p] = where(chosen[p], sign * max(sign * row[0][p], shared_[0][p]), row[0][p]);
  }

  // To 6%, since the leading bits of a positive double are about linear in its logarithm.
  static ODEVAR_INLINE Pack rough_power(Pack x, double exponent) {
    constexpr double kOne = 0x1p52 + 0x3ff00000;
    const Pack leading = Pack::from_bits((x.bits() >> 32) | Pack(0x1p52).bits());
    return Pack::from_bits(fma(leading - kOne, exponent, kOne).bits() << 32);
  }

  const double rtol_, exponent_, first_share_, most_attempts_;
  Rows limit_, most_growth_, shared_;
  Lanes stepping_;
};

}  // namespace odevar
