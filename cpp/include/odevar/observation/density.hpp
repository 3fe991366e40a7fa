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
                Index packs, Pack* log_density) {
    if (observation.whitening || shares_states_) {
      for (Index p = 0; p < packs; ++p) log_density[p] = jointly(observation, forecast, sigma, p);
      return;
    }
    std::fill_n(log_density, packs, Pack(0.0));
    const auto& ys = observation.measurements;
    std::size_t k = 0;
    for (; observation.plain_normal && k + 1 < ys.size(); k += 2) {
      add_normal_pair(ys[k], ys[k + 1], forecast, sigma, packs, log_density);
    }
    for (; k < ys.size(); ++k) {
      for (Index p = 0; p < packs; ++p) {
        log_density[p] += weigh(ys[k], predict(ys[k], forecast, sigma, p)).log_density;
      }
    }
  }

 private:
  void number_observed_states(const Observations& observations) {
    const Sparsity& sparsity = observations.arguments->jacobian().sparsity;
    for (int entry = 0; entry < sparsity.starts[observations.columns()]; ++entry) {
      const int next = static_cast<int>(observed_.size());
      shares_states_ |= !observed_.try_emplace(sparsity.columns[entry], next).second;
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

  // Two Normal values share one division and one logarithm, the dearest parts of a density.
  void add_normal_pair(const Measurement& first, const Measurement& second, Forecast forecast,
                       RowsView sigma, Index packs, Pack* log_density) const {
    for (Index p = 0; p < packs; ++p) {
      const Prediction a = predict(first, forecast, sigma, p),
                       b = predict(second, forecast, sigma, p);
      const Pack u = fma(a.spread, a.spread, a.variance), v = fma(b.spread, b.spread, b.variance);
      const Pack r = first.value - a.mean, s = second.value - b.mean, product = u * v;
      Pack value =
          fma(-0.5, fma(r * r, v, s * s * u) / product + unchecked_log(product), -kLogTwoPi);
      const Mask safe = (product > 1e-200) & (product < 1e300) & (min(a.spread, b.spread) >= 0.0);
      if (__builtin_expect(!all(safe), 0)) {
        value = where(safe, value, weigh(first, a).log_density + weigh(second, b).log_density);
      }
      log_density[p] += value;
    }
  }

  Pack jointly(const Observation& observation, const Forecast& forecast, RowsView sigma, Index p) {
    return conditioner_->condition(observation, forecast, p, [&](int state, Pack slope, Pack* a) {
      a[observed_.at(state)] += slope * sigma(state, p);
    });
  }

  bool with_error_;
  bool shares_states_ = false;  // two columns see the same state, so their errors are correlated
  std::map<int, int> observed_;
  std::optional<Conditioner> conditioner_;
};

}  // namespace odevar
