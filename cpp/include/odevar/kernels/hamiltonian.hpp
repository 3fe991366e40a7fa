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
    if (tuning.empty()) tuning = {0.8, 0.45, 2, 0, 0};  // for a nearly normal target
    path_.forget();
    require(tuning.size() == kNumbers || Index(tuning.size()) == kNumbers + d_ * d_,
            "the saved state is damaged");
    return 0;
  }

  double sweep_cost(const SamplerState& state, const Tuning& tuning) const override {
    return 1 + target_.gradient_cost * (0.5 + double(length(state, tuning)));
  }

  void move(SamplerState& state, Tuning& tuning, Index sweeps) override {
    for (Index i = 0; i < sweeps; ++i) sweep(state, tuning);
  }

 private:
  // The metric's root follows these, once there is one.
  enum { kLongestStep, kShortestStep, kLength, kSweeps, kUnlearntWork, kNumbers };
  static constexpr double kMostSteps = 300, kQuarterTurn = kPi / 2;
  static constexpr Index kPointsOfAPath = 8;  // for the metric

  Index length(const SamplerState& state, const Tuning& tuning) const {
    const double affordable = std::min(state.longest / target_.gradient_cost, kMostSteps);
    return Index(std::max(std::min(tuning[kLength] + 0.5, affordable), 1.0));
  }

  void sweep(SamplerState& state, Tuning& tuning) {
    Particles& chains = state.particles;
    const Index count = chains.count();
    const double before = state.evaluations;
    const std::uint64_t key = derive_key(seed_, Purpose::move, state.sweeps);
    if (tuning.size() == kNumbers) keep(first_metric(state), tuning);
    const Eigen::MatrixXd root = Eigen::Map<const Eigen::MatrixXd>(&tuning[kNumbers], d_, d_);
    Index gradients = path_.start(chains, state.temperature, root, key);
    const Sets origin = path_.position;
    std::vector<double> places(count), steps(count), progress;
    for (Index i = 0; i < count; ++i) {
      places[i] = chance(scramble(key), i);
      steps[i] =
          tuning[kLongestStep] * std::pow(tuning[kShortestStep] / tuning[kLongestStep], places[i]);
    }
    path_.set_steps(steps);
    const std::vector<Spread> spreads = spreads_of(origin.points());
    const Index all = length(state, tuning), gap = divide_up(all, kPointsOfAPath);
    const bool learns = tuning[kUnlearntWork] + state.cost * sweep_cost(state, tuning) * count >=
                        4 * metric_work(d_, count * (1 + all / gap));
    PathPoints points;
    if (learns) note(points);
    for (Index step = 1, moving = count; step <= all && moving > 0; ++step) {
      gradients += moving = path_.advance();
      progress.push_back(slowest_jump(origin, spreads));
      if (learns && step % gap == 0) note(points);
    }
    state.evaluations += target_.gradient_cost * double(gradients) + double(count);
    const std::vector<double> chances = accept(state, key);

    // Ever smaller changes at the posterior let the chains converge to it.
    constexpr double kFirstPull = 0.8, kLeastPull = 0.1, kHalvingSweeps = 5;
    const double pull = std::max(kFirstPull / (1 + tuning[kSweeps] / kHalvingSweeps), kLeastPull);
    if (state.temperature == 1) ++tuning[kSweeps];
    tune_steps(places, chances, pull, tuning);
    tune_length(progress, pull, tuning);
    tuning[kUnlearntWork] =
        learns ? 0 : tuning[kUnlearntWork] + state.cost * (state.evaluations - before);
    if (learns) keep(improved_metric(root, points, stiffness(), pull), tuning);
  }

  // Where a path has kept its energy, it is at a draw of about the target.
  void note(PathPoints& points) const {
    constexpr double kMostError = 1.5;
    for (Index i = 0; i < path_.position.count; ++i) {
      if (path_.errors[i] < kMostError) points.add(path_.position, path_.force, i);
    }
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
    const std::vector<Spread> spreads = spreads_of(chains.free_points());
    for (Index k = 0; k < d_; ++k) {
      if (!is_guessed) root(k, k) = spreads[k].sd;
      if (!has_walls(target_.priors[k])) continue;
      double slope = 0;
      for (Index i = 0; i < chains.count(); ++i)
        slope += 1 / (2 + 2 * std::cosh(chains.free[k * chains.count() + i]));
      root.row(k) *= slope / double(chains.count());
    }
    for (int pass = 0; pass < 2 && (!is_guessed || 2 * d_ < chains.count()); ++pass) {
      state.evaluations +=
          target_.gradient_cost * double(path_.start(chains, state.temperature, root, 0));
      PathPoints points;
      note(points);
      root = improved_metric(root, points, stiffness(), 1);
    }
    return root;
  }

  struct Spread {
    double mean, sd;
  };

  static std::vector<Spread> spreads_of(Points points) {
    std::vector<Spread> spreads;
    for (Index k = 0; k < points.dimension; ++k) {
      const Eigen::Map<const Eigen::ArrayXd> row(points.data + k * points.stride, points.count);
      const double mean = row.mean(), variance = (row - mean).square().mean();
      spreads.push_back({mean, std::sqrt(variance + 1e-24 * mean * mean + 1e-300)});
    }
    return spreads;
  }

  // The expected squared jump, were the paths to end here, in the coordinates that move least.
  // Distances from the mean count too: half a turn moves a chain far, and leaves them as they were.
  double slowest_jump(const Sets& origin, const std::vector<Spread>& spreads) const {
    constexpr double kFarthest = 4, kVarianceOfDistance = 1 - 2 / kPi;
    std::vector<Pack> sums(2 * d_, 0.0);
    for (Index i = 0; i < origin.count; i += kPack) {
      const Pack weight = exp(-min(max(Pack::load(&path_.errors[i]), 0.0), 100.0));
      const auto add = [&](Pack& sum, Pack square) {
        sum += where(is_finite(square), weight * min(square, kFarthest), 0.0);
      };
      for (Index k = 0; k < d_; ++k) {
        const auto standardised = [&](const Sets& points) {
          return (Pack::load(points.row(k) + i) - spreads[k].mean) * (1 / spreads[k].sd);
        };
        const Pack from = standardised(origin), to = standardised(path_.position);
        const Pack outward = abs(to) - abs(from);
        add(sums[2 * k], (to - from) * (to - from));
        add(sums[2 * k + 1], outward * outward * (1 / kVarianceOfDistance));
      }
    }
    double slowness = 0;
    for (const Pack sum : sums) slowness += 1 / (sum_of(sum) * sum_of(sum) + 1e-100);
    return 1 / std::sqrt(slowness);
  }

  // By the target's own likelihood, which a gradient's need not equal. Returns each one's chance.
  std::vector<double> accept(SamplerState& state, std::uint64_t key) {
    Particles &chains = state.particles, end = path_.end;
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
      if (!(gain > bars[i])) continue;
      chains.copy(i, end, i);
      path_.remember(i);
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
    const double longest =
        std::clamp(tuning[kLongestStep] * excess(0, kOfLongest), 1e-9, kQuarterTurn);
    tuning[kLongestStep] = longest;
    tuning[kShortestStep] = std::clamp(tuning[kShortestStep] * excess(1, kOfShortest),
                                       longest / kWidestRange, longest / kNarrowestRange);
  }

  // Towards the length that moves farthest for its cost. Of lengths that do about as well, the
  // longest serves best what is too slow to be measured.
  static void tune_length(const std::vector<double>& progress, double pull, Tuning& tuning) {
    constexpr double kAsGood = 0.9;
    constexpr double kEnds = 0.8;  // the cost of starting and of judging a path, in steps
    const auto merit = [&](std::size_t i) { return progress[i] / (double(i + 1) + kEnds); };
    double best = 0;
    for (std::size_t i = 0; i < progress.size(); ++i) best = std::max(best, merit(i));
    std::size_t steps = progress.size();
    while (steps > 1 && merit(steps - 1) < kAsGood * best) --steps;
    const double ratio = std::pow(double(steps) / double(progress.size()), std::sqrt(pull));
    tuning[kLength] = std::min(tuning[kLength], double(progress.size()) + 0.5) *
                      (steps == progress.size() ? 1 + std::sqrt(pull) : std::max(ratio, 0.5));
    tuning[kLength] = std::max(tuning[kLength], 1.0);
  }

  const Target& target_;
  const std::uint64_t seed_;
  const Index d_;
  Leapfrog path_;
};

}  // namespace odevar::detail
