// The steps and jumps that lead to each observation time, planned once for all particles.
#pragma once

#include <algorithm>

#include "odevar/model/model.hpp"
#include "odevar/solver/settings.hpp"

#if ODEVAR_DEFINES(SOLVING)
#include "odevar/numerics/sorting.hpp"
#include "odevar/solver/known_switches.hpp"
#endif

namespace odevar {

inline constexpr Index kMaxSteps = 100'000'000;

// Equal steps over which the right-hand side is smooth, or else one jump.
struct Span {
  double begin = 0, step = 0;
  Index steps = 0;                  // 1 for an adaptive solver, which divides it itself
  double earliest = 0, latest = 0;  // the smooth piece that holds it, less a hair at each end
  int jump = -1;
  double end = 0;
};

// The way from one observation to the next.
struct Leg {
  Index first_span = 0, end_span = 0;
  Index first_step = 0, steps = 0;
  double time = 0;
  // Below 1 when the observation lies inside the latest step, `last_step`.
  double fraction = 1;
  Span last_step = {};
  bool settles = false;  // it goes on from `time` to the steady state
  Index row = 0;         // of the experiment's data

  double observed_at() const { return settles ? kInfinity : time; }
  bool off_grid() const { return fraction < 1; }
};

class TimeGrid {
 public:
  std::vector<Span> spans;
  std::vector<Leg> legs;

  // The grid is t0 + k * step, with a stop at every jump and switch. When it is to stop at
  // observations too, each gap between stops is divided equally instead. If the model's start is
  // unknown, the grid begins at the first observation or jump. A time of infinity settles.
  TimeGrid(const Model& model, std::vector<double> times, const Solver& solver,
           const StepNeeds& needs);

  double begin() const { return t0_; }
  Index steps() const { return steps_; }
  bool any_off_grid() const {
    return std::any_of(legs.begin(), legs.end(), [](const Leg& leg) { return leg.off_grid(); });
  }

 private:
  struct Stop {
    double time;
    int jump;
  };

  static double first_time(const Model& model, const std::vector<double>& times) {
    if (!model.start) return model.t0;
    double first = times.empty() ? kInfinity : times.front();
    for (const Jump& jump : model.jumps) first = std::min(first, jump.time);
    require(std::isfinite(first), "an unknown start needs an observation at a finite time");
    return first;
  }

  // By the time from which to settle. Returns how many times come before them.
  std::size_t replace_infinities(const Model& model, std::vector<double>& times) const {
    auto first = times.end();
    while (first != times.begin() && first[-1] == kInfinity) --first;
    double last = first == times.begin() ? t0_ : first[-1];
    for (const Jump& jump : model.jumps) last = std::max(last, jump.time);
    for (double time : model.switches) last = time < kInfinity ? std::max(last, time) : last;
    std::fill(first, times.end(), last);
    return first - times.begin();
  }

  void check(const std::vector<double>& times);

  std::vector<Stop> list_stops(const Model& model, double end) const;

  void pass(const Stop& stop) {
    cover(stop.time, stop.time);
    now_ = piece_begin_ = stop.time;
    if (stop.jump >= 0)
      spans.push_back({stop.time, 0, 0, stop.time, stop.time, stop.jump, stop.time});
  }

  // Steps until `target` is reached or passed, but never past `limit`.
  void cover(double target, double limit);

  void add(double end, double count, double limit);

  void place_inside_last_step(Leg& leg) const {
    if (spans.empty() || spans.back().jump >= 0) return;
    leg.last_step = spans.back();
    leg.last_step.begin = now_ - leg.last_step.step;
    leg.fraction = (leg.time - leg.last_step.begin) / leg.last_step.step;
  }

