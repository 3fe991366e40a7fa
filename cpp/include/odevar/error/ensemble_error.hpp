// The settings of the model in ensemble.hpp.
#pragma once

#include "odevar/error/no_error.hpp"
#include "odevar/model/model.hpp"
#include "odevar/observation/observations.hpp"

namespace odevar {

struct EnsembleError {
  static constexpr int kMostStates = 200;  // the work grows as their cube
  static constexpr int kFewestMembers = 16, kPasses = 2;
  static constexpr StepNeeds kNeeds = {false, false, false, true};

  double noise = 0;          // the variance that a typical state gains in a unit of time
  int members = 0;           // 0 chooses by the number of states
  bool infer_noise = false;  // the noise is one more parameter, after the problem's own
  double range_share = 0;    // of a state's squared range, added as variance at each row

  int size(int states) const { return members ? members : std::max(kFewestMembers, 2 * states); }

  static constexpr const char* kKind = "ensemble";
  static EnsembleError from(const ErrorFields& f) {
    return {f.noise, f.members, f.inferred, f.range_share};
  }
  ErrorFields fields() const {
    return {kKind, 1, 0, {}, false, infer_noise, members, noise, range_share};
  }
  ErrorTraits traits(int states) const {
    return {kNeeds, infer_noise, kPasses * size(states), false, false, true};
  }
  NoError plain() const { return {}; }
  EnsembleError with_particles(int) const { return *this; }

  void validate(const Solver&, int states) const {
    require(noise >= 0 && noise < kInfinity && range_share >= 0,
            "EnsembleError needs a finite noise of at least 0");
    require(states <= kMostStates, "EnsembleError takes at most 200 states");
    require(size(states) > states && members <= 4096,
            "EnsembleError needs more members than the model has states, and at most 4,096");
  }

  // Null if it can follow this experiment.
  static const char* obstacle(const Model& model, const Observations& observations) {
    for (const Trigger& trigger : model.triggers) {
      if (trigger.delay) return "EnsembleError cannot follow an event with a delay";
    }
    for (std::size_t row = 0; row < observations.times.size(); ++row) {
      if (observations.times[row] == kInfinity && !observations.rows[row].measurements.empty())
        return "EnsembleError cannot take data at a steady state";
    }
    return nullptr;
  }
};

}  // namespace odevar
