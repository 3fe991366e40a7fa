// Climbs to the modes of a posterior: a few at first, and in earnest where those leave doubt.
#pragma once

#include "odevar/fitting/line_scans.hpp"
#include "odevar/fitting/sampling.hpp"
#include "odevar/numerics/sorting.hpp"
#include "odevar/optimize/search.hpp"

namespace odevar {

inline Eigen::VectorXd column_of(Points points, Index i) {
  return Eigen::VectorXd::NullaryExpr(points.dimension, [&](Index k) { return points(k, i); });
}

inline void keep_heaviest(std::vector<Mode>& modes, double margin, std::size_t most) {
  detail::sort_stably(modes, [](const Mode& a, const Mode& b) { return a.log_mass > b.log_mass; });
  while (modes.size() > most ||
         (!modes.empty() && !(modes.back().log_mass > modes[0].log_mass - margin)))
    modes.pop_back();
}

class ModeSearch {
 public:
  ModeSearch(const Sampling& sampling, const SolverRequest& solver, const ErrorModel& error)
      : sampling_(sampling),
        solver_(solver),
        // A climb needs a likelihood that is the same each time.
        error_(traits_of(error).is_random ? plain_form(error) : error),
        margin_(traits_of(error).is_random ? kInfinity : kNegligibleMass),
        unknowns_{sampling.priors_under(error_), sampling.couplings} {}

  // A fit that is continued searches anew, and keeps its course unless that finds much more.
  Modes find() const {
    const auto with = [&](Index effort) {
      return remembered("search " + std::to_string(effort), [&] {
        const Modes first = first_climbs();
        return first.verdict == Modes::agreed || unknowns_.size() == 0 ? first
                                                                       : search(first, effort);
      });
    };
    Modes found = with(1);
    for (Index effort = 2; effort <= sampling_.effort && found.verdict == Modes::doubtful;
         ++effort) {
      const Modes more = with(effort);
      if (more.modes.empty()) continue;
      const double gain = more.modes[0].height - found.modes[0].height;
      if (gain > kNear) found = {more.modes, more.verdict, effort};
      if (std::abs(gain) <= kNear) found.verdict = Modes::searched;
    }
    return found;
  }

  // By the first climbs alone.
  Modes glance() const {
    return remembered("glance", [&] { return first_climbs(); });
  }

  // The same modes, found under another solver.
  Modes again(Modes earlier) const {
    const auto climb_again = [&] {
      const std::vector<Eigen::VectorXd> hints = values_of(earlier.modes);
      const Index cap = cap_for(hints);
      return Modes{with_leads(climbs(0, hints, cap), cap)};
    };
    earlier.modes = remembered("again " + earlier.label(), climb_again).modes;
    if (earlier.modes.empty()) earlier.verdict = Modes::searched;
    return earlier;
  }

  // Chains search too. One that rises above every summit may have found a mode that outweighs all
  // the draws, which shows that the search stopped too soon. This takes it up again from there.
  std::optional<Modes> led_by(const Sampled& posterior) const {
    Modes next = posterior.modes;
    const auto is_overtopped = [&](const Mode& mode) {
      return posterior.top(unknowns_) > mode.height + kNear;
    };
    if (!std::all_of(next.modes.begin(), next.modes.end(), is_overtopped)) return {};
    const std::vector<Mode> found = above({posterior.best_set()});
    if (found.empty() || !(found[0].log_mass > posterior.log_evidence + kNear)) return {};
    next.modes.push_back(found[0]);
    ++next.reopenings;
    const Modes all =
        remembered("search " + next.label(), [&] { return search(next, next.effort); });
    return Modes{all.modes, all.verdict, next.effort, next.reopenings};
  }

  // Only those that lie uphill of these values.
  std::vector<Mode> above(const std::vector<Eigen::VectorXd>& hints) const {
    return as_modes(climbs(0, hints, cap_for(hints)));
  }

