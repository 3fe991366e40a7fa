// Solvers, error models and priors, to and from their Python forms.
#pragma once

#include "common.hpp"

namespace odevar::bindings {

inline const std::initializer_list<const char*> kMethodNames = {"euler", "heun",   "bosh3",
                                                                "rk4",   "dopri5", "rosenbrock"};
inline const std::initializer_list<const char*> kEstimateNames = {"", "higher", "halving",
                                                                  "embedded"};

// From an ov.Solver, or None.
inline SolverRequest to_request(const py::handle& spec) {
  if (spec.is_none()) return {};
  const auto given = [&](const char* name, auto fallback) {
    const py::object value = spec.attr(name);
    return value.is_none() ? fallback : value.cast<decltype(fallback)>();
  };
  SolverRequest request{{},
                        given("step", 0.0),
                        given("rtol", 0.0),
                        to_enum<Estimate>(given("estimate", std::string()), kEstimateNames),
                        given("atol", 0.0),
                        given("max_steps", Index{0}),
                        py::hasattr(spec, "yields_to_implicit")};
  const std::string method = given("method", std::string());
  if (!method.empty()) request.method = to_enum<Method>(method, kMethodNames);
  return request;
}

inline py::object from_request(const SolverRequest& solver) {
  py::dict given;
  if (solver.method) given["method"] = kMethodNames.begin()[int(*solver.method)];
  if (solver.step > 0) given["step"] = solver.step;
  if (solver.rtol > 0) given["rtol"] = solver.rtol;
  if (int(solver.estimate) > 0) given["estimate"] = kEstimateNames.begin()[int(solver.estimate)];
  if (solver.atol > 0) given["atol"] = solver.atol;
  if (solver.max_steps > 0) given["max_steps"] = solver.max_steps;
  if (solver.yields_to_implicit)
    return py::module_::import("odevar.engine.yielding").attr("YieldingSolver")(**given);
  return py::module_::import("odevar.definition").attr("Solver")(**given);
}

inline ErrorModel to_error_model(const py::handle& spec) {
  return error_from({spec.attr("kind").cast<std::string>(), spec.attr("shape").cast<double>(),
                     spec.attr("scale").cast<double>(), to_vector<double>(spec.attr("sigma0")),
                     spec.attr("diagonal").cast<bool>(), spec.attr("inferred").cast<bool>(),
                     spec.attr("members").cast<int>(), spec.attr("noise").cast<double>(),
                     spec.attr("range_share").cast<double>()});
}

inline py::object from_error_model(const ErrorModel& error) {
  const ErrorFields f = fields_of(error);
  return py::module_::import("odevar.spec")
      .attr("ErrorSpec")(f.kind, f.shape, f.scale, py::tuple(to_array(f.sigma0).attr("tolist")()),
                         f.diagonal, f.inferred, f.members, f.noise, f.range_share);
}

inline std::vector<Prior> to_priors(const py::iterable& specs) {
  std::vector<Prior> priors;
  for (const py::handle spec : specs) {
    const auto number = [&](const char* name) { return spec.attr(name).cast<double>(); };
    const auto kind = to_enum<Prior::Kind>(
        spec.attr("kind").cast<std::string>(),
        {"normal", "lognormal", "gamma", "beta", "uniform", "loguniform", "external"});
    priors.push_back({kind, number("a"), number("b"), number("low"), number("high")});
  }
  return priors;
}

inline Array<double> copy_of(Points points) {
  return Array<double>({points.dimension, points.count}, Sets(points).values.data());
}

// Reads what a callback returned.
inline void take(const py::object& result, Index count, double* out) {
  const auto array = py::cast<Array<double>>(result);
  require(array.size() == count, "a callback returned the wrong number of values");
  std::copy_n(array.data(), count, out);
}

// From an engine.unknowns.Priors, which must outlive the result. Only a prior that has no law calls
// back, and takes the GIL.
JointPrior to_joint_prior(py::handle priors);
inline Priors to_prior_set(py::handle priors) { return to_joint_prior(priors).priors(); }

// If the engine.fitter.Driver has subjects. It must outlive the sampling.
void serve_population(py::handle driver, Sampling& sampling);

// If the driver is distributed.
void serve_filter_jobs(py::handle driver, Sampling& sampling);

py::dict noisy_optimum(const Sampling& sampling, const SolverRequest& solver, bool with_prior,
                       Index draws);
// `best` is the values, their sds and their correlations.
py::tuple noisy_profile(const Sampling& sampling, const SolverRequest& solver, bool with_prior,
                        const py::tuple& best, Index unknown);

inline py::tuple from_failure(const Failure& failure) {
  return py::make_tuple(static_cast<int>(failure.cause), failure.row, failure.column);
}

}  // namespace odevar::bindings
