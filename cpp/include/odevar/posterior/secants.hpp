// What the gradients along a climb have shown of the true curvature.
#pragma once

#include "odevar/numerics/dense.hpp"

namespace odevar::detail {

// An expected information can be several times too low, and steps then zigzag. This corrects it by
// the latest short steps, as limited-memory BFGS does.
class Secants {
 public:
  // After a climb has come to `at`.
  void add(const Eigen::VectorXd& at, const Eigen::VectorXd& gradient,
           const Eigen::MatrixXd& expected) {
    // In sds. A shorter step shows only noise, and a longer one leaves the quadratic behind.
    constexpr double kShortest = 3e-3, kLongest = 5;
    if (at_.size() > 0) {
      const Eigen::VectorXd step = at - at_;
      const double square = inner(step, product(expected, step))(0, 0);
      if (square < kShortest * kShortest) return;
      if (Index(pairs_.size()) > 2 * at.size()) pairs_.erase(pairs_.begin());
      pairs_.emplace_back(step, gradient_ - gradient);
      if (!(square < kLongest * kLongest)) pairs_.clear();
    }
    at_ = at;
    gradient_ = gradient;
  }

  Eigen::MatrixXd corrected(Eigen::MatrixXd curvature) const {
    constexpr double kLeastShare = 0.3;  // Powell's damping, which keeps it positive
    for (const auto& [step, fall] : pairs_) {
      const Eigen::VectorXd foretold = product(curvature, step);
      const double expected = step.dot(foretold), seen = step.dot(fall);
      if (!(expected > 0 && std::isfinite(seen))) continue;
      const double trust =
          seen >= kLeastShare * expected ? 1 : (1 - kLeastShare) * expected / (expected - seen);
      const Eigen::VectorXd damped = trust * fall + (1 - trust) * foretold;
      curvature += outer(damped, damped) / step.dot(damped) - outer(foretold, foretold) / expected;
    }
    return curvature;
  }

 private:
  Eigen::VectorXd at_, gradient_;
  std::vector<std::pair<Eigen::VectorXd, Eigen::VectorXd>>
      pairs_;  // a step, and the gradient's fall
};

}  // namespace odevar::detail
