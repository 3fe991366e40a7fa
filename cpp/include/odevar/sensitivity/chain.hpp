// Where the links of one solve go: through its forward sensitivities, and into its trail.
#pragma once

#include "odevar/model/anatomy.hpp"
#include "odevar/sensitivity/forward.hpp"
#include "odevar/sensitivity/trail.hpp"

namespace odevar::detail {

class Chain {
 public:
  const int states;
  // Of the problem's own parameters, and of those that the right-hand side takes with its
  // switches held. The two are alike if it has none, or if the solver does not hold them.
  Frame plain, held;
  ForwardSensitivities forward;
  Trail* trail = nullptr;  // if there is to be a reverse pass
  Lanes doubtful;          // whose derivatives cannot be trusted
  Rows payload;

  Chain(const Anatomy& anatomy, int parameters, double rtol)
      : states(anatomy.rhs->outputs()),
        plain(parameters, 0),
        held(anatomy.modes > 0 ? anatomy.parameters : parameters, anatomy.modes),
        forward(rtol) {}

  // For the link that is added next: `rows` more after the lanes, which are all if there are none.
  Rows& fill_payload(const Lanes* lanes, Index rows) {
    payload.reshape(1 + rows, plain.packs());
    for (Index p = 0; p < plain.packs(); ++p)
      payload[Link::kLanes][p] = lanes ? where((*lanes)[p], 1.0, 0.0) : 1.0;
    return payload;
  }

  void add(const Link& link) {
    forward.follow(link, payload);
    if (trail) trail->add_link(link, payload);
  }

  // The tape reads `inputs`: the state, and then those that rows `from` on hold the changes of.
  void add_map(Derivatives& tape, const Lanes* lanes, const Pack* t, const Rows& inputs, Index to,
               Index from = 0, Index count = 0, const std::vector<double>& constants = {}) {
    const Index packs = plain.packs();
    fill_payload(lanes, 1 + tape.states());
    std::copy_n(t, packs, payload[Link::kTime]);
    Pack* next = std::copy_n(inputs.data(), inputs.size(), payload[Link::kInputs]);
    for (double constant : constants) next = std::fill_n(next, packs, Pack(constant));
    add({Link::map, &tape, from, count, to});
  }

  // Of a function of the state and `more` further inputs. Its derivatives are kept.
  Derivatives& tape_of(const Function& function, const Frame& frame, int more = 0) {
    return tapes_
        .try_emplace({&function, more}, *function.expression(), states + more, frame,
                     TapeUse::instant)
        .first->second;
  }

  void finish(Rows* gradient) {
    for (auto& entry : tapes_) entry.second.finish(gradient);
  }

 private:
  std::map<std::pair<const Function*, int>, Derivatives> tapes_;
};

}  // namespace odevar::detail
