#pragma once

#include <cstdint>

#include "odevar/numerics/rows.hpp"

namespace odevar {

struct SamplerSettings {
  Index particles = 4096;  // the draws that are wanted: a multiple of kSamplerUnit
  std::uint64_t seed = 0;
  double kept_share = 0.6;  // of the effective size, at each rise in temperature
  // After this many likelihoods for each draw, it hurries to the posterior and stops unsettled.
  Index most_sweeps = 2000;
  bool is_scout = false;  // has no effect
  // It does the same after this much work, as Target::prepare prices it, and the least sweeps.
  double most_work = kInfinity;
  Index least_sweeps = 0;
  bool is_wary =
      false;         // the posterior is known not to be plain, so it must pass its tests for longer
  Index copies = 1;  // has no effect
  Index chains = 0;  // a multiple of kSamplerUnit. 0 means one for each draw
};

}  // namespace odevar
