// The exact derivative of one step of a solver, forward or in reverse.
#pragma once

#include "odevar/sensitivity/pullback.hpp"
#include "odevar/sensitivity/pushforward.hpp"
#include "odevar/solver/stepper.hpp"

namespace odevar::detail {

inline void add_rows(const Pack* rows, Rows& sum) {
  for_packs(sum.size(), [rows, out = sum.data()](Index i) { out[i] += rows[i]; });
}

// A tape's two derivatives, each made when it is first used.
class Derivatives {
 public:
  Derivatives(Expression expression, int states, const Frame& frame, TapeUse use)
      : expression_(std::move(expression)), states_(states), frame_(frame), use_(use) {}

  int states() const { return states_; }
  int outputs() const { return static_cast<int>(expression_.outputs.size()); }

  Pushforward& forward(Index direction) {
    if (!forward_) forward_ = std::make_unique<Pushforward>(expression_, states_, frame_, use_);
    return forward_->along(direction);
  }
  Pullback& reverse() {
    if (!reverse_) reverse_ = std::make_unique<Pullback>(expression_, states_, frame_, use_);
    return reverse_->ready();
  }
  void finish(Rows* gradient) {
    if (reverse_) reverse_->finish(gradient);
  }

 private:
  const Expression expression_;
  const int states_;
  const Frame& frame_;
  const TapeUse use_;
  std::unique_ptr<Pushforward> forward_;
  std::unique_ptr<Pullback> reverse_;
};

class StepDerivative {
 public:
  const bool uses_time;

  virtual ~StepDerivative() = default;

  // Computes the stages of a step once more, and its end if `next` is given.
  virtual void retake(const StepTimes& times, const Rows& x, Rows* next) = 0;

  // The stages of the latest attempt of `stepper`, if they are worth keeping, and how many.
  virtual std::pair<const Pack* const*, Index> stages_of(const Stepper& /*stepper*/) const {
    return {};
  }
  // Stands in for retake(), given those stages. They must last until pull().
  virtual void recall(const StepTimes& /*times*/, const Rows& /*x*/, const Rows& /*stages*/) {}

  // Takes a change of the state, and of the parameters in a direction, through the latest attempt
  // of `stepper`, or with none through the step that was retaken. `error`, if given, gets the
  // method's own estimate for that change.
  virtual void push(const Stepper* stepper, const StepTimes& times, const Rows& x, Index direction,
                    const Rows& change, Rows& next, Rows* error) = 0;

  // Adds to `weights` what the step that was retaken adds to the identity. `taken` is 0 in the
  // lanes that stayed put, and equals `weights` in the others.
  virtual void pull(const StepTimes& times, const Rows& x, const Rows& taken, Rows& weights) = 0;

  // As Pullback::finish.
  virtual void finish(Rows* gradient) { rates_.finish(gradient); }

  Derivatives& rates() { return rates_; }

 protected:
  StepDerivative(const Function& rhs, const Frame& frame)
      : uses_time(rhs.uses_time()),
        states_(rhs.outputs()),
        frame_(frame),
        rates_(*rhs.expression(), states_, frame, TapeUse::rates) {}

  const Pack* time_at(double node, const StepTimes& times) {
    time_.reshape(1, frame_.packs());
    if (uses_time) times.at(node, time_);
    return time_.data();
  }

  // out = base + factor * (a weighted sum of stages), of which there may be none if there is a
  // base. A null `base` is zero.
  void mix(const Terms& terms, const Pack* const* stages, const Pack* base, const Pack* factor,
           Pack* out) const {
    if (terms.empty() && base && base != out) std::copy_n(base, states_ * frame_.packs(), out);
    combine(terms, stages, base, factor, states_, frame_.packs(), out);
  }

  const int states_;
  const Frame& frame_;
  Derivatives rates_;

 private:
  Rows time_;
};

}  // namespace odevar::detail
