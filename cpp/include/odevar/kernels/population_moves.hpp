// Metropolis moves of a population, in coordinates that its normals make nearly independent: the
// shared unknowns, and each subject's residuals from its normal. Each move solves every subject.
#pragma once

#include "odevar/kernels/hierarchy.hpp"
#include "odevar/kernels/kernel.hpp"
#include "odevar/proposals/proposal_fit.hpp"

namespace odevar::detail {

class PopulationMoves {
 public:
  PopulationMoves(Hierarchy& of, Index count)
      : hierarchy(of), chains(of.cohort(count)), trial_(of.cohort(count)) {}

  Hierarchy& hierarchy;
  Cohort chains;
  // For each half of the chains, one that is fitted to the other half.
  std::array<Proposal, 2> proposals;

  // Where a tuning keeps its numbers. Each subject's step comes after these.
  enum { kShort, kSome, kCost, kSubjects };

  Tuning first_tuning() const { return Tuning(kSubjects + hierarchy.subjects(), 1.0); }

  // Fits the sites to the chains, and what the sites miss to them and to these earlier free points.
  void fit_subjects(const Eigen::VectorXd& sds, const std::vector<Points>& earlier) {
    hierarchy.fit_sites(chains, sds);
    const Index count = chains.count();
    residuals_.clear();
    for (const SubjectGeometry& each : hierarchy.geometry)
      residuals_.emplace_back(each.size(), Index(earlier.size() + 1) * count);
    for (std::size_t t = 0; t <= earlier.size(); ++t) {
      if (t > 0) hierarchy.load(earlier[t - 1], trial_);
      Cohort& seen = t > 0 ? trial_ : chains;
      hierarchy.find_normals(seen, Guide::site);
      hierarchy.for_subjects([&](Index i) {
        for (Index p = 0; p < seen.packs(); ++p) {
          const Student::Point x = seen.subjects[i].residuals(p);
          for (std::size_t j = 0; j < x.size(); ++j)
            x[j].store(residuals_[i].row(j) + t * count + p * kPack);
        }
      });
    }
    spreads_.resize(residuals_.size());
    // No variance is below the inverse of the mean curvature (Cramer and Rao).
    hierarchy.for_subjects(
        [&](Index i) { spreads_[i] = Student::fitted(residuals_[i].points(), 1); });
  }

  // Of a subject's residuals.
  Student spread_of(Index i, Guide guide) const {
    return guide == Guide::site ? spreads_[i] : Student::standard(spreads_[i].size());
  }

  const Sets& residuals_of(Index i) const { return residuals_[i]; }

  // The chains' normals must be those of the guide. The shared unknowns are the slower, so they
  // move twice, unless following the model makes that dear.
  void sweep(Guide guide, std::uint64_t seed, Index number, Tuning& tuning) {
    constexpr double kLongestStride = 3;  // at which all proposals are fresh draws
    for (const int kind : {kShort, kSome}) {
      const std::uint64_t key = derive_key(seed, Purpose::move, 2 * number + kind);
      const bool is_due = kind == number % 2;
      if (is_due || guide == Guide::model) move_subjects(guide, key, &tuning[kSubjects]);
      if (hierarchy.shared() > 0 && (is_due || guide == Guide::site))
        adapt(tuning[kind], move_shared(guide, key, kind, tuning[kind]), kLongestStride);
    }
  }

 private:
  static void adapt(double& step, double acceptance, double longest) {
    constexpr double kWanted = 0.3;
    step = std::clamp(step * std::exp(acceptance - kWanted), 1e-6, longest);
  }

  // Given the shared unknowns the subjects are independent, so each is accepted by itself.
  void move_subjects(Guide guide, std::uint64_t key, double* steps) {
    constexpr double kJitter = 0.6;  // of the log of a step, as no one size suits a whole posterior
    std::vector<Rows> bars(hierarchy.subjects());
    std::vector<double> widest(bars.size());
    hierarchy.for_subjects([&](Index i) {
      const SubjectChains& now = chains.subjects[i];
      const Student spread = spread_of(i, guide);
      widest[i] = spread.size() > 0 ? spread.widths.maxCoeff() : 1;
      bars[i].reshape(1, chains.packs());
      for (Index p = 0; p < chains.packs(); ++p) {
        RandomStream random(derive_key(key, Purpose::move, i), p * kPack);
        Student::Point x = now.residuals(p), leapt = x;
        Pack correction = spread.move(steps[i] * exp(kJitter * random.normal()), random, x);
        if (guide == Guide::site) correction = where(leap(i, random, leapt, x), 0.0, correction);
        trial_.subjects[i].set_residuals(std::move(x), p, now.normal);
        bars[i][0][p] = log(random.uniform()) - correction;
      }
    });
    hierarchy.solve(chains.shared.values, trial_.subjects);
    hierarchy.for_subjects([&](Index i) {
      SubjectChains &now = chains.subjects[i], &tried = trial_.subjects[i];
      Masks taken(chains.packs());
      for (Index p = 0; p < chains.packs(); ++p)
        taken[p] = tried.height(p) - now.height(p) > bars[i][0][p];
      copy_where(taken, tried.scores, now.scores);
      copy_where(taken, tried.log_likelihood, now.log_likelihood);
      adapt(steps[i], share_of(taken), 3 * widest[i]);
    });
  }

