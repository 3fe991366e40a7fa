// The size of each state in each lane, and the absolute tolerance that follows from it.
//
// Sizes come from a state's own range, so that units do not matter. A state that is still next to
// nothing inherits a size from the states that feed it, converted by the Jacobian.
#pragma once

#include "odevar/solver/dynamics.hpp"

namespace odevar {

class Scales {
 public:
  // The absolute tolerance of a state that changes sign, as a share of rtol times its peak.
  double share_of_peak = 1e-6;

  explicit Scales(const Solver& solver)
      : rtol_(solver.rtol), atol_(solver.atol), sizeable_(std::clamp(100 / rtol_, 1e6, 1e12)) {}

  void bind(Index states, Index packs) {
    for (Rows* vector : {&lowest_, &highest_, &inherited_, &floor_}) vector->reshape(states, packs);
    depth_.reshape(1, packs);
  }

  // Lanes in `deep` follow a decay to the end of the floating-point range.
  void start(const Lanes& lanes, const Rows& x, const Lanes& deep) {
    lanes.fill(lowest_, 0.0);
    lanes.fill(highest_, 0.0);
    const double depth = rtol_ <= kTightRtol ? kTightDepth : usual_depth();
    for (Index p = 0; p < x.packs(); ++p) {
      depth_[0][p] = where(lanes[p], where(deep[p], 0.0, depth), depth_[0][p]);
      for (Index i = 0; i < x.count(); ++i) {
        const Pack least = where(x[i][p] == 0.0, kLeastInherited, 0.0);
        inherited_[i][p] = where(lanes[p], least, inherited_[i][p]);
      }
    }
  }

  // A solve that has grown long gives up the depth that a tight tolerance adds.
  void spare_depth(Index p, Mask lanes) {
    depth_[0][p] = where(lanes & (depth_[0][p] > 0.0), usual_depth(), depth_[0][p]);
  }

  // Takes in the state, and sets each one's absolute tolerance. One that keeps its sign may be
  // observed on a log scale, and is followed the further down, the tighter rtol is.
  void track(const Rows& x, const Lanes& lanes) {
    const double own = share_of_peak * rtol_, of_inherited = std::max(rtol_ / sizeable_, 1e-16);
    const Pack* depth = depth_.data();
    const Mask* chosen = lanes.data();
    for (Index i = 0, packs = x.packs(); i < x.count(); ++i) {
      const Pack *values = x[i], *inherited = inherited_[i];
      Pack *lowest = lowest_[i], *highest = highest_[i], *floor = floor_[i];
      for_packs(packs, [&](Index p) __attribute__((always_inline)) {
        const Pack value = where(chosen[p], values[p], 0.0);
        const Pack low = lowest[p] = min(lowest[p], value),
                   high = highest[p] = max(highest[p], value);
        const Pack peak = max(high, -low);
        floor[p] = where(is_followed(low, high, inherited[p]), fma(depth[p], peak, kLeastFloor),
                         fma(own, peak, fma(of_inherited, inherited[p], kLeastFloor)));
      });
    }
    if (atol_ > 0) floor_.fill(atol_);
  }

  const Rows& floors() const { return floor_; }
  Pack peak(Index i, Index p) const { return max(highest_[i][p], -lowest_[i][p]); }
  Mask is_followed(Index i, Index p) const {
    return atol_ > 0 ? no_lane() : is_followed(lowest_[i][p], highest_[i][p], inherited_[i][p]);
  }
  Pack tolerance(Index i, Index p, const Progress& now) const {
    return fma(rtol_, max(abs(now.x[i][p]), abs(now.next[i][p])), floor_[i][p]);
  }

  // Whether a state that is in error is so much smaller than another that it may inherit.
  Mask may_inherit(Index p, const Rows& error) const {
    Pack largest = 0.0, smallest = kInfinity;
    for (Index i = 0; i < error.count(); ++i) {
      largest = max(largest, peak(i, p));
      smallest = min(smallest, where(error[i][p] == 0.0, kInfinity, peak(i, p)));
    }
    return atol_ > 0 ? no_lane() : smallest < 1e-6 * largest;
  }

