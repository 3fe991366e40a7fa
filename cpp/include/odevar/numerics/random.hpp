// Counter-based random numbers: each is a function of (seed, purpose, round, particle, index).
#pragma once

#include <array>

#include "odevar/numerics/elementary.hpp"
#include "odevar/numerics/rows.hpp"

namespace odevar {

enum class Purpose : std::uint64_t {
  prior,
  multiplier,
  boost,
  resampling,
  move,
  mixture,
  ensemble,
  smoother,
  nested,
};

// SplitMix64's finaliser (Steele, Lea and Flood 2014).
constexpr std::uint64_t scramble(std::uint64_t x) {
  x += 0x9e3779b97f4a7c15;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

constexpr std::uint64_t derive_key(std::uint64_t seed, Purpose purpose, std::uint64_t round = 0) {
  return scramble(scramble(scramble(seed) + static_cast<std::uint64_t>(purpose)) + round);
}

// Four 32-bit words a lane, each in the low half of 64 bits. The high halves hold leftovers.
using Words = std::array<Bits, 4>;

ODEVAR_INLINE Bits multiply_low_halves(Bits a, std::uint64_t b) {
#if ODEVAR_PACK_BYTES == 64
  return (Bits)_mm512_mul_epu32((__m512i)a, _mm512_set1_epi64(b));
#elif ODEVAR_PACK_BYTES == 32
  return (Bits)_mm256_mul_epu32((__m256i)a, _mm256_set1_epi64x(b));
#elif defined(__x86_64__)
  return (Bits)_mm_mul_epu32((__m128i)a, _mm_set1_epi64x(b));
#elif defined(__aarch64__)
  return (Bits)vmull_n_u32(vmovn_u64((uint64x2_t)a), std::uint32_t(b));
#else
  return (a & 0xffffffff) * b;
#endif
}

// Philox4x32 with 7 rounds, the fewest that pass BigCrush (Salmon, Moraes, Dror and Shaw 2011).
// Several blocks go through each round together, which hides the latency of the multiplications.
template <int Blocks>
ODEVAR_INLINE void philox_blocks(Words* blocks, std::uint64_t key) {
  std::uint64_t low = key, high = key >> 32;
#pragma GCC unroll 7
  for (int round = 0; round < 7; ++round, low += 0x9e3779b9, high += 0xbb67ae85) {
#pragma GCC unroll 4
    for (int i = 0; i < Blocks; ++i) {
      Words& words = blocks[i];
      const Bits first = multiply_low_halves(words[0], 0xd2511f53);
      const Bits second = multiply_low_halves(words[2], 0xcd9e8d57);
      words = {(second >> 32) ^ words[1] ^ low, second, (first >> 32) ^ words[3] ^ high, first};
    }
  }
}

ODEVAR_INLINE Words philox(Words counter, std::uint64_t key) {
  philox_blocks<1>(&counter, key);
  return counter;
}

ODEVAR_INLINE Words counter_of(Bits particles, std::uint64_t index, std::uint64_t attempt) {
  return {particles, Bits{} + index, Bits{} + (index >> 32), Bits{} + attempt};
}

ODEVAR_INLINE Words random_words(std::uint64_t key, Bits particles, std::uint64_t index,
                                 std::uint64_t attempt = 0) {
  return philox(counter_of(particles, index, attempt), key);
}

// The draws of a pack of consecutive particles, in sequence.
class RandomStream {
 public:
  RandomStream(std::uint64_t key, Index first_particle)
      : key_(key), particles_(lane_numbers() + static_cast<std::uint64_t>(first_particle)) {}

  // Strictly between 0 and 1.
  std::array<Pack, 2> uniform_pair() {
    const Words words = random_words(key_, particles_, next_++);
    return {to_unit(words[0], words[1]), to_unit(words[2], words[3])};
  }
  Pack uniform() { return uniform_pair()[0]; }

  std::array<Pack, 2> normal_pair() {
    const auto [u, v] = uniform_pair();
    const Pack radius = sqrt(-2.0 * unchecked_log(u)), angle = 2 * kPi * v;
    return {radius * cos(angle), radius * sin(angle)};
  }
  Pack normal() { return normal_pair()[0]; }

 private:
  static ODEVAR_INLINE Pack to_unit(Bits high, Bits low) {
    const Bits mantissa = ((high << 32) | (low & 0xffffffff)) >> 12;
    return Pack::from_bits(mantissa | 0x3ff0000000000000) - (1.0 - 0x1p-53);
  }

  std::uint64_t key_;
  Bits particles_;
  std::uint64_t next_ = 0;
};

}  // namespace odevar