  // In some chains, replaces `x` by `from` plus the gap between two earlier residuals (ter Braak
  // and Vrugt 2008). That crosses between a subject's own modes. Returns which.
  Mask leap(Index i, RandomStream& random, const Student::Point& from, Student::Point& x) const {
    constexpr double kShare = 0.1;
    const Sets& earlier = residuals_[i];
    const Mask leaps = random.uniform() < kShare;
    const auto [first, second] = random.uniform_pair();
    for (std::size_t j = 0; j < x.size() && any(leaps); ++j) {
      const auto pick = [&](double u) { return earlier.row(j)[Index(u * double(earlier.count))]; };
      x[j] = where(leaps, from[j] + map_lanes(first, pick) - map_lanes(second, pick), x[j]);
    }
    return leaps;
  }

  // Each subject keeps its residuals, and so goes along. What that costs in density falls with the
  // square of the step, as fast as the subjects grow in number.
  double move_shared(Guide guide, std::uint64_t key, int kind, double usual) {
    const Index packs = chains.packs();
    Rows bars = propose_shared(key, kind, usual);
    hierarchy.constrain(trial_.shared);
    trial_.shared.replace_impossible(chains.shared);
    hierarchy.find_normals(trial_, guide);
    Rows gains(hierarchy.subjects(), packs);
    hierarchy.for_subjects([&](Index i) {
      SubjectChains &now = chains.subjects[i], &tried = trial_.subjects[i];
      for (Index p = 0; p < packs; ++p) {
        tried.set_residuals(now.residuals(p), p, tried.normal);
        gains[i][p] = tried.normal.log_volume(p) - now.normal.log_volume(p) - now.height(p);
      }
    });
    hierarchy.solve(trial_.shared.values, trial_.subjects);
    Masks taken(packs);
    for (Index p = 0; p < packs; ++p) {
      Pack gain = trial_.shared.log_prior[0][p] - chains.shared.log_prior[0][p];
      for (Index i = 0; i < gains.count(); ++i) gain += gains[i][p] + trial_.subjects[i].height(p);
      taken[p] = gain > bars[0][p];
    }
    for (const auto part : {&SharedRows::free, &SharedRows::values, &SharedRows::log_prior})
      copy_where(taken, trial_.shared.*part, chains.shared.*part);
    hierarchy.for_subjects([&](Index i) {
      SubjectChains &now = chains.subjects[i], &tried = trial_.subjects[i];
      copy_where(taken, tried.scores, now.scores);
      copy_where(taken, tried.log_likelihood, now.log_likelihood);
      copy_where(taken, tried.normal.centre, now.normal.centre);
      copy_where(taken, tried.normal.factor, now.normal.factor);
    });
    return share_of(taken);
  }

  // A short step in all coordinates, or a whole one in some. Returns what each must gain.
  Rows propose_shared(std::uint64_t key, int kind, double usual) {
    // Plain random walks, which go on where the proposal has no mass, as in a funnel's neck.
    constexpr double kWalkingShare = 0.1;
    const Index d = hierarchy.shared(), count = chains.count();
    Rows bars(1, chains.packs());
    Buffer<Tile> x(d), from(d), to(d);
    for (Index first = 0; first < count; first += kTile) {
      const double size = std::min(usual * std::exp2(2 * chance(key, first) - 1.5), 1.0);
      for (Index k = 0; k < d; ++k) load(lanes(chains.shared.free[k]) + first, x[k]);
      Proposer proposer(proposals[2 * first >= count], d);
      Tile bar = thresholds(key, first);
      if (chance(~key, first) < kWalkingShare) {
        proposer.draw(key, first, from.data());
        proposer.draw(scramble(key), first, to.data());
        const double reach = size / std::sqrt(double(d));
        for (Index k = 0; k < d; ++k)
          for_tile([&](int p) { x[k][p] += reach * (to[k][p] - from[k][p]); });
      } else {
        const auto stride = kind == kShort ? Proposer::Stride{size, 1} : Proposer::Stride{1, size};
        const Proposer::Densities log_q = proposer.propose(key, first, stride, x.data());
        for_tile([&](int p) { bar[p] += log_q.after[p] - log_q.before[p]; });
      }
      for (Index k = 0; k < d; ++k) store(x[k], lanes(trial_.shared.free[k]) + first);
      store(bar, lanes(bars[0]) + first);
    }
    return bars;
  }

  static double share_of(const Masks& masks) {
    double count = 0;
    for (const Mask mask : masks) count += __builtin_popcount(lanes_of(mask));
    return count / double(masks.size() * kPack);
  }

  Cohort trial_;
  std::vector<Sets> residuals_;  // of each subject, under its site
  std::vector<Student> spreads_;
};

}  // namespace odevar::detail
