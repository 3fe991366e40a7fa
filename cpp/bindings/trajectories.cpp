#include "settings.hpp"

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

// As (rows, 2, columns, sets): each value's mean given the rows before it, and that mean's
// variance.
Array<double> one_step_forecasts(const Plan& plan, const Array<double>& sets, int threads) {
  const Points points = to_points(sets);
  require(points.dimension == plan.dimension(), "a forecast needs a value for each parameter");
  require(!plan.traits().is_random, "one-step forecasts need a Gaussian filter");
  const Index columns = plan.problem.experiments.front().observations.columns();
  for (const Experiment& each : plan.problem.experiments) {
    require(each.observations.columns() == columns, "experiments must have the same columns");
  }
  Array<double> moments({plan.problem.rows(), Index{2}, columns, points.count});
  double* const out = moments.mutable_data();
  Workers workers = interruptible(threads);
  constexpr Index kWidth = 2 * kPack;
  without_gil([&] {
    workers.for_each(divide_up(points.count, kWidth), [&](Index block, int) {
      const Index first = block * kWidth, used = std::min(kWidth, points.count - first);
      Rows parameters;
      points.load(first, used, packs_for(used), parameters);
      for (Index e = 0, first_row = 0; e < Index(plan.grids.size()); ++e) {
        Walker walker(plan, e);
        walker.keep_moments();
        do {
          walker.start(parameters, first, 0);
          for (Index row = 0; row < walker.rows(); ++row) {
            walker.visit(row);
            detail::store_block(*walker.forecast().moments, first_row + row, first, used,
                                points.count, out);
          }
        } while (walker.asks_to_repeat());
        first_row += walker.rows();
      }
    });
  });
  return moments;
}

// Each of `values` with its censoring and the far end of its range, under `arguments`, which are
// (3, values, sets). A missing value gives NaN.
Array<double> log_densities(int family, const Array<double>& values, const Array<int>& censoring,
                            const Array<double>& limits, const Array<double>& arguments) {
  const Index rows = values.size();
  require(family >= 0 && family <= static_cast<int>(Family::density), "there is no such family");
  require(censoring.size() == rows && limits.size() == rows && arguments.ndim() == 3 &&
              arguments.shape(0) == 3 && arguments.shape(1) == rows,
          "arguments must be (3, values, sets)");
  const Index sets = arguments.shape(2);
  Array<double> densities({rows, sets});
  for (Index row = 0; row < rows; ++row) {
    const double value = values.data()[row];
    double* const out = densities.mutable_data() + row * sets;
    std::fill_n(out, sets, kNaN);
    if (std::isnan(value)) continue;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    Measurement y{0, static_cast<Family>(family), value, censoring.data()[row], std::log(value)};
    y.log_factorial = is_count(y.family) ? log_gamma(value + 1) : 0;
    y.other_limit = limits.data()[row];
    for (Index first = 0; first < sets; first += kPack) {
      const auto pack_of = [&](Index argument) {
        const double* const own = arguments.data() + (argument * rows + row) * sets;
        double lanes[kPack];
        for (int i = 0; i < kPack; ++i) lanes[i] = own[std::min(first + i, sets - 1)];
        return Pack::load(lanes);
      };
      const Pack found = weigh(y, {pack_of(0), pack_of(1), pack_of(2)}).log_density;
      for (int i = 0; i < kPack && first + i < sets; ++i) out[first + i] = found[i];
    }
  }
  return densities;
}

bool needs_particles(const Problem& problem, const py::object& error) {
  return detail::needs_particles(problem, to_error_model(error));
}

}  // namespace

void register_trajectories(py::module_& module) {
  module.def("trajectories", &trajectories, "plan"_a, "sets"_a, "seed"_a, "threads"_a);
  module.def("one_step_forecasts", &one_step_forecasts, "plan"_a, "sets"_a, "threads"_a);
  module.def(
      "is_linear_gaussian",
      [](const Problem& problem) { return detail::is_linear_gaussian(problem); }, "problem"_a);
  module.def("needs_particles", &needs_particles, "problem"_a, "error"_a);
  module.def("log_densities", &log_densities, "family"_a, "values"_a, "censoring"_a, "limits"_a,
             "arguments"_a);
  module.def("sigma_paths", &sigma_paths, "plan"_a, "sets"_a, "particles"_a, "seed"_a, "threads"_a);
  module.def("forecasts", &forecasts, "problem"_a, "sets"_a, "x"_a, "threads"_a);
}

}  // namespace odevar::bindings
