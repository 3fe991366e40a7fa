// What must be known of a best fit before anything is said about it.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/sorting.hpp"
#include "odevar/optimize/separate_optima.hpp"

namespace odevar {

struct OptimumReport {
  std::vector<Summit> modes;  // see separate_optima
  Uncertainty of_data;        // from the likelihood alone, whatever the objective
  Eigen::VectorXd quantity_sd = {};
  // (2, unknowns): how far the height falls two sds below and above each, with the others following
  // in a line. That is 2 if it is Gaussian, and no profile falls further. An sd above the value
  // is taken on the log scale, if the prior is. NaN where this was not tried.
  Eigen::MatrixXd falls = {};
  // Unknowns that their sd leaves open, but that the data limit on both sides. The information is
  // singular at a fold, as where two rates are equal, and knows nothing of jumps.
  std::vector<int> limited = {};
};

// `summits` are best first, and `uncertainty` is the first one's. `quantities` may be empty.
ODEVAR_ENTRY OptimumReport examine(Ascents& ascents, const std::vector<Summit>& summits,
                                   const Uncertainty& uncertainty,
                                   const QuantityMap& quantities = {});

// What an accurate solver gains by leaving the best fit of a coarse one that the problem names.
ODEVAR_ENTRY double gain_if_accurate(const Ascents& ascents, const Eigen::VectorXd& best);

#if ODEVAR_DEFINES(OPTIMIZE)
namespace detail {

// The point that lies `reach` sds from `best` in unknown k. The unknowns that can follow it on the
// log scale do so if `on_logs`. Empty if it is beyond k's bounds.
inline Eigen::VectorXd sds_away(const Ascent& ascent, const Eigen::VectorXd& best,
                                const Uncertainty& spread, Index k, double reach, bool on_logs) {
  Eigen::VectorXd at = best;
  for (Index j = 0; j < at.size(); ++j) {
    if (!std::isfinite(spread.sd[j])) continue;
    const double move = reach * spread.correlation(j, k) * spread.sd[j];
    const bool wants_logs =
        j != k ? on_logs : ascent.unknowns.each[k].is_on_logs() && spread.sd[k] >= best[k];
    const bool is_logged = wants_logs && ascent.logged.is_logged(j) && best[j] != 0;
    at[j] = is_logged ? best[j] * std::exp(move / best[j]) : best[j] + move;
  }
  const Eigen::VectorXd inside = ascent.linear.clamp(at);
  return inside[k] == at[k] && inside.allFinite() ? inside : Eigen::VectorXd();
}

inline Eigen::MatrixXd falls_around(Ascent& ascent, const Eigen::VectorXd& best,
                                    const Uncertainty& spread) {
  constexpr std::size_t kMostTried = 32;  // the vaguest, which are the least Gaussian
  std::vector<Index> tried = those(best.size(), [&](Index k) { return spread.sd[k] < kInfinity; });
  const Eigen::VectorXd vagueness =
      spread.sd.array() / (best.array().abs() + spread.sd.array() + 1e-300);
  detail::sort_stably(tried, [&](Index a, Index b) { return vagueness[a] > vagueness[b]; });
  tried.resize(std::min(tried.size(), kMostTried));
  Eigen::MatrixXd falls = Eigen::MatrixXd::Constant(2, best.size(), kNaN);
  const std::any memo = memo_at(ascent, best);
  for (const bool on_logs : {false, true}) {
    std::vector<Eigen::VectorXd> points{best};
    std::vector<double*> places{nullptr};
    for (const Index k : tried) {
      for (const int side : {0, 1}) {
        // A fall near a Gaussian's is not worth a dear second try.
        if (ascent.density().has_dear_values() && falls(side, k) > 1 && falls(side, k) < 4)
          continue;
        Eigen::VectorXd at = sds_away(ascent, best, spread, k, side ? 2 : -2, on_logs);
        if (at.size() == 0) continue;
        points.push_back(std::move(at));
        places.push_back(&falls(side, k));
      }
    }
    const std::vector<double> heights = heights_at(ascent.on_values, points, memo);
    for (std::size_t i = 1; i < points.size(); ++i)
      *places[i] = std::fmin(*places[i], heights[0] - heights[i]);
  }
  return falls;
}

inline std::vector<int> limited_after_all(Ascent& ascent, const std::vector<Summit>& summits,
                                          const Uncertainty& spread) {
  // Each costs two short climbs, which must stay a small share of the search's.
  const std::size_t most = std::min<std::size_t>(summits.size() / 4, 8);
  const std::vector<Summit> near = leading(summits, kPlausibleFall);
  const Eigen::VectorXd& best = summits[0].at;
  std::vector<std::pair<double, int>> suspects;
  std::vector<std::array<double, 2>> ranges;
  for (int k = 0; k < best.size(); ++k) {
    const Axis& axis = ascent.linear.axes[k];
    const bool is_logged = ascent.unknowns.each[k].is_on_logs();
    const double reach = is_logged ? best[k] : axis.width;
    // Within a factor of two, or the prior's bulk, or half the way to a bound.
    const double low = best[k] - 0.5 * std::min(reach, best[k] - axis.low);
    const double high = best[k] + std::min(is_logged ? reach : 0.5 * reach, axis.high - best[k]);
    ranges.push_back({low, high});
    const auto is_inside = [&](const Summit& each) {
      return each.at[k] > low && each.at[k] < high;
    };
    const double room = std::min({reach, best[k] - axis.low, axis.high - best[k]});
    if (spread.sd[k] >= room && std::all_of(near.begin(), near.end(), is_inside))
      suspects.emplace_back(spread.alone[k] / reach, k);
  }
  std::sort(suspects.begin(), suspects.end());
  suspects.resize(std::min(suspects.size(), most));
  if (suspects.empty()) return {};
  std::vector<Start> starts;
  for (const auto& suspect : suspects) {
    for (const double end : ranges[suspect.second]) {
      starts.push_back({best, suspect.second});
      starts.back().at[suspect.second] = end;
    }
  }
  const std::vector<Summit> found = ascent.run(starts, {0.1 * kSameHeight, 40});
  const double floor = ascent.height_at(best) - kPlausibleFall;
  const auto is_low = [&](const Summit& end) { return end.converged && end.height < floor; };
  std::vector<int> limited;
  for (std::size_t i = 0; i < suspects.size(); ++i) {
    if (is_low(found[2 * i]) && is_low(found[2 * i + 1])) limited.push_back(suspects[i].second);
  }
  return limited;
}

}  // namespace detail

ODEVAR_ENTRY double gain_if_accurate(const Ascents& ascents, const Eigen::VectorXd& best) {
  if (ascents.given.step == 0 && ascents.given.rtol <= kCarefulRtol) return 0;
  Ascents accurate(ascents.densities, {}, ascents.unknowns, ascents.objective, ascents.workers);
  Ascent& ascent = accurate.under(accurate.solver_for(best, kCarefulRtol));
  const double before = ascent.height_at(best);
  return before > -kInfinity ? ascent.run({{best}}, {kSameHeight, 5})[0].height - before : 0;
}

ODEVAR_ENTRY OptimumReport examine(Ascents& ascents, const std::vector<Summit>& summits,
                                   const Uncertainty& uncertainty, const QuantityMap& quantities) {
  OptimumReport out{separate_optima(ascents, summits, uncertainty), uncertainty};
  const Eigen::VectorXd& best = summits[0].at;
  const SolverRequest solver = detail::roaming_solver(ascents, best);
  Ascent& ascent = ascents.under(solver);
  const Eigen::VectorXd spans = detail::spans_at(ascent.linear, best);
  out.falls = detail::falls_around(ascent, best, uncertainty);
  if (ascents.objective == Objective::likelihood)
    out.limited = detail::limited_after_all(ascent, summits, uncertainty);
  if (quantities) {
    const Eigen::VectorXd gaps = detail::gaps_at(ascent.linear, best, uncertainty.alone);
    const Eigen::MatrixXd slopes = detail::slopes_of(quantities, best, gaps);
    if (ascent.density().has_dear_values() && uncertainty.sd.allFinite()) {
      const Eigen::MatrixXd scaled = detail::with_columns_scaled(slopes, uncertainty.sd);
      out.quantity_sd =
          detail::outer(detail::product(scaled, uncertainty.correlation), scaled).diagonal();
      for (double& each : out.quantity_sd) each = each >= 0 ? std::sqrt(each) : kInfinity;
    } else {
      out.quantity_sd = uncertainty_of(ascent.information(best), spans, slopes).of_quantities;
    }
  }
  if (ascents.objective != Objective::likelihood) {
    Ascents plain(ascents.densities, ascents.given, ascents.unknowns, Objective::likelihood,
                  ascents.workers);
    out.of_data = uncertainty_of(plain.under(solver).information(best), spans);
  }
  return out;
}
#endif

}  // namespace odevar
