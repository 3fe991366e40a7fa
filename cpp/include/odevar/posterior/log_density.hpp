// The one interface between a model with its data, and the methods that climb or sample it.
#pragma once

#include <any>
#include <functional>
#include <memory>

#include "odevar/likelihood/accuracy.hpp"
#include "odevar/numerics/linear_algebra.hpp"

namespace odevar {

// Fisher's information gives standard errors. Far from the optimum, where residuals are not of the
// size that the noise claims, weights that know the residuals give better steps.
enum class Weighting { for_steps, fisher };

namespace detail {

// A point, and what a density says there. Near it, the density is about
// value + gradient' s - s' curvature s / 2, for a step s in the plain values.
struct Evaluation {
  Eigen::VectorXd at;  // the plain value of each unknown
  // Given to gauss_newton(), for a density that takes differences: a signed change of each unknown,
  // a millionth of one that counts as large. A thousand of them stay within its bounds.
  Eigen::VectorXd gaps = {};

  double value = -kInfinity;  // -inf if the point fails, and the derivatives are then void
  double penalty = 0;         // what a constraint has taken from the value, which is not likelihood
  Eigen::VectorXd gradient = {};
  Eigen::MatrixXd curvature = {};  // symmetric, and not negative in any direction

  double steps = 0;  // of the solver, for one set. On entry, those of a point nearby, or 0
  double cost =
      0;  // about the nanoseconds that it takes in one core, by counting, if that is known
  bool ran_out = false;   // it failed by the solver's cap on steps
  bool is_stiff = false;  // it, or on entry a point nearby, was passed to the implicit solver

  // The density's own, such as the subjects' modes. On entry it is empty, or a copy of what this
  // density left at the point that a climb comes from. Keep a shared_ptr to const if it is large.
  std::any memo = {};
};

using Batch = std::vector<Evaluation*>;

// No evaluation may depend on the others in its batch, or on the number of threads. Calls come from
// one thread, and the density shares out the work.
class LogDensity {
 public:
  virtual ~LogDensity() = default;

  virtual Index dimension() const = 0;

  // Each writes what the one before does, and more.
  virtual void value(const Batch& batch) = 0;
  virtual void gradient(const Batch& batch) = 0;
  virtual void gauss_newton(const Batch& batch, Weighting weighting) = 0;

  // The solver's steps so far, over all lanes. Searches are bounded by it, and never by time.
  virtual double work() const = 0;

  // The rest is optional, and only makes climbs faster.

  // As value(), for points that bend() may be asked about.
  virtual void value_for_bend(const Batch& batch) { value(batch); }

  // The gradient of the misfit between the predictions at `trial` and those that the slopes at
  // `from` foretell for `step`. A step against it follows a curved ridge (geodesic acceleration).
  // Empty if unknown. Threads call it side by side.
  virtual Eigen::VectorXd bend(const Evaluation& /*from*/, const Evaluation& /*trial*/,
                               const Eigen::VectorXd& /*step*/) const {
    return {};
  }

  // Whether a value costs so much of an expansion that a climb should try one step at a time.
  virtual bool has_dear_values() const { return false; }

  // The cost of an iteration of a climb, near a point whose solve takes so many steps. 0 if
  // unknown.
  virtual double iteration_cost(double /*steps*/) const { return 0; }

  // About how many numbers gauss_newton() leaves in a memo.
  virtual Index memo_size() const { return 0; }
};

// One density under solvers of any accuracy.
struct Densities {
  // The solver has a step or an rtol, and a method unless each set is to find its own.
  std::function<std::unique_ptr<LogDensity>(const SolverRequest&)> under;
  // The problem that they solve, on which solvers are tried.
  const Problem* problem = nullptr;
  // Its parameter sets that are typical of these values. If empty, they are the values' first rows.
  std::function<Sets(Points values)> typical_sets = {};
};

}  // namespace detail
}  // namespace odevar
