#include "harness.hpp"
#include "odevar/fitting/line_scans.hpp"

namespace {

// Of one observation of `mean`, as 1 with an sd of 0.01, about a mode at the origin.
std::vector<Start> leads_of(const std::vector<Prior>& priors, double first_sd,
                            const std::function<double(double, double)>& mean) {
  const Eigen::Vector2d variances(first_sd * first_sd, 1);
  const Mode mode{Eigen::Vector2d::Zero(), variances.asDiagonal(), -3, 0,
                  variances.cwiseInverse().asDiagonal()};
  return detail::leads_from(mode, free_chart({{priors}}), 1, [&](Points x) {
    std::vector<double> values(x.count);
    for (Index i = 0; i < x.count; ++i)
      values[i] = -0.5 * std::pow((mean(x(0, i), x(1, i)) - 1) / 0.01, 2);
    return values;
  });
}

TEST("a normal posterior has no leads, and a second root gives one in its basin") {
  const std::vector<Prior> priors{Prior::normal(0, 3), Prior::normal(0, 1)};
  CHECK(leads_of(priors, 0.01, [](double a, double) { return 1 + a; }).empty());
  for (double root = 0.5; root < 6; root *= 1.03) {
    const auto leads =
        leads_of(priors, 0.01 / root, [&](double a, double) { return 1 + a * (a - root); });
    CHECK(std::any_of(leads.begin(), leads.end(),
                      [&](const Start& lead) { return lead.held < 0 && lead.at[0] > root / 2; }));
  }
}

TEST("on a plateau, a route that has no slope at the mode takes over") {
  const auto leads = leads_of({Prior::loguniform(1e-6, 1e6), Prior::normal(0, 1)}, 0.0015,
                              [](double a, double b) { return a + 2 * std::max(b - 1, 0.0); });
  CHECK(!leads.empty());
  for (const Start& lead : leads) {
    CHECK(lead.held == 0 && lead.at[0] < -0.3);
    CHECK_NEAR(lead.at[1], 1.5, 0.1);
  }
}

}  // namespace
