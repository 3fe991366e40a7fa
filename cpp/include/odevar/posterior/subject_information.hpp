// What one subject says about the shared unknowns, if its predictions were linear in its effects.
//
// The parameters that it reads are w = a + B z on their additive scales, for scores z. Its data are
// then normal, and this is Fisher's information of their mean and their covariance.
#pragma once

#include "odevar/numerics/dense.hpp"

namespace odevar::detail {

struct Linearised {
  // The slopes in w of each measurement's arguments, times the root of their information, as
  // (w, measurements).
  Eigen::MatrixXd means, spreads, others;
  Eigen::MatrixXd loadings;                     // B
  Eigen::MatrixXd shifts;                       // the slopes of a in the shared unknowns
  std::vector<Eigen::MatrixXd> loading_slopes;  // and those of B, one for each

  // About w.
  Eigen::MatrixXd information() const {
    return outer(means, means) + outer(spreads, spreads) + outer(others, others);
  }
};

struct SharedInformation {
  Eigen::MatrixXd matrix;
  // About each unknown's square, as a spread at 0 would have it. Of a spread itself there is none.
  Eigen::VectorXd of_squares;
};

inline SharedInformation shared_information(const Linearised& model) {
  const Eigen::MatrixXd &B = model.loadings, G = model.information(), GB = product(G, B);
  const Index m = B.rows(), d = model.shifts.cols();
  Spectrum covariance = spectrum_of(inner(B, GB));
  covariance.values = (covariance.values.array().max(0.0) + 1).inverse();
  // A shift of w moves the scores back by `gain`, and `rest` of it remains in the predictions.
  const Eigen::MatrixXd C = covariance.matrix(), gain = outer(C, GB);
  const Eigen::MatrixXd rest = Eigen::MatrixXd::Identity(m, m) - product(B, gain);
  const Eigen::MatrixXd precision = inner(rest, product(G, rest)) + inner(gain, gain);
  const Eigen::MatrixXd posterior = outer(product(B, C), B), moves = product(rest, model.shifts);

  SharedInformation out{Eigen::MatrixXd::Zero(d, d), Eigen::VectorXd::Zero(d)};
  for (const Eigen::MatrixXd& changes :
       {inner(model.means, moves), inner(model.others, moves), product(gain, model.shifts)})
    out.matrix += inner(changes, changes);

  // The covariance changes through B, and through each measurement's own noise, less the share of
  // it that the effects absorb (its leverage).
  const Eigen::MatrixXd noise = std::sqrt(0.5) * inner(model.spreads, moves);
  const Eigen::VectorXd leverage =
      model.means.cwiseProduct(product(posterior, model.means)).colwise().sum().transpose();
  out.matrix +=
      2 * product(with_columns_scaled(noise.transpose(), 1 - 2 * leverage.array()), noise);
  // With a matrix in each column, one product gives all the traces.
  const auto columns = [&] { return Eigen::MatrixXd::Zero(m * m, d).eval(); };
  Eigen::MatrixXd between = columns(), weighted_between = columns(), within = columns(),
                  weighted_within = columns(), remaining_within = columns();
  const auto both_sides = [](const Eigen::MatrixXd& side, const Eigen::MatrixXd& middle) {
    return inner(side, product(middle, side));
  };
  for (Index a = 0; a < d; ++a) {
    if (const Eigen::MatrixXd& slope = model.loading_slopes[a]; !slope.isZero(0)) {
      const Eigen::MatrixXd change = outer(slope, B) + outer(B, slope);
      between.col(a) = change.reshaped();
      weighted_between.col(a) = both_sides(precision, change).reshaped();
      out.of_squares[a] = 0.5 * both_sides(slope, precision).squaredNorm();
    }
    if (noise.col(a).isZero(0)) continue;
    const Eigen::MatrixXd change =
        outer(with_columns_scaled(model.means, noise.col(a)), model.means);
    within.col(a) = change.reshaped();
    weighted_within.col(a) = both_sides(posterior, change).reshaped();
    remaining_within.col(a) = both_sides(rest, change).reshaped();
  }
  const Eigen::MatrixXd mixed = inner(between, remaining_within);
  out.matrix += 0.5 * inner(between, weighted_between) + mixed + mixed.transpose() +
                2 * inner(within, weighted_within);
  return out;
}

}  // namespace odevar::detail