 private:
  static constexpr std::size_t kMostModes = 16;
  // Laplace's approximation of a curved or funnelled mode can be this far too low.
  static constexpr double kNegligibleMass = 10;
  static constexpr double kNear = 3;  // in height, for one summit to bear out another
  static constexpr Index kFewUnknowns = 12, kConfirmations = 3;

  Modes first_climbs() const {
    constexpr double kWildShare = 0.25;  // of the prior, that a climb need not solve
    // Where there are many unknowns climbs are dear, and seldom agree by chance.
    const Index starts = unknowns_.size() > kFewUnknowns ? 6 : 15;
    if (unknowns_.size() == 0) return {};
    const Sets typical = unknowns_.draw(kTile, sampling_.settings.seed, sampling_.workers);
    const Index step_cap = pacer().pace_for(typical.points(), 0, kWildShare).step_cap;
    const std::vector<Eigen::VectorXd> hints = given_hints();
    const std::vector<Summit> summits = climbs(starts, hints, std::max(step_cap, cap_for(hints)));
    Modes found{as_modes(summits)};
    if (found.modes.size() != 1 || found.modes[0].at != summits[0].at || !all_matter(summits[0]) ||
        summits[0].visits - Index(hints.size()) < kConfirmations)
      return found;
    // Starts from wide priors can all be swept into one basin, so a few more set out from within.
    std::vector<Summit> all = follow_leads(found.modes[0], step_cap);
    if (unknowns_.size() <= kFewUnknowns) {
      for (Summit& summit : climbs(0, far_along_ridges(found.modes[0]), step_cap))
        all.push_back(std::move(summit));
    }
    all.push_back(summits[0]);
    all = distinct_summits(std::move(all));
    const bool is_alone = all.size() == 1 && all[0].height <= summits[0].height + kSameHeight;
    const std::vector<Mode> modes = is_alone ? found.modes : as_modes(all);
    if (modes.size() != 1 || modes[0].height > found.modes[0].height + kSameHeight) return {modes};
    found.verdict = Modes::agreed;
    return found;
  }

  // Lets the caller keep the modes as numbers, so that a resumed fit need not climb again.
  Modes remembered(std::string part, const std::function<Modes()>& find_them) const {
    const Run run = sampling_.run_of(solver_, error_, std::move(part));
    const Index d = unknowns_.size(), size = 2 + d + 2 * d * d;
    const auto kept = sampling_.hooks.recall ? sampling_.hooks.recall(run) : std::nullopt;
    Modes found;
    if (kept && kept->size() % size == 1) {
      for (const double* at = kept->data(); at < &kept->back(); at += size) {
        found.modes.push_back({Eigen::Map<const Eigen::VectorXd>(at + 2, d),
                               Eigen::Map<const Eigen::MatrixXd>(at + 2 + d, d, d), at[0], at[1],
                               Eigen::Map<const Eigen::MatrixXd>(at + 2 + d + d * d, d, d)});
      }
      const double verdict = kept->back();
      require(verdict >= 0 && verdict <= Modes::doubtful &&
                  (!found.modes.empty() || verdict == Modes::open || verdict == Modes::searched),
              "the saved modes are damaged");
      found.verdict = static_cast<Modes::Verdict>(verdict);
      return found;
    }
    found = find_them();
    std::vector<double> numbers;
    for (const Mode& mode : found.modes) {
      numbers.insert(numbers.end(), {mode.height, mode.log_mass});
      numbers.insert(numbers.end(), mode.at.data(), mode.at.data() + d);
      for (const Eigen::MatrixXd* matrix : {&mode.covariance, &mode.curvature})
        numbers.insert(numbers.end(), matrix->data(), matrix->data() + d * d);
    }
    numbers.push_back(found.verdict);
    if (sampling_.hooks.remember) sampling_.hooks.remember(run, numbers);
    return found;
  }

  std::vector<Eigen::VectorXd> columns(Points points) const {
    std::vector<Eigen::VectorXd> all;
    points.dimension = unknowns_.size();
    for (Index i = 0; i < points.count; ++i) all.push_back(column_of(points, i));
    return all;
  }

