#include <cstdio>
#include <numeric>
#include <odevar/odevar.hpp>

namespace ov = odevar;

ov::Problem pendulum() {
  // The template arguments count the states, the parameters and the outputs.
  const auto rhs = ov::make_function<2, 1, 2>([](auto, const auto* x, const auto* p, auto* out) {
    out[0] = x[1];
    out[1] = -9.81 / p[0] * sin(x[0]);
  });
  const auto initial = ov::make_function<0, 0, 2>([](auto, const auto*, const auto*, auto* out) {
    out[0] = 0.5;
    out[1] = 0.0;
  });

  const std::vector<double> times = {0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2.1, 2.4, 2.7, 3.0};
  Eigen::MatrixXd angles(10, 1), H(1, 2), covariance(1, 1);
  angles << 0.41, 0.16, -0.18, -0.47, -0.47, -0.34, -0.08, 0.27, 0.47, 0.49;
  H << 1, 0;
  covariance << 0.03 * 0.03;

  const ov::Model model{initial, rhs};
  return {1, {{model, ov::linear_gaussian(H, covariance, times, angles)}}};
}

double log_evidence(const ov::Plan& plan, double length, ov::Workers& workers) {
  const ov::Points one_set{&length, /*dimension=*/1, /*count=*/1, /*stride=*/1};
  ov::ParticleFilter filter(plan, one_set, {/*particles=*/1000, /*seed=*/1}, workers);
  filter.run();
  return filter.log_evidence();
}

int main() {
  const ov::Problem problem = pendulum();
  const ov::Solver euler{ov::Method::euler, /*step=*/0.1};
  ov::Workers workers(/*threads=*/2);

  // The posterior, with the solver's error counted.
  const ov::Plan kalman(problem, euler, ov::KalmanError{});
  const ov::Posterior posterior =
      ov::fit(kalman, {ov::Prior::uniform(1, 4)}, {/*particles=*/1024, /*seed=*/1}, workers);
  const std::vector<double>& draws = posterior.draws;
  std::printf("length: %.3f\n", std::accumulate(draws.begin(), draws.end(), 0.0) / draws.size());

  // The same with no solver given: fit chooses one and checks the result, as it does in Python.
  const ov::Fit found = ov::fit(problem, {ov::Prior::uniform(1, 4)}, {{1024, 1}}, workers);
  const double total = std::accumulate(found.draws.begin(), found.draws.begin() + 1024, 0.0);
  std::printf("length, solver chosen: %.12f\n", total / 1024);
  std::printf("rtol: %g\nlog evidence: %.12f\n", found.solver.rtol, found.log_evidence);
  std::printf("sound: %d\n", found.is_sound());

  // The particle filter at a known length, without and with the paper's model of the error.
  const ov::Plan trusting(problem, euler, ov::NoError{});
  const ov::Plan gamma(problem, euler, ov::MarkovError{/*shape=*/100, /*scale=*/0.01});
  std::printf("no error: %.2f\n", log_evidence(trusting, 2, workers));
  std::printf("Gamma multiplier: %.2f\n", log_evidence(gamma, 2, workers));

  // A random matrix of your own, in place of the Gamma multiplier.
  ov::MarkovError coupled;
  coupled.matrix = [](std::mt19937_64& generator, Eigen::MatrixXd& m) {
    std::uniform_real_distribution<double> leak(0, 0.05);
    m << 1, leak(generator), leak(generator), 1;
  };
  std::printf("own matrix: %.2f\n", log_evidence(ov::Plan(problem, euler, coupled), 2, workers));
}
