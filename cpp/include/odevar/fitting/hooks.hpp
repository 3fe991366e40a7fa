// How a caller takes part in a fit. smc/sampler.hpp and posterior.hpp define what the hooks are
// given.
#pragma once

#include <functional>
#include <optional>

#include "odevar/error/error_model.hpp"
#include "odevar/solver/request.hpp"

namespace odevar {

class Sampler;
struct Sampled;
struct SamplerState;

// One of a fit's runs of the sampler. Equal runs give equal results.
struct Run {
  SolverRequest solver;
  ErrorModel error;
  Index unknowns, particles;
  std::string part;
};

using BatchLikelihood = std::function<void(Points, std::uint64_t key, double* log_likelihood)>;

using BatchGradient = std::function<void(Points, double* log_likelihood, double* slopes)>;

// Each is optional, and is called on the fit's own thread. An exception ends the fit.
struct FitHooks {
  // Stands in for the core's own likelihood, and must give the same numbers.
  std::function<BatchLikelihood(const SolverRequest&, const ErrorModel&)> likelihood = {};
  std::function<void(const Run&, Sampler&)> before_run = {};  // may resume the sampler
  std::function<void(const Run&, const SamplerState&)> after_stage = {};
  // May make a whole run by other means.
  std::function<std::optional<Sampled>(const Run&)> other_sampler = {};
  // Keep other results that took long to find.
  std::function<void(const Run&, const std::vector<double>&)> remember = {};
  std::function<std::optional<std::vector<double>>(const Run&)> recall = {};
  // Stands in for the core's Gradient of that plan, as it steers, and must give the same numbers.
  std::function<BatchGradient(const SolverRequest&, const ErrorModel&)> gradient = {};
  // Hears the share of the wanted effective draws that a run with no stages has.
  std::function<void(double)> progress = {};
};

}  // namespace odevar
