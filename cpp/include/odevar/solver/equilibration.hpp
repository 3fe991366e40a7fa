// The steady state that another model starts from.
#pragma once

#include <cstring>
#include <deque>

#include "odevar/solver/steady_state.hpp"

namespace odevar {

namespace detail {

inline void settle(SteadyState& steady, const LaneSolver& solver, const Progress& now, double begin,
                   StepListener& listener) {
  SensitivityHooks* const hooks = listener.sensitivity_hooks();
  if (hooks) hooks->on_settling();
  steady.reach(begin, listener);
  if (hooks) hooks->on_steady(now, solver.dynamics);
}

}  // namespace detail

struct Equilibrium {
  Rows x, faults, attempts;
};

// What the experiments of a problem have found, for those that start from the same steady state.
// It belongs to one thread and one solver. Clear it between blocks of sets.
class Equilibria {
 public:
  void clear() { entries_.clear(); }

  const Equilibrium* find(const Model& model, const Rows& parameters, Index group) const {
    for (const Entry& entry : entries_) {
      if (entry.model == &model && entry.group == group &&
          entry.parameters.size() == parameters.size() &&
          !std::memcmp(entry.parameters.data(), parameters.data(),
                       parameters.size() * sizeof(Pack)))
        return &entry.found;
    }
    return nullptr;
  }

  Equilibrium& add(const Model& model, const Rows& parameters, Index group) {
    Entry& entry = entries_.emplace_back();
    entry.model = &model;
    entry.group = group;
    entry.parameters.assign(parameters);
    return entry.found;
  }

 private:
  struct Entry {
    const Model* model;
    Index group;  // of lanes that share their steps
    Rows parameters;
    Equilibrium found;
  };
  std::deque<Entry> entries_;
};

class Equilibration {
  const Model& model_;
  Progress now_;
  LaneSolver solver_;
  FunctionBlock initial_;
  Equilibrium own_;
  const Equilibrium* latest_ = nullptr;
  bool is_borrowed_ = false;  // from another experiment, which counts its steps

 public:
  SteadyState steady;

  Equilibration(const Model& model, const Solver& solver)
      : model_(model),
        solver_(model, now_),
        initial_(model.initial),
        steady(solver_, now_, solver, {}) {}

  // A `listener` may hear the solve begin several times. See Troughs.
  const Rows& solve(const Rows& parameters, StepListener* listener, Equilibria* shared) {
    if (!model_.triggers.empty()) shared = nullptr;
    latest_ = shared ? shared->find(model_, parameters, now_.group) : nullptr;
    if ((is_borrowed_ = latest_ != nullptr)) return latest_->x;
    for (bool repeats = true; repeats;) {
      settle(parameters, listener);
      Troughs& troughs = steady.pace.adaptive->troughs;
      troughs.conclude(repeats = troughs.has_regrown());
    }
    Equilibrium& found = shared ? shared->add(model_, parameters, now_.group) : own_;
    found.x.assign(now_.x);
    found.faults.assign(now_.faults);
    found.attempts.assign(steady.attempts());
    return (latest_ = &found)->x;
  }

  void share_steps(Index lanes) { now_.group = lanes; }
  const Events& events() const { return solver_.events; }
  double steps(Index lane) const {
    return latest_ && !is_borrowed_ ? latest_->attempts.at(0, lane) : 0;
  }

  void pass_on_faults(Progress& to) const {
    for (Index p = 0; p < to.packs(); ++p) {
      const Pack faults = latest_->faults[0][p];
      to.fail(p, faults == static_cast<double>(Fault::step_cap), Fault::step_cap);
      to.fail(p, faults == static_cast<double>(Fault::underflow), Fault::underflow);
      to.fail(p, faults > 0.0, Fault::no_steady_state);
    }
  }

 private:
  void settle(const Rows& parameters, StepListener* listener) {
    now_.bind(model_.states(), parameters.packs());
    solver_.bind(parameters);
    initial_.bind(parameters);
    now_.t.fill(model_.t0);
    now_.x.fill(0.0);
    if (auto* hooks = listener ? listener->sensitivity_hooks() : nullptr)
      hooks->on_start(now_, now_.x);
    now_.x.assign(initial_(now_.t.data(), now_.x.data()));
    solver_.start(false);
    StepListener nobody;
    detail::settle(steady, solver_, now_, model_.t0, listener ? *listener : nobody);
  }
};

}  // namespace odevar
