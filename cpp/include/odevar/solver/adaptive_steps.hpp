// Chooses and judges adaptive steps. A step stands if its error estimate is within tolerance, and
// bounds show that its stages missed nothing that matters.
#pragma once

#include "odevar/solver/singular_points.hpp"
#include "odevar/solver/stiffness.hpp"
#include "odevar/solver/troughs.hpp"

namespace odevar {

class AdaptiveSteps {
 public:
  StepControl control;
  Scales scales;
  Troughs troughs;
  double horizon = 1;  // the length of the whole solve

  AdaptiveSteps(const Solver& solver, Stepper& stepper, Dynamics& dynamics)
      : control(solver, stepper.error_power()),
        scales(solver),
        troughs(solver),
        rtol_(solver.rtol),
        stepper_(stepper),
        dynamics_(dynamics),
        anatomy_(*dynamics.anatomy),
        states_(all_states(dynamics.rhs.outputs())) {
    if (solver.yields_to_implicit) stiffness_.emplace(solver, stepper, dynamics);
  }

  void bind(Index states, Index packs) {
    control.bind(packs);
    troughs.bind(states, packs);
    scales.bind(states, packs);
    for (Rows* row : {&next_review_, &review_gap_, &probe_time_, &refused_roots_})
      row->reshape(1, packs);
    for (Lanes* lanes : {&noisy_, &chosen_}) lanes->assign(packs, no_lane());
    path_.bind(states, packs);
    if (stiffness_) stiffness_->bind(packs);
  }

  // A solve begins in `lanes`, from now.x.
  void start(const Lanes& lanes, const Progress& now) {
    control.start(lanes);
    troughs.start(lanes);
    scales.start(lanes, now.x, troughs.deep);
    singular_points_.start(lanes);
    if (stiffness_) stiffness_->start(lanes, now, horizon);
    noisy_.remove(lanes);
    lanes.fill(next_review_, 0.0);
    lanes.fill(refused_roots_, 0.0);
    lanes.fill(review_gap_, 1.0);
  }

  // After a start or an event in `lanes`: sizes the first step by how fast the state is changing.
  void restart(const Lanes& lanes, const Progress& now, const Pack* slope) {
    const Index packs = now.packs(), states = now.states();
    scales.track(now.x, lanes);
    probe_.assign(now.x);
    for (Index p = 0; p < packs; ++p) {
      const Pack lead = probe_lead(p, slope);
      probe_time_[0][p] = min(max(now.t[0][p] + lead, now.earliest[0][p]), now.latest[0][p]);
      for (Index i = 0; i < states; ++i)
        probe_[i][p] = fma(lead, slope[i * packs + p], probe_[i][p]);
    }
    dynamics_.rates(probe_time_.data(), probe_, probed_);
    for (Index p = 0; p < packs; ++p) {
      control.restart(p, lanes[p], time_scale(p, slope));
      next_review_[0][p] = where(lanes[p], control.attempts[0][p], next_review_[0][p]);
      review_gap_[0][p] = where(lanes[p], 1.0, review_gap_[0][p]);
    }
  }

  // Sets now.accepted. Returns the lanes that need a restart, if any: those that leapt a singular
  // point, and those whose rates are mended from now on. `also_excess`, if given, is the like of
  // control.excess for something else that the steps must suit.
  const SingularPoints* judge(Progress& now, const Pack* also_excess = nullptr) {
    scales.track(now.x, now.running);
    control.measure(now, scales.floors(), dynamics_.rhs.uses_time(), nullptr);
    reconsider(now);
    const bool any_cornered = chosen_.choose(now.packs(), [&](Index p) {
      return now.running[p] & SingularPoints::is_suspect(now, p, control.passes(p));
    });
    if (any_cornered) singular_points_.resolve(chosen_, now, control, scales, dynamics_);
    for (Index p = 0; also_excess && p < now.packs(); ++p) {
      const Mask is_free = any_cornered ? !chosen_[p] : every_lane();
      control.excess[0][p] = max(control.excess[0][p], where(is_free, also_excess[p], 0.0));
    }
    control.decide(now);
    if (has_sharp_functions()) veto_blind_steps(now, any_cornered);
    if (stiffness_) stiffness_->review(now, control, scales);
    return any_cornered ? &singular_points_ : nullptr;
  }

  // Once the end of the step is settled, and before the stepper accepts it.
  void confirm(Progress& now) {
    if (anatomy_.lowest_radicand) veto_negative_roots(now);
    if (control.any_sunken || troughs.any_spoilt())
      troughs.watch(now, stepper_.first_slope(), scales, horizon, dynamics_);
  }

