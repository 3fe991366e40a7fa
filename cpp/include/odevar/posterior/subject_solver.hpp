// Solves many parameter sets for each of several subjects. It is all that a cluster need do.
#pragma once

#include "odevar/posterior/subject_likelihood.hpp"

namespace odevar::detail {

struct SubjectJob {
  Sets sets;
  // Each run of so many sets is a point and its close neighbours.
  Index group = 1;
  // For each group: the point's log likelihood, the slope towards each neighbour, and then their
  // Gauss-Newton matrix.
  Sets answers = {};

  Index answer_rows() const { return 1 + group * (group - 1); }
};

// Answers one job for each subject.
using SolveSubjects = std::function<void(std::vector<SubjectJob>&)>;

// The problems and the workers must outlive it.
ODEVAR_ENTRY SolveSubjects subject_solver(const std::vector<const Problem*>& subjects,
                                          const Solver& solver, const ErrorModel& error,
                                          Workers& workers);

#if ODEVAR_DEFINES(OPTIMIZE)
class SubjectSolver {
 public:
  SubjectSolver(const Problem& subject, const Solver& solver, const ErrorModel& error,
                Workers& workers)
      : plan_(subject, solver, error), likelihood_(plan_, workers), probe_(plan_, workers) {}

  void answer(SubjectJob& job) {
    const Sets& sets = job.sets;
    require(job.group > 0 && sets.count % job.group == 0 && sets.dimension == plan_.dimension(),
            "a subject's sets need a value for each parameter, in whole groups");
    job.answers = Sets(job.answer_rows(), sets.count / job.group);
    if (sets.count == 0) return;
    if (job.group == 1) return likelihood_.evaluate(sets.points(), 0, {job.answers.row(0)});
    std::vector<double> by_set(sets.values.size());
    for (Index i = 0; i < sets.count; ++i) {
      for (Index k = 0; k < sets.dimension; ++k) by_set[i * sets.dimension + k] = sets.row(k)[i];
    }
    std::vector<Reading> readings(job.answers.count);
    std::vector<Probe::Request> requests;
    for (Index i = 0; i < job.answers.count; ++i)
      requests.push_back({&by_set[i * job.group * sets.dimension], &readings[i]});
    probe_.read(std::move(requests), job.group, true);
    for (Index i = 0; i < job.answers.count; ++i) {
      if ((job.answers.row(0)[i] = readings[i].log_likelihood) == -kInfinity) continue;
      const auto [gains, falls] = quadratic_of(probe_, readings[i], Weighting::fisher);
      for (Index k = 0; k < gains.size(); ++k) job.answers.row(1 + k)[i] = gains[k];
      for (Index k = 0; k < falls.size(); ++k) job.answers.row(job.group + k)[i] = falls(k);
    }
  }

 private:
  const Plan plan_;
  Likelihood likelihood_;
  Probe probe_;
};

ODEVAR_ENTRY SolveSubjects subject_solver(const std::vector<const Problem*>& subjects,
                                          const Solver& solver, const ErrorModel& error,
                                          Workers& workers) {
  const auto each = std::make_shared<std::deque<SubjectSolver>>();
  for (const Problem* subject : subjects) each->emplace_back(*subject, solver, error, workers);
  return [each, &workers](std::vector<SubjectJob>& jobs) {
    require(jobs.size() == each->size(), "each subject needs one job");
    workers.for_each(Index(jobs.size()), [&](Index i, int) { (*each)[i].answer(jobs[i]); });
  };
}
#endif

}  // namespace odevar::detail
