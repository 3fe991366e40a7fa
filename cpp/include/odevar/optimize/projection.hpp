// Variable projection (Golub and Pereyra 1973): the likelihood as a function of the unknowns that
// need a solve, with those that enter Gaussian observations linearly at their best.
//
// A point's height then says whether its curves have the right shape, and a climb does not bend the
// dynamics to make up for a wrong scale.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/optimize/readout.hpp"
#include "odevar/posterior/plain_likelihood.hpp"

namespace odevar::detail {

class Projection final : public LogDensity {
 public:
  // A climb must start with one, which holds the first guess of all unknowns.
  struct Memo : Settled {
    // These are gauss_newton()'s. The response is how the free readers make up for each unknown.
    PlainLikelihood::MemoPtr whole = {};
    std::vector<Index> free = {};
    Eigen::MatrixXd response = {};  // (outer, free)
  };
  using MemoPtr = std::shared_ptr<const Memo>;

  Projection(std::shared_ptr<PlainLikelihood> whole, const Unknowns& unknowns, Objective objective,
             Workers& workers);

  std::vector<Index> outer;  // the unknowns that are left; all, if none can be solved for

  bool has_readers() const { return !layout_.readers.empty(); }
  bool is_shorter() const { return dimension() < whole_->dimension(); }

  // For starts: roughly fits all that only the observations read, linear or not, and under any
  // family. The evaluations hold all unknowns.
  void fit_readers(const Batch& batch);

  // A chart of the outer unknowns. Its prior holds the others in their middles.
  Chart shortened(const BoundedChart& chart) const;

  Index dimension() const override { return Index(outer.size()); }
  double work() const override { return steps_; }
  double iteration_cost(double steps) const override { return whole_->iteration_cost(steps); }
  Index memo_size() const override { return whole_->memo_size(); }

  void value(const Batch& batch) override { settle(batch, false); }
  void value_for_bend(const Batch& batch) override { settle(batch, true); }
  void gradient(const Batch& batch) override;
  void gauss_newton(const Batch& batch, Weighting weighting) override;
  Eigen::VectorXd bend(const Evaluation& from, const Evaluation& trial,
                       const Eigen::VectorXd& step) const override;

  static const Memo& memo_of(const std::any& memo) { return *std::any_cast<const MemoPtr&>(memo); }

 private:
  // From a wild guess, enough to cross twenty decades.
  static constexpr int kMostIterations = 30;

  Eigen::VectorXd outer_of(const Eigen::VectorXd& all) const {
    return Eigen::VectorXd::NullaryExpr(dimension(), [&](Index i) { return all[outer[i]]; });
  }

  void set_value(const Settled& point, Evaluation& each) const {
    each.penalty = central_log_prior_ - point.log_prior;
    each.value = point.log_likelihood - each.penalty;
  }

  void solve_and_fit(const Batch& batch, const std::vector<Settled*>& points,
                     const ReadoutLanes::Task& task);
  void settle(const Batch& batch, bool with_means);
  Evaluation with_gaps(const Evaluation& each) const;
  void eliminate(Evaluation& whole, Evaluation& each) const;

