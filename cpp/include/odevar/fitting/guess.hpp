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

// Chains that set out from the middle of a thin, curved ridge creep along it, and can seem settled
// long before they reach its ends. Under a lower power of the likelihood the ridge is fat enough
// for one normal distribution to hold it whole, and tempering from there closes in on all of it.
// This is such a power, or 1 if the mode needs none, or none will do.
inline double power_to_hold(const Mode& mode, const Priors& priors, std::uint64_t key,
                            const std::function<std::vector<double>(Points)>& log_likelihood) {
  constexpr double kCooling = 4;
  constexpr double kLeastPower = 1e-9, kQuantile = 0.75;
  // The guess stays in the tempered density to the end, and would cut off the ridge's far tails.
  // The more sharply that turns, the more room they need, up to this.
  constexpr double kRoomForTails = 64;
  const Index d = priors.size();
  const Mode wide = spread_of(priors);
  Eigen::MatrixXd normals(d, kTile);
  RandomStream stream(key, 0);
  for (Index i = 0; i < normals.size(); ++i) normals(i) = stream.normal()[0];
  normals.col(0).setZero();
  for (double power = 1; power >= kLeastPower; power /= kCooling) {
    const Eigen::MatrixXd offsets =
        product(Cholesky(heated(mode, wide, power).covariance).root, normals);
    std::vector<Eigen::VectorXd> points;
    for (Index i = 0; i < kTile; ++i) points.push_back(mode.at + offsets.col(i));
    std::vector<double> values = log_likelihood(values_at(priors, points).points());
    const double top = values[0];
    // No power helps against a solve that fails.
    values.erase(std::remove(values.begin(), values.end(), -kInfinity), values.end());
    if (values.empty()) break;
    std::sort(values.rbegin(), values.rend());
    // Draws of a normal distribution fall by half a chi-square.
    const double fall = power * (top - values[Index(kQuantile * double(values.size()))]);
    if (fall < double(d + 2)) return power * std::max(power, 1 / kRoomForTails);
  }
  return 1;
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

// Tempering starts from the modes under this `power` of the likelihood, and from a little of the
// priors, for mass that has no slope to climb. With 0 it starts from the priors. Null with no
// modes.
inline std::shared_ptr<const Guess> approximate(std::vector<Mode> modes, const Priors& priors,
                                                double power) {
  constexpr double kWeightOfPriors = 0.1;
  if (modes.empty()) return nullptr;
  const Mode wide = spread_of(priors);
  Guess guess{{{}, {}, Mixture(components_of(modes, wide))}};
  if (power > 0) {
    for (Mode& mode : modes) mode = power < 1 ? heated(mode, wide, power) : mode;
    std::vector<Component> components = components_of(modes, wide);
    components.emplace_back(kWeightOfPriors, wide.at, wide.covariance);
    guess.start.mixture = Mixture(std::move(components));
  }
  return std::make_shared<const Guess>(std::move(guess));
}

}  // namespace odevar::detail
