#include "ascents.hpp"

namespace odevar::bindings {
namespace {

std::unique_ptr<BoundAscents> plain_ascents(const Problem& problem, const py::object& solver,
                                            const py::object& error, const py::object& priors,
                                            const Array<int>& couplings, bool with_prior,
                                            int threads) {
  const auto densities = [&](Workers& workers) {
    return detail::plain_likelihoods(problem, to_error_model(error), workers);
  };
  return std::make_unique<BoundAscents>(densities, to_request(solver),
                                        to_unknowns(priors, couplings), with_prior, threads);
}

Array<double> run_climbs(BoundAscents& self, const py::object& solver, const Array<double>& table,
                         double tolerance, int most_iterations, double bar) {
  const SolverRequest request = to_request(solver);
  std::vector<Start> starts;
  for (Eigen::VectorXd& row : rows_of(table)) starts.push_back({std::move(row)});
  require(table.shape(1) == self.dimension(), "a start needs a value for each unknown");
  std::vector<Summit> summits;
  without_gil([&] {
    summits = self.ascents.under(request).run(starts, {tolerance, most_iterations, bar});
  });
  return table_of(summits, self.dimension());
}

// `run` is None, or stands in for run_climbs. `show` hears of each round's progress.
py::dict search_optimum(BoundAscents& self, const Array<double>& given, Index count,
                        std::uint64_t seed, const py::object& run, const py::object& show) {
  const Index d = self.dimension();
  SearchSettings settings{count, seed, rows_of(given)};
  if (!run.is_none()) {
    settings.run = [&](const SolverRequest& solver, const std::vector<Start>& starts,
                       const ClimbSettings& how) {
      const py::gil_scoped_acquire lock;
      Array<double> table({Index(starts.size()), d});
      for (Index i = 0; i < table.shape(0); ++i)
        std::copy_n(starts[i].at.data(), d, table.mutable_data(i));
      std::vector<Summit> summits = to_summits(
          run(from_request(solver), table, how.tolerance, how.most_iterations, how.bar), d);
      require(summits.size() == starts.size(), "a callback returned the wrong number of values");
      return summits;
    };
  }
  OptimumSearch search(self.ascents, settings);
  while (!search.done()) {
    without_gil([&] { search.advance(); });
    show(0.95 * search.progress());
  }
  Optimum optimum;
  without_gil([&] { optimum = conclude(self.ascents, search.summits()); });
  const Uncertainty& spread = optimum.uncertainty;
  return py::dict("summits"_a = table_of(optimum.starts, d), "tried"_a = search.tried(),
                  "sd"_a = from_vector(spread.sd), "alone"_a = from_vector(spread.alone),
                  "correlation"_a = Array<double>({spread.sd.size(), spread.sd.size()},
                                                  spread.correlation.data()),
                  "solver"_a = optimum.starts.empty() ? py::none() : from_request(optimum.solver));
}

}  // namespace

void register_optimize(py::module_& module) {
  py::class_<BoundAscents>(module, "Ascents", py::module_local())
      .def(py::init(&plain_ascents), "problem"_a, "solver"_a, "error"_a, "priors"_a, "couplings"_a,
           "with_prior"_a, "threads"_a, py::keep_alive<1, 2>(), py::keep_alive<1, 5>())
      .def("climb", &run_climbs, "solver"_a, "starts"_a, "tolerance"_a, "most_iterations"_a,
           "bar"_a)
      .def("search", &search_optimum, "given"_a, "starts"_a, "seed"_a, "run"_a, "show"_a);
  module.attr("same_height") = kSameHeight;
}

}  // namespace odevar::bindings
