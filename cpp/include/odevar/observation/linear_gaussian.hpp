#pragma once

#include "odevar/observation/observations.hpp"

#if ODEVAR_DEFINES(SOLVING)
#include "odevar/model/tape.hpp"
#endif

namespace odevar {

// The paper's observation: values ~ N(H x, covariance), with a row of `values` for each time.
ODEVAR_ENTRY Observations linear_gaussian(const Eigen::MatrixXd& H,
                                          const Eigen::MatrixXd& covariance,
                                          std::vector<double> times, const Eigen::MatrixXd& values);

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Observations linear_gaussian(const Eigen::MatrixXd& H,
                                          const Eigen::MatrixXd& covariance,
                                          std::vector<double> times,
                                          const Eigen::MatrixXd& values) {
  require(covariance.rows() == H.rows() && covariance.cols() == H.rows(),
          "the covariance needs a row and a column for each row of H");
  bool independent = true;
  for (Index i = 0; i < H.rows(); ++i) {
    require(covariance(i, i) > 0, "the covariance is not positive definite");
    for (Index j = 0; j < i; ++j) {
      independent &= covariance(i, j) == 0 && covariance(j, i) == 0;
      require(std::abs(covariance(i, j) - covariance(j, i)) <=
                  1e-8 * std::sqrt(covariance(i, i) * covariance(j, j)),
              "the covariance is not symmetric. Give the whole matrix, not a triangle or a factor");
    }
  }
  const auto graph = std::make_shared<Graph>();
  std::vector<int> arguments(3 * H.rows(), graph->constant(1));
  for (int row = 0; row < H.rows(); ++row) {
    int mean = graph->constant(0);
    for (int state = 0; state < H.cols(); ++state) {
      if (H(row, state) == 0) continue;
      const int term =
          graph->apply(Op::multiply, graph->constant(H(row, state)), graph->state(state));
      mean = graph->apply(Op::add, mean, term);
    }
    arguments[row] = mean;
    if (independent) arguments[H.rows() + row] = graph->constant(std::sqrt(covariance(row, row)));
  }
  return {std::make_shared<Tape>(graph, arguments),
          std::vector<Family>(H.rows(), Family::normal),
          std::move(times),
          values,
          {},
          independent ? Eigen::MatrixXd() : covariance};
}
#endif

}  // namespace odevar
