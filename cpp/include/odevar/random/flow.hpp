// The continuous part of a random path: a Runge-Kutta step of the drift, with the noise held.
//
// Under Euler's method this is Euler-Maruyama. Otherwise the white noise's push is found once,
// where the drift alone would be at half the step, and is then a constant. That is Itô's rule, and
// is of weak order 2 for additive noise.
#pragma once

#include "odevar/numerics/dice.hpp"
#include "odevar/random/course.hpp"

namespace odevar::detail {

class Flow {
 public:
  Flow(const RandomCourse& course, const RandomTapes& tapes, const double* const& coefficients)
      : tableau_(course.tableau),
        moving_(tapes.moving),
        first_white_(course.states()),
        whites_(course.randomness.whites),
        drift_(tapes.drift, coefficients),
        forcing_(tapes.forcing, coefficients),
        pushes_(forcing_ && !course.is_euler()) {
    order_for_euler();
  }

  explicit operator bool() const { return bool(drift_); }

  // The shares of a step at which it reads the time: each stage's, then the middle.
  std::vector<double> moments() const {
    std::vector<double> shares;
    for (std::size_t j = 0; j < tableau_.solution.size(); ++j)
      shares.push_back(std::accumulate(tableau_.stages[j].begin(), tableau_.stages[j].end(), 0.0));
    if (pushes_) shares.push_back(0.5);
    return shares;
  }

  void bind(const Rows& parameters) {
    if (!drift_) return;
    drift_.bind(parameters);
    if (pushes_) forcing_.bind(parameters);
    packs_ = parameters.packs();
    start_.reshape(Index(moving_.size()), packs_);
    slopes_.reshape(Index(tableau_.solution.size()) * start_.count(), packs_);
    push_.reshape(pushes_ ? start_.count() : 0, packs_);
  }

  // set_time(i) puts the i-th of the moments in `x`.
  template <class SetTime>
  void step(BlockDice& dice, Rows& x, double h, SetTime set_time) {
    const std::size_t stages = tableau_.solution.size();
    set_time(0);
    if (stages == 1) return euler(dice, x, h);
    for (Index i = 0; i < start_.count(); ++i) std::copy_n(x[moving_[i]], packs_, start_[i]);
    std::fill_n(x[first_white_], whites_ * packs_, Pack(0.0));
    drift_.evaluate(x, slopes_.data());
    const Rows* push = nullptr;
    if (pushes_) {
      combine(half_of_euler_, nullptr, h, x);
      draw_whites(dice, x, h);
      set_time(stages);
      forcing_.evaluate(x, push_.data());
      push = &push_;
      std::fill_n(x[first_white_], whites_ * packs_, Pack(0.0));
    }
    for (std::size_t j = 1; j < stages; ++j) {
      combine(tableau_.stages[j], push, h, x);
      set_time(j);
      drift_.evaluate(x, slopes_[Index(j) * start_.count()]);
    }
    combine(tableau_.solution, push, h, x);
  }

 private:
  // A state is stepped in place once no other still has to read it. Where they read each other in a
  // circle, one is put aside until the end.
  void order_for_euler() {
    const int count = int(moving_.size());
    std::vector<int> form_of(first_white_, -1), readers(count), ready;
    std::vector<bool> is_placed(count);
    for (int i = 0; i < count; ++i) form_of[moving_[i]] = i;
    const auto for_others_read = [&](int i, auto visit) {
      for (const auto& [coefficient, row] : drift_.forms[i].terms) {
        if (row >= 0 && row < first_white_ && form_of[row] >= 0 && form_of[row] != i)
          visit(form_of[row]);
      }
    };
    for (int i = 0; i < count; ++i) for_others_read(i, [&](int other) { ++readers[other]; });
    for (int i = 0; i < count; ++i) {
      if (readers[i] == 0) ready.push_back(i);
    }
    for (int next = 0; int(aside_.size() + in_place_.size()) < count;) {
      while (is_placed[next]) ++next;
      const int i = ready.empty() ? next : ready.back();
      (ready.empty() ? aside_ : in_place_).push_back(i);
      if (!ready.empty()) ready.pop_back();
      is_placed[i] = true;
      for_others_read(i, [&](int other) {
        if (--readers[other] == 0 && !is_placed[other]) ready.push_back(other);
      });
    }
  }

  void euler(BlockDice& dice, Rows& x, double h) {
    draw_whites(dice, x, h);
    drift_.find_parts(x);
    for (const int i : aside_) drift_.write(i, x, start_[i], h, x[moving_[i]]);
    for (const int i : in_place_) drift_.write(i, x, x[moving_[i]], h, x[moving_[i]]);
    for (const int i : aside_) std::copy_n(start_[i], packs_, x[moving_[i]]);
  }

  void draw_whites(BlockDice& dice, Rows& x, double h) {
    for (Index k = 0; k < whites_; ++k) dice.normals(1 / std::sqrt(h), x[first_white_ + k]);
  }

  void combine(const StageWeights& weights, const Rows* push, double h, Rows& x) {
    const double share = std::accumulate(weights.begin(), weights.end(), 0.0);
    for (Index i = 0; i < start_.count(); ++i) {
      Pack* state = x[moving_[i]];
      const Pack* sum = start_[i];
      for (std::size_t j = 0; j < weights.size(); ++j) {
        if (weights[j] == 0) continue;
        add(h * weights[j], slopes_[Index(j) * start_.count() + i], sum, state);
        sum = state;
      }
      if (push) add(h * share, (*push)[i], sum, state);
    }
  }

  ODEVAR_INLINE void add(Pack factor, const Pack* slope, const Pack* from, Pack* to) const {
    for (Index first = 0, packs = packs_; first < packs; first += 4) {
      unrolled<4>([=](int p) __attribute__((always_inline)) {
        to[first + p] = fma(factor, slope[first + p], from[first + p]);
      });
    }
  }

  const Tableau& tableau_;
  const StageWeights half_of_euler_{0.5};
  const std::vector<int>& moving_;
  const Index first_white_, whites_;
  FormBlock drift_, forcing_;
  const bool pushes_;
  std::vector<int> aside_, in_place_;
  Rows start_, slopes_, push_;
  Index packs_ = 0;
};

}  // namespace odevar::detail
