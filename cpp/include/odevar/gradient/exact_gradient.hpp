// The exact gradient of the log likelihood, for a block of lanes.
#pragma once

#include "odevar/gradient/dependence.hpp"
#include "odevar/observation/density.hpp"
#include "odevar/observation/scores.hpp"
#include "odevar/problem/failure.hpp"
#include "odevar/problem/plan.hpp"
#include "odevar/sensitivity/tracer.hpp"
#include "odevar/solver/integrator.hpp"

namespace odevar::detail {

// Forward, each unknown of the dynamics is a direction. In reverse, one direction that mixes them
// all still goes forward, to see that the steps suit the sensitivities.
class ExactGradient {
 public:
  Rows total, gradient;
  Lanes doubtful, capped;

  // The parameters that the dynamics read. Those of the observations alone cost next to nothing.
  static std::vector<int> dynamic_parameters(const Plan& plan) {
    std::vector<FunctionPtr> all;
    for (const Experiment& each : plan.problem.experiments) {
      for (const FunctionPtr& function : functions_of(each.model)) all.push_back(function);
    }
    return parameters_read(all, plan);
  }

  ExactGradient(const Plan& plan, std::vector<int> dynamic, bool reverses,
                Index room_for_states = Trail::kRoomForStates)
      : plan_(plan), dynamic_(std::move(dynamic)), reverses_(reverses), trail_(room_for_states) {
    for (std::size_t i = 0; i < plan.grids.size(); ++i) {
      const Experiment& experiment = plan.problem.experiments[i];
      const TimeGrid& grid = plan.grids[i];
      const double length = grid.legs.back().time - grid.begin(), span = length > 0 ? length : 1;
      Prelude* prelude = nullptr;
      if (const Model* before = experiment.model.equilibration.get())
        prelude = &preludes_.try_emplace(before, *this, *before, span).first->second;
      if (prelude && !std::count(prelude_order_.begin(), prelude_order_.end(), prelude))
        prelude_order_.push_back(prelude);
      parts_.emplace_back(*this, experiment, grid, span, prelude);
    }
  }

  // Throws TrailOverflow if the sets are too many for their steps.
  void run(Points points, Index first, Index used) {
    const Index packs = packs_for(used);
    points.load(first, seeds_.used = used, packs, seeds_.parameters);
    choose_directions();
    total.reshape(1, packs);
    gradient.reshape(points.dimension, packs);
    for (Rows* sum : {&total, &gradient}) sum->fill(0.0);
    for (Lanes* lanes : {&doubtful, &capped}) lanes->assign(packs, no_lane());
    if (plan_.solver.yields_to_implicit && !preludes_.empty() && all_yield()) return;
    equilibria_.clear();
    for (Prelude* prelude : prelude_order_) prelude->weights.start(plan_.problem.states(), packs);

    for (Part& part : parts_) {
      do solve(part);
      while (part.integrator.asks_to_repeat());
      if (!conclude(part)) return;
    }
    for (Prelude* prelude : prelude_order_) {
      if (reverses_) prelude->trail.go_back(prelude->weights);
      prelude->tracer.finish(&gradient);
      add_doubts(prelude->tracer);
    }
  }

 private:
  // A steady state that experiments start from. It is solved once, and reversed once.
  struct Prelude {
    Trail trail;
    Tracer tracer;
    Variation weights;

    Prelude(ExactGradient& of, const Model& model, double span)
        : tracer(model, of.seeds_, of.plan_.dimension(), of.plan_.solver, span,
                 of.reverses_ ? &trail : nullptr, nullptr) {}
  };

  struct Part {
    const Observations& observations;
    const TimeGrid& grid;
    Prelude* const prelude;
    Integrator integrator;
    Tracer tracer;
    Forecaster forecaster;
    RowDensity density;

    Part(ExactGradient& of, const Experiment& experiment, const TimeGrid& times, double span,
         Prelude* before)
        : observations(experiment.observations),
          grid(times),
          prelude(before),
          integrator(experiment.model, grid, of.plan_.solver, of.plan_.needs),
          tracer(experiment.model, of.seeds_, of.plan_.dimension(), of.plan_.solver, span,
                 of.reverses_ ? &of.trail_ : nullptr, before ? &before->tracer : nullptr),
          forecaster(observations, false),
          density(observations, false) {
      integrator.share_equilibria(of.equilibria_);
    }
  };

  // Each parameter changes by about its own size, so that none drowns the others.
  void choose_directions() {
    const Rows& parameters = seeds_.parameters;
    seeds_.directions.resize(reverses_ ? !dynamic_.empty() : dynamic_.size());
    for (Rows& direction : seeds_.directions) {
      direction.reshape(parameters.count(), parameters.packs());
      direction.fill(0.0);
    }
    for (std::size_t k = 0; k < dynamic_.size(); ++k) {
      // Weights with no simple ratio, which no symmetry of a model can cancel.
      const double weight = reverses_ ? 1 + double(scramble(k + 1) >> 11) * 0x1p-53 : 1;
      for (Index p = 0; p < parameters.packs(); ++p) {
        const Pack size = abs(parameters[dynamic_[k]][p]);
        seeds_.directions[reverses_ ? 0 : k][dynamic_[k]][p] =
            weight * where(size > 0.0, size, 1.0);
      }
    }
  }

