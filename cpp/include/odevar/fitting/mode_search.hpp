// Climbs to the modes of a posterior: a few at first, and in earnest where those leave doubt.
#pragma once

#include "odevar/fitting/laplace.hpp"
#include "odevar/fitting/sampling.hpp"
#include "odevar/optimize/search.hpp"

namespace odevar {

struct Modes {
  enum Verdict {
    unanimous,  // the first climbs all reached one summit, at which every unknown matters
    confirmed,  // several did, and the others found nothing of weight
    open,       // the first climbs leave doubt
    searched,
    doubtful,  // the search ran out of work before other starts bore out its best
  };

  std::vector<Mode> modes;  // those that may hold mass, heaviest first
  Verdict verdict = open;
};

// The values at free points, with a column for each.
inline Sets values_at(const Priors& priors, const std::vector<Eigen::VectorXd>& points) {
  Sets sets(priors.size(), Index(points.size()));
  Pack unused = 0.0;
  for (Index k = 0; k < sets.dimension; ++k) {
    for (Index i = 0; i < sets.count; ++i)
      sets.row(k)[i] = priors.each[k].constrain(points[i][k], unused)[0];
  }
  return sets;
}

inline Eigen::VectorXd column_of(Points points, Index i) {
  return Eigen::VectorXd::NullaryExpr(points.dimension, [&](Index k) { return points(k, i); });
}

inline void keep_heaviest(std::vector<Mode>& modes, double margin, std::size_t most) {
  std::stable_sort(modes.begin(), modes.end(),
                   [](const Mode& a, const Mode& b) { return a.log_mass > b.log_mass; });
  while (modes.size() > most ||
         (!modes.empty() && !(modes.back().log_mass > modes[0].log_mass - margin)))
    modes.pop_back();
}

class ModeSearch {
 public:
  static constexpr std::size_t kMostModes = 16;
  // Laplace's approximation of a curved or funnelled mode can be this far too low.
  static constexpr double kNegligibleMass = 10;
  static constexpr double kNear = 3;  // in height, for one summit to bear out another

  // Modes are kept if their log mass is within `margin` of the heaviest.
  ModeSearch(const Sampling& sampling, const SolverRequest& solver, const ErrorModel& error,
             double margin)
      : unknowns{sampling.priors_under(error), sampling.couplings},
        sampling_(sampling),
        solver_(solver),
        error_(error),
        margin_(margin) {}

  const Unknowns unknowns;

  Modes first_climbs(Index step_cap) const {
    // Where there are many unknowns climbs are dear, and seldom agree by chance.
    const Index starts = unknowns.size() > kFewUnknowns ? 6 : 15;
    const std::vector<Eigen::VectorXd> hints = given_hints();
    const std::vector<Summit> summits = climbs(starts, hints, std::max(step_cap, cap_for(hints)));
    Modes found{as_modes(summits)};
    if (found.modes.size() != 1 || found.modes[0].at != summits[0].at || !all_matter(summits[0]))
      return found;
    const Index visits = summits[0].visits - Index(sampling_.hints.size());
    if (visits < kConfirmations) return found;
    // Starts from wide priors can all be swept into one basin, so a few more set out from within.
    if (unknowns.size() <= kFewUnknowns) {
      std::vector<Summit> all = climbs(0, far_along_ridges(found.modes[0]), step_cap);
      all.push_back(summits[0]);
      all = distinct_summits(std::move(all));
      const bool is_alone = all.size() == 1 && all[0].height <= summits[0].height + kSameHeight;
      const std::vector<Mode> modes = is_alone ? found.modes : as_modes(all);
      if (modes.size() != 1 || modes[0].height > found.modes[0].height + kSameHeight)
        return {modes};
    }
    found.verdict = visits >= starts ? Modes::unanimous : Modes::confirmed;
    return found;
  }

