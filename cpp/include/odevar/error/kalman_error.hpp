// The settings of the model in kalman.hpp.
#pragma once

#include "odevar/error/traits.hpp"

namespace odevar {

// A Gaussian error, carried by each step's Jacobian and corrected at each observation.
struct KalmanError {
  static constexpr int kLargestFullForm = 16;
  static constexpr int kDefaultMembers = 12;

  double scale = 1;            // 0 follows the higher-order solution and takes it as exact
  int members = 0;             // of the ensemble form; 0 chooses the form by size
  bool infer_scale = false;    // the scale is one more parameter, after the problem's own
  bool carries_noise = false;  // of a random model. A Plan sets it.

  bool is_silent() const { return scale == 0 && !infer_scale; }
  bool uses_ensemble(int states) const {
    return !carries_noise && (members > 0 || states > kLargestFullForm);
  }
  // The columns of the covariance's factor, one of them for the drift.
  int rank(int states) const {
    return 1 + (!uses_ensemble(states) ? states : members > 0 ? members : kDefaultMembers);
  }

  static constexpr const char* kKind = "kalman";
  static KalmanError from(const ErrorFields& f) { return {f.scale, f.members, f.inferred}; }
  ErrorFields fields() const { return {kKind, 1, scale, {}, false, infer_scale, members}; }
  ErrorTraits traits(int states) const {
    const bool filters = carries_noise || !is_silent();
    ErrorTraits traits{{filters, true, filters, true}, infer_scale, filters ? rank(states) : 0};
    traits.trusts_path = !filters;
    traits.suits_any_method = is_silent();
    return traits;
  }
  KalmanError plain() const { return {0, 0, false, carries_noise}; }
  KalmanError with_particles(int) const { return *this; }

  void validate(const Solver&, int) const {
    require(scale >= 0 && members >= 0 && members <= 4096,
            "KalmanError needs a scale of at least 0, and at most 4,096 members");
  }
};

}  // namespace odevar
