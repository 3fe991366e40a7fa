// The optimiser as Python holds it, and the tables in which starts and summits cross.
#pragma once

#include "odevar/optimize/ascents.hpp"
#include "odevar/posterior/population.hpp"
#include "settings.hpp"

namespace odevar::bindings {

struct BoundAscents {
  Workers workers;
  Ascents ascents;

  // densities(workers) makes what is climbed. It may keep a reference to the workers.
  BoundAscents(const std::function<detail::Densities(Workers&)>& densities,
               const SolverRequest& solver, Unknowns unknowns, bool with_prior, int threads)
      : workers(interruptible(threads)),
        ascents(densities(workers), solver, std::move(unknowns),
                with_prior ? Objective::posterior : Objective::likelihood, workers) {}

  Index dimension() const { return ascents.unknowns.size(); }
};

inline Unknowns to_unknowns(const py::object& priors, const Array<int>& couplings) {
  Unknowns made{to_prior_set(priors)};
  for (const py::handle row : py::getattr(priors, "stated_for_logs", py::tuple()))
    made.each.at(row.cast<std::size_t>()).is_stated_for_log = true;
  for (Index i = 0; i + 1 < couplings.size(); i += 2) {
    const auto [a, b] = std::minmax(couplings.data()[i], couplings.data()[i + 1]);
    require(a >= 0 && a < b && b < made.size(), "a coupling needs two different unknowns");
    made.couplings.emplace_back(a, b);
  }
  return made;
}

// Laplace's for None.
inline Approximation to_approximation(const py::object& spec) {
  if (spec.is_none()) return {};
  const std::vector<double> reference = to_vector<double>(spec.attr("reference"));
  return {to_enum<Approximation::Kind>(spec.attr("kind").cast<std::string>(),
                                       {"laplace", "focei", "importance"}),
          spec.attr("samples").cast<Index>(), spec.attr("seed").cast<std::uint64_t>(),
          Eigen::Map<const Eigen::VectorXd>(reference.data(), Index(reference.size()))};
}

// A table has a row for each start or summit: the values, and for a summit then its height, log
// likelihood, whether it converged, and its iterations.
inline constexpr Index kSummitFacts = 4;

inline std::vector<Eigen::VectorXd> rows_of(const Array<double>& table) {
  require(table.ndim() == 2, "starts and summits must be tables");
  std::vector<Eigen::VectorXd> rows;
  for (Index i = 0; i < table.shape(0); ++i)
    rows.emplace_back(Eigen::Map<const Eigen::VectorXd>(table.data(i), table.shape(1)));
  return rows;
}

inline Array<double> table_of(const std::vector<Summit>& summits, Index dimension) {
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

inline std::vector<Summit> to_summits(const Array<double>& table, Index d) {
  require(table.ndim() == 2 && table.shape(1) == d + kSummitFacts,
          "a table of summits has the wrong number of columns");
  std::vector<Summit> summits;
  for (const Eigen::VectorXd& row : rows_of(table))
    summits.push_back({row.head(d), row[d], row[d + 1], {}, row[d + 2] != 0, int(row[d + 3])});
  return summits;
}

inline Array<double> from_vector(const Eigen::VectorXd& vector) {
  return Array<double>(vector.size(), vector.data());
}

}  // namespace odevar::bindings
