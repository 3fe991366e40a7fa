// Uniform and normal draws for whole tiles, with as few random bits as a path's noise needs.
#pragma once

#include <vector>

#include "odevar/numerics/random.hpp"
#include "odevar/numerics/single_functions.hpp"

namespace odevar::detail {

// The draws of a block of whole tiles, in sequence. A lane's follow from the key and its number.
//
// Philox seeds a xoshiro128++ (Blackman and Vigna 2021) for each lane, whose words cost under half
// as much. The few lanes that need more than the others ask Philox itself.
class BlockDice {
 public:
  using Unsigned = singles::Unsigned;

  void start(std::uint64_t key, Index first_lane, Index packs) {
    constexpr std::uint64_t kSeeding = 0xffffffff;  // an attempt that no draw reaches
    key_ = key;
    first_lane_ = first_lane;
    row_ = 0;
    states_.resize(packs / 2);
    Bits even = lane_numbers() * 2 + std::uint64_t(first_lane);
    for (State& state : states_) {
      state = philox_words(even, even + 1, kSeeding);
      even += singles::kLanes;
    }
  }

  Index packs() const { return 2 * vectors(); }
  Index vectors() const { return Index(states_.size()); }

  // The next of each lane in one vector.
  ODEVAR_INLINE Unsigned words(Index vector) {
    State& s = states_[vector];
    const Unsigned a = s[0], b = s[1], c = s[2] ^ a, d = s[3] ^ b;
    const Unsigned result = rotated(a + s[3], 7) + a;
    s[0] = a ^ d;
    s[1] = b ^ c;
    s[2] = c ^ (b << 9);
    s[3] = rotated(d, 11);
    return result;
  }

  // Call before each row of draws that may need spare words.
  void begin_row() { ++row_; }

  // Four for each of these lanes of the block.
  std::array<Unsigned, 4> spare_words(singles::Signed lanes, int attempt) const {
    const Bits numbers = (Bits)((Unsigned)lanes + std::uint32_t(first_lane_));
    return philox_words(numbers, numbers >> 32, attempt);
  }

  // Strictly between 0 and 1.
  void uniforms(Pack* row) {
    for (Index v = 0; v < vectors(); ++v) {
      const singles::Signed word = (singles::Signed)words(v);
      using Half = std::int32_t __attribute__((vector_size(ODEVAR_PACK_BYTES / 2)));
      Half halves[2];
      std::memcpy(halves, &word, sizeof word);
      for (const Half& half : halves)
        *row++ = fma(convert_lanes<Doubles>(half), 0x1p-32, 0.5 + 0x1p-33);
    }
  }

  // For the tile that begins with this vector. A lane in each half of it makes a pair.
  ODEVAR_INLINE void tile_of_normals(Index first, singles::Floats* out) {
    constexpr int kHalf = singles::kTileVectors / 2;
    unrolled<kHalf>([&](int v) __attribute__((always_inline)) {
      out[v] = singles::exponential(words(first + v));
    });
    unrolled<kHalf>([&](int v) __attribute__((always_inline)) {
      singles::normal_pair(out[v], words(first + v + kHalf), out[v], out[v + kHalf]);
    });
  }

  // In single precision.
  void normals(double sd, Pack* row) {
    for (Index first = 0; first < vectors(); first += singles::kTileVectors) {
      singles::Floats drawn[singles::kTileVectors];
      tile_of_normals(first, drawn);
      singles::for_vectors([&](int v) __attribute__((always_inline)) {
        const std::array<Pack, 2> wide = singles::widen(drawn[v]);
        *row++ = sd * wide[0];
        *row++ = sd * wide[1];
      });
    }
  }

 private:
  struct State : std::array<Unsigned, 4> {};

  static ODEVAR_INLINE Unsigned rotated(Unsigned x, int by) { return (x << by) | (x >> (32 - by)); }

  ODEVAR_INLINE State philox_words(Bits even, Bits odd, std::uint64_t attempt) const {
    Words blocks[] = {counter_of(even, row_, attempt), counter_of(odd, row_, attempt)};
    philox_blocks<2>(blocks, key_);
    State words;
    unrolled<4>([&](int k) { words[k] = singles::interleave(blocks[0][k], blocks[1][k]); });
    return words;
  }

  std::uint64_t key_ = 0, row_ = 0;
  Index first_lane_ = 0;
  std::vector<State> states_;
};

}  // namespace odevar::detail
