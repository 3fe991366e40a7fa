// Adaptive step sizes, each lane on its own.
#pragma once

#include "odevar/numerics/elementary.hpp"
#include "odevar/solver/settings.hpp"

namespace odevar {

struct Tolerance {
  double rtol, atol;

  // With no atol, it comes from the states' own ranges, so that units do not matter. One that
  // keeps its sign may be observed on a log scale, and is followed the further down, the tighter
  // rtol is. One that changes sign, or has never been sizeable, may be mere rounding noise.
  ODEVAR_INLINE Pack floor(Pack low, Pack high, Pack largest) const {
    if (atol > 0) return atol;
    const Pack peak = max(high, -low);
    const Pack coarse = fma(1e-6 * rtol, peak, fma(1e-10 * rtol + 1e-16, largest, 1e-40));
    return where(is_followed(low, high, largest), depth() * peak, coarse);
  }

  static ODEVAR_INLINE Mask is_followed(Pack low, Pack high, Pack largest) {
    return (low * high == 0.0) & (max(high, -low) > fma(1e-12, largest, 1e-35));
  }

  // The absolute tolerance of a followed state, as a share of its peak.
  double depth() const { return std::min(rtol * rtol, 1e-6) * rtol; }
};

class StepControl {
 public:
  // `stops` is how many times the grid forces a step to end.
  StepControl(const Solver& solver, int error_power, Index stops)
      : tolerance_{solver.rtol, solver.atol},
        exponent_(-0.5 / error_power),
        limit_(static_cast<double>(solver.max_steps + 4 * stops)) {}

  void start(const Rows& x) {
    packs_ = x.packs();
    for (Rows* row : {&proposed_, &attempts_, &largest_, &excess_}) row->reshape(1, packs_);
    proposed_.fill(kInfinity);
    attempts_.fill(0.0);
    largest_.fill(0.0);
    for (Rows* extreme : {&lowest_, &highest_}) {
      extreme->reshape(x.count(), packs_);
      extreme->fill(0.0);
    }
    accepted_.resize(packs_);
    running_.resize(packs_);
  }

  // Sets the next attempt's steps. False when every lane has reached its end or failed.
  bool plan(const Pack* t, const Pack* ends, Pack* h) {
    bool any_running = false;
    for (Index p = 0; p < packs_; ++p) {
      const Pack left = ends[p] - t[p], proposed = proposed_[0][p];
      running_[p] = (left > 0.0) & (proposed > 0.0);
      any_running |= any(running_[p]);
      // Two equal steps are better than a long one and a sliver.
      h[p] = where(left <= 1.1 * proposed, left, min(proposed, 0.5 * left));
    }
    return any_running;
  }

  // Decides on an attempt, and proposes the next step. A lane that gives up turns NaN in `x`.
  // `clock` is the time as the right-hand side sees it, or null if that has no use for it.
  void judge(const Pack* t, const Pack* h, const Pack* clock, Rows& x, const Rows& next,
             const Rows& error) {
    measure(t, h, clock, x, next, error);
    Pack *proposed = proposed_.data(), *attempts = attempts_.data();
    for (Index p = 0; p < packs_; ++p) {
      const Pack excess = excess_[0][p], shortest = shortest_step(t[p]);
      const Mask running = running_[p], passes = excess <= static_cast<double>(x.count());
      const Pack factor =
          0.87 * rough_power(fma(excess, 1.0 / static_cast<double>(x.count()), 1e-30), exponent_);
      Pack step = h[p] * where(excess < 1e30, min(max(factor, 0.1), 6.0), 0.1);
      // A step cut short by a stop says little about the next one.
      const Mask cut_short = (factor > 1.0) & passes & (proposed[p] < kInfinity);
      step = max(where(cut_short, max(step, proposed[p]), step), shortest);
      attempts[p] += where(running, 1.0, 0.0);
      const Mask gives_up = running & (((!passes) & (h[p] <= shortest)) | (attempts[p] > limit_));
      proposed[p] = where(gives_up, 0.0, where(running, step, proposed[p]));
      accepted_[p] = running & passes & !gives_up;
      if (!any(gives_up)) continue;
      for (Index i = 0; i < x.count(); ++i) x[i][p] = where(gives_up, kNaN, x[i][p]);
    }
  }

