// The search of Toyota and Miyatake: MarkovError's shape and scale by empirical Bayes.
#pragma once

#include "odevar/particle_filter.hpp"
// After the call's own header, which sets the levels of optimisation.
#include "odevar/filter/grid.hpp"

namespace odevar {

// Every shape is tried with every scale.
struct GammaGrid {
  std::vector<double> shapes;
  std::vector<double> scales = {};  // none means 1 / shape
  std::vector<double> sigma0 = {};  // as in MarkovError
  bool diagonal = false;            // likewise
};

struct Search {
  Eigen::MatrixXd log_evidence;  // (shapes, scales); -inf where every particle is lost
  MarkovError best;
  double log_evidence_error = 0;  // at the best point

  // If not, the best point's filter has collapsed, and the ranking may be wrong too.
  bool is_sound() const { return log_evidence_error <= 1; }
};

// Each value is what particle_filter gives with the same settings. Throws std::runtime_error if
// every particle is lost at every point.
ODEVAR_ENTRY Search tune(const Problem& problem, const Parameters& parameters, const Solver& solver,
                         const GammaGrid& grid, const FilterSettings& settings, Workers& workers);

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Search tune(const Problem& problem, const Parameters& parameters, const Solver& solver,
                         const GammaGrid& grid, const FilterSettings& settings, Workers& workers) {
  require(!grid.shapes.empty(), "tune needs at least one shape");
  const Index width = std::max<Index>(Index(grid.scales.size()), 1);
  std::vector<double> scales;
  for (const double shape : grid.shapes) {
    if (grid.scales.empty()) scales.push_back(1 / shape);
    scales.insert(scales.end(), grid.scales.begin(), grid.scales.end());
  }
  Search search{Eigen::MatrixXd(Index(grid.shapes.size()), width),
                {1, 0, grid.sigma0, grid.diagonal}};
  const Sets sets = detail::sets_to_filter(problem, parameters, settings, workers);
  std::vector<double> values(scales.size());
  detail::evaluate_by_shape(problem, solver, search.best, sets.points(), settings, grid.shapes,
                            scales, workers, values.data());
  for (Index i = 0; i < Index(values.size()); ++i)
    search.log_evidence(i / width, i % width) = values[i];
  const Index best = std::max_element(values.begin(), values.end()) - values.begin();
  search.best.shape = grid.shapes[best / width];
  search.best.scale = scales[best];
  search.log_evidence_error =
      particle_filter(problem, parameters, solver, search.best, settings, workers)
          .log_evidence_error;
  return search;
}
#endif

}  // namespace odevar
