// Poisson and binomial draws, in lanes that each have their own law.
//
// Each is the exact quantile of one uniform draw. Single precision finds it, within a known error,
// for all but about one lane in a thousand. Those few are found again in double precision.
#pragma once

#include "odevar/numerics/count_quantile.hpp"
#include "odevar/numerics/dice.hpp"

namespace odevar::detail {

// The exact count of one lane of a block, whose uniform draw now gets 32 more bits.
[[gnu::noinline]] inline double settle_count(const BlockDice& dice, Index lane, double mean,
                                             double p, std::uint32_t word) {
  const double more = (dice.spare_words(singles::Signed{} + int(lane), 0)[0][0] + 0.5) * 0x1p-32;
  const double count =
      count_quantile(mean, p, (word + more) * 0x1p-32, (~word + (1 - more)) * 0x1p-32);
  return p > 0 ? std::min(count, std::round(mean / p)) : count;
}

// The laws of so many vectors of lanes, as count_quantile takes them, and the first 32 bits of
// their uniform draws.
template <int Vectors>
class CountLaws {
  using Floats = singles::Floats;
  using Signed = singles::Signed;
  using Unsigned = singles::Unsigned;

 public:
  static constexpr int kPacks = 2 * Vectors;

  Pack means[kPacks];
  Floats chances[Vectors];
  Unsigned words[Vectors];

  // For the block's lanes from this pack on. exact_chance(lane) is in double precision.
  template <class ExactChance>
  ODEVAR_INLINE void draw(BlockDice& dice, Index first, ExactChance exact_chance, Pack* counts) {
    unrolled<Vectors>([&](int v)
                          __attribute__((always_inline)) { words[v] = dice.words(first / 2 + v); });
    for (std::uint64_t doubts = invert(counts); doubts; doubts &= doubts - 1) {
      const int lane = __builtin_ctzll(doubts);
      lanes(counts)[lane] =
          settle_count(dice, first * kPack + lane, lanes(means)[lane], exact_chance(lane),
                       words[lane / singles::kLanes][lane % singles::kLanes]);
    }
  }

  // Returns a bit for each lane whose count is in doubt.
  __attribute__((noinline)) std::uint64_t invert(Pack* counts) {
    Signed any_small{}, any_large{};
    unrolled<Vectors>([&](int v) __attribute__((always_inline)) {
      rough_[v] = singles::narrow(means[2 * v], means[2 * v + 1]);
      any_small |= ~(rough_[v] >= kLeastForSeries);
      any_large |= rough_[v] > kMostForSearch;
    });
    const bool searches = singles::lanes_of(any_small);
    if (searches && !singles::lanes_of(any_large)) {
      search(rough_);
      unrolled<Vectors>([&](int v) { singles::store(found_[v], counts + 2 * v); });
      return doubtful();
    }
    if (searches) {
      Floats small[Vectors];
      unrolled<Vectors>(
          [&](int v) { small[v] = rough_[v] >= kLeastForSeries ? Floats{} : rough_[v]; });
      search(small);
    }
    follow_series(searches, counts);
    return doubtful();
  }

 private:
  // Between these either way serves, and the lanes are spared the other.
  static constexpr float kLeastForSeries = 8, kMostForSearch = 16;

  ODEVAR_INLINE std::uint64_t doubtful() const {
    std::uint64_t unsure = 0;
    unrolled<Vectors>([&](int v) {
      unsure |= std::uint64_t(singles::lanes_of(~is_sure_[v])) << (v * singles::kLanes);
    });
    return unsure;
  }

