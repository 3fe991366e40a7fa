// Arithmetic on single-precision lanes, for the draws of random paths.
#pragma once

#include <array>

#include "odevar/numerics/rows.hpp"
#include "odevar/numerics/singles.hpp"

namespace odevar::singles {

inline constexpr int kTileVectors = kTile / kLanes;

template <class Body>
ODEVAR_INLINE void for_vectors(Body body) {
  unrolled<kTileVectors>(body);
}

ODEVAR_INLINE Floats filled(float value) { return value - Floats{}; }
ODEVAR_INLINE Floats abs(Floats x) { return (Floats)((Unsigned)x & 0x7fffffff); }

ODEVAR_INLINE Floats narrow(Pack low, Pack high) {
#if ODEVAR_PACK_BYTES == 64
  return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_cvtpd_ps(low.raw)),
                            _mm512_cvtpd_ps(high.raw), 1);
#elif ODEVAR_PACK_BYTES == 32
  return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm256_cvtpd_ps(low.raw)),
                              _mm256_cvtpd_ps(high.raw), 1);
#else
  return Floats{float(low[0]), float(low[1]), float(high[0]), float(high[1])};
#endif
}

ODEVAR_INLINE std::array<Pack, 2> widen(Floats x) {
#if ODEVAR_PACK_BYTES == 64
  return {Pack(_mm512_cvtps_pd(_mm512_castps512_ps256(x))),
          Pack(_mm512_cvtps_pd(_mm512_extractf32x8_ps(x, 1)))};
#elif ODEVAR_PACK_BYTES == 32
  return {Pack(_mm256_cvtps_pd(_mm256_castps256_ps128(x))),
          Pack(_mm256_cvtps_pd(_mm256_extractf128_ps(x, 1)))};
#else
  return {Pack(Doubles{x[0], x[1]}), Pack(Doubles{x[2], x[3]})};
#endif
}

ODEVAR_INLINE void store(Floats x, Pack* two) {
  const std::array<Pack, 2> wide = widen(x);
  two[0] = wide[0];
  two[1] = wide[1];
}

// A bit for each lane in which a comparison holds.
ODEVAR_INLINE std::uint32_t lanes_of(Signed holds) {
#if ODEVAR_PACK_BYTES == 64
  return _mm512_movepi32_mask((__m512i)holds);
#elif ODEVAR_PACK_BYTES == 32
  return _mm256_movemask_ps((__m256)holds);
#elif defined(__x86_64__)
  return _mm_movemask_ps((__m128)holds);
#else
  return (holds[0] & 1) | (holds[1] & 2) | (holds[2] & 4) | (holds[3] & 8);
#endif
}

// Adding this rounds to a whole number and leaves that number in the low bits.
inline constexpr float kRounder = 0x1.8p23f;

ODEVAR_INLINE Floats nearest(Floats x) { return (x + kRounder) - kRounder; }

template <std::size_t Terms>
ODEVAR_INLINE Floats polynomial(Floats x, const float (&terms)[Terms]) {
  Floats sum = filled(terms[Terms - 1]);
#pragma GCC unroll 16
  for (std::size_t i = Terms - 1; i > 0; --i) sum = sum * x + terms[i - 1];
  return sum;
}

// For x from -87 to 0.
ODEVAR_INLINE Floats exp(Floats x) {
  constexpr float kTerms[] = {1, 1, 1.0f / 2, 1.0f / 6, 1.0f / 24, 1.0f / 120, 1.0f / 720};
  const Floats rounded = x * 1.44269504f + kRounder;
  const Floats mantissa = polynomial(x - (rounded - kRounder) * 0.693147181f, kTerms);
  return (Floats)((Unsigned)mantissa + ((Unsigned)rounded << 23));
}

// -log(1 - u), which keeps the fine resolution of a small u.
ODEVAR_INLINE Floats exponential_quantile(Floats u) {
  return u < 1e-3f ? u + 0.5f * u * u : -log(1.0f - u);
}

}  // namespace odevar::singles