  const std::shared_ptr<PlainLikelihood> whole_;
  const Unknowns unknowns_;
  const Objective objective_;
  Workers& workers_;
  const ReadoutLayout layout_;
  Probe probe_;
  PerThread<ReadoutLanes> lanes_;
  std::vector<bool> is_inner_;  // of each reader
  double central_log_prior_ = 0, steps_ = 0;
};

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY Projection::Projection(std::shared_ptr<PlainLikelihood> whole,
                                    const Unknowns& unknowns, Objective objective, Workers& workers)
    : whole_(std::move(whole)),
      unknowns_(unknowns),
      objective_(objective),
      workers_(workers),
      layout_(whole_->plan, unknowns),
      probe_(whole_->plan, workers),
      lanes_(workers) {
  std::vector<bool> is_outer(unknowns.size(), true);
  Index left = unknowns.size();
  for (const ReadoutLayout::Reader& reader : layout_.readers) {
    const Prior& prior = unknowns.each[reader.unknown];
    const bool knows_prior =
        objective == Objective::likelihood || prior.kind != Prior::Kind::external;
    // One is always left to climb.
    is_inner_.push_back(whole_->plan.traits().trusts_path && reader.is_linear &&
                        reader.is_gaussian && knows_prior && left > 1);
    if (!is_inner_.back()) continue;
    is_outer[reader.unknown] = false;
    central_log_prior_ += log_prior_in(objective, prior, middle_of(prior))[0];
    --left;
  }
  outer = those(unknowns.size(), [&](Index k) { return is_outer[k]; });
  std::vector<std::vector<int>> states;
  for (const ReadoutLayout::Part& part : layout_.parts) states.push_back(part.states);
  probe_.keep_states(std::move(states));
}

ODEVAR_ENTRY void Projection::solve_and_fit(const Batch& batch, const std::vector<Settled*>& points,
                                            const ReadoutLanes::Task& task) {
  constexpr double kCostOfMeasurement = 4;  // in one iteration
  std::vector<Reading> readings(batch.size());
  std::vector<Probe::Request> requests;
  for (std::size_t i = 0; i < batch.size(); ++i)
    requests.push_back({points[i]->values.data(), &readings[i], batch[i]->steps});
  probe_.read(std::move(requests), 1, false);
  std::vector<Settled*> solved;
  std::vector<const Eigen::VectorXd*> paths;
  for (std::size_t i = 0; i < batch.size(); ++i) {
    if (readings[i].log_likelihood == -kInfinity) continue;
    solved.push_back(points[i]);
    paths.push_back(&readings[i].states);
  }
  const Index count = Index(solved.size()), width = ReadoutLanes::kLanes;
  workers_.for_each(divide_up(count, width), [&](Index index, int thread) {
    const Index first = index * width;
    lanes_.get(thread, whole_->plan, unknowns_, layout_)
        .fit(task, &solved[first], &paths[first], std::min(width, count - first));
  });
  for (std::size_t i = 0; i < batch.size(); ++i) {
    Evaluation& each = *batch[i];
    steps_ += each.steps = readings[i].steps;
    each.ran_out = readings[i].hit_cap && readings[i].log_likelihood == -kInfinity;
    each.cost = whole_->cost(PlainLikelihood::kLoneLane, each.steps) +
                kCostOfMeasurement * points[i]->iterations * double(whole_->measurements());
  }
}

ODEVAR_ENTRY void Projection::fit_readers(const Batch& batch) {
  constexpr double kTolerance = 0.1;
  std::deque<Settled> points;
  std::vector<Settled*> all;
  for (const Evaluation* each : batch) all.push_back(&points.emplace_back(Settled{each->at}));
  const std::vector<bool> moves(layout_.readers.size(), true);
  solve_and_fit(batch, all, {moves, Objective::likelihood, kTolerance, kMostIterations, false});
  for (std::size_t i = 0; i < batch.size(); ++i) {
    batch[i]->at = points[i].values;
    batch[i]->value = points[i].log_likelihood;
  }
}

ODEVAR_ENTRY void Projection::settle(const Batch& batch, bool with_means) {
  std::vector<std::shared_ptr<Memo>> memos;
  std::vector<Settled*> points;
  for (const Evaluation* each : batch) {
    const Memo& before = memo_of(each->memo);
    Memo& memo = *memos.emplace_back(std::make_shared<Memo>(Memo{{before.values, before.held}}));
    for (Index i = 0; i < dimension(); ++i) memo.values[outer[i]] = each->at[i];
    points.push_back(&memo);
  }
  // Well below what the solver's own error does to a height.
  const double tolerance = std::clamp(0.1 * whole_->plan.solver.rtol, 1e-9, 1e-4);
  solve_and_fit(batch, points, {is_inner_, objective_, tolerance, kMostIterations, with_means});
  for (std::size_t i = 0; i < batch.size(); ++i) {
    set_value(*memos[i], *batch[i]);
    batch[i]->memo = MemoPtr(memos[i]);
  }
}

// The inner unknowns are at their best, so their changes add nothing.
ODEVAR_ENTRY void Projection::gradient(const Batch& batch) {
  settle(batch, false);
  std::deque<Evaluation> wholes;
  Batch all;
  for (const Evaluation* each : batch)
    all.push_back(&wholes.emplace_back(Evaluation{memo_of(each->memo).values}));
  whole_->gradient(all);
  for (std::size_t i = 0; i < batch.size(); ++i) batch[i]->gradient = outer_of(wholes[i].gradient);
}

ODEVAR_ENTRY Evaluation Projection::with_gaps(const Evaluation& each) const {
  constexpr double kGap = 1e-6;
  const Memo& memo = memo_of(each.memo);
  Evaluation whole{memo.values, Eigen::VectorXd::Zero(memo.values.size())};
  whole.steps = each.steps;
  for (Index i = 0; i < dimension(); ++i) whole.gaps[outer[i]] = each.gaps[i];
  for (Index i = 0; i < memo.sds.size(); ++i) {
    if (!(memo.sds[i] > 0)) continue;
    const int k = layout_.readers[i].unknown;
    const double value = whole.at[k], above = unknowns_.each[k].high - value,
                 below = value - unknowns_.each[k].low;
    const double unit = std::min(std::max(std::abs(value), memo.sds[i]), std::max(above, below));
    whole.gaps[k] = (value + kGap * (above >= below ? unit : -unit)) - value;
  }
  return whole;
}

ODEVAR_ENTRY void Projection::gauss_newton(const Batch& batch, Weighting weighting) {
  Batch unsettled;
  for (Evaluation* each : batch) {
    const Memo& memo = memo_of(each->memo);
    each->cost = 0;
    if (memo.sds.size() == 0 || outer_of(memo.values) != each->at) unsettled.push_back(each);
  }
  if (!unsettled.empty()) settle(unsettled, false);
  Batch sound;
  for (Evaluation* each : batch) {
    set_value(memo_of(each->memo), *each);
    if (each->value > -kInfinity) sound.push_back(each);
  }
  // A few at a time if they are large, so that their memory is used again.
  const Index d = whole_->dimension(), count = Index(sound.size());
  const Index room = std::max<Index>(workers_.threads(), (1 << 20) / (d * d + 4 * memo_size()));
  for (Index first = 0; first < count; first += room) {
    std::deque<Evaluation> wholes;
    Batch some;
    for (Index i = first; i < std::min(count, first + room); ++i)
      some.push_back(&wholes.emplace_back(with_gaps(*sound[i])));
    whole_->gauss_newton(some, weighting);
    workers_.for_each(Index(some.size()),
                      [&](Index i, int) { eliminate(wholes[i], *sound[first + i]); });
  }
}

// Schur's complement, block by block.
ODEVAR_ENTRY void Projection::eliminate(Evaluation& whole, Evaluation& each) const {
  each.cost += whole.cost;
  each.steps = whole.steps;
  each.ran_out = whole.ran_out;
  if (whole.value == -kInfinity) return void(each.value = -kInfinity);
  const Index d = dimension();
  const auto memo = std::make_shared<Memo>(Memo{Settled(memo_of(each.memo))});
  memo->whole = std::any_cast<PlainLikelihood::MemoPtr>(whole.memo);
  memo->response.resize(d, (memo->sds.array() > 0).count());
  each.gradient = outer_of(whole.gradient);
  each.curvature.resize(d, d);
  for (Index j = 0; j < d; ++j) each.curvature.col(j) = outer_of(whole.curvature.col(outer[j]));
  for (const ReadoutLayout::Block& block : layout_.blocks) {
    const Index first = Index(memo->free.size());
    for (Index i = block.first; i < block.first + block.size; ++i) {
      const int k = layout_.readers[i].unknown;
      if (!(memo->sds[i] > 0 && whole.curvature(k, k) > 0)) continue;
      const PriorTerm prior = prior_term(objective_, unknowns_.each[k], whole.at[k]);
      whole.gradient[k] += prior.slope[0];
      whole.curvature(k, k) =
          (1 + BoxQuadratic::kRidge) * whole.curvature(k, k) + prior.curvature[0];
      memo->free.push_back(k);
    }
    const Index size = Index(memo->free.size()) - first, *free = memo->free.data() + first;
    Eigen::MatrixXd own(size, size), cross(size, d);
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) own(j, i) = whole.curvature(free[j], free[i]);
      for (Index j = 0; j < d; ++j) cross(i, j) = whole.curvature(outer[j], free[i]);
    }
    const Cholesky cholesky(own);
    if (size == 0 || !cholesky.is_definite) {
      memo->free.resize(first);
      continue;
    }
    const Eigen::MatrixXd response = cholesky.solve(cross);
    for (Index i = 0; i < size; ++i) {
      auto column = memo->response.col(first + i);
      column = response.row(i);
      each.gradient -= whole.gradient[free[i]] * column;
      for (Index j = 0; j < d; ++j) each.curvature.col(j) -= cross(i, j) * column;
    }
  }
  each.memo = MemoPtr(memo);
}