  double t0_, now_, piece_begin_, step_;
  bool regular_;
  double slack_ = 0;  // times this close count as one
  Index steps_ = 0;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY TimeGrid::TimeGrid(const Model& model, std::vector<double> times, const Solver& solver,
                                const StepNeeds& needs)
    : t0_(first_time(model, times)),
      now_(t0_),
      piece_begin_(t0_),
      step_(solver.step),
      regular_(!solver.adaptive() && !needs.stop_at_observations && model.triggers.empty() &&
               !std::count(times.begin(), times.end(), kInfinity)) {
  if (times.empty()) return;
  const std::size_t finite = replace_infinities(model, times);
  check(times);
  const std::vector<Stop> stops = list_stops(model, times.back());
  auto stop = stops.begin();
  for (double time : times) {
    Leg leg{static_cast<Index>(spans.size()), 0, steps_, 0, time};
    for (; stop != stops.end() && stop->time <= time + hair(time); ++stop) pass(*stop);
    cover(time, stop == stops.end() ? times.back() : stop->time);
    leg.end_span = static_cast<Index>(spans.size());
    leg.steps = steps_ - leg.first_step;
    if (regular_ && now_ > time + slack_) place_inside_last_step(leg);
    leg.settles = legs.size() >= finite;
    leg.row = static_cast<Index>(legs.size());
    legs.push_back(leg);
  }
}

ODEVAR_ENTRY std::vector<TimeGrid::Stop> TimeGrid::list_stops(const Model& model,
                                                              double end) const {
  std::vector<Stop> stops;
  for (const auto& times : {model.switches, known_switches(model, t0_, end + hair(end))}) {
    for (double time : times) {
      if (time > t0_ && time <= end + hair(end)) stops.push_back({time, -1});
    }
  }
  for (std::size_t i = 0; i < model.jumps.size(); ++i) {
    const double time = model.jumps[i].time;
    if (time <= end + hair(end)) stops.push_back({time, static_cast<int>(i)});
  }
  detail::sort_stably(stops, [](Stop a, Stop b) { return a.time < b.time; });
  return stops;
}

ODEVAR_ENTRY void TimeGrid::check(const std::vector<double>& times) {
  for (std::size_t i = 0; i < times.size(); ++i) {
    require(std::isfinite(times[i]) && times[i] >= (i ? times[i - 1] : t0_),
            "times must be in order, and not before t0");
  }
  const double length = times.back() - t0_;
  const double resolution = hair(std::max(std::abs(t0_), std::abs(times.back())));
  require(std::isfinite(length), "the times span too wide a range");
  if (step_ == 0) return;
  require(length / step_ <= kMaxSteps, "the step is too small: a solve would take over 1e8 steps");
  require(step_ > 16 * resolution, "the step is too small to change times this large");
  slack_ = regular_ ? 1e-9 * std::min(step_, length) + resolution : 0.0;
}

ODEVAR_ENTRY void TimeGrid::cover(double target, double limit) {
  while (now_ < target - slack_) {
    if (!regular_) {
      const double count = step_ > 0 ? std::ceil((target - now_) / step_ - 1e-9) : 1;
      return add(target, std::max(count, 1.0), limit);
    }
    const double k = std::floor((now_ + slack_ - t0_) / step_);
    const bool on_grid = now_ - (t0_ + k * step_) <= slack_;
    const double whole = std::min(std::ceil((target - slack_ - now_) / step_),
                                  std::floor((limit + slack_ - now_) / step_));
    const double count = on_grid ? std::max(whole, 1.0) : 1.0;
    double end = t0_ + (k + count) * step_;
    if (end <= now_) end += step_;
    add(end > limit - slack_ ? limit : end, count, limit);
  }
}

ODEVAR_ENTRY void TimeGrid::add(double end, double count, double limit) {
  const double middle = 0.5 * (piece_begin_ + limit);
  spans.push_back({now_, (end - now_) / count, static_cast<Index>(count),
                   std::min(piece_begin_ + hair(piece_begin_), middle),
                   std::max(limit - hair(limit), middle), -1, end});
  steps_ += spans.back().steps;
  now_ = end;
}
#endif

}  // namespace odevar
