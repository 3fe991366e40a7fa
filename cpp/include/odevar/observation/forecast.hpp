// What a block of states predicts for the data's columns.
#pragma once

#include <optional>

#include "odevar/observation/families.hpp"
#include "odevar/observation/observations.hpp"

namespace odevar {

struct Forecast {
  int columns = 0;
  RowsView arguments;                  // as Observations::arguments gives them
  const Sparsity* sparsity = nullptr;  // of `slopes`, whose first rows are the means'
  RowsView slopes = {};
  // If given: each column's mean, then each one's variance. Whoever weighs a value against others
  // than these, after whitening or a correction, writes those here.
  Rows* moments = nullptr;

  ODEVAR_INLINE Prediction prediction(int column, Index pack) const {
    return {
        arguments(column, pack),
        arguments(columns + column, pack),
        arguments(2 * columns + column, pack),
        0.0,
        0.0,
        sparsity && sparsity->starts[columns + column + 1] > sparsity->starts[columns + column]};
  }

  // Calls visit(state, slope) for each state that a column's mean depends on.
  template <class Visit>
  ODEVAR_INLINE void for_slopes(int column, Index pack, Visit visit) const {
    for (int entry = sparsity->starts[column]; entry < sparsity->starts[column + 1]; ++entry) {
      visit(sparsity->columns[entry], slopes(entry, pack));
    }
  }
};

class Forecaster {
 public:
  Forecaster(const Observations& observations, bool with_slopes)
      : columns_(observations.columns()), arguments_(*observations.arguments) {
    if (!with_slopes) return;
    require(!observations.has_values_of(Family::density),
            "a Density has no spread to which an error in the states can be added. Use NoError, or "
            "a named family");
    jacobian_.emplace(*observations.arguments);
  }

  void bind(const Rows& parameters) {
    arguments_.bind(parameters);
    if (jacobian_) jacobian_->bind(parameters);
    time_.reshape(2, parameters.packs());
  }

  Forecast forecast(double time, Index row, const Rows& x) {
    std::fill_n(time_[0], time_.packs(), Pack(time));
    std::fill_n(time_[1], time_.packs(), Pack(static_cast<double>(row)));
    arguments_.evaluate(time_.data(), x.data());
    if (!jacobian_) return {columns_, arguments_.values};
    jacobian_->evaluate(time_.data(), x.data());
    return {columns_, arguments_.values, &jacobian_->sparsity(), jacobian_->entries()};
  }

 private:
  int columns_;
  KeptOutputs arguments_;
  std::optional<JacobianBlock> jacobian_;
  Rows time_;
};

}  // namespace odevar