 private:
  // Bounds say nothing across a division by 0, which may be a harmless 0/0. Within this share of
  // the horizon, the stages are close enough to tell.
  static constexpr double kPoleWindow = 1e-8;
  // A pole that still changes a state by this share of its peak in an instant is not integrable.
  static constexpr double kPoleChange = 1e-4;
  // A root that has to be refused this often is of a number that is really turning negative.
  static constexpr double kMostRefusedRoots = 100;
  // With nothing to go by, the first step is this share of the horizon.
  static constexpr double kBlindStart = 1e-4;
  // After this many attempts, a solve gives up extra depth.
  static constexpr double kLongSolve = 8000;

  bool has_sharp_functions() const { return anatomy_.blind_spots && anatomy_.blind_spots->screen; }

  bool any_failed(const Progress& now) const {
    Mask failed = no_lane();
    for (Index p = 0; p < now.packs(); ++p) failed = failed | (now.running[p] & !control.passes(p));
    return any(failed);
  }

  // The shortest time in which a state would change by its own size. States at 0 have no say.
  Pack fastest_change(Index p, const Pack* slope) const {
    Pack rate = 0.0;
    for (Index i = 0, packs = probe_.packs(); i < probe_.count(); ++i) {
      const Pack peak = scales.peak(i, p);
      rate = max(rate, where(peak > 0.0, abs(slope[i * packs + p]) / peak, 0.0));
    }
    return 1.0 / rate;
  }
  Pack probe_lead(Index p, const Pack* slope) const {
    return min(1e-3 * fastest_change(p, slope), 1e-2 * kBlindStart * horizon);
  }

  Pack time_scale(Index p, const Pack* slope) const {
    const Pack lead = probe_lead(p, slope);
    Pack bending = 0.0, motion = 0.0;
    for (Index i = 0, packs = probe_.packs(); i < probe_.count(); ++i) {
      const Pack peak = scales.peak(i, p), rate = slope[i * packs + p];
      const Pack change = abs(probed_[i][p] - rate);
      // For a state at 0, the time in which its rate changes by its own size.
      const Pack turning = where(abs(rate) > 0.0, change / (lead * abs(rate)), 0.0);
      bending = max(bending, where(peak > 0.0, change / (lead * peak), turning * turning));
      motion += abs(rate);
    }
    const Pack scale = min(fastest_change(p, slope), 1.0 / sqrt(bending));
    const Mask rests = dynamics_.rhs.uses_time() ? no_lane() : motion == 0.0;
    return where(is_finite(motion),
                 where((scale < kInfinity) | rests, scale, kBlindStart * horizon), 0.0);
  }

  // At ever longer gaps. Chooses the lanes in which a state may inherit, and tells if there are
  // any.
  bool review(const Progress& now) {
    const Pack* attempts = control.attempts.data();
    Pack *next = next_review_.data(), *gap = review_gap_.data();
    const auto is_due = [&](Index p) { return now.running[p] & (attempts[p] >= next[p]); };
    return chosen_.choose(now.packs(), is_due) && chosen_.choose(now.packs(), [&](Index p) {
      const Mask due = chosen_[p];
      if (!any(due)) return due;
      gap[p] = where(due, 2.0 * gap[p], gap[p]);
      next[p] = where(due, attempts[p] + gap[p], next[p]);
      scales.spare_depth(p, due & (attempts[p] > kLongSolve));
      return due & scales.may_inherit(p, now.error);
    });
  }

  // Now and then, and when steps keep failing, asks whether the tolerances are fair: whether a
  // tiny state should inherit a size, and whether its error is mere rounding.
  void reconsider(Progress& now) {
    const Index packs = now.packs();
    const auto struggles = [&](Index p) __attribute__((always_inline)) {
      return now.running[p] & !control.passes(p) &
             (StepControl::is_cornered(now, p) |
              (control.rejections[0][p] >= where(control.attempts[0][p] < 100.0, 2.0, 1.0)));
    };
    const bool inherits = review(now);
    if (inherits) {
      scales.inherit(
          chosen_, dynamics_.jacobian(now.t.data(), now.x), horizon, now.x,
          has_sharp_functions() || anatomy_.modes > 0 ? stepper_.first_slope() : nullptr);
      scales.track(now.x, now.running);
    }
    const bool is_noisy = (any_failed(now) || noisy_.any()) && chosen_.choose(packs, [&](Index p) {
      return struggles(p) | (noisy_[p] & now.running[p]);
    });
    const Rows* noise = is_noisy ? rounding_noise(now) : nullptr;
    if (inherits) control.measure(now, scales.floors(), dynamics_.rhs.uses_time(), nullptr);
    if (!noise) return;
    without_noise_.assign(control.excess);
    control.measure(now, scales.floors(), dynamics_.rhs.uses_time(), noise);
    for (Index p = 0; p < packs; ++p) {
      const Mask helps = control.excess[0][p] < 0.5 * without_noise_[0][p];
      noisy_[p] = (chosen_[p] & helps) | (noisy_[p] & !now.running[p]);
    }
  }

