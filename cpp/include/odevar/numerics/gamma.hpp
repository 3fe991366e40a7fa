// Gamma(shape, 1) draws for a tile of particles, by Marsaglia and Tsang (2000).
//
// With d = shape - 1/3 and w = normal / (3 sqrt d), the draw d (1 + w)^3 is accepted with
// probability exp(-3 d R), where R is the integral of s^3 / (1 + s) from 0 to w. Since
// R <= w^4 / (4 min(1, 1 + w)), all but about 1 / (36 d) of the draws need no logarithm.
// The normal and the test are in single precision, and the cube in double.
#pragma once

#include "odevar/numerics/random.hpp"
#include "odevar/numerics/single_functions.hpp"

namespace odevar {
namespace detail {

// Positive where the draw is accepted.
ODEVAR_INLINE singles::Floats gamma_margin(singles::Floats three_d, singles::Floats w,
                                           singles::Floats u) {
  using singles::Floats;
  constexpr float kSeries[] = {1.0f / 4,  -1.0f / 5, 1.0f / 6,   -1.0f / 7, 1.0f / 8,
                               -1.0f / 9, 1.0f / 10, -1.0f / 11, 1.0f / 12};
  const Floats square = w * w;
  const Floats direct = w - square * (0.5f - w * (1.0f / 3)) - singles::log(1.0f + w);
  const Floats integral =
      square < 0.0625f ? square * square * singles::polynomial(w, kSeries) : direct;
  return w > -1.0f ? singles::exponential_quantile(u) - three_d * integral : Floats{};
}

}  // namespace detail

class GammaSampler {
 public:
  GammaSampler() = default;
  explicit GammaSampler(double shape) {
    std::array<double, kTile> shapes;
    shapes.fill(shape);
    set_shapes(shapes.data());
  }

  // One shape for each lane of the tile. A shape that is not positive gives NaN draws.
  void set_shapes(const double* shapes) {
    any_small_ = false;
    for (int lane = 0; lane < kTile; ++lane) {
      const bool valid = shapes[lane] > 0 && shapes[lane] < kInfinity;
      const double shape = valid ? shapes[lane] : 1.0;
      const double d = shape + (shape < 1) - 1.0 / 3;
      any_small_ |= shape < 1;
      lanes(d_)[lane] = valid ? d : kNaN;
      lanes(boost_power_)[lane] = shape < 1 ? 1 / shape : 0.0;
      width_[lane / singles::kLanes][lane % singles::kLanes] = float(1 / (3 * std::sqrt(d)));
      bound_[lane / singles::kLanes][lane % singles::kLanes] = float(std::min(0.75 * d, 1e30));
    }
  }

  // Writes draws number `first` to `first + count - 1` of the tile, kTilePacks packs each.
  void draw(std::uint64_t key, Index tile, Index first, Index count, Pack* out) const {
    for (Index done = 0; done < count; done += kBatch) {
      draw_batch(key, tile, first + done, std::min(kBatch, count - done), out + done * kTilePacks);
    }
    if (any_small_) boost(key, tile, first, count, out);
  }

 private:
  using Floats = singles::Floats;
  using Unsigned = singles::Unsigned;
  static constexpr Index kBatch = 20;
  static constexpr int kVectors = kTile / singles::kLanes;
  // One Philox block serves a lane in each half of the tile.
  static constexpr int kHalf = kVectors / 2;

  template <int Draws>
  static ODEVAR_INLINE void fill_words(std::uint64_t key, Index tile, int vector, Index index,
                                       int attempt, Unsigned (*words)[4]) {
    const Bits even = lane_numbers() * 2 + std::uint64_t(tile * kTile + vector * singles::kLanes);
    Words blocks[2 * Draws];
#pragma GCC unroll 4
    for (int b = 0; b < 2 * Draws; ++b)
      blocks[b] = counter_of(even + b % 2, index + b / 2, attempt);
    philox_blocks<2 * Draws>(blocks, key);
#pragma GCC unroll 8
    for (int k = 0; k < 4 * Draws; ++k) {
      words[k / 4][k % 4] =
          singles::interleave(blocks[k / 4 * 2][k % 4], blocks[k / 4 * 2 + 1][k % 4]);
    }
  }

