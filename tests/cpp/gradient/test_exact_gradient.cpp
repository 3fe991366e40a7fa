#include <complex>

#include "harness.hpp"
#include "odevar/gradient/exact_gradient.hpp"
#include "odevar/observation/linear_gaussian.hpp"

namespace exact_gradient_test {

using namespace odevar;
using Complex = std::complex<double>;

constexpr std::array<double, 5> kAt = {0.7, 1.3, 0.4, 2.0, 2.2};  // k, basal, lag, dose, level
const std::vector<double> kTimes = {0.2, 1.0, 3.5};

// A state rests at basal / k. It gets a dose at an unknown time, and is emptied when it has fallen
// back to a level.
Problem dosed_from_rest() {
  const auto graph = std::make_shared<Graph>();
  const auto p = [&](int k) { return Symbol(*graph, graph->parameter(k)); };
  const auto tape = [&](Symbol output) -> FunctionPtr {
    return std::make_shared<Tape>(graph, std::vector{output.node_in(*graph)});
  };
  const Symbol x(*graph, graph->state(0));
  const FunctionPtr rhs = tape(p(1) - p(0) * x);
  Model model{tape(x), rhs};
  model.equilibration = std::make_shared<Model>(Model{tape(0.1), rhs});
  model.triggers = {{tape(x + p(3)), nullptr, tape(p(2))}, {tape(0.0), tape(x < p(4))}};
  const Eigen::MatrixXd one = Eigen::MatrixXd::Ones(1, 1), zeros = Eigen::MatrixXd::Zero(3, 1);
  return {5, {{model, linear_gaussian(one, one, kTimes, zeros)}}};
}

// Of its closed form, by a complex step.
double exact_slope(int index) {
  std::array<Complex, 5> at;
  for (int i = 0; i < 5; ++i) at[i] = {kAt[i], i == index ? 1e-30 : 0};
  const auto [k, basal, lag, dose, level] = at;
  const Complex rest = basal / k, emptied = lag + std::log(dose / (level - rest)) / k;
  const Complex dosed = rest + dose * std::exp(-k * (kTimes[1] - lag));
  const Complex refilled = rest * (1.0 - std::exp(-k * (kTimes[2] - emptied)));
  return -0.5e30 * (rest * rest + dosed * dosed + refilled * refilled).imag();
}

void check_slopes(Method method, bool reverses, Index room_for_states) {
  const Problem problem = dosed_from_rest();
  const Plan plan(problem, {method, 0, 1e-7}, NoError{});
  detail::ExactGradient block(plan, {0, 1, 2, 3, 4}, reverses, room_for_states);
  block.run({kAt.data(), 5, 1, 1}, 0, 1);
  CHECK(!block.doubtful.has(0));
  for (int k = 0; k < 5; ++k) CHECK_NEAR(block.gradient.at(k, 0), exact_slope(k), 1e-4);
}

TEST("forward sensitivities pass a steady state, a dose at an unknown time and a root") {
  for (Method method : {Method::dopri5, Method::rosenbrock}) check_slopes(method, false, 0);
}

TEST("so does the adjoint") {
  for (Method method : {Method::dopri5, Method::rosenbrock}) check_slopes(method, true, 1000);
}

TEST("the adjoint is the same when it must take steps again from checkpoints") {
  for (Method method : {Method::dopri5, Method::rosenbrock}) check_slopes(method, true, 2);
}

}  // namespace exact_gradient_test
