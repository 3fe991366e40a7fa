// The summits of a likelihood that particles estimate: iterated filtering from dispersed starts,
// and then response surfaces from where the best of them end.
#pragma once

#include "odevar/fitting/filter_jobs.hpp"
#include "odevar/fitting/guess.hpp"
#include "odevar/fitting/sampling.hpp"
#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/sorting.hpp"
#include "odevar/optimize/response_surface.hpp"

namespace odevar::detail {

enum class NoisyObjective {
  likelihood,
  posterior,
  free_posterior
};  // the last as the sampler sees it

// Between the priors' free coordinates and their values.
struct FreeScale {
  const Priors priors;
  const Eigen::VectorXd widths = spread_of(priors).covariance.diagonal().cwiseSqrt() / 0.8;

  Sets values_of(const Eigen::MatrixXd& points) const {
    std::vector<Eigen::VectorXd> columns;
    for (Index i = 0; i < points.cols(); ++i) columns.push_back(points.col(i));
    return values_at(priors, columns);
  }

  // Of the values with respect to the free coordinates.
  Eigen::VectorXd slopes_at(const Eigen::VectorXd& at) const {
    Eigen::VectorXd slopes(at.size());
    for (Index k = 0; k < at.size(); ++k) {
      const double h = 1e-4 * widths[k];
      Pack unused = 0.0;
      const Prior& prior = priors.each[k];
      slopes[k] =
          (prior.constrain(at[k] + h, unused) - prior.constrain(at[k] - h, unused))[0] / (2 * h);
    }
    return slopes;
  }
};

class NoisySearch {
 public:
  // Where one start ended.
  struct End {
    Hill hill;
    bool is_summit = false;  // it was climbed to the top, and is no earlier one
  };

  NoisySearch(const Sampling& sampling, const SolverRequest& solver, NoisyObjective objective)
      : scale{sampling.own_priors()}, sampling_(sampling), solver_(solver), objective_(objective) {
    surface_.estimate = [this](const Eigen::MatrixXd& points, int particles, std::uint64_t key) {
      const Sets found = run({solver_, particles, 0, {}, key, 0, scale.values_of(points)});
      const Index rows = found.dimension - 2;
      Eigen::MatrixXd shares(rows, found.count);
      for (Index i = 0; i < shares.size(); ++i)
        shares(i / found.count, i % found.count) = found.values[i];
      most_steps = *std::max_element(found.row(rows + 1), found.row(rows + 2));
      return ResponseSurface::Estimates{
          shares, std::accumulate(found.row(rows), found.row(rows + 1), 0.0) / double(found.count)};
    };
    surface_.log_prior = [this](const Eigen::MatrixXd& points) { return log_prior(points); };
    surface_.widths = scale.widths;
    // A guess for the sampler may be rough, and an optimum may not.
    surface_.work_of_round = objective == NoisyObjective::free_posterior ? 2e7 : 4e8;
  }
  NoisySearch(const NoisySearch&) = delete;

  const FreeScale scale;
  double most_steps = 0;  // of a particle, in the latest estimates
  ResponseSurface& surface() { return surface_; }

  // From the sampling's hints, and from so many draws. The best come first.
  std::vector<End> search(Index draws) {
    std::vector<End> ends;
    for (Hill& hill : filtered(draws)) ends.push_back({std::move(hill)});
    const auto is_higher = [](const End& a, const End& b) {
      return a.is_summit != b.is_summit && a.hill.height == b.hill.height
                 ? a.is_summit
                 : a.hill.height > b.hill.height;
    };
    sort_stably(ends, is_higher);
    const double most_work =
        objective_ == NoisyObjective::free_posterior ? kSearchWork / 3 : kSearchWork;
    for (auto end = ends.begin(); end != ends.end(); ++end) {
      const auto joined = [&](const Hill& hill) {
        return std::find_if(ends.begin(), end, [&](const End& earlier) {
          return earlier.is_summit && holds(earlier.hill, hill.at);
        });
      };
      if (spent_ < most_work) {
        climb(end->hill, "hill " + std::to_string(end - ends.begin()),
              [&](const Hill& hill) { return joined(hill) != end; });
        end->is_summit = end->hill.height > -kInfinity && end->hill.curvature.size() > 0;
      }
      if (const auto other = joined(end->hill); other != end) *end = {other->hill};
    }
    sort_stably(ends, is_higher);
    return ends;
  }

