// The linear maps that a solve's derivative is a chain of, apart from its steps.
//
// They act on a Variation. In an instant at which things happen, its `state` is the change of the
// state at a time that is itself later by `delay`. A switch then leaves it as it is, and a jump
// multiplies it by the jump's Jacobian. Only to pass from one delay to another takes the rates.
#pragma once

#include "odevar/sensitivity/implicit_system.hpp"
#include "odevar/sensitivity/step_derivative.hpp"

namespace odevar::detail {

// A small change of all that a solve holds, or in reverse the weights on those.
class Variation {
 public:
  // The rows beside the state. Later ones hold the times of firings, and what these captured.
  enum Row : Index { kState = -1, kDelay, kScratch, kFirstFree };

  Rows state;

  void start(Index states, Index packs) {
    state.reshape(states, packs);
    state.fill(0.0);
    others_.clear();
  }

  // Lasts until a later row is asked for. Rows begin as 0.
  Pack* rows(Index first, Index count = 1) {
    if (first == kState) return state.data();
    const Index end = std::max<Index>(first + count, kFirstFree) * state.packs();
    if (Index(others_.size()) < end) others_.resize(end, Pack(0.0));
    return others_.data() + first * state.packs();
  }

 private:
  std::vector<Pack> others_;
};

// Its numbers are rows of a separate payload, whose first is 1 in the lanes that it acts on.
struct Link {
  enum Kind {
    // Rows from `to` on become the change in a tape's outputs. The tape reads the state, `count`
    // rows from `from` on, and then constants. Payload: the time, and those inputs.
    map,
    // The delay grows by a * (row `from`) + b * delay. Payload: a, b and the rates.
    retime,
    // One implicit Euler step of the sensitivity equations, with the state at rest. Payload: the
    // time, the inverse of the step, and the state.
    relax,
  };
  static constexpr Index kLanes = 0, kTime = 1, kInputs = 2;  // rows of the payload
  static constexpr Index kOfRow = 1, kOfDelay = 2, kInverseStep = 2, kVector = 3;

  Kind kind;
  Derivatives* tape = nullptr;
  Index from = 0, count = 0, to = 0;
  ImplicitSystem* system = nullptr;

  void push(const Rows& payload, Index direction, Variation& change, Rows& work) const {
    const Index packs = payload.packs(), size = change.state.size();
    const auto acts = [&](Index i) { return payload[kLanes][i % packs] > 0.0; };
    Pack* const state = change.state.data();
    if (kind == retime) {
      const Pack* source = change.rows(from);
      Pack* delay = change.rows(Variation::kDelay);
      for (Index p = 0; p < packs; ++p) {
        const Pack more = payload[kOfRow][p] * source[p] + payload[kOfDelay][p] * delay[p];
        delay[p] += where(acts(p), more, 0.0);
        for (Index i = p; i < size; i += packs)
          state[i] += where(acts(p), payload[kVector][i] * more, 0.0);
      }
      return;
    }
    Pushforward& forward = tape->forward(direction);
    work.reshape(tape->outputs(), packs);
    std::copy_n(payload[kind == map ? kInputs : kVector], tape->states() * packs, forward.state());
    std::fill_n(std::copy_n(state, size, forward.change()), tape->states() * packs - size, 0.0);
    std::copy_n(change.rows(from, count), count * packs, forward.change() + size);
    std::copy_n(change.rows(Variation::kDelay), packs, forward.delay());
    forward.run(payload[kTime], work.data());
    if (kind == relax) {
      factors(payload).solve(work.data());
      add_rows(state, work);
    }
    Pack* out = change.rows(to, work.count());
    for (Index i = 0; i < work.size(); ++i) out[i] = where(acts(i), work.data()[i], out[i]);
  }

  void pull(const Rows& payload, Variation& weights) const {
    const Index packs = payload.packs(), size = weights.state.size();
    const auto acts = [&](Index i) { return payload[kLanes][i % packs] > 0.0; };
    if (kind == retime) {
      Pack *source = weights.rows(from), *delay = weights.rows(Variation::kDelay);
      for (Index p = 0; p < packs; ++p) {
        Pack on_more = delay[p];
        for (Index i = p; i < size; i += packs)
          on_more = fma(payload[kVector][i], weights.state.data()[i], on_more);
        source[p] += where(acts(p), payload[kOfRow][p] * on_more, 0.0);
        delay[p] += where(acts(p), payload[kOfDelay][p] * on_more, 0.0);
      }
      return;
    }
    Pullback& reverse = tape->reverse();
    const Index outputs = tape->outputs() * packs;
    Pack *on_outputs = reverse.weights(), *out = weights.rows(to, tape->outputs());
    std::copy_n(out, outputs, on_outputs);
    if (kind == relax) factors(payload).solve_transposed(on_outputs);
    for (Index i = 0; i < outputs; ++i) {
      on_outputs[i] = where(acts(i), on_outputs[i], 0.0);
      if (kind == map) out[i] = where(acts(i), 0.0, out[i]);
    }
    std::copy_n(payload[kind == map ? kInputs : kVector], tape->states() * packs, reverse.state());
    const Pack* pulled = reverse.run(payload[kTime]);
    const auto add = [&](const Pack* rows, Index length, Pack* sum) {
      for (Index i = 0; i < length; ++i) sum[i] += where(acts(i), rows[i], 0.0);
    };
    add(pulled, size, weights.state.data());
    if (kind == relax) return;
    add(pulled + size, count * packs, weights.rows(from, count));
    add(pulled + tape->states() * packs, packs, weights.rows(Variation::kDelay));
  }

 private:
  const SparseLu& factors(const Rows& payload) const {
    return system->factor(payload[kInverseStep], payload[kTime], payload[kVector]);
  }
};

}  // namespace odevar::detail
