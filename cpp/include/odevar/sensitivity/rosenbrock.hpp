// The derivative of a Rosenbrock step. Each stage solves
//
//   (I / (gamma h) - J) u = f(input) + coupling / h + time_weight h df/dt,
//
// so its derivative needs those of f, of J and of df/dt, and the step's own factors.
#pragma once

#include "odevar/sensitivity/implicit_system.hpp"
#include "odevar/sensitivity/step_derivative.hpp"
#include "odevar/solver/rosenbrock.hpp"

namespace odevar::detail {

class RosenbrockDerivative final : public StepDerivative {
 public:
  RosenbrockDerivative(const Function& rhs, const Frame& frame, const RosenbrockTableau& tableau)
      : StepDerivative(rhs, frame),
        tableau_(tableau),
        count_(tableau.size()),
        own_(rhs, tableau),
        system_(rhs, frame),
        sparsity_(rhs.jacobian().sparsity),
        jacobian_(*rhs.jacobian().entries->expression(), states_, frame, TapeUse::jacobian) {
    if (uses_time)
      time_slope_.emplace(*rhs.time_slope()->expression(), states_, frame, TapeUse::jacobian);
    for (int i = 0; i < count_; ++i) {
      const auto& stage = tableau.stages[i];
      for (const Term& term : stage.input) as_input_[term.stage].push_back({i, term.weight});
      for (const Term& term : stage.coupling) as_coupling_[term.stage].push_back({i, term.weight});
      if (stage.time_weight != 0) in_time_.push_back({i, stage.time_weight});
    }
    as_input_[count_ - 1].push_back({count_, 1.0});
  }

  void retake(const StepTimes& times, const Rows& x, Rows* next) override {
    if (frame_.is_newer_than(version_)) {
      own_.bind(frame_.values());
      for (Rows* vector : {&next_, &error_}) vector->reshape(states_, frame_.packs());
    }
    own_.attempt(times, x, next ? *next : next_, error_);
    std::copy_n(own_.increments(), count_, increments_);
    factors_ = &own_.factors();
  }

  std::pair<const Pack* const*, Index> stages_of(const Stepper& stepper) const override {
    return {static_cast<const Rosenbrock&>(stepper).increments(), count_};
  }

  void recall(const StepTimes& times, const Rows& x, const Rows& stages) override {
    shift_.reshape(1, x.packs());
    for_packs(x.packs(), [&](Index p) { shift_[0][p] = 1.0 / times.h[p] * (1 / tableau_.gamma); });
    factors_ = &system_.factor(shift_.data(), time_at(0, times), x.data());
    for (int i = 0; i < count_; ++i) increments_[i] = stages[i * states_];
  }

  void push(const Stepper* stepper, const StepTimes& times, const Rows& x, Index direction,
            const Rows& change, Rows& next, Rows* error) override {
    const Rosenbrock& source = stepper ? static_cast<const Rosenbrock&>(*stepper) : own_;
    const Pack* const* increments = source.increments();
    prepare(times);
    const auto push_at_start = [&](Derivatives& of, Rows& out) {
      Pushforward& tape = of.forward(direction);
      std::copy_n(x.data(), x.size(), tape.state());
      std::copy_n(change.data(), x.size(), tape.change());
      out.reshape(of.outputs(), x.packs());
      tape.run(time_at(0, times), out.data());
      zero_unless_finite(out);
    };
    push_at_start(jacobian_, jacobian_change_);
    if (time_slope_) push_at_start(*time_slope_, time_slope_change_);

    Pushforward& rates = rates_.forward(direction);
    for (int i = 0; i < count_; ++i) {
      const auto& stage = tableau_.stages[i];
      const bool refines = i > 0 && stage.refines;
      const Terms& terms = refines ? latest_[i - 1] : stage.input;
      mix(terms, increments, refines ? rates.state() : x.data(), ones_.data(), rates.state());
      mix(terms, sides_.all(), refines ? rates.change() : change.data(), ones_.data(),
          rates.change());
      Pack* side = sides_[i];
      rates.run(time_at(stage.node, times), side);
      add_product(jacobian_change_, increments[i], side);
      if (time_slope_ && stage.time_weight != 0) {
        for (Index at = 0, packs = x.packs(); at < x.size(); at += packs) {
          for_packs(packs, [&](Index p) {
            side[at + p] += stage.time_weight * times.h[p] * time_slope_change_.data()[at + p];
          });
        }
      }
      mix(stage.coupling, sides_.all(), side, inverse_step_.data(), side);
      source.factors().solve(side);
    }
    mix(latest_[count_ - 1], sides_.all(), rates.change(), ones_.data(), next.data());
    if (error) std::copy_n(sides_[count_ - 1], x.size(), error->data());
  }

