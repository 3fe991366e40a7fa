// The parameters at which a solve is differentiated, and the directions in which they change.
#pragma once

#include "odevar/numerics/lanes.hpp"

namespace odevar::detail {

// Its rows are the first `own` of the problem's parameters, and then the modes of any switches.
class Frame {
 public:
  const int own, modes;

  Frame(int own_rows, int mode_rows) : own(own_rows), modes(mode_rows) {}

  // Each direction is a change of every parameter.
  void start(const Rows& parameters, const std::vector<Rows>& directions) {
    const Index packs = parameters.packs();
    values_.reshape(own + modes, packs);
    std::copy_n(parameters.data(), own * packs, values_.data());
    std::fill_n(values_[own], modes * packs, Pack(0.0));
    directed_.resize(directions.size() + 1);
    for (std::size_t k = 0; k < directed_.size(); ++k) {
      Rows& rows = directed_[k];
      rows.reshape(2 * own + modes, packs);
      std::fill_n(rows.data(), own * packs, Pack(0.0));
      if (k < directions.size()) std::copy_n(directions[k].data(), own * packs, rows.data());
      std::copy_n(values_.data(), values_.size(), rows[own]);
    }
    ++version_;
  }

  // Rows `first` on take these values, if they do not have them already.
  void set(Index first, Index count, const Pack* values) {
    if (count == 0 || !std::memcmp(values_[first], values, count * packs() * sizeof(Pack))) return;
    std::copy_n(values, count * packs(), values_[first]);
    for (Rows& rows : directed_) std::copy_n(values, count * packs(), rows[own + first]);
    ++version_;
  }
  void set_modes(const Pack* values) { set(own, modes, values); }

  Index packs() const { return values_.packs(); }
  const Rows& values() const { return values_; }
  // The direction, then the values.
  const Rows& directed(Index direction) const { return directed_[direction]; }
  // The number of a last direction, in which no parameter changes.
  Index still() const { return Index(directed_.size()) - 1; }

  Index version() const { return version_; }
  // Whether anything has changed since `seen`, which is brought up to date.
  bool is_newer_than(Index& seen) const { return std::exchange(seen, version_) != version_; }

 private:
  Rows values_;
  std::vector<Rows> directed_;
  Index version_ = 0;
};

}  // namespace odevar::detail
