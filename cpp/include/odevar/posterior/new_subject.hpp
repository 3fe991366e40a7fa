// The effects of a subject that was not in the fit, given its own data.
//
// Sequential Monte Carlo tempers from the fit's draws and the effects' prior. A particle is one of
// those draws with the effects' normal scores, so nothing is approximated by a normal distribution,
// and the fit's own subjects are never solved again.
#pragma once

#include <numeric>

#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/parts.hpp"
#include "odevar/particles/resampling.hpp"
#include "odevar/posterior/local_normals.hpp"
#include "odevar/posterior/quantiles.hpp"
#include "odevar/problem/sets.hpp"

namespace odevar::detail {

struct NewSubjects {
  std::vector<Index> origins;  // which of the fit's draws each has
  Sets scores;
};

struct ConditionedSubjects {
  NewSubjects draws;             // in a random order; none if no particle can give the data
  double effective_origins = 0;  // of the fit's draws
  bool is_settled = false;       // the particles moved far enough at every stage
};

// Writes the log likelihood of the subject's data for each. A random one must be unbiased, and draw
// from the key.
using NewSubjectLikelihood = std::function<void(const NewSubjects&, std::uint64_t key, double*)>;

// `shared` holds the fit's draws, or the best fit alone.
ODEVAR_ENTRY ConditionedSubjects condition_new_subject(Points shared, Index effects, Index count,
                                                       std::uint64_t seed,
                                                       const NewSubjectLikelihood& likelihood);

#if ODEVAR_DEFINES(OPTIMIZE)
class NewSubjectSampler {
 public:
  NewSubjectSampler(Points shared, Index effects, Index count, std::uint64_t seed,
                    const NewSubjectLikelihood& likelihood)
      : likelihood_(likelihood),
        size_(effects),
        count_(count),
        features_(standardised(shared)),
        chances_(seed),
        at_{chances_.below(shared.count, count), Sets(effects, count)} {
    at_.scores.values = chances_.normal(effects * count);
    log_likelihood_ = evaluate(at_);
  }

  ConditionedSubjects run() {
    const double first = weights_for(0).effective_size();
    if (first == 0) return {};
    bool is_settled = first >= kSurvivorsForEachScore * double(size_ + 1);
    for (int stage = 1; power_ < 1; ++stage) {
      is_settled &= stage < kMostStages;
      const double next = stage < kMostStages ? next_power() : 1;
      resample(weights_for(next - power_));
      power_ = next;
      is_settled &= spread_out(power_ < 1 ? 1 : kLastTravel);
    }
    shuffle();
    std::vector<double> copies(features_.cols());
    for (const Index origin : at_.origins) ++copies[origin];
    const double squares = std::inner_product(copies.begin(), copies.end(), copies.begin(), 0.0);
    return {std::move(at_), double(count_) * double(count_) / squares, is_settled};
  }

 private:
  static constexpr int kMostStages = 60, kMostRounds = 100;
  static constexpr double kSurvivorsForEachScore = 10;  // fewer cannot show the posterior's shape
  // A travel of 1 is as far as a fresh draw would go.
  static constexpr double kLastTravel = 2, kShareTravelled = 0.9;

  // As columns. The first feature is 1.
  static Eigen::MatrixXd standardised(Points shared) {
    Eigen::MatrixXd features = Eigen::MatrixXd::Ones(1 + shared.dimension, shared.count);
    for (Index k = 0; k < shared.dimension; ++k) {
      Eigen::VectorXd gaps(shared.count);
      for (Index i = 0; i < shared.count; ++i) gaps[i] = shared(k, i) - shared(k, 0);
      gaps.array() -= gaps.mean();
      gaps.normalize();
      for (Index i = 0; i < shared.count; ++i)
        features(1 + k, i) = gaps[i] * std::sqrt(double(shared.count));
    }
    return features;
  }

  std::vector<double> evaluate(const NewSubjects& subjects) {
    std::vector<double> values(count_);
    likelihood_(subjects, chances_.key(), values.data());
    for (double& value : values) value = std::isfinite(value) ? value : -kInfinity;
    return values;
  }

