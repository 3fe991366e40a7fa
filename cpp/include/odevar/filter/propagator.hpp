// One thread's part of a filter stage: takes a chunk of particles to the next observation and
// weighs them, while they are in cache.
#pragma once

#include "odevar/error/markov.hpp"
#include "odevar/filter/mover.hpp"
#include "odevar/filter/shared_solves.hpp"
#include "odevar/observation/density.hpp"
#include "odevar/problem/diagnosis.hpp"
#include "odevar/problem/plan.hpp"
#include "odevar/solver/integrator.hpp"

namespace odevar {

class Propagator final : public detail::Mover, StepListener {
 public:
  Propagator(const Plan& plan, Index experiment, FilterPopulation& population)
      : population_(population),
        markov_(plan.markov()),
        observations_(plan.problem.experiments[experiment].observations),
        grid_(plan.grids[experiment]),
        states_(plan.problem.states()),
        capacity_(std::clamp<Index>(256 / states_ / kTile, 1, 4) * kTile),
        integrator_(plan.problem.experiments[experiment].model, grid_, plan.solver, plan.needs),
        forecaster_(observations_, markov_),
        density_(observations_, markov_),
        log_densities_(Index(population.clouds.size()), kChunk / kPack) {
    if (!markov_) return;
    growth_.emplace(*markov_, states_);
    gamma_ = GammaSampler(markov_->shape);
  }

  Failure run(const FilterStage& stage, Index chunk) override {
    stage_ = &stage;
    leg_ = &grid_.legs[stage.leg];
    first_ = chunk * kChunk;
    size_ = std::min(kChunk, population_.particles - first_);
    failure_ = {};
    solves_.list(population_, first_, size_, stage.row == 0);
    if (markov_) for_clouds([&](Cloud& cloud, Pack*) { inherit_sigma(cloud); });
    for (block_ = solves_.block_from(0, capacity_); block_.solves > 0;
         block_ = solves_.block_from(block_.end, capacity_)) {
      solve();
      weigh();
    }
    for_clouds(
        [&](Cloud& cloud, Pack* log_density) { cloud.weights.update(chunk, lanes(log_density)); });
    return failure_;
  }

 private:
  template <class Visit>
  void for_clouds(Visit visit) {
    for (Index i = 0; i < log_densities_.count(); ++i) {
      if (population_.clouds[i].alive()) visit(population_.clouds[i], log_densities_[i]);
    }
  }
  Pack* sigma_of(Cloud& cloud, Index row, Index particle) const {
    return cloud.sigma[row] + (first_ + particle) / kPack;
  }

  void inherit_sigma(Cloud& cloud) const {
    for (Index row = 0; row < cloud.sigma.count(); ++row) {
      double* sigma = lanes(sigma_of(cloud, row, 0));
      const double* old = lanes(cloud.old_sigma[row]);
      if (stage_->leg == 0) {
        std::fill_n(sigma, size_, markov_->initial_sigma(row % states_));
      } else if (cloud.resampled) {
        gather(old, cloud.ancestors.data() + first_, size_, sigma);
      } else {
        std::copy_n(old + first_, size_, sigma);
      }
      std::fill(sigma + size_, sigma + round_up(size_, kTile), 0.0);
    }
  }

  void solve() {
    const Points& points = population_.parameters;
    const Index packs = packs_for(block_.solves), stride = population_.x.packs() * kPack;
    parameters_.reshape(points.dimension, packs);
    solves_.load(block_, points.data, points.stride, parameters_);
    integrator_.bind(parameters_);
    forecaster_.bind(parameters_);
    Rows* const kept[] = {&integrator_.edit_state(), &integrator_.previous_state()};
    if (stage_->leg == 0) integrator_.start();
    for (Index row = 0; stage_->leg > 0 && row < population_.kept_rows; row += states_) {
      solves_.load(block_, lanes(population_.old_x[row]), stride, *kept[row / states_]);
    }
    steps_taken_ = pending_ = 0;
    run_length_ = std::clamp<Index>(2048 / (states_ * packs * kPack), 4, 32);
    errors_.reshape(run_length_ * states_, packs);
    integrator_.advance(*leg_, *this);
    grow_sigma();
    for (Index row = 0; row < population_.kept_rows; row += states_) {
      solves_.store(block_, *kept[row / states_], lanes(population_.x[row]), stride);
    }
  }

  // Local errors are gathered for a run of steps, which each tile of particles then takes at once.
  void on_step(const Step& step) override {
    if (!markov_) return;
    if (leg_->off_grid() && steps_taken_ + pending_ + 1 == leg_->steps) {
      grow_sigma();
      for_block_rows([&](Cloud& cloud, Index state, Index packs) {
        std::copy_n(sigma_of(cloud, state, block_.begin), packs,
                    sigma_of(cloud, states_ + state, block_.begin));
      });
    }
    const Pack* source = step.local_error.data();
    Pack* target = errors_[pending_ * states_];
    for_packs(step.local_error.size(), [&](Index i) { target[i] = abs(source[i]); });
    if (++pending_ == run_length_) grow_sigma();
  }

  void on_jump(const Function& state_after, const Rows&, const Rows&) override {
    if (!markov_) return;
    grow_sigma();
    const std::vector<int> reset = states_reset_by(state_after);
    for_block_rows([&](Cloud& cloud, Index state, Index packs) {
      if (!std::binary_search(reset.begin(), reset.end(), state)) return;
      std::fill_n(sigma_of(cloud, state, block_.begin), packs, Pack(0.0));
    });
  }

