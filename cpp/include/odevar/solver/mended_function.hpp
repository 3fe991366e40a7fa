// A right-hand side that can fill its own removable singularities, such as u / (1 - exp(-u)) at 0.
#pragma once

#include "odevar/model/function.hpp"

namespace odevar {

struct Mending {
  Index states;
  Lanes lanes = {};
  bool is_on = false;  // in any lane

  void set(Index p, Mask chosen, bool on) {
    lanes[p] = on ? lanes[p] | chosen : lanes[p] & !chosen;
    is_on = lanes.any();
  }
};

// In the lanes that are mending, a value that is not finite is replaced by the limit from both
// sides, if there is one. It belongs to one thread.
class MendedFunction final : public Function {
 public:
  MendedFunction(FunctionPtr inner, std::shared_ptr<const Mending> mending)
      : inner_(std::move(inner)), mending_(std::move(mending)) {}

  int outputs() const override { return inner_->outputs(); }
  bool uses_time() const override { return inner_->uses_time(); }
  bool fits(int states, int parameters) const override { return inner_->fits(states, parameters); }
  std::unique_ptr<Evaluator> evaluator() const override { return std::make_unique<Mender>(*this); }
  const Expression* expression() const override { return inner_->expression(); }
  FunctionPtr time_slope() const override { return inner_->time_slope(); }

 private:
  Jacobian differentiate() const override {
    const Jacobian& plain = inner_->jacobian();
    return {plain.sparsity, std::make_shared<MendedFunction>(plain.entries, mending_)};
  }

  class Mender final : public Evaluator {
   public:
    explicit Mender(const MendedFunction& of) : of_(of), inner_(of.inner_->evaluator()) {}

    void bind(const Rows& parameters) override { inner_->bind(parameters); }

    void evaluate(const Pack* t, const Pack* x, Pack* out) override {
      inner_->evaluate(t, x, out);
      if (of_.mending_->is_on) mend(t, x, out);
    }

    void update(const Pack* t, const Pack* x, Pack* out) override {
      of_.mending_->is_on ? evaluate(t, x, out) : inner_->update(t, x, out);
    }

   private:
    // Relative. It balances the error of the average against the rounding of 0/0.
    static constexpr double kNudge = 1e-5;

    void mend(const Pack* t, const Pack* x, Pack* out) {
      const Index packs = of_.mending_->lanes.packs(), size = of_.outputs() * packs;
      const auto is_hole = [&](Index i) {
        return of_.mending_->lanes[i % packs] & !is_finite(out[i]);
      };
      bool any_hole = false;
      for (Index i = 0; i < size; ++i) any_hole |= any(is_hole(i));
      if (!any_hole) return;
      // Two pairs of points, in different directions, the second pair further out.
      for (int k = 0; k < 4; ++k)
        sample(t, x, k < 2 ? 0.618 : 0.414, (k % 2 ? -1 : 1) * (k < 2 ? 1 : 8), near_[k]);
      for (Index i = 0; i < size; ++i) {
        const auto at = [&](int k) { return near_[k].data()[i]; };
        const Pack limit = 0.5 * (at(0) + at(1)), other = 0.5 * (at(2) + at(3));
        const Pack gap = abs(at(0) - at(1)), wider_gap = abs(at(2) - at(3));
        const Pack slack = 1e-6 * abs(limit);
        const Mask agree = (abs(limit - other) <= fma(0.1, wider_gap, slack)) &
                           (gap <= fma(0.9, wider_gap, slack));
        out[i] = where(is_hole(i) & agree, limit, out[i]);
      }
    }

    void sample(const Pack* t, const Pack* x, double twist, double distance, Rows& out) {
      const Index packs = of_.mending_->lanes.packs(), states = of_.mending_->states;
      const auto nudged = [&](Pack value, Index i) {
        const double weight = 1 + std::fmod(twist * static_cast<double>(i + 1), 1.0);
        return fma(kNudge * distance * weight, where(value == 0.0, 1.0, abs(value)), value);
      };
      moved_.reshape(states + 1, packs);
      out.reshape(of_.outputs(), packs);
      for (Index i = 0; i <= states; ++i) {
        for (Index p = 0; p < packs; ++p)
          moved_[i][p] = nudged(i < states ? x[i * packs + p] : t[p], i);
      }
      inner_->evaluate(moved_[states], moved_.data(), out.data());
    }

    const MendedFunction& of_;
    std::unique_ptr<Evaluator> inner_;
    Rows moved_, near_[4];
  };

  FunctionPtr inner_;
  std::shared_ptr<const Mending> mending_;
};

}  // namespace odevar