  Weights weights_for(double rise) const {
    std::vector<double> factors(round_up(count_, kPack));
    for (Index i = 0; i < count_; ++i) factors[i] = rise * log_likelihood_[i];
    Weights weights(count_);
    weights.update_all(factors.data());
    return weights;
  }

  // At which half of the living particles are effective. The rise is sought on a log scale.
  double next_power() const {
    constexpr double kLogLeastRise = -200;
    const double wanted = 0.5 * weights_for(0).effective_size(), rest = 1 - power_;
    if (weights_for(rest).effective_size() >= wanted) return 1;
    double low = kLogLeastRise, high = 0;
    while (high - low > 0.01) {
      const double middle = (low + high) / 2;
      (weights_for(rest * std::exp(middle)).effective_size() >= wanted ? low : high) = middle;
    }
    return power_ + rest * std::exp(low);
  }

  void keep(const std::vector<Index>& which) {
    std::vector<Index> origins;
    for (const Index i : which) origins.push_back(at_.origins[i]);
    at_ = {std::move(origins), select(at_.scores.points(), which)};
    log_likelihood_ = select(log_likelihood_, which);
  }

  void resample(Weights weights) {
    std::vector<Ancestor> ancestors(count_);
    Workers serial;
    Resampler().resample(weights, chances_.key(), serial, ancestors.data());
    keep({ancestors.begin(), ancestors.end()});
  }

  void shuffle() {
    std::vector<Index> order(count_);
    std::iota(order.begin(), order.end(), 0);
    const std::vector<double> shares = chances_.uniform(count_);
    for (Index i = count_ - 1; i > 0; --i)
      std::swap(order[i], order[std::min(Index(shares[i] * double(i + 1)), i)]);
    keep(order);
  }

  // False if the particles did not get so far.
  bool spread_out(double wanted) {
    travel_.assign(count_, 0.0);
    for (int round = 0; round < kMostRounds; ++round) {
      regress();
      draw_afresh();
      if (size_ > 0) step_by_differences();
      if (size_ > 0 && features_.cols() > 1) change_origins();
      double sum = 0;
      for (const double travel : travel_) sum += std::min(travel, wanted);
      if (sum >= kShareTravelled * wanted * double(count_)) return true;
    }
    return false;
  }

  // Rich data fix a subject's values, so its scores must move with the shared unknowns. Every move
  // keeps to this regression of the one on the other.
  void regress() {
    constexpr double kRidge = 1e-3;
    Eigen::MatrixXd x(count_, features_.rows()), y(count_, size_);
    for (Index i = 0; i < count_; ++i) {
      for (Index k = 0; k < x.cols(); ++k) x(i, k) = features_(k, at_.origins[i]);
      for (Index k = 0; k < size_; ++k) y(i, k) = at_.scores.row(k)[i];
    }
    Eigen::MatrixXd gram = inner(x, x);
    for (Index k = 1; k < x.cols(); ++k) gram(k, k) += kRidge * double(count_);
    centres_ = inner(Cholesky(gram).solve(inner(x, y)), features_);
  }

  double gap(const NewSubjects& of, Index k, Index i) const {
    return of.scores.row(k)[i] - centres_(k, of.origins[i]);
  }

  double log_prior(const NewSubjects& of, Index i) const {
    double sum = 0;
    for (Index k = 0; k < size_; ++k) sum -= 0.5 * of.scores.row(k)[i] * of.scores.row(k)[i];
    return sum;
  }

