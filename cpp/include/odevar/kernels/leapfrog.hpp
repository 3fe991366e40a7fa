// Hamilton's equations for all chains in lock step.
//
// A log-uniform unknown moves on its own log scale, as its share of the box, and bounces off the
// bounds (Neal 2011). The ridges of products and ratios are straight there, and a logit bends them.
// Every other unknown moves in its free coordinate.
#pragma once

#include "odevar/kernels/metric.hpp"
#include "odevar/kernels/target.hpp"
#include "odevar/likelihood/accuracy.hpp"

namespace odevar::detail {

inline bool has_walls(const Prior& prior) { return prior.kind == Prior::Kind::loguniform; }

struct PriorSlopes {
  Pack value, log_density;
};

// Of what Prior::constrain gives, along the free coordinate.
inline PriorSlopes slopes_of(const Prior& prior, Pack u, Pack value) {
  using Kind = Prior::Kind;
  PriorSlopes slopes{1.0, 0.0};
  if (prior.low > -kInfinity && prior.high < kInfinity) {
    const Pack tail = exp(-abs(u)), nearer = tail / (1.0 + tail);
    const Pack share = where(u < 0.0, nearer, 1.0 - nearer),
               rest = where(u < 0.0, 1.0 - nearer, nearer);
    const Pack width = prior.kind == Kind::loguniform
                           ? value * (std::log(prior.high) - std::log(prior.low))
                           : Pack(prior.high - prior.low);
    slopes = {width * share * rest,
              prior.kind == Kind::beta ? prior.a * rest - prior.b * share : rest - share};
  } else if (prior.low > -kInfinity || prior.high < kInfinity) {
    const Pack distance = exp(u);
    slopes = {prior.low > -kInfinity ? distance : -distance,
              prior.kind == Kind::lognormal ? (prior.a - u) / (prior.b * prior.b)
              : prior.kind == Kind::gamma   ? prior.a - distance / prior.b
                                            : Pack(1.0)};
  } else if (prior.kind == Kind::external) {
    const Pack sinh = (value - prior.a) / prior.b, cosh = sqrt(fma(sinh, sinh, 1.0));
    slopes = {prior.b * cosh, sinh / cosh};
  }
  if (prior.kind == Kind::normal)
    slopes.log_density += (prior.a - value) / (prior.b * prior.b) * slopes.value;
  return slopes;
}

class Leapfrog {
 public:
  Particles end;                // where each chain has got to
  Sets position, force;         // the last is root' times the gradient
  std::vector<double> steps;    // of each chain
  std::vector<double> errors;   // the gain in energy so far; infinite once a chain has gone astray
  std::vector<double> changes;  // the part of it that the target's own log density leaves out

  Leapfrog(const Target& target, Workers& workers)
      : target_(target), d_(target.dimension()), workers_(workers) {
    for (Index k = 0; k < d_; ++k) {
      if (has_walls(target.priors[k])) walled_.push_back(k);
    }
  }

  // Draws the momenta, and finds the forces at the chains.
  void start(const Particles& chains, double temperature, Eigen::MatrixXd root, std::uint64_t key) {
    end = chains;
    count_ = chains.count();
    temperature_ = temperature;
    root_ = std::move(root);
    bounces_ = walled_.empty() ? Eigen::MatrixXd() : outer(root_, root_);
    position = Sets(chains.free_points());
    for (Sets* rows : {&force, &momentum_, &scratch_, &slopes_}) *rows = Sets(d_, count_);
    for (auto* row : {&errors, &changes, &first_energy_, &first_rest_, &least_, &most_})
      row->assign(count_, 0.0);
    for_tiles([&](Index first) {
      for (Index i = first; i < first + kTile; i += kPack) {
        RandomStream stream(key, i);
        for (Index k = 0; k < d_; k += 2) {
          const auto pair = stream.normal_pair();
          pair[0].store(momentum_.row(k) + i);
          if (k + 1 < d_) pair[1].store(momentum_.row(k + 1) + i);
        }
        for (const Index k : walled_)
          (1.0 / (1.0 + exp(-Pack::load(position.row(k) + i)))).store(position.row(k) + i);
      }
      constrain(target_.priors, first, first + kTile, end);
    });
    differentiate();
    for_tiles([&](Index first) {
      find_force(first);
      for (Index i = first; i < first + kTile; ++i) {
        first_rest_[i] = rest_of_energy(i);
        first_energy_[i] = first_rest_[i] - target_.log_density(end, i, temperature_);
        if (!std::isfinite(first_energy_[i])) errors[i] = kInfinity;
      }
    });
  }

  // One step. Returns how many chains took it.
  Index advance() {
    for_tiles([&](Index first) {
      kick(first);
      drift(first);
    });
    const Index moving = differentiate();
    for_tiles([&](Index first) {
      find_force(first);
      kick(first);
      for (Index i = first; i < first + kTile; ++i) gauge(i);
    });
    return moving;
  }

 private:
  // No path whose energy spans this much comes back. The test is the same in both directions.
  static constexpr double kAstray = 30;
  static constexpr int kMostBounces = 100;  // in one step

  template <class Body>
  void for_tiles(const Body& body) {
    workers_.for_each(count_ / kTile, [&](Index tile, int) { body(tile * kTile); });
  }
  TileRows rows(Sets& sets, Index first) const { return {sets.row(0) + first, count_}; }

  void kick(Index first) {
    for (Index k = 0; k < d_; ++k) {
      for (Index i = first; i < first + kTile; i += kPack) {
        double* momentum = momentum_.row(k) + i;
        fma(0.5 * Pack::load(&steps[i]), Pack::load(force.row(k) + i), Pack::load(momentum))
            .store(momentum);
      }
    }
  }

