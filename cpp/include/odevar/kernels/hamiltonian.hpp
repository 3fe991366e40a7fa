// Hamiltonian Monte Carlo (Duane, Kennedy, Pendleton and Roweth 1987). All chains take the same
// number of steps, so their gradients fill the lanes, but each has a step of its own size.
#pragma once

#include "odevar/kernels/kernel.hpp"
#include "odevar/kernels/leapfrog.hpp"
#include "odevar/likelihood/solver_choice.hpp"

namespace odevar::detail {

class Hamiltonian final : public Kernel {
 public:
  Hamiltonian(const Target& target, const SamplerSettings& settings, Workers& workers)
      : target_(target), seed_(settings.seed), d_(target.dimension()), path_(target, workers) {}

  double learn(SamplerState&, Tuning& tuning) override {
    const double step = std::pow(double(d_), -0.25);  // as a normal target would allow
    if (tuning.empty()) tuning = {1.3 * step, 0.5 * step, 2 / step, 0, 0};
    require(tuning.size() == kNumbers || Index(tuning.size()) == kNumbers + d_ * d_,
            "the saved state is damaged");
    return 0;
  }

  double sweep_cost(const SamplerState& state, const Tuning& tuning) const override {
    return 1 + target_.gradient_cost * double(1 + length(state, tuning));
  }

  void move(SamplerState& state, Tuning& tuning, Index sweeps) override {
    for (Index i = 0; i < sweeps; ++i) sweep(state, tuning);
  }

 private:
  // The metric's root follows these, once there is one.
  enum { kLongestStep, kShortestStep, kLength, kSweeps, kUnlearntWork, kNumbers };
  static constexpr double kMostSteps = 300;

  Index length(const SamplerState& state, const Tuning& tuning) const {
    const double affordable = std::min(state.longest / target_.gradient_cost, kMostSteps);
    return Index(std::max(std::min(tuning[kLength] + 0.5, affordable), 2.0));
  }

  void sweep(SamplerState& state, Tuning& tuning) {
    Particles& chains = state.particles;
    const Index count = chains.count();
    const double before = state.evaluations;
    const std::uint64_t key = derive_key(seed_, Purpose::move, state.sweeps);
    if (tuning.size() == kNumbers) keep(first_metric(state), tuning);
    const Eigen::MatrixXd root = Eigen::Map<const Eigen::MatrixXd>(&tuning[kNumbers], d_, d_);
    path_.start(chains, state.temperature, root, key);
    const Sets origin = path_.position, first_force = path_.force;
    std::vector<double> places(count), progress;
    path_.steps.resize(count);
    for (Index i = 0; i < count; ++i) {
      places[i] = chance(scramble(key), i);
      path_.steps[i] =
          tuning[kLongestStep] * std::pow(tuning[kShortestStep] / tuning[kLongestStep], places[i]);
    }
    const std::vector<double> scales = inverse_variances(origin);
    Index gradients = count;
    for (Index step = length(state, tuning), moving = count; step > 0 && moving > 0; --step) {
      gradients += moving = path_.advance();
      progress.push_back(slowest_jump(origin, scales));
    }
    state.evaluations += target_.gradient_cost * double(gradients) + double(count);
    const std::vector<double> chances = accept(state, key);

    // Ever smaller changes at the posterior let the chains converge to it.
    constexpr double kFirstPull = 0.8, kLeastPull = 0.1, kHalvingSweeps = 5;
    const double pull = std::max(kFirstPull / (1 + tuning[kSweeps] / kHalvingSweeps), kLeastPull);
    if (state.temperature == 1) ++tuning[kSweeps];
    tune_steps(places, chances, pull, tuning);
    tune_length(progress, pull, tuning);
    tuning[kUnlearntWork] += state.cost * (state.evaluations - before);
    if (tuning[kUnlearntWork] < 4 * metric_work(d_, count)) return;
    tuning[kUnlearntWork] = 0;
    keep(improved_metric(root, origin.points(), first_force.points(), stiffness(), pull), tuning);
  }

  void keep(const Eigen::MatrixXd& root, Tuning& tuning) const {
    tuning.resize(kNumbers);
    tuning.insert(tuning.end(), root.data(), root.data() + d_ * d_);
  }

  // Walls confine a chain as a normal density of this precision would.
  Eigen::VectorXd stiffness() const {
    Eigen::VectorXd precisions(d_);
    for (Index k = 0; k < d_; ++k) precisions[k] = has_walls(target_.priors[k]) ? 12 : 0;
    return precisions;
  }

  // The shape of the heaviest mode, or else what the chains themselves show.
  Eigen::MatrixXd first_metric(SamplerState& state) {
    const Particles& chains = state.particles;
    const bool is_guessed = target_.starts_at_guess();
    Eigen::MatrixXd root = Eigen::MatrixXd::Zero(d_, d_);
    if (is_guessed) root = target_.guess->start.mixture.components()[0].root();
    const std::vector<double> scales = inverse_variances(Sets(chains.free_points()));
    for (Index k = 0; k < d_; ++k) {
      if (!is_guessed) root(k, k) = 1 / std::sqrt(scales[k]);
      if (!has_walls(target_.priors[k])) continue;
      double slope = 0;
      for (Index i = 0; i < chains.count(); ++i)
        slope += 1 / (2 + 2 * std::cosh(chains.free[k * chains.count() + i]));
      root.row(k) *= slope / double(chains.count());
    }
    for (int pass = 0; pass < 2 && (!is_guessed || 2 * d_ < chains.count()); ++pass) {
      path_.start(chains, state.temperature, root, 0);
      state.evaluations += target_.gradient_cost * double(chains.count());
      root = improved_metric(root, path_.position.points(), path_.force.points(), stiffness(), 1);
    }
    return root;
  }

