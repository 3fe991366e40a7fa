// The search for the best optimum: rounds of fresh starts, and of hops from the better optima.
//
// A hop that ends higher replaces the optimum that it left, and no other. So starts stay
// independent, and several that end at one height confirm it. The climbs of a round race in legs.
// After each, those too slow to catch the leader give up, and the state can be stored.
#pragma once

#include "odevar/numerics/sorting.hpp"
#include "odevar/optimize/ascents.hpp"
#include "odevar/optimize/hops.hpp"

namespace odevar {

struct SearchSettings {
  Index starts = 0;  // 0 goes on until the best optimum is confirmed, or the work is spent
  std::uint64_t seed = 0;
  std::vector<Eigen::VectorXd> given = {};  // the first starts, as values
  // Stands in for Ascents::under(solver).run, to share out the work.
  std::function<std::vector<Summit>(const SolverRequest&, const std::vector<Start>&,
                                    const ClimbSettings&)>
      run = {};
};

namespace detail {

// All that a search needs to go on. Costs are as an Evaluation's.
struct SearchState {
  std::vector<Summit> summits;  // one for each start that could be solved, in the order of starting
  std::vector<Index> failed_hops;  // from each, since it last rose

  // The round that is being run.
  std::vector<Summit> climbs;
  std::vector<Index> parents;  // of each climb, or -1 for a fresh start
  std::vector<Index> racing;   // the climbs that go on
  Index legs = 0;

  Index tried = 0, hopped = 0, rounds = 0;
  Index idle_rounds = 0;  // of hops after the last start, since the best rose
  bool done = false;
  double cost = 0, iteration_cost = 0;
  SolverRequest coarse, careful;
  double coarse_error = 0;  // in the height of the best summit
};

}  // namespace detail

class OptimumSearch {
 public:
  static constexpr Index kRound = 32, kMostStarts = 512;

  OptimumSearch(Ascents& ascents, SearchSettings settings);

  bool done() const { return state_.done; }
  double progress() const;
  Index tried() const { return state_.tried; }
  const std::vector<Summit>& summits() const { return state_.summits; }

  // How many starts have come this near the best.
  Index within(double fall) const {
    const double enough = best_of(summits()) - fall;
    return std::count_if(summits().begin(), summits().end(),
                         [&](const Summit& summit) { return summit.height >= enough; });
  }

  // One leg of a round.
  void advance();
  bool is_between_rounds() const { return state_.climbs.empty(); }

  const detail::SearchState& state() const { return state_; }
  void resume(detail::SearchState state);

 private:
  // A coarse height this far below the best may yet turn out to be the best.
  static constexpr double kContention = 2;

  static double best_of(const std::vector<Summit>& summits) {
    double best = -kInfinity;
    for (const Summit& summit : summits) best = std::max(best, summit.height);
    return best;
  }

  Index most_starts() const { return settings_.starts > 0 ? settings_.starts : kMostStarts; }
  double budget() const;
  double cost_left() const { return settings_.starts > 0 ? kInfinity : budget() - state_.cost; }
  Index hops_owed() const;
  bool is_over() const;

  void choose_solver(std::uint64_t key);
  void gauge_solver(const Summit& best);
  void appraise(const std::vector<Spot*>& spots);
  void set_out();
  void draw_starts(Index count, std::uint64_t key);
  void draw_hops(Index count, std::uint64_t key);
  void go_on(const std::vector<Index>& chosen, const SolverRequest& solver, ClimbSettings how);
  void race();
  void land();

