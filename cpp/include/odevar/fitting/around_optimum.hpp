// Draws of the unknowns that fit the data about as well as an optimum does.
//
// A normal distribution about the best fit knows nothing of bounds, ridges or unknowns that the
// data leave open. So it is only the sampler's first guess at the objective itself, as a density.
#pragma once

#include "odevar/fitting/guess.hpp"
#include "odevar/numerics/dense.hpp"
#include "odevar/optimize/uncertainty.hpp"
#include "odevar/smc/sampler.hpp"

namespace odevar {

struct PlausibleSets {
  Eigen::MatrixXd values;  // (unknowns, draws), equally weighted
  bool is_settled = true;  // if not, they may be too narrow
};

// Each of `modes`, which are best first, gets draws in proportion to the exponential of its
// height. `uncertainty` is the first one's.
ODEVAR_ENTRY PlausibleSets plausible_sets(Ascents& ascents, const std::vector<Summit>& modes,
                                          const Uncertainty& uncertainty, std::uint64_t seed);

#if ODEVAR_DEFINES(SAMPLER)
namespace detail {

// A prior with the same bounds and scale, which is flat wherever the data have a say. Towards an
// infinite bound it must end somewhere, which is at a few times the prior's width.
inline Prior flattened(const Prior& prior, double best, double sd) {
  constexpr double kWidths = 3, kSds = 10, kMostWidths = 100, kMostLogWidth = 10;
  if (prior.kind == Prior::Kind::loguniform) return prior;
  if (std::isfinite(prior.high - prior.low))
    return prior.is_stated_for_log && prior.low > 0 ? Prior::loguniform(prior.low, prior.high)
                                                    : Prior::uniform(prior.low, prior.high);
  const auto wide = [](double width, double offset, double seen) {
    const double least = kWidths * std::max(width, std::abs(offset));
    return seen < kInfinity ? std::clamp(kSds * seen, least, kMostWidths * least) : least;
  };
  if (prior.kind == Prior::Kind::lognormal && best > prior.low) {
    Prior wider = prior;
    const double above = best - prior.low;
    wider.b = std::min(wide(prior.b, std::log(above) - prior.a, sd / above), kMostLogWidth);
    return wider;
  }
  const auto [lower, upper] = bulk_of(prior);
  const double centre = 0.5 * (lower + upper);
  return Prior::normal(centre, wide(0.75 * (upper - lower), best - centre, sd), prior.low,
                       prior.high);
}

// Laplace's approximation in the sampler's coordinates.
inline Mode mode_at(Ascent& ascent, const std::vector<Prior>& priors, Eigen::VectorXd values) {
  constexpr double kLogisticPrecision = 0.3;  // of a flat prior between bounds, and about of a log
  const Index d = values.size();
  Eigen::MatrixXd precision = ascent.information(values);
  require(precision.size() > 0, "draws must start where the model can be solved");
  Eigen::VectorXd free(d), stretch(d), least(d);
  for (Index k = 0; k < d; ++k) {
    const Prior& prior = priors[k];
    // A bound is infinitely far out in these coordinates, and the mass lies about an sd inside.
    const double span = prior.is_on_logs() ? values[k] : ascent.linear.axes[k].width;
    const double margin = std::min(
        {0.7 / std::sqrt(std::abs(precision(k, k))), 0.25 * span, 0.25 * (prior.high - prior.low)});
    free[k] = prior.unconstrain(std::clamp(values[k], prior.low + margin, prior.high - margin))[0];
    const bool is_linear = prior.low == -kInfinity && prior.high == kInfinity;
    const auto value_at = [&](double u) {
      Pack unused = 0.0;
      return prior.constrain(u, unused)[0];
    };
    stretch[k] = is_linear ? 1 : (value_at(free[k] + 1e-3) - value_at(free[k] - 1e-3)) / 2e-3;
    least[k] = is_linear || prior.kind == Prior::Kind::lognormal ? 1 / (prior.b * prior.b)
                                                                 : kLogisticPrecision;
  }
  precision = stretch.asDiagonal() * precision * stretch.asDiagonal();
  precision.diagonal() += 1e-12 * precision.diagonal() + least;
  return {free, Cholesky(precision).inverse(), 0, 0, precision};
}

inline Target target_about(Ascents& ascents, Ascent& ascent, const Eigen::VectorXd& best,
                           const Eigen::VectorXd& sd) {
  std::vector<Prior> priors;
  for (Index k = 0; k < best.size(); ++k) {
    priors.push_back(flattened(ascents.unknowns.each[k], best[k], sd[k]));
    priors[k].is_stated_for_log = ascents.unknowns.each[k].is_stated_for_log;
  }
  // A posterior is a density already, which the flat priors only give coordinates.
  const bool is_density = ascents.objective == Objective::posterior;
  const std::any memo = memo_at(ascent, best);
  Target target{priors,
                [&ascent, priors, is_density, memo](Points sets, std::uint64_t, double* out) {
                  std::vector<Eigen::VectorXd> points(sets.count, Eigen::VectorXd(sets.dimension));
                  for (Index i = 0; i < sets.count; ++i) {
                    for (Index k = 0; k < sets.dimension; ++k) points[i][k] = sets(k, i);
                  }
                  const std::vector<double> heights = heights_at(ascent.on_values, points, memo);
                  for (Index i = 0; i < sets.count; ++i) {
                    out[i] = heights[i];
                    for (Index k = 0; is_density && k < sets.dimension; ++k)
                      out[i] -= log_prior_in(Objective::posterior, priors[k], sets(k, i))[0];
                  }
                }};
  const Mode mode = mode_at(ascent, priors, best);
  const double power = power_to_hold(mode, {priors}, 0, [&](Points sets) {
    std::vector<double> values(sets.count);
    target.likelihood(sets, 0, values.data());
    return values;
  });
  target.guess = approximate({mode}, {priors}, {held_by(mode, spread_of({priors}), power)});
  return target;
}

}  // namespace detail

ODEVAR_ENTRY PlausibleSets plausible_sets(Ascents& ascents, const std::vector<Summit>& modes,
                                          const Uncertainty& uncertainty, std::uint64_t seed) {
  constexpr Index kDraws = 1024, kFewestParticles = 2 * kSamplerUnit;
  constexpr double kMostSteps = 1e8;  // of the solver, before the sampler hurries: some seconds
  constexpr double kStepWork = 50;    // a typical step, as the sampler prices work
  constexpr Index kFewestSweeps = 40, kMostSweeps = 400;  // a posterior near normal needs the first
  const Index d = ascents.unknowns.size();
  require(!modes.empty() && modes[0].at.size() == d && uncertainty.sd.size() == d,
          "draws need a value and an sd for each unknown");
  Ascent& ascent = ascents.under(detail::roaming_solver(ascents, modes[0].at));
  const double before = ascent.steps();
  ascent.height_at(modes[0].at);
  const double steps = std::max(ascent.steps() - before, 1.0);
  // Where solves are dear, fewer particles that settle are better than many that do not.
  const double affordable = std::min(kMostSteps / (steps * kFewestSweeps) / kDraws, 1.0);
  std::vector<double> ends{0};
  for (const Summit& mode : modes)
    ends.push_back(ends.back() + std::exp(mode.height - modes[0].height));
  PlausibleSets out{Eigen::MatrixXd(d, kDraws)};
  for (std::size_t m = 0; m < modes.size(); ++m) {
    const Index first = Index(kDraws * (ends[m] / ends.back()));
    const Index count = Index(kDraws * (ends[m + 1] / ends.back())) - first;
    if (count == 0) continue;
    SamplerSettings settings;
    settings.particles =
        std::max(divide_up(Index(affordable * double(count)), kSamplerUnit) * kSamplerUnit,
                 kFewestParticles);
    settings.seed = derive_key(seed, Purpose::nested, Index(m));
    settings.chains = kSamplerUnit;
    settings.least_sweeps = kFewestSweeps;
    settings.most_sweeps = kMostSweeps;
    settings.most_work = kStepWork * kMostSteps * double(count) / kDraws;
    Target target = detail::target_about(ascents, ascent, modes[m].at, uncertainty.sd);
    target.prepare = [&](SamplerState&) { return kStepWork * steps; };
    Sampler sampler(std::move(target), settings, ascents.workers);
    sampler.run();
    const SamplerState& state = sampler.state();
    const Particles draws = sampler.draws();
    const bool has_draws = state.log_evidence > -kInfinity;
    out.is_settled &= has_draws && state.is_settled;
    for (Index i = 0; i < count; ++i) {
      for (Index k = 0; k < d; ++k) {
        out.values(k, first + i) =
            has_draws ? draws.points()(k, i * settings.particles / count) : modes[m].at[k];
      }
    }
  }
  return out;
}
#endif

}  // namespace odevar
