#include "harness.hpp"
#include "odevar/everything.hpp"
#include "odevar/posterior/prior_density.hpp"

namespace population_tests {

using namespace odevar;

constexpr double kNoise = 0.2;
const std::vector<double> kHeights = {0.3, 0.9, 1.1, 1.7};  // mean 1 and variance 0.25

// x' = p[2] from 0, seen once at t = 1.
Experiment ramp(double height) {
  const auto rhs =
      make_function<1, 3, 1>([](auto, const auto*, const auto* p, auto* out) { out[0] = p[2]; });
  const auto initial =
      make_function<0, 0, 1>([](auto, const auto*, const auto*, auto* out) { out[0] = 0.0; });
  const auto one = [](double value) { return Eigen::MatrixXd::Constant(1, 1, value); };
  return {{initial, rhs}, linear_gaussian(one(1), one(kNoise * kNoise), {1.0}, one(height))};
}

Population ramps() {
  JointPrior shared;
  const Symbol mu = shared.add(Prior::normal(0, 5));
  const Symbol omega = shared.add(Prior::normal(0, 1, /*low=*/0));
  JointPrior own = shared;
  own.add(Conditional::normal(mu, omega));
  Population population(shared);
  for (const double height : kHeights) population.add(ramp(height), own);
  return population;
}

const SolverRequest kOneStep{Method::euler, /*step=*/1};

TEST("the best fit of a population is the closed form's, from a spread of 0") {
  Workers workers;
  const Population population = ramps();
  const PopulationOptimum best =
      optimize(population, {/*starts=*/1, /*seed=*/1, {Eigen::Vector2d(0, 0)}}, workers, kOneStep);
  const double omega = std::sqrt(0.25 - kNoise * kNoise), kept = omega * omega / 0.25;
  CHECK_NEAR(best.starts[0].at[0], 1, 1e-3);
  CHECK_NEAR(best.starts[0].at[1], omega, 1e-3);
  CHECK_NEAR(best.starts[0].log_likelihood, -2 * (1 + std::log(2 * kPi * 0.25)), 1e-5);
  CHECK_NEAR(best.uncertainty.sd[0], 0.25, 0.003);
  CHECK_NEAR(best.uncertainty.sd[1], 0.25 / omega / std::sqrt(8.0), 0.004);
  CHECK_NEAR(best.subjects[0].values[0], 1 + kept * (0.3 - 1), 1e-3);
  CHECK_NEAR(best.subjects[0].sd[0], kNoise * std::sqrt(kept), 1e-3);
}

TEST("the posterior of a population and its evidence are those of quadrature") {
  double mass = 0, of_omega = 0, of_first = 0;
  const double gap = 0.02;
  for (double mu = -6; mu < 8; mu += gap) {
    for (double omega = gap / 2; omega < 5; omega += gap) {
      const double variance = omega * omega + kNoise * kNoise;
      const double likelihood =
          std::exp(-2 * (0.25 + (1 - mu) * (1 - mu)) / variance) / std::pow(2 * kPi * variance, 2);
      const double weight =
          likelihood * std::exp(-mu * mu / 50 - omega * omega / 2) / (5 * kPi) * gap * gap;
      mass += weight;
      of_omega += weight * omega;
      of_first += weight * (mu + omega * omega / variance * (kHeights[0] - mu));
    }
  }
  Workers workers(2);
  FitSettings settings;
  settings.sampler.particles = 1024;
  const Fit found = fit(ramps(), settings, workers);
  const auto mean = [&](Index row) {
    return Eigen::Map<const Eigen::ArrayXd>(&found.draws[row * 1024], 1024).mean();
  };
  CHECK(found.is_sound());
  CHECK_NEAR(found.log_evidence, std::log(mass), 0.1);
  CHECK_NEAR(mean(1), of_omega / mass, 0.05);
  CHECK_NEAR(mean(2), of_first / mass, 0.035);
}

TEST("a marginal likelihood has the closed form's gradient and expected information") {
  Workers workers;
  const Population population = ramps();
  const double mu = 0.6, omega = 0.8, variance = omega * omega + kNoise * kNoise;
  detail::Evaluation point{Eigen::Vector2d(mu, omega)};
  detail::marginal_likelihoods(population, kOneStep, NoError{}, workers)
      .under(kOneStep)
      ->gauss_newton({&point}, Weighting::for_steps);
  const double square = 0.25 + (1 - mu) * (1 - mu);
  CHECK_NEAR(point.value, -2 * (square / variance + std::log(2 * kPi * variance)), 1e-8);
  CHECK_NEAR(point.gradient[0], 4 * (1 - mu) / variance, 1e-4);
  CHECK_NEAR(point.gradient[1], 4 * omega * (square / variance - 1) / variance, 1e-4);
  CHECK_NEAR(point.curvature(0, 0), 4 / variance, 1e-4);
  CHECK_NEAR(point.curvature(1, 1), 8 * omega * omega / (variance * variance), 1e-4);
  CHECK_NEAR(point.curvature(0, 1), 0, 1e-4);
}

TEST("a joint prior has the closed form's density, gradient and curvature") {
  JointPrior prior;
  const Symbol rate = prior.add(Prior::gamma(3, 0.5));
  prior.add(Conditional::gamma(4, 1 / rate));
  const double r = 1.5, x = 0.8;
  detail::Evaluation point{Eigen::Vector2d(r, x)};
  detail::PriorDensity(prior).gauss_newton({&point}, Weighting::fisher);
  CHECK_NEAR(point.value, 6 * std::log(r) - 2 * r + 3 * std::log(x) - r * x + std::log(4.0 / 6),
             1e-13);
  CHECK_NEAR(point.gradient[0], 6 / r - 2 - x, 1e-13);
  CHECK_NEAR(point.gradient[1], 3 / x - r, 1e-13);
  CHECK_NEAR(point.curvature(0, 0), 6 / (r * r), 1e-12);
  CHECK_NEAR(point.curvature(0, 1), 1, 1e-12);
  CHECK_NEAR(point.curvature(1, 1), 3 / (x * x), 1e-12);
}

TEST("the mode of a posterior with a conditional prior is the closed form's") {
  Workers workers;
  JointPrior prior;
  const Symbol a = prior.add(Prior::normal(0, 1)), b = prior.add(Conditional::normal(a, 1));
  prior.add(Conditional::normal(b, 1));
  const Problem problem{3, {ramp(1)}};
  const Optimum best = optimize(problem, unknowns_of(prior), {1, 1, {Eigen::Vector3d(0, 0, 0)}},
                                workers, kOneStep, NoError{}, Objective::posterior);
  for (int k = 0; k < 3; ++k)
    CHECK_NEAR(best.starts[0].at[k], (k + 1) / (3 + kNoise * kNoise), 1e-3);
}

TEST("a prior that can be no distribution, or that names a later unknown, is refused") {
  JointPrior prior, other;
  const Symbol sd = prior.add(Prior::normal(0, 1));
  CHECK_THROWS(InputError, other.add(Conditional::normal(0, sd)));
  prior.add(Conditional::normal(0, sd));
  CHECK_THROWS(InputError, prior.priors());
}

}  // namespace population_tests
