#include "settings.hpp"

namespace odevar::bindings {
namespace {

// Starts and summits cross as tables with a row for each: the values, and for a summit then its
// height, log likelihood, whether it converged, and its iterations.
constexpr Index kSummitFacts = 4;

std::vector<Eigen::VectorXd> rows_of(const Array<double>& table) {
  require(table.ndim() == 2, "starts and summits must be tables");
  std::vector<Eigen::VectorXd> rows;
  for (Index i = 0; i < table.shape(0); ++i)
    rows.emplace_back(Eigen::Map<const Eigen::VectorXd>(table.data(i), table.shape(1)));
  return rows;
}

Array<double> table_of(const std::vector<Summit>& summits, Index dimension) {
  Array<double> table({Index(summits.size()), dimension + kSummitFacts});
  double* out = table.mutable_data();
  for (const Summit& summit : summits) {
    out = std::copy_n(summit.at.data(), dimension, out);
    for (double fact : {summit.height, summit.log_likelihood, double(summit.converged),
                        double(summit.iterations)})
      *out++ = fact;
  }
  return table;
}

std::vector<Summit> to_summits(const Array<double>& table, Index count, Index d) {
  require(table.ndim() == 2 && table.shape(0) == count && table.shape(1) == d + kSummitFacts,
          "a callback returned the wrong number of values");
  std::vector<Summit> summits;
  for (const Eigen::VectorXd& row : rows_of(table))
    summits.push_back({row.head(d), row[d], row[d + 1], {}, row[d + 2] != 0, int(row[d + 3])});
  return summits;
}

Array<double> from_vector(const Eigen::VectorXd& vector) {
  return Array<double>(vector.size(), vector.data());
}

struct BoundAscents {
  Workers workers;
  Ascents ascents;

  BoundAscents(const Problem& problem, const py::object& solver, const py::object& error,
               const py::object& priors, const Array<int>& couplings, bool with_prior, int threads)
      : workers(interruptible(threads)),
        ascents(problem, to_request(solver), to_error_model(error), unknowns(priors, couplings),
                with_prior ? Objective::posterior : Objective::likelihood, workers) {}

  static Unknowns unknowns(const py::object& priors, const Array<int>& pairs) {
    Unknowns made{to_prior_set(priors)};
    for (Index i = 0; i + 1 < pairs.size(); i += 2) {
      const auto [a, b] = std::minmax(pairs.data()[i], pairs.data()[i + 1]);
      require(a >= 0 && a < b && b < made.size(), "a coupling needs two different unknowns");
      made.couplings.emplace_back(a, b);
    }
    return made;
  }

  Index dimension() const { return ascents.unknowns.size(); }
};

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
      return to_summits(
          run(from_request(solver), table, how.tolerance, how.most_iterations, how.bar),
          table.shape(0), d);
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

py::list walk_profiles(BoundAscents& self, const Array<double>& values_and_sds,
                       const Array<int>& indices) {
  const std::vector<Eigen::VectorXd> rows = rows_of(values_and_sds);
  require(rows.size() == 2, "a profile needs a row of values and a row of sds");
  const std::vector<int> chosen = to_vector<int>(indices);
  std::vector<std::vector<Summit>> paths;
  without_gil([&] { paths = profiles(self.ascents, rows[0], rows[1], chosen); });
  py::list tables;
  for (const std::vector<Summit>& path : paths) tables.append(table_of(path, self.dimension()));
  return tables;
}

}  // namespace

void register_optimize(py::module_& module) {
  py::class_<BoundAscents>(module, "Ascents", py::module_local())
      .def(py::init<const Problem&, const py::object&, const py::object&, const py::object&,
                    const Array<int>&, bool, int>(),
           "problem"_a, "solver"_a, "error"_a, "priors"_a, "couplings"_a, "with_prior"_a,
           "threads"_a, py::keep_alive<1, 2>(), py::keep_alive<1, 5>())
      .def("climb", &run_climbs, "solver"_a, "starts"_a, "tolerance"_a, "most_iterations"_a,
           "bar"_a)
      .def("search", &search_optimum, "given"_a, "starts"_a, "seed"_a, "run"_a, "show"_a)
      .def("profiles", &walk_profiles, "values_and_sds"_a, "indices"_a);
  module.attr("same_height") = kSameHeight;
}

}  // namespace odevar::bindings
