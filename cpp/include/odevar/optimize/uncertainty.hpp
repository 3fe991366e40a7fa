// Standard errors from an information matrix that may be singular.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/optimize/ascents.hpp"
#include "odevar/optimize/quantities.hpp"

namespace odevar {

struct Uncertainty {
  Eigen::VectorXd sd;     // infinite for an unknown that the data leave open
  Eigen::VectorXd alone;  // the sd if all the others were known
  Eigen::MatrixXd correlation;
  Eigen::VectorXd of_quantities = {};  // a product may have one where its factors have none
};

// `spans` are changes that count as large, and `slopes` are any quantities', as (them, unknowns).
ODEVAR_ENTRY Uncertainty uncertainty_of(const Eigen::MatrixXd& information,
                                        const Eigen::VectorXd& spans,
                                        const Eigen::MatrixXd& slopes = {});

namespace detail {

inline Eigen::VectorXd spans_at(const Chart& linear, const Eigen::VectorXd& values) {
  Eigen::VectorXd spans = values.cwiseAbs();
  for (Index k = 0; k < spans.size(); ++k) spans[k] = std::max(spans[k], linear.axes[k].width);
  return spans;
}

// For the slopes of quantities: small beside each value, and towards the further bound.
inline Eigen::VectorXd gaps_at(const Chart& linear, const Eigen::VectorXd& values,
                               const Eigen::VectorXd& alone) {
  constexpr double kShare = 1e-5;  // the cube root of rounding, for differences of second order
  Eigen::VectorXd gaps(values.size());
  for (Index k = 0; k < gaps.size(); ++k) {
    const Axis& axis = linear.axes[k];
    const double seen = std::min(alone[k], axis.width), size = std::abs(values[k]);
    const bool is_tiny = size == 0 || (axis.low < 0 && axis.high > 0 && size < seen);
    gaps[k] = std::copysign(kShare * (is_tiny ? seen : std::min(size, axis.high - axis.low)),
                            axis.high - values[k] >= values[k] - axis.low ? 1.0 : -1.0);
  }
  return gaps;
}

// What makes a dear density cheaper at points near these values.
inline std::any memo_at(Ascent& ascent, const Eigen::VectorXd& values) {
  if (!ascent.density().has_dear_values()) return {};
  return climb(ascent.on_values, {{values}}, {0, 0})[0].memo;
}

// -inf where a point fails.
inline std::vector<double> heights_at(Surface& surface, const std::vector<Eigen::VectorXd>& points,
                                      const std::any& memo = {}) {
  std::vector<Spot> spots(points.size());
  std::vector<Spot*> all;
  for (std::size_t i = 0; i < points.size(); ++i) {
    spots[i].at = points[i];
    spots[i].density.memo = memo;
    all.push_back(&spots[i]);
  }
  if (!all.empty()) surface.measure(all);
  std::vector<double> heights;
  for (const Spot& spot : spots) heights.push_back(spot.height);
  return heights;
}

// For work that goes far from the best fit, where a search's low cap on steps would pass for a
// fall in the likelihood.
inline SolverRequest roaming_solver(const Ascents& ascents, const Eigen::VectorXd& values) {
  constexpr Index kMoreSteps = 16;
  SolverRequest solver = ascents.solver_for(values, kCarefulRtol);
  if (ascents.given.max_steps == 0) solver.max_steps *= kMoreSteps;
  return solver;
}

}  // namespace detail

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY Uncertainty uncertainty_of(const Eigen::MatrixXd& information,
                                        const Eigen::VectorXd& spans,
                                        const Eigen::MatrixXd& slopes) {
  // Far above the square of the slopes' error, and far below what is of any use to know.
  constexpr double kRidge = 1e-10;
  constexpr double kLeastEffect = 1e-3;  // of a whole span, in sds
  const Index d = spans.size();
  Uncertainty out{Eigen::VectorXd::Constant(d, kInfinity), Eigen::VectorXd::Constant(d, kInfinity),
                  Eigen::MatrixXd::Identity(d, d),
                  Eigen::VectorXd::Constant(slopes.rows(), kInfinity)};
  for (Index k = 0; k < information.rows(); ++k) {
    const double root = std::sqrt(information(k, k));
    if (root * spans[k] > kLeastEffect) out.alone[k] = 1 / root;
  }
  Eigen::MatrixXd scaled = out.correlation;
  for (Index j = 0; j < d; ++j) {
    for (Index i = 0; i < j; ++i) {
      if (std::isfinite(out.alone[i] * out.alone[j]))
        scaled(j, i) = scaled(i, j) = information(i, j) * out.alone[i] * out.alone[j];
    }
  }
  for (double ridge = kRidge; ridge < 1e3; ridge *= 100) {
    Eigen::MatrixXd inverse = scaled;
    inverse.diagonal().array() += ridge;
    const detail::Cholesky cholesky(inverse);
    if (!cholesky.is_definite) continue;
    inverse = cholesky.inverse();
    // A variance that depends on the ridge is one that only the ridge holds. `response` is the
    // inverse times the slopes, whose square is the variance's slope in the ridge.
    const auto sd_of = [&](double variance, const Eigen::VectorXd& response) {
      constexpr double kMostShare = 1.0 / 6;
      return ridge * response.squaredNorm() <= kMostShare * variance ? std::sqrt(variance)
                                                                     : kInfinity;
    };
    const Eigen::VectorXd roots = inverse.diagonal().cwiseSqrt();
    for (Index j = 0; j < d; ++j) {
      out.sd[j] = out.alone[j] * sd_of(inverse(j, j), inverse.col(j));
      out.correlation.col(j) = inverse.col(j).cwiseQuotient(roots) / roots[j];
    }
    for (Index q = 0; q < slopes.rows(); ++q) {
      Eigen::VectorXd effects = slopes.row(q).transpose();
      for (Index k = 0; k < d; ++k) effects[k] *= effects[k] == 0 ? 0 : out.alone[k];
      if (!effects.allFinite()) continue;
      const Eigen::VectorXd response = cholesky.solve(effects);
      out.of_quantities[q] = sd_of(effects.dot(response), response);
    }
    break;
  }
  return out;
}
#endif

}  // namespace odevar
