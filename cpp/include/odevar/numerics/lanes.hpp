// A choice among the lanes of a block.
#pragma once

#include <vector>

#include "odevar/numerics/rows.hpp"

namespace odevar {

ODEVAR_INLINE Mask no_lane() { return Pack(0.0) < 0.0; }
ODEVAR_INLINE Mask every_lane() { return !no_lane(); }
inline Mask only_lane(Index lane) {
  Pack marks = 0.0;
  marks.raw[lane % kPack] = 1;
  return marks > 0.0;
}

class Lanes {
 public:
  void assign(Index packs, Mask mask) { masks_.assign(packs, mask); }
  Index packs() const { return static_cast<Index>(masks_.size()); }
  Mask& operator[](Index pack) { return masks_[pack]; }
  Mask operator[](Index pack) const { return masks_[pack]; }
  const Mask* data() const { return masks_.data(); }

  bool has(Index lane) const { return lanes_of(masks_[lane / kPack]) >> (lane % kPack) & 1; }
  void add(Index lane) { masks_[lane / kPack] = masks_[lane / kPack] | only_lane(lane); }
  void remove(const Lanes& others) {
    for (Index p = 0; p < packs(); ++p) masks_[p] = masks_[p] & !others[p];
  }
  Index count() const {
    Index found = 0;
    for (Mask mask : masks_) found += __builtin_popcount(lanes_of(mask));
    return found;
  }
  bool any() const {
    unsigned found = 0;
    for (Mask mask : masks_) found |= lanes_of(mask);
    return found != 0;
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
  void for_each(Visit visit) const {
    for (Index p = 0; p < packs(); ++p) {
      for (unsigned left = lanes_of(masks_[p]); left != 0; left &= left - 1)
        visit(p * kPack + __builtin_ctz(left));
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
