// The bootstrap particle filter. Over sigma, it is Algorithm 1 of Toyota and Miyatake with one set
// of parameters, and Algorithm 2 with a prior draw for each particle. Under random dynamics it is
// over the states.
#pragma once

#include "odevar/filter/mover.hpp"
#include "odevar/particles/evidence_error.hpp"
#include "odevar/problem/plan.hpp"

#if ODEVAR_DEFINES(SOLVING)
#include "odevar/filter/propagator.hpp"
#endif

namespace odevar {
namespace detail {
class FilterSlices;
}

struct FilterSettings {
  Index particles = 1000;
  std::uint64_t seed = 0;
  Resampling resampling = Resampling::systematic;
  double ess_threshold = 1;  // resample when the effective share of particles is at most this
};

struct ObservationReport {
  double log_evidence = 0;  // this observation's share
  double effective_size = 0;
  Index lost = 0;  // particles that failed here
};

class ParticleFilter {
 public:
  // With one set of parameters, the filter can run several Gamma `scales` on one set of draws.
  // Reports, draws and ancestry are those of the first. The arguments must outlive the filter.
  ParticleFilter(const Plan& plan, Points parameters, const FilterSettings& settings,
                 Workers& workers, std::vector<double> scales = {}, detail::Motion motion = {});
  ParticleFilter(ParticleFilter&&) = default;
  ~ParticleFilter();

  // Call before the first stage.
  void record_into(Ancestry& ancestry) { stage_.ancestry = &ancestry; }

  bool done() const {
    const auto& clouds = population_.clouds;
    return stage_.experiment == Index(plan_.grids.size()) ||
           std::none_of(clouds.begin(), clouds.end(), [](const Cloud& c) { return c.alive(); });
  }

  // Takes in one row of the data.
  void advance();

  void run() {
    while (!done()) advance();
  }

  double log_evidence(Index scale = 0) const { return population_.clouds[scale].log_evidence; }
  // How many more filters, with other seeds, the error needs: none unless this one collapsed.
  int repeats_needed() const { return error_.repeats(); }
  // The likely distance to the exact log evidence, given the log evidence of those filters.
  double log_evidence_error(std::vector<double> repeats = {}) const {
    repeats.push_back(log_evidence());
    return error_.value(repeats);
  }
  const std::vector<ObservationReport>& reports() const { return reports_; }
  // Why the first particle was lost in the latest stage, if it was.
  Failure failure() const { return failure_; }
  const Cloud& cloud() const { return population_.clouds.front(); }

  // Writes the parameters of the equally weighted final particles, (parameters, particles), and
  // returns how many sets are distinct.
  Index final_parameters(double* draws);

 private:
  friend class detail::FilterSlices;

  void check(const Points& parameters, const std::vector<double>& scales) const {
    require(!plan_.needs.better_solution && hyperparameters(plan_.error) == 0,
            "the particle filter takes NoError, or MarkovError with a fixed shape");
    require(settings_.particles >= 1 && settings_.particles <= kMaxParticles,
            "particles must be from 1 to 2,000,000,000");
    require(parameters.dimension == plan_.dimension(),
            "the filter needs a value for each parameter");
    require(
        parameters.count == 1 || (parameters.count == settings_.particles && scales.size() == 1),
        "the filter needs one set of parameters, or one for each particle and a single scale");
  }

  Cloud& first() { return population_.clouds.front(); }
  Index chunks() const { return divide_up(settings_.particles, kChunk); }

  void propagate_and_weigh();
  void finish_row();

  void expect_resampling() {
    for (Cloud& cloud : population_.clouds)
      cloud.weights.expect_resampling(should_resample(kInfinity));
  }

  bool should_resample(double effective_size) const {
    const auto& rows = plan_.problem.experiments[stage_.experiment].observations.rows;
    const bool is_last =
        stage_.leg + 1 == Index(rows.size()) && stage_.experiment + 1 == Index(plan_.grids.size());
    if (is_last) return true;
    if (rows[stage_.leg].measurements.empty()) return false;
    return settings_.ess_threshold >= 1 ||
           effective_size <= settings_.ess_threshold * double(settings_.particles);
  }

  void resample(Cloud& cloud) {
    const std::uint64_t key = derive_key(settings_.seed, Purpose::resampling, stage_.row);
    resampler_.resample(cloud.weights, key, workers_, cloud.ancestors.data());
    if (&cloud != &first()) return;
    error_.resampled(cloud.ancestors.data());
    if (stage_.ancestry) stage_.ancestry->record_resampling(stage_.row, cloud.ancestors.data());
  }

  void move_to_next_row() {
    ++stage_.row;
    if (++stage_.leg < Index(plan_.grids[stage_.experiment].legs.size())) return;
    stage_.leg = 0;
    stage_.key = derive_key(settings_.seed, Purpose::multiplier, ++stage_.experiment);
    for (auto& mover : movers_) mover.reset();
  }

