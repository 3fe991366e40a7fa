#include "odevar/smc/sampler.hpp"
#include "statistics.hpp"

namespace {

using detail::pruned, detail::Warp;

using namespace odevar::detail;

TEST("pruning drops weak coefficients, refits the rest, and keeps a pair that matters together") {
  // b is nearly a, and y follows their tiny difference. c is all but irrelevant.
  Eigen::MatrixXd root(4, 4);
  root << 1, 0, 0, 0, 1, 1e-4, 0, 0, 0.02, 0, 1, 0, 0, 3, 0.03, 1;
  const Eigen::MatrixXd identity = Eigen::MatrixXd::Identity(4, 4);
  const Eigen::MatrixXd full = root.triangularView<Eigen::Lower>().solve(identity);
  Eigen::MatrixXd expected = full;
  expected.row(2) << 0, 0, 1 / std::hypot(1, 0.02), 0;
  expected.row(3) << 3e4, -3e4, 0, 1;
  expected.row(3) /= std::hypot(1, 0.03);
  const Eigen::MatrixXd got = pruned(full, 500);
  for (Index i = 0; i < 16; ++i) CHECK_NEAR(got(i), expected(i), 1e-6 * std::abs(expected(i)));
  CHECK_NEAR((pruned(full, 1e6) - full).norm(), 0, 1e-6);
}

TEST("a warp lessens skew, is undone exactly, and gives its Jacobian") {
  Dice dice;
  Sample skewed{std::vector<double>(256)};
  for (double& value : skewed.values) value = 50 + std::log(-std::log(dice.between(0, 1)));
  std::vector<double> values = skewed.values;
  values.resize(512, 7.0);  // a second coordinate, with no spread at all
  const Warp warp({values.data(), 2, 256, 256});
  Tile x[2];
  const auto place = [&](double first, double second) {
    x[0].fill(first);
    x[1].fill(second);
  };
  const auto warped = [&](double value) {
    place(value, 7);
    warp.apply(x);
    return x[0][0][0];
  };
  const auto skewness = [](const Sample& sample) {
    const double mean = sample.mean(), sd = std::sqrt(sample.variance());
    return sample.map([&](double x) { return std::pow((x - mean) / sd, 3); }).mean();
  };
  CHECK(std::abs(skewness(skewed.map(warped))) < 0.1 * std::abs(skewness(skewed)));
  for (double value : {-1e3, 47.0, 50.0, 51.5}) {
    const double slope = (warped(value + 1e-4) - warped(value - 1e-4)) / 2e-4;
    place(value, 8);
    CHECK_NEAR(warp.apply(x).back()[0], std::log(slope), 1e-7);
    CHECK_NEAR(warp.undo(x).back()[0], std::log(slope), 1e-7);
    CHECK_NEAR(x[0].back()[0], value, 1e-10);
    CHECK_NEAR(x[1].back()[0], 8, 1e-14);
  }
}

TEST("the sampler gives the conjugate posterior and evidence of many skewed unknowns") {
  // Gamma(1, 1) priors, and a Poisson count of 1 over an exposure of 3: each is Gamma(2, 1/4).
  constexpr Index kUnknowns = 12;
  const auto likelihood = [](Points points, std::uint64_t, double* values) {
    for (Index i = 0; i < points.count; ++i) {
      values[i] = 0;
      for (Index k = 0; k < kUnknowns; ++k)
        values[i] += std::log(3 * points(k, i)) - 3 * points(k, i);
    }
  };
  Workers workers;
  Sampler sampler({std::vector(kUnknowns, Prior::gamma(1, 1)), likelihood}, {1024, 1}, workers);
  sampler.run();
  CHECK_DISTRIBUTION(Sample{sampler.state().particles.values},
                     [](double x) { return 1 - (1 + 4 * x) * std::exp(-4 * x); });
  CHECK_NEAR(sampler.state().log_evidence, kUnknowns * std::log(3.0 / 16), 0.1);
}

}  // namespace
