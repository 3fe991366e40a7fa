// The density of one observed value whose mean is uncertain by the solver's error.
//
// Each family absorbs that variance into its own spread, so at zero it is the exact density.
#pragma once

#include "odevar/numerics/special.hpp"
#include "odevar/observation/measurement.hpp"

namespace odevar {

// A family's three arguments. Not all families have a mean and a spread:
//
//   family         mean                              spread            df
//   beta_binomial  n p                               n                 concentration
//   ordinal        score less the category's middle  category's width  0
//     an end one   score less its only cutpoint      1                 -1 lowest, 1 highest
//   time_to_event  cumulative hazard                 hazard
//   density        the log density itself
struct Prediction {
  Pack mean;
  Pack spread;  // sd, scale, dispersion, or a binomial's number of trials
  Pack df;
  Pack shift = 0.0;                   // of the mean, by what was observed before at the same time
  Pack variance = 0.0;                // of the mean
  bool has_uncertain_trials = false;  // a binomial's follow the state
};

// What a value says. The mean moves by variance * slope, and loses variance^2 * curvature.
struct Verdict {
  Pack log_density, slope, curvature;
};

namespace detail {

// For a censored value, the update takes the moments of a truncated normal.
inline Verdict weigh_censored(int side, Pack residual, Pack variance, const Pack* df) {
  Verdict verdict{0.0, 0.0, 0.0};
  for (int lane = 0; lane < kPack; ++lane) {
    const double sd = std::sqrt(variance[lane]), z = -side * residual[lane] / sd;
    const double log_mass = log_normal_cdf(z);
    const double hazard = std::exp(-0.5 * (z * z + kLogTwoPi) - log_mass);
    const double trust = df && z < 0 ? (*df)[lane] / ((*df)[lane] + z * z) : 1.0;
    verdict.log_density.raw[lane] = df ? log_student_cdf(z, (*df)[lane]) : log_mass;
    verdict.slope.raw[lane] = trust * side * hazard / sd;
    verdict.curvature.raw[lane] = trust * std::clamp(hazard * (hazard + z), 0.0, 1.0) / (sd * sd);
  }
  return verdict;
}

ODEVAR_INLINE Verdict weigh_normal(int censoring, Pack residual, Pack sd, Pack variance) {
  const Pack total = where(sd >= 0.0, fma(sd, sd, variance), kNaN);
  if (censoring != 0) return weigh_censored(censoring, residual, total, nullptr);
  const Pack precision = 1.0 / total, slope = residual * precision;
  return {-0.5 * (fma(residual, slope, kLogTwoPi) + log(total)), slope, precision};
}

// As for Student's t, an outlier counts as a normal value with a larger noise variance.
inline Verdict weigh_laplace(int censoring, Pack residual, Pack own, Pack variance) {
  const Pack square = where(own >= 0.0, fma(own, own, 0.5 * variance), kNaN), scale = sqrt(square);
  if (censoring == 0) {
    const Pack distance = abs(residual) / scale;
    const Pack precision = 1.0 / fma(own * own, 1.0 + distance, variance);
    return {-distance - log(2.0 * scale), residual * precision, precision};
  }
  const Pack z = residual * static_cast<double>(-censoring) / scale, tail = 0.5 * exp(-abs(z));
  const Pack hazard = where(z < 0.0, 1.0, tail / (1.0 - tail));
  return {where(z < 0.0, z - std::log(2.0), log1p(-tail)),
          hazard * static_cast<double>(censoring) / scale,
          where(z < 0.0, 0.0, min(hazard * (1.0 + hazard), 0.5) / square)};
}

// On the log scale, with the error linearised about the predicted mean.
template <Verdict weigh_logarithm(int, Pack, Pack, Pack)>
inline Verdict weigh_logarithmic(const Measurement& y, const Prediction& p) {
  // A mean of nothing, as before a first dose, is certain to lie below a detection limit.
  const Pack mean = y.censoring < 0 ? max(p.mean, 1e-9 * y.value) : p.mean;
  const Pack inverse = 1.0 / mean;
  const Pack residual = y.log_value - fma(p.shift, inverse, log(mean));
  const Verdict v =
      weigh_logarithm(y.censoring, residual, p.spread, p.variance * inverse * inverse);
  const Pack log_density = v.log_density - (y.censoring ? 0.0 : y.log_value);
  return {where(mean == 0.0, -kInfinity, log_density), v.slope * inverse,
          v.curvature * inverse * inverse};
}

// An outlier counts as a normal value with a larger noise variance.
inline Verdict weigh_student(const Measurement& y, const Prediction& p) {
  const Pack residual = y.value - (p.mean + p.shift), noise = p.spread * p.spread;
  const Pack total = where((p.spread >= 0.0) & (p.df > 0.0), noise + p.variance, kNaN);
  const Pack df = min(p.df, 1e15);
  if (y.censoring != 0) return weigh_censored(y.censoring, residual, total, &df);
  const Pack square = residual * residual / total;
  const Pack log_density = log_rising_ratio(0.5 * df, 0.5) - 0.5 * (kLogTwoPi + log(total)) -
                           0.5 * (df + 1.0) * log1p(square / df);
  const Pack precision = 1.0 / fma(noise, (df + square) / (df + 1.0), p.variance);
  return {log_density, residual * precision, precision};
}

inline double log_count_tail(const Measurement& y, double mean, double dispersion) {
  const bool below = y.censoring < 0;
  const double count = below ? std::floor(y.value) + 1 : std::ceil(y.value);
  if (count == 0) return 0 * mean;
  if (dispersion > 1e9) return log_incomplete_gamma(count, mean, below);
  const double p = dispersion / (dispersion + mean), q = mean / (dispersion + mean);
  return below ? log_incomplete_beta(dispersion, count, p, q)
               : log_incomplete_beta(count, dispersion, q, p);
}

// A Gamma-distributed mean keeps a count negative binomial, with the moments matched.
inline Verdict weigh_count(const Measurement& y, const Prediction& p) {
  // A solution that decays to nothing can end a little below it.
  const Mask valid = (p.mean >= -1e-3) | (p.mean * p.mean <= 9.0 * p.variance);
  const Pack mean = where(valid, max(max(p.mean + p.shift, 0.1 * p.mean), 0.0), kNaN);
  const Pack own = y.family == Family::poisson ? 0.0 : where(p.spread > 0.0, 1.0 / p.spread, kNaN);
  const Pack added = where(p.variance == 0.0, 0.0, min(p.variance / (mean * mean), 1e30));
  const Pack excess = max(fma(1.0 + own, added, own), 1e-30);  // variance = mean + excess mean^2
  const Pack dispersion = 1.0 / excess;
  const Pack total = fma(own, fma(mean, mean, p.variance), mean + p.variance) + 1e-100;
  if (y.censoring != 0) {
    Verdict verdict = weigh_censored(y.censoring, y.value - mean, total, nullptr);
    for (int lane = 0; lane < kPack; ++lane) {
      verdict.log_density.raw[lane] = log_count_tail(y, mean[lane], dispersion[lane]);
    }
    return verdict;
  }
  Pack log_density = -(dispersion + y.value) * log1p(excess * mean);
  if (y.value > 0) {
    log_density += fma(y.value, log(mean), log_rising_ratio(dispersion, y.value) - y.log_factorial);
  }
  const Pack precision = 1.0 / total;
  return {log_density, (y.value - mean) * precision, precision};
}

// `inflation` is the variance over a binomial's. The tail is then that of fewer trials.
inline double log_binomial_tail(const Measurement& y, double n, double p, double q,
                                double inflation) {
  const bool below = y.censoring < 0;
  const double least = below ? std::floor(y.value) + 1 : std::ceil(y.value);  // of the upper tail
  if (least <= 0) return 0 * p;
  if (least > n) return below ? 0 * p : p - kInfinity;
  const double a = least / inflation, b = (n - least + 1) / inflation;
  return below ? log_incomplete_beta(b, a, q, p) : log_incomplete_beta(a, b, p, q);
}

inline Verdict weigh_binomial(const Measurement& y, const Prediction& at);

// Calls visit(count) for each exact count that a censored one stands for. False, and no call, if
// they are too many.
template <class Visit>
bool for_counts_in_tail(const Measurement& y, Pack trials, Visit visit) {
  constexpr double kMostCounts = 1e6;
  double most = 0;
  for (int lane = 0; lane < kPack; ++lane) most = std::fmax(most, trials[lane]);
  const double first = y.censoring < 0 ? 0 : std::ceil(y.value);
  const double last = y.censoring < 0 ? std::min(y.value, most) : most;
  if (last - first > kMostCounts) return false;
  for (double k = 0; k <= last - first; ++k)
    visit(Measurement{y.column, y.family, first + k, 0, 0, log_gamma(first + k + 1)});
  return true;
}

inline Pack log_beta_binomial_tail(const Measurement& y, const Prediction& at) {
  Pack sum = -kInfinity;
  const bool is_summed = for_counts_in_tail(y, at.spread, [&](const Measurement& count) {
    const Pack term = weigh_binomial(count, at).log_density;
    sum =
        where(term == -kInfinity, sum, where(sum > term, sum, term) + log1p(exp(-abs(sum - term))));
  });
  return is_summed ? sum : kNaN;
}

// A Beta-distributed probability makes the count beta-binomial, with the moments matched.
inline Verdict weigh_binomial(const Measurement& y, const Prediction& at) {
  const bool is_beta = y.family == Family::beta_binomial;
  const Pack n = at.spread, beyond = max(-at.mean, at.mean - n);
  const Mask valid = (n >= 0.0) & ((beyond <= 1e-3) | (beyond * beyond <= 9.0 * at.variance));
  const Pack moved = min(max(at.mean + at.shift, 0.1 * at.mean), n - 0.1 * (n - at.mean));
  const Pack mean = where(valid, min(max(moved, 0.0), n), kNaN);
  const Pack p = where(n == 0.0, mean, mean / n), q = where(n == 0.0, 1.0, (n - mean) / n);
  const Mask is_spread = (at.variance > 0.0) & (p * q > 0.0);
  const Pack correlation = where(is_spread, min(at.variance / (n * n * p * q), 0.999), 0.0);
  const Pack inflation = fma(max(n - 1.0, 0.0), correlation, 1.0);
  const Pack concentration = is_beta ? where(at.df > 0.0, min(at.df, 1e30), kNaN) : 1e30;
  const Pack own = is_beta ? (concentration + n) / (concentration + 1.0) : 1.0;
  const Pack total = fma(mean * q * own, 1.0 - correlation, at.variance) + 1e-100;
  if (y.censoring != 0) {
    Verdict verdict = weigh_censored(y.censoring, y.value - mean, total, nullptr);
    if (is_beta) return {log_beta_binomial_tail(y, at), verdict.slope, verdict.curvature};
    for (int i = 0; i < kPack; ++i) {
      verdict.log_density.raw[i] = log_binomial_tail(y, n[i], p[i], q[i], inflation[i]);
    }
    return verdict;
  }
  const Pack failures = n - y.value;
  const Pack size = is_beta
                        ? concentration * (1.0 - correlation) / fma(concentration, correlation, 1.0)
                        : min(1.0 / correlation - 1.0, 1e30);
  Pack log_density = where(failures == 0.0, 0.0 * p, failures * where(p < 0.5, log1p(-p), log(q)));
  if (y.value > 0) {
    log_density += fma(y.value, log(p * (failures + 1.0)),
                       log_rising_ratio(failures + 1.0, y.value) - y.log_factorial);
  }
  const Mask is_wide = is_beta ? !(p * q == 0.0) : is_spread;
  if (any(is_wide)) {
    const Pack widening = log_rising_ratio(p * size, y.value) +
                          log_rising_ratio(q * size, failures) - log_rising_ratio(size, n);
    log_density += where(is_wide, widening, 0.0);
  }
  return {where(valid & (failures < 0.0), -kInfinity, log_density), (y.value - mean) / total,
          1.0 / total};
}

// If it is the trials that are uncertain, the count may exceed their mean. More trials at a lower
// chance give it that room, with the same mean and variance.
inline Prediction with_more_trials(const Measurement& y, const Prediction& at) {
  constexpr double kMostTaken = 0.999;  // which makes them 1,000 times as many
  constexpr double kReach = 6;          // in sds, beyond which a count stays impossible
  const Pack sd = sqrt(at.variance), p = where(at.spread == 0.0, 1.0, at.mean / at.spread);
  const Mask applies = (sd > 0.0) & (p > 0.0) & (p < 1 + 1e-9) & (at.mean > -3.0 * sd);
  const Pack mean = max(max(at.mean + at.shift, 0.1 * at.mean), 1e-9 * sd);
  const Pack taken = min(at.variance, kMostTaken * p * mean);
  const Pack matched = max(mean * mean / (p * mean - taken), mean);
  const Pack trials = y.censoring ? matched : max(matched, min(y.value, matched + kReach * sd / p));
  // A beta-binomial keeps the variance that its own beta adds.
  const Pack growth = max((trials - mean) / max(mean / p - mean, 1e-9 * mean), 1.0);
  return {where(applies, mean, at.mean), where(applies, trials, at.spread),
          where(applies & (at.df > 0.0), fma(at.df + 1.0, growth, -1.0), at.df),
          where(applies, 0.0, at.shift), where(applies, at.variance - taken, at.variance)};
}

// The chance that a logistic variable is below x: its logarithm, and that one's first derivative
// and minus its second.
inline Verdict logistic_tail(Pack x) {
  const Pack odds = exp(-abs(x)), larger = 1.0 / (1.0 + odds);
  return {where(x < 0.0, x, 0.0) - log1p(odds), where(x < 0.0, larger, odds * larger),
          odds * larger * larger};
}

// The chance between two cutpoints is F(a) F(b) (1 - exp(-a - b)), where a and b are the score's
// distances from them. An uncertain score widens the logistic variable (MacKay 1992).
inline Verdict weigh_ordinal(const Prediction& at) {
  const Pack shrink = 1.0 / sqrt(fma(at.variance, kPi / 8, 1.0));
  const Pack offset = shrink * (at.mean + at.shift), width = shrink * at.spread;
  const Mask is_inner = at.df == 0.0;
  const Pack side = where(is_inner, 1.0, at.df);
  const Verdict a = logistic_tail(where(is_inner, fma(width, 0.5, offset), side * offset));
  const Verdict b = logistic_tail(where(is_inner, fma(width, 0.5, -offset), kInfinity));
  const Pack between = where(is_inner, log(-expm1(-width)), 0.0);
  return {where(at.spread >= 0.0, a.log_density + b.log_density + between, kNaN),
          shrink * (side * a.slope - b.slope),
          min(shrink * shrink * (a.curvature + b.curvature), 1.0 / (at.variance + 2.0))};
}

// The chance of no event so far, times the hazard if there is one now. An uncertain cumulative
// hazard is taken as Gamma-distributed, as for a count of 0.
inline Verdict weigh_event(const Measurement& y, const Prediction& at) {
  const Verdict none = weigh_count({y.column, Family::poisson}, at);
  if (y.value == 0) return none;
  return {none.log_density + where(at.spread < kInfinity, log(at.spread), kNaN), none.slope,
          none.curvature};
}

}  // namespace detail

inline Verdict weigh(const Measurement& y, const Prediction& p);

namespace detail {

// An interval as one tail less a smaller one. Each lane takes the side on which both are smaller,
// so that no digits cancel.
class Interval {
 public:
  Interval(const Measurement& y, const Prediction& at) {
    const auto [low, high] = std::minmax(y.value, y.other_limit);
    const double ends[] = {high, low, low, high};
    for (int i = 0; i < 4; ++i) {
      tails[i] = {y.column, y.family, ends[i], i < 2 ? -1 : 1, ends[i] > 0 ? std::log(ends[i]) : 0};
      verdicts_[i] = weigh(tails[i], at);
    }
    is_low_ = verdicts_[0].log_density < verdicts_[2].log_density;
    whole_ = where(is_low_, verdicts_[0].log_density, verdicts_[2].log_density);
    const Pack part = where(is_low_, verdicts_[1].log_density, verdicts_[3].log_density);
    rest_ = where(whole_ == -kInfinity, 0.0, max(-expm1(part - whole_), 0.0));
  }