ODEVAR_ENTRY Eigen::VectorXd Projection::bend(const Evaluation& from, const Evaluation& trial,
                                              const Eigen::VectorXd& step) const {
  const Memo& memo = memo_of(from.memo);
  Eigen::VectorXd all = Eigen::VectorXd::Zero(memo.values.size());
  for (Index i = 0; i < dimension(); ++i) all[outer[i]] = step[i];
  // Where the inner unknowns went is of no account, as their share of the misfit is taken out.
  all = whole_->bend(*memo.whole, memo_of(trial.memo).means, all);
  Eigen::VectorXd misfit = outer_of(all);
  for (std::size_t i = 0; i < memo.free.size(); ++i)
    misfit -= all[memo.free[i]] * memo.response.col(Index(i));
  return misfit;
}

ODEVAR_ENTRY Chart Projection::shortened(const BoundedChart& chart) const {
  Chart made{{}, {}, chart.has_prior};
  std::vector<int> places(chart.dimension());
  for (const Index k : outer) {
    places[k] = int(made.axes.size());
    made.axes.push_back(chart.axes[k]);
  }
  for (const auto& [a, b] : chart.couplings) made.couplings.emplace_back(places[a], places[b]);
  Eigen::VectorXd middles(chart.dimension());
  for (Index k = 0; k < middles.size(); ++k) middles[k] = middle_of(unknowns_.each[k]);
  made.map = [chart, rows = outer, centre = chart.locate(middles)](Points at, double* values,
                                                                   double* log_prior) {
    Sets all(chart.dimension(), at.count), mapped = all;
    for (Index k = 0; k < all.dimension; ++k) std::fill_n(all.row(k), at.count, centre[k]);
    for (Index i = 0; i < at.dimension; ++i)
      std::copy_n(at.data + i * at.stride, at.count, all.row(rows[i]));
    chart.map(all.points(), mapped.values.data(), log_prior);
    for (Index i = 0; i < at.dimension; ++i)
      std::copy_n(mapped.row(rows[i]), at.count, values + i * at.count);
  };
  return made;
}
#endif

}  // namespace odevar::detail
