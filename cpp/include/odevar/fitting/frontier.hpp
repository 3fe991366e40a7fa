// Asks whether the posterior goes on where the particles end. At a corner or a sharp turn of a thin
// ridge they can stop for good, and nothing in their own mixing shows it. A climb with one unknown
// held beyond them gets past, and Laplace's approximation over the others tells what lies there.
#pragma once

#include "odevar/fitting/mode_search.hpp"

namespace odevar {

class Frontier {
 public:
  Frontier(const Sampling& sampling, const SolverRequest& solver, const ErrorModel& error)
      : unknowns_{sampling.priors_under(error), sampling.couplings},
        plan_(sampling.problem, solver.solver(), error),
        surface_(plan_, free_chart(unknowns_), sampling.workers) {
    for (int k = 0; k < sampling.problem.parameters; ++k) {
      for (const double side : {-1, 1}) untried_.push_back({k, side});
    }
  }

  // Free points, spread over the mass that the particles lack. None if they lack nothing. An end
  // gets them once: if the particles then leave it, they have done so by moves.
  std::vector<Eigen::VectorXd> pioneers(Points free, double log_evidence) {
    std::vector<Trail> trails = set_out(free, log_evidence);
    follow(trails);
    std::vector<const Trail*> open;
    untried_.clear();
    for (const Trail& trail : trails) {
      trail.mass > kLeastMass ? open.push_back(&trail) : untried_.push_back(trail.end);
    }
    std::vector<Start> starts;
    for (const Trail* trail : open)
      spread_over(*trail, free, divide_up(free.count, kParticlesForOne * Index(open.size())),
                  starts);
    std::vector<Eigen::VectorXd> points;
    for (const Summit& summit : climb(surface_, starts, kReturnToRidge))
      points.push_back(summit.at);
    return points;
  }

 private:
  // Beyond the last of a thousand sound particles lies a fifth of this, and less a step further.
  static constexpr double kLeastMass = 5e-3;
  static constexpr double kStep = 0.3;  // in sds. A climb finds the ridge again from so far off.
  static constexpr Index kParticlesForOne = 8;  // pioneer. A bend needs tens of them at each end.
  static inline const ClimbSettings kClimb{0.05, 30}, kReturnToRidge{0.05, 3};

  struct End {
    int coordinate;
    double side;
  };
  // The part of the posterior within half a step of a held value.
  struct Slab {
    Eigen::VectorXd summit;
    double mass;
  };
  struct Trail {
    End end;
    double step;
    Eigen::VectorXd at;  // the farthest point so far
    // The approximation can be off by a large factor, so it is gauged on a slab among the
    // particles.
    std::vector<Index> inner_particles;
    Eigen::VectorXd inner_summit = {};
    double log_unit = 0;  // what it would make of the whole posterior
    std::vector<Slab> slabs = {};
    double mass = 0;
  };

  double log_mass_of_slab(Summit summit, const Trail& trail) const {
    if (summit.curvature.size() == 0) return -kInfinity;
    const int k = trail.end.coordinate;
    summit.curvature.row(k).setZero();
    summit.curvature.col(k).setZero();
    summit.curvature(k, k) = std::exp(kLogTwoPi) / (trail.step * trail.step);
    const auto mode = laplace_at(summit, surface_.chart);
    return mode ? mode->log_mass : -kInfinity;
  }

  // Each begins at the farthest particle.
  std::vector<Trail> set_out(Points free, double log_evidence) {
    constexpr double kInnerShare = 0.1;
    const Index count = free.count;
    std::vector<Trail> trails;
    std::vector<Start> inner;
    for (const End& end : untried_) {
      const Eigen::ArrayXd row =
          end.side * Eigen::Map<const Eigen::ArrayXd>(free.data + end.coordinate * count, count);
      std::vector<Index> order = spaced(count, count);
      std::stable_sort(order.begin(), order.end(),
                       [&](Index a, Index b) { return row[a] > row[b]; });
      const Index gauged = order[Index(kInnerShare * double(count))];
      const double step = kStep * std::sqrt((row - row.mean()).square().mean());
      const auto is_within = [&](Index i) { return std::abs(row[i] - row[gauged]) <= step / 2; };
      trails.push_back({end, end.side * step, column_of(free, order[0]), those(count, is_within)});
      inner.push_back({column_of(free, gauged), end.coordinate});
    }
    const std::vector<Summit> summits = climb(surface_, inner, kClimb);
    for (std::size_t i = 0; i < trails.size(); ++i) {
      Trail& trail = trails[i];
      trail.inner_summit = summits[i].at;
      const double share = double(trail.inner_particles.size()) / double(count);
      // An inner climb that stopped short would make all else look heavy.
      trail.log_unit =
          std::max(log_evidence, log_mass_of_slab(summits[i], trail) - std::log(share));
    }
    return trails;
  }

  // Outwards from every end, step by step, until what is found is negligible.
  void follow(std::vector<Trail>& trails) {
    constexpr int kMostSteps = 30;
    constexpr double kMostLogMass = 100;  // against overflow
    constexpr double kNegligible = 0.02;  // of the mass so far, or of the least that counts
    std::vector<Index> going =
        those(Index(trails.size()), [&](Index i) { return trails[i].step != 0; });
    for (int steps = 0; steps < kMostSteps && !going.empty(); ++steps) {
      std::vector<Start> starts;
      for (const Index i : going) {
        Start& start = starts.emplace_back(Start{trails[i].at, trails[i].end.coordinate});
        start.at[start.held] += trails[i].step;
      }
      const std::vector<Summit> summits = climb(surface_, starts, kClimb);
      std::vector<Index> still;
      for (std::size_t i = 0; i < going.size(); ++i) {
        Trail& trail = trails[going[i]];
        const double mass =
            std::exp(std::min(log_mass_of_slab(summits[i], trail) - trail.log_unit, kMostLogMass));
        if (!(mass > kNegligible * std::max(trail.mass, kLeastMass))) continue;
        trail.slabs.push_back({trail.at = summits[i].at, mass});
        trail.mass += mass;
        still.push_back(going[i]);
      }
      going = std::move(still);
    }
  }

  // Each lies about its slab's summit as a particle lies about the inner one. At the summits
  // themselves they would all be alike, and spoil the fit of the proposals.
  static void spread_over(const Trail& trail, Points free, Index count,
                          std::vector<Start>& starts) {
    const int k = trail.end.coordinate;
    double passed = 0;
    auto slab = trail.slabs.begin();
    for (Index i = 0; i < count; ++i) {
      const double place = (double(i) + 0.5) / double(count) * trail.mass;
      while (place > passed + slab->mass && slab + 1 != trail.slabs.end()) passed += slab++->mass;
      const Index model = trail.inner_particles[i % trail.inner_particles.size()];
      starts.push_back({slab->summit + column_of(free, model) - trail.inner_summit, k});
      starts.back().at[k] = slab->summit[k] + ((place - passed) / slab->mass - 0.5) * trail.step;
    }
  }

  const Unknowns unknowns_;
  const Plan plan_;
  Surface surface_;
  std::vector<End> untried_;
};

}  // namespace odevar
