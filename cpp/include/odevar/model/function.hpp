// The model concept. Tapes and C++ functors both become Functions of (t, state, parameters),
// called once for a whole block of lanes, which makes the virtual call free.
#pragma once

#include <memory>
#include <mutex>
#include <utility>
#include <vector>

#include "odevar/numerics/lanes.hpp"
#include "odevar/numerics/ready_built.hpp"

namespace odevar {

// A function's working memory, for one thread.
class Evaluator {
 public:
  virtual ~Evaluator() = default;
  // Does the work that depends on the parameters alone. They must outlive the calls that follow.
  virtual void bind(const Rows& parameters) = 0;
  // Every row is as wide as the parameters'. `out` must not overlap `x`.
  virtual void evaluate(const Pack* t, const Pack* x, Pack* out) = 0;
  // The same, where `out` holds an evaluation since the latest bind(). What cannot vary may stay.
  virtual void update(const Pack* t, const Pack* x, Pack* out) { evaluate(t, x, out); }
};

// Which entries of a matrix can be non-zero, row by row.
struct Sparsity {
  std::vector<int> starts{0};
  std::vector<int> columns;

  int rows() const { return static_cast<int>(starts.size()) - 1; }
  int entries() const { return static_cast<int>(columns.size()); }
  void end_row() { starts.push_back(entries()); }

  // The furthest that an entry lies from the diagonal.
  int bandwidth() const {
    int furthest = 0;
    for (int row = 0; row < rows(); ++row) {
      for (int entry = starts[row]; entry < starts[row + 1]; ++entry) {
        furthest = std::max(furthest, std::abs(columns[entry] - row));
      }
    }
    return furthest;
  }
};

struct Expression;
class Function;
using FunctionPtr = std::shared_ptr<const Function>;

struct Jacobian {
  Sparsity sparsity;
  FunctionPtr entries;
};

namespace detail {
// As the members of Anatomy that have these names.
struct ClampedRoots {
  FunctionPtr rhs, lowest_radicand, strict_rates;
};
}  // namespace detail

class Function {
 public:
  virtual ~Function() = default;
  virtual int outputs() const = 0;
  virtual bool uses_time() const = 0;
  // Whether it reads only states and parameters that exist.
  virtual bool fits(int states, int parameters) const = 0;
  virtual std::unique_ptr<Evaluator> evaluator() const = 0;

  // Null unless it is a tape. The solver can bound only what it can read.
  virtual const Expression* expression() const { return nullptr; }
  // The derivative with respect to time. Null unless it is a tape.
  virtual FunctionPtr time_slope() const { return nullptr; }

  // With respect to the state. Made on first use, since it can be far larger than the function.
  const Jacobian& jacobian() const {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (!jacobian_.entries) jacobian_ = differentiate();
    return jacobian_;
  }

  // Empty unless it is a functor that takes a root of the state. Anatomy clamps a tape's itself.
  virtual detail::ClampedRoots with_clamped_roots() const { return {}; }

 private:
  virtual Jacobian differentiate() const = 0;

  mutable std::mutex mutex_;
  mutable Jacobian jacobian_;
};

// A function's outputs for a block of lanes. With no function, it does nothing.
class FunctionBlock {
 public:
  explicit FunctionBlock(FunctionPtr function = nullptr)
      : function_(std::move(function)), evaluator_(function_ ? function_->evaluator() : nullptr) {}

  explicit operator bool() const { return bool(evaluator_); }

  void bind(const Rows& parameters) {
    if (!evaluator_) return;
    evaluator_->bind(parameters);
    outputs_.reshape(function_->outputs(), parameters.packs());
  }

  Rows& operator()(const Pack* t, const Pack* x) {
    evaluator_->evaluate(t, x, outputs_.data());
    return outputs_;
  }

 private:
  FunctionPtr function_;
  std::unique_ptr<Evaluator> evaluator_;
  Rows outputs_;
};

// Outputs that their owner leaves as they are, so that constant ones are written only once.
class KeptOutputs {
 public:
  explicit KeptOutputs(const Function& function)
      : count_(function.outputs()), evaluator_(function.evaluator()) {}

  Rows values;

  void bind(const Rows& parameters) {
    evaluator_->bind(parameters);
    values.reshape(count_, parameters.packs());
    is_written_ = false;
  }

  void evaluate(const Pack* t, const Pack* x) {
    if (std::exchange(is_written_, true)) return evaluator_->update(t, x, values.data());
    evaluator_->evaluate(t, x, values.data());
  }

 private:
  int count_;
  std::unique_ptr<Evaluator> evaluator_;
  bool is_written_ = false;
};

// A Jacobian's entries for a block of lanes.
class JacobianBlock {
 public:
  explicit JacobianBlock(const Function& function)
      : sparsity_(function.jacobian().sparsity), entries_(*function.jacobian().entries) {}

  void bind(const Rows& parameters) { entries_.bind(parameters); }

  void evaluate(const Pack* t, const Pack* x) {
    entries_.evaluate(t, x);
    // An infinite slope, as of sqrt(x) at 0, must not spoil a solution that is itself finite.
    zero_unless_finite(entries_.values);
  }

  // out = J v, for a square J and a vector of rows.
  void multiply(const Pack* v, Pack* out) const { multiply_part(0, sparsity_.rows(), v, out); }

  // The same for rows and columns `low` to `high` alone, which `v` and `out` start with.
  void multiply_part(Index low, Index high, const Pack* v, Pack* out) const {
    if (entries().packs() % 8 == 0) return multiply_groups<8>(low, high, v, out);
    if (entries().packs() % 4 == 0) return multiply_groups<4>(low, high, v, out);
    multiply_groups<2>(low, high, v, out);
  }

  const Sparsity& sparsity() const { return sparsity_; }
  const Rows& entries() const { return entries_.values; }

 private:
  // The sums of a group of packs stay in registers.
  template <int Group>
  void multiply_groups(Index low, Index high, const Pack* v, Pack* out) const {
    const Index packs = entries().packs();
    const Pack* slopes = entries().data();
    const int *starts = sparsity_.starts.data(), *columns = sparsity_.columns.data();
    for (Index first = 0; first < packs; first += Group) {
      for (Index row = low; row < high; ++row) {
        Pack sums[Group];
        unrolled<Group>([&](int p) { sums[p] = 0.0; });
        for (Index entry = starts[row], end = starts[row + 1]; entry < end; ++entry) {
          if (columns[entry] < low || columns[entry] >= high) continue;
          const Pack* slope = slopes + entry * packs + first;
          const Pack* factor = v + (columns[entry] - low) * packs + first;
          unrolled<Group>([&](int p) { sums[p] = fma(slope[p], factor[p], sums[p]); });
        }
        unrolled<Group>([&](int p) { out[(row - low) * packs + first + p] = sums[p]; });
      }
    }
  }

  const Sparsity& sparsity_;
  KeptOutputs entries_;
};

}  // namespace odevar