  Measurement tails[4];

  // A derivative of its probability over that probability, given the same of each tail.
  template <class OfTail>
  Pack combined(OfTail of_tail) const {
    const Pack outer = where(is_low_, of_tail(0), of_tail(2));
    const Pack inner = where(is_low_, of_tail(1), of_tail(3));
    return where(rest_ == 1.0, outer, inner + (outer - inner) / rest_);
  }

  Verdict verdict() const {
    const Pack slope = combined([&](int i) { return verdicts_[i].slope; });
    const Pack second = combined(
        [&](int i) { return verdicts_[i].slope * verdicts_[i].slope - verdicts_[i].curvature; });
    return {whole_ + log(rest_), slope, max(slope * slope - second, 0.0)};
  }

 private:
  Verdict verdicts_[4];
  Mask is_low_;
  Pack whole_, rest_;
};

// Out of line, since it is rare, and `weigh` is in hot loops.
[[gnu::noinline]] inline Verdict weigh_interval(const Measurement& y, const Prediction& at) {
  return Interval(y, at).verdict();
}

}  // namespace detail

// The log density is NaN where an argument is out of range, and -inf where the value is impossible.
inline Verdict weigh(const Measurement& y, const Prediction& p) {
  if (y.is_interval()) return detail::weigh_interval(y, p);
  switch (y.family) {
    case Family::normal:
      return detail::weigh_normal(y.censoring, y.value - (p.mean + p.shift), p.spread, p.variance);
    case Family::lognormal:
      return detail::weigh_logarithmic<detail::weigh_normal>(y, p);
    case Family::student_t:
      return detail::weigh_student(y, p);
    case Family::laplace:
      return detail::weigh_laplace(y.censoring, y.value - (p.mean + p.shift), p.spread, p.variance);
    case Family::loglaplace:
      return detail::weigh_logarithmic<detail::weigh_laplace>(y, p);
    case Family::binomial:
    case Family::beta_binomial:
      return detail::weigh_binomial(y, p.has_uncertain_trials ? detail::with_more_trials(y, p) : p);
    case Family::ordinal:
      return detail::weigh_ordinal(p);
    case Family::time_to_event:
      return detail::weigh_event(y, p);
    case Family::density:
      // With this curvature, a Gauss-Newton matrix is the sum of the scores' outer products.
      return {where(p.mean < kInfinity, p.mean, kNaN), 1.0, 1.0};
    default:
      return detail::weigh_count(y, p);
  }
}

}  // namespace odevar
