// One subject's residuals, freed of the correlation that its effects give them.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/parts.hpp"
#include "odevar/posterior/chances.hpp"
#include "odevar/posterior/quantiles.hpp"
#include "odevar/problem/sets.hpp"

namespace odevar::detail {

// CWRES (Hooker, Staatz and Karlsson 2007), with NONMEM's symmetric root: (G G' + V)^(-1/2) gaps.
// `slopes` is G, as (observations, scores). With the prediction f at the subject's scores z, `gaps`
// is y - f + G z, and `variances` is the diagonal V of the noise there.
ODEVAR_ENTRY std::vector<double> conditional_residuals(const std::vector<double>& gaps,
                                                       const std::vector<double>& variances,
                                                       Points slopes);

// NPDE (Brendel and others 2006). `values` is (observations, sets): first the data, then new
// subjects in their place. A value at or beyond its row's limit is drawn anew from the simulated
// ones that are (Nguyen, Comets and Mentre 2012). Ties are broken at random.
ODEVAR_ENTRY std::vector<double> distribution_errors(Sets values, const std::vector<double>& lower,
                                                     const std::vector<double>& upper,
                                                     std::uint64_t seed);

#if ODEVAR_DEFINES(OPTIMIZE)
// C^(-1/2) is 2 / pi times the integral of t (t^2 + C)^-1 over log t, and Woodbury's identity gives
// each term. So the work is linear in the observations, and their units may differ by any factor.
ODEVAR_ENTRY std::vector<double> conditional_residuals(const std::vector<double>& gaps,
                                                       const std::vector<double>& variances,
                                                       Points slopes) {
  constexpr double kStep = 0.4, kTail = 24;  // in log t; each errs by about 1e-10
  const Index count = Index(gaps.size()), size = slopes.count;
  require(Index(variances.size()) == count && slopes.dimension == count,
          "each residual needs a variance and its slopes");
  std::vector<double> sum(count);
  double least = kInfinity, trace = 0;
  for (Index i = 0; i < count; ++i) {
    least = std::min(least, variances[i]);
    trace += variances[i];
    for (Index j = 0; j < size; ++j) trace += slopes(i, j) * slopes(i, j);
  }
  require(least > 0 && trace < kInfinity, "residuals need positive variances and finite slopes");
  for (double u = 0.5 * std::log(least) - kTail; u < 0.5 * std::log(trace) + kTail; u += kStep) {
    const double t = std::exp(u);
    Eigen::MatrixXd precision = Eigen::MatrixXd::Identity(size, size);
    Eigen::VectorXd pull = Eigen::VectorXd::Zero(size);
    for (Index i = 0; i < count; ++i) {
      for (Index j = 0; j < size; ++j) {
        const double weighted = slopes(i, j) / (t * t + variances[i]);
        pull[j] += weighted * gaps[i];
        for (Index k = 0; k < size; ++k) precision(k, j) += weighted * slopes(i, k);
      }
    }
    const Eigen::VectorXd scores = Cholesky(precision).solve(pull);
    for (Index i = 0; i < count; ++i) {
      double left = gaps[i];
      for (Index j = 0; j < size; ++j) left -= slopes(i, j) * scores[j];
      sum[i] += 2 / kPi * kStep * t * left / (t * t + variances[i]);
    }
  }
  return sum;
}

inline void redraw_censored(double* row, Index count, double limit, double side, Chances& chances) {
  const std::vector<Index> beyond =
      those(count, [&](Index i) { return side * (row[i] - limit) >= 0; });
  std::vector<double> simulated;
  for (const Index i : beyond) {
    if (i > 0) simulated.push_back(row[i]);
  }
  if (simulated.empty()) return;
  const std::vector<Index> picks = chances.below(Index(simulated.size()), Index(beyond.size()));
  for (std::size_t i = 0; i < beyond.size(); ++i) row[beyond[i]] = simulated[picks[i]];
}

// Of the first value among all.
inline double normal_score_of_rank(const double* row, Index count, Chances& chances) {
  Index below = 0, ties = 0;
  for (Index i = 0; i < count; ++i) {
    below += row[i] < row[0];
    ties += row[i] == row[0];
  }
  const double level = (double(below + chances.below(ties, 1)[0]) + 0.5) / double(count);
  return invert_tail(
      std::log(level), false, 0.0, [](double z, bool) { return log_normal_cdf(z); },
      [](double z) { return -0.5 * (z * z + kLogTwoPi); });
}

// The data count in the mean and the covariance as any simulation does. Under the model their ranks
// are then exactly uniform, however few the simulations are.
ODEVAR_ENTRY std::vector<double> distribution_errors(Sets values, const std::vector<double>& lower,
                                                     const std::vector<double>& upper,
                                                     std::uint64_t seed) {
  constexpr Index kSetsForEachRow = 8;  // a longer record is taken in runs that have so many
  const Index rows = values.dimension, count = values.count;
  require(Index(lower.size()) == rows && Index(upper.size()) == rows && count > 1,
          "distribution errors need simulations, and limits for each row");
  for (const double value : values.values)
    require(std::isfinite(value), "distribution errors need finite values");
  const Index run = std::max<Index>(count / kSetsForEachRow, 1);
  const auto view = [&](Index row) { return Eigen::Map<Eigen::VectorXd>(values.row(row), count); };
  Chances chances(seed);
  std::vector<double> errors;
  for (Index row = 0; row < rows; ++row) {
    redraw_censored(values.row(row), count, lower[row], -1, chances);
    redraw_censored(values.row(row), count, upper[row], 1, chances);
    // Gram and Schmidt's method, which whitens as the Cholesky factor does.
    Eigen::Map<Eigen::VectorXd> own = view(row);
    own.array() -= own.mean();
    for (Index earlier = row - row % run; earlier < row; ++earlier)
      own -= own.dot(view(earlier)) * view(earlier);
    errors.push_back(normal_score_of_rank(values.row(row), count, chances));
    own.normalize();
  }
  return errors;
}
#endif

}  // namespace odevar::detail
