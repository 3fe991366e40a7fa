// What only random dynamics need: their search, its jobs, and the check of their step.
#include "odevar/fitting/gaussian_check.hpp"
#include "settings.hpp"

namespace odevar::bindings {
namespace {

Array<double> flat_copy(const Eigen::MatrixXd& matrix) {
  return Array<double>(matrix.size(), matrix.data());
}

py::tuple from_points(const detail::NoisyPoints& points) {
  return py::make_tuple(copy_of(points.values.points()), to_array(points.heights),
                        to_array(points.log_likelihoods));
}

py::tuple from_spreads(const detail::Spreads& spreads) {
  const Index d = spreads.sd.size();
  return py::make_tuple(flat_copy(spreads.sd), flat_copy(spreads.alone),
                        Array<double>({d, d}, spreads.correlation.data()));
}

detail::Spreads to_spreads(const py::tuple& best) {
  const std::vector<double> sd = to_vector<double>(best[1]),
                            correlation = to_vector<double>(best[2]);
  const Index d = Index(sd.size());
  require(Index(correlation.size()) == d * d, "a correlation is needed for each pair");
  return {Eigen::Map<const Eigen::VectorXd>(sd.data(), d),
          {},
          Eigen::Map<const Eigen::MatrixXd>(correlation.data(), d, d)};
}

// `how` is the solver, the particles, the passes, the widths and the key.
Array<double> filter_job(const Problem& problem, const py::iterable& priors, const py::tuple& how,
                         const Array<double>& sets, Index first, int threads) {
  const detail::FilterJob job{to_request(how[0]),           how[1].cast<int>(),
                              how[2].cast<int>(),           to_vector<double>(how[3]),
                              how[4].cast<std::uint64_t>(), first,
                              Sets(to_points(sets))};
  const std::vector<Prior> each = to_priors(priors);
  Workers workers = interruptible(threads);
  Sets found;
  without_gil([&] { found = run_filter_job(problem, each, job, workers); });
  return copy_of(found.points());
}

py::tuple path_shift(const Problem& problem, const py::object& solver, const Array<double>& sets,
                     int threads) {
  const Solver given = to_request(solver).solver();
  const Points points = to_points(sets);
  require(points.dimension == problem.parameters && points.count > 0,
          "a path needs a value for each parameter");
  Workers workers = interruptible(threads);
  detail::PathShift shift;
  without_gil([&] { shift = detail::shift_by_halving(problem, given, points, workers); });
  return py::make_tuple(shift.row, shift.state, shift.mean, shift.finer_mean, shift.sd,
                        shift.finer_sd);
}

Array<double> halved_likelihoods(const Problem& problem, const py::object& solver,
                                 const Array<double>& sets, int threads) {
  const Solver given = to_request(solver).solver();
  const Points points = to_points(sets);
  require(points.dimension == problem.parameters && points.count > 0,
          "a likelihood needs a value for each parameter");
  Workers workers = interruptible(threads);
  std::vector<double> found;
  without_gil([&] { found = detail::likelihoods_by_halving(problem, given, points, workers); });
  return to_array(found);
}

Array<double> noisy_draws(const py::object& priors, const py::tuple& best, std::uint64_t seed) {
  return copy_of(
      draws_by_curvature(to_prior_set(priors), to_vector<double>(best[0]), to_spreads(best), seed)
          .points());
}

py::tuple check_gaussian(const Problem& problem, const py::object& priors,
                         const Array<double>& sets, const Array<double>& log_likelihoods,
                         int threads) {
  const Priors all = to_prior_set(priors);
  const Points own = to_points(sets);
  const std::vector<double> values = to_vector<double>(log_likelihoods);
  require(own.dimension == problem.parameters && all.size() == problem.parameters &&
              own.count > 0 && Index(values.size()) == own.count,
          "the check needs a prior and a value for each parameter, and each set's likelihood");
  Workers workers = interruptible(threads);
  detail::GaussianCheck found;
  without_gil([&] { found = detail::check_gaussian(problem, all, own, values, workers); });
  return py::make_tuple(found.obstacle ? found.obstacle : "", found.is_far_off, found.by_particles,
                        found.culprit, found.shift);
}

}  // namespace

void serve_filter_jobs(py::handle driver, Sampling& sampling) {
  if (!driver.attr("is_distributed").cast<bool>()) return;
  sampling.filter_jobs = [driver](const detail::FilterJob& job) {
    const py::gil_scoped_acquire lock;
    const py::tuple how = py::make_tuple(from_request(job.solver), job.particles, job.passes,
                                         to_array(job.widths), job.key);
    const Array<double> found = driver.attr("run_filters")(how, copy_of(job.sets.points()));
    require(to_points(found).count == job.sets.count, "a job needs a result for each set");
    return Sets(to_points(found));
  };
}

py::dict noisy_optimum(const Sampling& sampling, const SolverRequest& solver, bool with_prior,
                       Index draws) {
  require(draws + Index(sampling.hints.size()) > 0, "a search needs a start");
  detail::NoisyOptimum found;
  without_gil([&] { found = detail::optimize_by_particles(sampling, solver, with_prior, draws); });
  const detail::Halving& halving = found.halving;
  py::list summits;
  for (const Index summit : found.summits) summits.append(summit);
  return py::dict("ends"_a = from_points(found.ends), "summits"_a = summits,
                  "is_at_rest"_a = found.is_at_rest, "error"_a = found.error,
                  "spreads"_a = from_spreads(found.spreads),
                  "own_spreads"_a = from_spreads(found.of_likelihood),
                  "draws"_a = copy_of(found.draws.points()), "shifts"_a = to_array(halving.shifts),
                  "culprit"_a = halving.culprit, "sufficient_step"_a = halving.sufficient_step,
                  "failures"_a = py::make_tuple(halving.failures.share, halving.failures.matter,
                                                from_failure(halving.failures.example)));
}

py::tuple noisy_profile(const Sampling& sampling, const SolverRequest& solver, bool with_prior,
                        const py::tuple& best, Index unknown) {
  const std::vector<double> values = to_vector<double>(best[0]);
  const detail::Spreads spreads = to_spreads(best);
  detail::NoisyPoints points;
  without_gil([&] {
    points = profile_by_particles(sampling, solver, with_prior, values, spreads, unknown);
  });
  return from_points(points);
}

void register_random(py::module_& module) {
  module.def("check_gaussian", &check_gaussian);
  module.def("noisy_draws", &noisy_draws);
  module.def("filter_job", &filter_job);
  module.def("halved_likelihoods", &halved_likelihoods);
  module.def("path_shift", &path_shift);
}

}  // namespace odevar::bindings
