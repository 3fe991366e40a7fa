// Every entry point on one awkward problem, which also takes the sanitizers through the whole core.
#include "odevar/everything.hpp"
#include "solving.hpp"

namespace {

// Three compartments in a chain, with a dose, a reset and a switch.
Model compartments() {
  const FunctionPtr rhs = make_tape(3, [] FORMULA {
    out[0] = where(t < 0.8, 1.0, 0.0) - p[0] * x[0];
    out[1] = p[0] * x[0] - p[1] * x[1] / (1.0 + 0.1 * x[1]);
    out[2] = 0.3 * x[1];
  });
  const FunctionPtr dose_and_reset = make_tape(3, [] FORMULA {
    out[0] = x[0] + 2.0;
    out[1] = x[1];
    out[2] = 1.0;
  });
  return {constants({5, 2, 1}), rhs, 0, {{0.37, dose_and_reset}, {1.5, dose_and_reset}}, {0.8}};
}

// Every family, with censored and missing values, and times at t0, repeated and off the grid.
Observations mixed_columns() {
  const FunctionPtr arguments = make_tape(15, [] FORMULA {
    const decltype(t) values[] = {x[0], x[1], x[0] + x[2], 2.0 * x[1], x[2] * x[1]};
    std::copy_n(values, 5, out);
    std::fill_n(out + 5, 5, 0.8);
    std::fill_n(out + 10, 5, 4.0);
  });
  Eigen::MatrixXd values(6, 5);
  values << 5.2, 2.1, 6.1, 3, 2, 5.5, kNaN, 7.0, 8, 0, 5.3, 3.9, kNaN, 7, 5, kNaN, kNaN, kNaN, kNaN,
      kNaN, 4.1, 5.2, 5.5, 12, 6, 2.6, 6.0, 4.8, 11, 9;
  Eigen::MatrixXi censoring = Eigen::MatrixXi::Zero(6, 5);
  censoring.row(5) << -1, 1, -1, 1, -1;
  return {arguments,
          {Family::normal, Family::lognormal, Family::student_t, Family::poisson,
           Family::negative_binomial},
          {0, 0.6, 0.6, 0.7, 1.5, 2.1},
          values,
          censoring};
}

Observations correlated_columns() {
  Eigen::MatrixXd H(2, 3), covariance(2, 2), values(3, 2);
  H << 1, 0.5, 0, 0, 1, 1;
  covariance << 1, 0.4, 0.4, 2;
  values << 7.5, 4.6, kNaN, 6.0, 6.2, 7.4;
  return linear_gaussian(H, covariance, {0.3, 1.1, 2.0}, values);
}

const Problem& awkward_problem() {
  static const Problem problem{
      2, {{compartments(), mixed_columns()}, {compartments(), correlated_columns()}}};
  return problem;
}

struct Setting {
  const char* name;
  Solver solver;
  ErrorModel error;
};

std::vector<Setting> every_setting() {
  MarkovError matrix, inferred{5, 0, {0.01}};
  matrix.matrix = [](std::mt19937_64& generator, Eigen::MatrixXd& m) {
    m.setConstant(0.5 * std::generate_canonical<double, 53>(generator));
  };
  matrix.inner_particles = 1;
  inferred.infer_shape = true;
  inferred.inner_particles = 3;
  MarkovError diagonal{0.8, 0, {0.1, 0, 0.2}, true};
  diagonal.inner_particles = 5;
  const Solver euler{Method::euler, 0.25};
  return {{"no error", {Method::rk4, 0.25}, NoError{}},
          {"no error, adaptive", {Method::dopri5, 0, 1e-4}, NoError{}},
          {"Markov", euler, MarkovError{20}},
          {"Markov, diagonal", {Method::heun, 0.25, 0, Estimate::halving}, diagonal},
          {"Markov, a user's matrix", euler, matrix},
          {"Markov, inferred shape", euler, inferred},
          {"Kalman", euler, KalmanError{}},
          {"Kalman, ensemble, inferred scale", {Method::bosh3, 0.4}, KalmanError{1, 5, true}},
          {"Kalman, adaptive and stiff", {Method::rosenbrock, 0, 1e-3}, KalmanError{}}};
}

std::vector<Prior> priors_for(const Plan& plan) {
  std::vector<Prior> priors = {Prior::lognormal(0, 0.2), Prior::normal(0.5, 0.2, 0.1, 1),
                               Prior::gamma(4, 1)};
  priors.resize(plan.dimension());
  return priors;
}

struct PriorDraws {
  Vector values;
  Points points;

