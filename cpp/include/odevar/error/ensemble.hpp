// The model of the solver's error for dynamics that amplify it: an iterated ensemble filter.
//
// After each row of data the state is m + S z, for a standard normal z. Members are placed in that
// distribution afresh and each is solved to the next row, where a regression on z gives the
// forecast. They are then placed where that row says that the state was, and solved once more.
// Members that were kept from row to row would make the likelihood as rough as the dynamics, and
// without the second pass the filter loses track of a partly observed system.
#pragma once

#include "odevar/error/curved_columns.hpp"
#include "odevar/error/ensemble_error.hpp"
#include "odevar/error/ensemble_paths.hpp"
#include "odevar/error/pack_matrix.hpp"
#include "odevar/error/smoother.hpp"
#include "odevar/error/tracker.hpp"

namespace odevar {

class EnsembleTracker final : public ErrorTracker {
 public:
  // What a regression leaves out has heavy tails, so its variance counts this many times.
  static constexpr double kResidualWeight = 2;
  // The second pass keeps this share of the first's variance, or its slopes would be mere noise.
  static constexpr double kLeastSpread = 1e-3;
  // The rows take turns with so many sets of points, so that no set's flaws add up.
  static constexpr Index kPointSets = 16;

  EnsembleTracker(const EnsembleError& error, const Course& course)
      : error_(error),
        course_(course),
        states_(course.model.states()),
        members_(error.size(int(states_))),
        solver_(course, EnsembleError::kNeeds),
        forecaster_(course.observations, true),
        conditioner_(int(states_)),
        curved_(course.observations, int(states_)),
        noise_(course, error.range_share) {
    const char* obstacle = EnsembleError::obstacle(course.model, course.observations);
    require(!obstacle, obstacle);
    for (Index i = 0; i < kPointSets; ++i) points_.emplace_back(states_, members_, i);
  }

  void start(const Rows& parameters, Index, std::uint64_t) override {
    parameters_ = &parameters;
    packs_ = parameters.packs();
    beliefs_.resize(packs_);
    for (Rows* rows : {&mean_, &forecast_mean_, &variance_}) rows->reshape(states_, packs_);
    mean_.fill(0.0);
    first_step_.reshape(1, packs_);
    first_step_.fill(0.0);
    const Pack given = error_.noise;
    noise_.start(error_.infer_noise ? RowsView(parameters[parameters.count() - 1], 0)
                                    : RowsView(&given, 0, 0),
                 packs_);
    forecaster_.bind(parameters);
    curved_.start(packs_);
    first_row_ = updates_ = 0;
    time_ = course_.grid.begin();
    history_.clear();
    past_ranges_.clear();
  }

  void on_step(const Step& step) override {
    noise_.extents.follow(step);
    for (Index p = 0; step.accepted && p < packs_; ++p) {
      Pack& first = first_step_[0][p];
      first = where(step.accepted[p] & (first == 0.0), step.times.h[p], first);
    }
  }

  // The integrator follows the mean, and so gives the path at rows that hold no data.
  void observe(const Leg& leg, const Observation& observation, const Forecast& forecast,
               Integrator& integrator, Pack* log_density) override {
    if (observation.measurements.empty()) return void(std::fill_n(log_density, packs_, Pack(0.0)));
    if (updates_ == 0)
      together_ = solver_.bind(*parameters_, states_, members_, integrator.progress().group);
    noise_.measure(ranges_);
    if (keeps_history_) begin_record();
    for (Index p = 0; p < packs_; ++p) begin_gap(p, leg.time - time_, integrator);
    for (int pass = 1; pass <= EnsembleError::kPasses; ++pass) {
      solve_members(leg.row);
      for (Index p = 0; p < packs_; ++p) regress(p, pass > 1);
      Forecast linear = forecaster_.forecast(leg.observed_at(), leg.row, forecast_mean_);
      linear.moments = forecast.moments;
      for (Index p = 0; p < packs_; ++p) {
        log_density[p] = condition(leg, observation, linear, p);
        pass < EnsembleError::kPasses ? look_back(p) : update(p);
      }
    }
    // A lost lane keeps its state, which may tell why it was lost.
    Rows& x = integrator.edit_state();
    for (Index i = 0; i < states_; ++i) {
      for (Index p = 0; p < packs_; ++p)
        x[i][p] = where(is_finite(log_density[p]), mean_[i][p], x[i][p]);
    }
    first_step_.fill(0.0);
    first_row_ = leg.row + 1;
    time_ = leg.time;
    ++updates_;
  }

  void keep_history() override { keeps_history_ = true; }

