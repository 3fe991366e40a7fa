// Priors, and the maps that take each to the whole real line, where the sampler moves.
#pragma once

#include "odevar/numerics/gamma.hpp"
#include "odevar/numerics/special.hpp"
#include "odevar/numerics/workers.hpp"
#include "odevar/particles/weights.hpp"

namespace odevar {

struct Prior {
  enum class Kind {
    normal,      // mean a and sd b, cut to [low, high]
    lognormal,   // of the value less low; the log has mean a and sd b
    gamma,       // of the value less low; shape a and scale b
    beta,        // shapes a and b, stretched over [low, high]
    uniform,     //
    loguniform,  //
    external,    // the caller draws from it and adds its density; median a, typical spread b
  };

  Kind kind = Kind::normal;
  double a = 0, b = 1, low = -kInfinity, high = kInfinity;
  bool is_stated_for_log = false;  // the posterior's optimum is then that of the value's logarithm

  static Prior normal(double mean, double sd, double low = -kInfinity, double high = kInfinity) {
    return {Kind::normal, mean, sd, low, high};
  }
  static Prior lognormal(double log_mean, double log_sd) {
    return {Kind::lognormal, log_mean, log_sd, 0};
  }
  static Prior gamma(double shape, double scale) { return {Kind::gamma, shape, scale, 0}; }
  static Prior beta(double a, double b) { return {Kind::beta, a, b, 0, 1}; }
  static Prior uniform(double low, double high) { return {Kind::uniform, 1, 1, low, high}; }
  static Prior loguniform(double low, double high) { return {Kind::loguniform, 1, 1, low, high}; }

  bool is_on_logs() const {
    return kind == Kind::loguniform || (kind == Kind::lognormal && low >= 0);
  }

  void validate() const {
    require(low < high, "a prior's lower bound must be below its upper bound");
    const bool is_box = kind == Kind::beta || kind == Kind::uniform || kind == Kind::loguniform;
    require(!is_box || std::isfinite(high - low), "this prior needs finite bounds");
    require(kind != Kind::loguniform || low > 0, "a log-uniform prior needs positive bounds");
    if (kind == Kind::uniform || kind == Kind::loguniform) return;
    require(std::isfinite(a) && std::isfinite(b) && b > 0, "a prior's spread must be positive");
    require((kind != Kind::gamma && kind != Kind::beta) || a > 0,
            "a prior's shape must be positive");
    require((kind != Kind::gamma && kind != Kind::lognormal) ||
                (std::isfinite(low) && high == kInfinity),
            "a gamma or lognormal prior has a lower bound and no upper one");
    require(kind != Kind::normal || normal_mass() > 1e-3,
            "a cut normal prior must keep over a thousandth of its mass");
  }

  // The value at a point u of the real line. Adds the log density of u, up to a constant.
  Pack constrain(Pack u, Pack& log_density) const {
    Pack value = u;
    if (low > -kInfinity && high < kInfinity) {
      value = constrain_to_box(u, log_density);
    } else if (low > -kInfinity || high < kInfinity) {
      const Pack distance = exp(u);
      value = low > -kInfinity ? low + distance : high - distance;
      log_density += kind == Kind::lognormal ? normal_kernel(u)
                     : kind == Kind::gamma   ? a * u - distance * (1 / b)
                                             : u;
    } else if (kind == Kind::external) {
      // sinh tames heavy tails.
      const Pack grown = expm1(abs(u)), sinh = 0.5 * (grown + grown / (grown + 1.0));
      value = a + b * where(u < 0.0, -sinh, sinh);
      log_density += 0.5 * log1p(sinh * sinh);
    }
    if (kind == Kind::normal) log_density += normal_kernel(value);
    return value;
  }

  // The constant that constrain() leaves out.
  double log_normaliser() const {
    const double log_width = std::isfinite(high - low) ? std::log(high - low) : 0.0;
    switch (kind) {
      case Kind::normal:
        return log_width - std::log(b * normal_mass()) - 0.5 * kLogTwoPi;
      case Kind::lognormal:
        return -std::log(b) - 0.5 * kLogTwoPi;
      case Kind::gamma:
        return -log_gamma(a) - a * std::log(b);
      case Kind::beta:
        return log_gamma(a + b) - log_gamma(a) - log_gamma(b);
      case Kind::external:
        return low == -kInfinity && high == kInfinity ? std::log(b) : log_width;
      default:
        return 0;
    }
  }

  Pack unconstrain(Pack value) const {
    if (low == -kInfinity && high == kInfinity) {
      if (kind != Kind::external) return value;
      return map_lanes((value - a) / b, [](double x) { return std::asinh(x); });
    }
    const bool logged = kind == Kind::loguniform;
    Pack u = 0.0;
    if (low > -kInfinity) u = log_gap(logged ? log(value) - std::log(low) : value - low, low, a);
    if (high == kInfinity) return u;
    const Pack from_top = log_gap(logged ? std::log(high) - log(value) : high - value, high, b);
    return low > -kInfinity ? u - from_top : from_top;
  }

