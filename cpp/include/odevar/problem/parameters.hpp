// A problem's parameters, each either known or drawn from a prior.
#pragma once

#include <optional>

#include "odevar/problem/sets.hpp"

namespace odevar {

// As in {0.5, Prior::uniform(1, 4)}.
class Parameters {
  struct Entry {
    double value = 0;
    std::optional<Prior> prior;

    Entry(double known) : value(known) {}
    Entry(const Prior& unknown) : prior(unknown) {}
  };

 public:
  Parameters(std::initializer_list<Entry> entries) : entries_(entries) {}
  Parameters(const std::vector<double>& known) : entries_(known.begin(), known.end()) {}
  Parameters(const std::vector<Prior>& priors) : entries_(priors.begin(), priors.end()) {}

  Index size() const { return Index(entries_.size()); }

  // One set if all are known, and otherwise `count` of them.
  Sets draw(Index count, std::uint64_t seed, Workers& workers) const;

 private:
  std::vector<Entry> entries_;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Sets Parameters::draw(Index count, std::uint64_t seed, Workers& workers) const {
  Priors priors;
  for (const Entry& entry : entries_) {
    require(!std::isnan(entry.value), "a known parameter is NaN");
    if (entry.prior) priors.each.push_back(*entry.prior);
  }
  require(!priors.any_external(), "an external prior cannot be drawn from here");
  const Sets drawn = priors.draw(priors.size() > 0 ? count : 1, seed, workers);
  Sets sets(size(), drawn.count);
  for (Index k = 0, unknown = 0; k < size(); ++k) {
    if (entries_[k].prior) {
      std::copy_n(drawn.row(unknown++), sets.count, sets.row(k));
    } else {
      std::fill_n(sets.row(k), sets.count, entries_[k].value);
    }
  }
  return sets;
}
#endif

}  // namespace odevar
