// One density under an explicit solver, which hands the points that it gives up to an implicit one.
#pragma once

#include "odevar/posterior/log_density.hpp"

namespace odevar::detail {

class DensitiesInTurn final : public LogDensity {
 public:
  // They must understand each other's memos.
  DensitiesInTurn(std::shared_ptr<LogDensity> first, std::shared_ptr<LogDensity> second)
      : first_(std::move(first)), second_(std::move(second)) {}

  Index dimension() const override { return first_->dimension(); }
  double work() const override { return first_->work() + second_->work(); }
  bool has_dear_values() const override { return first_->has_dear_values(); }
  double iteration_cost(double steps) const override { return second_->iteration_cost(steps); }
  Index memo_size() const override { return first_->memo_size(); }

  void value(const Batch& batch) override {
    in_turn(batch, [](LogDensity& density, const Batch& some) { density.value(some); });
  }
  void value_for_bend(const Batch& batch) override {
    in_turn(batch, [](LogDensity& density, const Batch& some) { density.value_for_bend(some); });
  }
  void gradient(const Batch& batch) override {
    in_turn(batch, [](LogDensity& density, const Batch& some) { density.gradient(some); });
  }
  void gauss_newton(const Batch& batch, Weighting weighting) override {
    in_turn(batch,
            [&](LogDensity& density, const Batch& some) { density.gauss_newton(some, weighting); });
  }
  Eigen::VectorXd bend(const Evaluation& from, const Evaluation& trial,
                       const Eigen::VectorXd& step) const override {
    return first_->bend(from, trial, step);
  }

  // Calls evaluate(density, points).
  void in_turn(const Batch& batch, const std::function<void(LogDensity&, const Batch&)>& evaluate) {
    Batch mild, stiff;
    std::vector<std::any> memos;
    for (Evaluation* each : batch) {
      (each->is_stiff ? stiff : mild).push_back(each);
      if (!each->is_stiff) memos.push_back(each->memo);
    }
    if (!mild.empty()) evaluate(*first_, mild);
    std::vector<double> lost(stiff.size());
    for (std::size_t i = 0; i < mild.size(); ++i) {
      if (!mild[i]->ran_out) continue;
      mild[i]->is_stiff = true;
      mild[i]->memo = std::move(memos[i]);
      stiff.push_back(mild[i]);
      lost.push_back(mild[i]->cost);
    }
    if (!stiff.empty()) evaluate(*second_, stiff);
    for (std::size_t i = 0; i < stiff.size(); ++i) stiff[i]->cost += lost[i];
  }

 private:
  const std::shared_ptr<LogDensity> first_, second_;
};

}  // namespace odevar::detail