  void draw_tile(std::uint64_t key, Index tile, Pack* out) const {
    if (kind == Kind::gamma || kind == Kind::beta) return draw_from_gammas(key, tile, out);
    for (int p = 0; p < kTilePacks; ++p) {
      RandomStream stream(key, tile * kTile + p * kPack);
      if (kind == Kind::normal) {
        out[p] = draw_cut_normal(stream);
      } else if (kind == Kind::lognormal) {
        out[p] = low + exp(a + b * stream.normal());
      } else if (kind == Kind::uniform) {
        out[p] = low + (high - low) * stream.uniform();
      } else {
        out[p] =
            kind == Kind::loguniform ? exp(std::log(low) + log_range() * stream.uniform()) : kNaN;
      }
    }
  }

 private:
  static constexpr double kLeastGap = 1e-300;

  // A small shape puts much mass within rounding of the bound. A value on it stands for all of that
  // mass, in which the log of the gap falls short of the rounding's by 1 / shape on average.
  Pack log_gap(Pack gap, double bound, double shape) const {
    const Pack logged = log(max(gap, kLeastGap));
    if (kind != Kind::beta && kind != Kind::gamma) return logged;
    const double rounding = std::max(0x1p-54 * std::abs(bound), kLeastGap);
    return where(gap <= kLeastGap, std::log(rounding) - 1 / shape, logged);
  }

  double log_range() const { return std::log(high) - std::log(low); }

  double normal_mass() const {
    const auto below = [&](double x) { return 0.5 * std::erfc((a - x) / (b * std::sqrt(2.0))); };
    return below(high) - below(low);
  }

  Pack normal_kernel(Pack x) const {
    const Pack z = (x - a) * (1 / b);
    return -0.5 * z * z;
  }

  // The logistic map, measured from the nearer bound so that values close to it keep their digits.
  Pack constrain_to_box(Pack u, Pack& log_density) const {
    const Pack tail = exp(-abs(u)), nearer = tail / (1.0 + tail), log_sum = log1p(tail);
    const Pack log_from_low = min(u, 0.0) - log_sum, log_from_high = min(-u, 0.0) - log_sum;
    const bool shaped = kind == Kind::beta;
    log_density += (shaped ? a : 1.0) * log_from_low + (shaped ? b : 1.0) * log_from_high;
    if (kind == Kind::loguniform) {
      const Pack factor = exp(log_range() * nearer);
      return where(u < 0.0, low * factor, high / factor);
    }
    return where(u < 0.0, low + (high - low) * nearer, high - (high - low) * nearer);
  }

  Pack draw_cut_normal(RandomStream& stream) const {
    Pack value = kNaN;
    const auto keep_first_valid = [&](Pack candidate, Mask valid) {
      value = where(valid & !(value == value), candidate, value);
    };
    // Within a few sd of the mean, a uniform proposal wastes less than a normal one.
    const bool narrow = high - low < 4 * b;
    const Pack peak = normal_kernel(std::clamp(a, low, high));
    while (!all(value == value)) {
      if (narrow) {
        const auto [position, height] = stream.uniform_pair();
        const Pack candidate = low + (high - low) * position;
        keep_first_valid(candidate, height < exp(normal_kernel(candidate) - peak));
        continue;
      }
      for (const Pack z : stream.normal_pair()) {
        const Pack candidate = a + b * z;
        keep_first_valid(candidate, (candidate >= low) & (candidate <= high));
      }
    }
    return value;
  }

  void draw_from_gammas(std::uint64_t key, Index tile, Pack* out) const {
    GammaSampler(a).draw(key, tile, 0, 1, out);
    if (kind == Kind::gamma) {
      for (int p = 0; p < kTilePacks; ++p) out[p] = low + b * out[p];
      return;
    }
    Pack other[kTilePacks];
    GammaSampler(b).draw(key, tile, 1, 1, other);
    for (int p = 0; p < kTilePacks; ++p) {
      // Where both draws underflow, the shapes give the odds of which was the larger.
      RandomStream stream(derive_key(key, Purpose::nested, 0), tile * kTile + p * kPack);
      const Pack sum = out[p] + other[p], end = where(stream.uniform() < a / (a + b), high, low);
      out[p] = where(sum > kLeastGap, min(low + (high - low) * (out[p] / sum), high), end);
    }
  }
};

// Writes (priors, count) draws. External priors give NaN.
ODEVAR_ENTRY void draw_priors(const std::vector<Prior>& priors, Index count, std::uint64_t seed,
                              Workers& workers, double* draws);

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY void draw_priors(const std::vector<Prior>& priors, Index count, std::uint64_t seed,
                              Workers& workers, double* draws) {
  for (const Prior& prior : priors) prior.validate();
  workers.for_each(divide_up(count, kChunk), [&](Index chunk, int) {
    for (std::size_t k = 0; k < priors.size(); ++k) {
      const std::uint64_t key = derive_key(seed, Purpose::prior, k);
      for (Index first = chunk * kChunk; first < std::min(count, (chunk + 1) * kChunk);
           first += kTile) {
        Pack tile[kTilePacks];
        priors[k].draw_tile(key, first / kTile, tile);
        std::copy_n(lanes(tile), std::min<Index>(kTile, count - first), draws + k * count + first);
      }
    }
  });
}
#endif

}  // namespace odevar
