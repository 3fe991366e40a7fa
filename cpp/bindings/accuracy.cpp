#include "settings.hpp"

namespace odevar::bindings {
namespace {

SolversInTurn to_solvers(const py::iterable& specs) {
  SolversInTurn solvers;
  for (const py::handle spec : specs) solvers.push_back(to_request(spec));
  return solvers;
}

py::list from_solvers(const SolversInTurn& solvers) {
  py::list specs;
  for (const SolverRequest& solver : solvers) specs.append(from_request(solver));
  return specs;
}

Array<double> likelihood_in_turn(const Problem& problem, const py::iterable& specs,
                                 const Array<double>& sets, bool by_row, int threads) {
  const Points points = to_points(sets);
  const SolversInTurn solvers = to_solvers(specs);
  Array<double> rows({by_row ? problem.rows() : 0, points.count});
  double* pointwise = by_row ? rows.mutable_data() : nullptr;
  Workers workers = interruptible(threads);
  std::vector<double> totals;
  without_gil([&] {
    totals = explain(problem, solvers, NoError{}, points, workers, pointwise).log_likelihood;
  });
  return by_row ? rows : to_array(totals);
}

class BoundInTurn {
 public:
  BoundInTurn(const Problem& problem, const py::iterable& specs, int threads)
      : workers_(interruptible(threads)),
        likelihood_(problem, to_solvers(specs), NoError{}, workers_) {}

  Array<double> evaluate(const Array<double>& sets) {
    const Points points = to_points(sets);
    std::vector<double> totals;
    without_gil([&] { totals = likelihood_.explain(points).log_likelihood; });
    return to_array(totals);
  }

 private:
  Workers workers_;
  LikelihoodInTurn likelihood_;
};

py::tuple trajectories_in_turn(const Problem& problem, const py::iterable& specs,
                               const py::object& spec, const Array<double>& sets,
                               std::uint64_t seed, int threads) {
  const Points points = to_points(sets);
  const SolversInTurn solvers = to_solvers(specs);
  const ErrorModel error = to_error_model(spec);
  Array<double> x({problem.rows(), Index{problem.states()}, points.count});
  Array<bool> capped(points.count);
  Workers workers = interruptible(threads);
  without_gil([&] {
    draw_trajectories(problem, solvers, error, points, seed, workers, x.mutable_data(),
                      capped.mutable_data());
  });
  return py::make_tuple(x, capped);
}

py::object chosen_method(const py::object& spec, const Problem& problem, const Array<double>& sets,
                         int threads) {
  SolverRequest solver = to_request(spec);
  const Points points = to_points(sets);
  Workers workers = interruptible(threads);
  without_gil([&] { solver = with_method(solver, problem, points, workers); });
  return from_request(solver);
}

}  // namespace

void register_accuracy(py::module_& module) {
  module.attr("accurate_rtol") = kAccurateRtol;
  module.def("accurate_solvers",
             [](double rtol, bool stiff) { return from_solvers(accurate_solvers(rtol, stiff)); });
  module.def("with_stiff_fallback", [](const py::object& solver, const py::object& given) {
    return from_solvers(with_stiff_fallback(to_request(solver), to_request(given)));
  });
  py::class_<BoundInTurn>(module, "LikelihoodInTurn", py::module_local())
      .def(py::init<const Problem&, const py::iterable&, int>(), py::keep_alive<1, 2>())
      .def("evaluate", &BoundInTurn::evaluate);
  module.def("with_method", &chosen_method);
  module.def("likelihood_in_turn", &likelihood_in_turn);
  module.def("trajectories_in_turn", &trajectories_in_turn);
  module.def("error_directions", [](const py::object& spec, int states) {
    return traits_of(to_error_model(spec), states).directions;
  });
}

}  // namespace odevar::bindings
