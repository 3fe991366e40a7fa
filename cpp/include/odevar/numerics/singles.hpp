// Single-precision lanes, twice as many as a Pack holds. Only random draws use them.
#pragma once

#include "odevar/numerics/pack.hpp"

namespace odevar::singles {

inline constexpr int kLanes = 2 * kPack;
using Floats = float __attribute__((vector_size(ODEVAR_PACK_BYTES)));
using Signed = std::int32_t __attribute__((vector_size(ODEVAR_PACK_BYTES)));
using Unsigned = std::uint32_t __attribute__((vector_size(ODEVAR_PACK_BYTES)));

// The low words of `even` and `odd`, in alternate lanes.
ODEVAR_INLINE Unsigned interleave(Bits even, Bits odd) {
#if ODEVAR_PACK_BYTES == 64
  return (Unsigned)_mm512_mask_shuffle_epi32((__m512i)even, 0xaaaa, (__m512i)odd, _MM_PERM_CCAA);
#else
  return (Unsigned)((even & 0xffffffff) | (odd << 32));
#endif
}

ODEVAR_INLINE bool any_at_most(Floats a, Floats b) {
#if ODEVAR_PACK_BYTES == 64
  return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ) != 0;
#elif ODEVAR_PACK_BYTES == 32
  return _mm256_movemask_ps((__m256)(a <= b)) != 0;
#else
  const Bits holds = (Bits)(a <= b);
  return (holds[0] | holds[1]) != 0;
#endif
}

ODEVAR_INLINE Floats sqrt(Floats x) {
#if ODEVAR_PACK_BYTES == 64
  return _mm512_sqrt_ps(x);
#elif ODEVAR_PACK_BYTES == 32
  return _mm256_sqrt_ps(x);
#elif defined(__x86_64__)
  return _mm_sqrt_ps(x);
#elif defined(__aarch64__)
  return (Floats)vsqrtq_f32((float32x4_t)x);
#else
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
#endif
}

// In (0, 1], with 31 bits of resolution near 0.
ODEVAR_INLINE Floats to_unit(Unsigned word) {
  return convert_lanes<Floats>((Signed)(word >> 1)) * 0x1p-31f + 0x1p-32f;
}

// For positive x.
ODEVAR_INLINE Floats log(Floats x) {
  constexpr std::uint32_t kRootHalf = 0x3f3504f3;
  const Unsigned shifted = (Unsigned)x - kRootHalf;
  const Floats exponent = convert_lanes<Floats>((Signed)shifted >> 23);
  const Floats mantissa = (Floats)((shifted & 0x007fffff) + kRootHalf);
  const Floats s = (mantissa - 1.0f) / (mantissa + 1.0f), z = s * s;
  return exponent * 0.693147181f + s * (2.0f + z * (2.0f / 3 + z * (2.0f / 5 + z * (2.0f / 7))));
}

ODEVAR_INLINE Floats exponential(Unsigned word) { return -log(to_unit(word)); }

// Box-Muller. The angle is drawn in one quadrant, and two spare bits give the signs.
ODEVAR_INLINE void normal_pair(Floats exponential_draw, Unsigned angular, Floats& first,
                               Floats& second) {
  const Floats radius = sqrt(exponential_draw);
  const Floats angle = convert_lanes<Floats>((Signed)(angular << 2)) * (0.785398163f * 0x1p-31f);
  const Floats z = angle * angle;
  const Floats sine =
      angle *
      (1.0f + z * (-1.0f / 6 + z * (1.0f / 120 + z * (-1.0f / 5040 + z * (1.0f / 362880)))));
  const Floats cosine =
      1.0f + z * (-0.5f + z * (1.0f / 24 + z * (-1.0f / 720 + z * (1.0f / 40320))));
  first = (Floats)((Unsigned)(radius * (cosine - sine)) ^ (angular & 0x80000000));
  second = (Floats)((Unsigned)(radius * (cosine + sine)) ^ ((angular << 1) & 0x80000000));
}

ODEVAR_INLINE Pack widen(const float* source) {
#if ODEVAR_PACK_BYTES == 64
  return _mm512_cvtps_pd(_mm256_loadu_ps(source));
#elif ODEVAR_PACK_BYTES == 32
  return _mm256_cvtps_pd(_mm_loadu_ps(source));
#else
  return Doubles{source[0], source[1]};
#endif
}

}  // namespace odevar::singles