  // Climbs from the scout's best too, and searches in earnest unless all agree.
  Modes conclude(const Modes& first, const SamplerState& scout, Index effort) const {
    constexpr double kAgreement = 2;
    if (first.verdict == Modes::unanimous && scout.temperature == 0) return first;
    std::vector<Eigen::VectorXd> hints = best_of(scout);
    for (const Eigen::VectorXd& values : places_of(first.modes)) hints.push_back(values);
    std::vector<Summit> summits = climbs(0, hints, cap_for(hints));
    if (summits.empty()) return {{}, Modes::searched};
    const std::vector<Mode> modes = as_modes(summits);
    const bool agrees =
        first.verdict < Modes::open && modes.size() == 1 &&
        modes[0].height < first.modes[0].height + kSameHeight &&
        (scout.temperature < 1 || scout.log_evidence < modes[0].log_mass + kAgreement);
    return agrees ? first : search(std::move(summits), scout, effort);
  }

  // The same modes, found under another solver.
  std::vector<Mode> again(const std::vector<Mode>& modes) const {
    const std::vector<Eigen::VectorXd> hints = places_of(modes);
    return as_modes(climbs(0, hints, cap_for(hints)));
  }

  static constexpr Index kFewUnknowns = 12;

 private:
  static constexpr Index kConfirmations = 3;

  std::vector<Eigen::VectorXd> columns(Points points) const {
    std::vector<Eigen::VectorXd> all;
    points.dimension = unknowns.size();
    for (Index i = 0; i < points.count; ++i) all.push_back(column_of(points, i));
    return all;
  }

  std::vector<Eigen::VectorXd> places_of(const std::vector<Mode>& modes) const {
    std::vector<Eigen::VectorXd> points;
    for (const Mode& mode : modes) points.push_back(mode.at);
    return columns(values_at(unknowns, points).points());
  }

  // In opposite pairs: one unknown moves by about its prior's width, and the others as they must.
  std::vector<Eigen::VectorXd> far_along_ridges(const Mode& mode) const {
    constexpr Index kPairs = 8;
    const Chart chart = free_chart(unknowns);
    std::vector<Eigen::VectorXd> points;
    for (Index pair = 0; pair < std::min(kPairs, 2 * unknowns.size()); ++pair) {
      const Eigen::VectorXd way = mode.covariance.col(pair % unknowns.size());
      double widths = 0;
      for (Index k = 0; k < way.size(); ++k)
        widths = std::max(widths, std::abs(way[k]) / chart.axes[k].width);
      for (const double sign : {-1, 1})
        points.push_back(mode.at + sign * 2 / double(1 + pair % 3) / widths * way);
    }
    return columns(values_at(unknowns, points).points());
  }

  Pacer pacer() const { return {sampling_.problem, solver_, error_, sampling_.workers}; }

  Index cap_for(const std::vector<Eigen::VectorXd>& hints) const {
    Sets sets(unknowns.size(), Index(hints.size()));
    for (Index i = 0; i < sets.count; ++i) {
      for (Index k = 0; k < sets.dimension; ++k) sets.row(k)[i] = hints[i][k];
    }
    return sets.values.empty() ? 0 : pacer().pace_for(sets.points(), 0, 0).step_cap;
  }

  std::vector<Summit> climbs(Index starts, const std::vector<Eigen::VectorXd>& hints,
                             Index step_cap) const {
    if (unknowns.size() == 0) return {};
    const Plan plan(sampling_.problem, pacer().capped(step_cap).solver(), error_);
    return find_modes(plan, unknowns, {starts, sampling_.settings.seed, hints}, sampling_.workers);
  }

  // The priors fill in what a hint leaves out.
  std::vector<Eigen::VectorXd> given_hints() const {
    std::vector<Eigen::VectorXd> hints;
    for (const std::vector<double>& given : sampling_.hints) {
      Eigen::VectorXd& hint = hints.emplace_back(unknowns.size());
      for (Index k = 0; k < hint.size(); ++k) {
        const auto [lower, upper] = bulk_of(unknowns.each[k]);
        hint[k] =
            k < Index(given.size()) && std::isfinite(given[k]) ? given[k] : (lower + upper) / 2;
      }
    }
    return hints;
  }

  // Of each island.
  std::vector<Eigen::VectorXd> best_of(const SamplerState& scout) const {
    const Particles& particles = scout.particles;
    std::vector<Index> chosen;
    for (Index size = particles.count() / kIslands, first = 0;
         first < particles.count() && scout.viable_draws > 0; first += size) {
      const double* values = &particles.log_likelihood[first];
      chosen.push_back(first + (std::max_element(values, values + size) - values));
    }
    return columns(select(particles.points(), chosen).points());
  }

