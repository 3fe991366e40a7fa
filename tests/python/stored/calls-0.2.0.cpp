// What the reference of 0.2.0 names and its example leaves out. It compiled with that release.
#include <odevar/odevar.hpp>

namespace ov = odevar;

struct Stay final : ov::Move {
  Stay(const ov::Target&, const ov::SamplerSettings&, ov::Workers&) {}
  void sweep(ov::SamplerState& state) override { ++state.sweeps; }
};

ov::Model decay() {
  const auto graph = std::make_shared<ov::Graph>();
  const ov::Symbol x(*graph, graph->state(0)), k(*graph, graph->parameter(0));
  const auto tape = [&](ov::Symbol value) {
    return std::make_shared<ov::Tape>(graph, std::vector<int>{value.node_in(*graph)});
  };
  ov::Model model{tape(1.0), tape(-k * x), /*t0=*/0, {{0.5, tape(x + 1)}}, /*switches=*/{0.7}};
  model.triggers.push_back(ov::Trigger{tape(2 * x), tape(x < 0.2)});
  return model;
}

double calls(const ov::Problem& problem, ov::Workers& workers) {
  const ov::Solver euler{ov::Method::euler, 0.1};
  const ov::Plan plan(problem, euler, ov::NoError{}), markov(problem, euler, ov::MarkovError{});
  const std::vector<ov::Prior> priors = {ov::Prior::uniform(1, 4)};
  std::vector<double> sets(128), out(100'000);
  ov::draw_priors(priors, 128, 1, workers, sets.data());
  const ov::Points points{sets.data(), 1, 128, 128};

  ov::Likelihood likelihood(plan, workers);
  const auto evaluate = [&](ov::Points some, std::uint64_t key, double* values) {
    likelihood.evaluate(some, key, {values});
  };
  ov::Sampler sampler({priors, evaluate}, {128, 1}, workers, ov::make_move<Stay>);
  while (!sampler.done()) sampler.advance();

  ov::draw_trajectories(plan, points, 1, workers, out.data());
  ov::draw_sigma_paths(markov, points, {16, 1}, workers, out.data());
  ov::evaluate_grid(problem, euler, {}, points, {128, 1}, {10, 20}, {0.1, 0.05}, workers, &out[0]);
  const ov::Optimum best = ov::optimize(problem, {{priors}}, {/*starts=*/8, /*seed=*/1}, workers);

  ov::FitSettings settings;
  settings.solver.rtol = 1e-6;
  settings.error = ov::EnsembleError{};
  settings.hooks.after_stage = [](const ov::Run&, const ov::SamplerState&) {};
  try {
    out[0] = ov::fit(problem, priors, settings, workers).log_evidence_error;
  } catch (const ov::FitError&) {
  }
  const Eigen::MatrixXd root = Eigen::MatrixXd::Identity(2, 2).llt().matrixL();
  return best.starts[0].height + sampler.state().log_evidence + root(0, 0);
}