  // Until it is at rest, or `may_stop`. Each round is kept under the name.
  void climb(Hill& hill, const std::string& name,
             const std::function<bool(const Hill&)>& may_stop) {
    const double most_rounds = 20 + 1.5 * double(hill.root.cols());
    std::uint64_t key = sampling_.settings.seed;
    for (const char letter : name) key = scramble(key + std::uint64_t(letter));
    surface_.work = 0;
    if (const auto kept = recall(name)) {
      const double* next = kept->data();
      restore(hill, next, next + kept->size());
      surface_.work = kept->back();
    }
    while (!hill.is_at_rest && !hill.is_lost && hill.rounds < most_rounds && !may_stop(hill)) {
      surface_.climb(hill, key);
      std::vector<double> numbers;
      store(hill, numbers);
      numbers.push_back(surface_.work);
      remember(name, numbers);
    }
    if (!may_stop(hill)) surface_.appraise(hill, key);
    spent_ += surface_.work;
  }

  Eigen::VectorXd log_prior(const Eigen::MatrixXd& points) const {
    Eigen::VectorXd densities = Eigen::VectorXd::Zero(points.cols());
    if (objective_ == NoisyObjective::likelihood) return densities;
    for (Index i = 0; i < points.cols(); ++i) {
      Pack sum = 0.0;
      for (Index k = 0; k < points.rows(); ++k) {
        scale.priors.each[k].constrain(points(k, i), sum);
        sum += scale.priors.each[k].log_normaliser();
      }
      densities[i] = sum[0];
      if (objective_ == NoisyObjective::posterior)
        densities[i] -= scale.slopes_at(points.col(i)).array().abs().max(1e-300).log().sum();
    }
    if (scale.priors.any_external())
      scale.priors.add_external_density(0, scale.values_of(points).points(), densities.data());
    return densities;
  }

 private:
  Sets run(FilterJob job) const {
    job.widths.assign(surface_.widths.begin(), surface_.widths.end());
    return sampling_.filter_jobs
               ? sampling_.filter_jobs(job)
               : run_filter_job(sampling_.problem, scale.priors.each, job, sampling_.workers);
  }

  // The hints, and the draws that a small filter follows furthest and best.
  Sets starts(Index draws) const {
    constexpr Index kTriedForEach = 8, kParticles = 64;
    const Sets tried = sampling_.prior_draws(std::max<Index>(kTriedForEach * draws, 1));
    const Sets found = run({solver_, kParticles, 0, {}, sampling_.settings.seed, 0, tried});
    std::vector<std::pair<Index, double>> merits(tried.count);
    for (Index i = 0; i < (found.dimension - 2) * tried.count; ++i) {
      if (!(found.values[i] > -kInfinity)) continue;
      ++merits[i % tried.count].first;
      merits[i % tried.count].second += found.values[i];
    }
    std::vector<Index> ranked = spaced(tried.count, tried.count);
    sort_stably(ranked, [&](Index a, Index b) { return merits[a] > merits[b]; });
    const Index hints = Index(sampling_.hints.size());
    ranked.resize(draws);
    ranked.insert(ranked.begin(), hints, 0);
    Sets chosen = select(tried.points(), ranked);
    for (Index i = 0; i < hints * chosen.dimension; ++i) {
      const double value = sampling_.hints[i % hints].at(i / hints);
      if (!std::isnan(value)) chosen.row(i / hints)[i % hints] = value;
    }
    return chosen;
  }

