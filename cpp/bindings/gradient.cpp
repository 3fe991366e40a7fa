#include "settings.hpp"

namespace odevar::bindings {
namespace {

struct BoundGradient {
  Workers workers;
  AccurateGradient gradient;

  BoundGradient(const Problem& problem, const py::object& solver, const py::object& error,
                int threads)
      : workers(interruptible(threads)),
        gradient(problem, to_request(solver), to_error_model(error), workers) {}
};

// The one that steers the sampler.
struct BoundSteering {
  Workers workers;
  Gradient gradient;

  BoundSteering(const Plan& plan, int threads)
      : workers(interruptible(threads)), gradient(plan, workers, true) {}
};

template <class Bound>
py::tuple differentiate(Bound& self, const Array<double>& sets) {
  const Points points = to_points(sets);
  Slopes slopes(0, 0);
  without_gil([&] { slopes = self.gradient.evaluate(points); });
  return py::make_tuple(to_array(slopes.log_likelihood), copy_of(slopes.gradient.points()),
                        to_array(slopes.ways));
}

}  // namespace

void register_gradient(py::module_& module) {
  py::class_<BoundGradient>(module, "Gradient", py::module_local())
      .def(py::init<const Problem&, const py::object&, const py::object&, int>(), "problem"_a,
           "solver"_a, "error"_a, "threads"_a, py::keep_alive<1, 2>())
      .def("obstacle", [](const BoundGradient& self) { return int(self.gradient.obstacle()); })
      .def("evaluate", &differentiate<BoundGradient>, "sets"_a);
  py::class_<BoundSteering>(module, "Steering", py::module_local())
      .def(py::init<const Plan&, int>(), "plan"_a, "threads"_a, py::keep_alive<1, 2>())
      .def("evaluate", &differentiate<BoundSteering>, "sets"_a);
}

}  // namespace odevar::bindings
