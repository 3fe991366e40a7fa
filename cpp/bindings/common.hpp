#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include "odevar/everything.hpp"

namespace odevar::bindings {

namespace py = pybind11;
using namespace pybind11::literals;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

void register_problem(py::module_& module);
void register_likelihood(py::module_& module);
void register_gradient(py::module_& module);
void register_optimize(py::module_& module);
void register_optimum(py::module_& module);
void register_filter(py::module_& module);
void register_sampler(py::module_& module);
void register_posterior(py::module_& module);
void register_population(py::module_& module);
void register_residuals(py::module_& module);
void register_random(py::module_& module);
void register_accuracy(py::module_& module);
void register_trajectories(py::module_& module);

Problem to_problem(const py::object& spec);

template <class T>
std::vector<T> to_vector(const py::handle& object) {
  const auto array = py::cast<Array<T>>(object);
  return {array.data(), array.data() + array.size()};
}

template <class T>
Array<T> to_array(const std::vector<T>& values) {
  return Array<T>(static_cast<Index>(values.size()), values.data());
}

inline Points to_points(const Array<double>& array) {
  require(array.ndim() == 2, "parameter sets must be an array of (parameters, sets)");
  return {array.data(), array.shape(0), array.shape(1), array.shape(1)};
}

// The position of `name` among `names`, as an enumerator.
template <class Enum>
Enum to_enum(const std::string& name, std::initializer_list<const char*> names) {
  const auto found = std::find(names.begin(), names.end(), name);
  if (found == names.end()) throw InputError("unknown name '" + name + "'");
  return static_cast<Enum>(found - names.begin());
}

// Runs Python's signal handlers from inside long work, which is how Ctrl-C gets through.
inline Workers interruptible(int threads) {
  return Workers(threads, [] {
    const py::gil_scoped_acquire lock;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  });
}

template <class Work>
void without_gil(Work work) {
  const py::gil_scoped_release release;
  work();
}

struct BoundLikelihood {
  Workers workers;
  const Plan& plan;
  Likelihood likelihood;

  BoundLikelihood(const Plan& of, int threads)
      : workers(interruptible(threads)), plan(of), likelihood(of, workers) {}
};

}  // namespace odevar::bindings
