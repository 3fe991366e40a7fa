// Where climbs begin.
#pragma once

#include "odevar/optimize/climber.hpp"
#include "odevar/optimize/unknowns.hpp"

namespace odevar {

// Uniform numbers, the same with every standard library and instruction set.
class StartDraws {
 public:
  explicit StartDraws(std::uint64_t key) : key_(key) {}
  double uniform() { return static_cast<double>(scramble(key_ + count_++) >> 11) * 0x1p-53; }
  double between(double low, double high) { return low + (high - low) * uniform(); }

 private:
  std::uint64_t key_, count_ = 0;
};

// A prior that is flat near 0 says little about the order of magnitude: uniform(0, 1e6) is often
// written for a rate near 1. This moves a value up to `decades` towards 0, if its prior is such.
inline double shrunk(const Prior& prior, double value, double decades) {
  if (prior.is_on_logs()) return value;
  const auto [lower, upper] = bulk_of(prior);
  const double anchor = std::clamp(0.0, prior.low, prior.high), width = upper - lower;
  if (std::abs(0.5 * (lower + upper)) > 2 * width) return value;
  const double room = anchor == 0 ? kInfinity : std::log10(value / anchor) + 0.5;
  return anchor + (value - anchor) * std::pow(10.0, -std::min(decades, room));
}

// Under a log-uniform prior of many decades, most draws have several rates so fast or so slow that
// nothing depends on them. This draws a value in towards the middle.
inline double drawn_in(const Prior& prior, double value) {
  if (prior.kind != Prior::Kind::loguniform) return value;
  const double middle = std::sqrt(prior.low) * std::sqrt(prior.high);
  const double decades = std::log10(prior.high) - std::log10(prior.low);
  return middle * std::pow(value / middle, std::clamp(4 / decades, 0.5, 1.0));
}

inline constexpr double kMostDecades = 12;

// Values as (unknowns, count). One in four is a plain draw from the priors. The others are shrunk:
// some unknowns each on its own, all by about one factor, or a little.
inline Eigen::MatrixXd scattered(const Unknowns& unknowns, Index count, std::uint64_t key,
                                 Workers& workers) {
  Sets sets = unknowns.draw(count, key, workers);
  Eigen::Map<Eigen::MatrixXd> draws(sets.values.data(), count, sets.dimension);
  StartDraws random(derive_key(key, Purpose::move));
  for (Index i = 0; i < count; ++i) {
    const double common = random.between(0, kMostDecades), share = random.uniform();
    for (Index k = 0; k < draws.cols() && i % 4 != 0; ++k) {
      if (i % 4 != 3) draws(i, k) = drawn_in(unknowns.each[k], draws(i, k));
      const double decades = i % 4 == 1   ? random.between(0, kMostDecades)
                             : i % 4 == 2 ? std::max(common + random.between(-1, 1), 0.0)
                                          : random.between(0, 3);
      if (random.uniform() < 2 * share)
        draws(i, k) = shrunk(unknowns.each[k], draws(i, k), decades);
    }
  }
  return draws.transpose();
}

// Gives the heights of spots that hold plain values. It may move them, or change their coordinates.
using Appraise = std::function<void(const std::vector<Spot*>&)>;

// Each start is the best of some scattered points, which cost far less than a climb. Picking from
// more of them avoids plateaus, and from fewer keeps the starts varied, so the number varies.
// Fewer than `count` come back if hardly any point can be solved.
inline std::vector<Start> choose_starts(const Unknowns& unknowns, const Appraise& appraise,
                                        Index count, std::uint64_t key, Workers& workers) {
  constexpr Index field_sizes[] = {1, 8, 64};
  std::vector<Start> starts;
  for (int round = 0; round < 8 && Index(starts.size()) < count; ++round) {
    std::vector<Index> ends{0};
    for (Index i = 0; i < count - Index(starts.size()); ++i)
      ends.push_back(ends.back() + field_sizes[round == 0 ? i % 3 : 2]);
    Eigen::MatrixXd values =
        scattered(unknowns, ends.back(), derive_key(key, Purpose::prior, round), workers);
    std::vector<Spot> spots(ends.back());
    std::vector<Spot*> finite;
    for (Index i = 0; i < ends.back(); ++i) {
      spots[i].at = values.col(i);
      if (spots[i].at.allFinite()) finite.push_back(&spots[i]);
    }
    appraise(finite);
    for (std::size_t i = 1; i < ends.size(); ++i) {
      const Spot& best = *std::max_element(&spots[ends[i - 1]], spots.data() + ends[i],
                                           [](auto& a, auto& b) { return a.height < b.height; });
      if (best.height > -kInfinity) starts.push_back({best.at});
    }
  }
  return starts;
}

}  // namespace odevar