  Ascents& ascents_;
  const SearchSettings settings_;
  detail::SearchState state_;
  Index climbed_ = 0;  // how many unknowns climbs move, once a solver is chosen
};

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY OptimumSearch::OptimumSearch(Ascents& ascents, SearchSettings settings)
    : ascents_(ascents), settings_(std::move(settings)) {
  require(settings_.starts >= 0, "the number of starts cannot be negative");
  for (const Eigen::VectorXd& start : settings_.given)
    require(start.size() == ascents.unknowns.size() && start.allFinite(),
            "a start needs a finite value for each unknown");
}

ODEVAR_ENTRY void OptimumSearch::resume(detail::SearchState state) {
  const auto are_within = [](const std::vector<Index>& all, Index low, std::size_t end) {
    return std::all_of(all.begin(), all.end(), [&](Index i) { return i >= low && i < Index(end); });
  };
  require(state.failed_hops.size() == state.summits.size() &&
              state.parents.size() == state.climbs.size() &&
              are_within(state.parents, -1, state.summits.size()) &&
              are_within(state.racing, 0, state.climbs.size()) && state.legs >= 0 &&
              state.tried >= Index(state.summits.size()) && state.rounds > 0,
          "its parts do not fit together");
  state_ = std::move(state);
  climbed_ = Index(ascents_.under(state_.coarse).climbed().size());
}

ODEVAR_ENTRY double OptimumSearch::progress() const {
  if (state_.done) return 1;
  const double spent = settings_.starts > 0 ? 0 : state_.cost / budget();
  return 0.95 * std::min(std::max(double(state_.tried) / double(most_starts()), spent), 1.0);
}

// Where a solve is dear, still enough for a few climbs to finish.
ODEVAR_ENTRY double OptimumSearch::budget() const {
  constexpr double kLeastIterations = 600;
  return std::max(ascents_.usual_cost(), kLeastIterations * state_.iteration_cost);
}

ODEVAR_ENTRY void OptimumSearch::advance() {
  if (is_between_rounds()) set_out();
  if (!state_.racing.empty()) race();
  if (!state_.racing.empty()) return;
  land();
  state_.done = is_over();
}

// Starts that often agree have little to gain from hops.
ODEVAR_ENTRY Index OptimumSearch::hops_owed() const {
  const Index drawn = std::max<Index>(state_.tried - Index(settings_.given.size()), 0);
  const double share = 8 * within(kSameHeight) < state_.tried ? 1 : 0.25;
  return Index(share * double(drawn)) - state_.hopped;
}

ODEVAR_ENTRY bool OptimumSearch::is_over() const {
  // A search that has cost less than this is too quick to be worth cutting short.
  constexpr double kSlightCost = 2e8;
  constexpr Index kMostIdleRounds = 6;
  const Index agreeing = within(kSameHeight), tried = state_.tried;
  if (summits().empty() || cost_left() < 0.03 * budget()) return true;
  if (hops_owed() > 0) return false;
  if (settings_.starts > 0) return tried >= settings_.starts;
  if (agreeing == tried && tried >= 8 * climbed_ && state_.cost > kSlightCost) return true;
  // Where starts end in many places, a plateau can gather several before any finds the peak. In
  // published models with ten or twenty unknowns, as few as one start in fifty does.
  const Index thorough = std::min<Index>(24 * climbed_, 200);
  if (tried >= 2 * kRound && (2 * agreeing > tried || (agreeing >= 5 && tried >= thorough)))
    return true;
  // A best optimum that few starts reach often has a better one beside it.
  return tried >= kMostStarts && (agreeing >= 3 || state_.idle_rounds >= kMostIdleRounds);
}

ODEVAR_ENTRY void OptimumSearch::set_out() {
  const std::uint64_t key = derive_key(settings_.seed, Purpose::move, state_.rounds);
  if (state_.rounds++ == 0) choose_solver(key);
  // Later rounds are larger, to fill more threads.
  Index count = std::clamp(state_.tried / 2, kRound, 4 * kMostStarts);
  if (state_.tried < kRound && settings_.starts == 0)
    count = state_.tried > 0 ? kRound - state_.tried : std::clamp(8 * climbed_, kRound / 2, kRound);
  if (const double each = state_.cost / double(state_.tried + state_.hopped); each > 0)
    count = Index(std::clamp(cost_left() / each, 1.0, double(count)));
  const Index owed = hops_owed();
  if (owed > 0 || state_.tried >= most_starts()) {
    draw_hops(owed > 0 ? std::min(owed, count) : std::min(kRound, count), key);
  } else {
    draw_starts(std::min(count, most_starts() - state_.tried), key);
  }
  state_.racing = those(Index(state_.climbs.size()), [](Index) { return true; });
  state_.legs = 0;
}

ODEVAR_ENTRY void OptimumSearch::appraise(const std::vector<Spot*>& spots) {
  ascents_.under(state_.coarse).appraise(spots);
  for (const Spot* spot : spots) state_.cost += spot->density.cost;
}

ODEVAR_ENTRY void OptimumSearch::draw_starts(Index count, std::uint64_t key) {
  std::vector<Summit>& climbs = state_.climbs;
  for (Index i = state_.tried; i < std::min(Index(settings_.given.size()), state_.tried + count);
       ++i)
    climbs.push_back({settings_.given[i]});
  const auto heights = [&](const std::vector<Spot*>& spots) { appraise(spots); };
  for (Start& start : choose_starts(ascents_.unknowns, heights, count - Index(climbs.size()), key,
                                    ascents_.workers))
    climbs.push_back({std::move(start.at)});
  state_.parents.assign(climbs.size(), -1);
  state_.tried += count;
}

ODEVAR_ENTRY void OptimumSearch::draw_hops(Index count, std::uint64_t key) {
  state_.parents = choose_parents(summits(), state_.failed_hops, count);
  const BoundedChart chart(ascents_.unknowns, Objective::likelihood, true);
  const Eigen::MatrixXd fresh = scattered(ascents_.unknowns, count, key, ascents_.workers);
  const std::vector<Index> climbed = ascents_.under(state_.coarse).climbed();
  StartDraws random(key);
  std::vector<Spot> spots;
  std::vector<Spot*> all;
  for (Index i = 0; i < count; ++i) {
    const Eigen::VectorXd from = chart.locate(summits()[state_.parents[i]].at);
    spots.push_back(
        {chart.values_at(hop_from(from, chart.locate(fresh.col(i)), chart, climbed, random))});
  }
  for (Spot& spot : spots) all.push_back(&spot);
  appraise(all);
  for (Spot& spot : spots) state_.climbs.push_back({std::move(spot.at)});
}

ODEVAR_ENTRY void OptimumSearch::go_on(const std::vector<Index>& chosen,
                                       const SolverRequest& solver, ClimbSettings how) {
  if (chosen.empty()) return;
  std::vector<Start> starts;
  for (const Index i : chosen) starts.push_back({state_.climbs[i].at});
  std::vector<Summit> further =
      settings_.run ? settings_.run(solver, starts, how) : ascents_.under(solver).run(starts, how);
  for (std::size_t i = 0; i < further.size(); ++i) {
    Summit &climb = state_.climbs[chosen[i]], &next = further[i];
    state_.cost += next.cost;
    // Neither a worker nor a checkpoint could hand it on.
    next.memo.reset();
    next.iterations += climb.iterations;
    next.cost += climb.cost;
    if (next.height > -kInfinity) climb = std::move(next);
  }
}

ODEVAR_ENTRY void OptimumSearch::race() {
  constexpr double kLegs = 10;  // that the whole budget would last for
  constexpr double kShortestLeg = 5;
  // Enough to tell which climbs lead, before there is a height to measure them against.
  constexpr int kFirstIterations = 30;
  std::vector<Index>& racing = state_.racing;
  const std::vector<Summit>& climbs = state_.climbs;
  // Where iterations are dear, only the leaders go on, for ever longer (successive halving).
  const double least =
      std::ldexp(kShortestLeg, int(std::min<Index>(state_.legs, 4))) * state_.iteration_cost;
  const double share = std::min(budget() / kLegs, std::max(cost_left(), 0.0));
  if (settings_.starts == 0 && least * double(racing.size()) > share) {
    detail::sort_stably(racing,
                        [&](Index a, Index b) { return climbs[a].height > climbs[b].height; });
    racing.resize(std::max<std::size_t>(std::size_t(share / least), 1));
  }
  ClimbSettings how;
  const int most_iterations = how.most_iterations;
  how.most_cost = std::max(share / double(racing.size()), std::min(least, cost_left()));
  // Many hops only crawl back to where they came from. One that does better is finished later.
  if (state_.parents[0] >= 0) how.tolerance *= 10;
  how.bar = std::max(best_of(summits()), best_of(climbs)) - kContention;
  if (how.bar == -kInfinity && racing.size() > 1) how.most_iterations = kFirstIterations;
  std::vector<std::pair<int, double>> before;
  for (const Summit& climb : climbs) before.emplace_back(climb.iterations, climb.cost);
  go_on(racing, state_.coarse, how);
  const auto has_ended = [&](Index i) {
    const bool was_cut_short = climbs[i].iterations - before[i].first >= how.most_iterations ||
                               climbs[i].cost - before[i].second >= how.most_cost;
    return climbs[i].converged || !was_cut_short || climbs[i].iterations >= most_iterations ||
           climbs[i].iterations == before[i].first || !(cost_left() > 0);
  };
  racing.erase(std::remove_if(racing.begin(), racing.end(), has_ended), racing.end());
  ++state_.legs;
}

// Those that contend climb again under the careful solver, and all take their places.
ODEVAR_ENTRY void OptimumSearch::land() {
  std::vector<Summit>& climbs = state_.climbs;
  const double known = best_of(summits()), best = std::max(best_of(climbs), known);
  if (best > known + kSameHeight) gauge_solver(climbs[ranking_of(climbs)[0]]);
  const bool are_hops = !climbs.empty() && state_.parents[0] >= 0;
  if (are_hops || !(state_.careful == state_.coarse)) {
    const double least = best - kContention - 3 * state_.coarse_error;
    const std::vector<Index> contenders = those(Index(climbs.size()), [&](Index i) {
      return climbs[i].height > least &&
             (!are_hops || climbs[i].height > summits()[state_.parents[i]].height);
    });
    ClimbSettings how;
    how.bar = known - kContention;
    if (settings_.starts == 0) how.most_cost = budget() / 20 / double(contenders.size() + 1);
    go_on(contenders, state_.careful, how);
  }
  for (std::size_t i = 0; i < climbs.size(); ++i) {
    const Index parent = state_.parents[i];
    if (parent < 0) {
      if (climbs[i].height > -kInfinity) state_.summits.push_back(std::move(climbs[i]));
      continue;
    }
    Summit& before = state_.summits[parent];
    ++state_.failed_hops[parent];
    if (climbs[i].height > before.height + kSameHeight) state_.failed_hops[parent] = 0;
    if (climbs[i].height > before.height) before = std::move(climbs[i]);
  }
  state_.failed_hops.resize(summits().size());
  const bool has_risen = best_of(summits()) > known + kSameHeight;
  // Hops that raise the best earn another round.
  if (are_hops && !has_risen) state_.hopped += Index(climbs.size());
  state_.idle_rounds = state_.tried >= kMostStarts && !has_risen ? state_.idle_rounds + 1 : 0;
  climbs.clear();
  state_.parents.clear();
}

ODEVAR_ENTRY void OptimumSearch::choose_solver(std::uint64_t key) {
  const bool is_local = most_starts() <= Index(settings_.given.size());
  Eigen::MatrixXd typical =
      scattered(ascents_.unknowns, is_local ? most_starts() : kRound, key, ascents_.workers);
  for (Index i = 0; i < std::min(typical.cols(), Index(settings_.given.size())); ++i)
    typical.col(i) = settings_.given[i];
  state_.careful = state_.coarse =
      ascents_.open_solver_for(typical, is_local ? kCarefulRtol : kCoarseRtol);
  Ascent& ascent = ascents_.under(state_.coarse);
  climbed_ = Index(ascent.climbed().size());
  state_.iteration_cost = ascent.iteration_cost(typical);
}

// The careful solver is the coarsest that gets the height of the best summit right.
ODEVAR_ENTRY void OptimumSearch::gauge_solver(const Summit& best) {
  const double finest = std::max(0.1 * kCarefulRtol, ascents_.final_rtol());
  if (state_.coarse.rtol <= finest) return;
  std::vector<Summit> exact{best};
  ascents_.remeasure(exact, finest);
  double error = state_.coarse_error = std::min(std::abs(exact[0].height - best.height), 1e100);
  SolverRequest& careful = state_.careful = state_.coarse;
  while (!(error < 0.25 * kSameHeight) && careful.rtol > 1.01 * finest) {
    careful = ascents_.open_solver_for(best.at, to_three_digits(careful.rtol / 10));
    error = std::abs(exact[0].height - ascents_.under(careful).height_at(best.at));
  }
}
#endif

}  // namespace odevar
