// Adaptive step sizes, each lane on its own.
#pragma once

#include "odevar/numerics/elementary.hpp"
#include "odevar/solver/settings.hpp"

namespace odevar {

class StepControl {
 public:
  // `stops` is how many times the grid forces a step to end.
  StepControl(const Solver& solver, int error_power, Index stops)
      : solver_(solver),
        exponent_(-0.5 / error_power),
        limit_(static_cast<double>(solver.max_steps + 4 * stops)) {}

  void start(const Rows& x) {
    packs_ = x.packs();
    for (Rows* row : {&proposed_, &attempts_, &largest_}) row->reshape(1, packs_);
    proposed_.fill(kInfinity);
    attempts_.fill(0.0);
    largest_.fill(0.0);
    peaks_.reshape(x.count(), packs_);
    peaks_.fill(0.0);
    accepted_.resize(packs_);
    running_.resize(packs_);
  }

  // Sets the next attempt's steps. False when every lane has reached `end` or failed.
  bool plan(const Pack* t, double end, Pack* h) {
    bool any_running = false;
    for (Index p = 0; p < packs_; ++p) {
      const Pack left = end - t[p], proposed = proposed_[0][p];
      running_[p] = (left > 0.0) & (proposed > 0.0);
      any_running |= any(running_[p]);
      // Two equal steps are better than a long one and a sliver.
      h[p] = where(left <= 1.1 * proposed, left, min(proposed, 0.5 * left));
    }
    return any_running;
  }

  // Decides on an attempt, and proposes the next step. A lane that gives up turns NaN in `x`.
  void judge(const Pack* t, const Pack* h, Rows& x, const Rows& next, const Rows& error) {
    for (Index p = 0; p < packs_; ++p) {
      const Mask running = running_[p];
      accepted_[p] = running;
      if (!any(running)) continue;
      const Pack shortest = fma(1e-13, t[p], 1e-60);
      const Mask at_shortest = h[p] <= shortest;
      const Pack excess = squared_excess(p, x, next, error, at_shortest);
      accepted_[p] = running & (excess <= 1.0);
      const Pack factor = 0.9 * exp(exponent_ * unchecked_log(excess + 1e-30));
      Pack step = h[p] * where(excess < 1e30, min(max(factor, 0.1), 6.0), 0.1);
      // A step cut short by a stop says little about the next one.
      const Mask cut_short = accepted_[p] & (factor > 1.0) & (proposed_[0][p] < kInfinity);
      step = max(where(cut_short, max(step, proposed_[0][p]), step), shortest);
      attempts_[0][p] += where(running, 1.0, 0.0);
      const Mask vanished = (!accepted_[p]) & at_shortest;
      const Mask gives_up = running & (vanished | (attempts_[0][p] > limit_));
      proposed_[0][p] = where(gives_up, 0.0, where(running, step, proposed_[0][p]));
      accepted_[p] = accepted_[p] & !gives_up;
      if (!any(gives_up)) continue;
      for (Index i = 0; i < x.count(); ++i) x[i][p] = where(gives_up, kNaN, x[i][p]);
    }
  }

  // Lanes whose result no longer matters stop costing steps.
  void abandon(Index pack, Mask lost) { proposed_[0][pack] = where(lost, 0.0, proposed_[0][pack]); }

  const Mask* accepted() const { return accepted_.data(); }
  double attempts(Index lane) const { return attempts_.at(0, lane); }
  bool hit_cap(Index lane) const { return attempts(lane) > limit_; }

 private:
  // The mean square of error / tolerance. Without an atol, a state counts as negligible below a
  // millionth of its own peak, or far below the largest state, so that units do not matter.
  Pack squared_excess(Index p, const Rows& x, const Rows& next, const Rows& error,
                      Mask at_shortest) {
    Pack largest = largest_[0][p], sum = 0.0;
    for (Index i = 0; i < x.count(); ++i) {
      peaks_[i][p] = where(running_[p], max(peaks_[i][p], abs(x[i][p])), peaks_[i][p]);
      largest = max(largest, peaks_[i][p]);
    }
    largest_[0][p] = largest;
    const bool automatic = solver_.atol == 0;
    Pack floor = automatic ? fma(1e-10 * solver_.rtol + 1e-16, largest, 1e-40) : solver_.atol;
    // A state that leaves 0 at an unannounced switch has a large relative error at any step.
    floor = where(at_shortest, where(largest > 0.0, max(floor, 1e-6 * largest), kInfinity), floor);
    for (Index i = 0; i < x.count(); ++i) {
      const Pack size =
          fma(automatic ? 1e-6 : 0.0, peaks_[i][p], max(abs(next[i][p]), abs(x[i][p])));
      const Pack ratio = error[i][p] / fma(solver_.rtol, size, floor);
      sum = fma(ratio, ratio, fma(size, 0.0, sum));  // an infinite state makes it NaN
    }
    return sum * (1.0 / static_cast<double>(x.count()));
  }

  const Solver solver_;
  const double exponent_, limit_;
  Index packs_ = 0;
  Rows proposed_, attempts_, largest_, peaks_;
  std::vector<Mask> running_, accepted_;
};

}  // namespace odevar
