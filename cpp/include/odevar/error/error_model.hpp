// The models of the solver's error. Each is a header with a struct of settings, which has
//
//   kKind, from(fields), fields()   its name, and its settings as plain values
//   traits(states)                  what it needs of the solver, and its unknowns
//   validate(solver, states)
//   plain()                         the model that follows the same path, and takes it as exact
//   with_particles(count)           itself, with so many inner particles if it has any
//
// and an overload of make_tracker, which trackers.hpp includes. Nothing else needs to know which
// model it holds.
#pragma once

#include <variant>

#include "odevar/error/ensemble_error.hpp"
#include "odevar/error/kalman_error.hpp"
#include "odevar/error/markov_error.hpp"
#include "odevar/error/noise_particles.hpp"

namespace odevar {

using ErrorModel =
    std::variant<NoError, MarkovError, KalmanError, EnsembleError, detail::NoiseParticles>;

ODEVAR_ENTRY ErrorTraits traits_of(const ErrorModel& error, int states = 1);

inline StepNeeds needs_of(const ErrorModel& error) { return traits_of(error).needs; }

// How many parameters the error model adds to the problem's.
inline int hyperparameters(const ErrorModel& error) { return traits_of(error).unknowns; }

ODEVAR_ENTRY void validate(const ErrorModel& error, const Solver& solver, int states);
ODEVAR_ENTRY ErrorModel plain_form(const ErrorModel& error);
ODEVAR_ENTRY ErrorModel with_particles(const ErrorModel& error, int count);
ODEVAR_ENTRY ErrorFields fields_of(const ErrorModel& error);

template <std::size_t Position = 0>
ErrorModel error_from(const ErrorFields& fields) {
  if constexpr (Position == std::variant_size_v<ErrorModel>) {
    throw InputError("unknown error model '" + fields.kind + "'");
  } else {
    using Model = std::variant_alternative_t<Position, ErrorModel>;
    return fields.kind == Model::kKind ? Model::from(fields) : error_from<Position + 1>(fields);
  }
}

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY ErrorTraits traits_of(const ErrorModel& error, int states) {
  return std::visit([&](const auto& model) { return model.traits(states); }, error);
}

ODEVAR_ENTRY void validate(const ErrorModel& error, const Solver& solver, int states) {
  solver.validate();
  std::visit([&](const auto& model) { model.validate(solver, states); }, error);
}

ODEVAR_ENTRY ErrorModel plain_form(const ErrorModel& error) {
  return std::visit([](const auto& model) -> ErrorModel { return model.plain(); }, error);
}

ODEVAR_ENTRY ErrorModel with_particles(const ErrorModel& error, int count) {
  return std::visit([&](const auto& model) -> ErrorModel { return model.with_particles(count); },
                    error);
}

ODEVAR_ENTRY ErrorFields fields_of(const ErrorModel& error) {
  return std::visit([](const auto& model) { return model.fields(); }, error);
}
#endif

}  // namespace odevar
