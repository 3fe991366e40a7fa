// Reactions among whole individuals: one at a time, or in leaps.
#pragma once

#include "odevar/numerics/counts.hpp"
#include "odevar/problem/failure.hpp"
#include "odevar/random/course.hpp"

namespace odevar::detail {

// A path that cannot go on turns NaN.
class Reactions {
 public:
  Failure failure;  // the first since it was last cleared, with the reaction as its column

  Reactions(const RandomCourse& course, const RandomTapes& tapes, const double* const& coefficients)
      : reactions_(course.randomness.reactions),
        least_rate_(-kNegligibleCount / (course.span() + 1e-300)),
        most_firings_(course.solver.max_steps),
        forms_(tapes.rates, coefficients) {
    std::vector<bool> is_counted(course.states()), is_continuous(course.states());
    for (const int state : tapes.moving) is_continuous[state] = true;
    std::map<int, std::vector<int>> exits;
    for (int r = 0; r < int(reactions_.size()); ++r) {
      std::vector<Reaction::Change>& taken = reactants_.emplace_back();
      for (const Reaction::Change& change : reactions_[r].changes) {
        is_counted[change.state] = true;
        if (change.amount != std::floor(change.amount)) is_continuous[change.state] = true;
        if (change.amount < 0) taken.push_back({change.state, -change.amount});
      }
      (taken.size() == 1 && taken[0].amount == 1 ? exits[taken[0].state] : others_).push_back(r);
    }
    exits_.assign(exits.begin(), exits.end());
    for (int state = 0; state < course.states(); ++state) {
      if (is_counted[state] && !is_continuous[state]) whole_.push_back(state);
    }
  }

  void bind(const Rows& parameters) {
    forms_.bind(parameters);
    packs_ = parameters.packs();
    for (Rows* rows : {&rates_, &counts_}) rows->reshape(Index(reactions_.size()), packs_);
    work_.reshape(kWorkRows, packs_);
  }

  // A fraction of an individual could never leave.
  void make_whole(Rows& x) const {
    for (const int state : whole_) {
      for (Index p = 0; p < packs_; ++p) x[state][p] = floor(x[state][p] + 0.5);
    }
  }

  // Those who leave a state within the step are multinomial (Bretó, He, Ionides and King 2009).
  // Any other reaction's count is Poisson.
  void draw_leap(BlockDice& dice, Rows& x, double time, double step) {
    forms_.find_parts(x);
    for (const auto& [state, exits] : exits_) {
      Pack* trials = work_[kTrials];
      for_packs(packs_,
                [&, present = x[state]](Index p) { trials[p] = max(floor(present[p]), 0.0); });
      // With the same hazards for all lanes, one pack stands for each row.
      const bool is_shared = find_shared_hazards(state, exits);
      for (std::size_t i = 0; !is_shared && i < exits.size(); ++i) find_rate(exits[i], x, time);
      const Index packs = is_shared ? 1 : packs_;
      Pack *chances = work_[kChances], *total = work_[kTotal], *left = counts_[exits.back()];
      const RowsView view(chances, 0, !is_shared);
      sum(exits.begin(), exits.end(), packs, total);
      for (Index p = 0; p < packs; ++p)
        chances[p] = -step * total[p] / (is_shared ? 1.0 : max(x[state][p], 1.0));
      turn_to_chances(chances, packs);
      draw_binomial(dice, trials, view, left);
      for (auto exit = exits.begin(); exit + 1 != exits.end(); ++exit) {
        const Pack* rate = rates_[*exit];
        Pack* count = counts_[*exit];
        if (exit != exits.begin()) sum(exit, exits.end(), packs, total);
        for (Index p = 0; p < packs; ++p) chances[p] = rate[p] / max(total[p], 1e-300);
        draw_binomial(dice, left, view, count);
        for_packs(packs_, [&](Index p) { left[p] -= count[p]; });
      }
    }
    for (const int r : others_) {
      Pack* mean = find_rate(r, x, time);
      for_packs(packs_, [&](Index p) { mean[p] *= step; });
      draw_poisson(dice, mean, counts_[r]);
    }
  }

  void take_leap(Rows& x) {
    for (const auto& [state, exits] : exits_) {
      for (const int r : exits) apply(r, x);
    }
    for (const int r : others_) {
      for (const auto& [state, amount] : reactants_[r]) {
        for (Index p = 0; p < packs_; ++p)
          counts_[r][p] = min(counts_[r][p], max(floor(x[state][p] / amount), 0.0));
      }
      apply(r, x);
    }
  }