  // What the rounding of the rates adds to a step, in the chosen lanes. Null for a functor.
  const Rows* rounding_noise(const Progress& now) {
    if (!anatomy_.rounding()) return nullptr;
    // In the middle of the step, as either end may be a singular point.
    now.times().at(0.5, probe_time_);
    probe_.reshape(now.states(), now.packs());
    for (Index i = 0; i < probe_.size(); ++i)
      probe_.data()[i] = 0.5 * (now.x.data()[i] + now.next.data()[i]);
    Rows& noise = rounding_(anatomy_.rounding(), dynamics_, probe_time_.data(), probe_.data());
    stepper_.integrate(now.times(), noise);
    for (Index i = 0; i < noise.size(); ++i) {
      const Pack value = noise.data()[i];
      noise.data()[i] = where(chosen_[i % now.packs()] & is_finite(value), 2.0 * value, 0.0);
    }
    return &noise;
  }

  void veto_blind_steps(Progress& now, bool any_cornered) {
    const BlindSpots& blind_spots = *anatomy_.blind_spots;
    path_.fit(stepper_, now, blind_spots.screened_states);
    const Pack* resolved =
        screen_(blind_spots.screen, dynamics_, now.t.data(), path_.data()).data();
    const bool any_in_doubt = chosen_.choose(now.packs(), [&](Index p) {
      const Mask leapt = any_cornered ? singular_points_.leapt[p] : no_lane();
      return now.accepted[p] & (resolved[p] == 0.0) & !leapt;
    });
    if (!any_in_doubt) return;
    if (blind_spots.screened_states.size() < states_.size()) path_.fit(stepper_, now, states_);
    const Rows& unseen = unseen_(blind_spots.unseen(), dynamics_, now.t.data(), path_.data());
    for (Index p = 0; p < now.packs(); ++p) {
      const Pack h = now.h[0][p];
      Mask matters = no_lane(), diverges = no_lane();
      for (Index i = 0; i < now.states(); ++i) {
        const Mask is_excused = (h <= kPoleWindow * horizon) & !is_finite(unseen[i][p]);
        const Pack peak = scales.peak(i, p), change = abs(now.next[i][p] - now.x[i][p]);
        diverges = diverges | (is_excused & (peak > 0.0) & (change > kPoleChange * peak));
        matters = matters | !((h * unseen[i][p] <= scales.tolerance(i, p, now)) | is_excused);
      }
      // Nothing finer than the rounding of the time can be told.
      const Mask is_sharp = dynamics_.rhs.uses_time() ? h <= hair(now.t[0][p]) : no_lane();
      control.veto(now, p, chosen_[p] & matters & !(is_sharp | StepControl::is_cornered(now, p)));
      now.fail(p, chosen_[p] & diverges & (h <= 1e-12 * abs(now.t[0][p])), Fault::singular);
    }
  }

  void veto_negative_roots(Progress& now) {
    now.times().at(1, probe_time_);
    const Pack* t = probe_time_.data();
    const Pack* lowest = radicand_(anatomy_.lowest_radicand, dynamics_, t, now.next.data()).data();
    const bool any_negative = chosen_.choose(now.packs(), [&](Index p) {
      refused_roots_[0][p] = where(now.accepted[p] & (lowest[p] >= 0.0), 0.0, refused_roots_[0][p]);
      return now.accepted[p] & (lowest[p] < 0.0);
    });
    if (!any_negative) return;
    const Index states = now.states();
    with_errors_.reshape(2 * states, now.packs());
    for (Index i = 0; i < states; ++i) {
      for (Index p = 0; p < now.packs(); ++p) {
        with_errors_[i][p] = now.next[i][p];
        with_errors_[states + i][p] = fma(rtol_, scales.peak(i, p), scales.floors()[i][p]);
      }
    }
    const Rows& rates = strict_rates_(anatomy_.strict_rates(), dynamics_, t, with_errors_.data());
    for (Index p = 0; p < now.packs(); ++p) {
      const Mask invalid = chosen_[p] & !all_finite(rates, p);
      control.veto(now, p, invalid);
      refused_roots_[0][p] += where(invalid, 1.0, 0.0);
      now.fail(p, refused_roots_[0][p] > kMostRefusedRoots, Fault::diverged);
    }
  }

  const double rtol_;
  Stepper& stepper_;
  Dynamics& dynamics_;
  const Anatomy& anatomy_;
  const std::vector<int> states_;
  SingularPoints singular_points_;
  std::optional<detail::StiffnessWatch> stiffness_;
  StepPath path_;
  HeldTape screen_, unseen_, rounding_, radicand_, strict_rates_;
  Rows refused_roots_, next_review_, review_gap_, probe_time_, probe_, probed_, without_noise_,
      with_errors_;
  Lanes noisy_, chosen_;
};

}  // namespace odevar
