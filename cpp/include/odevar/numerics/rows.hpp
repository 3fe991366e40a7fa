// Structure-of-arrays storage: one row for each quantity, one lane for each particle.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <cstddef>
#include <memory>
#include <type_traits>

#include "odevar/numerics/pack.hpp"

namespace odevar {

using Index = std::ptrdiff_t;

// The unit of random draws. It is the same on every instruction set, so the draws are too.
inline constexpr int kTile = 32;
inline constexpr int kTilePacks = kTile / kPack;

constexpr Index divide_up(Index count, Index unit) { return (count + unit - 1) / unit; }
constexpr Index round_up(Index count, Index unit) { return divide_up(count, unit) * unit; }

inline double* lanes(Pack* packs) { return reinterpret_cast<double*>(packs); }
inline const double* lanes(const Pack* packs) { return reinterpret_cast<const double*>(packs); }

// Blocks hold an even number of packs, which halves the overhead of their short loops.
constexpr Index packs_for(Index lane_count) { return round_up(divide_up(lane_count, kPack), 2); }

template <class Body>
ODEVAR_INLINE void for_packs(Index packs, Body body) {
  for (Index p = 0; p < packs; p += 2) {
    body(p);
    body(p + 1);
  }
}

template <int Count, class Body>
ODEVAR_INLINE void unrolled(Body body) {
#pragma GCC unroll 16
  for (int i = 0; i < Count; ++i) body(i);
}

// Calls body(std::integral_constant of 4 or 2, first) for runs of so many packs. A run shares the
// cost of short loops, and its packs hide each other's latency.
template <class Body>
ODEVAR_INLINE void for_groups(Index packs, Body body) {
  Index first = 0;
  for (; first + 4 <= packs; first += 4) body(std::integral_constant<int, 4>{}, first);
  if (first < packs) body(std::integral_constant<int, 2>{}, first);
}

// Copies the lanes in `chosen`, which has a mask for each pack of a row.
inline void copy_where(const Mask* chosen, const Pack* source, Index rows, Index packs, Pack* out) {
  for (Index row = 0; row < rows; ++row, source += packs, out += packs) {
    for_packs(packs, [&](Index p) { out[p] = where(chosen[p], source[p], out[p]); });
  }
}

// Faulting in small pages is a tenth of a large filter's time.
inline void ask_for_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  const auto page = reinterpret_cast<std::uintptr_t>(start) / 4096 * 4096;
  if (bytes >= (2 << 20)) madvise(reinterpret_cast<void*>(page), bytes, MADV_HUGEPAGE);
#endif
}

// Memory is left untouched until it is written, so each thread faults in its own pages.
template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index size) { reserve(size); }

  // Growing discards the contents.
  void reserve(Index size) {
    if (size <= capacity_) return;
    data_.reset(new T[size]);
    capacity_ = size;
    ask_for_huge_pages(data_.get(), size * sizeof(T));
  }
  T* data() { return data_.get(); }
  const T* data() const { return data_.get(); }
  T& operator[](Index i) { return data_.get()[i]; }
  const T& operator[](Index i) const { return data_.get()[i]; }

 private:
  std::unique_ptr<T[]> data_;
  Index capacity_ = 0;
};

class Rows {
 public:
  Rows() = default;
  Rows(Index count, Index packs) { reshape(count, packs); }

  void reshape(Index count, Index packs) {
    // The spare pack lets load_nearby start at any lane.
    buffer_.reserve(count * packs + 1);
    count_ = count;
    packs_ = packs;
  }
  Index count() const { return count_; }
  Index packs() const { return packs_; }
  Index size() const { return count_ * packs_; }
  Pack* data() { return buffer_.data(); }
  const Pack* data() const { return buffer_.data(); }
  Pack* operator[](Index row) { return data() + row * packs_; }
  const Pack* operator[](Index row) const { return data() + row * packs_; }
  double& at(Index row, Index lane) { return lanes((*this)[row])[lane]; }
  double at(Index row, Index lane) const { return lanes((*this)[row])[lane]; }
  void fill(Pack value) { std::fill_n(data(), size(), value); }
  void assign(const Rows& other) {
    reshape(other.count_, other.packs_);
    std::copy_n(other.data(), size(), data());
  }

 private:
  Buffer<Pack> buffer_;
  Index count_ = 0;
  Index packs_ = 0;
};

// Rows that someone else owns. With a pack stride of 0, one pack stands for a whole row.
struct RowsView {
  const Pack* data = nullptr;
  Index row_stride = 0;
  Index pack_stride = 1;

  RowsView() = default;
  RowsView(const Pack* first, Index between_rows, Index between_packs = 1)
      : data(first), row_stride(between_rows), pack_stride(between_packs) {}
  RowsView(const Rows& rows) : RowsView(rows.data(), rows.packs()) {}
  const Pack* row(Index index) const { return data + index * row_stride; }
  ODEVAR_INLINE Pack operator()(Index row, Index pack) const {
    return data[row * row_stride + pack * pack_stride];
  }
};

// Parameter sets as the caller holds them: all values of one parameter, then the next.
struct Points {
  const double* data = nullptr;
  Index dimension = 0;
  Index count = 0;
  Index stride = 0;

  double operator()(Index parameter, Index point) const { return data[parameter * stride + point]; }

  // Spare lanes repeat the last point, so they cost no more than it does.
  void load(Index first, Index used, Index packs, Rows& block) const {
    block.reshape(dimension, packs);
    for (Index row = 0; row < dimension; ++row) {
      double* target = lanes(block[row]);
      std::copy_n(data + row * stride + first, used, target);
      std::fill(target + used, target + packs * kPack, target[used - 1]);
    }
  }
};

inline Points as_points(const Rows& rows, Index count) {
  return {lanes(rows.data()), rows.count(), count, rows.packs() * kPack};
}

}  // namespace odevar