  // Gillespie's direct method. After each round it calls after(the lanes' times), and it returns
  // how many there were.
  template <class After>
  Index fire_one_by_one(BlockDice& dice, Rows& x, double time, double step, After after) {
    Pack *u = work_[kTrials], *v = work_[kChances], *left = work_[kLeft], *now = work_[kTotal];
    std::fill_n(left, packs_, Pack(step));
    const int count = int(reactions_.size());
    for (Index round = 1;; ++round) {
      forms_.find_parts(x);
      for (int r = 0; r < count; ++r) find_rate(r, x, time);
      for (Pack* row : {u, v}) dice.uniforms(row);
      Mask fired = no_lane();
      for (Index p = 0; p < packs_; ++p) {
        Pack total = 0.0, below = 0.0;
        for (int r = 0; r < count; ++r) total += rates_[r][p];
        const Pack after_wait = left[p] + unchecked_log(u[p]) / total;
        const Mask fires = after_wait > 0.0;
        left[p] = where(fires, after_wait, 0.0);
        now[p] = time + step - left[p];
        fired = fired | fires;
        const Pack chosen = where(fires, v[p] * total, -1.0);
        for (int r = 0; r < count; ++r) {
          const Mask is_reached = below <= chosen;
          below += rates_[r][p];
          counts_[r][p] = where(is_reached & (chosen < below), 1.0, 0.0);
        }
      }
      if (!any(fired)) return round;
      for (int r = 0; r < count; ++r) apply(r, x);
      after(now);
      if (round % 4096 == 0) Workers::check_for_stop();
      if (round < most_firings_) continue;
      for (Index p = 0; p < packs_; ++p) lose(x, p, left[p] > 0.0);
      note({Cause::too_many_reactions, -1, -1, time});
      return round;
    }
  }

 private:
  enum { kTrials, kChances, kTotal, kLeft, kWorkRows };
  // A rate that is negative by so few reactions in the whole record is a rounding of 0.
  static constexpr double kNegligibleCount = 1e-6;

  // A reaction whose reactants are not there cannot happen, whatever its rate.
  Pack* find_rate(int r, Rows& x, double time) {
    Pack* rate = rates_[r];
    forms_.write(r, x, rate);
    for (const auto& [state, amount] : reactants_[r]) {
      for_packs(packs_, [rate, present = x[state], least = Pack(amount)](Index p) {
        rate[p] = where(present[p] < least, 0.0, rate[p]);
      });
    }
    Mask is_plain = every_lane();
    for_packs(packs_,
              [&](Index p) { is_plain = is_plain & (rate[p] >= 0.0) & (rate[p] < kInfinity); });
    for (Index p = 0; p < packs_ && !all(is_plain); ++p) {
      const Mask is_negative = rate[p] < least_rate_, is_number = is_finite(rate[p]);
      if (any(is_negative)) note({Cause::negative_rate, -1, r, time});
      lose(x, p, is_negative | !is_number);
      rate[p] = where(is_number, max(rate[p], 0.0), 0.0);
    }
    return rate;
  }

  // Whether each exit's rate is the state times a sound coefficient. Writes those as the rates.
  bool find_shared_hazards(int state, const std::vector<int>& exits) {
    return std::all_of(exits.begin(), exits.end(), [&](int r) {
      const auto& [constant, terms] = forms_.forms[r];
      if (terms.size() != 1 || terms[0].row != state || forms_.coefficient(constant) != 0)
        return false;
      const double hazard = forms_.coefficient(terms[0].coefficient);
      rates_[r][0] = hazard;
      return hazard >= 0 && hazard < kInfinity;
    });
  }

  // From the logs of the chances of staying. Most steps are short enough to spare the exponential.
  static void turn_to_chances(Pack* row, Index packs) {
    for (Pack* log = row; log != row + packs; ++log)
      *log = all(*log > -0.34) ? -small_expm1(*log) : -expm1(*log);
  }

  void lose(Rows& x, Index p, Mask lost) const {
    if (!any(lost)) return;
    for (const Reaction& reaction : reactions_) {
      for (const Reaction::Change& change : reaction.changes)
        x[change.state][p] = where(lost, kNaN, x[change.state][p]);
    }
  }

  void note(const Failure& found) {
    if (failure.cause == Cause::none) failure = found;
  }

  template <class Iterator>
  void sum(Iterator begin, Iterator end, Index packs, Pack* total) const {
    std::copy_n(rates_[*begin], packs, total);
    while (++begin != end) {
      const Pack* rate = rates_[*begin];
      for (Index p = 0; p < packs; ++p) total[p] += rate[p];
    }
  }

  void apply(int reaction, Rows& x) const {
    const Pack* counts = counts_[reaction];
    for (const Reaction::Change& change : reactions_[reaction].changes) {
      Pack *state = x[change.state], amount = change.amount;
      for_packs(packs_, [&](Index p) { state[p] = fma(counts[p], amount, state[p]); });
    }
  }

  const std::vector<Reaction>& reactions_;
  std::vector<std::vector<Reaction::Change>> reactants_;  // what each takes away
  std::vector<std::pair<int, std::vector<int>>> exits_;  // a state, and the reactions that take one
  std::vector<int> others_, whole_;
  const double least_rate_;
  const Index most_firings_;
  FormBlock forms_;
  Rows rates_, counts_, work_;
  Index packs_ = 0;
};

}  // namespace odevar::detail
