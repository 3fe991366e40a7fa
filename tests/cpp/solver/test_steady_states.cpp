#include "solving.hpp"

namespace {

Solution settled(const Model& model, double rtol = 1e-6, Index max_steps = 10'000) {
  return {model, {Method::dopri5, 0, rtol, Estimate::automatic, 0, max_steps}, {kInfinity}};
}

TEST("a steady state keeps the total") {
  const Model model{constants({3, 0}), make_tape(2, [] FORMULA {
                      out[0] = x[1] - 2.0 * x[0];
                      out[1] = 2.0 * x[0] - x[1];
                    })};
  CHECK_NEAR(distance(settled(model).x[0], {1, 2}), 0, 1e-9);
}

TEST("of two steady states, it is the one that is reached") {
  const FunctionPtr rhs = make_tape(1, [] FORMULA { out[0] = x[0] - x[0] * x[0] * x[0]; });
  for (const double side : {-1, 1})
    CHECK_NEAR(settled({constants({1e-3 * side}), rhs}).x[0][0], side, 1e-9);
}

TEST("a damped swing settles, and an undamped one does not") {
  const auto swing = [](double damping) {
    return Model{constants({0, 0}), make_tape(2, [&] FORMULA {
                   out[0] = x[1];
                   out[1] = 1.0 - x[0] - damping * x[1];
                 })};
  };
  CHECK_NEAR(settled(swing(0.1)).x[0][0], 1, 1e-9);
  CHECK(settled(swing(0)).fault == Fault::no_steady_state);
}

TEST("growth that slows but never ends is no steady state") {
  const Model logarithm{constants({1, 0}), make_tape(2, [] FORMULA {
                          out[0] = -x[0] * x[0];
                          out[1] = x[0];
                        })};
  const Model root{constants({1}),
                   make_tape(1, [] FORMULA { out[0] = 1.0 - x[0] / (1.0 + x[0]); })};
  for (const Model& model : {logarithm, root})
    CHECK(settled(model, 1e-4).fault == Fault::no_steady_state);
}

TEST("a state that underflows, and would grow back, fails for that cause") {
  const Model model{constants({1}), make_tape(1, [] FORMULA { out[0] = (t - 50.0) * x[0]; })};
  const Solver solver{Method::rosenbrock, 0, 1e-3};
  CHECK(Solution(model, solver, {100}).fault == Fault::underflow);
}

}  // namespace