  // Takes the masses of 0, 1, 2 and so on from each uniform draw, until nothing is left.
  ODEVAR_INLINE void search(const Floats* mean) {
    constexpr int kMost = 64;  // has a chance of 1e-19
    constexpr float kAtanh[] = {2, 2.0f / 3, 2.0f / 5, 2.0f / 7, 2.0f / 9, 2.0f / 11, 2.0f / 13};
    Floats left[Vectors], mass[Vectors], growth[Vectors], decay[Vectors], error[Vectors];
    Signed count[Vectors], nearest[Vectors], may_be_more{};
    unrolled<Vectors>([&](int v) __attribute__((always_inline)) {
      error[v] = mean[v] * 1e-6f + 6e-7f;
      left[v] = singles::to_unit(words[v]) - error[v];
      // The mass at 0 is at least 1 - mean.
      may_be_more |= ~(left[v] + mean[v] < 1.0f - 2.0f * error[v]);
    });
    if (!singles::lanes_of(may_be_more)) {
      return unrolled<Vectors>([&](int v) {
        found_[v] = Floats{};
        is_sure_[v] = ~Signed{};
      });
    }
    unrolled<Vectors>([&](int v) __attribute__((always_inline)) {
      // log(1 - p) is -2 atanh(s), whose series needs no reduction as s is at most 1/3.
      const Floats p = chances[v], half = 1.0f / (2.0f - p), s = p * half, odds = 1.0f / (1.0f - p);
      mass[v] = -mean[v] * half * singles::polynomial(s * s, kAtanh);
      growth[v] = (mean[v] + p) * odds;
      decay[v] = p * odds;
    });
    unrolled<Vectors>([&](int v) __attribute__((always_inline)) {
      left[v] -= mass[v] = singles::exp(mass[v]);
      // Of floats read as integers, the least is the negative one that is nearest to 0.
      nearest[v] = (Signed)left[v];
      count[v] = nearest[v] >> 31;
    });
    int k = 0;
    const auto take_next = [&]() __attribute__((always_inline)) {
      const float inverse = 1.0f / float(++k);
      unrolled<Vectors>([&](int v) __attribute__((always_inline)) {
        const Signed bits = (Signed)(left[v] -= mass[v] *= growth[v] * inverse - decay[v]);
        nearest[v] = bits < nearest[v] ? bits : nearest[v];
        count[v] += bits >> 31;
      });
    };
    for (Signed goes_on = ~Signed{}; singles::lanes_of(goes_on) && k < kMost;) {
      take_next();
      take_next();
      goes_on = Signed{};
      unrolled<Vectors>([&](int v) { goes_on |= left[v] > 0.0f; });
    }
    unrolled<Vectors>([&](int v) __attribute__((always_inline)) {
      found_[v] = convert_lanes<Floats>(count[v] + (k + 1));
      is_sure_[v] = (Floats)nearest[v] < -2.0f * error[v];
    });
  }

  ODEVAR_INLINE void follow_series(bool keeps_small, Pack* counts) {
    // The normal quantile of (1 + x) / 2, over x, by least squares in the depth -log(1 - x^2).
    constexpr float kDeepest = 8.5f, kErrorOfQuantile = 5e-6f;
    constexpr float kQuantile[] = {2.70880527f,     0.31779039f,    -0.0103722045f,
                                   -1.32081496e-4f, 1.42989672e-4f, -2.11031587e-5f,
                                   8.12345132e-7f,  2.21058594e-7f, -2.66869065e-8f};
    Floats w[Vectors], depth[Vectors], beyond[Vectors], error[Vectors];
    unrolled<Vectors>([&](int v) __attribute__((always_inline)) {
      const Unsigned word = words[v];
      const Floats tails =
          convert_lanes<Floats>((Signed)word ^ ((Signed)word >> 31)) * 0x1p-31f + 0x1p-32f;
      depth[v] = -kDeepest / 2 - singles::log(tails * (2.0f - tails));
      w[v] = (Floats)((Unsigned)(tails - 1.0f) ^ (word & 0x80000000));
    });
    unrolled<Vectors>([&](int v) __attribute__((always_inline)) {
      w[v] *= singles::polynomial(depth[v], kQuantile);
    });
    unrolled<Vectors>([&](int v) __attribute__((always_inline)) {
      const Floats sd = singles::sqrt(rough_[v] - rough_[v] * chances[v]);
      const CountSeries<Floats> series(sd, chances[v], w[v], 1.0f);
      beyond[v] = series.beyond_mean - 0.5f;
      error[v] = series.error + sd * kErrorOfQuantile;
    });
    unrolled<Vectors>([&](int v) __attribute__((always_inline)) {
      // The whole part of a large mean has more digits than single precision holds.
      const Pack low = (means[2 * v] + kRounder) - kRounder;
      const Pack high = (means[2 * v + 1] + kRounder) - kRounder;
      const Floats fraction = singles::narrow(means[2 * v] - low, means[2 * v + 1] - high);
      const Floats sum = fraction + beyond[v];
      Floats whole = singles::nearest(sum);
      Signed is_sure = (singles::abs(sum - whole) + error[v] < 0.5f) & (depth[v] < kDeepest / 2);
      if (keeps_small) {
        const Signed is_large = rough_[v] >= kLeastForSeries;
        whole = is_large ? whole : found_[v] - singles::nearest(rough_[v] - fraction);
        is_sure = is_large ? is_sure : is_sure_[v];
      }
      is_sure_[v] = is_sure;
      const std::array<Pack, 2> wide = singles::widen(whole);
      counts[2 * v] = low + wide[0];
      counts[2 * v + 1] = high + wide[1];
    });
  }

