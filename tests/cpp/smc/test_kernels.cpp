#include "odevar/fit.hpp"
#include "odevar/kernels/hamiltonian.hpp"
#include "odevar/smc/outliers.hpp"
#include "statistics.hpp"

namespace {

double standard_normal_cdf(double z) { return 0.5 * std::erfc(-z / std::sqrt(2.0)); }

// log(a) + log(b) is seen as 0 with an sd of 0.01, and c as 1 with an sd of 0.5.
Target ridge_between_walls() {
  Target target{{Prior::loguniform(0.1, 10), Prior::loguniform(1e-3, 1e3), Prior::normal(0, 1)},
                {}};
  target.gradient = [](Points x, double* values, double* slopes) {
    for (Index i = 0; i < x.count; ++i) {
      const double z = std::log(x(0, i) * x(1, i)) / 0.01, w = (x(2, i) - 1) / 0.5;
      values[i] = -0.5 * (z * z + w * w);
      for (const int k : {0, 1}) slopes[k * x.count + i] = -z / 0.01 / x(k, i);
      slopes[2 * x.count + i] = -w / 0.5;
    }
  };
  target.likelihood = [gradient = target.gradient](Points x, std::uint64_t, double* values) {
    std::vector<double> unused(3 * x.count);
    gradient(x, values, unused.data());
  };
  return target;
}

TEST("the Hamiltonian move alone fills a thin ridge evenly, from wall to wall") {
  const auto alone = [](const Target& target, const SamplerSettings& settings, Workers& workers) {
    detail::Kernels one;
    one.push_back(std::make_unique<detail::Hamiltonian>(target, settings, workers));
    return one;
  };
  Workers workers(2);
  Sampler sampler(ridge_between_walls(), {256, 1}, workers, detail::KernelMaker(alone));
  sampler.run();
  CHECK(sampler.state().is_settled);
  const Points chains = sampler.state().particles.points();
  Sample shares, gaps, others;
  for (Index i = 0; i < chains.count; ++i) {
    shares.values.push_back(std::log(10 * chains(0, i)) / std::log(100));
    gaps.values.push_back(std::log(chains(0, i) * chains(1, i)) / 0.01);
    others.values.push_back((chains(2, i) - 0.8) / std::sqrt(0.2));
  }
  CHECK_DISTRIBUTION(shares, [](double x) { return x; });
  CHECK_DISTRIBUTION(gaps, standard_normal_cdf);
  CHECK_DISTRIBUTION(others, standard_normal_cdf);
}

TEST("chains that are left far up the mouth of a funnel come back") {
  constexpr Index kFollowers = 40, kChains = 256, kMoments = 8;
  constexpr double kSpread = 1.5;
  Target target{std::vector<Prior>(1 + kFollowers, Prior::normal(0, 1e6)), {}};
  target.priors[0] = Prior::normal(0, kSpread);
  target.likelihood = [](Points x, std::uint64_t, double* values) {
    for (Index i = 0; i < x.count; ++i) {
      double squares = 0;
      for (Index k = 1; k <= kFollowers; ++k) squares += x(k, i) * x(k, i);
      values[i] = -0.5 * (squares * std::exp(-x(0, i)) + kFollowers * x(0, i));
    }
  };
  // Exact draws, but for the first and the last chain, which have stayed 8 sds out.
  Sets start(1 + kFollowers, kChains * kMoments);
  for (Index i = 0; i < start.count; ++i) {
    const bool is_stray = i / kMoments % (kChains - 1) == 0;
    RandomStream stream(1, kPack * (is_stray ? i - i % kMoments : i));
    const double v = start.row(0)[i] = kSpread * (is_stray ? 8 : stream.normal()[0]);
    for (Index k = 1; k <= kFollowers; ++k) start.row(k)[i] = std::exp(v / 2) * stream.normal()[0];
  }
  SamplerSettings settings{kChains * kMoments, 1};
  settings.chains = kChains;
  settings.most_sweeps = 100;
  Workers workers;
  Sampler sampler(target, settings, workers);
  sampler.start_from(start.points());
  sampler.run();
  const Points chains = sampler.state().particles.points();
  CHECK(*std::max_element(chains.data, chains.data + kChains) < 5 * kSpread);
}

TEST("outlier chains are replaced within their island, unless they are many or above all summits") {
  Target target{{Prior::normal(0, 1)}, {}};
  detail::Guess guess;
  guess.top = 100;
  target.guess = std::make_shared<const detail::Guess>(guess);
  Particles chains(1, kSamplerUnit);
  for (Index i = 0; i < chains.count(); ++i) {
    chains.free[i] = double(i);
    chains.log_likelihood[i] = std::sin(double(i));
  }
  chains.log_likelihood[15] = -50;  // the last of the first island
  chains.log_likelihood[40] = 50;
  chains.log_likelihood[70] = 150;
  Particles few = chains, many = chains;
  detail::replace_outliers(few, target);
  std::vector<double> expected = chains.free;
  expected[15] = 0;
  expected[40] = 41;
  CHECK(few.free == expected);
  std::fill_n(&many.log_likelihood[100], 10, -50.0);
  detail::replace_outliers(many, target);
  CHECK(many.free == chains.free);
}

TEST("a path keeps its energy in a normal distribution of the metric's shape, whatever its step") {
  Target target{{Prior::normal(0, 2), Prior::normal(1, 3)}, {}};
  Index solved = 0;
  target.gradient = [&](Points x, double* values, double* slopes) {
    std::fill_n(values, x.count, 0.0);
    std::fill_n(slopes, 2 * x.count, 0.0);
    solved += x.count;
  };
  Workers workers;
  Particles chains(2, kTile);
  for (Index i = 0; i < 2 * kTile; ++i) chains.free[i] = 4 * std::sin(double(i));
  detail::Leapfrog path(target, workers);
  const Eigen::MatrixXd root = Eigen::Vector2d(2, 3).asDiagonal();
  path.start(chains, 1, root, 1);
  path.set_steps(std::vector<double>(kTile, 1.3));
  for (int step = 0; step < 3; ++step) path.advance();
  for (const double error : path.errors) CHECK_NEAR(error, 0, 1e-10);
  // Only a chain that is neither where it was nor at its path's end needs a new gradient.
  chains.copy(0, path.end, 0);
  path.remember(0);
  chains.free[1] += 1;
  solved = 0;
  path.start(chains, 1, root, 2);
  CHECK(solved == 1);
}

TEST("the slopes of every prior's map are those of differences") {
  for (const Prior& prior :
       {Prior::normal(1, 2), Prior::normal(1, 2, 0), Prior::normal(1, 2, -kInfinity, 3),
        Prior::normal(1, 2, 0, 3), Prior::lognormal(1, 2), Prior::gamma(2, 3), Prior::beta(2, 5),
        Prior::uniform(1, 4), Prior::loguniform(1, 40), Prior{Prior::Kind::external, 1, 2}}) {
    for (const double u : {-1.3, 0.7}) {
      Pack below = 0.0, above = 0.0, unused = 0.0;
      const double rise = (prior.constrain(u + 1e-6, above) - prior.constrain(u - 1e-6, below))[0];
      const detail::PriorSlopes slopes = detail::slopes_of(prior, u, prior.constrain(u, unused));
      CHECK_NEAR(slopes.value[0], rise / 2e-6, 1e-6);
      CHECK_NEAR(slopes.log_density[0], (above - below)[0] / 2e-6, 1e-6);
    }
  }
}

// Chains of x' = rho x + noise, with sd 1. `offset` is added by island, and `slope` by moment.
detail::Convergence of_autoregression(double rho, double offset, double slope) {
  constexpr Index kChains = 1024, kMoments = 64;
  std::vector<double> traces(kChains * kMoments);
  RandomStream stream(1, 0);
  for (Index i = 0; i < kChains; ++i) {
    double x = stream.normal()[0];
    for (Index t = 0; t < kMoments; ++t) {
      x = rho * x + std::sqrt(1 - rho * rho) * stream.normal()[0];
      traces[t * kChains + i] = x + offset * (i < kChains / kIslands) + slope * double(t);
    }
  }
  return *detail::convergence_of({traces.data(), kChains, kMoments, kChains}, 0.0);
}

TEST("the tests of convergence count effective draws, and see a stray island and a drift") {
  const detail::Convergence sound = of_autoregression(0.5, 0, 0);
  CHECK_NEAR(sound.effective / (1024 * 64 / 3.0), 1, 0.2);
  CHECK(sound.passes(10'000, 1));
  // One island in eight, an sd away, has a variance between islands of 1/8.
  CHECK_NEAR(of_autoregression(0.5, 1, 0).r_hat, std::sqrt(1.125), 0.015);
  CHECK(of_autoregression(0.5, 0, 0.005).drifts(1));
}

// As a program written against release 0.2.0 would supply it.
class RandomWalk final : public Move {
 public:
  RandomWalk(const Target& target, const SamplerSettings&, Workers&) : target_(target) {}

  void sweep(SamplerState& state) override {
    Particles &now = state.particles, next = now;
    RandomStream stream(++state.sweeps, 0);
    for (double& x : next.free) x += state.tuning.sizes[0] * stream.normal()[0];
    constrain(target_.priors, 0, next.count(), next);
    target_.evaluate(next, 0);
    for (Index i = 0; i < now.count(); ++i) {
      const double gain = next.log_prior[i] - now.log_prior[i] +
                          state.temperature * (next.log_likelihood[i] - now.log_likelihood[i]);
      if (std::log(stream.uniform()[0]) < gain) now.copy(i, next, i);
    }
  }

 private:
  const Target& target_;
};

TEST("a sampler with a user's own Move gives the conjugate posterior and evidence") {
  const auto likelihood = [](Points x, std::uint64_t, double* values) {
    for (Index i = 0; i < x.count; ++i) values[i] = -2 * (x(0, i) - 1) * (x(0, i) - 1);
  };
  Workers workers;
  Sampler sampler({{Prior::normal(0, 1)}, likelihood}, {512, 1}, workers, make_move<RandomWalk>);
  sampler.run();
  CHECK_DISTRIBUTION(Sample{sampler.state().particles.values},
                     [](double x) { return standard_normal_cdf((x - 0.8) / std::sqrt(0.2)); });
  CHECK_NEAR(sampler.state().log_evidence, -0.4 - 0.5 * std::log(5.0), 0.2);
}

}  // namespace
