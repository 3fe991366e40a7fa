// One value for each lane of a tile. Its packs share the cost of a short loop, and hide each
// other's latency.
#pragma once

#include <array>

#include "odevar/numerics/rows.hpp"

namespace odevar {

using Tile = std::array<Pack, kTilePacks>;

template <class Body>
ODEVAR_INLINE void for_tile(Body body) {
  unrolled<kTilePacks>(body);
}

ODEVAR_INLINE void load(const double* source, Tile& tile) {
  for_tile([&](int p) { tile[p] = Pack::load(source + p * kPack); });
}
ODEVAR_INLINE void store(const Tile& tile, double* target) {
  for_tile([&](int p) { tile[p].store(target + p * kPack); });
}
ODEVAR_INLINE Pack sum_of_packs(const Tile& tile) {
  Pack sum = 0.0;
  for_tile([&](int p) { sum += tile[p]; });
  return sum;
}
ODEVAR_INLINE Pack dot(const Tile& a, const Tile& b) {
  Pack sum = 0.0;
  for_tile([&](int p) { sum = fma(a[p], b[p], sum); });
  return sum;
}

}  // namespace odevar
