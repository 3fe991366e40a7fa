// The search for the best optimum: rounds of fresh starts, and of hops from the better optima.
//
// A hop that ends higher replaces the optimum that it left, and no other. So starts stay
// independent, and several that end at one height confirm it.
#pragma once

#include "odevar/optimize/ascents.hpp"
#include "odevar/optimize/hops.hpp"

namespace odevar {

struct SearchSettings {
  Index starts = 0;  // 0 goes on until the best optimum is confirmed, or kMostStarts are spent
  std::uint64_t seed = 0;
  std::vector<Eigen::VectorXd> given = {};  // the first starts, as values
  // Stands in for Ascents::under(solver).run, to share out the work.
  std::function<std::vector<Summit>(const SolverRequest&, const std::vector<Start>&,
                                    const ClimbSettings&)>
      run = {};
};

class OptimumSearch {
 public:
  static constexpr Index kRound = 32, kMostStarts = 512;

  OptimumSearch(Ascents& ascents, SearchSettings settings)
      : ascents_(ascents), settings_(std::move(settings)) {
    require(settings_.starts >= 0, "the number of starts cannot be negative");
    for (const Eigen::VectorXd& start : settings_.given)
      require(start.size() == ascents.unknowns.size() && start.allFinite(),
              "a start needs a finite value for each unknown");
  }

  bool done() const { return done_; }
  double progress() const { return done_ ? 1.0 : 0.95 * double(tried_) / double(most_starts()); }
  Index tried() const { return tried_; }
  // One for each start that could be solved, in the order of starting.
  const std::vector<Summit>& summits() const { return summits_; }

  // How many starts have come this near the best.
  Index within(double fall) const {
    const double enough = best_of(summits_) - fall;
    return std::count_if(summits_.begin(), summits_.end(),
                         [&](const Summit& summit) { return summit.height >= enough; });
  }

  // One round.
  void advance();

 private:
  // A coarse height this far below the best may yet turn out to be the best.
  static constexpr double kContention = 2;
  // Enough to tell which climbs lead, before there is a height to measure them against.
  static constexpr int kFirstIterations = 30;
  static constexpr std::size_t kLeaders = 3;

  static double best_of(const std::vector<Summit>& summits) {
    double best = -kInfinity;
    for (const Summit& summit : summits) best = std::max(best, summit.height);
    return best;
  }

  Index most_starts() const { return settings_.starts > 0 ? settings_.starts : kMostStarts; }

  // Where starts end in many places, a plateau can gather several before any finds the peak. In
  // published models with ten or twenty unknowns, as few as one start in fifty does.
  bool is_confirmed() const {
    const Index agreeing = within(kSameHeight),
                thorough = std::min<Index>(24 * ascents_.unknowns.size(), 200);
    return tried_ >= 2 * kRound && (2 * agreeing > tried_ || (agreeing >= 5 && tried_ >= thorough));
  }

  // A best optimum that few starts reach often has a better one beside it.
  void hop_on(std::uint64_t key) {
    constexpr Index kMostRounds = 12, kMostIdleRounds = 4;
    const double before = best_of(summits_);
    hop(kRound, key, kLeaders);
    idle_rounds_ = best_of(summits_) > before + kSameHeight ? 0 : idle_rounds_ + 1;
    done_ = ++last_rounds_ == kMostRounds || idle_rounds_ == kMostIdleRounds ||
            within(kSameHeight) >= 3;
  }

  void choose_solver(std::uint64_t key) {
    const bool is_local = most_starts() <= Index(settings_.given.size());
    Eigen::MatrixXd typical =
        scattered(ascents_.unknowns, is_local ? most_starts() : kRound, key, ascents_.workers);
    for (Index i = 0; i < std::min(typical.cols(), Index(settings_.given.size())); ++i)
      typical.col(i) = settings_.given[i];
    careful_ = coarse_ = ascents_.solver_for(typical, is_local ? kCarefulRtol : kCoarseRtol);
  }

  std::vector<Summit> run_under(const SolverRequest& solver, const std::vector<Start>& starts,
                                const ClimbSettings& how) {
    if (starts.empty()) return {};
    return settings_.run ? settings_.run(solver, starts, how)
                         : ascents_.under(solver).run(starts, how);
  }

  // Climbs on from those of `found` that are `chosen`.
  void go_on(std::vector<Summit>& found, const std::vector<Index>& chosen,
             const SolverRequest& solver, double bar) {
    std::vector<Start> starts;
    for (Index i : chosen) starts.push_back({found[i].at, -1, found[i].memo});
    ClimbSettings how;
    how.bar = bar;
    std::vector<Summit> further = run_under(solver, starts, how);
    for (std::size_t i = 0; i < further.size(); ++i) {
      further[i].iterations += found[chosen[i]].iterations;
      if (further[i].height > -kInfinity) found[chosen[i]] = std::move(further[i]);
    }
  }

