// Elementary functions of a Pack, to a few units in the last place: range reduction, then a series.
#pragma once

#include <array>

#include "odevar/numerics/pack.hpp"

namespace odevar {
namespace detail {

// Term i is sign^i / (first + stride * i)!.
template <std::size_t Terms>
constexpr std::array<double, Terms> inverse_factorials(int first, int stride, double sign) {
  std::array<double, Terms> terms{};
  double numerator = 1.0;
  for (std::size_t i = 0; i < Terms; ++i, numerator *= sign) {
    double factorial = 1.0;
    for (int k = 2; k <= first + stride * static_cast<int>(i); ++k) factorial *= k;
    terms[i] = numerator / factorial;
  }
  return terms;
}

// Even and odd terms are summed apart, which halves the chain of dependent operations.
template <std::size_t Terms>
ODEVAR_INLINE Pack polynomial(Pack x, const std::array<double, Terms>& terms) {
  static_assert(Terms % 2 == 0);
  const Pack square = x * x;
  Pack even = terms[Terms - 2], odd = terms[Terms - 1];
#pragma GCC unroll 8
  for (std::size_t i = Terms - 2; i > 0; i -= 2) {
    even = fma(even, square, terms[i - 2]);
    odd = fma(odd, square, terms[i - 1]);
  }
  return fma(odd, x, even);
}

// Adding this rounds to a whole number and leaves that number in the low bits.
inline constexpr double kRounder = 0x1.8p52;
inline constexpr double kLog2High = 0x1.62e42feep-1, kLog2Low = 0x1.a39ef35793c76p-33;

// For |x| up to log(2) / 2.
ODEVAR_INLINE Pack small_expm1(Pack x) {
  constexpr auto terms = inverse_factorials<12>(1, 1, 1.0);
  return x * polynomial(x, terms);
}

// sin(x - turns * pi), negated where `parity` is odd.
ODEVAR_INLINE Pack reduced_sin(Pack x, Pack turns, Bits parity) {
  Pack r = fma(turns, -0x1.921fb54p+1, x);
  r = fma(turns, -0x1.10b46118p-29, r);
  r = fma(turns, -0x1.313198a2e037p-60, r);
  constexpr auto terms = inverse_factorials<10>(3, 2, -1.0);
  const Pack square = r * r;
  return Pack::from_bits(fma(-r * square, polynomial(square, terms), r).bits() ^ (parity << 63));
}

// Beyond this, the three-part reduction by pi loses digits.
inline constexpr double kLargeAngle = 1e7;

}  // namespace detail

ODEVAR_INLINE Pack exp(Pack x) {
  using namespace detail;
  x = max(min(x, 710.0), -746.0);
  const Pack k = fma(x, 1.4426950408889634, kRounder) - kRounder;
  const Pack mantissa = 1.0 + small_expm1(fma(k, -kLog2Low, fma(k, -kLog2High, x)));
#if ODEVAR_PACK_BYTES == 64
  return _mm512_scalef_pd(mantissa.raw, k.raw);
#else
  // 2^k in two factors, since it can lie just outside the range of a double.
  const Pack half = fma(k, 0.5, kRounder);
  const Pack rest = k - (half - kRounder) + kRounder;
  return mantissa * Pack::from_bits((half.bits() + 1023) << 52) *
         Pack::from_bits((rest.bits() + 1023) << 52);
#endif
}

// For x that is positive, finite and not subnormal.
ODEVAR_INLINE Pack unchecked_log(Pack x) {
  using namespace detail;
  constexpr std::uint64_t kRootHalf = 0x3fe6a09e667f3bcd;
#if ODEVAR_PACK_BYTES == 64
  const __m512i exponent = _mm512_srai_epi64((__m512i)(x.bits() - kRootHalf), 52);
  const Pack k = _mm512_cvtepi64_pd(exponent);
  const Pack mantissa = Pack::from_bits(x.bits() - ((Bits)exponent << 52));
#else
  const Bits shifted = x.bits() + (0x3ff0000000000000 - kRootHalf);
  const Pack k = Pack::from_bits((shifted >> 52) | 0x4330000000000000) - (0x1p52 + 1023);
  const Pack mantissa = Pack::from_bits((shifted & 0x000fffffffffffff) + kRootHalf);
#endif
  const Pack s = (mantissa - 1.0) / (mantissa + 1.0);
  constexpr std::array<double, 10> atanh_terms = {2.0,      2.0 / 3,  2.0 / 5,  2.0 / 7,  2.0 / 9,
                                                  2.0 / 11, 2.0 / 13, 2.0 / 15, 2.0 / 17, 2.0 / 19};
  return fma(k, kLog2High + kLog2Low, s * polynomial(s * s, atanh_terms));
}

// Subnormal numbers count as zero.
ODEVAR_INLINE Pack log(Pack x) {
  const Pack special = where(x < 0.0, kNaN, where(x < 1.0, -kInfinity, x));
  const Mask ordinary = (x >= std::numeric_limits<double>::min()) & (x < kInfinity);
  return where(ordinary, unchecked_log(x), special);
}

ODEVAR_INLINE Pack expm1(Pack x) {
  return where(abs(x) < 0.34, detail::small_expm1(x), exp(x) - 1.0);
}

ODEVAR_INLINE Pack log1p(Pack x) {
  const Pack sum = 1.0 + x;
  // What the sum rounded away matters only near 1, where 2 - sum can stand for 1 / sum.
  return log(sum) + where(abs(x) < 0.5, (x - (sum - 1.0)) * (2.0 - sum), 0.0);
}

ODEVAR_INLINE Pack sin(Pack x) {
  using namespace detail;
  const Pack rounded = fma(x, 1 / kPi, kRounder);
  const Pack value = reduced_sin(x, rounded - kRounder, rounded.bits());
  const Mask large = abs(x) > kLargeAngle;
  if (!any(large)) return value;
  return where(large, map_lanes(x, [](double angle) { return std::sin(angle); }), value);
}

ODEVAR_INLINE Pack cos(Pack x) {
  using namespace detail;
  const Pack rounded = fma(x, 1 / kPi, 0.5) + kRounder;
  const Pack value = reduced_sin(x, rounded - kRounder - 0.5, rounded.bits());
  const Mask large = abs(x) > kLargeAngle;
  if (!any(large)) return value;
  return where(large, map_lanes(x, [](double angle) { return std::cos(angle); }), value);
}

inline Pack tan(Pack x) { return sin(x) / cos(x); }

inline Pack atan(Pack x) {
  return map_lanes(x, [](double value) { return std::atan(value); });
}

inline Pack tanh(Pack x) {
  const Pack grown = expm1(2.0 * max(min(x, 20.0), -20.0));
  return grown / (grown + 2.0);
}

inline Pack pow(Pack base, Pack exponent) {
  const Pack size =
      where((exponent == 0.0) | (abs(base) == 1.0), 1.0, exp(exponent * log(abs(base))));
  const Mask negative = base < 0.0;
  if (!any(negative)) return size;
  const Pack half = 0.5 * exponent;
  const Pack sign = where(floor(half) == half, 1.0, where(floor(exponent) == exponent, -1.0, kNaN));
  return where(negative, sign * size, size);
}

}  // namespace odevar
