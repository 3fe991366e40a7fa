// A population's posterior in many chains at once: the shared unknowns in free coordinates, and
// each subject's normal scores.
#pragma once

#include "odevar/kernels/subject_normal.hpp"
#include "odevar/kernels/target.hpp"

namespace odevar::detail {

struct SubjectChains {
  Rows scores, log_likelihood;
  SubjectNormal normal;  // given the shared unknowns

  // Its part of the log density of the scores, without the normal's constant.
  Pack height(Index pack) const {
    Pack sum = log_likelihood[0][pack];
    for (Index j = 0; j < scores.count(); ++j) sum -= 0.5 * scores[j][pack] * scores[j][pack];
    return sum;
  }

  Student::Point residuals(Index pack) const {
    Student::Point x = point_in(scores, pack);
    normal.whiten(pack, x);
    return x;
  }
  void set_residuals(Student::Point x, Index pack, const SubjectNormal& under) {
    under.colour(pack, x);
    set_point(x, pack, scores);
  }
};

struct Cohort {
  SharedRows shared;
  std::vector<SubjectChains> subjects;

  Index packs() const { return shared.packs(); }
  Index count() const { return packs() * kPack; }
};

// The highest point that each chain's climb of one subject has solved.
struct Summits {
  Rows scores, height;

  // Returns the chains for which these scores are higher still.
  Masks raise(const Rows& log_likelihood, const Rows& at) {
    Masks rose(at.packs());
    for (Index p = 0; p < at.packs(); ++p) {
      Pack there = log_likelihood[0][p];
      for (Index j = 0; j < at.count(); ++j) there -= 0.5 * at[j][p] * at[j][p];
      rose[p] = there > height[0][p];
      height[0][p] = where(rose[p], there, height[0][p]);
    }
    copy_where(rose, at, scores);
    return rose;
  }

  // The normals are centred where the climbs would go next. This shortens each step that led down,
  // and takes back one that is long and would be left untried. Returns the chains that go on.
  std::vector<Index> hold_back(const Masks& rose, const std::vector<Index>& moving, double near,
                               bool is_last, SubjectNormal& normal) const {
    constexpr double kRetreat = 0.3;
    Rows squares(1, scores.packs());
    for (Index p = 0; p < scores.packs(); ++p)
      squares[0][p] = normal.squared_distance(p, point_in(scores, p));
    std::vector<Index> left;
    for (const Index c : moving) {
      const bool has_risen = lanes_of(rose[c / kPack]) >> (c % kPack) & 1;
      const bool is_near = !(squares.at(0, c) > near * near), goes_on = !is_near && !is_last;
      if (goes_on) left.push_back(c);
      if (has_risen && (goes_on || is_near)) continue;
      for (Index j = 0; j < normal.size(); ++j) {
        double& centre = normal.centre.at(j, c);
        centre = scores.at(j, c) + (goes_on ? kRetreat : 0) * (centre - scores.at(j, c));
      }
    }
    return left;
  }
};

// How each subject's normal is found: from its mean site, which takes no solve, or by following
// the model itself from there. Only that keeps to a subject that its data tie to a curve, as they
// do z in mu + omega * z.
enum class Guide { site, model };

class Hierarchy {
 public:
  // `shared` are the population's priors, and `of_error` the error model's.
  Hierarchy(const Population& population, Priors shared, Priors of_error, const Solver& solver,
            const ErrorModel& error, SolveSubjects solve, Workers& with)
      : workers(with), parts_{std::move(shared), std::move(of_error)}, solve_(std::move(solve)) {
    for (const Priors& part : parts_)
      priors.insert(priors.end(), part.each.begin(), part.each.end());
    for (const auto& subject : population.subjects()) {
      geometry.emplace_back(*subject, Plan(subject->problem, solver, error));
      effects += geometry.back().size();
    }
    sites_.resize(geometry.size());
    typical_.resize(geometry.size());
  }

  Workers& workers;
  std::vector<Prior> priors;  // of the shared unknowns
  std::vector<SubjectGeometry> geometry;
  Index effects = 0;  // of all subjects
  double solves = 0;  // so far, of an average subject
  // Which points of the shared unknowns the posterior is confined to. Empty means all.
  std::function<Mask(const Student::Point&)> region = {};

  Index shared() const { return Index(priors.size()); }
  Index subjects() const { return Index(geometry.size()); }

