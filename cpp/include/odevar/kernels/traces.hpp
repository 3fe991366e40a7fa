// One quantity of the chains over time, and where most of it lies.
#pragma once

#include "odevar/kernels/sampler_state.hpp"

namespace odevar::detail {

// A value for each chain at each moment.
struct Traces {
  const double* data;
  Index chains, moments, between_moments;
};

// The middle and the spread of the central two thirds, which a few far values do not change.
struct Bulk {
  double middle, sd;

  explicit Bulk(const Traces& traces) {
    constexpr Index kSome = kSamplerUnit;
    std::array<double, kSome> some;
    for (Index i = 0; i < kSome; ++i)
      some[i] =
          traces.data[i % traces.moments * traces.between_moments + i * traces.chains / kSome];
    std::sort(some.begin(), some.end());
    middle = some[kSome / 2];
    sd = (some[kSome * 5 / 6] - some[kSome / 6]) / 2;
  }

  // So that heavy tails and units do not matter.
  Pack clipped(Pack x) const {
    constexpr double kFarthest = 2.5;  // in sds
    return min(max((x - middle) * (1 / sd), -kFarthest), kFarthest);
  }
};

}  // namespace odevar::detail
