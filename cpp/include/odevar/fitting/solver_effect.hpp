// How far the solver moves a posterior, measured against the one that an accurate solver gives.
#pragma once

#include "odevar/fitting/marginal.hpp"
#include "odevar/fitting/with_ensemble.hpp"

namespace odevar {

struct SolverEffect {
  using Fault = SolverFault;

  Reference reference;       // at draws that the solver has not misplaced
  SolverRequest sufficient;  // a solver whose error would not matter
  std::vector<Comparison> parameters = {};
  Fault fault = Fault::none;
  Index culprit = 0;  // the parameter that shows the fault
};

namespace detail {

// Equal, if none is finite.
inline std::vector<double> weights_towards(const std::vector<double>& target,
                                           std::vector<double> own) {
  double peak = -kInfinity, total = 0;
  for (std::size_t i = 0; i < own.size(); ++i) peak = std::max(peak, own[i] = target[i] - own[i]);
  for (double& weight : own) total += weight = std::isfinite(peak) ? std::exp(weight - peak) : 1;
  for (double& weight : own) weight /= total;
  return own;
}

inline std::vector<double> equal_weights(Index count) {
  return std::vector<double>(count, 1 / double(count));
}

inline int order_of(const SolverRequest& solver) {
  constexpr int kOrders[] = {1, 2, 3, 4, 5, 4};  // by Method
  return kOrders[int(solver.solver().method)];
}

// Tries a few finer solvers, and beyond them extrapolates by the method's order.
inline SolverRequest sufficient_solver(SolverRequest solver, ErrorModel error,
                                       const Reference& reference, const Problem& problem) {
  if (traits_of(error).is_random) error = plain_form(error);
  std::vector<SolverRequest> finer = refinements(solver, problem);
  if (solver.step > 0) finer.resize(std::min<std::size_t>(finer.size(), 3));
  double gap = 0;
  for (std::size_t i = 1; i < finer.size(); ++i) {
    if ((gap = reference.gap(solver = finer[i], error)) < kNegligibleGap) return solver;
  }
  if (solver.step == 0 || gap == 0) return solver;
  const int order = order_of(solver) + needs_of(error).better_solution;
  solver.step = round_down(solver.step * std::pow(kNegligibleGap / gap, 1.0 / order));
  return solver;
}

inline std::optional<Sampled> sample_accurately(const Sampling& sampling,
                                                const Reference& reference) {
  if (sampling.problem.parameters == 0) return {};
  Sampling smaller = sampling;
  smaller.earlier.reset();
  smaller.settings.particles =
      std::max<Index>(sampling.settings.particles / kSamplerUnit / 4, 4) * kSamplerUnit;
  const RoughSolver rough(sampling, {});
  const ErrorModel plain = without_solver_error(sampling.problem);
  try {
    SolverRequest solver = reference.refine(rough.solver, plain);
    const Sampling led = led_to_modes(smaller, rough, solver, plain, true);
    return sample_soundly(led, solver, plain);
  } catch (const FitError& error) {
    if (error.reason != FitError::Reason::no_survivors) throw;
    return {};
  }
}

inline SolverEffect::Fault fault_of(const Comparison& c) {
  constexpr double kMostOutside = 0.12, kMostWidening = 2.8, kMostCoreWidening = 2,
                   kMostSdRatio = 10;
  using Fault = SolverEffect::Fault;
  if (c.outside > kMostOutside) return Fault::misplaced;
  if (c.widening > kMostWidening && c.core_widening > kMostCoreWidening) return Fault::widened;
  return c.sd_ratio > kMostSdRatio ? Fault::scattered : Fault::none;
}

}  // namespace detail

// An ensemble follows the data, so it is compared with itself under a finer solver.
inline SolverEffect effect_on_ensemble(const Sampling& sampling, const Sampled& posterior,
                                       const ErrorModel& error) {
  SolverEffect effect{Reference(sampling, posterior, false), posterior.solver};
  const Sets sets = select(posterior.sets.points(), spaced(posterior.sets.count, 32));
  double worst = 0;
  for (const double shift : shifts_by_solver(sampling, posterior.solver, error, sets)) {
    if (std::abs(shift) > worst) effect.culprit = Index(effect.parameters.size());
    worst = std::max(worst, std::abs(shift));
    effect.parameters.push_back(detail::shifted_by(shift));
  }
  if (worst > detail::kMostMisplacement) effect.fault = SolverEffect::Fault::misplaced;
  if (worst > 2 * kNegligibleShift) {
    const double share = kNegligibleShift / worst;
    SolverRequest& finer = effect.sufficient;
    if (finer.rtol > 0) finer.rtol = round_down(share * finer.rtol);
    if (finer.step > 0)
      finer.step = round_down(std::pow(share, 1.0 / detail::order_of(finer)) * finer.step);
  }
  return effect;
}

// A solver that the fit chose in full has been checked on the way, and need not be `given`.
inline SolverEffect measure_effect(const Sampling& sampling, const Sampled& posterior,
                                   const ErrorModel& error, bool is_given) {
  using Fault = SolverEffect::Fault;
  const Reference reference(sampling, posterior);
  SolverEffect effect{reference, posterior.solver};
  if (reference.is_out_of_reach) {
    effect.fault = Fault::out_of_reach;
    return effect;
  }
  Sets sets = reference.sets, accurate = sets;
  const std::vector<double> own = select(posterior.log_likelihood, reference.part);
  std::vector<double> weights = detail::weights_towards(reference.values, own);
  const bool is_cut = is_given && underrated_sets(sampling, posterior, error).count > 0;
  const bool matters = is_cut || !(gap_between(reference.values, own) < kNegligibleGap);
  if (matters) {
    effect.sufficient =
        detail::sufficient_solver(posterior.solver, error, reference, sampling.problem);
    const std::vector<Index> part = spaced(posterior.sets.count, 1024);
    sets = accurate = select(posterior.sets.points(), part);
    weights = detail::weights_towards(reference.at(sets, reference.rtol),
                                      select(posterior.log_likelihood, part));
    // Reweighting cannot reach mass that the draws do not cover.
    const double effective =
        1 / std::inner_product(weights.begin(), weights.end(), weights.begin(), 0.0);
    const bool is_reached = !is_cut && effective > 0.7 * double(sets.count);
    if (const auto anew =
            is_reached ? std::nullopt : detail::sample_accurately(sampling, reference)) {
      sets = posterior.sets;
      accurate = anew->sets;
      weights = detail::equal_weights(accurate.count);
      effect.reference = Reference(sampling, *anew);
    }
  }
  for (Index k = 0; k < sampling.problem.parameters; ++k) {
    effect.parameters.push_back(
        compare({sets.row(k), detail::equal_weights(sets.count)}, {accurate.row(k), weights}));
    if (!matters || effect.fault != Fault::none) continue;
    effect.fault = detail::fault_of(effect.parameters.back());
    effect.culprit = k;
  }
  const auto is_finite = [](double value) { return std::isfinite(value); };
  if (std::none_of(reference.values.begin(), reference.values.end(), is_finite))
    effect.fault = Fault::impossible;
  return effect;
}

}  // namespace odevar