  void drift(Index first) {
    Sets& velocity = scratch_;
    multiply(root_, false, rows(momentum_, first), rows(velocity, first));
    for (Index i = first; i < first + kTile; ++i) {
      if (errors[i] < kInfinity && !glide(i, velocity)) errors[i] = kInfinity;
    }
    Buffer<Tile> x(d_);
    for (Index k = 0; k < d_; ++k) load(position.row(k) + first, x[k]);
    for (const Index k : walled_)
      for_tile([&](int p) { x[k][p] = log(x[k][p] / (1.0 - x[k][p])); });
    target_.place(x.data(), first, temperature_, end);
  }

  // Goes straight from wall to wall. False if a chain is caught between them.
  bool glide(Index i, Sets& velocity) {
    double left = steps[i];
    for (int bounce = 0; bounce < kMostBounces; ++bounce) {
      double time = left;
      Index wall = -1;
      for (const Index k : walled_) {
        const double speed = velocity.row(k)[i], at = position.row(k)[i];
        const double room = speed > 0 ? 1 - at : at;
        if (room < time * std::abs(speed)) time = room / std::abs(speed), wall = k;
      }
      for (Index k = 0; k < d_; ++k) position.row(k)[i] += time * velocity.row(k)[i];
      if (wall < 0) return true;
      left -= time;
      const double push = 2 * velocity.row(wall)[i] / bounces_(wall, wall);
      for (Index k = 0; k < d_; ++k) {
        velocity.row(k)[i] -= push * bounces_(k, wall);
        momentum_.row(k)[i] -= push * root_(wall, k);
      }
    }
    return false;
  }

  // Along the values, of all but the built-in priors. Returns how many chains were solved.
  Index differentiate() {
    const std::vector<Index> going = those(
        count_, [&](Index i) { return errors[i] < kInfinity && std::isfinite(end.log_prior[i]); });
    const Index count = Index(going.size());
    std::fill(end.log_likelihood.begin(), end.log_likelihood.end(), -kInfinity);
    if (count == 0) return 0;
    const Sets sets = select(end.points(), going);
    Sets slopes(d_, count), of_prior(target_.add_external_slopes ? d_ : 0, count);
    std::vector<double> values(count), log_prior = select(end.log_prior, going);
    target_.gradient(sets.points(), values.data(), slopes.values.data());
    if (target_.add_external_density) target_.add_external_density(sets.points(), log_prior.data());
    if (of_prior.dimension > 0) target_.add_external_slopes(sets.points(), of_prior.values.data());
    for (double& slope : slopes.values) slope *= temperature_;
    for (std::size_t at = 0; at < of_prior.values.size(); ++at)
      slopes.values[at] += prior_power() * of_prior.values[at];
    scatter(slopes.values, going, count_, slopes_.values.data());
    scatter(values, going, count_, end.log_likelihood.data());
    scatter(log_prior, going, count_, end.log_prior.data());
    return count;
  }

  double prior_power() const { return target_.starts_at_guess() ? temperature_ : 1; }

  void find_force(Index first) {
    Buffer<Tile> x(d_), of_guess(d_);
    end.load_tile(first, x.data());
    std::fill_n(of_guess.data(), d_, Tile{});
    if (target_.needs_guess(temperature_))
      target_.guess->start.mixture.add_slopes(x.data(), d_, of_guess.data());
    for (Index k = 0; k < d_; ++k) {
      const Prior& prior = target_.priors[k];
      const bool is_walled = std::binary_search(walled_.begin(), walled_.end(), k);
      for (int p = 0; p < kTilePacks; ++p) {
        const Index at = k * count_ + first + p * kPack;
        const PriorSlopes own = slopes_of(prior, x[k][p], Pack::load(&end.values[at]));
        Pack slope = Pack::load(&slopes_.values[at]) * own.value +
                     (prior_power() - is_walled) * own.log_density +
                     (1 - temperature_) * of_guess[k][p];
        const Pack share = Pack::load(&position.values[at]);
        if (is_walled) slope = slope / (share * (1.0 - share));
        slope.store(&scratch_.values[at]);
      }
    }
    multiply(root_, true, rows(scratch_, first), rows(force, first));
  }

  // The kinetic energy, and the Jacobian of the walled coordinates.
  double rest_of_energy(Index i) const {
    constexpr double kTiny = 1e-200;
    double energy = 0, jacobian = 1;
    for (Index k = 0; k < d_; ++k) energy += 0.5 * momentum_.row(k)[i] * momentum_.row(k)[i];
    for (const Index k : walled_) {
      jacobian *= position.row(k)[i] * (1 - position.row(k)[i]);
      if (jacobian < kTiny) energy += std::log(std::exchange(jacobian, 1));
    }
    return energy + std::log(jacobian);
  }

  void gauge(Index i) {
    if (errors[i] == kInfinity) return;
    const double rest = rest_of_energy(i);
    changes[i] = rest - first_rest_[i];
    errors[i] = rest - target_.log_density(end, i, temperature_) - first_energy_[i];
    least_[i] = std::min(least_[i], errors[i]);
    most_[i] = std::max(most_[i], errors[i]);
    if (!(std::isfinite(errors[i]) && most_[i] - least_[i] < kAstray)) errors[i] = kInfinity;
  }

  const Target& target_;
  const Index d_;
  Workers& workers_;
  std::vector<Index> walled_;
  Index count_ = 0;
  double temperature_ = 1;
  Eigen::MatrixXd root_, bounces_;
  Sets momentum_, scratch_, slopes_;
  std::vector<double> first_energy_, first_rest_, least_, most_;
};

}  // namespace odevar::detail
