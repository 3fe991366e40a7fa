// Hamilton's equations for all chains in lock step.
//
// A log-uniform unknown moves on its own log scale, as its share of the box, and bounces off the
// bounds (Neal 2011). The ridges of products and ratios are straight there, and a logit bends them.
// Every other unknown moves in its free coordinate.
//
// A step h kicks by tan(h / 2) and drifts by sin(h). That follows a normal distribution of the
// metric's shape exactly, as split Hamiltonian Monte Carlo does (Shahbaba, Lan, Johnson and Neal
// 2014), so only what is not normal limits the step.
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
  std::vector<double> errors;   // the gain in energy so far; infinite once a chain has gone astray
  std::vector<double> changes;  // the part of it that the target's own log density leaves out

  Leapfrog(const Target& target, Workers& workers)
      : target_(target), d_(target.dimension()), workers_(workers) {
    for (Index k = 0; k < d_; ++k) {
      if (has_walls(target.priors[k])) walled_.push_back(k);
    }
  }

  // Once the temperature or the solver may have changed.
  void forget() { known_ = {}; }

  // This chain has moved to its path's end, where the next path will need no solve.
  void remember(Index i) {
    known_.copy(i, end, i);
    for (Index k = 0; k < d_; ++k) known_slopes_.row(k)[i] = slopes_.row(k)[i];
  }

  // One for each chain, and none over a quarter turn.
  void set_steps(const std::vector<double>& steps) {
    kicks_ = drifts_ = steps;
    for (double& kick : kicks_) kick = std::tan(kick / 2);
    for (double& drift : drifts_) drift = std::sin(drift);
  }

  // Draws the momenta, and finds the forces at the chains. Returns how many were solved.
  Index start(const Particles& chains, double temperature, const Eigen::MatrixXd& root,
              std::uint64_t key) {
    end = chains;
    count_ = chains.count();
    temperature_ = temperature;
    root_ = root;
    transposed_ = root.transpose();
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
    const Index solved = differentiate(those(count_, [&](Index i) { return !recall(i); }));
    known_ = end;
    known_slopes_ = slopes_;
    for_tiles([&](Index first) {
      find_force(first);
      store(rest_of_energy(first), &first_rest_[first]);
      for (Index i = first; i < first + kTile; ++i) {
        first_energy_[i] = first_rest_[i] - target_.log_density(end, i, temperature_);
        if (!std::isfinite(first_energy_[i])) errors[i] = kInfinity;
      }
    });
    return solved;
  }

  // One step. Returns how many chains took it.
  Index advance() {
    for_tiles([&](Index first) {
      kick(first);
      drift(first);
    });
    const Index moving =
        differentiate(those(count_, [&](Index i) { return errors[i] < kInfinity; }));
    for_tiles([&](Index first) {
      find_force(first);
      kick(first);
      const Tile rest = rest_of_energy(first);
      for (Index i = 0; i < kTile; ++i) gauge(first + i, lanes(rest.data())[i]);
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
        fma(Pack::load(&kicks_[i]), Pack::load(force.row(k) + i), Pack::load(momentum))
            .store(momentum);
      }
    }
  }

  void drift(Index first) {
    Sets& velocity = scratch_;
    multiply(transposed_, Half::upper, rows(momentum_, first), rows(velocity, first));
    Tile times;  // that are left once there is no wall in the way
    for (Index i = first; i < first + kTile; ++i)
      lanes(times.data())[i - first] = errors[i] < kInfinity ? bounce(i, velocity) : 0;
    Buffer<Tile> x(d_);
    for (Index k = 0; k < d_; ++k) {
      for_tile([&](int p) {
        const Index at = k * count_ + first + p * kPack;
        x[k][p] = fma(times[p], Pack::load(&velocity.values[at]), Pack::load(&position.values[at]));
      });
      store(x[k], position.row(k) + first);
    }
    for (const Index k : walled_)
      for_tile([&](int p) { x[k][p] = log(x[k][p] / (1.0 - x[k][p])); });
    target_.place(x.data(), first, temperature_, end);
  }

  // Goes straight from wall to wall, and returns the time left. A chain may be caught between them.
  double bounce(Index i, Sets& velocity) {
    double left = drifts_[i];
    for (int bounces = 0; bounces < kMostBounces; ++bounces) {
      double time = left;
      Index wall = -1;
      for (const Index k : walled_) {
        const double speed = velocity.row(k)[i], at = position.row(k)[i];
        const double room = speed > 0 ? 1 - at : at;
        if (room < time * std::abs(speed)) time = room / std::abs(speed), wall = k;
      }
      if (wall < 0) return left;
      for (Index k = 0; k < d_; ++k) position.row(k)[i] += time * velocity.row(k)[i];
      left -= time;
      const double push = 2 * velocity.row(wall)[i] / bounces_(wall, wall);
      for (Index k = 0; k < d_; ++k) {
        velocity.row(k)[i] -= push * bounces_(k, wall);
        momentum_.row(k)[i] -= push * transposed_(k, wall);
      }
    }
    errors[i] = kInfinity;
    return 0;
  }

  bool recall(Index i) {
    if (known_.log_prior.empty()) return false;
    for (Index at = i; at < d_ * count_; at += count_) {
      if (known_.free[at] != end.free[at]) return false;
      slopes_.values[at] = known_slopes_.values[at];
    }
    end.log_prior[i] = known_.log_prior[i];
    end.log_likelihood[i] = known_.log_likelihood[i];
    return true;
  }

  // Along the values, of all but the built-in priors. Returns how many chains were solved.
  Index differentiate(const std::vector<Index>& wanted) {
    std::vector<Index> going;
    for (const Index i : wanted) {
      end.log_likelihood[i] = -kInfinity;
      if (std::isfinite(end.log_prior[i])) going.push_back(i);
    }
    const Index count = Index(going.size());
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
    multiply(root_, Half::lower, rows(scratch_, first), rows(force, first));
  }

  // The kinetic energy, and the Jacobian of the walled coordinates.
  Tile rest_of_energy(Index first) const {
    Tile energy{}, row;
    for (Index k = 0; k < d_; ++k) {
      load(momentum_.row(k) + first, row);
      for_tile([&](int p) { energy[p] = fma(0.5 * row[p], row[p], energy[p]); });
    }
    for (const Index k : walled_) {
      load(position.row(k) + first, row);
      for (int p = 0; p < kTilePacks; ++p) energy[p] += log(row[p] * (1.0 - row[p]));
    }
    return energy;
  }

  void gauge(Index i, double rest) {
    if (errors[i] == kInfinity) return;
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
  Eigen::MatrixXd root_, transposed_, bounces_;
  Sets momentum_, scratch_, slopes_;
  Particles known_;  // where each chain was last differentiated
  Sets known_slopes_;
  std::vector<double> kicks_, drifts_, first_energy_, first_rest_, least_, most_;
};

}  // namespace odevar::detail
