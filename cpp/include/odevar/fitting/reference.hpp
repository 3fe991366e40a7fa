// The accurate likelihood at a few posterior draws, against which solvers are tried.
#pragma once

#include "odevar/fitting/from_modes.hpp"
#include "odevar/numerics/dense.hpp"

namespace odevar {

// A mean gap in log likelihood this small moves a mean by about as many posterior sds.
inline constexpr double kNegligibleGap = 0.05;

inline double gap_between(const std::vector<double>& first, const std::vector<double>& second) {
  double total = 0;
  for (std::size_t i = 0; i < first.size(); ++i) {
    if (first[i] != second[i]) total += std::min(std::abs(first[i] - second[i]), 1e3);
  }
  return total / static_cast<double>(first.size());
}

class Reference {
 public:
  std::vector<Index> part;  // of the posterior's draws
  Sets sets;
  bool stiff;
  double rtol;  // Precise data need a tighter tolerance than most, so it is found and not assumed.
  std::vector<double> values;
  bool is_out_of_reach = false;

  // Under chaos no solution is accurate, so none `is_solved`, and the values are the posterior's.
  Reference(const Sampling& sampling, const Sampled& posterior, bool is_solved = true)
      : part(spaced(posterior.sets.count, std::max<Index>(64, posterior.sets.count / 32))),
        sets(select(posterior.sets.points(), part)),
        stiff(posterior.solver.is_implicit()),
        rtol(std::clamp((posterior.solver.rtol > 0 ? posterior.solver.rtol : 1) / 30, 1e-12, 1e-5)),
        sampling_(&sampling),
        cap_(posterior.solver.max_steps) {
    std::vector<double> other = select(posterior.log_likelihood, part);
    values = is_solved ? at(sets, rtol) : other;
    while (gap_between(other, values) > kNegligibleGap && rtol > 1e-11) {
      std::vector<double> finer = at(sets, rtol / 30);
      const auto lost = those(sets.count, [&](Index i) {
        return std::isfinite(values[i]) && !std::isfinite(finer[i]);
      });
      if ((is_out_of_reach = 4 * Index(lost.size()) > sets.count)) break;
      other = std::exchange(values, std::move(finer));
      rtol /= 30;
    }
  }

  std::vector<double> at(const Sets& others, double tolerance) const {
    return sampling_
        ->probe(accurate_solvers(tolerance, stiff, caps_from(cap_).back()),
                detail::without_solver_error(sampling_->problem), others.points())
        .log_likelihood;
  }

  double gap(const SolverRequest& solver, const ErrorModel& error) const {
    return gap_between(sampling_->probe({solver}, error, sets.points()).log_likelihood, values);
  }

  // The first refinement whose error is negligible, or else the finest.
  SolverRequest refine(const SolverRequest& coarsest, const ErrorModel& error) const {
    const std::vector<SolverRequest> all = refinements(coarsest, sampling_->problem);
    return *std::find_if(all.begin(), all.end() - 1, [&](const SolverRequest& solver) {
      return gap(solver, error) < kNegligibleGap;
    });
  }

