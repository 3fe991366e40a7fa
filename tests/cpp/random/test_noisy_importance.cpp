#include "odevar/fitting/noisy_importance.hpp"
#include "statistics.hpp"

namespace {

// From a first guess that is misplaced and too narrow. Each estimate's log has a variance of 1.
detail::AdaptiveImportance weighed_with_noise(std::function<double(const double*)> log_density) {
  const Eigen::MatrixXd unit = Eigen::MatrixXd::Identity(3, 3);
  const Eigen::VectorXd off = Eigen::VectorXd::Constant(3, 0.5);
  detail::AdaptiveImportance sampler({{off, 0.5 * unit, 0, 0}}, {off, 100 * unit, 0, 0}, 1);
  RandomStream noise(2, 0);
  while (const Index size = next_batch(sampler, 512)) {
    const std::vector<Eigen::VectorXd> batch = sampler.propose(size);
    std::vector<double> values;
    for (const auto& point : batch)
      values.push_back(log_density(point.data()) + noise.normal()[0] - 0.5);
    sampler.take_in(batch, values);
  }
  return sampler;
}

TEST("importance sampling finds a skewed posterior from a few noisy estimates for each draw") {
  // The log of a Gamma(3) variable, a normal one that follows it, and one by itself.
  const detail::AdaptiveImportance sampler = weighed_with_noise([](const double* x) {
    return 3 * x[0] - std::exp(x[0]) - std::log(2.0) + log_normal_density(x[1] - x[0], 0.25) +
           log_normal_density(x[2], 1);
  });
  CHECK(sampler.effective >= 512 && sampler.count() < 6 * 512);
  CHECK_NEAR(sampler.log_evidence, 0, 4 * sampler.log_evidence_error);
  Sample gammas, gaps;
  for (const Index i : sampler.resampled(256)) {
    gammas.values.push_back(std::exp(sampler.points[i][0]));
    gaps.values.push_back(sampler.points[i][1] - sampler.points[i][0]);
  }
  CHECK_DISTRIBUTION(gammas, [](double x) { return 1 - std::exp(-x) * (1 + x + x * x / 2); });
  CHECK_DISTRIBUTION(gaps, [](double x) { return normal_cdf(2 * x); });
}

TEST("importance sampling soon gives up on a thin, curved ridge") {
  const detail::AdaptiveImportance sampler = weighed_with_noise([](const double* x) {
    return log_normal_density(x[0], 4) + log_normal_density(x[1] - x[0] * x[0], 0.01) +
           log_normal_density(x[2], 1);
  });
  CHECK(sampler.effective < 512 && sampler.count() < 1024);
}

}  // namespace