  // Short passes over a batch overlap in the processor, where one long chain a draw would not.
  void draw_batch(std::uint64_t key, Index tile, Index first, Index count, Pack* out) const {
    constexpr int kTogether = kPack == 8 ? 2 : 1;  // as many as there are registers for
    Unsigned words[kHalf][kBatch][4];
    Floats w[kBatch][kVectors];
    for (int v = 0; v < kHalf; ++v) {
      Index i = 0;
      for (; i + kTogether <= count; i += kTogether)
        fill_words<kTogether>(key, tile, v, first + i, 0, words[v] + i);
      if (i < count) fill_words<1>(key, tile, v, first + i, 0, words[v] + i);
      for (i = 0; i < count; ++i) w[i][v] = singles::exponential(words[v][i][0]);
      for (i = 0; i < count; ++i)
        singles::normal_pair(w[i][v], words[v][i][1], w[i][v], w[i][v + kHalf]);
    }
    for (Index i = 0; i < count; ++i) {
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) {
        const Floats u = singles::to_unit(words[v % kHalf][i][2 + v / kHalf]);
        const Floats x = w[i][v] * width_[v], square = x * x;
        const Floats room = u * (x < 0.0f ? 1.0f + x : 1.0f + Floats{});
        const bool unsure = singles::any_at_most(room, bound_[v] * square * square);
        w[i][v] = __builtin_expect(unsure, 0) ? settle(key, tile, first + i, v, x, u) : x;
      }
    }
    for (Index i = 0; i < count; ++i) {
#pragma GCC unroll 16
      for (int p = 0; p < kTilePacks; ++p) {
        const Pack root = 1.0 + singles::widen(reinterpret_cast<const float*>(w[i]) + p * kPack);
        out[i * kTilePacks + p] = (d_[p] * root) * (root * root);
      }
    }
  }

  Floats margin(int v, Floats w, Floats u) const {
    return detail::gamma_margin(4.0f * bound_[v], w, u);
  }

  // The exact test, with fresh draws for the lanes that fail it.
  __attribute__((noinline)) Floats settle(std::uint64_t key, Index tile, Index index, int v,
                                          Floats w, Floats u) const {
    Floats margins = margin(v, w, u);
    for (int attempt = 1; singles::any_at_most(margins, Floats{}); ++attempt) {
      Unsigned words[4];
      Floats normals[2];
      fill_words<1>(key, tile, v % kHalf, index, attempt, &words);
      singles::normal_pair(singles::exponential(words[0]), words[1], normals[0], normals[1]);
      const Floats fresh = normals[v / kHalf] * width_[v];
      const Floats fresh_margins = margin(v, fresh, singles::to_unit(words[2 + v / kHalf]));
      w = margins > 0.0f ? w : fresh;
      margins = margins > 0.0f ? margins : fresh_margins;
    }
    return w;
  }

  // Gamma(a) = Gamma(a + 1) U^(1 / a), for shapes below 1.
  void boost(std::uint64_t key, Index tile, Index first, Index count, Pack* out) const {
    for (Index i = 0; i < count; ++i) {
      for (int p = 0; p < kTilePacks; ++p) {
        RandomStream stream(derive_key(key, Purpose::boost, first + i), tile * kTile + p * kPack);
        out[i * kTilePacks + p] *= exp(boost_power_[p] * unchecked_log(stream.uniform()));
      }
    }
  }

  Pack d_[kTilePacks] = {};
  Pack boost_power_[kTilePacks] = {};
  Floats width_[kVectors] = {};
  Floats bound_[kVectors] = {};
  bool any_small_ = false;
};

}  // namespace odevar
