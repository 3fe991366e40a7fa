#include "odevar/numerics/counts.hpp"
#include "odevar/numerics/gamma_noise.hpp"
#include "odevar/numerics/tile.hpp"
#include "statistics.hpp"

namespace {

// A binomial law, or with p = 0 a Poisson one, summed from its masses.
struct CountLaw {
  double mean, p, first;
  std::vector<long double> below, above;  // the chances of at most first + i, and of more

  CountLaw(double near, double chance)
      : mean(chance > 0 ? std::ceil(near / chance) * chance : near),
        p(chance),
        first(std::max(std::floor(mean - 12 * std::sqrt(mean)), 0.0)) {
    std::vector<long double> masses{1};
    const long double trials = std::round(mean / p), odds = p / (1.0L - p);
    for (double k = first + 1; k < mean + 12 * std::sqrt(mean) + 30 && !(k > trials); ++k)
      masses.push_back(masses.back() * (p > 0 ? (trials - k + 1) * odds : mean) / k);
    long double total = 0, sum = 0;
    above.resize(masses.size());
    for (std::size_t i = masses.size(); i-- > 0; total += masses[i]) above[i] = total;
    for (std::size_t i = 0; i < masses.size(); ++i) {
      below.push_back((sum += masses[i]) / total);
      above[i] /= total;
    }
  }

  double quantile(long double u) const {
    return first + double(std::lower_bound(below.begin(), below.end(), u) - below.begin());
  }
};

constexpr int kLawsToTry = 150;

CountLaw any_law(Dice& dice) {
  const double mean = dice.below(2) ? dice.between(0, 24) : std::exp(dice.between(-8, 11));
  const double chances[] = {0, 0.5, dice.between(0, 0.5), std::exp(dice.between(-20, -1))};
  return {mean, chances[dice.below(4)]};
}

TEST("single precision finds a count, or doubts it, on both sides of each of its law's steps") {
  Dice dice;
  for (int trial = 0; trial < kLawsToTry; ++trial) {
    const CountLaw laws[] = {any_law(dice), any_law(dice)};
    const int mixed = trial % 2;
    detail::CountLaws<singles::kTileVectors> tile;
    for (std::size_t step = 0; step < laws[0].below.size(); step += 1 + std::size_t(step / 200)) {
      for (int lane = 0; lane < kTile; ++lane) {
        const CountLaw& law = laws[lane % 2 * mixed];
        const double edge = double(law.below[step % law.below.size()]) * 0x1p32;
        const double gap = (lane & 2 ? 1 : -1) * std::exp(dice.between(0, 16));
        lanes(tile.means)[lane] = law.mean;
        tile.chances[lane / singles::kLanes][lane % singles::kLanes] = float(law.p);
        tile.words[lane / singles::kLanes][lane % singles::kLanes] =
            std::uint32_t(std::clamp(edge + gap, 0.0, 0x1p32 - 1));
      }
      Tile counts;
      const std::uint64_t doubts = tile.invert(counts.data());
      for (int lane = 0; lane < kTile; ++lane) {
        if (doubts >> lane & 1) continue;
        const std::uint32_t word = tile.words[lane / singles::kLanes][lane % singles::kLanes];
        for (const long double end : {word + 1e-6L, word + 1 - 1e-6L})
          CHECK_NEAR(lanes(counts.data())[lane], laws[lane % 2 * mixed].quantile(end * 0x1p-32L),
                     0);
      }
    }
  }
}

TEST("double precision finds a count on both sides of each of its law's steps") {
  Dice dice;
  for (int trial = 0; trial < kLawsToTry; ++trial) {
    const CountLaw law = any_law(dice);
    for (std::size_t step = 0; step < law.below.size(); step += 1 + std::size_t(step / 50)) {
      const double u = double(law.below[step]), rest = double(law.above[step]);
      const double count = law.first + double(step), tail = std::min(u, rest);
      // A search sums from 0, and so cannot resolve the upper tail as finely.
      const double gap = 1e-6 * tail + (law.mean < 100 && rest < u ? 1e-13 : 0);
      if (tail < 1e-19 || gap > 1e-3 * tail) continue;
      CHECK_NEAR(detail::count_quantile(law.mean, law.p, u - gap, rest + gap), count, 0);
      CHECK_NEAR(detail::count_quantile(law.mean, law.p, u + gap, rest - gap), count + 1, 0);
    }
  }
}

constexpr Index kPacksOfDraws = 255 * kTilePacks;

template <class Draw>
Sample drawn_with(double argument, Draw draw) {
  static std::uint64_t key = 0;
  detail::BlockDice dice;
  dice.start(++key, 0, kPacksOfDraws);
  Rows rows(2, kPacksOfDraws);
  rows.fill(argument);
  draw(dice, rows[0], rows[1]);
  return {{lanes(rows[1]), lanes(rows[1]) + kPacksOfDraws * kPack}};
}

TEST("counts have the means and variances of their laws") {
  for (const double mean : {0.004, 0.4, 7.0, 60.0, 1e7, 1e15}) {
    const auto check = [&](const Sample& counts, double variance) {
      CHECK_MEAN(counts, mean);
      CHECK_MEAN(counts.map([&](double k) { return (k - mean) * (k - mean); }), variance);
    };
    check(drawn_with(mean,
                     [](auto& dice, Pack* means, Pack* out) { draw_poisson(dice, means, out); }),
          mean);
    const double trials = std::ceil(1.5 * mean) + 1;
    const Pack chance = mean / trials;
    check(drawn_with(trials, [&](auto& dice, Pack* n,
                                 Pack* out) { draw_binomial(dice, n, {&chance, 0, 0}, out); }),
          mean * (1 - chance[0]));
  }
}

TEST("a path's uniform, normal and gamma draws follow their laws") {
  CHECK_DISTRIBUTION(drawn_with(0, [](auto& dice, Pack*, Pack* out) { dice.uniforms(out); }),
                     [](double u) { return u; });
  CHECK_DISTRIBUTION(drawn_with(0, [](auto& dice, Pack*, Pack* out) { dice.normals(2, out); }),
                     [](double x) { return normal_cdf(x / 2); });
  for (const double shape : {0.1, 0.355, 0.99, 1.0, 1.7, 30.0, 1e5}) {
    const Sample noise = drawn_with(std::sqrt(0.25 / shape), [](auto& dice, Pack* sds, Pack* out) {
      detail::GammaNoise().draw(dice, sds, 0.25, out);
    });
    CHECK_MEAN(noise, 1);
    CHECK_DISTRIBUTION(
        noise, [&](double x) { return std::exp(log_incomplete_gamma(shape, shape * x, false)); });
  }
}

}  // namespace
