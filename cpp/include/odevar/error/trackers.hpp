// Every overload of make_tracker. MarkovError's is with its filter, in likelihood/inner_filter.hpp.
#pragma once

#include "odevar/error/ensemble.hpp"
#include "odevar/error/error_model.hpp"
#include "odevar/error/kalman.hpp"
#include "odevar/error/markov.hpp"

namespace odevar::detail {

inline std::unique_ptr<ErrorTracker> make_tracker(const NoiseParticles&, const Course&) {
  throw InputError(NoiseParticles::kNoDerivative);
}

}  // namespace odevar::detail
