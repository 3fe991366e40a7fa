// The Jacobian of the rates at a point, and the factors of shift I - J.
#pragma once

#include "odevar/sensitivity/frame.hpp"
#include "odevar/solver/sparse_lu.hpp"

namespace odevar::detail {

class ImplicitSystem {
 public:
  ImplicitSystem(const Function& rhs, const Frame& frame)
      : frame_(frame), jacobian_(rhs), lu_(jacobian_.sparsity()) {}

  const JacobianBlock& linearise(const Pack* t, const Pack* x) {
    if (frame_.is_newer_than(version_)) jacobian_.bind(frame_.values());
    jacobian_.evaluate(t, x);
    return jacobian_;
  }
  const SparseLu& factor(const Pack* shift, const Pack* t, const Pack* x) {
    lu_.factor(shift, linearise(t, x).entries());
    return lu_;
  }

 private:
  const Frame& frame_;
  JacobianBlock jacobian_;
  SparseLu lu_;
  Index version_ = 0;
};

}  // namespace odevar::detail
