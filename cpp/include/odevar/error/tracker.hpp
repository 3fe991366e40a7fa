// Follows the solver's error along a block of solves, and gives each observation's density.
#pragma once

#include <functional>

#include "odevar/error/no_error.hpp"
#include "odevar/numerics/random.hpp"
#include "odevar/observation/density.hpp"
#include "odevar/solver/integrator.hpp"

namespace odevar {

// What a tracker follows: one experiment, under one solver.
struct Course {
  const Model& model;
  const Observations& observations;
  const TimeGrid& grid;
  const Solver& solver;
};

class ErrorTracker : public StepListener {
 public:
  using Emit = std::function<void(Index row, const Rows& x)>;

  // `first_lane` and `key` fix the random draws of a tracker that makes any.
  virtual void start(const Rows& /*parameters*/, Index /*first_lane*/, std::uint64_t /*key*/) {}
  // May correct the integrator's state.
  virtual void observe(const Leg& leg, const Observation& observation, const Forecast& forecast,
                       Integrator& integrator, Pack* log_density) = 0;

  // From now on, keep what draw_path needs.
  virtual void keep_history() {}
  // After the last row: a draw of the true path given all the data, if the data correct it.
  virtual void draw_path(std::uint64_t /*key*/, Index /*first_lane*/, const Emit&) {}
};

// That of NoError.
class TrustingTracker final : public ErrorTracker {
 public:
  explicit TrustingTracker(const Observations& observations) : density_(observations, false) {}

  void observe(const Leg&, const Observation& observation, const Forecast& forecast,
               Integrator& integrator, Pack* log_density) override {
    density_.evaluate(observation, forecast, {}, integrator.state().packs(), log_density);
  }

 private:
  RowDensity density_;
};

inline std::unique_ptr<ErrorTracker> make_tracker(const NoError&, const Course& course) {
  return std::make_unique<TrustingTracker>(course.observations);
}

}  // namespace odevar
