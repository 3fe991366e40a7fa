#include "harness.hpp"
#include "odevar/posterior/joint_prior.hpp"

TEST("the laws of logs keep the mass that lies within rounding of a bound") {
  for (const double shape : {3.0, 0.02, 1e-4}) {
    for (const bool is_beta : {true, false}) {
      in_case("shape ", shape, is_beta ? ", beta" : ", gamma");
      JointPrior joint;
      const Symbol parent = joint.add(Prior::uniform(shape, shape * (1 + 1e-12)));
      joint.add(is_beta ? Conditional::logit_beta(1.0, parent)
                        : Conditional::log_gamma(parent, 2.0));
      const Priors priors = joint.priors();
      const Index count = 3001;
      const double step = 0.01;
      Sets grid(2, count);
      for (Index i = 0; i < count; ++i) {
        grid.row(0)[i] = shape;
        grid.row(1)[i] = std::sinh(step * double(i - count / 2));
      }
      std::vector<double> log_density(count);
      priors.add_external_density(0, grid.points(), log_density.data());
      Workers serial;
      const Sets draws = priors.draw(4000, 1, serial);
      const double edge = (is_beta ? 1 : -1) / shape;
      double mass = 0, mean = 0, below = 0;
      for (Index i = 0; i < count; ++i) {
        const double u = grid.row(1)[i],
                     weight = step * std::hypot(1, u) * std::exp(log_density[i]);
        mass += weight;
        if (u < edge) below += weight;
        if (weight > 0) mean += weight * (is_beta ? 1 / (1 + std::exp(-u)) : std::exp(u));
      }
      CHECK_NEAR(mass, 1, 1e-8);
      CHECK_NEAR(mean, is_beta ? 1 / (1 + shape) : 2 * shape, 1e-8);
      const auto is_below = [&](double u) { return u < edge; };
      CHECK_NEAR(double(std::count_if(draws.row(1), draws.row(1) + 4000, is_below)) / 4000, below,
                 0.03);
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
