// Random dynamics, followed by particles. It stands where an error model does, as it says how a
// likelihood is estimated; the paths themselves are taken as exact.
#pragma once

#include "odevar/error/traits.hpp"

namespace odevar::detail {

struct NoiseParticles {
  int count = 0;        // 0 leaves it to each use
  double fineness = 1;  // divides the step, whether that is given or chosen

  static constexpr const char* kKind = "particles";
  static constexpr const char* kNoDerivative =
      "The likelihood of these random dynamics is an estimate by particles, which has no single "
      "path and no derivative. KalmanError gives an approximation that has both.";

  static NoiseParticles from(const ErrorFields& fields) { return {fields.members, fields.shape}; }
  ErrorFields fields() const {
    ErrorFields made{kKind, fineness};
    made.members = count;
    return made;
  }
  ErrorTraits traits(int) const {
    ErrorTraits traits;
    traits.is_random = true;
    return traits;
  }
  void validate(const Solver& solver, int) const {
    require(count >= 0 && fineness >= 1, "the number of particles cannot be negative");
    require(solver.method != Method::rosenbrock,
            "random paths take explicit steps, so they cannot use rosenbrock. Leave the method "
            "out or, if the noise is small, use KalmanError");
  }
  NoiseParticles plain() const { return *this; }
  NoiseParticles with_particles(int other) const { return {other, fineness}; }
};

}  // namespace odevar::detail