  void draw_path(std::uint64_t key, Index first_lane, const Emit& emit) override {
    detail::EnsemblePaths paths(course_, EnsembleError::kNeeds, noise_, *parameters_, key,
                                first_lane, emit);
    Rows x(states_, packs_), later(states_, packs_);
    if (history_.empty()) {
      noise_.measure(ranges_);
      return paths.forecast(-1, x, ranges_);
    }
    const std::vector<Observation>& rows = course_.observations.rows;
    Index row = Index(rows.size());
    Smoother().draw(history_, key, first_lane, [&](Index index, const Rows& drawn) {
      const Index end = row;
      while (rows[--row].measurements.empty()) continue;
      for (Index i = 0; i < states_; ++i) {
        for (Index p = 0; p < packs_; ++p) {
          const Pack centre = history_[index].x[i][p];
          x[i][p] = noise_.moved(i, p, centre, drawn[i][p] - centre);
        }
      }
      emit(row, x);
      if (end == Index(rows.size())) {
        paths.forecast(row, x, past_ranges_[index]);
      } else {
        paths.bridge(row, end, x, later, past_ranges_[index + 1]);
      }
      std::swap(x, later);
    });
  }

 private:
  // Of one pack of lanes. At the gap's start the state is mean + factor z, and the members lie at
  // z = centre + focus * point. At its end it is forecast mean + root y, for a standard normal y.
  struct Belief {
    PackMatrix factor, centre, focus;
    PackMatrix members;  // a row for each state
    PackMatrix root;
    PackMatrix link;  // the covariance of z with y
    Mask alive;
  };

  const StandardPoints& points() const { return points_[updates_ % kPointSets]; }

  // The noise comes at the gap's end, where it does not bias the mean. The first gap has it at its
  // start instead, since an exact x0 would leave a long first gap as sensitive as ever.
  void begin_gap(Index p, double gap, const Integrator& integrator) {
    Belief& belief = beliefs_[p];
    belief.alive = integrator.progress().alive[p];
    for (Index i = 0; i < states_; ++i)
      variance_[i][p] = noise_.variance(ranges_, i, p, integrator.state()[i][p], gap, gap > 0);
    if (updates_ == 0) {
      belief.factor.reshape(states_, states_);
      belief.factor.fill(0.0);
      for (Index i = 0; i < states_; ++i)
        belief.factor[i][i] = sqrt(std::exchange(variance_[i][p], 0.0));
    }
    belief.centre.reshape(1, states_);
    belief.centre.fill(0.0);
    multiply_by_points(belief.factor, belief.members);
  }

  void multiply_by_points(const PackMatrix& factor, PackMatrix& out) const {
    multiply_rows(factor, points().by_member.data(), members_, 1, out);
  }

  // Turns each member's offset from the mean at the gap's start into its state at the end.
  void solve_members(Index last_row) {
    for (Index first = 0; first < members_; first += together_) {
      Rows& start = solver_.set_out(first_row_);
      solver_.try_first(first_step_);
      for (Index p = 0; p < packs_; ++p) {
        for (Index i = 0; i < states_; ++i) {
          const Mask keeps = noise_.keeps_sign(i, p);
          const Pack* offsets = beliefs_[p].members[i] + first;
          for (Index m = 0; m < together_; ++m) {
            Pack& x = start[i][m * packs_ + p];
            x = Extents::moved(first_row_ == 0 ? x : mean_[i][p], offsets[m], keeps);
          }
        }
        for (Index m = 0; m < together_; ++m) solver_.abandon(m * packs_ + p, !beliefs_[p].alive);
      }
      for (Index row = first_row_; row < last_row; ++row) solver_.advance(row);
      const Rows& end = solver_.advance(last_row);
      for (Index p = 0; p < packs_; ++p) {
        Belief& belief = beliefs_[p];
        for (Index m = 0; m < together_; ++m) {
          belief.alive = belief.alive & solver_.progress().alive[m * packs_ + p];
          for (Index i = 0; i < states_; ++i)
            noise_.extents.note(i, p, belief.members[i][first + m] = end[i][m * packs_ + p]);
        }
      }
    }
  }

  // The forecast's mean, root and link, from a straight line through the members.
  void regress(Index p, bool is_focused) {
    Belief& belief = beliefs_[p];
    const double each = 1 / double(members_);
    for (Index i = 0; i < states_; ++i) {
      Pack* row = belief.members[i];
      // About the first member, so that a state with no spread gets none from rounding.
      Pack mean = 0.0;
      for (Index m = 1; m < members_; ++m) mean += row[m] - row[0];
      mean = fma(mean, each, row[0]);
      for (Index m = 0; m < members_; ++m) row[m] -= mean;
      forecast_mean_[i][p] = where(belief.alive, mean, kNaN);
    }
    multiply_rows(belief.members, points().by_state.data(), states_, each, slopes_);
    square(belief.members, belief.root, each);
    square(slopes_, explained_);
    if (is_focused) {
      solve_rows(belief.focus, slopes_, true);
      square(slopes_, work_);
    }
    const PackMatrix& linear = is_focused ? work_ : explained_;
    for (Index i = 0; i < states_; ++i) {
      Pack* row = belief.root[i];
      for (Index j = 0; j <= i; ++j)
        row[j] = fma(row[j] - explained_[i][j], kResidualWeight, linear[i][j]);
      row[i] += variance_[i][p];
      forecast_mean_[i][p] =
          noise_.moved(i, p, forecast_mean_[i][p], -dot(slopes_[i], belief.centre[0], states_));
    }
    factorise(belief.root);
    if (is_focused && !keeps_history_ && !curved_.has_rivals()) return;
    transpose(slopes_, belief.link);
    solve_rows(belief.root, belief.link, false);
  }

