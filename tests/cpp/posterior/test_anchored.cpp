#include "harness.hpp"
#include "odevar/posterior/anchored.hpp"
#include "odevar/posterior/joint_prior.hpp"

namespace {

using detail::Anchored;

// Unknown 0 is the caller's, and the last is no law's, as an error model's.
Anchored chain_of_shares(double last_shape) {
  JointPrior prior;
  const Symbol first = prior.add(Prior::uniform(0, 1));
  const Symbol second = prior.add(Conditional{Conditional::Kind::beta, 2.0, first, 0.0, 1 - first});
  prior.add(Conditional{Conditional::Kind::beta, 1.0, last_shape, 0.0, 1 - first - second});
  prior.add(Conditional::gamma(second, 1 + first));
  return Anchored({nullptr, prior.law(1), prior.law(2), prior.law(3)});
}

// The values, and then the log density.
std::vector<double> mapped(const Anchored& anchored, const std::vector<double>& free) {
  std::vector<double> values = free;
  values.push_back(0);
  anchored.constrain({free.data(), Index(free.size()), 1, 1}, values.data(), &values.back());
  return values;
}

}  // namespace

TEST("anchored coordinates keep the mass that lies within rounding of a bound") {
  for (const double shape : {3.0, 0.02, 1e-4}) {
    for (const bool is_beta : {true, false}) {
      in_case("shape ", shape, is_beta ? ", beta" : ", gamma");
      JointPrior prior;
      const Symbol parent = prior.add(Prior::uniform(0, 5));
      prior.add(is_beta ? Conditional::beta(1.0, parent) : Conditional::gamma(parent, 2.0));
      const Index count = 12'001;
      const double step = 0.01;
      Sets free(2, count);
      for (Index i = 0; i < count; ++i) {
        free.row(0)[i] = shape;
        free.row(1)[i] = step * double(i - count / 2);
      }
      Sets values = free;
      std::vector<double> log_density(count);
      Anchored({nullptr, prior.law(1)}).constrain(free.points(), values.row(0), log_density.data());
      double mass = 0, mean = 0;
      for (Index i = 0; i < count; ++i) {
        const double weight = step * std::exp(log_density[i]);
        mass += weight;
        if (weight > 0) mean += weight * values.row(1)[i];
      }
      CHECK_NEAR(mass, 1, 1e-8);
      CHECK_NEAR(mean, is_beta ? 1 / (1 + shape) : 2 * shape, 1e-8);
    }
  }
}

TEST("anchored coordinates come back from their values") {
  const Anchored anchored = chain_of_shares(0.02);
  CHECK(!anchored.holds(0) && anchored.holds(2) && !anchored.holds(4));
  const std::vector<double> free = {0.3, -1.2, 5.0, -9.0, 7.0}, values = mapped(anchored, free);
  std::vector<double> back = values;
  anchored.unconstrain({values.data(), 5, 1, 1}, back.data());
  for (int k = 0; k < 5; ++k) CHECK_NEAR(back[k], free[k], 1e-10);
}

TEST("the gradient in anchored coordinates equals its differences") {
  const Anchored anchored = chain_of_shares(0.02);
  const std::vector<double> weights = {0.5, -2, 3, 1.5, 4};
  const auto target = [&](const std::vector<double>& free) {
    const std::vector<double> values = mapped(anchored, free);
    double sum = values.back();
    for (int k = 0; k < 5; ++k) sum += weights[k] * values[k];
    return sum;
  };
  for (const double coordinate : {-2.0, 0.0, 1.0, 30.0}) {
    in_case("at ", coordinate);
    const std::vector<double> free = {0.3, -0.4, coordinate, -coordinate, 7.0};
    const std::vector<double> values = mapped(anchored, free);
    std::vector<double> gradient = weights;
    anchored.pull_back({free.data(), 5, 1, 1}, {values.data(), 5, 1, 1}, gradient.data());
    for (int k = 0; k < 5; ++k) {
      std::vector<double> above = free, below = free;
      above[k] += 1e-6;
      below[k] -= 1e-6;
      const double slope = (target(above) - target(below)) / 2e-6;
      CHECK_NEAR(gradient[k], slope, 1e-5 * (1 + std::abs(slope)));
    }
  }
}

TEST("draws that round to a bound keep the prior's mean, on the real line too") {
  constexpr double kEulerGamma = 0.5772156649015329;
  const Index count = 20'000;
  const std::vector<Prior> priors = {Prior::beta(1, 0.02), Prior::beta(1e-4, 3e-4)};
  Sets draws(2, count);
  Workers serial;
  draw_priors(priors, count, 1, serial, draws.row(0));
  double log_odds = 0, mean = 0;
  for (Index i = 0; i < count; ++i) {
    log_odds += priors[0].unconstrain(draws.row(0)[i])[0] / double(count);
    mean += draws.row(1)[i] / double(count);
  }
  // digamma(1) - digamma(0.02), whose draws have an sd of 50.
  const double digamma = -1 / 0.02 - kEulerGamma + kPi * kPi / 6 * 0.02;
  CHECK_NEAR(log_odds, -kEulerGamma - digamma, 1.5);
  CHECK_NEAR(mean, 0.25, 0.012);
}
