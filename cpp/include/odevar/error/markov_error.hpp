// The settings of the model in markov.hpp.
#pragma once

#include <functional>
#include <random>

#include "odevar/error/no_error.hpp"
#include "odevar/numerics/linear_algebra.hpp"

namespace odevar {

// sigma <- M sigma + |local error| at every step (Toyota and Miyatake).
struct MarkovError {
  // Fills a square matrix with one non-negative draw. Called from several threads at once.
  using RandomMatrix = std::function<void(std::mt19937_64& generator, Eigen::MatrixXd& matrix)>;

  double shape = 1;
  double scale = 0;                 // 0 means 1 / shape
  std::vector<double> sigma0 = {};  // none, one for all states, or one for each
  bool diagonal = false;            // one Gamma multiplier for each state, not one for all
  RandomMatrix matrix = {};         // replaces the Gamma multipliers
  bool infer_shape = false;         // the shape is one more parameter, after the problem's own
  int inner_particles = 16;         // of the filter inside each likelihood

  // E|I - M|^2 = O(step^2), as the theorem asks: the multiplier has sd spread * step and mean
  // 1 + growth * step.
  static MarkovError for_step(double step, double spread = 1, double growth = 0) {
    const double shape = 1 / (spread * step * spread * step);
    return {shape, (1 + growth * step) / shape};
  }

  double scale_for(double drawn_shape) const { return scale > 0 ? scale : 1 / drawn_shape; }
  double initial_sigma(Index state) const {
    return sigma0.empty() ? 0.0 : sigma0[sigma0.size() == 1 ? 0 : state];
  }

  static constexpr const char* kKind = "markov";
  static MarkovError from(const ErrorFields& f) {
    return {f.shape, f.scale, f.sigma0, f.diagonal, {}, f.inferred, f.members};
  }
  ErrorFields fields() const {
    return {kKind, shape, scale, sigma0, diagonal, infer_shape, inner_particles};
  }
  ErrorTraits traits(int) const { return {{true}, infer_shape, 0, true}; }
  NoError plain() const { return {}; }
  MarkovError with_particles(int count) const {
    MarkovError changed = *this;
    changed.inner_particles = count;
    return changed;
  }

  void validate(const Solver& solver, int states) const {
    require(!solver.adaptive(), "MarkovError needs a fixed step");
    require(shape > 0 && shape < kInfinity && scale >= 0 && scale < kInfinity,
            "MarkovError needs a positive shape and scale");
    require(sigma0.size() <= 1 || Index(sigma0.size()) == states,
            "sigma0 needs one value, or one for each state");
    for (double value : sigma0) require(value >= 0, "sigma0 cannot be negative");
    require(!matrix || !infer_shape,
            "MarkovError::matrix replaces the Gamma multiplier, so there is no shape to infer");
    require(inner_particles >= 1, "the inner filter needs at least one particle");
  }
};

}  // namespace odevar
