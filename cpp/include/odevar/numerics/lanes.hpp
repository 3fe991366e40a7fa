// A choice among the lanes of a block.
#pragma once

#include <vector>

#include "odevar/numerics/rows.hpp"

namespace odevar {

ODEVAR_INLINE Mask no_lane() { return Pack(0.0) < 0.0; }
ODEVAR_INLINE Mask every_lane() { return !no_lane(); }
ODEVAR_INLINE Mask only_lane(Index lane) {
  return Pack(convert_lanes<Doubles>(lane_numbers())) == double(std::size_t(lane) % kPack);
}

class Lanes {
 public:
  void assign(Index packs, Mask mask) { masks_.assign(packs, mask); }
  void clear() { std::fill(masks_.begin(), masks_.end(), no_lane()); }
  Index packs() const { return static_cast<Index>(masks_.size()); }
  Mask& operator[](Index pack) { return masks_[pack]; }
  Mask operator[](Index pack) const { return masks_[pack]; }
  const Mask* data() const { return masks_.data(); }

  // Those that each step calls are inlined by force: see compiling/levels.hpp.
  ODEVAR_INLINE bool has(Index lane) const {
    return lanes_of(masks_[lane / kPack]) >> (lane % kPack) & 1;
  }
  ODEVAR_INLINE void add(Index lane) {
    masks_[lane / kPack] = masks_[lane / kPack] | only_lane(lane);
  }
  void remove(const Lanes& others) {
    for (Index p = 0; p < packs(); ++p) masks_[p] = masks_[p] & !others[p];
  }
  ODEVAR_INLINE Index count() const {
    Index found = 0;
    for (Mask mask : masks_) found += __builtin_popcount(lanes_of(mask));
    return found;
  }
  ODEVAR_INLINE bool any() const {
    Mask found = no_lane();
    for (Mask mask : masks_) found = found | mask;
    return odevar::any(found);
  }

  // Takes the lanes of choose(pack), and tells whether there are any.
  template <class Choose>
  ODEVAR_INLINE bool choose(Index packs, Choose choose) {
    if (packs != this->packs()) masks_.resize(packs);
    Mask found = no_lane();
    for (Index p = 0; p < packs; ++p) found = found | (masks_[p] = choose(p));
    return odevar::any(found);
  }

  template <class Visit>
  ODEVAR_INLINE void for_each(Visit visit) const {
    // A word of lanes at a time, since the end of each inner loop is mispredicted.
    constexpr Index kWordPacks = 64 / kPack;
    for (Index first = 0; first < packs(); first += kWordPacks) {
      std::uint64_t left = 0;
      for (Index p = std::min(first + kWordPacks, packs()); p-- > first;)
        left = left << kPack | lanes_of(masks_[p]);
      for (; left != 0; left &= left - 1) visit(first * kPack + __builtin_ctzll(left));
    }
  }

  void fill(Rows& target, Pack value) const {
    for (Index row = 0; row < target.count(); ++row) {
      Pack* values = target[row];
      for_packs(packs(), [&](Index p) { values[p] = where(masks_[p], value, values[p]); });
    }
  }

  void copy(const Rows& source, Rows& target) const {
    copy_where(data(), source.data(), source.count(), source.packs(), target.data());
  }

 private:
  std::vector<Mask> masks_;
};

inline Mask all_finite(const Rows& rows, Index pack) {
  Pack poison = 0.0;
  for (Index i = 0; i < rows.count(); ++i) poison = fma(rows[i][pack], 0.0, poison);
  return poison == 0.0;
}

inline void zero_unless_finite(Rows& rows) {
  Pack* values = rows.data();
  // Looking costs half as much as storing, and there is hardly ever anything to find.
  Bits poison{};
  for_packs(rows.size(), [&](Index i) { poison |= (values[i] - values[i]).bits(); });
  if (all(Pack::from_bits(poison) == 0.0)) return;
  for (Index i = 0, size = rows.size(); i < size; ++i)
    values[i] = where(is_finite(values[i]), values[i], 0.0);
}

}  // namespace odevar
