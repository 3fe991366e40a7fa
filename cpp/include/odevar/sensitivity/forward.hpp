// Forward sensitivities: the changes of a solve in some directions of its parameters.
//
// Steps that suit the state need not suit these. A state may rest while its flows cancel, a term
// may be switched off by a 0, and explicit steps at the edge of stability amplify any change. So
// their own error estimate has a say in each step.
#pragma once

#include "odevar/sensitivity/links.hpp"
#include "odevar/solver/listener.hpp"

namespace odevar::detail {

class ForwardSensitivities {
 public:
  explicit ForwardSensitivities(double rtol) : tolerance_(std::min(kSlack * rtol, kLoosest)) {}

  void start(Index directions, Index states, Index packs) {
    each_.resize(directions);
    for (Direction& each : each_) {
      each.now.start(states, packs);
      for (Rows* vector : {&each.next, &each.peaks}) vector->reshape(states, packs);
      each.peaks.fill(0.0);
    }
    for (Rows* vector : {&error_, &state_peaks_, &retaken_}) vector->reshape(states, packs);
    for (Rows* row : {&excess_, &reviewed_steps_}) row->reshape(1, packs);
    state_peaks_.fill(0.0);
    is_reviewed_ = false;
  }

  Index directions() const { return Index(each_.size()); }
  Rows& operator[](Index direction) { return each_[direction].now.state; }
  // Before the latest step, if every lane took that.
  const Rows& earlier(Index direction) const { return each_[direction].next; }
  const Rows& state_peaks() const { return state_peaks_; }

  void follow(const Link& link, const Rows& payload) {
    for (Index k = 0; k < directions(); ++k) link.push(payload, k, each_[k].now, work_);
  }

  // Returns the mean square of error / tolerance, in the worst direction.
  Pack* review(const Step& attempt, StepDerivative& derivative) {
    excess_.fill(0.0);
    for (Index k = 0; k < directions(); ++k) {
      Direction& each = each_[k];
      derivative.push(&attempt.stepper, attempt.times, attempt.start, k, each.now.state, each.next,
                      &error_);
      for (Index p = 0; p < excess_.packs(); ++p)
        excess_[0][p] = max(excess_[0][p], excess_of(each, attempt.start, p));
    }
    std::copy_n(attempt.times.h, excess_.packs(), reviewed_steps_.data());
    is_reviewed_ = true;
    return excess_.data();
  }

  // `taken` is null if every lane took the step. A root may have cut it short since its review,
  // which this tells.
  bool take(const Step& step, StepDerivative& derivative, const Lanes* taken, bool may_be_cut) {
    const bool is_reviewed = std::exchange(is_reviewed_, false);
    const bool any_cut = may_be_cut && cut_.choose(excess_.packs(), [&](Index p) {
      return is_reviewed ? (*taken)[p] & !(step.times.h[p] == reviewed_steps_[0][p]) : (*taken)[p];
    });
    if (any_cut) derivative.retake(step.times, step.start, nullptr);
    for (Index k = 0; k < directions(); ++k) {
      Direction& each = each_[k];
      Rows& now = each.now.state;
      if (!is_reviewed && !any_cut)
        derivative.push(&step.stepper, step.times, step.start, k, now, each.next, nullptr);
      if (any_cut) {
        derivative.push(nullptr, step.times, step.start, k, now, retaken_, nullptr);
        cut_.copy(retaken_, each.next);
      }
      taken ? taken->copy(each.next, now) : std::swap(now, each.next);
      raise(each.peaks, now);
    }
    raise(state_peaks_, step.start);
    return any_cut;
  }

  // Takes out of `lanes` those in which the sensitivities are steady, by the rule for the state.
  // Tells whether any are left.
  bool keep_unsteady(Lanes& lanes, const JacobianBlock& jacobian, Derivatives& rates, const Pack* t,
                     const Rows& x) {
    const Sparsity& sparsity = jacobian.sparsity();
    cut_.assign(x.packs(), no_lane());
    for (Index k = 0; k < directions(); ++k) {
      const Rows& change = each_[k].now.state;
      raise(each_[k].peaks, change);
      Pushforward& tape = rates.forward(k);
      std::copy_n(x.data(), x.size(), tape.state());
      std::copy_n(change.data(), x.size(), tape.change());
      tape.run(t, error_.data());
      for (Index at = 0; at < x.size(); ++at) {
        const Index i = at / x.packs(), p = at % x.packs();
        Pack flows = 0.0;
        for (int entry = sparsity.starts[i]; entry < sparsity.starts[i + 1]; ++entry) {
          const int j = sparsity.columns[entry];
          const Pack peak = each_[k].peaks[j][p] + state_peaks_[j][p];
          flows += abs(jacobian.entries()[entry][p]) *
                   (abs(change[j][p]) + abs(x[j][p]) + kLeastShare * peak);
        }
        cut_[p] = cut_[p] | (abs(error_[i][p]) > kImbalance * flows);
      }
    }
    return lanes.choose(x.packs(), [&](Index p) { return lanes[p] & cut_[p]; });
  }

 private:
  // At the steps that a state needs, its sensitivities mostly have some ten times its error. They
  // are to object only where the steps are far too long for them.
  static constexpr double kSlack = 100, kLoosest = 0.01;
  // A change that is this small beside its state, or beside the largest change, is not followed
  // closely. One that starts from 0 has a large relative error at any step.
  static constexpr double kOfState = 1e-6, kOfLargest = 1e-3;
  static constexpr double kImbalance = 1e-10, kLeastShare = 1e-3;

  struct Direction {
    Variation now;
    Rows next, peaks;
  };

  static void raise(Rows& peaks, const Rows& values) {
    for_packs(peaks.size(), [peak = peaks.data(), value = values.data()](Index i) {
      peak[i] = max(peak[i], abs(value[i]));
    });
  }

  Pack excess_of(const Direction& each, const Rows& x, Index p) const {
    const auto size = [&](Index at) {
      return max(each.peaks.data()[at], abs(each.next.data()[at]));
    };
    Pack largest = 0.0, sum = 0.0;
    for (Index at = p; at < x.size(); at += x.packs()) largest = max(largest, size(at));
    const Pack floor = fma(kOfLargest, largest, 1e-300);
    for (Index at = p; at < x.size(); at += x.packs()) {
      const Pack ratio = error_.data()[at] / fma(kOfState, abs(x.data()[at]), size(at) + floor);
      sum = fma(ratio, ratio, sum);
    }
    return sum * (1 / (tolerance_ * tolerance_ * double(x.count())));
  }

  const double tolerance_;
  std::deque<Direction> each_;
  Rows error_, state_peaks_, retaken_, excess_, reviewed_steps_, work_;
  Lanes cut_;
  bool is_reviewed_ = false;
};

}  // namespace odevar::detail
