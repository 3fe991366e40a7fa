// Takes the solver's path as exact.
#pragma once

#include "odevar/error/traits.hpp"

namespace odevar {

struct NoError {
  static constexpr const char* kKind = "none";
  static NoError from(const ErrorFields&) { return {}; }
  ErrorFields fields() const { return {kKind}; }
  ErrorTraits traits(int) const {
    ErrorTraits traits;
    traits.trusts_path = true;
    return traits;
  }
  void validate(const Solver&, int) const {}
  NoError plain() const { return {}; }
  NoError with_particles(int) const { return {}; }
};

}  // namespace odevar
