// Why a particle has weight zero.
#pragma once

#include "odevar/observation/forecast.hpp"

namespace odevar {

enum class Cause : int {
  none,
  diverged,          // the state overflowed or turned NaN
  step_cap,          // the adaptive solver ran out of steps
  invalid_argument,  // a column's mean, sd or dispersion is out of range
  impossible_value,  // a column's value has density zero
  error_overflow,    // the modelled solver error overflowed
};

struct Failure {
  Cause cause = Cause::none;
  int row = -1;  // of the data, over all experiments in order
  int column = -1;
};

// Zero where every state is finite, and NaN elsewhere, to be added to a log density.
ODEVAR_INLINE Pack poison(RowsView x, Index states, Index pack) {
  Pack sum = 0.0;
  for (Index i = 0; i < states; ++i) sum = fma(x(i, pack), 0.0, sum);
  return sum;
}

// For a lane whose log density is not finite.
inline Failure diagnose(const Observation& observation, const Forecast& forecast, const Rows& x,
                        Index lane, Index row) {
  const Index pack = lane / kPack;
  const int within = static_cast<int>(lane % kPack), at = static_cast<int>(row);
  // The largest of states overflow the density before they overflow themselves.
  for (Index i = 0; i < x.count(); ++i) {
    if (!(std::abs(x.at(i, lane)) < 1e100)) return {Cause::diverged, at};
  }
  for (const Measurement& y : observation.measurements) {
    const double value = weigh(y, forecast.prediction(y.column, pack)).log_density[within];
    if (value == -kInfinity) return {Cause::impossible_value, at, y.column};
    if (!std::isfinite(value)) return {Cause::invalid_argument, at, y.column};
  }
  return {Cause::error_overflow, at};
}

}  // namespace odevar
