// Explicit Runge-Kutta methods as data.
#pragma once

#include <vector>

#include "odevar/numerics/input_error.hpp"

namespace odevar {

using StageWeights = std::vector<double>;  // one for each stage; those left off are 0

struct Tableau {
  int order;
  std::vector<StageWeights> stages;  // each stage's input, from the stages before it
  StageWeights solution;
  StageWeights embedded = {};  // a solution of one order less, from the same stages
};

enum class Method { euler, heun, bosh3, rk4, dopri5, rosenbrock };

// clang-format off
inline Tableau tableau_of(Method method) {
  switch (method) {
    case Method::euler:
      return {1, {{}}, {1.0}};
    case Method::heun:
      return {2, {{}, {1.0}}, {0.5, 0.5}, {1.0}};
    case Method::bosh3:  // Bogacki and Shampine 1989
      return {3,
              {{}, {0.5}, {0, 0.75}, {2.0 / 9, 1.0 / 3, 4.0 / 9}},
              {2.0 / 9, 1.0 / 3, 4.0 / 9},
              {7.0 / 24, 0.25, 1.0 / 3, 0.125}};
    case Method::rk4:  // the fifth stage is the next step's first
      return {4,
              {{}, {0.5}, {0, 0.5}, {0, 0, 1.0}, {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6}},
              {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6},
              {1.0 / 6, 1.0 / 3, 1.0 / 3, 0, 1.0 / 6}};
    case Method::dopri5: {  // Dormand and Prince 1980
      const StageWeights solution = {35.0 / 384, 0, 500.0 / 1113, 125.0 / 192, -2187.0 / 6784, 11.0 / 84};
      return {5,
              {{},
               {0.2},
               {3.0 / 40, 9.0 / 40},
               {44.0 / 45, -56.0 / 15, 32.0 / 9},
               {19372.0 / 6561, -25360.0 / 2187, 64448.0 / 6561, -212.0 / 729},
               {9017.0 / 3168, -355.0 / 33, 46732.0 / 5247, 49.0 / 176, -5103.0 / 18656},
               solution},
              solution,
              {5179.0 / 57600, 0, 7571.0 / 16695, 393.0 / 640, -92097.0 / 339200, 187.0 / 2100,
               1.0 / 40}};
    }
    default:
      throw InputError("rosenbrock has no explicit tableau");
  }
}

inline Tableau one_order_above(Method method) {
  if (method != Method::dopri5) return tableau_of(static_cast<Method>(static_cast<int>(method) + 1));
  return {6,  // Butcher 1964
          {{},
           {1.0 / 3},
           {0, 2.0 / 3},
           {1.0 / 12, 1.0 / 3, -1.0 / 12},
           {-1.0 / 16, 9.0 / 8, -3.0 / 16, -3.0 / 8},
           {0, 9.0 / 8, -3.0 / 8, -0.75, 0.5},
           {9.0 / 44, -9.0 / 11, 63.0 / 44, 18.0 / 11, 0, -16.0 / 11}},
          {11.0 / 120, 0, 27.0 / 40, 27.0 / 40, -4.0 / 15, -4.0 / 15, 11.0 / 120}};
}
// clang-format on

}  // namespace odevar
