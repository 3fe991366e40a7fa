// Why a particle has weight zero.
#pragma once

#include "odevar/numerics/pack.hpp"

namespace odevar {

enum class Cause : int {
  none,
  diverged,          // the state overflowed or turned NaN
  step_cap,          // the adaptive solver ran out of steps
  invalid_argument,  // a column's mean, sd or dispersion is out of range
  impossible_value,  // a column's value has density zero
  error_overflow,    // the modelled solver error overflowed
  // These are the solver's other faults.
  no_steady_state,
  chattering,
  before_start,
  invalid_delay,
  singular,
  underflow,
  // These are of random dynamics.
  negative_rate,       // of the reaction whose number is the column
  too_many_reactions,  // between two rows
  too_rough,           // no step that the solver allows is short enough
  collapsed,           // not a loss: one particle took nearly all the weight
};

struct Failure {
  Cause cause = Cause::none;
  int row = -1;  // of the data, over all experiments in order
  int column = -1;
  double time = kNaN;  // at which the solver gave up, if it did
};

}  // namespace odevar
