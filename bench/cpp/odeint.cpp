// odevar-odeint: a batch of solves by odevar::solve and by Boost.odeint's dopri5, on one core and
// at equal accuracy. It prints a line of JSON for each model and tolerance.
#include <boost/numeric/odeint.hpp>
#include <random>

#include "json.hpp"
#include "models.hpp"
#include "odevar/solve.hpp"
#include "race.hpp"

namespace odevar::bench {
namespace {

namespace odeint = boost::numeric::odeint;
using State = std::array<double, kStates>;
using Paths = std::vector<State>;  // (sets, times)

constexpr int kSets = 2048;

struct Batch {
  State x0;
  std::vector<double> times;
  std::vector<std::vector<double>> sets;

  // Each parameter is from half to one and a half times its typical value.
  Batch(State start, const std::vector<double>& typical, int last_time) : x0(start) {
    for (int time = 0; time <= last_time; ++time) times.push_back(time);
    std::mt19937_64 generator(1);
    std::uniform_real_distribution<double> factor(0.5, 1.5);
    sets.assign(kSets, typical);
    for (std::vector<double>& set : sets) {
      for (double& value : set) value *= factor(generator);
    }
  }
};

template <class Rhs, class Stepper>
Paths by_odeint(const Batch& batch, const Stepper& stepper) {
  Paths paths;
  paths.reserve(batch.sets.size() * batch.times.size());
  for (const std::vector<double>& set : batch.sets) {
    std::array<double, Rhs::kParameters> p;
    std::copy(set.begin(), set.end(), p.begin());
    const auto rates = [p](const State& x, State& slope, double t) {
      Rhs{}(t, x.data(), p.data(), slope.data());
    };
    State x = batch.x0;
    odeint::integrate_times(stepper, rates, x, batch.times.begin(), batch.times.end(), 0.01,
                            [&](const State& seen, double) { paths.push_back(seen); });
  }
  return paths;
}

// Odeint can interpolate between its steps, or stop at each time.
template <class Rhs>
Paths by_dopri5(const Batch& batch, double tolerance, bool interpolates) {
  const odeint::runge_kutta_dopri5<State> method;
  return interpolates
             ? by_odeint<Rhs>(batch, odeint::make_dense_output(tolerance, tolerance, method))
             : by_odeint<Rhs>(batch, odeint::make_controlled(tolerance, tolerance, method));
}

Paths as_paths(const std::vector<Trajectory>& found, Index rows) {
  Paths paths;
  for (const Trajectory& path : found) {
    for (Index row = 0; row < rows; ++row) paths.push_back({path.x(row, 0), path.x(row, 1)});
  }
  return paths;
}

// The mean distance, so that a few sensitive sets do not decide it.
double error_of(const Paths& paths, const Paths& exact) {
  double sum = 0;
  for (std::size_t i = 0; i < exact.size(); ++i)
    sum += std::hypot(paths[i][0] - exact[i][0], paths[i][1] - exact[i][1]);
  return sum / double(exact.size());
}

// The error is about in proportion to the tolerance, so a few corrections settle it.
template <class Solve>
double tolerance_for(double error, double guess, Solve solve_at, const Paths& exact) {
  for (int round = 0; round < 6; ++round) guess *= error / error_of(solve_at(guess), exact);
  return guess;
}

template <class Rhs>
void compare(const std::string& name, const Batch& batch) {
  const Paths exact = by_odeint<Rhs>(
      batch, odeint::make_controlled(1e-14, 1e-14, odeint::runge_kutta_fehlberg78<State>()));
  const FunctionPtr initial = constant_state(batch.x0);
  const Model functor{initial, make_function<kStates, Rhs::kParameters>(Rhs{})},
      tape{initial, make_tape(kStates, Rhs::kParameters, kStates, Rhs{})};
  Workers serial;
  for (const double rtol : {1e-6, 1e-9}) {
    const auto ours = [&](const Model& model) {
      return solve(model, batch.sets, batch.times, {Method::dopri5, 0, rtol}, serial);
    };
    const auto our_error = [&](const Model& model) {
      return error_of(as_paths(ours(model), Index(batch.times.size())), exact);
    };
    const double error = our_error(functor);
    std::vector<std::function<void()>> rivals = {[&] { ours(functor); }, [&] { ours(tape); }};
    Paths theirs[2];
    for (const bool interpolates : {false, true}) {
      const auto solve_at = [&, interpolates](double tolerance) {
        return by_dopri5<Rhs>(batch, tolerance, interpolates);
      };
      const double tolerance = tolerance_for(error, rtol, solve_at, exact);
      rivals.push_back([=, &theirs] { theirs[interpolates] = solve_at(tolerance); });
    }
    const auto seconds = least_seconds(rivals);
    const bool interpolates = seconds[3] < seconds[2];
    Json report;
    report.add("model", name);
    report.add("instruction_set", kInstructionSet);
    report.add("rtol", rtol);
    report.add("functor_error", error);
    report.add("tape_error", our_error(tape));
    report.add("odeint_error", error_of(theirs[interpolates], exact));
    report.add("odeint_interpolates", interpolates);
    report.add("functor_seconds", seconds[0]);
    report.add("tape_seconds", seconds[1]);
    report.add("odeint_seconds", seconds[2 + interpolates]);
    std::puts(report.text().c_str());
  }
}

}  // namespace
}  // namespace odevar::bench

int main() {
  using namespace odevar::bench;
  compare<FitzHughNagumo>("FitzHugh-Nagumo", {{-1, 1}, {0.5, 0.2, 1}, 50});
  compare<LotkaVolterra>("Lotka-Volterra", {{30, 4}, {0.55, 0.028, 0.8, 0.024}, 20});
  compare<Pendulum>("pendulum", {{0.3, 0}, {4}, 40});
}
