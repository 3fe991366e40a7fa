// A population's moves as kernels of the sampler, one for each guide.
#pragma once

#include "odevar/kernels/population_evidence.hpp"

namespace odevar::detail {

class PopulationKernel final : public Kernel {
 public:
  // The kernel that the sites guide comes first, and learns and weighs for both. It is told the
  // `best` guide that any kernel has.
  PopulationKernel(PopulationMoves& moves, Guide guide, Guide best, Tuning first,
                   std::uint64_t seed)
      : moves_(moves),
        hierarchy_(moves.hierarchy),
        guide_(guide),
        best_(best),
        first_(std::move(first)),
        seed_(seed) {}

  double learn(SamplerState& state, Tuning& tuning) override {
    if (tuning.empty()) tuning = first_;
    const auto is_sound = [](double number) { return number > 0 && number < kInfinity; };
    require(tuning.size() == first_.size() && std::all_of(tuning.begin(), tuning.end(), is_sound) &&
                !state.history.numbers.empty(),
            "the saved state is damaged");
    if (guide_ != Guide::site) return 0;
    take_up(state);
    return state.cost * counted(state, [&] { fit(state); });
  }

  double sweep_cost(const SamplerState&, const Tuning& tuning) const override {
    return tuning[PopulationMoves::kCost];
  }

  void move(SamplerState& state, Tuning& tuning, Index sweeps) override {
    const double solves = counted(state, [&] {
      hierarchy_.find_normals(moves_.chains, guide_);
      for (Index i = 0; i < sweeps; ++i) moves_.sweep(guide_, seed_, state.sweeps++, tuning);
    });
    state.particles = hierarchy_.particles(moves_.chains);
    tuning[PopulationMoves::kCost] = solves / double(sweeps * moves_.chains.count());
  }

  std::optional<Evidence> evidence(SamplerState& state, const Tuning&, double) override {
    constexpr Index kSweeps = 96;
    Evidence found;
    counted(state, [&] {
      fit(state);
      const bool follows = best_ != guide_ && score_of(moves_, best_) > score_of(moves_, guide_);
      found = population_evidence(moves_, follows ? best_ : guide_, kSweeps,
                                  derive_key(seed_, Purpose::boost, state.sweeps++));
    });
    if (std::isfinite(found.log_evidence)) return found;
    return {};
  }

 private:
  template <class Work>
  double counted(SamplerState& state, Work work) {
    const double before = hierarchy_.solves;
    work();
    state.evaluations += hierarchy_.solves - before;
    return hierarchy_.solves - before;
  }

  // Gives the moves the state's chains, if they do not hold them already. That is not counted as
  // work, or a resumed run would take another course.
  void take_up(const SamplerState& state) {
    if (hierarchy_.particles(moves_.chains).free == state.particles.free) return;
    hierarchy_.load(state.particles.free_points(), moves_.chains);
    hierarchy_.solve(moves_.chains.shared.values, moves_.chains.subjects);
  }

  void fit(const SamplerState& state) {
    constexpr Index kSubjectMoments = 6;  // enough for the mean and covariance of a few effects
    const Particles& chains = state.particles;
    const History& history = state.history;
    const Index d = hierarchy_.shared(), count = chains.count(), half = count / 2;
    const Index moments = history.moments(chains);
    Eigen::VectorXd sds(d);
    for (Index side = 0; side < 2 && d > 0; ++side) {
      Sets points(d, half * moments);
      for (Index k = 0; k < d; ++k) {
        for (Index t = 0; t < moments; ++t)
          std::copy_n(history.row(chains, t, k) + side * half, half, points.row(k) + t * half);
        sds[k] = Student::fitted({points.row(k), 1, points.count, 0}, 0).widths[0];
      }
      moves_.proposals[1 - side] = fit_plain_proposal(
          points.points(), derive_key(seed_, Purpose::mixture, 2 * state.sweeps + side));
    }
    std::vector<Points> earlier;
    for (Index t = 0; t + 1 < moments; t += divide_up(moments, kSubjectMoments))
      earlier.push_back({history.row(chains, t, 0), chains.dimension(), count, count});
    moves_.fit_subjects(sds, earlier);
  }

  PopulationMoves& moves_;
  Hierarchy& hierarchy_;
  const Guide guide_, best_;
  const Tuning first_;
  const std::uint64_t seed_;
};

}  // namespace odevar::detail
