// Looks along lines through a mode, as far as the priors reach, for mass that its normal
// distribution does not hold. Starts from the priors can all be swept into one basin, and a flat
// arm need have no summit at all.
#pragma once

#include "odevar/fitting/laplace.hpp"
#include "odevar/numerics/sorting.hpp"

namespace odevar::detail {

// One unknown moves to one side: alone, or with the others following as they do near the mode.
struct Line {
  int unknown;
  Eigen::VectorXd way;            // for a unit of that unknown
  std::vector<double> distances;  // each a fixed multiple of the one before
};

inline std::vector<Line> lines_through(const Mode& mode, const Chart& chart, int k) {
  constexpr double kNearest = 3, kFarthest = 2.5;  // in the mode's sds, and the prior's widths
  // The valley before a second mode begins at about half its distance. A plateau is easier to see.
  constexpr double kRatioFollowed = 1.4, kRatioAlone = 2;
  constexpr Index kMostPoints = 40;
  const double nearest = kNearest * std::sqrt(mode.covariance(k, k));
  std::vector<Line> lines;
  for (const double side : {-1, 1}) {
    const Axis& axis = chart.axes[k];
    const double farthest = side * (axis.centre - mode.at[k]) + kFarthest * axis.width;
    for (const double ratio : {kRatioFollowed, kRatioAlone}) {
      Line line{k, Eigen::VectorXd::Zero(mode.at.size()), {}};
      if (ratio == kRatioFollowed) line.way = side / mode.covariance(k, k) * mode.covariance.col(k);
      line.way[k] = side;
      for (double at = farthest; at > nearest && Index(line.distances.size()) < kMostPoints;
           at /= ratio)
        line.distances.insert(line.distances.begin(), at);
      if (line.distances.size() > 1) lines.push_back(std::move(line));
    }
  }
  return lines;
}

inline constexpr double kLeastRise = 1;  // in log density, to be more than a ripple

struct Lead {
  Start start;
  double height;
};

// The top of each rise. Where the likelihood levels off, a point of its profile is wanted instead,
// so the unknown is held. `top` is the log likelihood at the mode.
inline void add_leads(const Mode& mode, double top, const Line& line, const double* log_likelihood,
                      const double* log_prior, std::vector<Lead>& leads) {
  constexpr double kLevel = 0.1;  // of its fall, over one step. A normal one has at least half
  constexpr double kLeastSurprise = 5;  // over the normal distribution
  const Index count = Index(line.distances.size());
  const double curvature = line.way.dot(product(mode.curvature, line.way).col(0));
  const auto height = [&](Index i) {
    const double sum = i < count ? log_likelihood[i] + log_prior[i] : kNaN;
    return std::isfinite(sum) ? sum : -kInfinity;
  };
  const auto add = [&](Index i, int held) {
    const double distance = line.distances[i];
    if (height(i) > mode.height - 0.5 * curvature * distance * distance + kLeastSurprise)
      leads.push_back({{mode.at + distance * line.way, held}, height(i)});
  };
  Index plateau = -1;
  double valley = height(0);
  for (Index i = 1; i < count; ++i) {
    const double fall = std::max(top - log_likelihood[i - 1], 1.0);
    const bool is_level = std::abs(log_likelihood[i] - log_likelihood[i - 1]) < kLevel * fall;
    if (is_level && (plateau < 0 || height(i - 1) > height(plateau))) plateau = i - 1;
    if (height(i) > valley + kLeastRise && height(i) > height(i + 1)) {
      add(i, -1);
      valley = height(i);
    }
    valley = std::min(valley, height(i));
  }
  if (plateau >= 0) add(plateau, line.unknown);
}

// At free points.
struct Heights {
  std::vector<double> log_likelihood, log_prior;

  Heights(const Sets& free, const Chart& chart, const LogLikelihoods& log_likelihoods)
      : log_prior(free.count) {
    Sets values(free.dimension, free.count);
    chart.map(free.points(), values.values.data(), log_prior.data());
    log_likelihood = log_likelihoods(values.points());
  }
};

// Another route may take over from an unknown that is held on its plateau. That route has no effect
// at the mode, so no climb would open it. This redraws the unknowns that the data leave wide, and
// keeps the likeliest point.
inline void open_routes(Lead& lead, const Mode& mode, const Chart& chart, std::uint64_t key,
                        const LogLikelihoods& log_likelihoods) {
  constexpr Index kTrials = 8 * kTile;
  constexpr double kWide = 0.4, kReach = 1.5;  // in the prior's widths
  const Index d = mode.at.size();
  const std::vector<Index> wide = those(d, [&](Index k) {
    return k != lead.start.held && std::sqrt(mode.covariance(k, k)) > kWide * chart.axes[k].width;
  });
  if (lead.start.held < 0 || wide.empty()) return;
  Sets free(d, kTrials);
  for (Index k = 0; k < d; ++k) std::fill_n(free.row(k), kTrials, lead.start.at[k]);
  StartDraws random(scramble(key + std::uint64_t(lead.start.held)));
  for (Index i = 1; i < kTrials; ++i) {
    const double share = random.uniform();
    for (const Index k : wide) {
      const Axis& axis = chart.axes[k];
      if (random.uniform() < share)
        free.row(k)[i] = axis.centre + random.between(-kReach, kReach) * axis.width;
    }
  }
  const std::vector<double> found = Heights(free, chart, log_likelihoods).log_likelihood;
  const Index best = std::max_element(found.begin(), found.end()) - found.begin();
  if (!(found[best] > found[0] + kLeastRise)) return;
  for (Index k = 0; k < d; ++k) lead.start.at[k] = free.row(k)[best];
}

// Starts for climbs, the highest first. Each unknown is held in at most one on each side.
inline std::vector<Start> leads_from(const Mode& mode, const Chart& chart, std::uint64_t key,
                                     const LogLikelihoods& log_likelihoods) {
  constexpr std::size_t kMostLeads = 48;
  constexpr Index kMostNumbers = 1 << 18;  // in one batch
  const Index d = mode.at.size();
  std::vector<Lead> leads;
  for (int next = 0; next < d;) {
    std::vector<Line> lines;
    Index count = 1;
    for (; next < d && count * d < kMostNumbers; ++next) {
      for (Line& line : lines_through(mode, chart, next))
        count += Index(lines.emplace_back(std::move(line)).distances.size());
    }
    Sets free(d, count);
    for (Index k = 0; k < d; ++k) {
      double* at = free.row(k);
      *at++ = mode.at[k];
      for (const Line& line : lines) {
        for (const double distance : line.distances) *at++ = mode.at[k] + distance * line.way[k];
      }
    }
    const Heights found(free, chart, log_likelihoods);
    Index first = 1;
    for (const Line& line : lines) {
      add_leads(mode, found.log_likelihood[0], line, &found.log_likelihood[first],
                &found.log_prior[first], leads);
      first += Index(line.distances.size());
    }
  }
  sort_stably(leads, [](const Lead& a, const Lead& b) { return a.height > b.height; });
  std::vector<Start> starts;
  for (Lead& lead : leads) {
    const int k = lead.start.held;
    const auto is_twin = [&](const Start& other) {
      return k >= 0 && other.held == k &&
             (other.at[k] > mode.at[k]) == (lead.start.at[k] > mode.at[k]);
    };
    if (starts.size() == kMostLeads || std::any_of(starts.begin(), starts.end(), is_twin)) continue;
    open_routes(lead, mode, chart, key, log_likelihoods);
    starts.push_back(std::move(lead.start));
  }
  return starts;
}

}  // namespace odevar::detail
