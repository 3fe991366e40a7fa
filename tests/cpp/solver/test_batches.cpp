#include "harness.hpp"
#include "odevar/solve.hpp"

namespace {

// x = 1 / (1 - p t), which some sets follow to infinity. Their steps differ enough for a relay.
TEST("each set of an uneven batch gets its closed form, and the bits that it gets alone") {
  using namespace odevar;
  const Model model{
      make_tape(0, 0, 1, [](auto, auto, auto, auto* x) { x[0] = 1.0; }),
      make_tape(1, 1, 1, [](auto, auto x, auto p, auto* out) { out[0] = p[0] * x[0] * x[0]; })};
  const std::vector<double> times = {0, 1, 1, 2, 4};
  const Solver solver{Method::dopri5, 0, 1e-7};
  std::vector<std::vector<double>> sets;
  for (int i = 0; i < 301; ++i) sets.push_back({i % 23 ? -std::pow(3.0, i % 11 - 7) : 0.4});
  for (const int threads : {1, 2}) {
    Workers workers(threads), serial;
    const std::vector<Trajectory> paths = solve(model, sets, times, solver, workers);
    for (std::size_t i = 0; i < sets.size(); i += 3) {
      harness::in_case("set ", i, " on ", threads);
      const double p = sets[i][0];
      const std::vector<std::vector<double>> one(1, sets[i]);
      const Trajectory alone = solve(model, one, times, solver, serial)[0];
      CHECK(paths[i].failure() == alone.failure() && alone.failure().empty() == (p < 0));
      for (int row = 0; row < (p < 0 ? 5 : 4); ++row) {
        CHECK(paths[i].x(row, 0) == alone.x(row, 0));
        CHECK_NEAR(paths[i].x(row, 0) * (1 - p * times[row]), 1, 1e-5);
      }
    }
  }
}

}  // namespace
