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
    for (; observation.plain_normal && one_state_each_ && k + 1 < ys.size(); k += 2) {
      add_normal_pair({ys[k], forecast, sigma, with_error_},
                      {ys[k + 1], forecast, sigma, with_error_}, forecast.arguments.pack_stride,
                      packs, log_density);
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

  // A Normal column whose mean follows one state.
  struct NormalColumn {
    double value;
    const Pack *mean, *sd, *slope = nullptr, *sigma = nullptr;

    NormalColumn(const Measurement& y, const Forecast& forecast, RowsView sigmas, bool with_error)
        : value(y.value),
          mean(forecast.arguments.row(y.column)),
          sd(forecast.arguments.row(forecast.columns + y.column)) {
      if (!with_error) return;
      const int entry = forecast.sparsity->starts[y.column];
      slope = forecast.slopes.row(entry);
      sigma = sigmas.row(forecast.sparsity->columns[entry]);
    }

    ODEVAR_INLINE Pack variance(Index at, Index pack) const {
      const Pack error = slope ? slope[at] * sigma[pack] : 0.0;
      return where(sd[at] >= 0.0, fma(error, error, sd[at] * sd[at]), kNaN);
    }
  };

  // Two Normal values share one division and one logarithm, the dearest parts of a density.
  static void add_normal_pair(NormalColumn a, NormalColumn b, Index stride, Index packs,
                              Pack* log_density) {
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
        squares[i] = fma(squares[i], reciprocal(products[i]), 2 * kLogTwoPi);
      for (Index i = 0; i < count; ++i) {
        log_density[first + i] -= 0.5 * (squares[i] + unchecked_log(products[i]));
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
  std::map<int, int> observed_;
  std::optional<Conditioner> conditioner_;
};

}  // namespace odevar
