// What is random in a model's dynamics.
#pragma once

#include "odevar/model/function.hpp"
#include "odevar/numerics/input_error.hpp"

namespace odevar::detail {

struct ParticleMethods;

// A reaction that happens one at a time.
struct Reaction {
  struct Change {
    int state;
    double amount;
  };
  std::vector<Change> changes;
};

// At `first`, and at every `every` after it, the state is mapped with a new standard normal draw,
// which `state_after` reads as one more state.
struct Kick {
  double first = 0, every = 1;
  FunctionPtr state_after;
};

// Its functions read each noise as one more state: the white ones first, then the gamma ones.
struct Randomness {
  // Each state's rate, apart from the reactions. It is linear in the white noises.
  FunctionPtr drift;
  int whites = 0;
  FunctionPtr gamma_sds = nullptr;  // of the states and parameters alone
  FunctionPtr rates = nullptr;      // of the reactions, which read no white noise
  std::vector<Reaction> reactions = {};
  std::vector<Kick> kicks = {};
  const ParticleMethods* methods = nullptr;  // see problem/particle_methods.hpp

  int gammas() const { return gamma_sds ? gamma_sds->outputs() : 0; }
  int noises() const { return whites + gammas(); }

  void validate(int states, int parameters) const {
    require(whites >= 0 && drift && drift->outputs() == states &&
                drift->fits(states + noises(), parameters),
            "a drift needs one value for each state, from the states, noises and parameters");
    require(!gamma_sds || gamma_sds->fits(states, parameters),
            "a gamma noise's sd reads a state or a parameter that the problem does not have");
    require((rates ? rates->outputs() : 0) == int(reactions.size()) &&
                (!rates || rates->fits(states + noises(), parameters)),
            "each reaction needs a rate, from the states, noises and parameters");
    for (const Reaction& reaction : reactions) {
      for (const Reaction::Change& change : reaction.changes) {
        require(change.state >= 0 && change.state < states && std::isfinite(change.amount),
                "a reaction must change the problem's states, by finite amounts");
      }
    }
    for (const Kick& kick : kicks) {
      require(std::isfinite(kick.first) && std::isfinite(kick.every) && kick.every > 0,
              "a random walk needs a finite start, and a positive time between its knots");
      require(kick.state_after && kick.state_after->outputs() == states &&
                  kick.state_after->fits(states + 1, parameters),
              "a random walk's knot needs one value for each state");
    }
  }
};

}  // namespace odevar::detail
