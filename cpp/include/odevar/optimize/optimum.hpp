// The best fit, and how well the data determine it.
#pragma once

#include "odevar/optimize/search.hpp"

namespace odevar {

struct Uncertainty {
  Eigen::VectorXd sd;     // infinite for an unknown that the data leave open
  Eigen::VectorXd alone;  // the sd if all the others were known
  Eigen::MatrixXd correlation;
};

// The inverse of an information matrix that may be singular. `spans` are changes that count as
// large.
inline Uncertainty uncertainty_of(const Eigen::MatrixXd& information,
                                  const Eigen::VectorXd& spans) {
  // Far above the square of the slopes' error, and far below what is of any use to know.
  constexpr double kRidge = 1e-10;
  constexpr double kLeastEffect = 1e-3;  // of a whole span, in sds
  const Index d = spans.size();
  Uncertainty out{Eigen::VectorXd::Constant(d, kInfinity), Eigen::VectorXd::Constant(d, kInfinity),
                  Eigen::MatrixXd::Identity(d, d)};
  for (Index k = 0; k < information.rows(); ++k) {
    const double root = std::sqrt(information(k, k));
    if (root * spans[k] > kLeastEffect) out.alone[k] = 1 / root;
  }
  Eigen::MatrixXd scaled = out.correlation;
  for (Index j = 0; j < d; ++j) {
    for (Index i = 0; i < j; ++i) {
      if (std::isfinite(out.alone[i] * out.alone[j]))
        scaled(j, i) = scaled(i, j) = information(i, j) * out.alone[i] * out.alone[j];
    }
  }
  // A variance that depends on the ridge is one that only the ridge holds.
  for (double ridge = kRidge; ridge < 1e3; ridge *= 100) {
    const Eigen::MatrixXd identity = Eigen::MatrixXd::Identity(d, d);
    Eigen::MatrixXd inverses[2];
    for (int i = 0; i < 2; ++i) {
      const Eigen::LLT<Eigen::MatrixXd> cholesky(
          Eigen::MatrixXd(scaled + (1 + 3 * i) * ridge * identity));
      if (cholesky.info() == Eigen::Success) inverses[i] = cholesky.solve(identity);
    }
    if (inverses[0].size() == 0 || inverses[1].size() == 0) continue;
    const Eigen::MatrixXd& inverse = inverses[0];
    for (Index j = 0; j < d; ++j) {
      if (inverse(j, j) < 1.5 * inverses[1](j, j))
        out.sd[j] = out.alone[j] * std::sqrt(inverse(j, j));
      for (Index i = 0; i < d; ++i)
        out.correlation(i, j) = inverse(i, j) / std::sqrt(inverse(i, i) * inverse(j, j));
    }
    break;
  }
  return out;
}

struct Optimum {
  std::vector<Summit> starts;  // where each ended, best first; empty if none could be solved
  Uncertainty uncertainty = {};
  SolverRequest solver = {};  // that suits the best
};

// Polishes the best few summits of a search under ever finer solvers.
ODEVAR_ENTRY Optimum conclude(Ascents& ascents, std::vector<Summit> summits);

// The best fit within the priors' bounds. What `solver` leaves out is chosen.
inline Optimum optimize(const Problem& problem, const Unknowns& unknowns,
                        const SearchSettings& settings, Workers& workers,
                        const SolverRequest& solver = {}, const ErrorModel& error = NoError{},
                        Objective objective = Objective::likelihood) {
  Ascents ascents(problem, solver, error, unknowns, objective, workers);
  OptimumSearch search(ascents, settings);
  while (!search.done()) search.advance();
  return conclude(ascents, search.summits());
}

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY Optimum conclude(Ascents& ascents, std::vector<Summit> summits) {
  constexpr Index kFinalists = 3;
  const auto polish = [&](Index count, double rtol, const ClimbSettings& settings) {
    std::vector<Index> chosen;
    for (Index i = 0; i < Index(summits.size()) && Index(chosen.size()) < count; ++i) {
      const bool is_new =
          i == 0 || summits[i].height < summits[chosen.back()].height - 0.1 * kSameHeight;
      if (is_new && summits[i].height > summits[0].height - 1) chosen.push_back(i);
    }
    const SolverRequest solver = ascents.solver_for(summits[0].at, rtol);
    std::vector<Start> starts;
    for (Index i : chosen) starts.push_back({summits[i].at});
    std::vector<Summit> polished = ascents.under(solver).run(starts, settings);
    for (std::size_t i = 0; i < chosen.size(); ++i) {
      Summit& summit = summits[chosen[i]];
      polished[i].converged |=
          summit.converged && polished[i].height < summit.height + 0.1 * kSameHeight;
      polished[i].iterations += summit.iterations;
      if (polished[i].height > -kInfinity) summit = std::move(polished[i]);
    }
    sort_by_height(summits);
    return solver;
  };
  if (summits.empty()) return {};
  ascents.remeasure(summits, kCarefulRtol);
  sort_by_height(summits);
  polish(kFinalists, kCarefulRtol, {1e-4, 100});
  std::vector<Summit> others(summits.begin() + 1, summits.end());
  summits.resize(1);
  const SolverRequest solver = polish(1, 0, {1e-7, 5});
  // The coarser solver may have flattered some of the others.
  const auto rest = std::find_if(others.begin(), others.end(), [&](const Summit& other) {
    return other.height <= summits[0].height;
  });
  summits.insert(summits.end(), others.begin(), rest);
  if (summits.size() > 1) ascents.remeasure(summits, 0);
  summits.insert(summits.end(), rest, others.end());
  sort_by_height(summits);
  if (summits[0].height == -kInfinity) return {};
  Ascent& ascent = ascents.under(solver);
  ascent.touch_zero(summits[0]);
  Eigen::VectorXd spans = summits[0].at.cwiseAbs();
  for (Index k = 0; k < spans.size(); ++k)
    spans[k] = std::max(spans[k], ascent.linear.axes[k].width);
  const Uncertainty uncertainty = uncertainty_of(ascent.information(summits[0].at), spans);
  return {std::move(summits), uncertainty, solver};
}
#endif

}  // namespace odevar