  void pull(const StepTimes& times, const Rows& x, const Rows& taken, Rows& weights) override {
    prepare(times);
    on_inputs_.reshape(count_ + 1, states_, x.packs());
    on_inputs_[count_] = const_cast<Pack*>(taken.data());
    Pullback& rates = rates_.reverse();
    for (int i = count_ - 1; i >= 0; --i) {
      const auto& stage = tableau_.stages[i];
      Pack* side = sides_[i];
      mix(as_input_[i], on_inputs_.all(), nullptr, ones_.data(), side);
      mix(as_coupling_[i], sides_.all(), side, inverse_step_.data(), side);
      factors_->solve_transposed(side);
      std::copy_n(side, x.size(), rates.weights());
      mix(stage.input, increments_, x.data(), ones_.data(), rates.state());
      const Pack* pulled = rates.run(time_at(stage.node, times));
      Pack *kept = on_inputs_[i], *sum = weights.data();
      for_packs(x.size(), [&](Index at) { sum[at] += kept[at] = pulled[at]; });
      // The step ends at the last stage's input plus its increment.
      if (i == count_ - 1) for_packs(x.size(), [&](Index at) { kept[at] += taken.data()[at]; });
    }
    const auto pull_at_start = [&](Pullback& tape) {
      std::copy_n(x.data(), x.size(), tape.state());
      add_rows(tape.run(time_at(0, times)), weights);
    };
    weigh_jacobian(jacobian_.reverse().weights());
    pull_at_start(jacobian_.reverse());
    if (!time_slope_) return;
    mix(in_time_, sides_.all(), nullptr, times.h, time_slope_->reverse().weights());
    pull_at_start(time_slope_->reverse());
  }

  void finish(Rows* gradient) override {
    rates_.finish(gradient);
    jacobian_.finish(gradient);
    if (time_slope_) time_slope_->finish(gradient);
  }

 private:
  static constexpr int kMost = RosenbrockTableau::kMostStages;

  void prepare(const StepTimes& times) {
    const Index packs = frame_.packs();
    for (Rows* row : {&ones_, &inverse_step_}) row->reshape(1, packs);
    sides_.reshape(count_, states_, packs);
    ones_.fill(1.0);
    for_packs(packs, [&](Index p) { inverse_step_[0][p] = 1.0 / times.h[p]; });
  }

  // sum += (a matrix with the Jacobian's sparsity) v
  void add_product(const Rows& entries, const Pack* v, Pack* sum) const {
    const Index packs = entries.packs();
    const int *starts = sparsity_.starts.data(), *columns = sparsity_.columns.data();
    for_groups(packs, [&](auto group, Index first) {
      for (Index row = 0; row < states_; ++row) {
        Pack *out = sum + row * packs + first, sums[group];
        unrolled<group>([&](int p) { sums[p] = out[p]; });
        for (Index entry = starts[row], end = starts[row + 1]; entry < end; ++entry) {
          const Pack *slope = entries[entry] + first, *factor = v + columns[entry] * packs + first;
          unrolled<group>([&](int p) { sums[p] = fma(slope[p], factor[p], sums[p]); });
        }
        unrolled<group>([&](int p) { out[p] = sums[p]; });
      }
    });
  }

  // An entry's weight is the sum over the stages of its row's weight times its column's increment.
  void weigh_jacobian(Pack* out) const {
    const Index packs = frame_.packs();
    const Pack *const *sides = sides_.all(), *const *increments = increments_;
    for_groups(packs, [&](auto group, Index first) {
      for (Index row = 0; row < states_; ++row) {
        for (int entry = sparsity_.starts[row]; entry < sparsity_.starts[row + 1]; ++entry) {
          const Index left = row * packs + first, right = sparsity_.columns[entry] * packs + first;
          Pack sums[group];
          unrolled<group>([&](int p) { sums[p] = 0.0; });
          for (int i = 0; i < count_; ++i) {
            const Pack *side = sides[i] + left, *increment = increments[i] + right;
            unrolled<group>([&](int p) { sums[p] = fma(side[p], increment[p], sums[p]); });
          }
          unrolled<group>([&](int p) { out[entry * packs + first + p] = sums[p]; });
        }
      }
    });
  }

  static std::vector<Terms> each_alone() {
    std::vector<Terms> all;
    for (int i = 0; i < kMost; ++i) all.push_back({{i, 1.0}});
    return all;
  }

  const RosenbrockTableau& tableau_;
  const int count_;
  Rosenbrock own_;
  ImplicitSystem system_;
  const Pack* increments_[kMost] = {};  // of the step that was retaken or recalled
  const SparseLu* factors_ = nullptr;
  const Sparsity& sparsity_;
  Derivatives jacobian_;
  std::optional<Derivatives> time_slope_;
  const std::vector<Terms> latest_ = each_alone();        // what a refining stage adds to its input
  Terms as_input_[kMost], as_coupling_[kMost], in_time_;  // the stages that use each increment
  // Forward, the changes of the increments. In reverse, the weights on the right-hand sides.
  StageRows sides_;
  StageRows on_inputs_;  // weights on each stage's input, and then on the step's end
  Rows ones_, shift_, inverse_step_, next_, error_, jacobian_change_, time_slope_change_;
  Index version_ = 0;
};

}  // namespace odevar::detail