  // An unknown with no effect marks a plateau, which is no proof that there is no peak.
  bool all_matter(const Summit& summit) const {
    constexpr double kLeastEffect = 0.05;
    const Chart chart = free_chart(unknowns);
    std::vector<Eigen::VectorXd> points(1 + 2 * sampling_.problem.parameters, summit.at);
    for (std::size_t i = 1; i < points.size(); ++i)
      points[i][(i - 1) / 2] += (i % 2 ? 0.5 : -0.5) * chart.axes[(i - 1) / 2].width;
    const std::vector<double> values =
        sampling_.probe({solver_}, error_, values_at(unknowns, points).points()).log_likelihood;
    for (std::size_t i = 1; i < values.size(); i += 2) {
      if (std::abs(values[i] - values[0]) + std::abs(values[i + 1] - values[0]) < kLeastEffect)
        return false;
    }
    return true;
  }

  Modes search(std::vector<Summit> summits, const SamplerState& scout, Index effort) const {
    const std::uint64_t seed = scramble(sampling_.settings.seed + effort - 1);
    Ascents ascents(sampling_.problem, solver_, error_, unknowns,
                    Objective::posterior_on_own_scales, sampling_.workers);
    OptimumSearch optimiser(ascents, {0, seed});
    const double step = cost_of_step(sampling_.problem, solver_, error_);
    while (!optimiser.done() &&
           (!optimiser.is_between_rounds() || step * ascents.steps() < kSearchWork))
      optimiser.advance();
    const auto add = [&](const std::vector<Eigen::VectorXd>& hints, Index step_cap) {
      for (Summit& summit : climbs(0, hints, step_cap)) summits.push_back(std::move(summit));
      summits = distinct_summits(std::move(summits));
    };
    const std::vector<Eigen::VectorXd> hints = varied(optimiser.summits());
    const Index cap = cap_for(hints);
    add(hints, cap);
    // The optimiser cares for the best alone. Where climbs are cheap, more look for lesser modes.
    const double each = step * ascents.steps() / double(optimiser.tried());
    const Index affordable = Index(std::min(kLesserModeWork / each, 256.0)) / 32 * 32;
    if (affordable > 0 && summits.size() > 1) {
      const Particles& scouts = scout.particles;
      add(columns(unknowns.draw(affordable, ~seed, sampling_.workers).points()), cap);
      if (scout.viable_draws > 0)
        add(columns(select(scouts.points(), spaced(scouts.count(), affordable / 4)).points()), cap);
    }
    Modes found{as_modes(summits), Modes::searched};
    if (!found.modes.empty() && !optimiser.done() && optimiser.within(kNear) < 2)
      found.verdict = Modes::doubtful;
    return found;
  }

  // The best, with no more than a few of one height.
  static std::vector<Eigen::VectorXd> varied(const std::vector<Summit>& summits) {
    constexpr int kMostAlike = 6;
    std::vector<Eigen::VectorXd> hints;
    double level = kInfinity;
    int alike = 0;
    for (const Index i : ranking_of(summits)) {
      if (summits[i].height < level - kSameHeight) level = summits[i].height, alike = 0;
      if (alike++ < kMostAlike && hints.size() < 2 * kMostModes) hints.push_back(summits[i].at);
    }
    return hints;
  }

  std::vector<Mode> as_modes(const std::vector<Summit>& summits) const {
    if (summits.empty()) return {};
    const Plan plan(sampling_.problem, solver_.solver(), error_);
    Surface surface(plan, free_chart(unknowns), sampling_.workers);
    std::vector<Mode> all, modes;
    for (const Summit& summit : summits) {
      if (auto mode = laplace_at(summit, surface.chart)) all.push_back(std::move(*mode));
    }
    keep_heaviest(all, kInfinity, 4 * kMostModes);
    double heaviest = -kInfinity;
    for (Mode& mode : all) {
      if (mode.log_mass < heaviest - margin_) break;
      narrow_to_fit(mode, surface);
      heaviest = std::max(heaviest, modes.emplace_back(std::move(mode)).log_mass);
    }
    keep_heaviest(modes, margin_, kMostModes);
    return modes;
  }

  const Sampling& sampling_;
  const SolverRequest solver_;
  const ErrorModel error_;
  const double margin_;
};

}  // namespace odevar
