// The steady states that sets start from, kept for when they move on to another solver. Those are
// always solved implicitly, so solvers of one tolerance agree on them.
#pragma once

#include "odevar/problem/problem.hpp"
#include "odevar/problem/sets.hpp"
#include "odevar/solver/equilibration.hpp"

namespace odevar::detail {

class CarriedEquilibria {
 public:
  // The sets from number `first` on, which were equilibrated `width` lanes at a time.
  struct Block {
    const Rows& parameters;
    Index first, used, width;
  };

  CarriedEquilibria(const Problem& problem, Index sets) : states_(problem.states()) {
    for (const Experiment& experiment : problem.experiments) {
      const Model* model = experiment.model.equilibration.get();
      if (model && !std::count(models_.begin(), models_.end(), model)) models_.push_back(model);
    }
    values_ = Sets(Index(models_.size()) * rows(), sets);
    std::fill(values_.values.begin(), values_.values.end(), kNaN);
  }

  void keep_only(const std::vector<Index>& which) { values_ = select(values_.points(), which); }

  void take(const Equilibria& from, const Block& block) {
    for_parts(block, [&](const Model& model, const Rows& parameters, double* values, Index used) {
      const Equilibrium* found = from.find(model, parameters, 1);
      for (Index i = 0; found && i < rows(); ++i) {
        const Pack* row =
            i < states_ ? found->x[i] : (i == states_ ? found->faults : found->attempts)[0];
        std::copy_n(lanes(row), used, values + i * values_.count);
      }
    });
  }

  void give(Equilibria& to, const Block& block) {
    for_parts(block, [&](const Model& model, const Rows& parameters, double* values, Index used) {
      const double* faults = values + states_ * values_.count;
      // One that ran out of steps may have more now.
      const auto is_open = [](double fault) {
        return std::isnan(fault) || fault == double(Fault::step_cap);
      };
      if (std::any_of(faults, faults + used, is_open)) return;
      const auto load = [&](Index first_row, Index count, Rows& into) {
        Points{values + first_row * values_.count, count, used, values_.count}.load(
            0, used, parameters.packs(), into);
      };
      Equilibrium& kept = to.add(model, parameters, 1);
      load(0, states_, kept.x);
      load(states_, 1, kept.faults);
      load(states_ + 1, 1, kept.attempts);
    });
  }

 private:
  Index rows() const { return states_ + 2; }  // the state, the fault and the attempts

  template <class Visit>
  void for_parts(const Block& block, Visit visit) {
    const Points all = as_points(block.parameters, block.used);
    Rows parameters;
    for (Index at = 0; !models_.empty() && at < block.used; at += block.width) {
      const Index used = std::min(block.width, block.used - at);
      all.load(at, used, packs_for(used), parameters);
      for (std::size_t k = 0; k < models_.size(); ++k)
        visit(*models_[k], parameters, values_.row(Index(k) * rows()) + block.first + at, used);
    }
  }

  Index states_;
  std::vector<const Model*> models_;
  Sets values_;  // NaN until found
};

}  // namespace odevar::detail
