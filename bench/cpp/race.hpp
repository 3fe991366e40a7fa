// Times rivals on one core.
#pragma once

#include <algorithm>
#include <ctime>
#include <functional>
#include <limits>
#include <vector>

namespace odevar::bench {

// The least CPU seconds of each. They run in turns, so that noise hits all.
inline std::vector<double> least_seconds(const std::vector<std::function<void()>>& rivals,
                                         int repeats = 7) {
  std::vector<double> least(rivals.size(), std::numeric_limits<double>::infinity());
  for (int repeat = 0; repeat < repeats; ++repeat) {
    for (std::size_t k = 0; k < rivals.size(); ++k) {
      const std::clock_t start = std::clock();
      rivals[k]();
      least[k] = std::min(least[k], double(std::clock() - start) / CLOCKS_PER_SEC);
    }
  }
  return least;
}

}  // namespace odevar::bench
