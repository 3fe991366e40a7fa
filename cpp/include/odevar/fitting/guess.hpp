// The modes as normalised densities, to temper from and to propose from. A poor one costs time, and
// does not bias the evidence.
#pragma once

#include "odevar/fitting/laplace.hpp"
#include "odevar/kernels/target.hpp"
#include "odevar/numerics/dense.hpp"

namespace odevar::detail {

// A normal distribution as wide as the priors, in free coordinates.
inline Mode spread_of(const Priors& priors) {
  const Chart chart = free_chart({priors});
  const Index d = priors.size();
  Mode whole{Eigen::VectorXd(d), Eigen::MatrixXd::Zero(d, d), -kInfinity, -kInfinity};
  for (Index k = 0; k < d; ++k) {
    whole.at[k] = chart.axes[k].centre;
    whole.covariance(k, k) = std::pow(0.8 * chart.axes[k].width, 2);
  }
  return whole;
}

// Laplace's approximation of the same mode, with the likelihood raised to a power.
inline Mode heated(const Mode& mode, const Mode& priors, double power) {
  const Eigen::VectorXd prior_precision = priors.covariance.diagonal().cwiseInverse();
  Eigen::MatrixXd precision = power * mode.curvature;
  precision.diagonal() += (1 - power) * prior_precision;
  const Cholesky cholesky(precision), cold(mode.curvature);
  return {mode.at, cholesky.inverse(), mode.height,
          power * (mode.log_mass + cold.log_volume()) - cholesky.log_volume()};
}

// Whether most draws of a normal distribution stay on its mode, under a power of the likelihood.
inline bool stays_on(const Mode& mode, double power, const Priors& priors, std::uint64_t key,
                     const LogLikelihoods& log_likelihoods) {
  constexpr double kQuantile = 0.75;
  const Index d = priors.size();
  Eigen::MatrixXd normals(d, kTile);
  RandomStream stream(key, 0);
  for (Index i = 0; i < normals.size(); ++i) normals(i) = i < d ? 0 : stream.normal()[0];
  const Eigen::MatrixXd offsets = product(Cholesky(mode.covariance).root, normals);
  std::vector<Eigen::VectorXd> points;
  for (Index i = 0; i < kTile; ++i) points.push_back(mode.at + offsets.col(i));
  std::vector<double> values = log_likelihoods(values_at(priors, points).points());
  const double top = values[0];
  // No change of shape helps against a solve that fails.
  values.erase(std::remove(values.begin(), values.end(), -kInfinity), values.end());
  std::sort(values.rbegin(), values.rend());
  // Draws of a normal distribution fall by half a chi-square.
  return values.empty() ||
         power * (top - values[Index(kQuantile * double(values.size()))]) < double(d + 2);
}

// Chains that set out from the middle of a thin, curved ridge creep along it, and can seem settled
// long before they reach its ends. Under a lower power of the likelihood the ridge is fat enough
// for one normal distribution to hold it whole, and tempering from there closes in on all of it.
// This is such a power, or 1 if the mode needs none, or none will do.
inline double power_to_hold(const Mode& mode, const Priors& priors, std::uint64_t key,
                            const LogLikelihoods& log_likelihoods) {
  constexpr double kCooling = 4, kLeastPower = 1e-9;
  // The guess stays in the tempered density to the end, and would cut off the ridge's far tails.
  // The more sharply that turns, the more room they need, up to this.
  constexpr double kRoomForTails = 64;
  const Mode wide = spread_of(priors);
  for (double power = 1; power >= kLeastPower; power /= kCooling) {
    if (stays_on(heated(mode, wide, power), power, priors, key, log_likelihoods))
      return power * std::max(power, 1 / kRoomForTails);
  }
  return 1;
}

// The mode under such a power. One that needs none keeps the shape that it was narrowed to.
inline Mode held_by(const Mode& mode, const Mode& priors, double power) {
  return power < 1 ? heated(mode, priors, power) : mode;
}

// Draws that fall off a curved ridge go down to the nearest broad, poor fit, and few moves do not
// bring them back. Tempering from the ridge's core only ever widens.
inline Mode core_of(Mode mode, const Priors& priors, std::uint64_t key,
                    const LogLikelihoods& log_likelihoods) {
  constexpr int kMostHalvings = 12;  // of its sds
  for (int i = 0; i < kMostHalvings && !stays_on(mode, 1, priors, key, log_likelihoods); ++i)
    mode.covariance /= 4;
  return mode;
}

// Each mode gets more than its estimated share, since that is rough, and heavy tails. It takes
// the last unknowns from the priors, if it has none of them.
inline std::vector<Component> components_of(const std::vector<Mode>& modes, const Mode& priors) {
  constexpr double kLeastWeight = 0.05, kShareOfTails = 0.2;
  const double widening = 1 + 2.5 / std::sqrt(double(priors.at.size()));
  double heaviest = -kInfinity;
  for (const Mode& mode : modes) heaviest = std::max(heaviest, mode.log_mass);
  std::vector<Component> components;
  for (const Mode& mode : modes) {
    Mode whole = priors;
    whole.at.head(mode.at.size()) = mode.at;
    whole.covariance.topLeftCorner(mode.at.size(), mode.at.size()) = mode.covariance;
    const double weight = std::exp(0.5 * (mode.log_mass - heaviest)) + kLeastWeight;
    components.emplace_back((1 - kShareOfTails) * weight, whole.at, whole.covariance);
    components.push_back(components.back().widened(kShareOfTails * weight, widening));
  }
  return components;
}

// Tempering begins at the `first` distributions, and at a little of the priors, for mass that has
// no slope to climb. With none it begins at the priors. Null with no modes.
inline std::shared_ptr<const Guess> approximate(const std::vector<Mode>& modes,
                                                const Priors& priors,
                                                const std::vector<Mode>& first) {
  constexpr double kWeightOfPriors = 0.1;
  if (modes.empty()) return nullptr;
  const Mode wide = spread_of(priors);
  Guess guess{{{}, {}, Mixture(components_of(modes, wide))}, {}, Index(modes.size())};
  for (const Mode& mode : modes) guess.top = std::max(guess.top, mode.height);
  for (const Prior& prior : priors.each) guess.top -= prior.log_normaliser();
  if (!first.empty()) {
    std::vector<Component> components = components_of(first, wide);
    components.emplace_back(kWeightOfPriors, wide.at, wide.covariance);
    guess.start.mixture = Mixture(std::move(components));
  }
  return std::make_shared<const Guess>(std::move(guess));
}

}  // namespace odevar::detail
