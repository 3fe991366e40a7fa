// Which solve each particle of a chunk follows, and how a solve's values reach its particles.
#pragma once

#include "odevar/filter/cloud.hpp"

namespace odevar {

class SharedSolves {
 public:
  // A stretch of whole tiles, whose particles follow one block of solves.
  struct Block {
    Index begin = 0, end = 0;  // particles, within the chunk
    Index first_solve = 0, solves = 0;
  };

  // Lists the distinct origins of a chunk. They are in order, as ancestors are.
  void list(FilterPopulation& population, Index first, Index size, bool is_first_generation) {
    padded_size_ = round_up(size, kTile);
    if (population.shares_one_solve()) {
      origins_[0] = 0;
      std::fill_n(solve_of_, padded_size_, 0);
      first_is_new_ = first == 0;
      return;
    }
    Cloud& cloud = population.clouds.front();
    const Ancestor* old = is_first_generation ? nullptr : cloud.old_origins.data();
    const Ancestor* ancestors = cloud.resampled ? cloud.ancestors.data() : nullptr;
    const auto origin_of = [=](Index particle) {
      return !old ? Ancestor(particle) : old[ancestors ? ancestors[particle] : particle];
    };
    first_is_new_ = first == 0 || origin_of(first - 1) != origin_of(first);
    Ancestor previous = -1, solve = -1;
    Ancestor* origins = cloud.origins.data() + first;
    for (Index begin = 0; begin < size; begin += kRun) {
      if (begin + kRun <= size && origin_of(first + begin + kRun - 1) == previous) {
        std::fill_n(origins + begin, kRun, previous);
        std::fill_n(solve_of_ + begin, kRun, solve);
        continue;
      }
      for (Index i = begin; i < std::min(begin + kRun, size); ++i) {
        const Ancestor origin = origin_of(first + i);
        solve += origin != previous;
        origins_[solve] = origins[i] = previous = origin;
        solve_of_[i] = solve;
      }
    }
    std::fill(solve_of_ + size, solve_of_ + padded_size_, solve);
  }

  // The longest block from `begin` with at most `capacity` solves. Empty at the chunk's end.
  Block block_from(Index begin, Index capacity) const {
    if (begin == padded_size_) return {};
    Index end = begin + kTile;
    while (end < padded_size_ && solve_of_[end + kTile - 1] - solve_of_[begin] < capacity)
      end += kTile;
    return {begin, end, solve_of_[begin], solve_of_[end - 1] - solve_of_[begin] + 1};
  }

  Index lane_of(const Block& block, Index particle) const {
    return solve_of_[particle] - block.first_solve;
  }

  // From a table with a column for each origin.
  void load(const Block& block, const double* table, Index stride, Rows& rows) const {
    for (Index row = 0; row < rows.count(); ++row, table += stride) {
      double* target = lanes(rows[row]);
      gather(table, origins_ + block.first_solve, block.solves, target);
      std::fill(target + block.solves, target + rows.packs() * kPack, target[block.solves - 1]);
    }
  }

  // A solve that spans blocks is repeated in each, and only the first stores it.
  void store(const Block& block, const Rows& rows, double* table, Index stride) const {
    const bool is_new =
        block.begin ? solve_of_[block.begin - 1] != block.first_solve : first_is_new_;
    for (Index row = 0; row < rows.count(); ++row, table += stride) {
      const double* values = lanes(rows[row]);
      const Ancestor* origins = origins_ + block.first_solve;
      for (Index i = !is_new, count = block.solves; i < count; ++i) table[origins[i]] = values[i];
    }
  }

  // A pack of particles follows at most a pack of neighbouring solves: one load and one shuffle.
  struct Reach {
    Index first;
    Bits offsets;

    ODEVAR_INLINE Pack operator()(const Pack* row) const {
      return load_nearby(lanes(row) + first, offsets);
    }
  };
  ODEVAR_INLINE Reach reach(const Block& block, Index particle) const {
    return {lane_of(block, particle), offsets_from_first(solve_of_ + particle)};
  }

  // Rows over a block's solves, as rows over its particles from `begin` to `end`.
  RowsView spread(const Block& block, Index begin, Index end, const Pack* rows, Index count,
                  Rows& scratch) const {
    const Index stride = packs_for(block.solves);
    const bool same = solve_of_[begin] == solve_of_[end - 1];
    scratch.reshape(count, same ? 1 : (end - begin) / kPack);
    const Index packs = scratch.packs();
    Pack* out = scratch.data();
    for (Index p = 0; p < packs; ++p) {
      const Reach pack = reach(block, begin + p * kPack);
      for (Index row = 0; row < count; ++row) out[row * packs + p] = pack(rows + row * stride);
    }
    return {scratch.data(), scratch.packs(), same ? 0 : 1};
  }

 private:
  static constexpr Index kRun = 16;  // particles that are checked for one origin at a glance

  Ancestor origins_[kChunk];
  std::int32_t solve_of_[kChunk];
  Index padded_size_ = 0;
  bool first_is_new_ = true;
};

}  // namespace odevar
