// Finds why a lane was lost.
#pragma once

#include "odevar/observation/forecast.hpp"
#include "odevar/problem/failure.hpp"
#include "odevar/solver/progress.hpp"

namespace odevar {

inline Cause cause_of(Fault fault) {
  constexpr Cause causes[] = {
      Cause::none,       Cause::diverged,     Cause::step_cap,      Cause::no_steady_state,
      Cause::chattering, Cause::before_start, Cause::invalid_delay, Cause::singular,
      Cause::underflow};
  return causes[static_cast<int>(fault)];
}

// Turns a log density NaN in the lanes where any of the rows is not finite.
inline void add_poison(RowsView rows, Index count, Index packs, Pack* log_density) {
  for (Index i = 0; i < count; ++i) {
    for_packs(packs, [=](Index p) { log_density[p] = fma(rows(i, p), 0.0, log_density[p]); });
  }
}

// For a lane whose log density is not finite, although its solver has not given up.
inline Failure diagnose(const Observation& observation, const Forecast& forecast, const Rows& x,
                        Index states, Index lane, Index row) {
  const Index pack = lane / kPack;
  const int within = static_cast<int>(lane % kPack), at = static_cast<int>(row);
  // The largest of states overflow the density before they overflow themselves.
  for (Index i = 0; i < states; ++i) {
    if (!(std::abs(x.at(i, lane)) < 1e100)) return {Cause::diverged, at};
  }
  for (const Measurement& y : observation.measurements) {
    const double value = weigh(y, forecast.prediction(y.column, pack)).log_density[within];
    if (value == -kInfinity) return {Cause::impossible_value, at, y.column};
    if (!std::isfinite(value)) return {Cause::invalid_argument, at, y.column};
  }
  return {Cause::error_overflow, at};
}

// For any lane whose log density is not finite.
inline Failure diagnose(const Observation& observation, const Forecast& forecast, const Rows& x,
                        Index lane, Index row, const Progress& progress) {
  if (const Fault fault = progress.fault(lane); fault != Fault::none)
    return {cause_of(fault), static_cast<int>(row), -1, progress.fault_times.at(0, lane)};
  return diagnose(observation, forecast, x, x.count(), lane, row);
}

}  // namespace odevar
