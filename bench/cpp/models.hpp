// Small models, for doubles, packs, dual numbers and symbols.
#pragma once

#include <array>

#include "odevar/model/make_tape.hpp"

namespace odevar::bench {

inline constexpr int kStates = 2;

struct Pendulum {
  static constexpr int kParameters = 1;

  template <class Number>
  ODEVAR_INLINE void operator()(Number, const Number* x, const Number* p, Number* slope) const {
    using std::sin;
    slope[0] = x[1];
    slope[1] = -9.81 / p[0] * sin(x[0]);
  }
};

struct FitzHughNagumo {
  static constexpr int kParameters = 3;

  template <class Number>
  ODEVAR_INLINE void operator()(Number, const Number* x, const Number* p, Number* slope) const {
    const Number v = x[0], r = x[1], a = p[0], b = p[1], c = p[2];
    slope[0] = c * (v - v * v * v * (1.0 / 3) + r);
    slope[1] = (v - a + b * r) * (-1.0 / c);
  }
};

struct LotkaVolterra {
  static constexpr int kParameters = 4;

  template <class Number>
  ODEVAR_INLINE void operator()(Number, const Number* x, const Number* p, Number* slope) const {
    slope[0] = (p[0] - p[1] * x[1]) * x[0];
    slope[1] = (p[3] * x[0] - p[2]) * x[1];
  }
};

inline FunctionPtr constant_state(const std::array<double, kStates>& x0) {
  return make_tape(0, 0, kStates,
                   [&](auto, auto, auto, auto* x) { std::copy(x0.begin(), x0.end(), x); });
}

}  // namespace odevar::bench
