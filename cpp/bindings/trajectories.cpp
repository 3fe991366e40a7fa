#include "common.hpp"

namespace odevar::bindings {
namespace {

Array<double> for_each_state(const Problem& problem, Points points) {
  return Array<double>({problem.rows(), Index{problem.states()}, points.count});
}

py::tuple trajectories(const Plan& plan, const Array<double>& sets, std::uint64_t seed,
                       int threads) {
  const Points points = to_points(sets);
  Array<double> x = for_each_state(plan.problem, points);
  Array<bool> capped(points.count);
  Workers workers = interruptible(threads);
  without_gil([&] {
    draw_trajectories(plan, points, seed, workers, x.mutable_data(), capped.mutable_data());
  });
  return py::make_tuple(x, capped);
}

Array<double> sigma_paths(const Plan& plan, const Array<double>& sets, Index particles,
                          std::uint64_t seed, int threads) {
  const Points points = to_points(sets);
  require(particles > 0, "particles must be positive");
  Array<double> sigma = for_each_state(plan.problem, points);
  Workers workers = interruptible(threads);
  without_gil(
      [&] { draw_sigma_paths(plan, points, {particles, seed}, workers, sigma.mutable_data()); });
  return sigma;
}

Array<double> forecasts(const Problem& problem, const Array<double>& sets, const Array<double>& x,
                        int threads) {
  const Points points = to_points(sets);
  require(x.size() == problem.rows() * problem.states() * points.count,
          "x must be (rows, states, sets)");
  const Index columns = problem.experiments.front().observations.columns();
  for (const Experiment& each : problem.experiments) {
    require(each.observations.columns() == columns, "experiments must have the same columns");
  }
  Array<double> arguments({problem.rows(), Index{3}, columns, points.count});
  Workers workers = interruptible(threads);
  without_gil(
      [&] { forecast_trajectories(problem, points, x.data(), workers, arguments.mutable_data()); });
  return arguments;
}

}  // namespace

void register_trajectories(py::module_& module) {
  module.def("trajectories", &trajectories, "plan"_a, "sets"_a, "seed"_a, "threads"_a);
  module.def("sigma_paths", &sigma_paths, "plan"_a, "sets"_a, "particles"_a, "seed"_a, "threads"_a);
  module.def("forecasts", &forecasts, "problem"_a, "sets"_a, "x"_a, "threads"_a);
}

}  // namespace odevar::bindings
