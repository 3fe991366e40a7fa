// The observations of a case: simulated, or read from a file.
#pragma once

#include <fstream>
#include <sstream>

#include "cases.hpp"
#include "odevar/solver/integrator.hpp"

namespace odevar::bench {

struct Data {
  std::vector<double> times;
  std::vector<double> values;  // (times, states)

  Eigen::MatrixXd matrix() const {
    return Eigen::MatrixXd::Map(values.data(), kStates, Index(times.size())).transpose();
  }
};

// The noise is the same for every --seed, so that only the filter's draws differ between seeds.
inline Data simulate(const Case& of, const Model& model, int per_unit_time) {
  Data data;
  const Index count = Index(of.last_time - of.first_time) * per_unit_time + 1;
  for (Index i = 0; i < count; ++i) data.times.push_back(of.first_time + double(i) / per_unit_time);
  const Solver accurate{Method::dopri5, 0, 1e-10};
  const TimeGrid grid(model, data.times, accurate, {});
  Rows parameters;
  Points{of.truth.data(), Index(of.truth.size()), 1, 1}.load(0, 1, packs_for(1), parameters);
  Integrator integrator(model, grid, accurate, {});
  integrator.bind(parameters);
  integrator.start();
  StepListener no_listener;
  RandomStream noise(scramble(1), 0);
  for (const Leg& leg : grid.legs) {
    integrator.advance(leg, no_listener);
    for (int i = 0; i < kStates; ++i) {
      data.values.push_back(of.gain * integrator.state().at(i, 0) +
                            of.noise_sd * noise.normal()[0]);
    }
  }
  return data;
}

// Commas or spaces separate the numbers. Lines that start with # are skipped.
inline Data read_data(const std::string& path) {
  std::ifstream file(path);
  if (!file) throw InputError(path + " cannot be read");
  Data data;
  std::string line;
  for (int number = 1; std::getline(file, line); ++number) {
    if (line.find_first_not_of(" \t\r") == std::string::npos || line[0] == '#') continue;
    std::replace(line.begin(), line.end(), ',', ' ');
    std::istringstream row(line);
    double time, first, second;
    if (std::string rest; !(row >> time >> first >> second) || row >> rest) {
      throw InputError(path + ", line " + std::to_string(number) +
                       ": expected a time and two values. Start a header with #");
    }
    data.times.push_back(time);
    data.values.insert(data.values.end(), {first, second});
  }
  if (data.times.empty()) throw InputError(path + " has no rows");
  return data;
}

}  // namespace odevar::bench
