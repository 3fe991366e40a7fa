// Makes a Function of a generic C++ callable:
//
//   make_function<2, 1, 2>([](auto t, const auto* x, const auto* p, auto* out) {
//     out[0] = x[1];
//     out[1] = -9.81 / p[0] * sin(x[0]);
//   });
//
// It is called with packs of lanes, and with dual numbers for its Jacobian. See also make_tape.
#pragma once

#include "odevar/model/dual_call.hpp"
#include "odevar/numerics/input_error.hpp"
#include "odevar/numerics/lazy.hpp"

#if ODEVAR_DEFINES(SOLVING)
#include "odevar/model/functor_roots.hpp"
#endif

namespace odevar {
namespace detail {

// All of a functor that does not depend on its type.
class FunctorBase : public Function, public std::enable_shared_from_this<FunctorBase> {
 public:
  int outputs() const override { return duals_.outputs; }
  bool uses_time() const override { return true; }
  bool fits(int states, int parameters) const override {
    check_sizes();
    return duals_.states <= states && duals_.parameters <= parameters;
  }

  ClampedRoots with_clamped_roots() const override;

 protected:
  explicit FunctorBase(DualCall duals) : duals_(std::move(duals)) {}

  // At the first use, since what the callable refers to need not be ready before.
  void check_sizes() const;

 private:
  // A Function that gives the entries, which the colouring places.
  virtual FunctionPtr slopes(Colouring colouring, int entries) const = 0;

  Jacobian differentiate() const override;

  DualCall duals_;
  Lazy<bool> is_checked_;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY ClampedRoots FunctorBase::with_clamped_roots() const {
  check_sizes();
  if (!Inspection(duals_).takes_roots_of_states()) return {};
  return ClampedFunctor::of(shared_from_this(), duals_);
}

ODEVAR_ENTRY void FunctorBase::check_sizes() const {
  is_checked_.get([&] { return Inspection(duals_).check_sizes(), true; });
}

ODEVAR_ENTRY Jacobian FunctorBase::differentiate() const {
  check_sizes();
  const Sparsity sparsity = Inspection(duals_).sparsity();
  return {sparsity, slopes({sparsity, duals_.states}, sparsity.entries())};
}
#endif

template <int States, int Parameters, int Outputs, class Callable>
class FunctorSlopes final : public Function {
 public:
  FunctorSlopes(Callable callable, Colouring colouring, int entries)
      : callable_(std::move(callable)), colouring_(std::move(colouring)), entries_(entries) {}

  int outputs() const override { return entries_; }
  bool uses_time() const override { return true; }
  bool fits(int states, int parameters) const override {
    return States <= states && Parameters <= parameters;
  }
  std::unique_ptr<Evaluator> evaluator() const override { return std::make_unique<Loop>(*this); }

 private:
  class Loop final : public Evaluator {
   public:
    explicit Loop(const FunctorSlopes& of) : of_(of) {}

    void bind(const Rows& parameters) override { parameters_ = &parameters; }

    // With the callable inlined, the marks of the dual numbers cost nothing.
    __attribute__((flatten)) void evaluate(const Pack* t, const Pack* x, Pack* out) override {
      const Index packs = parameters_->packs();
      const Pack* parameters = parameters_->data();
      const int colours = of_.colouring_.colours, *of_column = of_.colouring_.of_column.data();
      for (Index p = 0; p < packs; ++p) {
        Dual state[States + 1], theta[Parameters + 1], result[Outputs];
        state[States] = theta[Parameters] = 0.0;
        unrolled<States>([&](int i) { state[i] = x[i * packs + p]; });
        unrolled<Parameters>([&](int i) { theta[i] = parameters[i * packs + p]; });
        const int* entries = of_.colouring_.entries.data();
        for (int colour = 0; colour < colours; ++colour, entries += Outputs) {
          unrolled<States>([&](int i) { state[i].slope = double(of_column[i] == colour); });
          unrolled<Outputs>([&](int i) { result[i] = 0.0; });
          of_.callable_(Dual(t[p]), &state[0], &theta[0], &result[0]);
          unrolled<Outputs>([&](int i) {
            if (entries[i] >= 0) out[entries[i] * packs + p] = result[i].slope;
          });
        }
      }
    }

   private:
    const FunctorSlopes& of_;
    const Rows* parameters_ = nullptr;
  };

  Jacobian differentiate() const override {
    throw InputError("a functor has no second derivatives");
  }

  Callable callable_;
  Colouring colouring_;
  int entries_;
};

}  // namespace detail

template <int States, int Parameters, int Outputs, class Callable>
class Functor final : public detail::FunctorBase {
  static_assert(States >= 0 && Parameters >= 0 && Outputs > 0,
                "make_function<states, parameters, outputs> needs at least one output. "
                "For an initial state, give all three, as in make_function<0, 0, 2>");

 public:
  explicit Functor(Callable callable)
      : FunctorBase({States, Parameters, Outputs,
                     [callable](Dual t, const Dual* x, const Dual* p, Dual* out) {
                       // As the loops do, since the callable may take pointers that are not const.
                       callable(t, const_cast<Dual*>(x), const_cast<Dual*>(p), out);
                     }}),
        callable_(std::move(callable)) {}

  std::unique_ptr<Evaluator> evaluator() const override {
    check_sizes();
    return std::make_unique<Loop>(callable_);
  }

 private:
  class Loop final : public Evaluator {
   public:
    explicit Loop(const Callable& callable) : callable_(callable) {}

    void bind(const Rows& parameters) override { parameters_ = &parameters; }

    void evaluate(const Pack* t, const Pack* x, Pack* out) override {
      const Index packs = parameters_->packs();
      const Pack* parameters = parameters_->data();
      for (Index p = 0; p < packs; ++p) {
        // Filled one by one, so that they stay in registers. Clearing them whole is a slow loop.
        Pack state[States + 1], theta[Parameters + 1], result[Outputs];
        state[States] = theta[Parameters] = 0.0;
        unrolled<States>([&](int i) { state[i] = x[i * packs + p]; });
        unrolled<Parameters>([&](int i) { theta[i] = parameters[i * packs + p]; });
        unrolled<Outputs>([&](int i) { result[i] = 0.0; });
        callable_(t[p], &state[0], &theta[0], &result[0]);
        unrolled<Outputs>([&](int i) { out[i * packs + p] = result[i]; });
      }
    }

   private:
    const Callable& callable_;
    const Rows* parameters_ = nullptr;
  };

  FunctionPtr slopes(detail::Colouring colouring, int entries) const override {
    return std::make_shared<detail::FunctorSlopes<States, Parameters, Outputs, Callable>>(
        callable_, std::move(colouring), entries);
  }

  Callable callable_;
};

template <int States, int Parameters, int Outputs = States, class Callable>
FunctionPtr make_function(Callable callable) {
  return std::make_shared<Functor<States, Parameters, Outputs, Callable>>(std::move(callable));
}

}  // namespace odevar
