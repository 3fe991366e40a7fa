// One SIMD register of doubles, a particle in each lane.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

#include "odevar/numerics/parts.hpp"

#if defined(__x86_64__)
// GCC 12 warns of its own AVX-512 intrinsics (GCC bug 105593).
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define ODEVAR_INLINE inline __attribute__((always_inline))

#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define ODEVAR_PACK_BYTES 64
#elif defined(__AVX2__) && defined(__FMA__)
#define ODEVAR_PACK_BYTES 32
#else
#define ODEVAR_PACK_BYTES 16
#endif

namespace odevar {

inline constexpr int kPack = ODEVAR_PACK_BYTES / 8;
inline constexpr const char* kInstructionSet = kPack == 8   ? "avx512"
                                               : kPack == 4 ? "avx2"
                                                            : "baseline";
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
inline constexpr double kPi = 3.14159265358979323846;

using Doubles = double __attribute__((vector_size(ODEVAR_PACK_BYTES)));
using Bits = std::uint64_t __attribute__((vector_size(ODEVAR_PACK_BYTES)));

struct Pack {
  Doubles raw;

  Pack() = default;
  ODEVAR_INLINE Pack(Doubles lanes) : raw(lanes) {}
  ODEVAR_INLINE Pack(double value) : raw(value - Doubles{}) {}
  ODEVAR_INLINE double operator[](int lane) const { return raw[lane]; }
  ODEVAR_INLINE Bits bits() const { return (Bits)raw; }
  static ODEVAR_INLINE Pack from_bits(Bits bits) { return (Doubles)bits; }
  static ODEVAR_INLINE Pack load(const double* source) {
    Pack pack;
    std::memcpy(&pack.raw, source, sizeof pack.raw);
    return pack;
  }
  ODEVAR_INLINE void store(double* target) const { std::memcpy(target, &raw, sizeof raw); }
};

ODEVAR_INLINE Pack operator+(Pack a, Pack b) { return a.raw + b.raw; }
ODEVAR_INLINE Pack operator-(Pack a, Pack b) { return a.raw - b.raw; }
ODEVAR_INLINE Pack operator*(Pack a, Pack b) { return a.raw * b.raw; }
ODEVAR_INLINE Pack operator/(Pack a, Pack b) { return a.raw / b.raw; }
ODEVAR_INLINE Pack operator-(Pack a) { return -a.raw; }
ODEVAR_INLINE Pack& operator+=(Pack& a, Pack b) { return a = a + b; }
ODEVAR_INLINE Pack& operator-=(Pack& a, Pack b) { return a = a - b; }
ODEVAR_INLINE Pack& operator*=(Pack& a, Pack b) { return a = a * b; }

// A truth value in each lane. Every comparison with NaN is false.
#if ODEVAR_PACK_BYTES == 64
struct Mask {
  // A store to a plain char could change anything, so a loop would reload all its pointers.
  enum Byte : __mmask8 {} raw;
};
ODEVAR_INLINE Mask as_mask(__mmask8 lanes) { return {Mask::Byte(lanes)}; }
ODEVAR_INLINE Mask operator<(Pack a, Pack b) {
  return as_mask(_mm512_cmp_pd_mask(a.raw, b.raw, _CMP_LT_OQ));
}
ODEVAR_INLINE Mask operator<=(Pack a, Pack b) {
  return as_mask(_mm512_cmp_pd_mask(a.raw, b.raw, _CMP_LE_OQ));
}
ODEVAR_INLINE Mask operator==(Pack a, Pack b) {
  return as_mask(_mm512_cmp_pd_mask(a.raw, b.raw, _CMP_EQ_OQ));
}
ODEVAR_INLINE Mask operator&(Mask a, Mask b) { return as_mask(_kand_mask8(a.raw, b.raw)); }
ODEVAR_INLINE Mask operator|(Mask a, Mask b) { return as_mask(_kor_mask8(a.raw, b.raw)); }
ODEVAR_INLINE Mask operator!(Mask a) { return as_mask(_knot_mask8(a.raw)); }
ODEVAR_INLINE Pack where(Mask mask, Pack yes, Pack no) {
  return _mm512_mask_blend_pd(mask.raw, no.raw, yes.raw);
}
ODEVAR_INLINE unsigned lanes_of(Mask mask) { return mask.raw; }
#else
struct Mask {
  Bits raw;
};
ODEVAR_INLINE Mask operator<(Pack a, Pack b) { return {(Bits)(a.raw < b.raw)}; }
ODEVAR_INLINE Mask operator<=(Pack a, Pack b) { return {(Bits)(a.raw <= b.raw)}; }
ODEVAR_INLINE Mask operator==(Pack a, Pack b) { return {(Bits)(a.raw == b.raw)}; }
ODEVAR_INLINE Mask operator&(Mask a, Mask b) { return {a.raw & b.raw}; }
ODEVAR_INLINE Mask operator|(Mask a, Mask b) { return {a.raw | b.raw}; }
ODEVAR_INLINE Mask operator!(Mask a) { return {~a.raw}; }
ODEVAR_INLINE Pack where(Mask mask, Pack yes, Pack no) {
#if ODEVAR_PACK_BYTES == 32
  return _mm256_blendv_pd(no.raw, yes.raw, (__m256d)mask.raw);
#else
  return Pack::from_bits((yes.bits() & mask.raw) | (no.bits() & ~mask.raw));
#endif
}
ODEVAR_INLINE unsigned lanes_of(Mask mask) {
#if ODEVAR_PACK_BYTES == 32
  return _mm256_movemask_pd((__m256d)mask.raw);
#elif defined(__x86_64__)
  return _mm_movemask_pd((__m128d)mask.raw);
#else
  return (mask.raw[0] & 1) | (mask.raw[1] & 2);
#endif
}
#endif

ODEVAR_INLINE Pack where(Mask mask, double yes, double no) {
  return where(mask, Pack(yes), Pack(no));
}
ODEVAR_INLINE Mask operator>(Pack a, Pack b) { return b < a; }
ODEVAR_INLINE Mask operator>=(Pack a, Pack b) { return b <= a; }
ODEVAR_INLINE bool any(Mask mask) { return lanes_of(mask) != 0; }
ODEVAR_INLINE bool all(Mask mask) { return lanes_of(mask) == (1u << kPack) - 1; }

ODEVAR_INLINE Pack abs(Pack a) { return Pack::from_bits(a.bits() & (~std::uint64_t{0} >> 1)); }
ODEVAR_INLINE Mask is_finite(Pack a) { return abs(a) < kInfinity; }
// A NaN in `a` is kept, and one in `b` is ignored.
#if ODEVAR_PACK_BYTES == 32
// Beside a constant, GCC would otherwise compare and blend.
ODEVAR_INLINE Pack min(Pack a, Pack b) { return _mm256_min_pd(b.raw, a.raw); }
ODEVAR_INLINE Pack max(Pack a, Pack b) { return _mm256_max_pd(b.raw, a.raw); }
#else
ODEVAR_INLINE Pack min(Pack a, Pack b) { return b.raw < a.raw ? b.raw : a.raw; }
ODEVAR_INLINE Pack max(Pack a, Pack b) { return b.raw > a.raw ? b.raw : a.raw; }
#endif

// a * b + c. Spelled out, so that rounding does not depend on what the optimiser fuses.
ODEVAR_INLINE Pack fma(Pack a, Pack b, Pack c) {
#if ODEVAR_PACK_BYTES == 64
  return _mm512_fmadd_pd(a.raw, b.raw, c.raw);
#elif ODEVAR_PACK_BYTES == 32
  return _mm256_fmadd_pd(a.raw, b.raw, c.raw);
#elif defined(__aarch64__)
  return (Doubles)vfmaq_f64((float64x2_t)c.raw, (float64x2_t)a.raw, (float64x2_t)b.raw);
#else
  return a * b + c;
#endif
}

// Each lane of a vector, as another type.
template <class To, class From>
ODEVAR_INLINE To convert_lanes(From from) {
#if defined(__clang__) || __GNUC__ >= 9
  return __builtin_convertvector(from, To);
#else
  To to{};
  for (unsigned lane = 0; lane < sizeof from / sizeof from[0]; ++lane) to[lane] = from[lane];
  return to;
#endif
}

template <class Function>
Pack map_lanes(Pack a, Function function) {
  for (int lane = 0; lane < kPack; ++lane) a.raw[lane] = function(a[lane]);
  return a;
}

ODEVAR_INLINE Pack sqrt(Pack a) {
#if ODEVAR_PACK_BYTES == 64
  return _mm512_sqrt_pd(a.raw);
#elif ODEVAR_PACK_BYTES == 32
  return _mm256_sqrt_pd(a.raw);
#elif defined(__x86_64__)
  return _mm_sqrt_pd(a.raw);
#elif defined(__aarch64__)
  return (Doubles)vsqrtq_f64((float64x2_t)a.raw);
#else
  return map_lanes(a, [](double x) { return std::sqrt(x); });
#endif
}

ODEVAR_INLINE Pack floor(Pack a) {
#if ODEVAR_PACK_BYTES == 64
  return _mm512_roundscale_pd(a.raw, _MM_FROUND_FLOOR);
#elif ODEVAR_PACK_BYTES == 32
  return _mm256_floor_pd(a.raw);
#elif defined(__aarch64__)
  return (Doubles)vrndmq_f64((float64x2_t)a.raw);
#else
  return map_lanes(a, [](double x) { return std::floor(x); });
#endif
}

// indices[l] - indices[0] for each lane, in the form that load_nearby takes.
ODEVAR_INLINE Bits offsets_from_first(const std::int32_t* indices) {
#if ODEVAR_PACK_BYTES == 64
  const __m256i narrow = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(indices));
  return (Bits)_mm512_cvtepu32_epi64(narrow) - std::uint64_t(indices[0]);
#elif ODEVAR_PACK_BYTES == 32
  // AVX2 permutes the two halves of a double separately.
  const __m128i narrow = _mm_loadu_si128(reinterpret_cast<const __m128i*>(indices));
  const Bits wide = (Bits)_mm256_cvtepu32_epi64(narrow) - std::uint64_t(indices[0]);
  return (wide << 1) | (wide << 33) | (std::uint64_t{1} << 32);
#else
  return Bits{0, std::uint64_t(indices[1] - indices[0])};
#endif
}

