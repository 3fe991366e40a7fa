// Jumps at known times as links. Those that differ only in their constants, as the doses of a long
// regimen do, share one tape, which takes the constants as inputs.
#pragma once

#include "odevar/sensitivity/chain.hpp"

namespace odevar::detail {

class KnownJumps {
 public:
  explicit KnownJumps(Chain& chain) : chain_(chain) {}

  void add(const Function& state_after, const Rows& t, const Rows& x) {
    const auto [place, is_new] = seen_.try_emplace(&state_after);
    Jump& jump = place->second;
    if (is_new) jump = classify(*state_after.expression());
    chain_.add_map(*jump.tape, nullptr, t.data(), x, Variation::kState, 0, 0, jump.constants);
  }

  void finish(Rows* gradient) {
    for (auto& entry : tapes_) entry.second.finish(gradient);
  }

 private:
  struct Jump {
    Derivatives* tape = nullptr;
    std::vector<double> constants;
  };

  Jump classify(const Expression& given) {
    Jump jump;
    const auto inputs = [&] { return chain_.states + int(jump.constants.size()); };
    const std::vector<int> form =
        forms_->translate(*given.graph, given.outputs, [&](const Node& node, const auto&) {
          if (node.op != Op::constant) return -1;
          jump.constants.push_back(node.value);
          return forms_->state(inputs() - 1);
        });
    jump.tape = &tapes_
                     .try_emplace({inputs(), form}, Expression{forms_, form}, inputs(),
                                  chain_.plain, TapeUse::instant)
                     .first->second;
    return jump;
  }

  Chain& chain_;
  const std::shared_ptr<Graph> forms_ = std::make_shared<Graph>();
  std::map<const Function*, Jump> seen_;
  std::map<std::pair<int, std::vector<int>>, Derivatives> tapes_;
};

}  // namespace odevar::detail
