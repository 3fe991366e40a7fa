// The density of one row of data when the states have independent errors of sd sigma, or none.
#pragma once

#include "odevar/observation/conditioner.hpp"

namespace odevar {

class RowDensity {
 public:
  RowDensity(const Observations& observations, bool with_error) : with_error_(with_error) {
    if (with_error) number_observed_states(observations);
    conditioner_.emplace(static_cast<int>(observed_.size()));
  }

  void evaluate(const Observation& observation, const Forecast& forecast, RowsView sigma,
                Index packs, Pack* log_density);

 private:
  void number_observed_states(const Observations& observations) {
    const Sparsity& sparsity = observations.arguments->jacobian().sparsity;
    for (int entry = 0; entry < sparsity.starts[observations.columns()]; ++entry) {
      const int next = static_cast<int>(observed_.size());
      shares_states_ |= !observed_.try_emplace(sparsity.columns[entry], next).second;
    }
    for (int column = 0; column < observations.columns(); ++column) {
      one_state_each_ &= sparsity.starts[column + 1] == sparsity.starts[column] + 1;
    }
    if (shares_states_ || std::any_of(observations.rows.begin(), observations.rows.end(),
                                      [](const Observation& row) { return bool(row.whitening); })) {
      require(observed_.size() <= 1000, "MarkovError can couple at most 1,000 observed states");
    } else {
      observed_.clear();
    }
  }

  ODEVAR_INLINE Prediction predict(const Measurement& y, const Forecast& forecast, RowsView sigma,
                                   Index p) const {
    Prediction prediction = forecast.prediction(y.column, p);
    if (!with_error_) return prediction;
    forecast.for_slopes(y.column, p, [&](int state, Pack slope) {
      const Pack sd = slope * sigma(state, p);
      prediction.variance = fma(sd, sd, prediction.variance);
    });
    return prediction;
  }

  bool can_pair(const Measurement& y) const {
    const bool is_gaussian = y.family == Family::normal || y.family == Family::lognormal;
    return is_gaussian && y.censoring == 0 && one_state_each_;
  }

  // A Normal column whose mean follows one state.
  struct NormalColumn {
    double value, log_jacobian = 0;
    const Pack *mean, *sd, *slope = nullptr, *sigma = nullptr;

    ODEVAR_INLINE Pack variance(Index at, Index pack) const {
      const Pack error = slope ? slope[at] * sigma[pack] : 0.0;
      return where(sd[at] >= 0.0, fma(error, error, sd[at] * sd[at]), kNaN);
    }
  };

  // A LogNormal column is a Normal one on the log scale, whose mean and slope go in `storage`.
  NormalColumn as_normal(const Measurement& y, const Forecast& forecast, RowsView sigma,
                         Index packs, Rows& storage) const {
    NormalColumn column{y.value, 0, forecast.arguments.row(y.column),
                        forecast.arguments.row(forecast.columns + y.column)};
    if (with_error_) {
      const int entry = forecast.sparsity->starts[y.column];
      column.slope = forecast.slopes.row(entry);
      column.sigma = sigma.row(forecast.sparsity->columns[entry]);
    }
    if (y.family == Family::normal) return column;
    storage.reshape(2, forecast.arguments.pack_stride ? packs : 1);
    Pack *means = storage[0], *slopes = storage[1];
    for (Index p = 0, end = storage.packs(); p < end; ++p) {
      const Pack mean = column.mean[p];
      means[p] = log(mean);
      if (column.slope) slopes[p] = where(mean == 0.0, 0.0, column.slope[p] / mean);
    }
    return {y.log_value, -y.log_value, means, column.sd, column.slope ? slopes : nullptr,
            column.sigma};
  }

  // Two Normal values share one division and one logarithm, the dearest parts of a density.
  static void add_normal_pair(NormalColumn a, NormalColumn b, double weight, Index stride,
                              Index packs, Pack* log_density) {
    const double constant = 2 * (kLogTwoPi - a.log_jacobian - b.log_jacobian);
    // In short passes, whose iterations overlap in the processor.
    constexpr Index kRun = 16;
    for (Index first = 0; first < packs; first += kRun) {
      const Index count = std::min(kRun, packs - first);
      Pack products[kRun], squares[kRun];
      for (Index i = 0, p = first, at = first * stride; i < count; ++i, ++p, at += stride) {
        const Pack u = a.variance(at, p), v = b.variance(at, p);
        const Pack r = a.value - a.mean[at], s = b.value - b.mean[at];
        products[i] = u * v;
        squares[i] = fma(r * r, v, s * s * u);
        const Mask safe = (products[i] > 1e-200) & (products[i] < 1e300);
        if (__builtin_expect(all(safe), 1)) continue;
        products[i] = where(safe, products[i], 1.0);
        squares[i] = where(safe, squares[i], deviance_of(r, u) + deviance_of(s, v));
      }
      for (Index i = 0; i < count; ++i)
        squares[i] = fma(squares[i], reciprocal(products[i]), constant);
      for (Index i = 0; i < count; ++i) {
        log_density[first + i] -= 0.5 * weight * (squares[i] + unchecked_log(products[i]));
      }
    }
  }

  static ODEVAR_INLINE Pack deviance_of(Pack residual, Pack variance) {
    return residual * residual / variance + log(variance);
  }

  Pack jointly(const Observation& observation, const Forecast& forecast, RowsView sigma, Index p) {
    return conditioner_->condition(observation, forecast, p, [&](int state, Pack slope, Pack* a) {
      a[observed_.at(state)] += slope * sigma(state, p);
    });
  }

  bool with_error_;
  bool one_state_each_ = true;
  bool shares_states_ = false;  // two columns see the same state, so their errors are correlated
  Rows on_log_scale_[2];
  std::map<int, int> observed_;
  std::optional<Conditioner> conditioner_;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY void RowDensity::evaluate(const Observation& observation, const Forecast& forecast,
                                       RowsView sigma, Index packs, Pack* log_density) {
  if (observation.whitening || shares_states_) {
    for (Index p = 0; p < packs; ++p) log_density[p] = jointly(observation, forecast, sigma, p);
    return;
  }
  std::fill_n(log_density, packs, Pack(0.0));
  const Index stride = forecast.arguments.pack_stride;
  std::optional<NormalColumn> unpaired;
  for (const Measurement& y : observation.measurements) {
    if (!can_pair(y)) {
      for (Index p = 0; p < packs; ++p) {
        log_density[p] += weigh(y, predict(y, forecast, sigma, p)).log_density;
      }
    } else if (!unpaired) {
      unpaired = as_normal(y, forecast, sigma, packs, on_log_scale_[0]);
    } else {
      const NormalColumn second = as_normal(y, forecast, sigma, packs, on_log_scale_[1]);
      add_normal_pair(*unpaired, second, 1.0, stride, packs, log_density);
      unpaired.reset();
    }
  }
  if (unpaired) add_normal_pair(*unpaired, *unpaired, 0.5, stride, packs, log_density);
}
#endif

}  // namespace odevar
