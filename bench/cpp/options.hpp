// The command line of odevar-bench.
#pragma once

#include <cstdint>
#include <sstream>
#include <string>
#include <vector>

#include "odevar/numerics/input_error.hpp"
#include "odevar/numerics/rows.hpp"

namespace odevar::bench {

inline constexpr const char* kUsage =
    R"(Times odevar, and prints a line of JSON for each work and number of threads.

  --work NAME,...          filter (the default), smooth, tune, gradient, optimize or fit; or all
  --problem NAME           fitzhugh_nagumo (the default), pendulum or pendulum_known
  --particles N            for filter, the paper's 500000, 80000 or 1000; for smooth, at most
                           100000; for tune, 1000; for gradient (sets) and fit, 4096
  --threads N,...          default 1
  --seed N                 default 1
  --repeats N              timed runs, of which the median is reported; default 3
  --shape X                of the Gamma multiplier, with a scale of 1 / X
  --steps-factor N         divides the step by N
  --observations-factor N  observes N times as often
  --data FILE              rows of "time,value,value", in place of simulated data
  --bare                   times the arithmetic and the random numbers alone
)";

inline const std::vector<std::string> kWorks = {"filter",   "smooth",   "tune",
                                                "gradient", "optimize", "fit"};

struct Options {
  std::string problem = "fitzhugh_nagumo";
  std::vector<std::string> works = {"filter"};
  std::vector<int> threads = {1};
  std::string data;
  Index particles = 0;  // 0 leaves this and the shape to the problem
  double shape = 0;
  Index seed = 1;
  int repeats = 3, steps_factor = 1, observations_factor = 1;
  bool bare = false, help = false;

  Options(int count, char** words) {
    for (int i = 1; i < count; ++i) {
      const std::string flag = words[i];
      if (flag == "--bare") {
        bare = true;
      } else if (flag == "--help" || flag == "-h") {
        help = true;
      } else {
        set(flag, ++i < count ? words[i] : "");
      }
    }
    if (works == std::vector<std::string>{"all"}) works = kWorks;
    for (const std::string& work : works) {
      require(std::count(kWorks.begin(), kWorks.end(), work) > 0,
              "--work must be all, or a list of filter, smooth, tune, gradient, optimize and fit");
      require(work == "filter" || !bare, "--bare goes with the filter only");
    }
    require(data.empty() || observations_factor == 1,
            "--data sets the times, so leave out --observations-factor");
  }

 private:
  void set(const std::string& flag, const std::string& text) {
    if (flag != "--work" && flag != "--threads") return set_one(flag, text);
    flag == "--work" ? works.clear() : threads.clear();
    std::istringstream list(text + ",");
    for (std::string item; std::getline(list, item, ',');) set_one(flag, item);
  }

  void set_one(const std::string& flag, const std::string& text) {
    const auto read = [&](auto& value, double least, const char* wanted) {
      std::istringstream stream(text);
      if (stream >> value && stream.eof() && value >= least) return;
      throw InputError(flag + " needs " + wanted + ", and got '" + text + "'");
    };
    const auto read_count = [&](auto& value) { read(value, 1, "a whole number of at least 1"); };
    const auto read_name = [&](std::string& value) {
      if (text.empty()) throw InputError(flag + " needs a name");
      value = text;
    };
    if (flag == "--problem") return read_name(problem);
    if (flag == "--work") return read_name(works.emplace_back());
    if (flag == "--data") return read_name(data);
    if (flag == "--particles") return read_count(particles);
    if (flag == "--threads") return read_count(threads.emplace_back());
    if (flag == "--repeats") return read_count(repeats);
    if (flag == "--steps-factor") return read_count(steps_factor);
    if (flag == "--observations-factor") return read_count(observations_factor);
    if (flag == "--seed") return read(seed, 0, "a whole number of at least 0");
    if (flag == "--shape") return read(shape, 1e-300, "a positive number");
    throw InputError("unknown flag '" + flag + "'; --help lists the flags");
  }
};

}  // namespace odevar::bench
