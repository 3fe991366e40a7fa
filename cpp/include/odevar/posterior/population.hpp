// Subjects that are independent, given the unknowns that they share.
#pragma once

#include "odevar/posterior/joint_prior.hpp"
#include "odevar/posterior/log_density.hpp"

namespace odevar {

namespace detail {

// Its parameters are the shared unknowns, then its own effects.
struct Subject {
  Problem problem;
  std::vector<LawPtr> effects;
};

}  // namespace detail

class Population {
 public:
  explicit Population(JointPrior of_shared) : shared(std::move(of_shared)) {}

  const JointPrior shared;

  // `prior` is a copy of the shared one, to which the subject's own effects were added. The
  // experiment's parameters are its unknowns.
  void add(Experiment experiment, const JointPrior& prior) {
    require(prior.size() >= shared.size(), "a subject's prior must start with the shared unknowns");
    std::vector<detail::LawPtr> effects;
    for (Index k = shared.size(); k < prior.size(); ++k) effects.push_back(prior.law(k));
    add({{int(prior.size()), {std::move(experiment)}}, std::move(effects)});
  }

  void add(detail::Subject subject) {
    subject.problem.validate();
    Index row = shared.size();
    for (const detail::LawPtr& effect : subject.effects)
      require(effect && effect->row == row++,
              "a subject's own unknown cannot have an external prior");
    require(subject.problem.parameters == row, "each of a subject's parameters needs a prior");
    subjects_.push_back(std::make_shared<const detail::Subject>(std::move(subject)));
  }

  const std::vector<std::shared_ptr<const detail::Subject>>& subjects() const { return subjects_; }

 private:
  std::vector<std::shared_ptr<const detail::Subject>> subjects_;
};

// One subject's own effects, given the shared unknowns and its data.
struct Effects {
  Eigen::VectorXd values, sd;  // NaN if the subject cannot be solved
  bool is_settled = false;     // the search for their most probable values came to rest
};

namespace detail {

// These refer to the population and the workers, which must outlive them. `given` is what the user
// asked of the solver.

// Of the shared unknowns, with the subjects' effects summed out by Laplace's approximation.
ODEVAR_ENTRY Densities marginal_likelihoods(const Population& population,
                                            const SolverRequest& given, const ErrorModel& error,
                                            Workers& workers);

// Of some of the subjects, with every effect at its median. It is cheap, and tells where to start.
ODEVAR_ENTRY Densities pooled_likelihoods(const Population& population, const ErrorModel& error,
                                          Workers& workers);

// Which shared unknowns the subjects' medians ignore, as they do a spread. `other` is a second set.
ODEVAR_ENTRY std::vector<Index> spreads_of(const Population& population, const Eigen::VectorXd& at,
                                           const Eigen::VectorXd& other);

// For each set of the shared unknowns, each subject's effects: the most probable, or with a key a
// draw from Laplace's normal. `marginal` is one of marginal_likelihoods().
ODEVAR_ENTRY std::vector<std::vector<Effects>> effects_at(LogDensity& marginal,
                                                          const std::vector<Eigen::VectorXd>& sets,
                                                          std::optional<std::uint64_t> key = {});

}  // namespace detail
}  // namespace odevar
