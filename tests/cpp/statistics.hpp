// Checks on random samples. Each allows five standard errors.
#pragma once

#include <algorithm>
#include <functional>
#include <random>

#include "harness.hpp"

struct Sample {
  std::vector<double> values;

  double size() const { return static_cast<double>(values.size()); }
  double mean() const {
    long double sum = 0;
    for (double value : values) sum += value;
    return static_cast<double>(sum) / size();
  }
  double variance() const {
    const double centre = mean();
    return map([&](double x) { return (x - centre) * (x - centre); }).mean() * size() /
           (size() - 1);
  }
  double standard_error() const { return std::sqrt(variance() / size()); }

  Sample map(const std::function<double(double)>& function) const {
    Sample mapped = *this;
    for (double& value : mapped.values) value = function(value);
    return mapped;
  }

  // Kolmogorov's statistic, which exceeds 2.7 about as often as a mean is five errors out.
  double distance_from(const std::function<double(double)>& cdf) const {
    std::vector<double> shares = map(cdf).values;
    std::sort(shares.begin(), shares.end());
    double largest = 0;
    for (std::size_t i = 0; i < shares.size(); ++i) {
      largest = std::max(largest, std::abs(shares[i] - (double(i) + 0.5) / size()));
    }
    return std::isfinite(mean()) ? largest * std::sqrt(size()) : HUGE_VAL;
  }
};

inline void check_mean(const Sample& sample, double expected, const char* place) {
  harness::check_near(sample.mean(), expected, 5 * sample.standard_error(), place);
}

#define CHECK_MEAN(sample, expected) \
  check_mean(sample, expected, HARNESS_PLACE(__LINE__) "the mean of " #sample)
#define CHECK_DISTRIBUTION(sample, ...) CHECK_NEAR((sample).distance_from(__VA_ARGS__), 0, 2.7)

inline double normal_cdf(double z) { return 0.5 * std::erfc(-z / std::sqrt(2.0)); }

inline double log_normal_density(double residual, double variance) {
  return -0.5 * (residual * residual / variance + std::log(2 * M_PI * variance));
}

// Random test cases, the same in every run.
struct Dice {
  std::mt19937_64 generator{1};

  double between(double low, double high) {
    return low + (high - low) * static_cast<double>(generator() >> 11) * 0x1p-53;
  }
  int below(int count) { return static_cast<int>(generator() % count); }
};
