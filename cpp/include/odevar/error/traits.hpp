// What every error model says of itself. See error_model.hpp.
#pragma once

#include <string>
#include <vector>

#include "odevar/solver/settings.hpp"

namespace odevar {

// The settings of any model as plain values, as they cross to other languages and processes.
struct ErrorFields {
  std::string kind;
  double shape = 1, scale = 0;
  std::vector<double> sigma0 = {};
  bool diagonal = false, inferred = false;
  int members = 0;
  double noise = 0, range_share = 0;

  bool operator==(const ErrorFields& other) const {
    return kind == other.kind && shape == other.shape && scale == other.scale &&
           sigma0 == other.sigma0 && diagonal == other.diagonal && inferred == other.inferred &&
           members == other.members && noise == other.noise && range_share == other.range_share;
  }
};

struct ErrorTraits {
  StepNeeds needs = {};
  int unknowns = 0;            // that follow the problem's own in a parameter set
  int directions = 0;          // copies of the state that go through each step beside it
  bool is_random = false;      // the likelihood is an estimate, by particles tied to one step size
  bool trusts_path = false;    // it adds nothing to the data's noise, and never moves the state
  bool follows_chaos = false;  // its likelihood stays smooth where the dynamics amplify error
  bool suits_any_method = false;  // it moves the state, but describes no method's error
};

}  // namespace odevar
