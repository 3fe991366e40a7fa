// Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015). Each particle has its
// own parameters, which wander ever less from pass to pass, while the data select among them.
#pragma once

#include "odevar/filter/random_likelihood.hpp"
#include "odevar/problem/sets.hpp"

namespace odevar::detail {

class IteratedFiltering {
 public:
  // `widths` are the priors' sds in free coordinates.
  IteratedFiltering(const RandomPlan& plan, const std::vector<Prior>& priors,
                    std::vector<double> widths, Index particles)
      : plan_(plan),
        priors_(priors),
        widths_(std::move(widths)),
        is_initial_(priors.size(), true),
        swarm_(Index(priors.size()), round_up(particles, kTile)) {
    for (const RandomCourse& course : plan.courses) find_later_uses(course);
  }

  // Starts from a set of values. Writes the final swarm's mean and then its sd, in free
  // coordinates.
  void climb(Points start, int passes, std::uint64_t key, Workers& workers, double* out,
             Index stride) {
    // Of the priors' widths: how far the parameters wander in the first pass, and in the last.
    constexpr double kFirstReach = 0.5, kLastReach = 0.025;
    for (Index k = 0; k < swarm_.dimension; ++k) {
      // A value on its bound would be too far out to come back.
      const Prior& prior = priors_[k];
      const double free = prior.unconstrain(start(k, 0))[0];
      const bool is_on_bound = start(k, 0) <= prior.low || start(k, 0) >= prior.high;
      std::fill_n(swarm_.row(k), swarm_.count, is_on_bound ? std::clamp(free, -8.0, 8.0) : free);
    }
    for (int i = 0; i < passes; ++i) {
      const double reach = kFirstReach * std::pow(kLastReach / kFirstReach, i / (passes - 1.0));
      pass(reach, derive_key(key, Purpose::nested, i), workers);
    }
    for (Index k = 0; k < swarm_.dimension; ++k) {
      const double mean = out[k * stride] = mean_of(k);
      double squares = 0;
      for (Index i = 0; i < swarm_.count; ++i) squares += std::pow(swarm_.row(k)[i] - mean, 2);
      out[(swarm_.dimension + k) * stride] = std::sqrt(squares / double(swarm_.count));
    }
  }

 private:
  // A parameter that sets only the initial state must not wander afterwards, as nothing selects it.
  void find_later_uses(const RandomCourse& course) {
    std::vector<const Function*> functions{course.model.rhs.get(), course.randomness.drift.get(),
                                           course.randomness.gamma_sds.get(),
                                           course.observations.arguments.get()};
    for (const RandomCourse::Stop& stop : course.stops) functions.push_back(stop.state_after);
    for (const Trigger& each : course.model.triggers) {
      functions.insert(functions.end(), {each.state_after.get(), each.condition.get(),
                                         each.times.get(), each.captured.get()});
    }
    std::sort(functions.begin(), functions.end(), std::less<>());
    functions.erase(std::unique(functions.begin(), functions.end()), functions.end());
    for (const Function* function : functions) {
      if (!function) continue;
      const Graph& graph = *function->expression()->graph;
      for (const int id : graph.schedule(function->expression()->outputs)) {
        if (graph[id].op == Op::parameter) is_initial_[graph[id].index] = false;
      }
    }
  }

  double mean_of(Index k) const {
    return std::accumulate(swarm_.row(k), swarm_.row(k) + swarm_.count, 0.0) / double(swarm_.count);
  }

  void pass(double reach, std::uint64_t key, Workers& workers) {
    Sets centre(swarm_.dimension, 1);
    Pack unused = 0.0;
    for (Index k = 0; k < centre.dimension; ++k)
      centre.values[k] = priors_[k].constrain(mean_of(k), unused)[0];
    RandomRun run(plan_, centre.points());
    if (std::count(run.longest_steps.begin(), run.longest_steps.end(), 0.0)) return;
    run.swarm = {
        swarm_.dimension, [&](const FilterStage& stage, Index first, Rows& free, Rows& parameters) {
          wander(stage, derive_key(key, Purpose::move, stage.row), first, reach, free, parameters);
        }};
    ParticleFilter filter(plan_.plan, centre.points(), {swarm_.count, key}, workers, {},
                          run.motion());
    filter.run();
    // If all were lost, these are the ones that got furthest.
    const Cloud& cloud = filter.cloud();
    for (Index k = 0; k < swarm_.dimension; ++k) {
      for (Index i = 0; i < swarm_.count; ++i)
        swarm_.row(k)[i] = cloud.sigma.at(run.own_rows() + k, cloud.parent(i));
    }
  }

  void wander(const FilterStage& stage, std::uint64_t key, Index first_lane, double reach,
              Rows& free, Rows& parameters) const {
    const Index packs = free.packs();
    if (stage.row == 0) swarm_.points().load(first_lane, packs * kPack, packs, free);
    BlockDice dice;
    dice.start(key, first_lane, packs);
    for (Index k = 0; k < free.count(); ++k) {
      const double turns =
          double(is_initial_[k] ? plan_.courses.size() : plan_.plan.problem.rows());
      const double sd = is_initial_[k] && stage.leg > 0 ? 0 : reach * widths_[k] / std::sqrt(turns);
      dice.normals(sd, parameters[k]);
      Pack unused = 0.0;
      for (Index p = 0; p < packs; ++p)
        parameters[k][p] = priors_[k].constrain(free[k][p] += parameters[k][p], unused);
    }
  }

  const RandomPlan& plan_;
  const std::vector<Prior>& priors_;
  const std::vector<double> widths_;
  std::vector<bool> is_initial_;
  Sets swarm_;  // in free coordinates
};

}  // namespace odevar::detail
