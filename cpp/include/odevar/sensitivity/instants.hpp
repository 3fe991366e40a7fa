// Turns what happens in an instant into links: switches that flip, and triggers that fire.
//
// Each happens later by a delay of its own when the parameters change. They are taken one at a
// time, so that several which happen to coincide each get their own.
#pragma once

#include "odevar/sensitivity/chain.hpp"
#include "odevar/solver/dynamics.hpp"

namespace odevar::detail {

class Instants {
 public:
  // `span` is the length of the solve.
  Instants(const Model& model, Chain& chain, double span)
      : model_(model),
        anatomy_(Anatomy::of(model)),
        chain_(chain),
        span_(span),
        rates_(anatomy_->rhs),
        conditions_(anatomy_->conditions),
        clock_(due_time_and_captures({})) {
    Index row = Variation::kFirstFree;
    for (const Trigger& trigger : model.triggers) {
      const Index times = trigger.times ? trigger.times->outputs() : 0;
      firings_.push_back(
          {due_time_and_captures(trigger), row, row + 1, row + 2 + trigger.captures()});
      row += 2 + trigger.captures() + times;
    }
    first_ticket_ = row;
  }

  // Whether anything in the model happens at a time that depends on the parameters.
  static bool can_move(const Model& model) {
    const auto anatomy = Anatomy::of(model);
    return model.start || !model.triggers.empty() ||
           anatomy->modes > Index(anatomy->known.rows.size());
  }

  void start(const Progress& now, const Rows& x) {
    next_ticket_ = first_ticket_;
    delayed_.assign(now.packs(), model_.start ? every_lane() : no_lane());
    const auto add = [&](const FunctionPtr& function, Index to) {
      if (function)
        chain_.add_map(chain_.tape_of(*function, chain_.plain), nullptr, now.t.data(), x, to);
    };
    add(model_.start, Variation::kDelay);
    for (std::size_t k = 0; k < firings_.size(); ++k)
      add(model_.triggers[k].times, firings_[k].times);
  }

  void begin(const Dynamics& dynamics) {
    dynamics_ = &dynamics;
    catch_up();
    for (Firing& firing : firings_) firing.turned.assign(delayed_.packs(), no_lane());
  }

  void end(const Progress& now) {
    if (delayed_.any()) retime_to(Variation::kDelay, 0, lanes_ = delayed_, now);
    delayed_.assign(now.packs(), no_lane());
  }

  void flip(const Lanes& rooted, const Progress& now) {
    unexplained_.assign(now.packs(), no_lane());
    explained_ = unexplained_;
    flip_each(anatomy_->timed, now.alive, now);
    flip_each(anatomy_->stateful, rooted, now);
    // It touched a switch at no speed, so its delay has no bound.
    for (Index p = 0; p < now.packs(); ++p)
      chain_.doubtful[p] = chain_.doubtful[p] | (unexplained_[p] & !explained_[p]);
  }

  Index trigger(Index k, const Lanes& lanes, const Progress& now) {
    Firing& firing = firings_[k];
    if (lanes_.choose(now.packs(), [&](Index p) { return lanes[p] & firing.turned[p]; }))
      retime_to(firing.cause, 1, lanes_, now);
    firing.turned.remove(lanes);
    // Only firings that wait can be several at once.
    const Index ticket = model_.triggers[k].delay
                             ? std::exchange(next_ticket_, next_ticket_ + firing.tape->outputs())
                             : firing.due;
    chain_.add_map(chain_.tape_of(*firing.tape, chain_.plain), &lanes, now.t.data(), now.x, ticket);
    return ticket;
  }

  void fire(Index k, Index ticket, const Lanes& lanes, const Progress& now, const Rows& inputs) {
    const Trigger& trigger = model_.triggers[k];
    const Firing& firing = firings_[k];
    retime_to(trigger.times ? firing.times + ticket : ticket, 1, lanes, now);
    if (trigger.times) ticket = firing.due;
    if (trigger.times && trigger.captured)
      chain_.add_map(chain_.tape_of(*firing.tape, chain_.plain), &lanes, now.t.data(), now.x,
                     ticket);
    chain_.add_map(chain_.tape_of(*trigger.state_after, chain_.plain, trigger.captures()), &lanes,
                   now.t.data(), inputs, Variation::kState, ticket + 1, trigger.captures());
  }

 private:
  // A switch whose margin is further from 0 than it moves in this share of the span has flipped
  // because something else did.
  static constexpr double kAtRoot = 1e-7;

  // A trigger's rows of a Variation.
  struct Firing {
    FunctionPtr tape;
    Index cause;  // the delay of the switch that turned its condition, in the lanes `turned`
    Index due;    // the tape's outputs
    Index times;
    Lanes turned = {};
  };

  static FunctionPtr due_time_and_captures(const Trigger& trigger) {
    const auto graph = std::make_shared<Graph>();
    const auto include = [&](const FunctionPtr& function) {
      return graph->include(*function->expression()->graph, function->expression()->outputs);
    };
    std::vector<int> outputs{graph->time()};
    if (trigger.delay) outputs[0] = graph->apply(Op::add, outputs[0], include(trigger.delay)[0]);
    if (trigger.captured) {
      for (int id : include(trigger.captured)) outputs.push_back(id);
    }
    return std::make_shared<Tape>(graph, outputs);
  }

  void catch_up() { chain_.held.set_modes(dynamics_->held()[chain_.held.own]); }

