#include "odevar/everything.hpp"
#include "statistics.hpp"
#include "tracing.hpp"

namespace {

// Deaths at the rate p[0] from 30, beside a state that white noise moves. The count is seen at t
// = 1.
Problem dying(double seen) {
  Model model{constants({30, 0}), make_tape(2, [] FORMULA { out[0] = -p[0] * x[0], out[1] = 0; })};
  model.randomness = std::make_shared<detail::Randomness>(
      detail::Randomness{make_tape(2, [] FORMULA { out[0] = 0, out[1] = t * x[2]; }),
                         1,
                         nullptr,
                         make_tape(1, [] FORMULA { out[0] = p[0] * x[0]; }),
                         {{{{0, -1.0}}}},
                         {},
                         detail::particle_methods()});
  const FunctionPtr arguments = make_tape(3, [] FORMULA { out[0] = x[0], out[1] = out[2] = 1; });
  return {1,
          {{model, {arguments, {Family::normal}, {1.0}, Eigen::MatrixXd::Constant(1, 1, seen)}}}};
}

TEST("the likelihood of deaths is a binomial mixture, in leaps or one by one") {
  constexpr double kSeen = 12, kRate = 0.8;
  double exact = 0;
  for (double k = 0; k <= 30; ++k) {
    exact += std::exp(log_gamma(31) - log_gamma(k + 1) - log_gamma(31 - k) - kRate * k +
                      (30 - k) * std::log(-std::expm1(-kRate)) -
                      0.5 * ((k - kSeen) * (k - kSeen) + kLogTwoPi));
  }
  const std::vector<double> rates(6, kRate);
  for (const Solver& solver : {Solver{Method::euler, 0.5}, Solver{Method::heun, 0, 1e-6}}) {
    const Plan plan(dying(kSeen), solver, detail::NoiseParticles{70});
    Workers workers;
    Sample values{std::vector<double>(rates.size())};
    Likelihood(plan, workers).evaluate({rates.data(), 1, 6, 6}, 1, {values.values.data()});
    CHECK_MEAN(values.map([](double value) { return std::exp(value); }), exact);
  }
}

}  // namespace
