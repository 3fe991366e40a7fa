// The posterior of a population: find the modes of its shared unknowns, run the sampler in each
// with the population's kernels, and weigh them by their evidence.
#pragma once

#include "odevar/fitting/sampling.hpp"
#include "odevar/posterior/subject_solver.hpp"
#if ODEVAR_DEFINES(SAMPLER)
#include "odevar/fitting/population_start.hpp"
#endif

namespace odevar::detail {

// A Sampling's problem, as subjects.
struct AsPopulation {
  const Population& population;
  // The problem's row of each shared unknown, and then of each subject's effects in turn.
  std::vector<Index> rows;
  // Stands in for subject_solver(), and must give the same numbers.
  std::function<SolveSubjects(const SolverRequest&, const ErrorModel&)> solver = {};
};

// Empty if its kernels cannot serve: the likelihood is random or rough, or no start can be solved.
ODEVAR_ENTRY std::optional<Sampled> sample_population(const Sampling& sampling,
                                                      const AsPopulation& subjects,
                                                      const SolverRequest& solver,
                                                      const ErrorModel& error);

// For Sampling::population.
inline auto sampler_of(AsPopulation subjects) {
  return
      [subjects](const Sampling& sampling, const SolverRequest& solver, const ErrorModel& error) {
        return sample_population(sampling, subjects, solver, error);
      };
}

#if ODEVAR_DEFINES(SAMPLER)
class PopulationRun {
 public:
  PopulationRun(const Sampling& sampling, const AsPopulation& subjects, const SolverRequest& solver,
                const ErrorModel& error)
      : sampling_(sampling),
        population_(subjects.population),
        solver_(solver),
        error_(error),
        own_(population_.shared.size()),
        rows_(subjects.rows),
        hierarchy_(population_, population_.shared.priors(),
                   sampling.priors.part(sampling.problem.parameters,
                                        sampling.problem.parameters + hyperparameters(error)),
                   solver.solver(), error, solver_of(subjects), sampling.workers) {
    for (Index k = own_; k < hierarchy_.shared(); ++k)
      rows_.insert(rows_.begin() + k, sampling.problem.parameters + k - own_);
  }

  std::optional<Sampled> sample() {
    std::vector<PopulationMode> modes;
    // One that lies in another's region is part of that.
    for (PopulationMode& mode : remembered_modes()) {
      modes.push_back(std::move(mode));
      const auto is_outside = [&](Index i) {
        return !any(region_of(modes, i)({modes[i].at.begin(), modes[i].at.end()}));
      };
      if (!those(Index(modes.size()), is_outside).empty()) modes.pop_back();
    }
    std::vector<Sampled> parts;
    for (std::size_t i = 0; i < modes.size(); ++i) {
      if (modes.size() > 1) hierarchy_.region = region_of(modes, i);
      const double least =
          parts.empty() ? -kInfinity : parts[0].log_evidence + std::log(kLeastShare);
      if (auto part = sample_near(modes[i], least, "subjects " + std::to_string(i + 1)))
        parts.push_back(*std::move(part));
    }
    if (parts.empty()) return {};
    Sampled posterior = joined(std::move(parts));
    posterior.evaluations += Index(warming_);
    posterior.failed_share = sampling_.failed_share(solver_, error_);
    return posterior;
  }

 private:
  SolveSubjects solver_of(const AsPopulation& subjects) const {
    if (subjects.solver) return subjects.solver(solver_, error_);
    std::vector<const Problem*> problems;
    for (const auto& subject : population_.subjects()) problems.push_back(&subject->problem);
    return subject_solver(problems, solver_.solver(), error_, sampling_.workers);
  }

  // The hints' values at so many of the rows.
  std::vector<std::vector<double>> hints(Index first, Index count) const {
    std::vector<std::vector<double>> all;
    for (const std::vector<double>& hint : sampling_.hints) {
      require(Index(hint.size()) >= sampling_.problem.parameters,
              "a hint needs a value or a NaN for each unknown");
      all.push_back(select(hint, {rows_.begin() + first, rows_.begin() + first + count}));
    }
    return all;
  }

  // The search holds the error model's own unknowns still. Chains begin with the bulk of their
  // priors.
  std::vector<PopulationMode> remembered_modes() const {
    const Run run = sampling_.run_of(solver_, error_, "modes of the subjects");
    const auto kept = sampling_.hooks.recall ? sampling_.hooks.recall(run) : std::nullopt;
    std::vector<PopulationMode> modes(1);
    if (own_ > 0 && kept) {
      modes = modes_from(*kept, population_);
    } else if (own_ > 0) {
      ErrorFields fixed = fields_of(error_);
      fixed.inferred = false;
      modes = population_modes(population_, solver_, error_from(fixed), hints(0, own_),
                               sampling_.settings.seed, sampling_.workers);
      if (sampling_.hooks.remember) sampling_.hooks.remember(run, numbers_of(modes));
    }
    const Index d = hierarchy_.shared();
    for (PopulationMode& mode : modes) {
      mode.at.conservativeResize(d);
      mode.covariance.conservativeResizeLike(Eigen::MatrixXd::Zero(d, d));
      for (Index k = own_; k < d; ++k) {
        const Prior& prior = hierarchy_.priors[k];
        const Axis axis = axis_through(prior, [&](double x) { return prior.unconstrain(x)[0]; });
        mode.at[k] = axis.centre;
        mode.covariance(k, k) = 0.5 * axis.width * axis.width;
      }
    }
    return modes;
  }

