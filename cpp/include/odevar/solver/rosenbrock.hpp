// The stepper for stiff systems: one factorisation of the Jacobian, and a solve for each stage.
#pragma once

#include "odevar/solver/rosenbrock_tableau.hpp"
#include "odevar/solver/sparse_lu.hpp"

namespace odevar {

class Rosenbrock final : public Stepper {
 public:
  explicit Rosenbrock(const Function& rhs,
                      const RosenbrockTableau& tableau = RosenbrockTableau::rodas())
      : tableau_(tableau),
        stages_(tableau.size()),
        inverse_gamma_(1 / tableau.gamma),
        powers_(step_polynomial(tableau)),
        states_(rhs.outputs()),
        uses_time_(rhs.uses_time()),
        rhs_(rhs.evaluator()),
        exact_time_slope_(uses_time_ ? rhs.time_slope() : nullptr),
        jacobian_(rhs),
        lu_(jacobian_.sparsity()) {}

  void bind(const Rows& parameters) override {
    packs_ = parameters.packs();
    rhs_->bind(parameters);
    exact_time_slope_.bind(parameters);
    jacobian_.bind(parameters);
    for (Rows* row : {&time_, &ones_, &inverse_step_, &scratch_row_}) row->reshape(1, packs_);
    for (Rows* vector : {&input_, &first_slope_, &time_slope_}) vector->reshape(states_, packs_);
    ones_.fill(1.0);
    increments_.reshape(stages_, states_, packs_);
  }

  int error_power() const override { return tableau_.order; }

  const Pack* slope(const StepTimes& times, const Rows& x, const Lanes&) override {
    times.at(0, time_);
    rhs_->evaluate(time_.data(), x.data(), first_slope_.data());
    return first_slope_.data();
  }

  void attempt(const StepTimes& times, const Rows& x, Rows& next, Rows& error) override {
    times.at(0, time_);
    jacobian_.evaluate(time_.data(), x.data());
    for_packs(packs_, [&](Index p) {
      inverse_step_[0][p] = 1.0 / times.h[p];
      scratch_row_[0][p] = inverse_step_[0][p] * inverse_gamma_;
    });
    lu_.factor(scratch_row_.data(), jacobian_.entries());
    for (int i = 0; i < stages_; ++i) {
      const Stage& stage = tableau_.stages[i];
      if (i > 0 && stage.refines) {
        for_packs(input_.size(), [sum = input_.data(), last = increments_[i - 1]](Index at) {
          sum[at] += last[at];
        });
      } else {
        combine(stage.input, increments_.all(), x.data(), ones_.data(), states_, packs_,
                input_.data());
      }
      find_increment(stage, times, i == 0 ? x.data() : input_.data(), increments_[i]);
    }
    for_packs(next.size(), [input = input_.data(), last = increments_[stages_ - 1],
                            end = next.data(), estimate = error.data()](Index at) {
      end[at] = input[at] + (estimate[at] = last[at]);
    });
  }

  const Pack* first_slope() const override { return first_slope_.data(); }

  // The method's own cubic, which unlike Hermite's stays bounded in stiff directions.
  void fit_path(const StepTimes&, const Rows&, const Rows&, const std::vector<int>& states,
                Rows& path) override {
    for (int i : states) {
      const Pack* increments[kMost];
      for (int k = 0; k < stages_; ++k) increments[k] = increments_[k] + i * packs_;
      combine(tableau_.path_a, increments, nullptr, ones_.data(), 1, packs_,
              path[PathRows::row(i, PathRows::a)]);
      combine(tableau_.path_b, increments, nullptr, ones_.data(), 1, packs_,
              path[PathRows::row(i, PathRows::b)]);
    }
  }

  void integrate(const StepTimes&, Rows& rates) override {
    lu_.solve(rates.data());
    for (Index i = 0; i < rates.size(); ++i) rates.data()[i] *= inverse_gamma_;
  }

  // With the Jacobian frozen over the step, which is exact for a linear system.
  void propagate(const StepTimes&, const Rows&, const Rows& in, Pack* out) override {
    const Pack* inverse_step = inverse_step_.data();
    for (const Pack* v = in.data(); v < in.data() + in.size();
         v += input_.size(), out += input_.size()) {
      for (Index i = 0; i < input_.size(); ++i) out[i] = powers_[stages_] * v[i];
      for (int k = stages_ - 1; k >= 0; --k) {
        lu_.solve(out);
        for (Index at = 0, packs = packs_, end = input_.size(); at < end; at += packs) {
          for_packs(packs, [&](Index p) {
            out[at + p] =
                fma(inverse_step[p] * inverse_gamma_, out[at + p], powers_[k] * v[at + p]);
          });
        }
      }
    }
  }