  void for_subjects(const std::function<void(Index)>& task) const {
    workers.for_each(subjects(), [&](Index i, int) { task(i); });
  }

  // With everything at 0.
  Cohort cohort(Index count) const {
    const Index packs = count / kPack;
    const auto zeros = [&](Index rows) {
      Rows made(rows, packs);
      made.fill(0.0);
      return made;
    };
    Cohort made{{zeros(shared()), zeros(shared()), zeros(1)}, {}};
    for (const SubjectGeometry& each : geometry) {
      made.subjects.push_back({zeros(each.size()), zeros(1), {}});
      made.subjects.back().normal.reset(each.size(), packs);
    }
    return made;
  }

  // From rows of the shared unknowns' free coordinates, and then of the scores. It solves nothing.
  void load(Points free, Cohort& chains) const {
    read(free, chains.shared.free, chains);
    constrain(chains.shared);
  }
  // The same from their values, which is enough for solve().
  void load_values(Points values, Cohort& chains) const {
    read(values, chains.shared.values, chains);
  }

  // As the sampler holds them, with the constants left out of the log prior.
  Particles particles(const Cohort& chains) const {
    const Index count = chains.count();
    Particles out(shared() + effects, count);
    double *free = out.free.data(), *values = out.values.data();
    const auto write = [&](const Rows& rows, double*& to) {
      to = std::copy_n(lanes(rows.data()), rows.count() * count, to);
    };
    write(chains.shared.free, free);
    write(chains.shared.values, values);
    std::copy_n(lanes(chains.shared.log_prior[0]), count, out.log_prior.data());
    for (const SubjectChains& subject : chains.subjects) {
      write(subject.scores, free);
      write(subject.scores, values);
      for (Index i = 0; i < count; ++i) {
        out.log_likelihood[i] += subject.log_likelihood.at(0, i);
        for (Index j = 0; j < subject.scores.count(); ++j)
          out.log_prior[i] -= 0.5 * subject.scores.at(j, i) * subject.scores.at(j, i);
      }
    }
    return out;
  }

  // Writes the values and the log prior, less its constants.
  void constrain(SharedRows& rows) const {
    for (Index p = 0; p < rows.packs(); ++p) {
      Pack sum = 0.0;
      for (Index k = 0; k < shared(); ++k)
        rows.values[k][p] = priors[k].constrain(rows.free[k][p], sum);
      rows.log_prior[0][p] = region ? where(region(point_in(rows.free, p)), sum, -kInfinity) : sum;
    }
    add_external_density(as_points(rows.values, rows.packs() * kPack), lanes(rows.log_prior[0]));
  }

  void add_external_density(Points values, double* sum) const {
    for (const Priors& part : parts_) {
      values.dimension = part.size();
      if (part.any_external()) part.add_external_density(part.first, values, sum);
      values.data += part.size() * values.stride;
    }
  }

  // Writes each subject's log likelihood.
  void solve(const Rows& shared_values, std::vector<SubjectChains>& chains) {
    std::vector<SubjectJob> jobs(chains.size());
    const Index count = shared_values.packs() * kPack;
    for_subjects([&](Index i) {
      jobs[i].sets = Sets(as_points(geometry[i].sets_at(shared_values, chains[i].scores), count));
    });
    answer(jobs);
    for (Index i = 0; i < subjects(); ++i)
      std::copy_n(jobs[i].answers.row(0), count, lanes(chains[i].log_likelihood[0]));
  }

  // Takes each subject's mean site over some of the chains. `sds` are about the shared unknowns'.
  void fit_sites(const Cohort& chains, const Eigen::VectorXd& sds) {
    constexpr double kGap = 1e-4;  // in sds
    const Index packs = chains.packs();
    SharedRows nudged{Rows(shared(), packs), Rows(shared(), packs), Rows(1, packs)};
    for (Index k = 0; k < shared(); ++k) {
      for (Index p = 0; p < packs; ++p)
        nudged.free[k][p] = chains.shared.free[k][p] + kGap * sds[k];
    }
    constrain(nudged);
    const std::vector<std::vector<Index>> some(subjects(), spaced(chains.count(), kSitePoints));
    std::vector<Site> sites = sites_at(chains, &nudged, some, false);
    for_subjects([&](Index i) {
      sites_[i] = sites[i].mean();
      typical_[i] = Student::fitted(as_points(chains.subjects[i].scores, chains.count()), 0).centre;
    });
  }