  // Where one mode is likelier than the others. The regions share no point and leave out none, so
  // their evidences add up.
  static std::function<Mask(const Student::Point&)> region_of(
      const std::vector<PopulationMode>& modes, std::size_t own) {
    std::vector<std::pair<double, Student>> shapes;
    for (const PopulationMode& mode : modes)
      shapes.emplace_back(mode.log_mass, Student(mode.at, spectrum_of(mode.covariance)));
    return [shapes, own](const Student::Point& x) {
      const auto height = [&](std::size_t i) {
        return shapes[i].first + shapes[i].second.log_density(x);
      };
      Pack rival = -kInfinity;
      for (std::size_t i = 0; i < shapes.size(); ++i)
        rival = i == own ? rival : max(rival, height(i));
      return height(own) >= rival;
    };
  }

  // Empty if a rough estimate puts its log evidence clearly below `least`.
  std::optional<Sampled> sample_near(const PopulationMode& mode, double least, std::string part) {
    const Run run = sampling_.run_of(solver_, error_, std::move(part));
    const std::uint64_t key = derive_key(sampling_.settings.seed, Purpose::ensemble);
    const double before = hierarchy_.solves;
    PopulationMoves moves(hierarchy_, kSamplerUnit);
    if (!place_chains(hierarchy_, mode, hints(hierarchy_.shared(), hierarchy_.effects), key,
                      moves.chains))
      return {};
    WarmChains warm = warm_up(moves, mode, key);
    const auto best = Guide(warm.tunings.size() - 1);
    const bool is_slight = least > -kInfinity && most_log_evidence(moves, best, key) < least;
    warming_ += hierarchy_.solves - before;
    if (is_slight) return {};
    const Sets some = as_values(select(warm.values.points(), spaced(warm.values.count, kTile)));
    const double cost = Pacer(sampling_.problem, solver_, error_, sampling_.workers)
                            .pace_for(some.points(), 0, 0)
                            .cost;
    const auto kernels = [&](const Target&, const SamplerSettings& settings, Workers&) {
      Kernels all;
      for (const Tuning& tuning : warm.tunings) {
        all.push_back(std::make_unique<PopulationKernel>(moves, Guide(all.size()), best, tuning,
                                                         settings.seed));
      }
      return all;
    };
    Sampling::Course course{sampling_.limits_for(run, cost), target(cost), kernels,
                            std::move(warm.values)};
    course.limits.chains = kSamplerUnit;
    // The cost of a likelihood grows with the subjects, and the need for sweeps does not.
    course.limits.least_sweeps = sampling_.effort * kLeastSolves / run.particles;
    return in_problem_order(*sampling_.run(run, course));
  }

  static double most_log_evidence(PopulationMoves& moves, Guide guide, std::uint64_t key) {
    constexpr Index kSweeps = 32;
    const Evidence rough = population_evidence(moves, guide, kSweeps, key);
    const double spread = Student::fitted({rough.of_islands.data(), 1, kIslands, 0}, 0).widths[0];
    return rough.log_evidence + rough.doubt + spread;  // about three standard errors
  }

  // Its unknowns are the shared ones, and then the subjects' scores.
  Target target(double cost) {
    Target made{hierarchy_.priors, [this](Points sets, std::uint64_t, double* values) {
                  Cohort chains = hierarchy_.cohort(round_up(sets.count, kTile));
                  hierarchy_.load_values(sets, chains);
                  hierarchy_.solve(chains.shared.values, chains.subjects);
                  std::copy_n(hierarchy_.particles(chains).log_likelihood.begin(), sets.count,
                              values);
                }};
    made.priors.resize(hierarchy_.shared() + hierarchy_.effects, Prior::normal(0, 1));
    made.add_external_density = [this](Points sets, double* sum) {
      hierarchy_.add_external_density(sets, sum);
    };
    made.prepare = [cost](SamplerState&) { return cost; };
    made.leading = std::max<Index>(hierarchy_.shared(), 1);
    return made;
  }

