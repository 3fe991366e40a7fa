#include "harness.hpp"
#include "odevar/everything.hpp"
#include "tracing.hpp"

namespace {

// Data that x' = -0.7 x from 1 gives as 2 x + 0.5, with an sd of 0.1 and no noise drawn.
Problem decay() {
  const std::vector<double> times{0.5, 1, 2, 3, 5};
  Eigen::MatrixXd values(5, 1);
  for (int row = 0; row < 5; ++row) values(row, 0) = 2 * std::exp(-0.7 * times[row]) + 0.5;
  const Model model{constants({1}), make_tape(1, [] FORMULA { out[0] = -p[0] * x[0]; })};
  const FunctionPtr arguments = make_tape(3, [] FORMULA {
    out[0] = p[1] * x[0] + p[2];
    out[1] = 0.1;
    out[2] = 0.0;
  });
  return {3, {{model, Observations(arguments, {Family::normal}, times, values)}}};
}

Unknowns with_offset_below(double highest) {
  return {{{Prior::loguniform(0.1, 5), Prior::uniform(0, 10), Prior::uniform(-1, highest)}}};
}

// -(x - 1)^2 / 2 - 50 (y - x^2)^2, with no model behind it.
class Banana final : public detail::LogDensity {
 public:
  Index dimension() const override { return 2; }
  double work() const override { return 0; }
  void value(const detail::Batch& batch) override { gauss_newton(batch, {}); }
  void gradient(const detail::Batch& batch) override { gauss_newton(batch, {}); }
  void gauss_newton(const detail::Batch& batch, Weighting) override {
    for (detail::Evaluation* each : batch) {
      const double x = each->at[0], along = x - 1, across = each->at[1] - x * x;
      each->value = -0.5 * along * along - 50 * across * across;
      each->gradient.resize(2);
      each->gradient << 200 * x * across - along, -100 * across;
      each->curvature.resize(2, 2);
      each->curvature << 1 + 400 * x * x, -200 * x, -200 * x, 100;
    }
  }
};

}  // namespace

TEST("optimize finds the values behind exact data") {
  const Problem problem = decay();
  Workers workers(2);
  const Optimum best = optimize(problem, with_offset_below(1), {4, 1}, workers);
  CHECK(best.starts.size() == 4);
  const double truth[] = {0.7, 2, 0.5};
  for (int k = 0; k < 3; ++k) CHECK_NEAR(best.starts[0].at[k], truth[k], 1e-5);
  CHECK_NEAR(best.starts[0].log_likelihood, -2.5 * std::log(2 * kPi * 0.01), 1e-6);
}

TEST("linear unknowns are solved for within their bounds, while a rate is held") {
  const Problem problem = decay();
  Workers workers;
  Ascents ascents(problem, {}, NoError{}, with_offset_below(0.25), Objective::likelihood, workers);
  Ascent& ascent = ascents.under(adaptive_solver(Method::dopri5, 1e-8));
  CHECK(ascent.climbed() == std::vector<Index>{0});
  Eigen::VectorXd start(3);
  start << 0.7, 9, -1;
  const Summit summit = ascent.run({{start, 0}}, {})[0];
  double sum = 0, squares = 0;
  for (const double time : problem.experiments[0].observations.times) {
    sum += std::exp(-0.7 * time);
    squares += std::exp(-1.4 * time);
  }
  CHECK_NEAR(summit.at[1], 2 + 0.25 * sum / squares, 1e-6);
  CHECK(summit.at[2] == 0.25);
}

TEST("a plain likelihood's two gradients are those of the closed form") {
  const Problem problem = decay();
  Workers workers;
  const auto density = detail::plain_likelihoods(problem, NoError{}, workers)
                           .under(adaptive_solver(Method::dopri5, 1e-8));
  detail::Evaluation exact{Eigen::VectorXd::Ones(3), Eigen::VectorXd::Constant(3, 1e-6)};
  detail::Evaluation probed = exact;
  density->gradient({&exact});
  density->gauss_newton({&probed}, Weighting::fisher);
  double slopes[3] = {};
  for (const double time : problem.experiments[0].observations.times) {
    const double x = std::exp(-time), score = 100 * (2 * std::exp(-0.7 * time) - 0.5 - x);
    slopes[0] -= score * time * x;
    slopes[1] += score * x;
    slopes[2] += score;
  }
  for (int k = 0; k < 3; ++k) {
    CHECK_NEAR(exact.gradient[k], slopes[k], 1e-5);
    CHECK_NEAR(probed.gradient[k], slopes[k], 1e-3);
  }
  CHECK_NEAR(probed.curvature(2, 2), 500, 1e-4);
}

TEST("a climb takes any log density to its top") {
  Workers workers;
  const Unknowns unknowns{{{Prior::uniform(-3, 3), Prior::uniform(-3, 3)}}};
  Ascent ascent({std::make_shared<Banana>()}, unknowns, Objective::likelihood, workers);
  const Summit top = ascent.run({{Eigen::VectorXd::Constant(2, -1.5)}}, {1e-10})[0];
  CHECK(top.converged);
  for (int k = 0; k < 2; ++k) CHECK_NEAR(top.at[k], 1, 1e-4);
}