  // Of any shared unknown: the sum of the squares of how far one sd of it moves each subject's
  // site.
  double tightest_tie(const Eigen::VectorXd& sds) const {
    Eigen::VectorXd ties = Eigen::VectorXd::Zero(shared());
    for (Index i = 0; i < subjects(); ++i) geometry[i].add_ties(sites_[i], ties);
    return shared() == 0 ? 0 : ties.cwiseProduct(sds.cwiseAbs2()).maxCoeff();
  }

  // Writes the normals, which depend on the shared unknowns alone.
  void find_normals(Cohort& chains, Guide guide) {
    constexpr int kMostSteps = 8;
    constexpr double kNear = 1;  // in sds. Metropolis's test makes up for a rough normal
    const Masks every(chains.packs(), Pack(0.0) == 0.0);
    for_subjects([&](Index i) {
      SubjectNormal& normal = chains.subjects[i].normal;
      for (Index j = 0; j < normal.size(); ++j)
        std::fill_n(normal.centre[j], chains.packs(), Pack(typical_[i][j]));
      geometry[i].climb(sites_[i], chains.shared, every, kMostSteps, normal);
    });
    if (guide == Guide::model) follow(chains, kNear, kMostSteps);
  }

  // Takes the normals from where they are centred to the subjects' modes, by Gauss-Newton steps on
  // the model, until a step is shorter than `near` sds. Each chain and subject goes its own way.
  std::vector<Summits> follow(Cohort& chains, double near, int most_steps) {
    std::vector<Summits> best(subjects());
    std::vector<std::vector<Index>> moving(subjects());
    for (Index i = 0; i < subjects(); ++i) {
      best[i].scores.assign(chains.subjects[i].normal.centre);
      best[i].height.reshape(1, chains.packs());
      best[i].height.fill(-kInfinity);
      if (geometry[i].size() > 0) moving[i] = spaced(chains.count(), chains.count());
    }
    const auto goes_on = [](const std::vector<Index>& some) { return !some.empty(); };
    for (; std::any_of(moving.begin(), moving.end(), goes_on); --most_steps) {
      const std::vector<Site> sites = sites_at(chains, nullptr, moving, true);
      for_subjects([&](Index i) {
        if (moving[i].empty()) return;
        SubjectNormal& normal = chains.subjects[i].normal;
        const Masks rose = best[i].raise(sites[i].log_likelihood, normal.centre);
        geometry[i].climb(sites[i], chains.shared, rose, 1, normal);
        moving[i] = best[i].hold_back(rose, moving[i], near, most_steps == 1, normal);
      });
    }
    return best;
  }

 private:
  static constexpr Index kSitePoints = 32;  // the mean of so many is as good as that of all

  static void read(Points points, Rows& shared, Cohort& chains) {
    const auto fill = [&points, packs = chains.packs()](Rows& rows) {
      points.dimension = rows.count();
      points.load(0, points.count, packs, rows);
      points.data += points.dimension * points.stride;
    };
    fill(shared);
    for (SubjectChains& subject : chains.subjects) fill(subject.scores);
  }

  // At the scores, or else at the normals' centres.
  std::vector<Site> sites_at(const Cohort& chains, const SharedRows* nudged,
                             const std::vector<std::vector<Index>>& which, bool at_centres) {
    std::vector<Site> sites(subjects());
    std::vector<Rows> gaps(subjects());
    std::vector<SubjectJob> jobs(subjects());
    for_subjects([&](Index i) {
      const SubjectChains& subject = chains.subjects[i];
      jobs[i] = geometry[i].ask_for_site(chains.shared, nudged,
                                         at_centres ? subject.normal.centre : subject.scores,
                                         which[i], sites[i], gaps[i]);
    });
    answer(jobs);
    for_subjects([&](Index i) { geometry[i].read_site(jobs[i], which[i], gaps[i], sites[i]); });
    return sites;
  }

  void answer(std::vector<SubjectJob>& jobs) {
    solve_(jobs);
    Index sets = 0;
    for (const SubjectJob& job : jobs) sets += job.sets.count;
    // In whole numbers, so that a difference of two counts is the same in a resumed run.
    solves += double(divide_up(sets, subjects()));
  }

  const std::array<Priors, 2> parts_;
  const SolveSubjects solve_;
  std::vector<Site> sites_;
  std::vector<Eigen::VectorXd> typical_;  // each subject's mean scores
};

}  // namespace odevar::detail