  Floats rough_[Vectors], found_[Vectors];
  Signed is_sure_[Vectors];
};

// Calls draw(empty laws, first pack) for stretches of a block. It takes several vectors to hide the
// latency of one.
template <class Draw>
ODEVAR_INLINE void for_stretches(BlockDice& dice, Draw draw) {
  constexpr int kWide = std::max(singles::kTileVectors, 4);
  dice.begin_row();
  Index first = 0;
  for (CountLaws<kWide> laws; first + laws.kPacks <= dice.packs(); first += laws.kPacks)
    draw(laws, first);
  for (CountLaws<singles::kTileVectors> laws; first < dice.packs(); first += laws.kPacks)
    draw(laws, first);
}

// Rows are as wide as the dice, and `out` is none of the others. A NaN argument gives NaN or 0.
inline void draw_poisson(BlockDice& dice, const Pack* mean, Pack* out) {
  for_stretches(dice, [&](auto& laws, Index first) __attribute__((always_inline)) {
    std::copy_n(mean + first, laws.kPacks, laws.means);
    for (singles::Floats& chance : laws.chances) chance = singles::Floats{};
    laws.draw(dice, first, [](int) { return 0.0; }, out + first);
  });
}

inline void draw_binomial(BlockDice& dice, const Pack* n, RowsView chance, Pack* out) {
  for_stretches(dice, [&](auto& laws, Index first) __attribute__((always_inline)) {
    constexpr int kPacks = std::remove_reference_t<decltype(laws)>::kPacks;
    const auto lesser = [&](int p) __attribute__((always_inline)) {
      const Pack given = chance(0, first + p);
      return min(given, 1.0 - given);
    };
    Pack highest = 0.0;
    unrolled<kPacks / 2>([&](int v) __attribute__((always_inline)) {
      const Pack low = lesser(2 * v), high = lesser(2 * v + 1);
      laws.chances[v] = singles::narrow(low, high);
      laws.means[2 * v] = n[first + 2 * v] * low;
      laws.means[2 * v + 1] = n[first + 2 * v + 1] * high;
      highest = max(max(highest, chance(0, first + 2 * v)), chance(0, first + 2 * v + 1));
    });
    laws.draw(
        dice, first, [&](int lane) { return lesser(lane / kPack)[lane % kPack]; }, out + first);
    if (!any(highest > 0.5)) return;
    for (Index p = first; p < first + kPacks; ++p)
      out[p] = where(chance(0, p) > 0.5, n[p] - out[p], out[p]);
  });
}

}  // namespace odevar::detail
