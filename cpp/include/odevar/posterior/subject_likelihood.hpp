// One subject's likelihood, as a function of the shared unknowns and of its effects' normal scores.
//
// The scores are standard normal whatever the shared unknowns are, so a spread of 0 is an ordinary
// point, and an effect of any distribution is as good as a normal one.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/posterior/information.hpp"
#include "odevar/posterior/population.hpp"

namespace odevar::detail {

// From scores to the subject's parameters. Sets are columns.
class EffectMap {
 public:
  explicit EffectMap(const Subject& subject)
      : effects_(Index(subject.effects.size())), placer_(subject) {}

  // Each set is the shared unknowns, then the scores.
  Eigen::MatrixXd operator()(Eigen::MatrixXd sets) {
    if (effects_ == 0 || sets.cols() == 0) return sets;
    load(sets);
    placer_(block_);
    for (Index row = sets.rows() - effects_; row < sets.rows(); ++row) {
      for (Index i = 0; i < sets.cols(); ++i) sets(row, i) = block_.at(row, i);
    }
    return sets;
  }

  Eigen::MatrixXd operator()(const Eigen::VectorXd& shared, const Eigen::MatrixXd& scores) {
    return (*this)(joined(shared, scores));
  }

  // The scores in the effects' own distributions, which may be correlated.
  Eigen::VectorXd correlated(const Eigen::VectorXd& shared, Eigen::VectorXd scores) {
    load(joined(shared, scores));
    placer_.correlate(block_);
    for (Index j = 0; j < effects_; ++j) scores[j] = block_.at(shared.size() + j, 0);
    return scores;
  }

  // With every score at 0.
  Eigen::MatrixXd medians(const Eigen::MatrixXd& shared) {
    Eigen::MatrixXd sets = Eigen::MatrixXd::Zero(shared.rows() + effects_, shared.cols());
    sets.topRows(shared.rows()) = shared;
    return (*this)(std::move(sets));
  }

 private:
  static Eigen::MatrixXd joined(const Eigen::VectorXd& shared, const Eigen::MatrixXd& scores) {
    Eigen::MatrixXd sets(shared.size() + scores.rows(), scores.cols());
    for (Index i = 0; i < sets.cols(); ++i) sets.col(i).head(shared.size()) = shared;
    sets.bottomRows(scores.rows()) = scores;
    return sets;
  }

  void load(const Eigen::MatrixXd& sets) {
    block_.reshape(sets.rows(), packs_for(sets.cols()));
    for (Index i = 0; i < block_.packs() * kPack; ++i) {
      for (Index k = 0; k < sets.rows(); ++k)
        block_.at(k, i) = sets(k, std::min(i, sets.cols() - 1));
    }
  }

  const Index effects_;
  EffectPlacer placer_;
  Rows block_;
};

// `at` and, for each column of `moves`, `at` plus that.
inline Eigen::MatrixXd with_moves(const Eigen::VectorXd& at, const Eigen::MatrixXd& moves) {
  Eigen::MatrixXd sets(at.size(), 1 + moves.cols());
  sets.col(0) = at;
  for (Index i = 0; i < moves.cols(); ++i) sets.col(1 + i) = at + moves.col(i);
  return sets;
}

// The gradient and the Gauss-Newton matrix, in units of the gaps between a reading's sets.
inline std::pair<Eigen::VectorXd, Eigen::MatrixXd> quadratic_of(
    const Probe& probe, Reading& reading, Weighting weighting = Weighting::for_steps) {
  for (double& gain : reading.gains) gain = std::isfinite(gain) ? gain : 0;
  for (double& change : reading.changes.reshaped()) change = std::isfinite(change) ? change : 0;
  Eigen::VectorXd weights;
  Eigen::MatrixXd falls = gauss_newton(probe.measurements(), reading, weighting, weights);
  // A one-sided difference includes half the curvature.
  return {reading.gains + 0.5 * falls.diagonal(), std::move(falls)};
}

// Whether the likelihood has kinks in the effects: from a Laplace density, or where a time that
// they move, such as the end of a lag, passes an observation.
inline bool has_kinks(const Subject& subject, const Plan& plan) {
  const Experiment& experiment = subject.problem.experiments[0];
  const int first_effect = subject.problem.parameters - int(subject.effects.size());
  std::vector<FunctionPtr> times{experiment.model.start};
  for (const Trigger& trigger : experiment.model.triggers) {
    if (trigger.condition) return true;
    times.push_back(trigger.times);
  }
  const std::vector<int> read = parameters_read(times, plan);
  if (!read.empty() && read.back() >= first_effect) return true;
  for (const Family family : experiment.observations.families) {
    if (family == Family::laplace || family == Family::loglaplace) return true;
  }
  const Expression* rhs = experiment.model.rhs->expression();
  if (!rhs) return false;
  std::vector<bool> is_moved(rhs->graph->size());
  for (const int id : rhs->graph->schedule(rhs->outputs)) {
    const Node& node = (*rhs->graph)[id];
    bool moves = node.op == Op::parameter && node.index >= first_effect;
    for (int i = 0; i < operand_count(node.op); ++i) moves |= is_moved[node.operands[i]];
    is_moved[id] = moves;
    const bool jumps = node.op == Op::less || node.op == Op::less_equal || node.op == Op::floor;
    if (moves && jumps && node.uses_time) return true;
  }
  return false;
}

// For one thread at a time.
class SubjectLikelihood {
 public:
  SubjectLikelihood(const Subject& of, const Solver& solver, const ErrorModel& error,
                    Workers& workers)
      : subject(of),
        plan(of.problem, solver, error),
        probe(plan, workers),
        place(of),
        read(parameters_read(functions_of(of.problem.experiments[0]), plan)),
        is_kinked(has_kinks(of, plan)),
        is_parent(of.problem.parameters) {
    require(hyperparameters(error) == 0, "a population's error model cannot have unknowns");
    std::vector<FunctionPtr> laws{of.loadings.values};
    for (const LawPtr& effect : of.effects) laws.push_back(effect->arguments());
    for (const int parent : parameters_read(laws, plan)) is_parent[parent] = true;
  }

