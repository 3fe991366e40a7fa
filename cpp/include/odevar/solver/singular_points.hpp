// The way past a point at which no step is short enough, if there is one.
#pragma once

#include "odevar/solver/step_control.hpp"

namespace odevar {

class SingularPoints {
 public:
  Lanes leapt;    // whose attempt was replaced by a leap
  Lanes mending;  // that are to start afresh, with holes in their rates filled

  void start(const Lanes& lanes) {
    excuses_.reshape(1, lanes.packs());
    lanes.fill(excuses_, 0.0);
  }

  // Whether an attempt may have met a singular point. One right at a stop is met before the
  // shortest step, since the rounding of the time would hide it there. A shortest step is suspect
  // even if it `passes`: an infinite Jacobian damps an implicit step's estimate to nothing.
  static Mask is_suspect(const Progress& now, Index p, Mask passes) {
    const Mask at_stop =
        (now.elapsed[0][p] == 0.0) & (now.h[0][p] <= 0.1 * kLeap * abs(now.t[0][p]));
    return (at_stop & !passes) | StepControl::is_cornered(now, p);
  }

  // Each of the `suspects` leaps if it can. If not, and its step is the shortest and has failed, it
  // is excused or fails.
  void resolve(const Lanes& suspects, Progress& now, StepControl& control, const Scales& scales,
               Dynamics& dynamics) {
    leapt.assign(now.packs(), no_lane());
    mending = leapt;
    sample_ahead(now, dynamics);
    suspects.for_each([&](Index lane) {
      const Index p = lane / kPack;
      const Mask alone = only_lane(lane);
      if (!any(alone & all_finite(now.x, p))) return now.fail(p, alone, Fault::diverged);
      const bool is_finite = any(alone & all_finite(now.next, p) & all_finite(now.error, p));
      if (!is_finite && !dynamics.mending->lanes.has(lane)) {
        dynamics.mending->set(p, alone, true);
        mending.add(lane);
        return;
      }
      const Outlook outlook = look(lane, now, scales);
      if (outlook.may_leap && (outlook.is_singular || !is_finite)) {
        leap(lane, now);
      } else if (!any(alone & StepControl::is_cornered(now, p) & !control.passes(p))) {
        return;
      } else if (!is_finite || !outlook.may_excuse || ++excuses_.at(0, lane) > kMostExcuses) {
        dynamics.mending->set(p, alone, false);
        return now.fail(p, alone,
                        is_finite && outlook.is_bounded ? Fault::singular : Fault::diverged);
      }
      control.excess.at(0, lane) = 0.5;
    });
  }

 private:
  // As a share of the time: long enough for rounding not to blur the rates along it.
  static constexpr double kLeap = 1e-11;
  // An excused error is this small beside the state's peak, and happens only so often.
  static constexpr double kExcusable = 1e-6, kMostExcuses = 200;

  struct Outlook {
    bool may_leap = true, is_singular = false, may_excuse = true, is_bounded = true;
  };

  // The integral from 0 to d of a rate that is a power of the time, given at d and d / 2.
  struct PowerLaw {
    double power, integral;

    PowerLaw(double far, double near, double d)
        : power(far / near > 0 ? std::log2(far / near) : 0),
          integral(far / near > 0 ? far * d / (1 + power) : 0.5 * (far + near) * d) {}
  };

  // The rates at 1, 1/2 and 1/4 of a leap.
  void sample_ahead(const Progress& now, Dynamics& dynamics) {
    for (Rows* row : {&length_, &time_}) row->reshape(1, now.packs());
    for (Index p = 0; p < now.packs(); ++p) {
      const Pack wanted = fma(kLeap, max(abs(now.t[0][p]), now.elapsed[0][p]), 1e-50);
      length_[0][p] = min(wanted, now.ends[0][p] - now.elapsed[0][p]);
    }
    const auto sample = [&](double share, bool moves, Rows& rates) {
      x_.assign(now.x);
      for (Index p = 0; p < now.packs(); ++p) {
        const Pack distance = share * length_[0][p];
        time_[0][p] = min(now.t[0][p] + distance, now.latest[0][p]);
        for (Index i = 0; moves && i < now.states(); ++i) x_[i][p] += distance * heading_[i][p];
      }
      dynamics.rates(time_.data(), x_, rates);
    };
    sample(1, false, heading_);
    zero_unless_finite(heading_);
    for (int k = 0; k < 3; ++k) sample(1.0 / (1 << k), true, rates_[k]);
  }

  PowerLaw law(Index i, Index lane, int k) const {
    return {rates_[k].at(i, lane), rates_[k + 1].at(i, lane), length_.at(0, lane) / (1 << k)};
  }

  Outlook look(Index lane, const Progress& now, const Scales& scales) const {
    Outlook outlook;
    for (Index i = 0; i < now.states(); ++i) {
      const PowerLaw whole = law(i, lane, 0), half = law(i, lane, 1);
      const double peak = scales.peak(i, lane / kPack)[lane % kPack];
      const double floor = scales.floors().at(i, lane), size = std::abs(whole.integral);
      const bool is_integrable = whole.power > -0.99 && std::isfinite(size);
      const double mismatch = half.integral - whole.integral * std::exp2(-1 - whole.power);
      const bool is_slight = size <= kExcusable * peak + floor;
      outlook.is_singular |= whole.power < -0.01;
      outlook.may_leap &= is_integrable && (is_slight || std::abs(mismatch) <= 3e-4 * size) &&
                          (is_slight || whole.power < 0.01 || peak == 0);
      // A state that leaves 0 at a kink has a large relative error at any step.
      const double change = std::abs(now.next.at(i, lane) - now.x.at(i, lane));
      const bool leaves_zero = is_integrable && whole.power > -0.1 && peak <= 1e3 * change &&
                               change <= 10 * size && now.next.at(i, lane) * now.x.at(i, lane) >= 0;
      outlook.may_excuse &=
          leaves_zero || std::abs(now.error.at(i, lane)) <= kExcusable * peak + floor;
      outlook.is_bounded &= std::abs(now.x.at(i, lane)) < std::max(peak, 1e-300) ||
                            change <= 1e-3 * peak || peak == 0;
    }
    return outlook;
  }

  void leap(Index lane, Progress& now) {
    for (Index i = 0; i < now.states(); ++i) {
      now.next.at(i, lane) = now.x.at(i, lane) + law(i, lane, 0).integral;
      now.error.at(i, lane) = 0;
    }
    now.h.at(0, lane) = length_.at(0, lane);
    leapt.add(lane);
  }

  Rows excuses_, length_, time_, x_, heading_, rates_[3];
};

}  // namespace odevar
