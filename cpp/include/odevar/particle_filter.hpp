// The filter of Toyota and Miyatake in one call.
#pragma once

#ifndef ODEVAR_COMPILED
#include "odevar/compiling/filtering.hpp"
#endif

#include "odevar/filter/filter.hpp"
#include "odevar/model/functor.hpp"
#include "odevar/model/make_tape.hpp"
#include "odevar/numerics/draws.hpp"
#include "odevar/observation/linear_gaussian.hpp"
#include "odevar/problem/parameters.hpp"

namespace odevar {

struct Filtered {
  double log_evidence = 0;
  double log_evidence_error = 0;  // the likely distance to the exact value
  std::vector<ObservationReport> rows;
  Index particles = 0;
  Index distinct = 0;         // sets of parameters among the final particles
  std::vector<double> draws;  // (parameters, particles), equally weighted

  Draws parameter(Index k) const { return detail::draws_of(k, draws, particles); }
  // If not, the filter has collapsed, and its log evidence is probably too low.
  bool is_sound() const { return log_evidence_error <= 1; }
};

// Algorithm 1 if every parameter is known, and Algorithm 2 if any has a prior. Throws
// std::runtime_error if every particle is lost.
ODEVAR_ENTRY Filtered particle_filter(const Problem& problem, const Parameters& parameters,
                                      const Solver& solver, const ErrorModel& error,
                                      const FilterSettings& settings, Workers& workers);

#if ODEVAR_DEFINES(SOLVING)
namespace detail {

inline Sets sets_to_filter(const Problem& problem, const Parameters& parameters,
                           const FilterSettings& settings, Workers& workers) {
  if (parameters.size() != problem.parameters) {
    throw InputError("the problem's number of parameters is " + std::to_string(problem.parameters) +
                     ", but that of the values and priors is " + std::to_string(parameters.size()));
  }
  require(settings.particles >= 1 && settings.particles <= kMaxParticles,
          "particles must be from 1 to 2,000,000,000");
  require(settings.ess_threshold >= 0 && settings.ess_threshold <= 1,
          "ess_threshold is a share of the particles, from 0 to 1");
  return parameters.draw(settings.particles, settings.seed, workers);
}

inline std::string describe_loss(const ParticleFilter& filter) {
  const Failure failure = filter.failure();
  const std::string column = " in column " + std::to_string(failure.column);
  const std::string why =
      failure.cause == Cause::invalid_argument   ? "a mean or a spread is out of range" + column
      : failure.cause == Cause::impossible_value ? "the value is impossible" + column
      : failure.cause == Cause::error_overflow   ? "sigma overflowed. Lower shape * scale"
      : failure.cause == Cause::none             ? "none has any weight left"
                                                 : "the solve failed. solve() can tell why";
  return "every particle was lost at row " + std::to_string(filter.reports().size() - 1) +
         " of the data: " + why;
}

inline Filtered run_filter(const Plan& plan, const Parameters& parameters,
                           const FilterSettings& settings, Workers& workers,
                           Ancestry* ancestry = nullptr) {
  const Sets sets = sets_to_filter(plan.problem, parameters, settings, workers);
  ParticleFilter filter(plan, sets.points(), settings, workers);
  if (ancestry) filter.record_into(*ancestry);
  filter.run();
  if (filter.log_evidence() == -kInfinity) throw std::runtime_error(describe_loss(filter));

  std::vector<double> repeats;
  for (int n = 0; n < filter.repeats_needed(); ++n) {
    FilterSettings own = settings;
    own.seed = derive_key(settings.seed, Purpose::nested, n);
    const Sets others = parameters.draw(own.particles, own.seed, workers);
    ParticleFilter again(plan, others.points(), own, workers);
    again.run();
    repeats.push_back(again.log_evidence());
  }
  std::vector<double> draws(sets.dimension * settings.particles);
  const Index distinct = filter.final_parameters(draws.data());
  return {filter.log_evidence(),
          filter.log_evidence_error(repeats),
          filter.reports(),
          settings.particles,
          distinct,
          std::move(draws)};
}

}  // namespace detail

ODEVAR_ENTRY Filtered particle_filter(const Problem& problem, const Parameters& parameters,
                                      const Solver& solver, const ErrorModel& error,
                                      const FilterSettings& settings, Workers& workers) {
  return detail::run_filter(Plan(problem, solver, error), parameters, settings, workers);
}
#endif

}  // namespace odevar