// Lane l of the result is source[offset l], for offsets below kPack.
ODEVAR_INLINE Pack load_nearby(const double* source, Bits offsets) {
#if ODEVAR_PACK_BYTES == 64
  return _mm512_permutexvar_pd((__m512i)offsets, Pack::load(source).raw);
#elif ODEVAR_PACK_BYTES == 32
  return (Doubles)_mm256_permutevar8x32_ps((__m256)Pack::load(source).raw, (__m256i)offsets);
#else
  return Doubles{source[0], source[offsets[1]]};
#endif
}

// 1 / a for ordinary numbers, to an ulp or two. It leaves the slow divider to other work.
ODEVAR_INLINE Pack reciprocal(Pack a) {
#if ODEVAR_PACK_BYTES == 64
  const Pack guess = _mm512_rcp14_pd(a.raw), error = fma(-a, guess, 1.0);
  const Pack better = fma(guess, error, guess);
  return fma(better, error * error, better);
#else
  return 1.0 / a;
#endif
}

// Lane l of the result is the sum of lanes 0 to l.
ODEVAR_INLINE Pack running_sum(Pack a) {
#if ODEVAR_PACK_BYTES == 64
  const __m512i zero = _mm512_setzero_si512();
  a += Pack((Doubles)_mm512_alignr_epi64((__m512i)a.raw, zero, 7));
  a += Pack((Doubles)_mm512_alignr_epi64((__m512i)a.raw, zero, 6));
  a += Pack((Doubles)_mm512_alignr_epi64((__m512i)a.raw, zero, 4));
#elif ODEVAR_PACK_BYTES == 32
  a += Pack(_mm256_unpacklo_pd(_mm256_setzero_pd(), a.raw));
  const __m256d pairs = _mm256_unpackhi_pd(a.raw, a.raw);
  a += Pack(_mm256_permute2f128_pd(pairs, pairs, 0x08));
#else
  for (int lane = 1; lane < kPack; ++lane) a.raw[lane] += a[lane - 1];
#endif
  return a;
}

ODEVAR_INLINE double sum_of(Pack a) { return running_sum(a)[kPack - 1]; }

inline double max_of(Pack a) {
  double largest = a[0];
  for (int lane = 1; lane < kPack; ++lane) largest = a[lane] > largest ? a[lane] : largest;
  return largest;
}

ODEVAR_INLINE Bits lane_numbers() {
  Bits numbers{};
  for (int lane = 0; lane < kPack; ++lane) numbers[lane] = lane;
  return numbers;
}

}  // namespace odevar
