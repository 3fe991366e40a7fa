// The joint density of one row of data, given a Gaussian error in the state.
#pragma once

#include "odevar/observation/forecast.hpp"

namespace odevar {

// The error is S z with z ~ N(0, I). Measurements are taken in one at a time (Potter's square-root
// update), which leaves z ~ N(centre, T T'). The cost is linear in the states and in the columns.
class Conditioner {
 public:
  explicit Conditioner(int rank) : rank_(rank), work_(rank * (rank + 2)) {}

  // add_state(i, slope, a) must add slope times row i of S to the vector a.
  template <class AddState>
  Pack condition(const Observation& observation, const Forecast& forecast, Index pack,
                 AddState add_state) {
    const Index count = static_cast<Index>(observation.measurements.size()), width = rank_ + 1;
    // For each measurement: how its mean depends on z, then the mean itself.
    loadings_.reserve(count * width);
    std::fill_n(loadings_.data(), count * width, Pack(0.0));
    for (Index k = 0; k < count; ++k) {
      const int column = observation.measurements[k].column;
      Pack* loading = &loadings_[k * width];
      loading[rank_] = forecast.arguments(column, pack);
      if (rank_ == 0) continue;
      forecast.for_slopes(column, pack, [&](int i, Pack slope) { add_state(i, slope, loading); });
    }
    if (observation.whitening) whiten(*observation.whitening, width);

    std::fill_n(work_.data(), rank_ * (rank_ + 1), Pack(0.0));
    for (int i = 0; i < rank_; ++i) factor(i, i) = 1.0;
    reached_ = 0;
    Pack log_density = observation.log_jacobian;
    for (Index k = 0; k < count; ++k) {
      const Measurement& y = observation.measurements[k];
      Prediction prediction = forecast.prediction(y.column, pack);
      log_density += take_in(y, prediction, &loadings_[k * width]);
      if (!forecast.moments) continue;
      (*forecast.moments)[y.column][pack] = prediction.mean + prediction.shift;
      (*forecast.moments)[forecast.columns + y.column][pack] = prediction.variance;
    }
    return log_density;
  }

  // Reflects T so that the first entry of z follows its first column alone. T T' is unchanged.
  void isolate_first() {
    Pack square = 0.0;
    for (int j = 0; j < rank_; ++j) square = fma(factor(0, j), factor(0, j), square);
    const Pack norm = sqrt(square), length = where(factor(0, 0) < 0.0, -norm, norm);
    factor(0, 0) += length;
    const Pack inverse = where(square > 1e-290, -1.0 / (length * factor(0, 0)), 0.0);
    for (int i = 1; i < rank_; ++i) {
      Pack along = 0.0;
      for (int j = 0; j < rank_; ++j) along = fma(factor(0, j), factor(i, j), along);
      along *= inverse;
      for (int j = 0; j < rank_; ++j) factor(i, j) = fma(along, factor(0, j), factor(i, j));
    }
    for (int j = 0; j < rank_; ++j) factor(0, j) = j == 0 ? -length : 0.0;
  }

  Pack& factor(int i, int j) { return work_[i * rank_ + j]; }
  Pack& centre(int i) { return work_[rank_ * rank_ + i]; }

 private:
  void whiten(const Eigen::MatrixXd& whitening, Index width) {
    for (Index i = whitening.rows() - 1; i >= 0; --i) {
      for (Index k = 0; k < width; ++k) {
        Pack sum = 0.0;
        for (Index j = 0; j <= i; ++j) sum = fma(whitening(i, j), loadings_[j * width + k], sum);
        loadings_[i * width + k] = sum;
      }
    }
  }

  // Entries of T v or T' v, by the strides between the rows and the columns of that matrix. Calls
  // use(i, entry) while row i is still in cache.
  template <class Use>
  ODEVAR_INLINE void multiply(Index row_stride, Index column_stride, const Pack* v, Use use) {
    const auto rows_from = [&](int first, auto count) __attribute__((always_inline)) {
      Pack sums[count];
      unrolled<count>([&](int i) { sums[i] = 0.0; });
      for (Index j = 0; j < reached_; ++j) {
        const Pack* entries = &work_[first * row_stride + j * column_stride];
        unrolled<count>([&](int i) { sums[i] = fma(entries[i * row_stride], v[j], sums[i]); });
      }
      for (int i = 0; i < count; ++i) use(first + i, sums[i]);
    };
    constexpr int kTogether = 4;  // sums, that hide each other's latency
    int row = 0;
    for (; row + kTogether <= reached_; row += kTogether)
      rows_from(row, std::integral_constant<int, kTogether>{});
    for (; row < reached_; ++row) rows_from(row, std::integral_constant<int, 1>{});
  }

  Pack take_in(const Measurement& y, Prediction& prediction, const Pack* loading) {
    Pack* remaining = work_.data() + rank_ * (rank_ + 1);
    int reach = rank_;
    while (reach > reached_ && all(loading[reach - 1] == 0.0)) --reach;
    reached_ = reach;
    prediction.mean = loading[rank_];
    multiply(1, rank_, loading, [&](int j, Pack sum) {
      remaining[j] = sum;
      prediction.variance = fma(sum, sum, prediction.variance);
      prediction.shift = fma(loading[j], centre(j), prediction.shift);
    });
    const Verdict verdict = weigh(y, prediction);
    if (reach == 0) return verdict.log_density;
    const Pack kept = max(1.0 - verdict.curvature * prediction.variance, 0.0);
    const Pack shrink = verdict.curvature / (1.0 + sqrt(kept));
    multiply(rank_, 1, remaining, [&](int i, Pack gain) {
      centre(i) = fma(gain, verdict.slope, centre(i));
      Pack *const row = &factor(i, 0), step = -shrink * gain;
      for (int j = 0; j < reach; ++j) row[j] = fma(step, remaining[j], row[j]);
    });
    return verdict.log_density;
  }

  int rank_;
  int reached_ = 0;  // entries of z that this row has touched. Beyond them T is the identity.
  Buffer<Pack> work_, loadings_;
};

}  // namespace odevar
