// Where each lane of a block has got to, and why any has stopped.
#pragma once

#include "odevar/solver/stepper.hpp"

namespace odevar {

enum class Fault : int {
  none,
  diverged,         // a state or a rate overflowed or turned NaN
  step_cap,         // the adaptive solver ran out of steps
  no_steady_state,  //
  chattering,       // switches or events follow each other without end
  before_start,     // an observation or an event comes before the lane's start
  invalid_delay,    // an event's time or delay is NaN, or its delay is negative
  singular,         // no step is short enough
  underflow,        // a state fell below the range of doubles, and then grew again
};

// Times this close are one time.
inline double hair(double time) { return 8 * kEpsilon * std::abs(time) + 1e-300; }
ODEVAR_INLINE Pack hair(Pack time) { return fma(8 * kEpsilon, abs(time), 1e-300); }

struct Progress {
  // An attempt goes from (t, x) to (t + h, next).
  Rows x, next, error, t, h;
  // Time is counted from the latest stop, so that short steps are possible at late times.
  Rows origin, elapsed, ends;
  Rows earliest, latest;  // of the times that stages may see
  Lanes alive, running, accepted;
  Rows faults, fault_times;
  Index group = 1;  // adjacent lanes that share their steps

  void bind(Index states, Index packs) {
    for (Rows* vector : {&x, &next, &error}) vector->reshape(states, packs);
    for (Rows* row : {&t, &h, &origin, &elapsed, &ends, &earliest, &latest, &faults, &fault_times})
      row->reshape(1, packs);
    faults.fill(0.0);
    for (Lanes* lanes : {&alive, &running, &accepted}) lanes->assign(packs, every_lane());
  }

  Index states() const { return x.count(); }
  Index packs() const { return x.packs(); }
  StepTimes times() const { return {t.data(), h.data(), 0, 0, earliest.data(), latest.data()}; }
  Fault fault(Index lane) const { return static_cast<Fault>(faults.at(0, lane)); }

  // The state of a lane that fails is NaN from then on.
  void fail(Index p, Mask lanes, Fault fault) {
    lanes = lanes & alive[p];
    if (!any(lanes)) return;
    faults[0][p] = where(lanes, Pack(static_cast<double>(fault)), faults[0][p]);
    fault_times[0][p] = where(lanes, t[0][p], fault_times[0][p]);
    for (Index i = 0; i < states(); ++i) x[i][p] = where(lanes, kNaN, x[i][p]);
    abandon(p, lanes);
  }

  // Lanes whose result no longer matters stop costing steps.
  void abandon(Index p, Mask lanes) {
    for (Lanes* set : {&alive, &running, &accepted}) (*set)[p] = (*set)[p] & !lanes;
  }
};

}  // namespace odevar