  PriorDraws(const Plan& plan, Index count, Workers& workers)
      : values(plan.dimension() * count), points{values.data(), plan.dimension(), count, count} {
    draw_priors(priors_for(plan), count, 1, workers, values.data());
  }
};

// Outputs start as NaN, so one that is not written fails too.
void check_every_setting(bool (*applies)(const Plan&), Vector (*run)(const Plan&, Workers&)) {
  for (const Setting& setting : every_setting()) {
    in_case(setting.name);
    const Plan plan(awkward_problem(), setting.solver, setting.error);
    if (!applies(plan)) continue;
    Workers one(1), two(2), seven(7);
    const Vector expected = run(plan, one);
    for (double value : expected) CHECK(std::isfinite(value));
    CHECK(run(plan, two) == expected);
    CHECK(run(plan, seven) == expected);
  }
}

bool always(const Plan&) { return true; }
bool suits_filter(const Plan& plan) {
  return !std::holds_alternative<KalmanError>(plan.error) && hyperparameters(plan.error) == 0;
}

Vector filter_outputs(const Plan& plan, Workers& workers, Index sets,
                      const FilterSettings& settings) {
  const Index rows = plan.problem.rows(), particles = settings.particles;
  const PriorDraws prior(plan, sets, workers);
  Vector out((2 + (plan.markov() ? rows * 3 : 0)) * particles, kNaN);
  Ancestry ancestry(rows, 3, particles, out.data() + 2 * particles);
  ParticleFilter filter(plan, prior.points, settings, workers);
  if (plan.markov()) filter.record_into(ancestry);
  filter.run();
  if (plan.markov()) ancestry.smooth(sets == 1 ? rows : 2, workers);
  const Index distinct = filter.final_parameters(out.data());
  out.insert(out.end(), {double(distinct), filter.log_evidence()});
  for (const ObservationReport& report : filter.reports()) out.push_back(report.effective_size);
  return out;
}

TEST("the filter with known parameters is identical on 1, 2 and 7 threads") {
  check_every_setting(suits_filter, [](const Plan& plan, Workers& workers) {
    return filter_outputs(plan, workers, 1, {kChunk + 37, 1, Resampling::multinomial});
  });
}

TEST("the filter with unknown parameters is identical on 1, 2 and 7 threads") {
  check_every_setting(suits_filter, [](const Plan& plan, Workers& workers) {
    const Index particles = 2 * kChunk + 37;
    return filter_outputs(plan, workers, particles, {particles, 1, Resampling::systematic, 0.9});
  });
}

TEST("a grid is identical on 1, 2 and 7 threads") {
  const auto applies = [](const Plan& plan) {
    return plan.markov() && !plan.markov()->matrix && suits_filter(plan);
  };
  check_every_setting(applies, [](const Plan& plan, Workers& workers) {
    Vector out(8, kNaN);
    for (Index sets : {1, 37}) {
      evaluate_grid(plan.problem, plan.solver, *plan.markov(),
                    PriorDraws(plan, sets, workers).points, {37, 1}, {2, 10}, {0.4, 0.5, 0.1, 0.11},
                    workers, &out[sets == 1 ? 0 : 4]);
    }
    return out;
  });
}

TEST("the likelihood is the sum of its rows, and identical on 1, 2 and 7 threads") {
  check_every_setting(always, [](const Plan& plan, Workers& workers) {
    const Index count = 131, rows = plan.problem.rows();
    Vector out((2 + rows) * count, kNaN);
    std::vector<Failure> failures(count);
    Likelihood(plan, workers)
        .evaluate(PriorDraws(plan, count, workers).points, 1,
                  {&out[0], failures.data(), &out[count], &out[2 * count]});
    for (Index i = 0; i < count; ++i) {
      double sum = 0;
      for (Index row = 0; row < rows; ++row) sum += out[(2 + row) * count + i];
      CHECK_NEAR(out[i], sum, 1e-10);
      CHECK(failures[i].cause == Cause::none);
    }
    return out;
  });
}

TEST("trajectories, forecasts and paths of sigma are identical on 1, 2 and 7 threads") {
  check_every_setting(always, [](const Plan& plan, Workers& workers) {
    const Index count = plan.markov() ? 3 : 67, size = plan.problem.rows() * 3 * count;
    const PriorDraws prior(plan, count, workers);
    Vector out(size, kNaN);
    if (plan.markov()) {
      draw_sigma_paths(plan, prior.points, {19, 1}, workers, out.data());
      return out;
    }
    out.resize(size + (6 * 15 + 3 * 6) * count, kNaN);
    draw_trajectories(plan, prior.points, 1, workers, out.data());
    Points own = prior.points;
    own.dimension = plan.problem.parameters;
    forecast_trajectories(plan.problem, own, out.data(), workers, &out[size]);
    return out;
  });
}

TEST("fit is identical on 1, 2 and 7 threads") {
  check_every_setting(always, [](const Plan& plan, Workers& workers) {
    // Every kind of stage is reached long before a random likelihood would settle.
    Posterior posterior = fit(plan, priors_for(plan), {128, 1, 0.6, /*most_sweeps=*/8}, workers);
    posterior.draws.insert(posterior.draws.end(),
                           {posterior.log_evidence, posterior.log_evidence_error});
    return posterior.draws;
  });
}

}  // namespace
