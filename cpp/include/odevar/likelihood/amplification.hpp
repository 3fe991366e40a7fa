// How much the dynamics amplify a small error within the record.
#pragma once

#include "odevar/numerics/pack.hpp"

namespace odevar {

struct Amplification {
  // From here on, a search seldom finds the one solution that follows the data.
  static constexpr double kChaotic = 1e3;
  static constexpr double kNudge = 1e-9;

  // Late in the record, relative to each state's range, so growth counts for nothing. Nor does an
  // oscillator's drift of phase, which is only linear in time.
  double factor = 0;
  double time = kInfinity;   // from the start, at which it first passed kChaotic
  double squared_range = 0;  // the mean over the states

  bool is_chaotic() const { return factor > kChaotic; }
};

}  // namespace odevar