  // A state that has decayed to its tolerance can cross zero by error alone, and its logarithm
  // would lose a sound particle. Reflecting it changes it by no more than that error.
  void keep_signs(Rows& next) const {
    if (tolerance_.atol > 0) return;
    const double reach = 2 * tolerance_.depth() * std::sqrt(static_cast<double>(next.count()));
    for (Index i = 0; i < next.count(); ++i) {
      const Pack *low = lowest_[i], *high = highest_[i];
      Pack* after = next[i];
      for (Index p = 0; p < packs_; ++p) {
        const Pack peak = low[p] + high[p];
        const Mask crossed = (after[p] * peak < 0.0) & (low[p] * high[p] == 0.0);
        if (!any(crossed)) continue;
        const Mask is_noise = Tolerance::is_followed(low[p], high[p], largest_[0][p]) &
                              (abs(after[p]) < reach * abs(peak));
        after[p] = where(crossed & is_noise, -after[p], after[p]);
      }
    }
  }

  // Lanes whose result no longer matters stop costing steps.
  void abandon(Index pack, Mask lost) { proposed_[0][pack] = where(lost, 0.0, proposed_[0][pack]); }

  const Mask* accepted() const { return accepted_.data(); }
  double attempts(Index lane) const { return attempts_.at(0, lane); }
  bool hit_cap(Index lane) const { return attempts(lane) > limit_; }

 private:
  static ODEVAR_INLINE Pack shortest_step(Pack t) { return fma(1e-13, t, 1e-60); }

  // To 6%, since the leading bits of a positive double are about linear in its logarithm.
  static ODEVAR_INLINE Pack rough_power(Pack x, double exponent) {
    constexpr double kOne = 0x1p52 + 0x3ff00000;
    const Pack leading = Pack::from_bits((x.bits() >> 32) | Pack(0x1p52).bits());
    return Pack::from_bits(fma(leading - kOne, exponent, kOne).bits() << 32);
  }

  // The sum of squares of error / tolerance.
  void measure(const Pack* t, const Pack* h, const Pack* clock, const Rows& x, const Rows& next,
               const Rows& error) {
    const Index packs = packs_;
    const Tolerance tolerance = tolerance_;
    track_ranges(x);
    Pack* excess = excess_.data();
    bool any_cornered = false;
    for (Index p = 0; p < packs; ++p) {
      excess[p] = 0.0;
      any_cornered |= any(running_[p] & (h[p] <= shortest_step(t[p])));
    }
    for (Index i = 0; i < x.count(); ++i) {
      const Pack *low = lowest_[i], *high = highest_[i], *before = x[i], *after = next[i];
      const Pack *estimate = error[i], *largest = largest_.data();
      for (Index p = 0; p < packs; ++p) {
        Pack floor = tolerance.floor(low[p], high[p], largest[p]);
        // A state that leaves 0 at an unannounced switch has a large relative error at any step.
        if (any_cornered) {
          const Pack lenient = where(largest[p] > 0.0, max(floor, 1e-6 * largest[p]), 1e300);
          floor = where(h[p] <= shortest_step(t[p]), lenient, floor);
        }
        if (clock) {  // no step is more accurate than the rounding of its times
          const Pack blur = kEpsilon * max(abs(clock[p]), t[p]);
          floor += min(blur / h[p], 0.1) * abs(after[p] - before[p]);
        }
        const Pack size = max(abs(after[p]), abs(before[p]));
        const Pack ratio = estimate[p] / fma(tolerance.rtol, size, floor);
        excess[p] = fma(ratio, ratio, fma(size, 0.0, excess[p]));  // NaN for an infinite state
      }
    }
  }

  void track_ranges(const Rows& x) {
    Pack* largest = largest_.data();
    const Mask* running = running_.data();
    for (Index i = 0, packs = packs_; i < x.count(); ++i) {
      const Pack* values = x[i];
      Pack *low = lowest_[i], *high = highest_[i];
      for_packs(packs, [&](Index p) {
        const Pack value = where(running[p], values[p], 0.0);
        low[p] = min(low[p], value);
        high[p] = max(high[p], value);
        largest[p] = max(largest[p], abs(value));
      });
    }
  }

  const Tolerance tolerance_;
  const double exponent_, limit_;
  Index packs_ = 0;
  Rows proposed_, attempts_, largest_, excess_, lowest_, highest_;
  std::vector<Mask> running_, accepted_;
};

}  // namespace odevar