  // Tracing the way to a steady state is wasted if every set then moves to the implicit method,
  // and a plain solve tells that for less.
  bool all_yield() {
    equilibria_.clear();
    Lanes yielded = capped;
    StepListener nobody;
    for (Part& part : parts_) {
      part.integrator.bind(seeds_.parameters);
      part.integrator.start();
      for (const Leg& leg : part.grid.legs) part.integrator.advance(leg, nobody);
      const Pack* faults = part.integrator.progress().faults.data();
      for (Index p = 0; p < total.packs(); ++p)
        yielded[p] = yielded[p] | (faults[p] == double(Fault::step_cap));
      if (yielded.count() < total.packs() * kPack) continue;
      total.fill(-kInfinity);
      capped = yielded;
      return true;
    }
    return false;
  }

  void solve(Part& part) {
    const Index packs = total.packs();
    for (Rows* row : {&sum_, &log_density_}) row->reshape(1, packs);
    along_.reshape(Index(seeds_.directions.size()), packs);
    for (Rows* sum : {&sum_, &along_}) sum->fill(0.0);
    part.integrator.bind(seeds_.parameters);
    part.integrator.start(&part.tracer, part.prelude ? &part.prelude->tracer : nullptr);
    part.forecaster.bind(seeds_.parameters);
    for (const Leg& leg : part.grid.legs) {
      for (Index p = 0; p < packs; ++p)
        part.integrator.abandon(p, !is_finite(total[0][p] + sum_[0][p]));
      part.integrator.advance(leg, part.tracer);
      observe(part, leg);
      if (leg.row % 64 == 63) Workers::check_for_stop();
    }
  }

  void observe(Part& part, const Leg& leg) {
    const Index packs = total.packs();
    const Rows& x = part.integrator.state_at(leg);
    const Observation& observation = part.observations.rows[leg.row];
    const Forecast forecast = part.forecaster.forecast(leg.observed_at(), leg.row, x);
    part.density.evaluate(observation, forecast, {}, packs, log_density_.data());
    add_poison(x, x.count(), packs, log_density_.data());
    add_rows(log_density_.data(), sum_);

    Chain& chain = part.tracer.chain;
    Pullback& arguments = chain.tape_of(*part.observations.arguments, chain.plain).reverse();
    std::copy_n(x.data(), x.size(), arguments.state());
    write_scores(observation, forecast, packs, arguments.weights());
    times_.reshape(2, packs);
    std::fill_n(times_[0], packs, Pack(leg.observed_at()));
    std::fill_n(times_[1], packs, Pack(static_cast<double>(leg.row)));
    const Pack* weights = arguments.run(times_.data());
    if (leg.off_grid()) weights = before_side_step(part, leg, weights);

    if (reverses_) return trail_.add_weights(weights, leg.off_grid());
    for (Index k = 0; k < along_.count(); ++k) {
      const Rows& change = leg.off_grid() ? chain.forward.earlier(k) : chain.forward[k];
      for (Index at = 0; at < x.size(); at += packs) {
        for_packs(packs, [&](Index p) {
          along_[k][p] = fma(weights[at + p], change.data()[at + p], along_[k][p]);
        });
      }
    }
  }

  // An observation inside a step saw a shorter one from the same start.
  const Pack* before_side_step(Part& part, const Leg& leg, const Pack* weights) {
    const Rows& start = part.integrator.previous_state();
    taken_.reshape(start.count(), start.packs());
    std::copy_n(weights, start.size(), taken_.data());
    earlier_.assign(taken_);
    std::fill_n(times_[0], start.packs(), Pack(leg.last_step.begin));
    std::fill_n(times_[1], start.packs(), Pack(leg.fraction * leg.last_step.step));
    const StepTimes times{times_[0], times_[1], leg.last_step.earliest, leg.last_step.latest};
    part.tracer.derivative().retake(times, start, nullptr);
    part.tracer.derivative().pull(times, start, taken_, earlier_);
    return earlier_.data();
  }

  // False once every set has failed.
  bool conclude(Part& part) {
    const Index packs = total.packs();
    bool any_alive = false;
    for (Index p = 0; p < packs; ++p) {
      const Pack faults = part.integrator.progress().faults[0][p];
      capped[p] = capped[p] | (is_finite(total[0][p]) & (faults == double(Fault::step_cap)));
      any_alive |= any(is_finite(total[0][p] += sum_[0][p]));
    }
    if (!any_alive) return false;
    add_doubts(part.tracer);
    if (reverses_) {
      weights_.start(plan_.problem.states(), packs);
      trail_.go_back(weights_);
      if (part.prelude) add_rows(weights_.state.data(), part.prelude->weights.state);
    }
    for (Index k = 0; !reverses_ && k < along_.count(); ++k) {
      for (Index p = 0; p < packs; ++p)
        gradient[dynamic_[k]][p] += along_[k][p] / seeds_.directions[k][dynamic_[k]][p];
    }
    part.tracer.finish(&gradient);
    return true;
  }

  void add_doubts(Tracer& tracer) {
    const Lanes& more = tracer.doubtful();
    for (Index p = 0; p < total.packs(); ++p) doubtful[p] = doubtful[p] | more[p];
  }

  const Plan& plan_;
  const std::vector<int> dynamic_;
  const bool reverses_;
  Seeds seeds_;
  Trail trail_;
  Equilibria equilibria_;
  std::map<const Model*, Prelude> preludes_;
  std::vector<Prelude*> prelude_order_;  // so that sums do not depend on addresses
  std::deque<Part> parts_;
  Variation weights_;
  Rows sum_, log_density_, times_, taken_, earlier_;
  Rows along_;  // the change of the log likelihood in each direction
};

}  // namespace odevar::detail
