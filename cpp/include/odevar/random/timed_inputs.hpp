// What depends on time alone, at each moment of a run of equal steps.
#pragma once

#include "odevar/random/tapes.hpp"
#include "odevar/solver/progress.hpp"

namespace odevar::detail {

struct StepRun {
  double begin, step;
  Index steps;

  double end() const { return begin + step * double(steps); }
  // A hair inside the run, whose ends may be switches.
  double inside(double time) const {
    return std::max(std::min(time, end() - hair(end())), begin + hair(begin));
  }
};

// Here the lanes are times. The blocks of a chunk ask for the same run, so it is kept.
class TimedInputs {
 public:
  static constexpr Index kMostSteps = 1024;  // in a run

  const double* coefficients = nullptr;  // of the moment that is shown

  explicit TimedInputs(const RandomTapes& tapes)
      : count_(tapes.of_time ? tapes.of_time->outputs() : 0),
        rows_(tapes.timed_rows()),
        first_row_(tapes.inputs() - rows_),
        function_(tapes.of_time),
        times_(1, kTilePacks) {}

  // The number of a moment, given as a share of a step.
  Index add_moment(double share) {
    const auto is_same = [&](double known) { return std::abs(known - share) < 1e-12; };
    const Index place = std::find_if(shares_.begin(), shares_.end(), is_same) - shares_.begin();
    if (place == Index(shares_.size())) shares_.push_back(share);
    return place;
  }

  // Takes the first lane's.
  void bind(const Rows& parameters) {
    as_points(parameters, 1).load(0, 1, kTilePacks, parameters_);
    function_.bind(parameters_);
    run_.steps = 0;
  }

  void prepare(const StepRun& run) {
    shown_ = -1;
    if (!count_ || (run.begin == run_.begin && run.step == run_.step && run.steps == run_.steps))
      return;
    run_ = run;
    const Index moments = Index(shares_.size()), all = run.steps * moments;
    values_.resize(all * count_);
    for (Index first = 0; first < all; first += kTile) {
      for (Index lane = 0; lane < kTile; ++lane) {
        const Index i = std::min(first + lane, all - 1);
        times_.at(0, lane) =
            run.inside(run.begin + run.step * (double(i / moments) + shares_[i % moments]));
      }
      const Rows& found = function_(times_.data(), nullptr);
      for (Index lane = 0; lane < std::min<Index>(kTile, all - first); ++lane) {
        double* values = &values_[(first + lane) * count_];
        for (Index k = 0; k < count_; ++k) values[k] = found.at(k, lane);
      }
    }
  }

  void show(Index step, Index moment, Rows& x) {
    const Index at = step * Index(shares_.size()) + moment;
    if (std::exchange(shown_, at) == at) return;
    coefficients = values_.data() + at * count_ + rows_;
    for (Index k = 0; k < rows_; ++k)
      std::fill_n(x[first_row_ + k], x.packs(), Pack(values_[at * count_ + k]));
  }

 private:
  const Index count_, rows_, first_row_;
  FunctionBlock function_;
  std::vector<double> shares_, values_;
  Rows parameters_, times_;
  StepRun run_{0, 0, 0};
  Index shown_ = -1;
};

}  // namespace odevar::detail
