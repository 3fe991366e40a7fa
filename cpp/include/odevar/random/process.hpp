// Takes a block of random paths from one row of the data to the next.
#pragma once

#include <functional>

#include "odevar/numerics/gamma_noise.hpp"
#include "odevar/numerics/workers.hpp"
#include "odevar/random/flow.hpp"
#include "odevar/random/reactions.hpp"
#include "odevar/random/timed_inputs.hpp"
#include "odevar/random/triggers.hpp"

namespace odevar::detail {

class Process {
 public:
  // If given, is called before and after each step, with its ends.
  std::function<void(double begin, double end, bool is_over)> watch;
  double steps = 0;  // and rounds of reactions, so far

  Process(const RandomCourse& course, bool shares_parameters)
      : course_(course),
        tapes_(course.tapes(shares_parameters)),
        initial_(course.model.initial),
        timed_(tapes_),
        gamma_sds_(tapes_.gamma_sds, timed_.coefficients),
        flow_(course, tapes_, timed_.coefficients),
        reactions_(course, tapes_, timed_.coefficients),
        triggers_(course.model),
        shares_parameters_(shares_parameters),
        splits_(tapes_.rates && !course.is_euler()) {
    middle_ = timed_.add_moment(course.is_euler() && !course.is_exact() ? 0 : 0.5);
    for (int half = 0; flow_ && half <= int(splits_); ++half) {
      for (const double share : flow_.moments())
        moments_[half].push_back(timed_.add_moment(splits_ ? (half + share) / 2 : share));
    }
  }

  Process(const Process&) = delete;

  // The block must be whole tiles, and the parameters must outlive the calls that follow.
  void bind(const Rows& parameters) {
    parameters_ = &parameters;
    initial_.bind(parameters);
    gamma_sds_.bind(parameters);
    flow_.bind(parameters);
    reactions_.bind(parameters);
    triggers_.bind(parameters);
    if (shares_parameters_ || x_.count() == 0) timed_.bind(parameters);
    for (auto& [function, map] : maps_) map.is_bound = false;
    // A kick reads its draw after the states.
    x_.reshape(tapes_.inputs() + 1, parameters.packs());
    time_.reshape(1, packs());
    sds_.reshape(course_.randomness.gammas(), packs());
  }

  // The states come first.
  const Rows& x() const { return x_; }
  Index packs() const { return x_.packs(); }
  Pack* carried(Index row) {
    return row < course_.states() ? x_[row] : triggers_.levels[row - course_.states()];
  }
  // Why a path was lost in the latest leg, if that is known.
  const Failure& failure() const { return reactions_.failure; }

  void start() {
    x_.fill(0.0);
    time_.fill(course_.model.t0);
    take(initial_(time_.data(), x_.data()));
    triggers_.start(x_, course_.model.t0);
  }

  // No step is longer than `step`. The draws follow from the key, the leg and each lane's number.
  void advance(Index leg, double step, std::uint64_t key, Index first_lane) {
    dice_.start(derive_key(key, Purpose::move, leg), first_lane, packs());
    reactions_.failure = {};
    double now = leg > 0 ? course_.observations.times[leg - 1] : course_.model.t0;
    if (leg == 0) fire_triggers(now);
    for (Index i = course_.first_stops[leg]; i < course_.first_stops[leg + 1]; ++i) {
      const RandomCourse::Stop& stop = course_.stops[i];
      while (stop.time > now + 2 * hair(now)) {
        const double next = triggers_.next_change(x_, now, stop.time, step);
        cover(std::exchange(now, next), next, step);
        fire_triggers(now);
      }
      if (stop.state_after) jump(stop);
    }
  }

 private:
  struct Map {
    FunctionBlock block;
    bool is_bound = false;
  };

  void cover(double begin, double end, double longest) {
    // Times that were rounded when written must not add a step.
    constexpr double kSlack = 1e-4;
    const Index count = Index(std::max(std::ceil((end - begin) / longest - kSlack), 1.0));
    const double h = (end - begin) / double(count);
    for (Index done = 0; done < count; done += TimedInputs::kMostSteps) {
      const StepRun run{begin + h * double(done), h,
                        std::min(count - done, TimedInputs::kMostSteps)};
      timed_.prepare(run);
      for (Index i = 0; i < run.steps; ++i) {
        const double time = run.begin + h * double(i);
        if (watch) watch(run.inside(time), run.inside(time + h), false);
        take_step(i, time, h);
        if (watch) watch(run.inside(time), run.inside(time + h), true);
        if (done + i + 1 < count) fire_triggers(time + h);
      }
      Workers::check_for_stop();
    }
  }

  // Euler's method takes all rates from the start. Otherwise reactions come between two halves of
  // the flow (Strang splitting).
  void take_step(Index step, double time, double h) {
    const auto flow = [&](int half) {
      if (!flow_) return;
      flow_.step(dice_, x_, splits_ ? h / 2 : h,
                 [&](std::size_t i) { timed_.show(step, moments_[half][i], x_); });
    };
    ++steps;
    if (gamma_sds_) draw_gammas(step, h);
    if (!tapes_.rates) return flow(0);
    if (splits_ || course_.is_exact()) flow(0);
    timed_.show(step, middle_, x_);
    if (course_.is_exact()) {
      steps += double(reactions_.fire_one_by_one(dice_, x_, time, h, [&](const Pack* times) {
        if (triggers_ && triggers_.fire(x_, times)) reactions_.make_whole(x_);
      }));
    } else {
      reactions_.draw_leap(dice_, x_, time, h);
      if (!splits_) flow(0);
      reactions_.take_leap(x_);
    }
    if (splits_) flow(1);
  }

  // Each is the mean over the step.
  void draw_gammas(Index step, double h) {
    timed_.show(step, middle_, x_);
    gamma_sds_.evaluate(x_, sds_.data());
    for (Index k = 0; k < sds_.count(); ++k)
      gammas_.draw(dice_, sds_[k], h, x_[course_.states() + course_.randomness.whites + k]);
  }

  void jump(const RandomCourse::Stop& stop) {
    Map& map = maps_[stop.state_after];
    // The model owns the function, and outlives this.
    if (!map.block) map.block = FunctionBlock(FunctionPtr(FunctionPtr(), stop.state_after));
    if (!std::exchange(map.is_bound, true)) map.block.bind(*parameters_);
    if (stop.is_kick) dice_.normals(1, x_[course_.states()]);
    time_.fill(stop.time);
    take(map.block(time_.data(), x_.data()));
    fire_triggers(stop.time);
  }

  void take(const Rows& states) {
    std::copy_n(states.data(), states.size(), x_.data());
    reactions_.make_whole(x_);
  }

  void fire_triggers(double time) {
    if (triggers_ && triggers_.fire(x_, time)) reactions_.make_whole(x_);
  }

  const RandomCourse& course_;
  const RandomTapes& tapes_;
  const Rows* parameters_ = nullptr;
  FunctionBlock initial_;
  TimedInputs timed_;
  FormBlock gamma_sds_;
  Flow flow_;
  Reactions reactions_;
  RandomTriggers triggers_;
  const bool shares_parameters_, splits_;
  Index middle_ = 0;
  std::vector<Index> moments_[2];  // of the flow, in each half
  std::map<const Function*, Map> maps_;
  GammaNoise gammas_;
  BlockDice dice_;
  Rows x_, time_, sds_;
};

}  // namespace odevar::detail
