// One parameter's weighted draws, and how two such differ.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "odevar/likelihood/solver_choice.hpp"

namespace odevar {

class Marginal {
 public:
  double mean = 0, sd = 0;

  // The weights add up to 1.
  Marginal(const double* draws, const std::vector<double>& weights) {
    for (std::size_t i = 0; i < weights.size(); ++i) {
      sorted_.emplace_back(draws[i], weights[i]);
      mean += weights[i] * draws[i];
    }
    std::sort(sorted_.begin(), sorted_.end());
    for (const auto& [x, weight] : sorted_) sd += weight * (x - mean) * (x - mean);
    sd = std::sqrt(sd);
  }

  // Each draw stands at the middle of its weight, with straight lines between.
  double quantile(double level) const {
    double total = 0, last_level = 0, last = sorted_.front().first;
    for (const auto& [x, weight] : sorted_) {
      const double here = total + weight / 2;
      if (here >= level) return last + (x - last) * (level - last_level) / (here - last_level);
      total += weight;
      last_level = here;
      last = x;
    }
    return last;
  }

  double width(double share) const { return quantile(0.5 + share / 2) - quantile(0.5 - share / 2); }

  double share_outside(double low, double high) const {
    double share = 0;
    for (const auto& [x, weight] : sorted_) share += x < low || x > high ? weight : 0;
    return share;
  }

 private:
  std::vector<std::pair<double, double>> sorted_;
};

// Of a parameter's draws with its accurate posterior.
struct Comparison {
  double widening;       // of the 95% interval
  double core_widening;  // of the 50% interval, which a minor mode cannot stretch
  double sd_ratio;
  double shift;    // of the mean, in accurate sds
  double outside;  // the accurate posterior's share outside the 95% interval
};

inline Comparison compare(const Marginal& own, const Marginal& accurate) {
  const auto ratio = [](double a, double b) { return (a + 1e-150) / (b + 1e-150); };
  return {ratio(own.width(0.95), accurate.width(0.95)), ratio(own.width(0.5), accurate.width(0.5)),
          ratio(own.sd, accurate.sd), (own.mean - accurate.mean) / (accurate.sd + 1e-150),
          accurate.share_outside(own.quantile(0.025), own.quantile(0.975))};
}

namespace detail {

// How far adding `gaps` to the log likelihood at these draws moves the mean of each of their first
// unknowns, in sds and to first order.
inline std::vector<double> shifts_by(const std::vector<double>& gaps, const Sets& sets,
                                     Index unknowns) {
  std::vector<double> shifts;
  const std::vector<Index> solved =
      those(sets.count, [&](Index i) { return std::isfinite(gaps[i]); });
  for (Index k = 0; k < unknowns; ++k) {
    const std::vector<double> row = select({sets.row(k), 1, sets.count, 0}, solved).values;
    const double count = double(solved.size()), mean = mean_of(row);
    double covariance = 0, variance = 0;
    for (std::size_t i = 0; i < solved.size(); ++i) {
      covariance += (row[i] - mean) * gaps[solved[i]] / count;
      variance += (row[i] - mean) * (row[i] - mean) / count;
    }
    shifts.push_back(variance > 0 ? covariance / std::sqrt(variance) : 0);
  }
  return shifts;
}

// Of a mean, in sds. It puts 12% outside a 95% interval.
inline constexpr double kMostMisplacement = 0.8;

// The unknown whose shift matters most, if that is beyond the noise in the gaps. Otherwise -1.
inline Index surely_misplaced(const std::vector<double>& shifts, std::vector<double> gaps) {
  constexpr double kSure = 3.3;  // standard errors
  gaps = select(gaps, those(Index(gaps.size()), [&](Index i) { return std::isfinite(gaps[i]); }));
  if (gaps.size() < 2 || shifts.empty()) return -1;
  const double mean = mean_of(gaps);
  double squares = 0;
  for (const double gap : gaps) squares += (gap - mean) * (gap - mean);
  const double error = std::sqrt(squares) / double(gaps.size());
  const auto worst = std::max_element(shifts.begin(), shifts.end(),
                                      [](double a, double b) { return std::abs(a) < std::abs(b); });
  return std::abs(*worst) < std::max(kMostMisplacement, kSure * error) ? -1
                                                                       : worst - shifts.begin();
}

// Of two normal distributions, so many sds apart.
inline Comparison shifted_by(double shift) {
  return {1, 1, 1, shift,
          std::exp(log_normal_cdf(shift - 1.96)) + std::exp(log_normal_cdf(-shift - 1.96))};
}

}  // namespace detail
}  // namespace odevar