  // `horizon` is the longest time for which one state can feed another. `rates` are given if they
  // have sharp functions or switches, whose slope may be no guide to their size.
  void inherit(const Lanes& lanes, const JacobianBlock& jacobian, double horizon, const Rows& x,
               const Pack* rates) {
    const Sparsity& sparsity = jacobian.sparsity();
    const Index states = sparsity.rows();
    fresh_.reshape(3 * states, 1);
    Pack *found = fresh_[0], *passed_on = fresh_[states], *loss = fresh_[2 * states];
    for (Index p = 0; p < lanes.packs(); ++p) {
      if (!any(lanes[p])) continue;
      Pack largest = 0.0;
      for (Index i = 0; i < states; ++i) {
        found[i] = 0.0;
        largest = max(largest, passed_on[i] = peak(i, p));
        loss[i] = 0.5 / horizon;
        for (int entry = sparsity.starts[i]; entry < sparsity.starts[i + 1]; ++entry) {
          if (sparsity.columns[entry] == i) loss[i] += abs(jacobian.entries()[entry][p]);
        }
      }
      // Each state passes on what it inherits only once, or else a loop could inflate its own size.
      for (Index visit = 0; visit < 4 * states; ++visit) {
        const Index i = visit / states % 2 ? states - 1 - visit % states : visit % states;
        const Pack flow = rates ? abs(rates[i * x.packs() + p]) + loss[i] * abs(x[i][p]) : 0.0;
        Pack fed = 0.0;
        for (int entry = sparsity.starts[i]; entry < sparsity.starts[i + 1]; ++entry) {
          const int j = sparsity.columns[entry];
          if (j == i) continue;
          Pack slope = abs(jacobian.entries()[entry][p]);
          if (rates) slope *= share_to_trust(slope * abs(x[j][p]), flow);
          fed += slope * passed_on[j] / (loss[i] + loss[j]);
        }
        found[i] = where(passed_on[i] == peak(i, p), min(fed, largest), found[i]);
        passed_on[i] = where(peak(i, p) * sizeable_ < found[i], found[i], peak(i, p));
      }
      for (Index i = 0; i < states; ++i) {
        const Pack least = min(inherited_[i][p], kLeastInherited);
        inherited_[i][p] = where(lanes[p], max(least, found[i]), inherited_[i][p]);
      }
    }
  }

  // A state that has decayed to its tolerance can cross zero by error alone, and its logarithm
  // would lose a sound particle. Reflecting it changes it by no more than that error.
  void keep_signs(Rows& next, const Lanes& at_root) const {
    const Pack *lows = lowest_.data(), *highs = highest_.data(), *values = next.data();
    const auto has_crossed = [&](Index at) __attribute__((always_inline)) {
      return (values[at] * (lows[at] + highs[at]) < 0.0) & (lows[at] * highs[at] == 0.0);
    };
    Mask anywhere = no_lane();
    for_packs(next.size(), [&](Index at) { anywhere = anywhere | has_crossed(at); });
    if (!any(anywhere)) return;
    const double reach = 2 * std::sqrt(static_cast<double>(next.count()));
    for (Index i = 0; i < next.count(); ++i) {
      Pack* after = next[i];
      for (Index p = 0; p < next.packs(); ++p) {
        const Mask crossed = has_crossed(i * next.packs() + p);
        if (!any(crossed)) continue;
        const Mask is_noise =
            is_followed(i, p) & (abs(after[p]) < reach * floor_[i][p]) & !at_root[p];
        after[p] = where(crossed & is_noise, -after[p], after[p]);
      }
    }
  }

 private:
  // For a state that starts at 0 and is fed by time alone.
  static constexpr double kLeastInherited = 1e-32;
  static constexpr double kLeastFloor = 1e-300;
  // At a tolerance like that of `solve`, a decay keeps its digits to about 1e-90 of its peak.
  static constexpr double kTightRtol = 1e-10, kTightDepth = 1e-100;

  // A rate that changes this many times faster than its feeder, in proportion, is on the flank of
  // a threshold or a pulse. It will not go on so, nor last long.
  static constexpr double kSteepest = 100;

  static Pack share_to_trust(Pack extrapolated, Pack flow) {
    const Pack share = kSteepest * flow / extrapolated;
    return where(share < 1.0, share * share, 1.0);
  }

  // The absolute tolerance of a followed state, as a share of its peak.
  double usual_depth() const { return std::min(rtol_ * rtol_, 1e-6) * rtol_; }

  ODEVAR_INLINE Mask is_followed(Pack low, Pack high, Pack inherited) const {
    return (low * high == 0.0) & (max(high, -low) * sizeable_ > inherited);
  }

  const double rtol_, atol_;
  // A state is its own measure once it is within this factor of what it inherits. A larger one
  // spends steps on the first traces of each state, which only a tight tolerance asks for.
  const double sizeable_;
  Rows lowest_, highest_, inherited_, floor_, depth_, fresh_;
};

}  // namespace odevar