  // Climbs under the coarse solver, and from the summits that contend again under the careful one.
  std::vector<Summit> run(const std::vector<Start>& starts) {
    const double known = best_of(summits_);
    const bool is_first = summits_.empty() && starts.size() > 1;
    ClimbSettings how;
    how.bar = known - kContention;
    if (is_first) how.most_iterations = kFirstIterations;
    std::vector<Summit> found = run_under(coarse_, starts, how);
    if (best_of(found) == -kInfinity) return found;
    const Index count = Index(found.size());
    if (is_first) {
      const auto goes_on = [&](Index i) {
        return !found[i].converged && found[i].height > -kInfinity;
      };
      go_on(found, those(count, goes_on), coarse_, best_of(found) - kContention);
    }
    const double best = std::max(best_of(found), known);
    if (best > known + kSameHeight) gauge_solver(found[ranking_of(found)[0]]);
    if (careful_ == coarse_) return found;
    const double least = best - kContention - 3 * coarse_error_;
    go_on(found, those(count, [&](Index i) { return found[i].height > least; }), careful_,
          known - kContention);
    return found;
  }

  // The careful solver is the coarsest that gets the height of the best summit right.
  void gauge_solver(const Summit& best) {
    const double finest = std::max(0.1 * kCarefulRtol, ascents_.final_rtol());
    if (coarse_.rtol <= finest) return;
    std::vector<Summit> exact{best};
    ascents_.remeasure(exact, finest);
    double error = coarse_error_ = std::min(std::abs(exact[0].height - best.height), 1e100);
    for (careful_ = coarse_; !(error < 0.25 * kSameHeight) && careful_.rtol > 1.01 * finest;) {
      careful_ = ascents_.solver_for(best.at, to_three_digits(careful_.rtol / 10));
      error = std::abs(exact[0].height - ascents_.under(careful_).height_at(best.at));
    }
  }

  void hop(Index count, std::uint64_t key, std::size_t leaders = kMostStarts) {
    if (count == 0 || summits_.empty()) return;
    const std::vector<Index> parents = choose_parents(summits_, failed_hops_, count, leaders);
    Ascent& ascent = ascents_.under(coarse_);
    const BoundedChart chart(ascents_.unknowns, Objective::likelihood, true);
    Eigen::MatrixXd points = scattered(ascents_.unknowns, count, key, ascents_.workers);
    StartDraws random(key);
    for (Index i = 0; i < count; ++i) {
      const Eigen::VectorXd from = chart.locate(summits_[parents[i]].at);
      points.col(i) = chart.values_at(hop_from(from, chart.locate(points.col(i)), chart, random));
    }
    if (ascent.readout) ascent.readout->fit(points);
    std::vector<Start> starts;
    for (Index i = 0; i < count; ++i) starts.push_back({points.col(i)});
    std::vector<Summit> landed = run(starts);
    for (Index i = 0; i < count; ++i) {
      Summit& parent = summits_[parents[i]];
      ++failed_hops_[parents[i]];
      if (landed[i].height > parent.height + kSameHeight) failed_hops_[parents[i]] = 0;
      if (landed[i].height > parent.height) parent = std::move(landed[i]);
    }
  }

  Ascents& ascents_;
  const SearchSettings settings_;
  SolverRequest coarse_, careful_;
  double coarse_error_ = 0;  // in the height of the best summit
  std::vector<Summit> summits_;
  std::vector<Index> failed_hops_;
  Index tried_ = 0, last_rounds_ = 0, idle_rounds_ = 0;
  bool done_ = false;
};

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY void OptimumSearch::advance() {
  const std::uint64_t key = derive_key(settings_.seed, Purpose::move, tried_ + last_rounds_);
  if (tried_ >= most_starts()) return hop_on(key);
  if (tried_ == 0) choose_solver(key);
  // Later rounds are larger, to fill more threads.
  const Index count =
      std::min(std::clamp(tried_ / 2, kRound, 4 * kMostStarts), most_starts() - tried_);
  std::vector<Start> starts;
  for (Index i = tried_; i < std::min(Index(settings_.given.size()), tried_ + count); ++i)
    starts.push_back({settings_.given[i]});
  const Index drawn = count - Index(starts.size());
  for (Start& start : ascents_.under(coarse_).choose(drawn, key))
    starts.push_back(std::move(start));
  for (Summit& summit : run(starts)) {
    if (summit.height > -kInfinity) summits_.push_back(std::move(summit));
  }
  tried_ += count;
  failed_hops_.resize(summits_.size());
  // Starts that often agree have little to gain from hops.
  for (int pass = 0; pass < 2 && (pass == 0 || 8 * within(kSameHeight) < tried_); ++pass)
    hop(drawn / 4, derive_key(key, Purpose::nested, pass));
  done_ = summits_.empty() || (settings_.starts == 0 ? is_confirmed() : tried_ >= most_starts());
}
#endif

}  // namespace odevar
