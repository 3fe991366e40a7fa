// The gradient of the log likelihood for many parameter sets.
#pragma once

#include "odevar/gradient/adjoint.hpp"
#include "odevar/gradient/differences.hpp"
#include "odevar/problem/sets.hpp"

namespace odevar {

struct Slopes {
  enum Way : int { undecided, by_reverse, by_differences, out_of_steps };

  std::vector<double> log_likelihood;  // -inf for a set that fails
  Sets gradient;                       // NaN for a set that fails
  std::vector<int> ways;

  Slopes(Index dimension, Index count)
      : log_likelihood(count), gradient(dimension, count), ways(count) {}
};

// Reverse mode serves wherever it reaches and can be trusted, and differences serve the rest.
class Gradient {
 public:
  Gradient(const Plan& plan, Workers& workers)
      : plan_(plan),
        workers_(workers),
        reverses_(Adjoint::reaches(plan)),
        finer_(finer_plan()),
        probe_(finer_ ? *finer_ : plan, workers),
        blocks_(workers) {}

  Slopes evaluate(Points points);

 private:
  struct Block {
    std::deque<Adjoint> adjoints;
    Rows parameters, total, gradient;
    Lanes doubtful;

    explicit Block(const Plan& plan) {
      for (Index i = 0; i < Index(plan.grids.size()); ++i) adjoints.emplace_back(plan, i);
    }
  };

  // Where reverse mode is in doubt, the steps must be fitted to the small differences between
  // neighbours, which takes a tighter tolerance.
  std::unique_ptr<Plan> finer_plan() const {
    if (!reverses_ || !plan_.solver.adaptive()) return nullptr;
    Solver solver = plan_.solver;
    solver.rtol = std::min(solver.rtol, std::max(1e-3 * solver.rtol, 1e-12));
    solver.max_steps *= 8;
    return std::make_unique<Plan>(plan_.problem, solver, plan_.error);
  }

  void reverse(Points points, Slopes& output) {
    const Index width = std::min<Index>(Walker::block_lanes(plan_), kTile);
    workers_.for_each(divide_up(points.count, width), [&](Index index, int thread) {
      Block& block = blocks_.get(thread, plan_);
      const Index first = index * width, used = std::min(width, points.count - first),
                  packs = packs_for(used);
      points.load(first, used, packs, block.parameters);
      block.total.reshape(1, packs);
      block.gradient.reshape(points.dimension, packs);
      for (Rows* sum : {&block.total, &block.gradient}) sum->fill(0.0);
      block.doubtful.assign(packs, no_lane());
      for (Adjoint& adjoint : block.adjoints)
        adjoint.run(block.parameters, block.total, block.gradient, block.doubtful);
      for (Index lane = 0; lane < used; ++lane) {
        const bool fails = !std::isfinite(block.total.at(0, lane));
        bool is_sound = !block.doubtful.has(lane);
        for (Index k = 0; k < points.dimension; ++k) {
          const double slope = block.gradient.at(k, lane);
          output.gradient.row(k)[first + lane] = fails ? kNaN : slope;
          // A term that a 0 switches off has no say in the steps, though its slope needs them.
          is_sound &=
              std::isfinite(slope) && !(plan_.solver.adaptive() && points(k, first + lane) == 0);
        }
        output.log_likelihood[first + lane] = fails ? -kInfinity : block.total.at(0, lane);
        const auto is_capped = [&](const Adjoint& each) { return each.hit_cap(lane); };
        if (fails || is_sound) output.ways[first + lane] = Slopes::by_reverse;
        if (std::any_of(block.adjoints.begin(), block.adjoints.end(), is_capped))
          output.ways[first + lane] = Slopes::out_of_steps;
      }
    });
  }

  void differ(Points points, const std::vector<Index>& chosen, Slopes& output) {
    std::deque<Differences> all;
    std::vector<Differences*> busy;
    for (Index i : chosen) {
      Eigen::VectorXd at(points.dimension);
      for (Index k = 0; k < at.size(); ++k) at[k] = points(k, i);
      busy.push_back(&all.emplace_back(probe_, std::move(at)));
    }
    while (!busy.empty()) {
      std::vector<Probe::Request> requests;
      for (Differences* each : busy) requests.push_back(each->request());
      probe_.read(std::move(requests), 1 + 2 * points.dimension, true);
      workers_.for_each(Index(busy.size()), [&](Index i, int) { busy[i]->take_reading(); });
      busy.erase(
          std::remove_if(busy.begin(), busy.end(), [](Differences* each) { return each->done(); }),
          busy.end());
    }
    for (std::size_t i = 0; i < chosen.size(); ++i) {
      output.log_likelihood[chosen[i]] = all[i].reading.log_likelihood;
      output.ways[chosen[i]] =
          all[i].reading.hit_cap ? Slopes::out_of_steps : Slopes::by_differences;
      for (Index k = 0; k < points.dimension; ++k)
        output.gradient.row(k)[chosen[i]] = all[i].gradient[k];
    }
  }

  const Plan& plan_;
  Workers& workers_;
  const bool reverses_;
  const std::unique_ptr<Plan> finer_;
  Probe probe_;
  PerThread<Block> blocks_;
};

#if ODEVAR_DEFINES(GRADIENT)
ODEVAR_ENTRY Slopes Gradient::evaluate(Points points) {
  require(points.dimension == plan_.dimension(), "the gradient needs a value for each parameter");
  Slopes output(points.dimension, points.count);
  if (reverses_) reverse(points, output);
  const Index numbers = 2 * (1 + points.dimension) *
                        (points.dimension + kArguments * Index(probe_.measurements().size()));
  const Index room =
      std::clamp<Index>((1 << 24) / numbers, workers_.threads(), 256 * workers_.threads());
  std::vector<Index> left;
  for (Index i = 0; i < points.count; ++i) {
    if (output.ways[i] == Slopes::undecided) left.push_back(i);
    if (Index(left.size()) == room || i + 1 == points.count)
      differ(points, std::exchange(left, {}), output);
  }
  return output;
}
#endif

}  // namespace odevar