  template <class Visit>
  void for_block_rows(Visit visit) {
    for_clouds([&](Cloud& cloud, Pack*) {
      for (Index state = 0; state < states_; ++state)
        visit(cloud, state, (block_.end - block_.begin) / kPack);
    });
  }

  void grow_sigma() {
    if (pending_ == 0) return;
    const Pack* errors = errors_.data();
    const Index packs = errors_.packs(), states = states_;
    for (Index tile = block_.begin; tile < block_.end; tile += kTile) {
      if (steps_taken_ == 0) population_.clouds.front().prefetch_tile(first_ + tile);
      growth_->draw(gamma_, stage_->key, stage_->first_tile + (first_ + tile) / kTile,
                    leg_->first_step + steps_taken_, pending_);
      const Index lane = solves_.lane_of(block_, tile);
      if (lane == solves_.lane_of(block_, tile + kTile - 1)) {
        grow_tile(tile, [=](Index step, Index state, int) {
          return Pack(lanes(errors + (step * states + state) * packs)[lane]);
        });
        continue;
      }
      SharedSolves::Reach reach[kTilePacks];
      for (int p = 0; p < kTilePacks; ++p) reach[p] = solves_.reach(block_, tile + p * kPack);
      grow_tile(tile, [&](Index step, Index state, int p) {
        return reach[p](errors + (step * states + state) * packs);
      });
    }
    steps_taken_ += pending_;
    pending_ = 0;
  }

  template <class LocalError>
  void grow_tile(Index tile, LocalError local_error) {
    for_clouds([&](Cloud& cloud, Pack*) {
      const auto scale = [value = Pack(cloud.scale)](int) { return value; };
      growth_->grow(sigma_of(cloud, 0, tile), cloud.sigma.packs(), 0, pending_, scale, local_error);
    });
  }

  void weigh() {
    const Observation& observation = observations_.rows[stage_->leg];
    const Rows& x = integrator_.state_at(*leg_);
    const Forecast of_solves = forecaster_.forecast(leg_->observed_at(), leg_->row, x);
    poison_.reshape(1, x.packs());
    poison_.fill(0.0);
    add_poison(x, states_, x.packs(), poison_.data());

    const bool any_lost = std::any_of(poison_.data(), poison_.data() + poison_.size(),
                                      [](Pack poison) { return !all(poison == 0.0); });
    if (any_lost) spread_poison_.bind(poison_.data(), 1, block_);
    arguments_.bind(of_solves.arguments.data, 3 * of_solves.columns, block_);
    if (markov_)
      slopes_.bind(of_solves.slopes.data, of_solves.sparsity->starts[of_solves.columns], block_);

    const Index slab = block_.solves == 1 ? kChunk : detail::SpreadRows::kSlab;
    for (Index begin = block_.begin; begin < block_.end; begin += slab) {
      const Index end = std::min(begin + slab, block_.end), packs = (end - begin) / kPack;
      Forecast forecast = of_solves;
      forecast.arguments = arguments_.over(solves_, block_, begin, end);
      if (markov_) forecast.slopes = slopes_.over(solves_, block_, begin, end);
      const RowsView lost =
          any_lost ? spread_poison_.over(solves_, block_, begin, end) : RowsView{};
      for_clouds([&](Cloud& cloud, Pack* log_density) {
        log_density += begin / kPack;
        const RowsView sigma = markov_ ? sigma_at_observation(cloud, begin, packs) : RowsView{};
        density_.evaluate(observation, forecast, sigma, packs, log_density);
        add_poison(lost, any_lost, packs, log_density);
        add_poison(sigma, markov_ ? states_ : 0, packs, log_density);
      });
    }
    if (block_.begin == 0 && !std::isfinite(log_densities_.at(0, 0))) {
      failure_ = diagnose(observation, of_solves, x, 0, stage_->row, integrator_.progress());
    }
  }

  RowsView sigma_at_observation(Cloud& cloud, Index begin, Index packs) {
    RowsView sigma(sigma_of(cloud, 0, begin), cloud.sigma.packs());
    if (leg_->off_grid()) {
      const RowsView before(sigma_of(cloud, states_, begin), cloud.sigma.packs());
      sigma = interpolate_sigma(before, sigma, leg_->fraction, states_, packs, between_);
    }
    for (Index state = 0; stage_->ancestry && state < states_; ++state) {
      std::copy_n(lanes(sigma.data + state * sigma.row_stride),
                  std::min(packs * kPack, size_ - begin),
                  stage_->ancestry->sigma(stage_->row, state) + first_ + begin);
    }
    return sigma;
  }

  FilterPopulation& population_;
  const MarkovError* const markov_;
  const Observations& observations_;
  const TimeGrid& grid_;
  const Index states_, capacity_;
  Integrator integrator_;
  Forecaster forecaster_;
  RowDensity density_;
  std::optional<MarkovGrowth> growth_;
  GammaSampler gamma_;
  SharedSolves solves_;
  Rows log_densities_, parameters_, errors_, poison_, between_;
  detail::SpreadRows spread_poison_, arguments_, slopes_;

  const FilterStage* stage_ = nullptr;
  const Leg* leg_ = nullptr;
  SharedSolves::Block block_;
  Index first_ = 0, size_ = 0;
  Index steps_taken_ = 0, pending_ = 0, run_length_ = 0;
  Failure failure_;
};

}  // namespace odevar