  // From the target's unknowns to the problem's, and then the error model's.
  Sets as_values(const Sets& sets) {
    const Index d = hierarchy_.shared(), packs = packs_for(sets.count);
    Sets values(sets.dimension, sets.count);
    Rows shared;
    sets.first(d).load(0, sets.count, packs, shared);
    std::vector<Index> firsts{d};
    for (const SubjectGeometry& each : hierarchy_.geometry)
      firsts.push_back(firsts.back() + each.size());
    for (Index k = 0; k < d; ++k) std::copy_n(sets.row(k), sets.count, values.row(rows_[k]));
    hierarchy_.for_subjects([&](Index i) {
      SubjectGeometry& subject = hierarchy_.geometry[i];
      Rows scores;
      Points{sets.row(firsts[i]), subject.size(), sets.count, sets.count}.load(0, sets.count, packs,
                                                                               scores);
      const Rows placed = subject.sets_at(shared, scores);
      for (Index j = 0; j < subject.size(); ++j)
        std::copy_n(lanes(placed[own_ + j]), sets.count, values.row(rows_[firsts[i] + j]));
    });
    return values;
  }

  Sampled in_problem_order(Sampled drawn) {
    drawn.sets = as_values(drawn.sets);
    const std::vector<Convergence> tests = drawn.convergence;
    for (std::size_t k = 0; k < rows_.size(); ++k) drawn.convergence[rows_[k]] = tests[k];
    for (Index& k : drawn.unsettled) k = k < Index(rows_.size()) ? rows_[k] : k;
    return drawn;
  }

  // Each island takes its draws from each mode by that one's share of the evidence.
  static Sampled joined(std::vector<Sampled> parts) {
    std::swap(parts[0], *std::max_element(parts.begin(), parts.end(), [](auto& a, auto& b) {
                return a.log_evidence < b.log_evidence;
              }));
    if (parts.size() == 1) return std::move(parts[0]);
    Sampled whole = parts[0];
    const Index count = whole.sets.count, size = count / kIslands;
    double total = 0, variance = 0, inverse_effective = 0;
    for (const Sampled& part : parts) total += std::exp(part.log_evidence - whole.log_evidence);
    whole.log_evidence += std::log(total);
    whole.separate_modes = whole.stages = whole.evaluations = 0;
    Index taken = 0;
    for (const Sampled& part : parts) {
      const double share = std::exp(part.log_evidence - whole.log_evidence);
      whole.stages += part.stages;
      whole.evaluations += part.evaluations;
      variance += std::pow(share * part.log_evidence_error, 2);
      if (share < kLeastShare) continue;
      inverse_effective += share * share / part.effective;
      if (whole.separate_modes++ == 0) continue;
      const Index draws = std::min<Index>(std::lround(share * double(count)), count - taken);
      for (Index n = 0; n < draws; ++n, ++taken) {
        // Island by island, and then chain by chain.
        const Index place = taken / kIslands, chains = kSamplerUnit / kIslands;
        const Index i = taken % kIslands * size + place % chains * (size / chains) + place / chains;
        for (Index k = 0; k < whole.sets.dimension; ++k) whole.sets.row(k)[i] = part.sets.row(k)[i];
        whole.log_likelihood[i] = part.log_likelihood[i];
      }
      whole.correlation = std::max(whole.correlation, part.correlation);
      for (const Index k : part.unsettled) {
        if (std::count(whole.unsettled.begin(), whole.unsettled.end(), k) == 0)
          whole.unsettled.push_back(k);
      }
    }
    whole.log_evidence_error = std::sqrt(variance);
    whole.effective = std::min(1 / inverse_effective, whole.effective);
    return whole;
  }

  // A mode with less cannot reach into a 95% interval, and would only blur the means and sds.
  static constexpr double kLeastShare = 0.02;
  static constexpr Index kLeastSolves = 500'000;  // of each subject, before a run may give up

  const Sampling& sampling_;
  const Population& population_;
  const SolverRequest solver_;
  const ErrorModel error_;
  const Index own_;          // the problem's shared unknowns, which the error model's follow
  std::vector<Index> rows_;  // of the target's unknowns among the Sampling's
  Hierarchy hierarchy_;
  double warming_ = 0;  // solves
};

ODEVAR_ENTRY std::optional<Sampled> sample_population(const Sampling& sampling,
                                                      const AsPopulation& subjects,
                                                      const SolverRequest& solver,
                                                      const ErrorModel& error) {
  Index unknowns = subjects.population.shared.size();
  for (const auto& subject : subjects.population.subjects())
    unknowns += Index(subject->effects.size());
  std::vector<Index> sorted = subjects.rows;
  std::sort(sorted.begin(), sorted.end());
  require(unknowns == sampling.problem.parameters && sorted == spaced(unknowns, unknowns),
          "a population must have its problem's unknowns");
  if (traits_of(error).is_random || traits_of(error).follows_chaos) return {};
  return PopulationRun(sampling, subjects, solver, error).sample();
}
#endif

}  // namespace odevar::detail
