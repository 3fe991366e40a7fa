// The operations of graphs and tapes, and what each computes.
#pragma once

#include <algorithm>
#include <vector>

#include "odevar/numerics/special.hpp"

namespace odevar {

// clang-format off
enum class Op : int {
  constant, time, state, parameter,
  negate, exp, expm1, log, log1p, sqrt, sin, cos, tan, tanh, atan, abs, floor,
  lgamma, digamma, erf, table,
  add, subtract, multiply, divide, power, min, max, less, less_equal, equal,
  where,
  // Tapes alone use these. Fusing two operations saves a store and a load.
  product_plus, product_minus, minus_product, sum_times, difference_times, product_times, copy,
  sum_plus, sum_minus, minus_sum, difference_plus, difference_minus, minus_difference,
};
// clang-format on

constexpr int operand_count(Op op) {
  if (op <= Op::parameter) return 0;
  if (op <= Op::table || op == Op::copy) return 1;
  return op < Op::where ? 2 : 3;
}

// A function of one argument, constant beyond its first and last knot.
struct Table {
  std::vector<double> knots;
  std::vector<double> values;
  bool stepwise = false;
  // A step counts from this share before its knot, as an event does that is a rounding away.
  // It is less than the hair by which stages keep clear of a switch.
  double slack = 6 * kEpsilon;

  double operator()(double x) const {
    if (std::isnan(x)) return x;
    if (stepwise && std::isfinite(x)) x += slack * std::abs(x);
    const std::size_t above = std::upper_bound(knots.begin(), knots.end(), x) - knots.begin();
    if (above == 0) return values.front();
    if (stepwise || above == knots.size()) return values[above - 1];
    return values[above - 1] + slope(above) * (x - knots[above - 1]);
  }

  Table derivative() const {
    Table result{{-kInfinity}, {0.0}, true, 0};
    for (std::size_t i = 0; !stepwise && i < knots.size(); ++i) {
      result.knots.push_back(knots[i]);
      result.values.push_back(i + 1 < knots.size() ? slope(i + 1) : 0.0);
    }
    return result;
  }

  // How far the function has gone up and down in all, from its first knot.
  Table variation() const {
    Table result = *this;
    result.values[0] = 0;
    for (std::size_t i = 1; i < values.size(); ++i)
      result.values[i] = result.values[i - 1] + std::abs(values[i] - values[i - 1]);
    return result;
  }

 private:
  double slope(std::size_t above) const {
    return (values[above] - values[above - 1]) / (knots[above] - knots[above - 1]);
  }
};

// Operations are told apart by their bits, the commonest first. A switch would jump through a
// table, and where such jumps are not predicted, as in many virtual machines, that doubles the
// time.
constexpr std::uint64_t bit_of(Op op) { return std::uint64_t{1} << static_cast<int>(op); }
template <class... Ops>
constexpr std::uint64_t bits_of(Ops... ops) {
  return (bit_of(ops) | ...);
}
static_assert(static_cast<int>(Op::minus_difference) < 64);

#define ODEVAR_CASE(name, result)                                           \
  if (op_bit & bit_of(Op::name))                                            \
  return apply([](Pack a, [[maybe_unused]] Pack b, [[maybe_unused]] Pack c) \
                   __attribute__((always_inline)) { return result; })

// If the operation is a machine instruction or two, calls `apply` with it as a function of three
// packs. If not, calls `otherwise`.
template <class Apply, class Otherwise>
ODEVAR_INLINE void dispatch_arithmetic(std::uint64_t op_bit, Apply apply, Otherwise otherwise) {
  if (op_bit & bits_of(Op::multiply, Op::product_times, Op::product_plus, Op::minus_product,
                       Op::product_minus)) {
    ODEVAR_CASE(multiply, a * b);
    ODEVAR_CASE(product_times, a * b * c);
    ODEVAR_CASE(product_plus, fma(a, b, c));
    ODEVAR_CASE(minus_product, fma(-a, b, c));
    ODEVAR_CASE(product_minus, fma(a, b, -c));
  }
  if (op_bit & bits_of(Op::add, Op::subtract, Op::difference_times, Op::sum_times, Op::divide)) {
    ODEVAR_CASE(subtract, a - b);
    ODEVAR_CASE(add, a + b);
    ODEVAR_CASE(difference_times, (a - b) * c);
    ODEVAR_CASE(sum_times, (a + b) * c);
    ODEVAR_CASE(divide, a / b);
  }
  if (op_bit >= bit_of(Op::copy)) {
    ODEVAR_CASE(difference_minus, (a - b) - c);
    ODEVAR_CASE(difference_plus, (a - b) + c);
    ODEVAR_CASE(sum_minus, (a + b) - c);
    ODEVAR_CASE(sum_plus, (a + b) + c);
    ODEVAR_CASE(copy, a);
    ODEVAR_CASE(minus_sum, c - (a + b));
    ODEVAR_CASE(minus_difference, c - (a - b));
  }
  ODEVAR_CASE(negate, -a);
  ODEVAR_CASE(min, where(b == b, min(a, b), b));
  ODEVAR_CASE(max, where(b == b, max(a, b), b));
  ODEVAR_CASE(where, where(a == 0.0, c, b));
  ODEVAR_CASE(abs, abs(a));
  ODEVAR_CASE(less, where(a < b, 1.0, 0.0));
  ODEVAR_CASE(less_equal, where(a <= b, 1.0, 0.0));
  ODEVAR_CASE(equal, where(a == b, 1.0, 0.0));
  otherwise();
}

// The same for the other operations. Tables are the caller's job.
template <class Apply>
ODEVAR_INLINE void dispatch_function(std::uint64_t op_bit, Apply apply) {
  ODEVAR_CASE(exp, exp(a));
  ODEVAR_CASE(expm1, expm1(a));
  ODEVAR_CASE(log, log(a));
  ODEVAR_CASE(log1p, log1p(a));
  ODEVAR_CASE(sqrt, sqrt(a));
  ODEVAR_CASE(sin, sin(a));
  ODEVAR_CASE(cos, cos(a));
  ODEVAR_CASE(tan, tan(a));
  ODEVAR_CASE(tanh, tanh(a));
  ODEVAR_CASE(atan, atan(a));
  ODEVAR_CASE(floor, floor(a));
  ODEVAR_CASE(lgamma, lgamma(a));
  ODEVAR_CASE(digamma, digamma(a));
  ODEVAR_CASE(erf, erf(a));
  ODEVAR_CASE(power, pow(a, b));
}
#undef ODEVAR_CASE

namespace detail {

// An operation on plain numbers, with the bits that a tape would give.
ODEVAR_ENTRY double value_of(Op op, double a, double b, double c);

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY double value_of(Op op, double a, double b, double c) {
  double result = 0;
  const auto apply = [&](auto function) { result = function(a, b, c)[0]; };
  dispatch_arithmetic(bit_of(op), apply, [&] { dispatch_function(bit_of(op), apply); });
  return result;
}
#endif

}  // namespace detail
}  // namespace odevar