  // (I - gamma h J)^-1 h J v, which unlike h J v stays bounded in stiff directions.
  void bend(const StepTimes&, const Pack* v, Pack* out) override {
    jacobian_.multiply(v, out);
    lu_.solve(out);
    for (Index i = 0; i < states_ * packs_; ++i) out[i] *= inverse_gamma_;
  }

  // Of the last attempt.
  const Pack* const* increments() const { return increments_.all(); }
  const JacobianBlock& jacobian() const { return jacobian_; }
  const SparseLu& factors() const { return lu_; }

  const RosenbrockTableau& tableau() const { return tableau_; }

 private:
  using Stage = RosenbrockTableau::Stage;
  static constexpr int kMost = RosenbrockTableau::kMostStages;
  using Polynomial = std::array<double, kMost + 1>;

  // On x' = J x, a step multiplies by this polynomial in W = (I - gamma h J)^-1.
  static Polynomial step_polynomial(const RosenbrockTableau& tableau) {
    const int stages = tableau.size();
    Polynomial increments[kMost] = {}, input{};
    for (int i = 0; i < stages; ++i) {
      input = {1.0};
      for (int k = 0; k < stages; ++k) {
        double coupled = 0;
        for (const Term& term : tableau.stages[i].input)
          input[k] += term.weight * increments[term.stage][k];
        for (const Term& term : tableau.stages[i].coupling)
          coupled += term.weight * increments[term.stage][k];
        increments[i][k] -= input[k];
        increments[i][k + 1] += input[k] + tableau.gamma * coupled;
      }
    }
    for (int k = 0; k <= stages; ++k) input[k] += increments[stages - 1][k];
    return input;
  }

  void find_increment(const Stage& stage, const StepTimes& times, const Pack* input,
                      Pack* increment) {
    if (uses_time_) times.at(stage.node, time_);
    rhs_->evaluate(time_.data(), input, increment);
    if (stage.input.empty()) std::copy_n(increment, first_slope_.size(), first_slope_.data());
    if (uses_time_ && stage.time_weight != 0) {
      if (stage.input.empty()) differentiate_in_time(times, input, increment);
      const Pack* source = time_slope_.data();
      const Term term{0, stage.time_weight};
      detail::combine_fixed<1, true>(&term, &source, increment, times.h, states_, packs_,
                                     increment);
    }
    combine(stage.coupling, increments_.all(), increment, inverse_step_.data(), states_, packs_,
            increment);
    lu_.solve(increment);
  }

  // For a functor, a forward difference from the step's start in `time_` and the slope there.
  void differentiate_in_time(const StepTimes& times, const Pack* x, const Pack* slope) {
    if (exact_time_slope_) {
      time_slope_.assign(exact_time_slope_(time_.data(), x));
      return zero_unless_finite(time_slope_);
    }
    Pack* later = scratch_row_.data();
    for_packs(packs_, [&](Index p) {
      const Pack t = time_[0][p];
      later[p] = min(t + max(1e-6 * times.h[p], 1e-11 * abs(t)), times.latest_of(p));
    });
    rhs_->evaluate(later, x, time_slope_.data());
    for_packs(packs_, [&](Index p) {
      const Pack gap = later[p] - time_[0][p], inverse = where(gap > 0.0, 1.0 / gap, 0.0);
      for (Index i = 0; i < states_; ++i) {
        time_slope_[i][p] = (time_slope_[i][p] - slope[i * packs_ + p]) * inverse;
      }
    });
  }

  const RosenbrockTableau& tableau_;
  const int stages_;
  const double inverse_gamma_;
  const Polynomial powers_;
  const Index states_;
  const bool uses_time_;
  std::unique_ptr<Evaluator> rhs_;
  FunctionBlock exact_time_slope_;
  JacobianBlock jacobian_;
  SparseLu lu_;
  Index packs_ = 0;
  Rows time_, ones_, inverse_step_, scratch_row_, input_, first_slope_, time_slope_;
  StageRows increments_;
};

}  // namespace odevar
