// Where each lane's next adaptive step must end, when that depends on its parameters.
#pragma once

#include "odevar/solver/stepper.hpp"
#include "odevar/solver/time_grid.hpp"

namespace odevar {

class Landmarks {
 public:
  explicit Landmarks(const Function& time_to_landmark) : wait_(time_to_landmark.evaluator()) {}

  void bind(const Rows& parameters) {
    wait_->bind(parameters);
    for (Rows* row : {&earliest_, &latest_}) row->reshape(1, parameters.packs());
  }

  // Sets `ends`, which like `elapsed` count from the span's start. The stages are kept a hair
  // inside, so that rounding cannot put one on the other side of a switch.
  void look_ahead(const Span& span, const Pack* elapsed, const Rows& x, Pack* ends,
                  StepTimes& times) {
    const double hair = 32 * kEpsilon * (std::abs(span.begin) + span.step);
    Pack *earliest = earliest_.data(), *latest = latest_.data();
    for_packs(x.packs(), [&](Index p) { earliest[p] = span.begin + elapsed[p] + hair; });
    wait_->evaluate(earliest, x.data(), ends);
    for_packs(x.packs(), [&](Index p) {
      const Pack landmark = elapsed[p] + hair + ends[p];
      ends[p] = where((ends[p] >= 0.0) & (landmark < span.step - hair), landmark, span.step);
      latest[p] = min(span.begin + ends[p] - hair, span.latest);
    });
    times.own_earliest = earliest;
    times.own_latest = latest;
  }

 private:
  std::unique_ptr<Evaluator> wait_;
  Rows earliest_, latest_;
};

}  // namespace odevar
