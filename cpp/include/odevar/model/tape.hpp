// A Function that interprets a compiled graph, one instruction for a whole block of lanes.
#pragma once

#include <utility>

#include "odevar/model/derivatives.hpp"
#include "odevar/model/program.hpp"
#include "odevar/numerics/lazy.hpp"

namespace odevar {

class Interpreter final : public Evaluator {
 public:
  explicit Interpreter(const Program& program) : program_(program) {}

  void bind(const Rows& parameters) override {
    if (parameters.packs() != registers_.packs()) {
      registers_.reshape(program_.registers, parameters.packs());
      for (const auto& [row, value] : program_.constants) {
        std::fill_n(registers_[row], registers_.packs(), Pack(value));
      }
    }
    bank(Bank::parameter) = parameters.data();
    bank(Bank::registers) = registers_.data();
    run(program_.prologue);
  }

  void evaluate(const Pack* t, const Pack* x, Pack* out) override {
    update(t, x, out);
    if (!program_.epilogue.empty()) run(program_.epilogue);
  }

  void update(const Pack* t, const Pack* x, Pack* out) override {
    bank(Bank::time) = t;
    bank(Bank::state) = x;
    bank(Bank::output) = out;
    run(program_.body);
  }

 private:
  const Pack*& bank(Bank which) { return banks_[int(which)]; }
  ODEVAR_INLINE const Pack* locate(Slot slot, Index packs) {
    return bank(slot.bank) + slot.row * packs;
  }
  // Only registers and outputs are ever targets.
  ODEVAR_INLINE Pack* target_of(const Instruction& instruction, Index packs) {
    return const_cast<Pack*>(locate(instruction.target, packs));
  }

  // In a narrow block, loops and addresses would cost more than the arithmetic.
  void run(const std::vector<Instruction>& code) {
    if (code.empty()) return;
    const Index packs = registers_.packs();
    if (packs == 4) return run_groups<4, true>(code);
    if (packs == 2) return run_groups<2, true>(code);
    if (packs == 8) return run_groups<8, true>(code);
    packs % 4 == 0 ? run_groups<4, false>(code) : run_groups<2, false>(code);
  }

  template <int Group, bool IsWholeRow>
  __attribute__((noinline)) void run_groups(const std::vector<Instruction>& code) {
    const Index packs = IsWholeRow ? Group : registers_.packs();
    const Instruction* const last = &code.back();
    Pack* next_target = target_of(code.front(), packs);
    for (const Instruction& instruction : code) {
      // Found one instruction ahead, so that no load waits for the address of a store.
      Pack* target =
          std::exchange(next_target, target_of((&instruction)[&instruction != last], packs));
      const auto apply = [&](auto function) __attribute__((always_inline)) {
        const Pack *a = locate(instruction.operands[0], packs),
                   *b = locate(instruction.operands[1], packs),
                   *c = locate(instruction.operands[2], packs);
        for (Index first = 0; first < packs; first += Group) {
          unrolled<Group>([&](int p) __attribute__((always_inline)) {
            target[first + p] = function(a[first + p], b[first + p], c[first + p]);
          });
        }
      };
      dispatch_arithmetic(instruction.op_bit, apply, [&] { call_function(instruction, target); });
    }
  }

  __attribute__((noinline)) void call_function(const Instruction& instruction, Pack* target) {
    const Index packs = registers_.packs();
    const Pack *a = locate(instruction.operands[0], packs),
               *b = locate(instruction.operands[1], packs);
    if (instruction.op == Op::table) return look_up(program_.tables[instruction.table], a, target);
    if (instruction.op == Op::power) return raise(a, b, target);
    dispatch_function(instruction.op_bit, [&](auto function) __attribute__((always_inline)) {
      for_packs(packs, [&](Index p) __attribute__((always_inline)) {
        target[p] = function(a[p], b[p], 0.0);
      });
    });
  }

  // As pow() does, but in two short passes, whose iterations overlap in the processor.
  void raise(const Pack* base, const Pack* exponent, Pack* target) const {
    constexpr Index kRun = 8;
    for (Index first = 0, packs = registers_.packs(); first < packs; first += kRun) {
      const Index count = std::min(kRun, packs - first);
      const Pack *a = base + first, *b = exponent + first;
      Pack logs[kRun];
      Mask is_plain = every_lane();
      for_packs(count, [&](Index p) __attribute__((always_inline)) {
        logs[p] = where(b[p] == 0.0, 0.0, b[p] * log(a[p]));
        is_plain = is_plain & (a[p] >= 0.0) & is_finite(b[p]);
      });
      if (all(is_plain)) {
        for_packs(count, [&](Index p)
                             __attribute__((always_inline)) { target[first + p] = exp(logs[p]); });
      } else {
        for (Index p = 0; p < count; ++p) target[first + p] = pow(a[p], b[p]);
      }
    }
  }

  void look_up(const Table& table, const Pack* argument, Pack* target) const {
    // Under a fixed step, every lane asks for the same time.
    double last = kNaN, value = kNaN;
    for (Index lane = 0; lane < registers_.packs() * kPack; ++lane) {
      const double x = lanes(argument)[lane];
      if (x != last) value = table(last = x);
      lanes(target)[lane] = value;
    }
  }

  const Program& program_;
  const Pack* banks_[int(Bank::output) + 1] = {};
  Rows registers_;
};

class Tape final : public Function {
 public:
  Tape(std::shared_ptr<const Graph> graph, std::vector<int> outputs);

  int outputs() const override { return static_cast<int>(expression_.outputs.size()); }
  bool uses_time() const override { return uses_time_; }
  bool fits(int states, int parameters) const override {
    return program_.states <= states && program_.parameters <= parameters;
  }
  std::unique_ptr<Evaluator> evaluator() const override;
  const Expression* expression() const override { return &expression_; }

  FunctionPtr time_slope() const override;

 private:
  Jacobian differentiate() const override;

  Expression expression_;
  Program program_;
  bool uses_time_;
  Lazy<FunctionPtr> time_slope_;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY Tape::Tape(std::shared_ptr<const Graph> graph, std::vector<int> outputs)
    : expression_{std::move(graph), std::move(outputs)},
      program_(Compiler::compile(*expression_.graph, expression_.outputs)),
      uses_time_(std::any_of(expression_.outputs.begin(), expression_.outputs.end(),
                             [&](int id) { return (*expression_.graph)[id].uses_time; })) {}

ODEVAR_ENTRY std::unique_ptr<Evaluator> Tape::evaluator() const {
  return std::make_unique<Interpreter>(program_);
}

ODEVAR_ENTRY FunctionPtr Tape::time_slope() const {
  return time_slope_.get([&] {
    const auto extended = std::make_shared<Graph>(*expression_.graph);
    const auto seed = [&](const Node& leaf) {
      return extended->constant(leaf.op == Op::time && leaf.index == 0);
    };
    return std::make_shared<Tape>(extended,
                                  Differentiator(*extended).along(expression_.outputs, seed));
  });
}

ODEVAR_ENTRY Jacobian Tape::differentiate() const {
  const auto extended = std::make_shared<Graph>(*expression_.graph);
  Jacobian jacobian;
  std::vector<int> entries =
      Differentiator(*extended).jacobian(expression_.outputs, jacobian.sparsity);
  jacobian.entries = std::make_shared<Tape>(extended, std::move(entries));
  return jacobian;
}
#endif

}  // namespace odevar
