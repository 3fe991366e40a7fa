// Gamma draws with a mean of 1, in lanes that each have their own variance. The method is that of
// gamma.hpp, but the shapes are small and change, so every draw gets the whole test.
#pragma once

#include "odevar/numerics/dice.hpp"
#include "odevar/numerics/gamma.hpp"

namespace odevar::detail {

class GammaNoise {
 public:
  // The mean over a time h of a noise with these sds, in single precision.
  void draw(BlockDice& dice, const Pack* sds, double h, Pack* out) {
    dice.begin_row();
    vectors_.resize(dice.vectors());
    refused_.clear();
    propose(dice, sds, 1 / h);
    for (int attempt = 0; !refused_.empty(); ++attempt) try_again(dice, attempt);
    finish(dice, out);
  }

 private:
  using Floats = singles::Floats;

  struct Vector {
    Floats variance, d, w, log_boost;
  };

  static ODEVAR_INLINE Floats width_of(Floats d) { return (1.0f / 3) / singles::sqrt(d); }

  // A NaN is not refused, and gives NaN.
  static ODEVAR_INLINE std::uint32_t refusals(Floats d, Floats w, singles::Unsigned word) {
    return singles::lanes_of((gamma_margin(3.0f * d, w, singles::to_unit(word)) <= 0.0f) &
                             (w == w));
  }

  // In short passes, whose iterations overlap in the processor.
  void propose(BlockDice& dice, const Pack* sds, double rate) {
    constexpr double kAsGoodAsConstant = 1e-30;  // a variance
    Vector* const own = vectors_.data();
    const Index count = dice.vectors();
    for (Index first = 0; first < count; first += singles::kTileVectors) {
      Floats normals[singles::kTileVectors];
      dice.tile_of_normals(first, normals);
      singles::for_vectors([&](int v) { own[first + v].w = normals[v]; });
    }
    const auto variance = [&](Index p) { return max(sds[p] * sds[p] * rate, kAsGoodAsConstant); };
    for (Index v = 0; v < count; ++v) {
      own[v].variance = singles::narrow(variance(2 * v), variance(2 * v + 1));
      const Floats shape = 1.0f / own[v].variance;
      own[v].d = own[v].variance > 1.0f ? shape + 2.0f / 3 : shape - 1.0f / 3;
      own[v].w *= width_of(own[v].d);
    }
    refusals_.resize(count);
    for (Index v = 0; v < count; ++v) refusals_[v] = refusals(own[v].d, own[v].w, dice.words(v));
    for (Index v = 0; v < count; v += singles::kTileVectors) {
      std::uint32_t refused = 0;
      singles::for_vectors([&](int i) { refused |= refusals_[v + i] << (i * singles::kLanes); });
      for (; refused; refused &= refused - 1)
        refused_.push_back(int(v) * singles::kLanes + __builtin_ctz(refused));
    }
  }

  // The refused lanes are packed together.
  void try_again(const BlockDice& dice, int attempt) {
    constexpr int kLanes = singles::kLanes;
    const int count = int(refused_.size());
    int kept = 0;
    for (int first = 0; first < count; first += kLanes) {
      singles::Signed listed{};
      Floats d{}, w, unused;
      unrolled<kLanes>([&](int i) __attribute__((always_inline)) {
        const unsigned lane = listed[i] = refused_[std::min(first + i, count - 1)];
        d[i] = vectors_[lane / kLanes].d[lane % kLanes];
      });
      const auto words = dice.spare_words(listed, attempt);
      singles::normal_pair(singles::exponential(words[0]), words[1], w, unused);
      w *= width_of(d);
      const std::uint32_t refused = refusals(d, w, words[2]);
      for (int i = 0; i < std::min(kLanes, count - first); ++i) {
        const unsigned lane = refused_[kept] = listed[i];
        vectors_[lane / kLanes].w[lane % kLanes] = w[i];
        kept += refused >> i & 1;
      }
    }
    refused_.resize(kept);
  }

  // Gamma(a) = Gamma(a + 1) U^(1 / a), for shapes below 1.
  void finish(BlockDice& dice, Pack* out) {
    constexpr float kLeastLog = -87;
    Vector* const own = vectors_.data();
    const Index count = dice.vectors();
    for (Index v = 0; v < count; ++v) {
      const Floats log = -singles::exponential_quantile(singles::to_unit(dice.words(v)));
      own[v].log_boost = own[v].variance > 1.0f ? log * own[v].variance : Floats{};
    }
    for (Index v = 0; v < count; ++v) {
      const Floats boost = own[v].log_boost > kLeastLog ? singles::exp(own[v].log_boost) : Floats{};
      const Floats root = 1.0f + own[v].w;
      singles::store((own[v].d * own[v].variance * root) * (root * root) * boost, out + 2 * v);
    }
  }

  std::vector<Vector> vectors_;
  std::vector<std::uint32_t> refusals_;  // a bit for each lane of a vector
  std::vector<int> refused_;
};

}  // namespace odevar::detail
