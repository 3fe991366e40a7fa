// What a functor reads and writes, found by calling it with marked numbers.
#pragma once

#include "odevar/model/dual_call.hpp"
#include "odevar/model/padded.hpp"

namespace odevar::detail {

class Inspection {
 public:
  explicit Inspection(const DualCall& functor)
      : functor_(functor),
        x_("x", "states", functor.states, ordinary),
        p_("p", "parameters", functor.parameters, ordinary),
        out_("out", "outputs", functor.outputs, ordinary) {}

  void check_sizes() {
    const std::string call =
        "make_function<" + listed(functor_.states, functor_.parameters, functor_.outputs) + ">";
    for (Padded<Dual>* inputs : {&x_, &p_}) {
      Padded<Dual>& array = *inputs;
      array.for_each_spare([&](int i) { array[i].marks = kFollowed; });
      const bool strays = reads_followed();
      array.for_each_spare([&](int i) { array[i].marks = 0; });
      if (!strays) continue;
      array.for_each_spare([&](int i) {
        array[i].marks = kFollowed;
        if (reads_followed()) array.refuse(call, "reads", i);
      });
    }
    out_.for_each_spare([&](int i) {
      if (!all(out_[i].value == ordinary(i).value)) out_.refuse(call, "writes", i);
    });
  }

  bool takes_roots_of_states() {
    for (int i = 0; i < functor_.states; ++i) x_[i].marks = kOfState;
    Witness witness;
    run();
    return witness.saw_root;
  }

  Sparsity sparsity() {
    std::vector<std::vector<int>> rows(functor_.outputs);
    for (int column = 0; column < functor_.states; ++column) {
      x_[column] = {x_[column].value, 1.0, kFollowed};
      [[maybe_unused]] Witness witness;
      run();
      for (int row = 0; row < functor_.outputs; ++row) {
        // A slope that was assigned directly carries no mark.
        if (out_[row].marks || any(abs(out_[row].slope) > 0.0)) rows[row].push_back(column);
      }
      x_[column] = ordinary(column);
    }
    Sparsity found;
    for (const std::vector<int>& row : rows) {
      found.columns.insert(found.columns.end(), row.begin(), row.end());
      found.end_row();
    }
    return found;
  }

 private:
  // Not whole, so that a parameter in an exponent makes a root.
  static Dual ordinary(int i) { return 0.5 + 0.3 / (2.0 + std::abs(i)); }

  void run() {
    std::fill_n(out_.data(), functor_.outputs, Dual(0.0));
    functor_.call(ordinary(0), x_.data(), p_.data(), out_.data());
  }

  bool reads_followed() {
    Witness witness;
    run();
    for (int i = 0; i < functor_.outputs; ++i) {
      if (out_[i].marks & kFollowed) return true;
    }
    return witness.compared_followed;
  }

  const DualCall& functor_;
  Padded<Dual> x_, p_, out_;
};

}  // namespace odevar::detail
