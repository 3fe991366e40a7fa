// Measures the amplification of error, from a pair of solves for each set.
#pragma once

#include "odevar/likelihood/accuracy.hpp"
#include "odevar/likelihood/amplification.hpp"

namespace odevar {

namespace detail {

class PairedSolves final : public StepListener {
 public:
  static constexpr Index kPairs = kTile / 2;

  PairedSolves(const Plan& plan, Index experiment)
      : grid_(plan.grids[experiment]),
        integrator_(plan.problem.experiments[experiment].model, grid_, plan.solver, plan.needs) {
    integrator_.share_steps(2);
  }

  void on_step(const Step& step) override { extents_.follow(step); }

  // Each set fills two lanes of `parameters`. Keeps in `found` whatever is larger than it holds.
  void measure(const Rows& parameters, Index count, Amplification* found) {
    integrator_.bind(parameters);
    integrator_.start();
    extents_.start(integrator_.state().count(), parameters.packs());
    std::vector<std::vector<double>> factors(count);
    std::vector<double> times(count, kInfinity);
    bool is_nudged = false;
    nudge();
    for (const Leg& leg : grid_.legs) {
      if (leg.settles) break;
      integrator_.advance(leg, *this);
      // Once more, for states that began at zero.
      if (leg.time > grid_.begin() && !std::exchange(is_nudged, true)) nudge();
      for (Index i = 0; i < count; ++i) {
        factors[i].push_back(factor_at(2 * i));
        if (factors[i].back() > Amplification::kChaotic)
          times[i] = std::min(times[i], leg.time - grid_.begin());
      }
    }
    for (Index i = 0; i < count && !factors[i].empty(); ++i) {
      constexpr double kLeastGrowth = 15, kPastAnyDrift = 1e6;  // a drift grows 2.3-fold
      const double early = median_of_quarter(factors[i], 1),
                   late = median_of_quarter(factors[i], 3);
      const double factor = late > std::min(kLeastGrowth * early, kPastAnyDrift) ? late : 0;
      const double range = extents_.mean_squared_range(2 * i / kPack)[2 * i % kPack];
      if (factor >= found[i].factor) found[i] = {factor, times[i], range};
    }
  }

 private:
  // A pair is far apart for a moment whenever one spikes before the other.
  static double median_of_quarter(const std::vector<double>& all, Index quarter) {
    const Index count = Index(all.size());
    std::vector<double> part(all.begin() + quarter * count / 4,
                             all.begin() + divide_up((quarter + 1) * count, 4));
    std::sort(part.begin(), part.end());
    return part[(part.size() - 1) / 2];
  }

  void nudge() {
    Rows& x = integrator_.edit_state();
    for (Index i = 0; i < x.count(); ++i) {
      const double size = Amplification::kNudge * (double(scramble(i) % 1000) / 500 - 1);
      for (Index lane = 1; lane < x.packs() * kPack; lane += 2) x.at(i, lane) *= 1 + size;
    }
  }

  // 0 for a pair that has failed.
  double factor_at(Index lane) const {
    const Rows& x = integrator_.state();
    double largest = 0;
    for (Index i = 0; i < x.count(); ++i) {
      const double range = extents_.range(i, lane / kPack)[lane % kPack];
      const double size = std::max(range, 1e-3 * std::abs(x.at(i, lane)));
      if (range > 0)
        largest = std::max(largest, std::abs(x.at(i, lane + 1) - x.at(i, lane)) / size);
    }
    return largest / Amplification::kNudge;
  }

  const TimeGrid& grid_;
  Integrator integrator_;
  Extents extents_;
};

}  // namespace detail

// For each set, in the experiment that amplifies most. The solver must be adaptive.
ODEVAR_ENTRY std::vector<Amplification> amplifications(const Problem& problem, const Solver& solver,
                                                       Points sets, Workers& workers);

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY std::vector<Amplification> amplifications(const Problem& problem, const Solver& solver,
                                                       Points sets, Workers& workers) {
  constexpr Index kPairs = detail::PairedSolves::kPairs;
  const Plan plan(problem, solver, NoError{});
  std::vector<Amplification> found(sets.count);
  sets.dimension = problem.parameters;
  workers.for_each(divide_up(sets.count, kPairs), [&](Index block, int) {
    const Index first = block * kPairs, count = std::min(kPairs, sets.count - first);
    std::vector<Index> twice;
    for (Index lane = 0; lane < 2 * count; ++lane) twice.push_back(first + lane / 2);
    Rows parameters;
    select(sets, twice).points().load(0, 2 * count, packs_for(2 * count), parameters);
    for (Index experiment = 0; experiment < Index(plan.grids.size()); ++experiment)
      detail::PairedSolves(plan, experiment).measure(parameters, count, &found[first]);
  });
  return found;
}
#endif

}  // namespace odevar
