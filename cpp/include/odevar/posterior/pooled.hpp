// The likelihood of a population whose subjects all have their median effects (naive pooling).
#pragma once

#include "odevar/posterior/marginal.hpp"

namespace odevar::detail {

class Pooled final : public LogDensity {
 public:
  // Enough to tell where the typical subject is.
  static constexpr Index kSubjects = 12;

  Pooled(const Population& population, const SolverRequest& solver, const ErrorModel& error,
         Workers& workers)
      : dimension_(population.shared.size()), workers_(workers) {
    const Index all = Index(population.subjects().size()), count = std::min(all, kSubjects);
    for (Index i = 0; i < count; ++i) {
      subjects_.emplace_back(*population.subjects()[(2 * i + 1) * all / (2 * count)],
                             solver.solver(), error, workers);
    }
  }

  Index dimension() const override { return dimension_; }

  double work() const override {
    double sum = 0;
    for (const SubjectLikelihood& subject : subjects_) sum += subject.work;
    return sum;
  }

  void value(const Batch& batch) override { evaluate(batch, false); }
  void gradient(const Batch& batch) override { evaluate(batch, true); }
  void gauss_newton(const Batch& batch, Weighting) override { evaluate(batch, true); }

 private:
  void evaluate(const Batch& batch, bool with_slopes) {
    const Index count = Index(batch.size()), size = with_slopes ? 1 + dimension_ : 1;
    Eigen::MatrixXd shared(dimension_, count * size);
    for (Index i = 0; i < count; ++i) {
      require(!with_slopes || batch[i]->gaps.size() == dimension_, "pooled slopes need their gaps");
      for (Index k = 0; k < size; ++k) {
        shared.col(i * size + k) = batch[i]->at;
        if (k > 0) shared(k - 1, i * size + k) += batch[i]->gaps[k - 1];
      }
    }
    std::vector<std::vector<Evaluation>> terms(subjects_.size());
    workers_.for_each(Index(subjects_.size()), [&](Index j, int) {
      SubjectLikelihood& subject = subjects_[j];
      for (Reading& reading : subject.in_groups(subject.place.medians(shared), size, with_slopes)) {
        Evaluation& term = terms[j].emplace_back();
        term.value = reading.log_likelihood;
        if (with_slopes && term.value > -kInfinity)
          std::tie(term.gradient, term.curvature) = quadratic_of(subject.probe, reading);
      }
    });
    for (Index i = 0; i < count; ++i) {
      Evaluation& each = *batch[i];
      each.value = 0;
      for (const std::vector<Evaluation>& own : terms) each.value += own[i].value;
      if (!with_slopes || each.value == -kInfinity) continue;
      const Eigen::VectorXd per_gap =
          (each.gaps.array() == 0).select(0.0, each.gaps.cwiseInverse());
      each.gradient.setZero(dimension_);
      each.curvature.setZero(dimension_, dimension_);
      for (const std::vector<Evaluation>& own : terms) {
        each.gradient += own[i].gradient.cwiseProduct(per_gap);
        each.curvature += with_columns_scaled(
            with_columns_scaled(own[i].curvature, per_gap).transpose(), per_gap);
      }
    }
  }

  const Index dimension_;
  Workers& workers_;
  std::deque<SubjectLikelihood> subjects_;
};

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY Densities pooled_likelihoods(const Population& population, const ErrorModel& error,
                                          Workers& workers) {
  return tried_on_busiest(population, [&population, error, &workers](const SolverRequest& solver) {
    return std::make_unique<Pooled>(population, solver, error, workers);
  });
}

ODEVAR_ENTRY std::vector<Index> spreads_of(const Population& population, const Eigen::VectorXd& at,
                                           const Eigen::VectorXd& other) {
  const Index d = at.size();
  const Eigen::MatrixXd shared = with_moves(at, Eigen::MatrixXd((other - at).asDiagonal()));
  std::vector<bool> is_parent(d), matters(d);
  for (const auto& subject : population.subjects()) {
    const Eigen::MatrixXd own =
        EffectMap(*subject).medians(shared).bottomRows(Index(subject->effects.size()));
    for (Index k = 0; k < d; ++k) matters[k] = matters[k] || !own.col(1 + k).isApprox(own.col(0));
    for (const LawPtr& effect : subject->effects) {
      for (const int parent : effect->parents) {
        if (parent < d) is_parent[parent] = true;
      }
    }
  }
  return those(d, [&](Index k) { return is_parent[k] && !matters[k]; });
}
#endif

}  // namespace odevar::detail