  std::vector<Eigen::VectorXd> values_of(const std::vector<Mode>& modes) const {
    return columns(values_at(unknowns_, places_of(modes)).points());
  }

  // In opposite pairs: one unknown moves by about its prior's width, and the others as they must.
  // Those that the data leave widest go first.
  std::vector<Eigen::VectorXd> far_along_ridges(const Mode& mode) const {
    const Index d = unknowns_.size(), pairs = std::min<Index>(8, 2 * d);
    const Chart chart = free_chart(unknowns_);
    Eigen::ArrayXd widths(d);
    for (Index k = 0; k < d; ++k) widths[k] = chart.axes[k].width;
    const Eigen::ArrayXd spreads = mode.covariance.diagonal().array().sqrt() / widths;
    std::vector<Index> order = spaced(d, d);
    detail::sort_stably(order, [&](Index a, Index b) { return spreads[a] > spreads[b]; });
    std::vector<Eigen::VectorXd> points;
    for (Index pair = 0; pair < pairs; ++pair) {
      const Eigen::VectorXd way = mode.covariance.col(order[pair % d]);
      const double length = (way.array().abs() / widths).maxCoeff() * double(1 + pair % 3);
      for (const double sign : {-1, 1}) points.push_back(mode.at + sign * 2 / length * way);
    }
    return columns(values_at(unknowns_, points).points());
  }

  Pacer pacer() const { return {sampling_.problem, solver_, error_, sampling_.workers}; }

  Index cap_for(const std::vector<Eigen::VectorXd>& hints) const {
    Sets sets(unknowns_.size(), Index(hints.size()));
    for (Index i = 0; i < sets.count; ++i) {
      for (Index k = 0; k < sets.dimension; ++k) sets.row(k)[i] = hints[i][k];
    }
    return sets.values.empty() ? 0 : pacer().pace_for(sets.points(), 0, 0).step_cap;
  }

  std::vector<Summit> climbs(Index starts, const std::vector<Eigen::VectorXd>& hints,
                             Index step_cap) const {
    if (unknowns_.size() == 0) return {};
    const Plan plan(sampling_.problem, pacer().capped(step_cap).solver(), error_);
    return find_modes(plan, unknowns_, {starts, sampling_.settings.seed, hints}, sampling_.workers);
  }

  std::vector<Summit> follow_leads(const Mode& mode, Index step_cap) const {
    const SolverRequest solver = pacer().capped(std::max(step_cap, cap_for(values_of({mode}))));
    const Plan plan(sampling_.problem, solver.solver(), error_);
    const Chart chart = free_chart(unknowns_);
    Likelihood likelihood(plan, sampling_.workers);
    const std::vector<Start> starts =
        detail::leads_from(mode, chart, sampling_.settings.seed, [&](Points sets) {
          std::vector<double> values(sets.count);
          likelihood.evaluate(sets, 0, {values.data()});
          return values;
        });
    if (starts.empty()) return {};
    Surface surface(plan, chart, sampling_.workers);
    ClimbSettings how = ModeSettings().climb;
    how.bar = mode.height - 2 * kNegligibleMass;
    return climb(surface, starts, how);
  }

  // The modes of these summits, and those that the heaviest leads to.
  std::vector<Mode> with_leads(const std::vector<Summit>& summits, Index step_cap) const {
    const std::vector<Mode> modes = as_modes(summits);
    if (modes.empty()) return modes;
    std::vector<Summit> all = follow_leads(modes[0], step_cap);
    if (all.empty()) return modes;
    all.insert(all.end(), summits.begin(), summits.end());
    return as_modes(distinct_summits(std::move(all)));
  }

