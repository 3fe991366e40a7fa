// One step for a block of lanes. Steppers know nothing of grids, tolerances or observations.
#pragma once

#include "odevar/model/function.hpp"
#include "odevar/model/path_rows.hpp"
#include "odevar/solver/scheme.hpp"

namespace odevar {

// Each lane's step goes from t to t + h. Stages see times within [earliest, latest] only, so a
// step that ends on a switch sees the right-hand side of its own side.
struct StepTimes {
  const Pack* t;
  const Pack* h;
  double earliest, latest;
  const Pack *own_earliest = nullptr, *own_latest = nullptr;  // each lane's, in their place

  Pack earliest_of(Index p) const { return own_earliest ? own_earliest[p] : Pack(earliest); }
  Pack latest_of(Index p) const { return own_latest ? own_latest[p] : Pack(latest); }

  void at(double node, Rows& times) const { at(node, times.packs(), times.data()); }
  void at(double node, Index packs, Pack* out) const {
    for_packs(packs, [&](Index p) {
      out[p] = min(max(fma(node, h[p], t[p]), earliest_of(p)), latest_of(p));
    });
  }
};

class Stepper {
 public:
  virtual ~Stepper() = default;
  virtual void bind(const Rows& parameters) = 0;
  // The same rows hold new values in some lanes, for which the caller will ask slope() anew.
  virtual void rebind(const Rows& parameters) { bind(parameters); }
  // The local error estimate shrinks as this power of the step.
  virtual int error_power() const = 0;
  // The state or the right-hand side has changed since the last step.
  virtual void restart() {}
  // The rates at the start of the next step. `changed` are the lanes that have been restarted.
  virtual const Pack* slope(const StepTimes& times, const Rows& x, const Lanes& changed) = 0;
  virtual void attempt(const StepTimes& times, const Rows& x, Rows& next, Rows& error) = 0;
  // The lanes in `accepted`, or all when it is null, have moved to the end of the attempt.
  virtual void accept(const Mask* /*accepted*/) {}
  // Of the last attempt, before it is accepted: the rates at its start, and for the given states
  // the coefficients a and b of its dense output (see PathRows).
  virtual const Pack* first_slope() const = 0;
  virtual void fit_path(const StepTimes& times, const Rows& x, const Rows& next,
                        const std::vector<int>& states, Rows& path) = 0;
  // An estimate for one pack, from the stages of the last attempt, or 0. Each state counts in
  // proportion to its size, or to its `floors` if that is larger.
  virtual Pack spectral_radius(const Rows& /*next*/, const Rows& /*floors*/, Index /*pack*/) const {
    return 0.0;
  }
  // Turns small changes in the rates into what they would change in the last attempt.
  virtual void integrate(const StepTimes& times, Rows& rates) = 0;
  // Multiplies vectors, stacked in `in`, by the Jacobian of the last attempt.
  virtual void propagate(const StepTimes& times, const Rows& x, const Rows& in, Pack* out) = 0;
  // How much the step turns and stretches a vector: about h J v. Valid after `propagate`.
  virtual void bend(const StepTimes& times, const Pack* v, Pack* out) = 0;
};

namespace detail {

template <int Count, bool HasBase>
void combine_fixed(const Term* terms, const Pack* const* stages, const Pack* base, const Pack* h,
                   Index rows, Index packs, Pack* out) {
  Pack weights[Count];
  const Pack* sources[Count];
  for (int k = 0; k < Count; ++k) {
    weights[k] = terms[k].weight;
    sources[k] = stages[terms[k].stage];
  }
  for (Index first = 0; first < rows * packs; first += packs) {
    for_packs(packs, [&](Index p) __attribute__((always_inline)) {
      Pack sum = weights[0] * sources[0][first + p];
#pragma GCC unroll 8
      for (int k = 1; k < Count; ++k) sum = fma(weights[k], sources[k][first + p], sum);
      out[first + p] = HasBase ? fma(h[p], sum, base[first + p]) : h[p] * sum;
    });
  }
}

// By comparisons, which are predicted where a jump through a table may not be.
template <bool HasBase, class... Arguments>
ODEVAR_INLINE void combine_up_to_six(std::size_t count, Arguments... arguments) {
  if (count > 3) {
    if (count > 5) return combine_fixed<6, HasBase>(arguments...);
    return count > 4 ? combine_fixed<5, HasBase>(arguments...)
                     : combine_fixed<4, HasBase>(arguments...);
  }
  if (count > 2) return combine_fixed<3, HasBase>(arguments...);
  count > 1 ? combine_fixed<2, HasBase>(arguments...) : combine_fixed<1, HasBase>(arguments...);
}

}  // namespace detail

// out = base + h * (the weighted sum of stages). A null `base` is zero.
inline void combine(const Terms& terms, const Pack* const* stages, const Pack* base, const Pack* h,
                    Index rows, Index packs, Pack* out) {
  for (std::size_t done = 0; done < terms.size(); done += 6, base = out) {
    const std::size_t left = terms.size() - done;
    base ? detail::combine_up_to_six<true>(left, &terms[done], stages, base, h, rows, packs, out)
         : detail::combine_up_to_six<false>(left, &terms[done], stages, base, h, rows, packs, out);
  }
}

// A buffer for each stage, with the table of pointers that `combine` takes.
class StageRows {
 public:
  void reshape(Index stages, Index rows, Index packs) {
    storage_.reshape(stages * rows, packs);
    pointers_.resize(stages);
    for (Index stage = 0; stage < stages; ++stage) pointers_[stage] = storage_[stage * rows];
  }
  Pack*& operator[](Index stage) { return pointers_[stage]; }
  const Pack* const* all() const { return pointers_.data(); }

 private:
  Rows storage_;
  std::vector<Pack*> pointers_;
};

}  // namespace odevar