  // Leaves y as shift + shrinker' * a standard normal.
  Pack condition(const Leg& leg, const Observation& observation, const Forecast& forecast,
                 Index p) {
    const PackMatrix& root = beliefs_[p].root;
    Pack log_density = conditioner_.condition(curved_.straight(observation), forecast, p,
                                              [&](int i, Pack slope, Pack* a) {
                                                for (Index j = 0; j <= i; ++j)
                                                  a[j] = fma(slope, root[i][j], a[j]);
                                              });
    curved_.begin_row(p, [&](int i, int j) { return beliefs_[p].link[i][j]; });
    log_density +=
        curved_.take_in(leg, observation, forecast,
                        {*parameters_, forecast_mean_, p, root.data(), states_, 1}, conditioner_);
    shift_.reshape(1, states_);
    shrinker_.reshape(states_, states_);
    for (int i = 0; i < states_; ++i) {
      shift_[0][i] = conditioner_.centre(i);
      for (int j = 0; j < states_; ++j) shrinker_[j][i] = conditioner_.factor(i, j);
    }
    return log_density;
  }

  // Places the members where this row of data says that the state was at the gap's start.
  void look_back(Index p) {
    Belief& belief = beliefs_[p];
    multiply_rows(shift_, belief.link, belief.centre);
    multiply_rows(belief.link, shrinker_, work_);
    square(work_, belief.focus);
    square(belief.link, explained_);
    for (Index i = 0; i < states_; ++i) {
      for (Index j = 0; j <= i; ++j) belief.focus[i][j] -= explained_[i][j];
      belief.focus[i][i] += 1 + kLeastSpread;
    }
    factorise(belief.focus);
    transpose(belief.focus, work_);
    multiply_rows(belief.factor, work_, explained_);
    multiply_by_points(explained_, belief.members);
    for (Index i = 0; i < states_; ++i) {
      const Pack offset = dot(belief.factor[i], belief.centre[0], states_);
      for (Index m = 0; m < members_; ++m) belief.members[i][m] += offset;
    }
  }

  void update(Index p) {
    Belief& belief = beliefs_[p];
    curved_.end_row(p, conditioner_);
    multiply_rows(belief.root, shrinker_, belief.factor);
    for (Index i = 0; i < states_; ++i) {
      mean_[i][p] = noise_.moved(i, p, forecast_mean_[i][p], dot(belief.root[i], shift_[0], i + 1));
    }
    if (!keeps_history_) return;
    FilteredState& record = history_.back();
    for (Index i = 0; i < states_; ++i) {
      record.x[i][p] = mean_[i][p];
      record.centre[i][p] = shift_[0][i];
      for (Index j = 0; j < states_; ++j) {
        record.factor[j * states_ + i][p] = belief.factor[i][j];
        record.shrinker[j * states_ + i][p] = shrinker_[j][i];
        record.link[j * states_ + i][p] = belief.link[i][j];
      }
    }
  }

  void begin_record() {
    past_ranges_.emplace_back().assign(ranges_);
    FilteredState& record = history_.emplace_back();
    for (Rows* vector : {&record.x, &record.centre}) vector->reshape(states_, packs_);
    for (Rows* matrix : {&record.factor, &record.shrinker, &record.link})
      matrix->reshape(states_ * states_, packs_);
  }

  const EnsembleError error_;
  const Course course_;
  const Index states_, members_;
  MemberSolver solver_;
  Forecaster forecaster_;
  Conditioner conditioner_;
  detail::CurvedColumns curved_;
  detail::EnsembleNoise noise_;
  std::vector<StandardPoints> points_;

  const Rows* parameters_ = nullptr;
  Index packs_ = 0, together_ = 1;
  Index first_row_ = 0, updates_ = 0;  // the gap begins after the latest row that held data,
  double time_ = 0;                    // at this time
  std::vector<Belief> beliefs_;
  Rows mean_, forecast_mean_, variance_, ranges_;
  Rows first_step_;  // that the mean took in this gap, so that the members need not start small
  PackMatrix slopes_, explained_, work_, shift_, shrinker_;

  bool keeps_history_ = false;
  std::vector<FilteredState> history_;
  std::vector<Rows> past_ranges_;
};

inline std::unique_ptr<ErrorTracker> make_tracker(const EnsembleError& error,
                                                  const Course& course) {
  return std::make_unique<EnsembleTracker>(error, course);
}

}  // namespace odevar