  static std::vector<double> inverse_variances(const Sets& points) {
    std::vector<double> scales;
    for (Index k = 0; k < points.dimension; ++k) {
      const Eigen::Map<const Eigen::ArrayXd> row(points.row(k), points.count);
      scales.push_back(1 / ((row - row.mean()).square().mean() + 1e-24 * row[0] * row[0] + 1e-300));
    }
    return scales;
  }

  // The expected squared jump, were the paths to end here, in the coordinates that move least.
  double slowest_jump(const Sets& origin, const std::vector<double>& scales) const {
    std::vector<Pack> sums(d_, 0.0);
    for (Index i = 0; i < origin.count; i += kPack) {
      const Pack weight = exp(-min(max(Pack::load(&path_.errors[i]), 0.0), 100.0));
      for (Index k = 0; k < d_; ++k) {
        const Pack jump = Pack::load(path_.position.row(k) + i) - Pack::load(origin.row(k) + i);
        sums[k] += where(is_finite(jump), weight * min(jump * jump * scales[k], 4.0), 0.0);
      }
    }
    double slowness = 0;
    for (const Pack sum : sums) slowness += 1 / (sum_of(sum) * sum_of(sum) + 1e-100);
    return 1 / std::sqrt(slowness);
  }

  // By the target's own likelihood, which a gradient's need not equal. Returns each one's chance.
  std::vector<double> accept(SamplerState& state, std::uint64_t key) {
    Particles &chains = state.particles, &end = path_.end;
    const Index count = chains.count();
    constrain(target_.priors, 0, count, end);
    for (Index i = 0; i < count; ++i) {
      if (path_.errors[i] == kInfinity) end.log_prior[i] = -kInfinity;
    }
    target_.evaluate(end, derive_key(seed_, Purpose::nested, state.sweeps++));
    std::vector<double> chances(count), bars(count);
    for (Index i = 0; i < count; ++i) {
      if (i % kTile == 0) store(thresholds(key, i), &bars[i]);
      const double gain = target_.log_density(end, i, state.temperature) -
                          target_.log_density(chains, i, state.temperature) - path_.changes[i];
      if (!std::isfinite(gain)) continue;
      chances[i] = std::exp(std::min(gain, 0.0));
      if (gain > bars[i]) chains.copy(i, end, i);
    }
    state.acceptance = mean_of(chances);
    return chances;
  }

  // The longest steps must often pass, and the shortest nearly always. So their range is narrow
  // for a normal target, and wide where its scale varies. `places` are 0 for the longest.
  static void tune_steps(const std::vector<double>& places, const std::vector<double>& chances,
                         double pull, Tuning& tuning) {
    constexpr double kOfLongest = 0.55, kOfShortest = 0.85;
    constexpr double kWidestRange = 12, kNarrowestRange = 1.5;
    const auto excess = [&](double end, double wanted) {
      double sum = 0, weights = 0;
      for (std::size_t i = 0; i < places.size(); ++i) {
        const double weight = std::pow(1 - std::abs(places[i] - end), 2);
        sum += weight * (chances[i] - wanted);
        weights += weight;
      }
      return std::exp(2 * std::sqrt(pull) * sum / weights);
    };
    const double longest = std::max(tuning[kLongestStep] * excess(0, kOfLongest), 1e-9);
    tuning[kLongestStep] = longest;
    tuning[kShortestStep] = std::clamp(tuning[kShortestStep] * excess(1, kOfShortest),
                                       longest / kWidestRange, longest / kNarrowestRange);
  }

  // Towards the length that moves farthest for its cost. Of lengths that do about as well, the
  // longest serves best what is too slow to be measured.
  static void tune_length(const std::vector<double>& progress, double pull, Tuning& tuning) {
    constexpr double kAsGood = 0.9;
    constexpr double kEnds = 1.3;  // the cost of starting and of judging a path, in steps
    const auto merit = [&](std::size_t i) { return progress[i] / (double(i + 1) + kEnds); };
    double best = 0;
    for (std::size_t i = 0; i < progress.size(); ++i) best = std::max(best, merit(i));
    std::size_t steps = progress.size();
    while (steps > 1 && merit(steps - 1) < kAsGood * best) --steps;
    const double ratio = std::pow(double(steps) / double(progress.size()), std::sqrt(pull));
    tuning[kLength] = std::min(tuning[kLength], double(progress.size()) + 0.5) *
                      (steps == progress.size() ? 1 + std::sqrt(pull) : std::max(ratio, 0.5));
    tuning[kLength] = std::max(tuning[kLength], 2.0);
  }

  const Target& target_;
  const std::uint64_t seed_;
  const Index d_;
  Leapfrog path_;
};

}  // namespace odevar::detail