  // The payload of a retiming in `lanes_`, but for its factors.
  Rows& payload_with_rates(const Lanes& lanes, const Progress& now) {
    if (chain_.held.is_newer_than(version_)) rates_.bind(chain_.held.values());
    Rows& payload = chain_.fill_payload(&lanes, 2 + now.states());
    std::copy_n(rates_(now.t.data(), now.x.data()).data(), now.x.size(), payload[Link::kVector]);
    return payload;
  }

  // The delay becomes `factor` times a row.
  void retime_to(Index row, double factor, const Lanes& lanes, const Progress& now) {
    catch_up();
    Rows& payload = payload_with_rates(lanes, now);
    std::fill_n(payload[Link::kOfRow], now.packs(), Pack(factor));
    std::fill_n(payload[Link::kOfDelay], now.packs(), Pack(-1.0));
    retime(row, lanes);
  }

  void retime(Index row, const Lanes& lanes) {
    chain_.add({Link::retime, nullptr, row});
    for (Index p = 0; p < lanes.packs(); ++p) delayed_[p] = delayed_[p] | lanes[p];
  }

  void flip_each(const SwitchTapes& switches, const Lanes& candidates, const Progress& now) {
    for (std::size_t k = 0; k < switches.rows.size(); ++k) {
      const Pack *before = chain_.held.values()[switches.rows[k]],
                 *after = dynamics_->held()[switches.rows[k]];
      if (flipped_.choose(now.packs(),
                          [&](Index p) { return candidates[p] & !(before[p] == after[p]); }))
        flip_one(switches, Index(k), now);
    }
  }

  // In `flipped_`.
  void flip_one(const SwitchTapes& switches, Index k, const Progress& now) {
    const Index packs = now.packs(), marks = Index(switches.rows.size()), row = switches.rows[k];
    marked_.reshape(now.states() + marks, packs);
    std::fill_n(std::copy_n(now.x.data(), now.x.size(), marked_.data()), marks * packs, Pack(0.0));
    std::fill_n(marked_[now.states() + k], packs, Pack(1.0));
    FunctionBlock& margin = margins_.try_emplace(&switches, switches.marked_margin).first->second;
    const auto evaluate = [&](FunctionBlock& block) -> const Rows& {
      block.bind(chain_.held.values());
      return block(now.t.data(), marked_.data());
    };
    retiming_.assign(payload_with_rates(flipped_, now));
    margin_before_.assign(evaluate(margin));
    were_true_.assign(evaluate(conditions_));

    mode_.reshape(1, packs);
    std::copy_n(chain_.held.values()[row], packs, mode_.data());
    copy_where(flipped_.data(), dynamics_->held()[row], 1, packs, mode_.data());
    chain_.held.set(row, 1, mode_.data());

    // How fast the margin was changing. That of a floor is 0 on one side of its flip only.
    Derivatives& tape = chain_.tape_of(*switches.marked_margin, chain_.held, int(marks));
    Pushforward& along_path = tape.forward(chain_.held.still());
    std::copy_n(marked_.data(), marked_.size(), along_path.state());
    std::fill_n(std::copy_n(retiming_[Link::kVector], now.x.size(), along_path.change()),
                marks * packs, Pack(0.0));
    std::fill_n(along_path.delay(), packs, Pack(1.0));
    along_path.run(now.t.data(), mode_.data());
    const Rows& margin_after = evaluate(margin);
    const bool any_at_root = lanes_.choose(packs, [&](Index p) {
      const Pack speed = mode_[0][p], gap = min(abs(margin_before_[0][p]), abs(margin_after[0][p]));
      const Pack near = fma(kAtRoot, span_, 1e3 * hair(now.t[0][p]));
      const Mask at_root = flipped_[p] & (gap < near * abs(speed)) & is_finite(speed);
      retiming_[Link::kLanes][p] = where(at_root, 1.0, 0.0);
      retiming_[Link::kOfRow][p] = -1.0 / speed;
      retiming_[Link::kOfDelay][p] = 0.0;
      unexplained_[p] =
          unexplained_[p] | (&switches == &anatomy_->stateful ? flipped_[p] : no_lane());
      explained_[p] = explained_[p] | at_root;
      return at_root;
    });
    if (any_at_root) {
      chain_.add_map(tape, &lanes_, now.t.data(), marked_, Variation::kScratch);
      chain_.payload.assign(retiming_);
      retime(Variation::kScratch, lanes_);
    }
    note_causes(evaluate(conditions_), now);
  }

  void note_causes(const Rows& are_true, const Progress& now) {
    for (std::size_t k = 0; k < firings_.size(); ++k) {
      Firing& firing = firings_[k];
      if (!lanes_.choose(now.packs(), [&](Index p) { return are_true[k][p] > were_true_[k][p]; }))
        continue;
      chain_.add_map(chain_.tape_of(*clock_, chain_.plain), &lanes_, now.t.data(), now.x,
                     firing.cause);
      for (Index p = 0; p < now.packs(); ++p) firing.turned[p] = firing.turned[p] | lanes_[p];
    }
  }

  const Model& model_;
  const std::shared_ptr<const Anatomy> anatomy_;
  Chain& chain_;
  const double span_;
  const Dynamics* dynamics_ = nullptr;
  FunctionBlock rates_, conditions_;
  const FunctionPtr clock_;
  std::map<const SwitchTapes*, FunctionBlock> margins_;
  std::vector<Firing> firings_;
  Index first_ticket_ = 0, next_ticket_ = 0, version_ = 0;
  Lanes delayed_, flipped_, lanes_, explained_, unexplained_;
  Rows marked_, retiming_, margin_before_, were_true_, mode_;
};

}  // namespace odevar::detail