  const Subject& subject;
  const Plan plan;
  Probe probe;
  EffectMap place;
  const std::vector<int> read;  // the parameters that the likelihood depends on
  const bool is_kinked;
  std::vector<bool> is_parent;  // whether some effect's distribution depends on each parameter
  double work = 0;              // the solver's steps, over all lanes
  bool ran_out = false;         // of steps, in some solve since this was cleared

  Index effects() const { return Index(subject.effects.size()); }
  Index shared() const { return subject.problem.parameters - effects(); }

  bool is_on_logs(int parameter) const {
    return parameter >= shared() && subject.effects[parameter - shared()]->is_on_logs();
  }

  // The parameters that are read, each on the scale on which its effect is about additive.
  Eigen::MatrixXd additive(const Eigen::MatrixXd& sets) const {
    Eigen::MatrixXd out(read.size(), sets.cols());
    for (Index k = 0; k < out.rows(); ++k) {
      const bool logged = is_on_logs(read[k]);
      for (Index i = 0; i < out.cols(); ++i)
        out(k, i) = logged ? std::log(sets(read[k], i)) : sets(read[k], i);
    }
    return out;
  }

  // The `sets` of these scores with one shared unknown moved a little, and by how much.
  std::pair<Eigen::MatrixXd, double> nudged(const Eigen::VectorXd& at, Index unknown,
                                            const Prior& bounds, const Eigen::MatrixXd& scores,
                                            const Eigen::MatrixXd& sets) {
    constexpr double kGap = 1e-6, kLeastGap = 1e-12;
    // A gap grows until some effect changes in this many digits, as it must near a spread of 0.
    constexpr double kResolved = 1e-9, kGrowth = 100;
    constexpr int kMostGrowths = 8;
    const double x = at[unknown], above = bounds.high - x, below = x - bounds.low;
    double gap = std::max(kGap * std::abs(x), kLeastGap);
    for (int growths = 0;; ++growths, gap *= kGrowth) {
      Eigen::VectorXd moved = at;
      moved[unknown] += above >= below ? gap : -gap;
      Eigen::MatrixXd there = place(moved, scores);
      const auto own = sets.bottomRows(effects()).array();
      const bool is_lost =
          ((there.bottomRows(effects()).array() - own).abs() <= kResolved * own.abs()).all();
      if (!is_lost || growths == kMostGrowths || kGrowth * gap >= 1e-2 * std::max(above, below))
        return {std::move(there), moved[unknown] - x};
    }
  }

  // Nearby sets, on one sequence of steps.
  Reading together(const Eigen::MatrixXd& sets, bool with_arguments) {
    Reading reading;
    probe.read({{sets.data(), &reading}}, sets.cols(), with_arguments);
    count(reading, sets.cols());
    return reading;
  }

  // `size` sets to a reading.
  std::vector<Reading> in_groups(const Eigen::MatrixXd& sets, Index size, bool with_arguments) {
    std::vector<Reading> readings(sets.cols() / size);
    std::vector<Probe::Request> requests;
    for (Reading& reading : readings)
      requests.push_back({sets.data() + Index(requests.size()) * size * sets.rows(), &reading});
    probe.read(std::move(requests), size, with_arguments);
    for (const Reading& reading : readings) count(reading, size);
    return readings;
  }

 private:
  void count(const Reading& reading, Index lanes) {
    work += double(lanes) * reading.steps;
    ran_out |= reading.hit_cap;
  }
};

}  // namespace odevar::detail
