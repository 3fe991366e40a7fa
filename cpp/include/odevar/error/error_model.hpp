// The models of the solver's error, as settings.
#pragma once

#include <functional>
#include <random>
#include <variant>

#include "odevar/numerics/linear_algebra.hpp"
#include "odevar/solver/settings.hpp"

namespace odevar {

struct NoError {};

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

  void validate(const Solver& solver, int states) const {
    require(!solver.adaptive(), "MarkovError needs a fixed step");
    require(shape > 0 && shape < kInfinity && scale >= 0 && scale < kInfinity,
            "MarkovError needs a positive shape and scale");
    require(sigma0.size() <= 1 || Index(sigma0.size()) == states,
            "sigma0 needs one value, or one for each state");
    for (double value : sigma0) require(value >= 0, "sigma0 cannot be negative");
    require(inner_particles >= 1, "the inner filter needs at least one particle");
  }
};

// A Gaussian error, carried by each step's Jacobian and corrected at each observation.
struct KalmanError {
  static constexpr int kLargestFullForm = 16;
  static constexpr int kDefaultMembers = 12;

  double scale = 1;          // 0 follows the higher-order solution and takes it as exact
  int members = 0;           // of the ensemble form; 0 chooses the form by size
  bool infer_scale = false;  // the scale is one more parameter, after the problem's own

  bool is_silent() const { return scale == 0 && !infer_scale; }
  bool uses_ensemble(int states) const { return members > 0 || states > kLargestFullForm; }
  // The columns of the covariance's factor, one of them for the drift.
  int rank(int states) const {
    return 1 + (!uses_ensemble(states) ? states : members > 0 ? members : kDefaultMembers);
  }
};

using ErrorModel = std::variant<NoError, MarkovError, KalmanError>;

inline StepNeeds needs_of(const ErrorModel& error) {
  if (const auto* kalman = std::get_if<KalmanError>(&error)) {
    return {!kalman->is_silent(), true, !kalman->is_silent(), true};
  }
  return {std::holds_alternative<MarkovError>(error)};
}

// How many parameters the error model adds to the problem's.
inline int hyperparameters(const ErrorModel& error) {
  if (const auto* markov = std::get_if<MarkovError>(&error)) return markov->infer_shape;
  if (const auto* kalman = std::get_if<KalmanError>(&error)) return kalman->infer_scale;
  return 0;
}

inline void validate(const ErrorModel& error, const Solver& solver, int states) {
  solver.validate();
  if (const auto* markov = std::get_if<MarkovError>(&error)) markov->validate(solver, states);
  if (const auto* kalman = std::get_if<KalmanError>(&error)) {
    require(kalman->scale >= 0 && kalman->members >= 0 && kalman->members <= 4096,
            "KalmanError needs a scale of at least 0, and at most 4,096 members");
  }
}

}  // namespace odevar