  std::vector<Hill> filtered(Index draws) {
    constexpr double kLeastWidth = 1e-4;  // of the prior's
    const Index d = scale.priors.size();
    std::vector<Hill> hills;
    if (const auto kept = recall("swarms")) {
      for (const double *next = kept->data(), *end = next + kept->size(); next < end;)
        restore(hills.emplace_back(), next, end);
      return hills;
    }
    // More unknowns need more passes, and more particles to choose among.
    const Sets swarms = run({solver_,
                             d > 4 ? 1024 : 512,
                             int(12 + 3 * d),
                             {},
                             derive_key(sampling_.settings.seed, Purpose::move),
                             0,
                             starts(draws)});
    std::vector<double> numbers;
    for (Index i = 0; i < swarms.count; ++i) {
      Hill& hill = hills.emplace_back(Hill{Eigen::VectorXd(d), Eigen::MatrixXd::Zero(d, d)});
      for (Index k = 0; k < d; ++k) {
        hill.at[k] = swarms.row(k)[i];
        hill.root(k, k) = std::max(swarms.row(d + k)[i], kLeastWidth * surface_.widths[k]);
      }
      surface_.appraise(hill, derive_key(sampling_.settings.seed, Purpose::smoother, i));
      store(hill, numbers);
    }
    remember("swarms", numbers);
    return hills;
  }

  // Whether a point lies in the bulk of a hill.
  static bool holds(const Hill& hill, const Eigen::VectorXd& at) {
    const Eigen::VectorXd gap = at - hill.at;
    const Eigen::VectorXd scaled = Cholesky(outer(hill.root, hill.root)).solve(gap);
    return gap.dot(scaled) < double(at.size() + 2);
  }

  template <class AnyHill, class Number, class Matrix>
  static void for_fields(AnyHill& hill, Number number, Matrix matrix) {
    for (auto* each :
         {&hill.height, &hill.log_likelihood, &hill.variance, &hill.particles, &hill.rounds})
      number(*each);
    for (auto* each : {&hill.is_at_rest, &hill.is_lost}) number(*each);
    for (auto* each : {&hill.at, &hill.before}) matrix(*each);
    for (auto* each : {&hill.root, &hill.curvature, &hill.prior_curvature}) matrix(*each);
  }

  static void store(const Hill& hill, std::vector<double>& numbers) {
    for_fields(
        hill, [&](double number) { numbers.push_back(number); },
        [&](const auto& matrix) {
          numbers.insert(numbers.end(), {double(matrix.rows()), double(matrix.cols())});
          numbers.insert(numbers.end(), matrix.data(), matrix.data() + matrix.size());
        });
  }

  void restore(Hill& hill, const double*& next, const double* end) const {
    const auto take = [&] {
      require(next < end, "the saved state is damaged");
      return *next++;
    };
    for_fields(
        hill, [&](auto& number) { number = take(); },
        [&](auto& matrix) {
          const double rows = take(), columns = take(), d = double(scale.priors.size());
          require(rows >= 0 && rows <= d && columns >= 0 &&
                      (matrix.IsVectorAtCompileTime ? columns == 1 : columns <= d),
                  "the saved state is damaged");
          matrix.resize(Index(rows), Index(columns));
          for (Index i = 0; i < matrix.size(); ++i) matrix.data()[i] = take();
        });
    require(hill.at.size() == scale.priors.size() && hill.root.rows() == scale.priors.size(),
            "the saved state is damaged");
  }

  Run run_named(const std::string& name) const {
    return sampling_.run_of(solver_, NoiseParticles{}, name);
  }
  std::optional<std::vector<double>> recall(const std::string& name) const {
    return sampling_.hooks.recall ? sampling_.hooks.recall(run_named(name)) : std::nullopt;
  }
  void remember(const std::string& name, const std::vector<double>& numbers) const {
    if (sampling_.hooks.remember) sampling_.hooks.remember(run_named(name), numbers);
  }

  const Sampling& sampling_;
  const SolverRequest solver_;
  const NoisyObjective objective_;
  ResponseSurface surface_;
  double spent_ = 0;
};

}  // namespace odevar::detail
