// Moves a filter's particles by the model's own noise. Each carries its states.
#pragma once

#include <atomic>

#include "odevar/filter/mover.hpp"
#include "odevar/observation/density.hpp"
#include "odevar/problem/diagnosis.hpp"
#include "odevar/random/random_plan.hpp"

namespace odevar::detail {

// Parameters that ride with the particles, and wander. Their rows follow the others.
struct Swarm {
  Index dimension = 0;
  // Before a block sets out on a leg: moves its rows, and writes the parameters that they stand
  // for.
  std::function<void(const FilterStage&, Index first_lane, Rows& own, Rows& parameters)> move;
};

struct RandomRun {
  const RandomPlan& plan;
  std::optional<Swarm> swarm = {};
  std::vector<double> longest_steps = {};  // for each experiment; 0 if none is short enough
  std::atomic<Index> steps{0};             // so far, of the first particle's block

  // The steps suit most of `sets`.
  RandomRun(const RandomPlan& of, Points sets);

  Index own_rows() const {
    Index most = 0;
    for (const RandomCourse& course : plan.courses)
      most = std::max<Index>(most, course.carried_rows());
    return most;
  }

  // It must outlive the filter.
  Motion motion();
};

// The same, with a plan and a run of its own.
ODEVAR_ENTRY Motion random_motion(const Plan& plan, Points sets);

#if ODEVAR_DEFINES(RANDOM)
class RandomMover final : public Mover {
 public:
  RandomMover(RandomRun& run, Index experiment, FilterPopulation& population)
      : run_(run),
        course_(run.plan.courses[experiment]),
        population_(population),
        cloud_(population.clouds.front()),
        shares_parameters_(population.shares_one_solve() && !run.swarm),
        process_(course_, shares_parameters_),
        forecaster_(course_.observations, false),
        density_(course_.observations, false),
        log_densities_(1, kChunk / kPack) {}

  Failure run(const FilterStage& stage, Index chunk) override {
    const Index begin = chunk * kChunk, end = std::min(begin + kChunk, population_.particles);
    const double step = run_.longest_steps[stage.experiment];
    Failure failure;
    if (step == 0) {
      failure = {Cause::too_rough, int(stage.row)};
      log_densities_.fill(-kInfinity);
    }
    for (Index first = begin; step > 0 && first < end; first += course_.block_lanes()) {
      const Index used = std::min(course_.block_lanes(), end - first);
      take_up(stage, first, used);
      const double before = process_.steps;
      process_.advance(stage.leg, step, stage.key, stage.first_tile * kTile + first);
      if (first == 0) run_.steps += Index(process_.steps - before);
      const Failure found = weigh(stage, log_densities_.data() + (first - begin) / kPack);
      // A fault of the dynamics matters even if others survive.
      if (first == begin || process_.failure().cause != Cause::none) failure = found;
      put_down(stage, first, used);
    }
    cloud_.weights.update(chunk, lanes(log_densities_.data()));
    return failure;
  }

 private:
  void inherit(Index row, Index first, Index used, Pack* block) const {
    const double* old = lanes(cloud_.old_sigma[row]);
    double* values = lanes(block);
    cloud_.resampled ? gather(old, cloud_.ancestors.data() + first, used, values)
                     : void(std::copy_n(old + first, used, values));
    std::fill(values + used, values + round_up(used, kTile), values[used - 1]);
  }

  void take_up(const FilterStage& stage, Index first, Index used) {
    const Index packs = round_up(used, kTile) / kPack;
    if (!shares_parameters_ || packs != parameters_.packs()) {
      set_parameters(stage, first, used, packs);
      process_.bind(parameters_);
      forecaster_.bind(parameters_);
    }
    if (stage.leg == 0) return process_.start();
    for (Index row = 0; row < course_.carried_rows(); ++row)
      inherit(row, first, used, process_.carried(row));
  }

  void set_parameters(const FilterStage& stage, Index first, Index used, Index packs) {
    const Points& sets = population_.parameters;
    sets.load(0, 1, packs, parameters_);
    if (run_.swarm) {
      swarm_.reshape(run_.swarm->dimension, packs);
      for (Index k = 0; stage.row > 0 && k < swarm_.count(); ++k)
        inherit(run_.own_rows() + k, first, used, swarm_[k]);
      return run_.swarm->move(stage, first, swarm_, parameters_);
    }
    for (Index i = first; !shares_parameters_ && i < first + used; ++i) {
      cloud_.origins[i] = stage.row == 0 ? Ancestor(i) : cloud_.old_origins[cloud_.parent(i)];
      for (Index k = 0; k < sets.dimension; ++k)
        parameters_.at(k, i - first) = sets(k, cloud_.origins[i]);
    }
  }

  Failure weigh(const FilterStage& stage, Pack* log_density) {
    const Observations& data = course_.observations;
    const Rows& x = process_.x();
    const Forecast forecast = forecaster_.forecast(data.times[stage.leg], stage.leg, x);
    density_.evaluate(data.rows[stage.leg], forecast, {}, x.packs(), log_density);
    add_poison(x, course_.states(), x.packs(), log_density);
    Failure failure = process_.failure();
    if (failure.cause == Cause::none && !std::isfinite(log_density[0][0]))
      return diagnose(data.rows[stage.leg], forecast, x, course_.states(), 0, stage.row);
    failure.row = int(stage.row);
    return failure;
  }

  void put_down(const FilterStage& stage, Index first, Index used) {
    const Index packs = process_.packs();
    for (Index row = 0; row < course_.carried_rows(); ++row)
      std::copy_n(process_.carried(row), packs, cloud_.sigma[row] + first / kPack);
    for (Index k = 0; k < swarm_.count(); ++k)
      std::copy_n(swarm_[k], packs, cloud_.sigma[run_.own_rows() + k] + first / kPack);
    for (Index state = 0; stage.ancestry && state < course_.states(); ++state)
      std::copy_n(lanes(process_.x()[state]), used,
                  stage.ancestry->sigma(stage.row, state) + first);
  }

  RandomRun& run_;
  const RandomCourse& course_;
  const FilterPopulation& population_;
  Cloud& cloud_;
  const bool shares_parameters_;
  Process process_;
  Forecaster forecaster_;
  RowDensity density_;
  Rows parameters_, swarm_, log_densities_;
};

ODEVAR_ENTRY RandomRun::RandomRun(const RandomPlan& of, Points sets) : plan(of) {
  Rows tile;
  sets.load(0, std::min<Index>(sets.count, kTile), kTilePacks, tile);
  for (const RandomCourse& course : plan.courses) {
    const ChosenStep chosen = choose_step(course, tile, false);
    longest_steps.push_back(chosen.is_too_rough[0] ? 0 : chosen.step);
  }
}

ODEVAR_ENTRY Motion RandomRun::motion() {
  return {own_rows() + (swarm ? swarm->dimension : 0),
          [this](Index experiment, FilterPopulation& population) {
            return std::make_unique<RandomMover>(*this, experiment, population);
          }};
}

ODEVAR_ENTRY Motion random_motion(const Plan& plan, Points sets) {
  const auto courses = std::make_shared<RandomPlan>(plan);
  const auto run = std::make_shared<RandomRun>(*courses, sets);
  const Motion motion = run->motion();
  return {motion.rows, [courses, run, motion](Index experiment, FilterPopulation& population) {
            return motion.mover_for(experiment, population);
          }};
}
#endif

}  // namespace odevar::detail