 private:
  const Sampling* sampling_;
  Index cap_;
};

// Good sets outside the posterior, at which its solver fails or errs badly. The posterior's own
// draws cannot show that, since they gather where the solver works.
inline Sets underrated_sets(const Sampling& sampling, const Sampled& posterior,
                            const ErrorModel& error) {
  constexpr Index kDistant = 192;
  const Index own = sampling.problem.parameters;
  if (own == 0) return {};
  const Sets nearby = posterior.nearby(sampling.own_priors(), 64, 3),
             distant = sampling.prior_draws(kDistant);
  Sets sets(nearby.dimension, nearby.count + kDistant);
  for (Index k = 0; k < sets.dimension; ++k) {
    double* rest = std::copy_n(nearby.row(k), nearby.count, sets.row(k));
    for (Index i = 0; i < kDistant; ++i)
      rest[i] = k < own ? distant.row(k)[i] : posterior.sets.row(k)[i % posterior.sets.count];
  }
  const SolverRequest& solver = posterior.solver;
  const SolversInTurn careful =
      accurate_solvers(much_finer_rtol(solver), solver.is_implicit(), kProbeSteps);
  const std::vector<double> values = sampling.probe({solver}, error, sets.points()).log_likelihood,
                            accurate =
                                sampling
                                    .probe(careful, detail::without_solver_error(sampling.problem),
                                           sets.points())
                                    .log_likelihood;
  std::vector<double> ranked(accurate.end() - kDistant, accurate.end());
  std::sort(ranked.rbegin(), ranked.rend());
  const double best = posterior.best(), most_shortfall = std::max(best - ranked[5], 10.0);
  return select(sets.points(), those(sets.count, [&](Index i) {
                  const double shortfall = std::max(best - accurate[i], 0.0);
                  return shortfall <= most_shortfall && values[i] < accurate[i] - 3 - shortfall;
                }));
}

// An adaptive solver that is accurate enough where the modes hold the most mass, so that the
// long run need not be repeated.
inline SolverRequest fit_for_modes(const Sampling& sampling, const Modes& found,
                                   const SolverRequest& solver, const ErrorModel& error) {
  constexpr Index kKept = 8;  // the likeliest, since others may have left a curved ridge
  if (found.modes.empty()) return solver;
  const Mode& mode = found.modes[0];
  const Eigen::MatrixXd root = detail::Cholesky(mode.covariance).root;
  RandomStream stream(derive_key(sampling.settings.seed, Purpose::ensemble), 0);
  std::vector<Eigen::VectorXd> points;
  for (Index i = 0; i < 4 * kKept; ++i) {
    Eigen::VectorXd normals(mode.at.size());
    for (double& normal : normals) normal = stream.normal()[0];
    points.push_back(mode.at + std::pow(0.8, double(i / 2)) * detail::product(root, normals));
  }
  const Sets sets = values_at(sampling.priors_under(error), points);
  const std::vector<double> values = sampling.probe({solver}, error, sets.points()).log_likelihood;
  std::vector<Index> near = those(
      sets.count, [&](Index i) { return values[i] > values.back() - 3 - double(sets.dimension); });
  if (near.empty()) return solver;
  near.resize(std::min<Index>(Index(near.size()), kKept));
  const Reference reference(sampling, {solver, select(sets.points(), near), select(values, near)});
  const bool will_do =
      reference.is_out_of_reach || reference.gap(solver, error) < 3 * kNegligibleGap;
  return will_do ? solver : reference.refine(solver, error);
}

// Refines an adaptive solver to suit the modes, and then for as long as it keeps the chains from
// good sets.
inline Sampled sample_soundly(const Sampling& first, SolverRequest solver,
                              const ErrorModel& error) {
  const auto sample_near_modes = [&](const Sampling& sampling) {
    if (auto sampled = sampling.by_other_means(solver, error)) return *sampled;
    if (auto updated = detail::update(sampling, solver, error)) return *updated;
    Modes modes = ModeSearch(sampling, solver, error).find();
    const SolverRequest finer = fit_for_modes(sampling, modes, solver, error);
    if (!(finer == solver)) modes = ModeSearch(sampling, finer, error).again(modes);
    return detail::sample_from(modes, sampling, finer, error);
  };
  for (Sampled posterior = sample_near_modes(first);;
       posterior = sample_near_modes(first.mindful_of(posterior))) {
    solver = posterior.solver;
    const Sets missed = underrated_sets(first, posterior, error);
    if (missed.count == 0) return posterior;
    if (first.probe({solver}, error, missed.points()).capped()) {
      solver.method = Method::rosenbrock;
    } else {
      solver.rtol = much_finer_rtol(solver);
    }
    if (solver == posterior.solver) return posterior;
  }
}

}  // namespace odevar
