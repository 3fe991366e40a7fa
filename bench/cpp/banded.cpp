// odevar-banded: a stiff chain of 60 states, as a functor and as a tape. It prints a line of JSON
// with the CPU seconds and the answer of each, for a batch of likelihoods and for a default fit.
#ifdef WITHOUT_TAPES
#include "odevar/odevar.hpp"
#else
#include "odevar/fit.hpp"
#include "odevar/likelihood/likelihood.hpp"
#endif

#include "json.hpp"
#include "race.hpp"

namespace odevar::bench {
namespace {

constexpr int kCells = 60, kSets = 256, kParticles = 1024;

// Fisher-KPP, with a tridiagonal Jacobian.
const auto kRates = [](auto, const auto* u, const auto* p, auto* out) {
  const auto exchange = p[0] * double(kCells * kCells);
  for (int i = 0; i < kCells; ++i) {
    const auto left = u[std::max(i - 1, 0)], right = u[std::min(i + 1, kCells - 1)];
    out[i] = exchange * (left - 2.0 * u[i] + right) + p[1] * u[i] * (1.0 - u[i]);
  }
};

// The two end cells, by SciPy's solver at p = (0.1, 2), to two places.
Problem problem_with(const FunctionPtr& rates) {
  const auto initial = make_function<0, 0, kCells>([](auto, const auto*, const auto*, auto* u) {
    for (int i = 0; i < kCells; ++i) u[i] = std::exp(-0.01 * i * i);
  });
  Eigen::MatrixXd ends = Eigen::MatrixXd::Zero(2, kCells), seen(3, 2);
  ends(0, 0) = ends(1, kCells - 1) = 1;
  seen << 0.58, 0.02, 0.68, 0.23, 0.89, 0.81;
  const Eigen::MatrixXd covariance = 0.01 * 0.01 * Eigen::MatrixXd::Identity(2, 2);
  return {2, {{Model{initial, rates}, linear_gaussian(ends, covariance, {0.5, 1, 2}, seen)}}};
}

double last_log_likelihood(const Problem& problem) {
  std::vector<double> sets(2 * kSets, 0.1), values(kSets);
  for (int i = 0; i < kSets; ++i) sets[kSets + i] = 3 - double(i + 1) / kSets;
  Workers serial;
  const Plan plan(problem, {Method::rosenbrock, 0, 1e-7}, NoError{});
  Likelihood(plan, serial).evaluate({sets.data(), 2, kSets, kSets}, 0, {values.data()});
  return values.back();
}

double mean_growth_rate(const Problem& problem) {
  Workers serial;
  const std::vector<Prior> priors = {Prior::loguniform(0.02, 0.5), Prior::uniform(0.5, 5)};
  const Fit found = fit(problem, priors, {{kParticles, 1}}, serial);
  const double* rates = &found.draws[kParticles];
  return std::accumulate(rates, rates + kParticles, 0.0) / kParticles;
}

void compare(const std::string& work, double (*answer_of)(const Problem&), int repeats) {
  std::vector<std::pair<std::string, FunctionPtr>> kinds;
  kinds.emplace_back("functor", make_function<kCells, 2, kCells>(kRates));
#ifndef WITHOUT_TAPES
  kinds.emplace_back("tape", make_tape(kCells, 2, kCells, kRates));
#endif
  std::vector<double> answers(kinds.size());
  std::vector<std::function<void()>> rivals;
  for (std::size_t k = 0; k < kinds.size(); ++k)
    rivals.push_back([&, k, of = problem_with(kinds[k].second)] { answers[k] = answer_of(of); });
  const std::vector<double> seconds = least_seconds(rivals, repeats);
  Json report;
  report.add("work", work);
  for (std::size_t k = 0; k < kinds.size(); ++k) {
    report.add(kinds[k].first + "_seconds", seconds[k]);
    report.add(kinds[k].first + "_answer", answers[k]);
  }
  std::puts(report.text().c_str());
  std::fflush(stdout);
}

}  // namespace
}  // namespace odevar::bench

int main() {
  using namespace odevar::bench;
  compare("likelihood", last_log_likelihood, 7);
  compare("fit", mean_growth_rate, 2);
}