  // The priors fill in what a hint leaves out.
  std::vector<Eigen::VectorXd> given_hints() const {
    std::vector<Eigen::VectorXd> hints;
    for (const std::vector<double>& given : sampling_.hints) {
      Eigen::VectorXd& hint = hints.emplace_back(unknowns_.size());
      for (Index k = 0; k < hint.size(); ++k) {
        const auto [lower, upper] = bulk_of(unknowns_.each[k]);
        hint[k] =
            k < Index(given.size()) && std::isfinite(given[k]) ? given[k] : (lower + upper) / 2;
      }
    }
    return hints;
  }

  // An unknown with no effect marks a plateau, which is no proof that there is no peak.
  bool all_matter(const Summit& summit) const {
    constexpr double kLeastEffect = 0.05;
    const Chart chart = free_chart(unknowns_);
    std::vector<Eigen::VectorXd> points(1 + 2 * sampling_.problem.parameters, summit.at);
    for (std::size_t i = 1; i < points.size(); ++i)
      points[i][(i - 1) / 2] += (i % 2 ? 0.5 : -0.5) * chart.axes[(i - 1) / 2].width;
    const std::vector<double> values =
        sampling_.probe({solver_}, error_, values_at(unknowns_, points).points()).log_likelihood;
    for (std::size_t i = 1; i < values.size(); i += 2) {
      if (std::abs(values[i] - values[0]) + std::abs(values[i + 1] - values[0]) < kLeastEffect)
        return false;
    }
    return true;
  }

  Modes search(const Modes& first, Index effort) const {
    const std::uint64_t seed = scramble(sampling_.settings.seed + effort - 1);
    Ascents ascents(sampling_.problem, solver_, error_, unknowns_,
                    Objective::posterior_on_own_scales, sampling_.workers);
    OptimumSearch optimiser(ascents, {0, seed});
    const double step = cost_of_step(sampling_.problem, solver_, error_);
    while (!optimiser.done() &&
           (!optimiser.is_between_rounds() || step * ascents.steps() < kSearchWork))
      optimiser.advance();
    std::vector<Summit> summits;
    const auto add = [&](const std::vector<Eigen::VectorXd>& hints, Index step_cap) {
      for (Summit& summit : climbs(0, hints, step_cap)) summits.push_back(std::move(summit));
      summits = distinct_summits(std::move(summits));
    };
    std::vector<Eigen::VectorXd> hints = varied(optimiser.summits());
    for (const Eigen::VectorXd& values : values_of(first.modes)) hints.push_back(values);
    const Index cap = cap_for(hints);
    add(hints, cap);
    // The optimiser cares for the best alone. Where climbs are cheap, more look for lesser modes.
    const double each = step * ascents.steps() / double(optimiser.tried());
    const Index affordable = Index(std::min(kLesserModeWork / each, 256.0)) / 32 * 32;
    if (affordable > 0 && summits.size() > 1)
      add(columns(unknowns_.draw(affordable, ~seed, sampling_.workers).points()), cap);
    Modes found{with_leads(summits, cap), Modes::searched};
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
    Surface surface(plan, free_chart(unknowns_), sampling_.workers);
    std::vector<Mode> all, modes;
    for (const Summit& summit : summits) {
      if (auto mode = laplace_at(summit, surface.chart)) all.push_back(std::move(*mode));
    }
    keep_heaviest(all, kInfinity, 4 * kMostModes);
    double heaviest = -kInfinity;
    for (Mode& mode : all) {
      if (mode.log_mass < heaviest - margin_) break;
      const bool fits = narrow_to_fit(mode, surface);
      heaviest = std::max(heaviest, mode.log_mass);
      if (fits) modes.push_back(std::move(mode));
    }
    // Those far below a summit that no shape fits would only mislead.
    keep_heaviest(modes, margin_, kMostModes);
    while (!modes.empty() && modes.back().log_mass < heaviest - margin_) modes.pop_back();
    return modes;
  }

  const Sampling& sampling_;
  const SolverRequest solver_;
  const ErrorModel error_;
  const double margin_;  // of log mass below the heaviest, within which modes are kept
  const Unknowns unknowns_;
};

}  // namespace odevar
