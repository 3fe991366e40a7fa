// odevar-bench: the paper's problems in C++, with no Python.
#include <sys/resource.h>

#include <fstream>

#include "data.hpp"
#include "works.hpp"

namespace odevar::bench {

double peak_memory_mb() {
  // On Linux, getrusage would count the peak of the process that started this one.
  std::ifstream status("/proc/self/status");
  for (std::string word; status >> word;) {
    if (double kilobytes = 0; word == "VmHWM:" && status >> kilobytes)
      return kilobytes * 1024 / 1e6;
  }
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
#ifdef __APPLE__
  return double(usage.ru_maxrss) / 1e6;
#else
  return double(usage.ru_maxrss) * 1024 / 1e6;
#endif
}

Problem make_problem(const Case& of, const FunctionPtr& rhs, const Options& options) {
  const Model model{constant_state(of.x0), rhs};
  const Data data = options.data.empty() ? simulate(of, model, options.observations_factor)
                                         : read_data(options.data);
  const Eigen::MatrixXd identity = Eigen::MatrixXd::Identity(kStates, kStates);
  const Observations observations = linear_gaussian(
      of.gain * identity, of.noise_sd * of.noise_sd * identity, data.times, data.matrix());
  return {int(of.truth.size()), {{model, observations}}};
}

Index default_particles(const Case& of, const std::string& work) {
  if (work == "filter") return of.particles;
  if (work == "smooth") return std::min<Index>(of.particles, 100'000);  // each keeps its path
  return work == "tune" ? 1000 : 4096;
}

template <class Rhs>
Json run_work(Case of, const std::string& work, int threads, const Options& options) {
  of.particles = options.particles > 0 ? options.particles : default_particles(of, work);
  require(of.particles <= kMaxParticles, "--particles must be at most 2,000,000,000");
  // Only a tape has exact gradients.
  const FunctionPtr rhs = work == "gradient" ? make_tape(kStates, Rhs::kParameters, kStates, Rhs{})
                                             : make_function<kStates, Rhs::kParameters>(Rhs{});
  const Problem problem = make_problem(of, rhs, options);
  Workers workers(threads);

  Json report;
  report.add("problem", options.problem);
  report.add("work", options.bare ? "bare" : work);
  report.add("instruction_set", kInstructionSet);
  report.add("observations", problem.rows());
  report.add("threads", threads);
  report.add("seed", options.seed);
  const Run run{of, problem, options, workers, report};
  if (options.bare) {
    time_bare<Rhs>(run);
  } else {
    kTimers.at(work)(run);
  }
  report.add("peak_memory_mb", peak_memory_mb());
  return report;
}

template <class Rhs>
void run_case(Case of, const Options& options) {
  if (options.shape > 0) of.error = {options.shape};
  of.step /= options.steps_factor;
  for (const std::string& work : options.works) {
    require(!of.priors.empty() || (work != "optimize" && work != "fit"),
            "this problem has no unknown to fit");
  }
  for (const std::string& work : options.works) {
    for (const int threads : options.threads) {
      std::puts(run_work<Rhs>(of, work, threads, options).text().c_str());
      std::fflush(stdout);
    }
  }
}

void run(const Options& options) {
  const std::string& name = options.problem;
  if (name == "fitzhugh_nagumo") return run_case<FitzHughNagumo>(joint_fitzhugh_nagumo(), options);
  if (name == "pendulum") return run_case<Pendulum>(joint_pendulum(), options);
  if (name == "pendulum_known") return run_case<Pendulum>(known_pendulum(), options);
  throw InputError("unknown problem '" + name +
                   "'; choose fitzhugh_nagumo, pendulum or pendulum_known");
}

}  // namespace odevar::bench

int main(int count, char** words) {
  using namespace odevar::bench;
  try {
    const Options options(count, words);
    if (options.help) return std::puts(kUsage) < 0;
    run(options);
    return 0;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "odevar-bench: %s\n", error.what());
    return dynamic_cast<const odevar::InputError*>(&error) ? 2 : 1;
  }
}