  const Plan& plan_;
  const FilterSettings settings_;
  Workers& workers_;
  FilterPopulation population_;
  Resampler resampler_;
  detail::Motion motion_;
  std::vector<std::unique_ptr<detail::Mover>> movers_;  // for each thread
  FilterStage stage_;
  std::vector<ObservationReport> reports_;
  detail::EvidenceError error_{1};
  Failure failure_;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY ParticleFilter::ParticleFilter(const Plan& plan, Points parameters,
                                            const FilterSettings& settings, Workers& workers,
                                            std::vector<double> scales, detail::Motion motion)
    : plan_(plan),
      settings_(settings),
      workers_(workers),
      resampler_(settings.resampling),
      motion_(std::move(motion)),
      movers_(workers.threads()) {
  const MarkovError* markov = plan.markov();
  if (scales.empty()) scales = {markov ? markov->scale_for(markov->shape) : 0.0};
  check(parameters, scales);
  error_ = detail::EvidenceError(settings.particles);
  const bool off_grid = std::any_of(plan.grids.begin(), plan.grids.end(),
                                    [](const TimeGrid& grid) { return grid.any_off_grid(); });
  population_.parameters = parameters;
  population_.particles = settings.particles;
  if (!plan.noise_particles()) {
    population_.kept_rows = plan.problem.states() * (off_grid ? 2 : 1);
    motion_ = {markov ? population_.kept_rows : 0,
               [&plan](Index experiment, FilterPopulation& all) {
                 return std::make_unique<Propagator>(plan, experiment, all);
               }};
  } else if (!motion_.mover_for) {
    motion_ = detail::particle_methods_of(plan.problem).motion(plan, parameters);
  }
  for (Rows* x : {&population_.x, &population_.old_x}) {
    x->reshape(population_.kept_rows, divide_up(parameters.count, kPack));
  }
  for (double scale : scales) {
    population_.clouds.emplace_back(scale, settings.particles, motion_.rows,
                                    !population_.shares_one_solve());
  }
  stage_.key = derive_key(settings.seed, Purpose::multiplier);
}

ODEVAR_ENTRY void ParticleFilter::advance() {
  require(!done(), "the filter has finished");
  expect_resampling();
  propagate_and_weigh();
  finish_row();
}

ODEVAR_ENTRY void ParticleFilter::propagate_and_weigh() {
  std::swap(population_.x, population_.old_x);
  for (Cloud& cloud : population_.clouds) cloud.begin_generation();
  // A thread takes a few chunks in a row, so that it can fetch the next while it works on one.
  const Index run = std::clamp<Index>(chunks() / (16 * workers_.threads()), 1, 8);
  workers_.for_each(divide_up(chunks(), run), [&](Index task, int thread) {
    std::unique_ptr<detail::Mover>& mover = movers_[thread];
    if (!mover) mover = motion_.mover_for(stage_.experiment, population_);
    for (Index chunk = task * run; chunk < std::min(chunks(), (task + 1) * run); ++chunk) {
      const Failure failure = mover->run(stage_, chunk);
      if (chunk == 0) failure_ = failure;
    }
  });
}

ODEVAR_ENTRY void ParticleFilter::finish_row() {
  for (Cloud& cloud : population_.clouds) {
    if (!cloud.alive()) continue;
    const double share = cloud.weights.finish_update();
    cloud.log_evidence += share;
    if (&cloud == &first()) {
      reports_.push_back({share, cloud.weights.effective_size(), cloud.weights.lost()});
      if (cloud.alive()) error_.weighed(cloud.weights);
    }
    cloud.resampled = cloud.alive() && should_resample(cloud.weights.effective_size());
    if (cloud.resampled) resample(cloud);
  }
  move_to_next_row();
}

ODEVAR_ENTRY Index ParticleFilter::final_parameters(double* draws) {
  require(done() && first().alive(), "the filter has no final particles");
  const Points& points = population_.parameters;
  const auto origin = [&](Index i) {
    return population_.shares_one_solve() ? 0 : first().origins[first().parent(i)];
  };
  std::atomic<Index> distinct{0};
  workers_.for_each(chunks(), [&](Index chunk, int) {
    Index new_here = 0;
    for (Index i = chunk * kChunk; i < chunk * kChunk + first().weights.chunk_size(chunk); ++i) {
      new_here += i == 0 || origin(i) != origin(i - 1);
      for (Index k = 0; k < points.dimension; ++k)
        draws[k * settings_.particles + i] = points(k, origin(i));
    }
    distinct += new_here;
  });
  return distinct;
}

ODEVAR_ENTRY ParticleFilter::~ParticleFilter() = default;
#endif

}  // namespace odevar