  // An independence move. A share of it is the prior, which bounds the weights in the tails.
  // Copies of a particle lie side by side, so each half takes its proposal from the other: one that
  // was fitted to a particle itself would drive it out of a thinly held arm.
  void draw_afresh() {
    constexpr double kPriorShare = 0.1;
    const Index half = count_ / 2;
    Eigen::MatrixXd gaps(size_, count_);
    for (Index i = 0; i < count_; ++i) {
      for (Index k = 0; k < size_; ++k) gaps(k, i) = gap(at_, k, i);
    }
    const LocalNormals halves[] = {{gaps.leftCols(half), chances_},
                                   {gaps.rightCols(count_ - half), chances_}};
    const std::vector<double> kinds = chances_.uniform(count_), parts = chances_.uniform(count_);
    const std::vector<double> normals = chances_.normal(size_ * count_);
    NewSubjects to{chances_.below(features_.cols(), count_), at_.scores};
    std::vector<double> log_odds(count_), x(size_);
    for (Index i = 0; i < count_; ++i) {
      const LocalNormals& fitted = halves[i < half];
      const auto log_proposal = [&](const NewSubjects& of) {
        for (Index k = 0; k < size_; ++k) x[k] = gap(of, k, i);
        return log_sum(std::log(1 - kPriorShare) + fitted.log_density(x.data()),
                       std::log(kPriorShare) + log_prior(of, i));
      };
      const double* own = normals.data() + i * size_;
      fitted.draw(parts[i], own, x.data());
      for (Index k = 0; k < size_; ++k)
        to.scores.row(k)[i] = kinds[i] < kPriorShare ? own[k] : centres_(k, to.origins[i]) + x[k];
      log_odds[i] = log_proposal(at_) - log_proposal(to);
    }
    for (const Index i : accepted(to, log_odds)) ++travel_[i];
  }

  // Differential evolution (ter Braak 2006). A whole difference crosses between separate modes.
  void step_by_differences() {
    constexpr double kWholeShare = 0.1, kBestAcceptance = 0.3;
    const std::vector<Index> pairs = chances_.below(count_, 2 * count_);
    std::vector<double> lengths = chances_.uniform(count_);
    NewSubjects to = at_;
    for (Index i = 0; i < count_; ++i) {
      lengths[i] = lengths[i] < kWholeShare ? 1 : step_ * (0.5 + lengths[i]);
      for (Index k = 0; k < size_; ++k)
        to.scores.row(k)[i] +=
            lengths[i] * (gap(at_, k, pairs[i]) - gap(at_, k, pairs[count_ + i]));
    }
    const std::vector<Index> moved = accepted(to, std::vector<double>(count_));
    for (const Index i : moved) travel_[i] += lengths[i] * lengths[i];
    step_ *= std::exp(double(moved.size()) / double(count_) - kBestAcceptance);
    step_ = std::min(step_, 1.0);
  }

  void change_origins() {
    NewSubjects to{chances_.below(features_.cols(), count_), at_.scores};
    for (Index i = 0; i < count_; ++i) {
      for (Index k = 0; k < size_; ++k)
        to.scores.row(k)[i] = centres_(k, to.origins[i]) + gap(at_, k, i);
    }
    accepted(to, std::vector<double>(count_));
  }

  // Metropolis and Hastings's test. `log_odds` is the proposal's part. Gives those that moved.
  std::vector<Index> accepted(const NewSubjects& to, const std::vector<double>& log_odds) {
    const std::vector<double> proposed = evaluate(to), shares = chances_.uniform(count_);
    const std::vector<Index> moved = those(count_, [&](Index i) {
      return std::log(shares[i]) < power_ * (proposed[i] - log_likelihood_[i]) + log_prior(to, i) -
                                       log_prior(at_, i) + log_odds[i];
    });
    for (const Index i : moved) {
      at_.origins[i] = to.origins[i];
      log_likelihood_[i] = proposed[i];
      for (Index k = 0; k < size_; ++k) at_.scores.row(k)[i] = to.scores.row(k)[i];
    }
    return moved;
  }

  const NewSubjectLikelihood& likelihood_;
  const Index size_, count_;
  const Eigen::MatrixXd features_;
  Chances chances_;
  NewSubjects at_;
  std::vector<double> log_likelihood_, travel_;
  Eigen::MatrixXd centres_;  // of the scores, for each of the fit's draws
  double power_ = 0, step_ = 0.5;
};

ODEVAR_ENTRY ConditionedSubjects condition_new_subject(Points shared, Index effects, Index count,
                                                       std::uint64_t seed,
                                                       const NewSubjectLikelihood& likelihood) {
  require(shared.count > 0 && effects >= 0 && count > 1 && count <= kMaxParticles,
          "a new subject needs draws of the shared unknowns, and particles");
  return NewSubjectSampler(shared, effects, count, seed, likelihood).run();
}
#endif

}  // namespace odevar::detail
