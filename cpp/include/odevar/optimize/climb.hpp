// Climbs from many starts at once, so that their solves fill the lanes.
#pragma once

#include "odevar/numerics/sorting.hpp"
#include "odevar/optimize/climber.hpp"

namespace odevar {

inline void sort_by_height(std::vector<Summit>& summits) {
  detail::sort_stably(summits,
                      [](const Summit& a, const Summit& b) { return a.height > b.height; });
}

namespace detail {

// One iteration of each climber.
inline void advance(Surface& surface, const std::vector<Climber*>& climbers, Weighting weighting) {
  const auto each_that_needs = [&](Climber::Need need, const std::function<void(Climber&)>& act) {
    surface.workers.for_each(Index(climbers.size()), [&](Index i, int) {
      if (climbers[i]->need == need) act(*climbers[i]);
    });
  };
  const auto measure_trials = [&](bool for_bend) {
    std::vector<Spot*> trials;
    for (Climber* climber : climbers) climber->collect(trials);
    surface.measure(trials, for_bend);
  };
  std::vector<Expansion*> expansions;
  for (Climber* climber : climbers) {
    if (climber->need == Climber::Need::expansion) expansions.push_back(&climber->here);
  }
  surface.expand(expansions, weighting);
  each_that_needs(Climber::Need::expansion, [](Climber& each) { each.take_expansion(); });
  each_that_needs(Climber::Need::trials, [](Climber& each) { each.propose(); });
  if (!surface.density->has_dear_values()) {
    measure_trials(true);
    each_that_needs(Climber::Need::trials, [&](Climber& each) { each.propose_bent(surface); });
  }
  measure_trials(false);
  each_that_needs(Climber::Need::trials, [](Climber& each) { each.decide(); });
}

}  // namespace detail

// No start's summit depends on the other starts, or on the number of threads.
ODEVAR_ENTRY std::vector<Summit> climb(Surface& surface, const std::vector<Start>& starts,
                                       const ClimbSettings& settings = {});

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY std::vector<Summit> climb(Surface& surface, const std::vector<Start>& starts,
                                       const ClimbSettings& settings) {
  constexpr Index kMostNumbers = 1 << 25;  // held for all climbers together: 256 MB
  const Index d = surface.chart.dimension(), count = Index(starts.size());
  const Index numbers = 8 * surface.density->memo_size() + 20 * d * (d + 6);
  const Index threads = surface.workers.threads();
  const Index room = std::clamp(kMostNumbers / numbers, threads, 128 * threads);
  std::vector<Summit> summits(count);
  std::map<Index, Climber> climbing;
  for (Index next = 0; next < count || !climbing.empty();) {
    for (; next < count && Index(climbing.size()) < room; ++next) {
      require(starts[next].at.size() == d && starts[next].at.allFinite(),
              "a start needs a finite value for each unknown");
      climbing.try_emplace(next, surface, starts[next], settings);
    }
    std::vector<Climber*> climbers;
    for (auto& entry : climbing) climbers.push_back(&entry.second);
    detail::advance(surface, climbers, settings.weighting);
    for (auto entry = climbing.begin(); entry != climbing.end();) {
      const bool done = entry->second.need == Climber::Need::nothing;
      if (done) summits[entry->first] = entry->second.summit();
      entry = done ? climbing.erase(entry) : std::next(entry);
    }
  }
  return summits;
}
#endif

}  // namespace odevar
