// Shares the work between the kernels by what each achieves: how far it moves the coordinates that
// move least, for its cost. Work is counted and never timed, so that a seed gives one answer.
#pragma once

#include "odevar/kernels/kernel.hpp"
#include "odevar/smc/convergence.hpp"

namespace odevar::detail {

inline constexpr double kLittleWork = 3e9;  // a few seconds, which are not worth a risk

class Schedule {
 public:
  Schedule(const Target& target, Kernels kernels) : target_(target), kernels_(std::move(kernels)) {}

  bool fits(const SamplerState& state) const {
    const std::size_t rows = state.particles.dimension() + 1;
    const auto is_whole = [&](const KernelRecord& each) {
      return each.rates.size() == rows && each.share >= 0;
    };
    return state.kernels.empty() ||
           (state.kernels.size() == kernels_.size() &&
            std::all_of(state.kernels.begin(), state.kernels.end(), is_whole));
  }

  // Before each stage. Returns the work that it took.
  double learn(SamplerState& state) {
    const std::vector<double> zeros(state.particles.dimension() + 1);
    state.kernels.resize(kernels_.size(), {{}, 0, 0, zeros});
    double work = 0;
    for (std::size_t k = 0; k < kernels_.size(); ++k)
      work += kernels_[k]->learn(state, state.kernels[k].tuning);
    const Eigen::ArrayXXd rows = rows_of(state.particles);
    scales_.resize(rows.cols());
    for (Index k = 0; k < rows.cols(); ++k) {
      // A likelihood that is all but constant need not move.
      const double sd = Bulk({&rows(0, k), rows.rows(), 1, 0}).sd;
      scales_[k] = k + 1 == rows.cols() && sd < kFlatLikelihood ? 0 : 1 / (sd * sd + 1e-300);
    }
    return work;
  }

  bool is_plain(const SamplerState& state) const {
    return state.setbacks == 0 && kernels_[0]->suffices(state.kernels[0].tuning);
  }
  bool is_wary(const SamplerState& state) const {
    return state.drifts > 0 || kernels_[0]->is_wary(state.kernels[0].tuning);
  }

  // Spends about so many likelihoods on each chain, and at least one sweep. A kernel may run into
  // debt. Returns the sum of the squared jumps for each row.
  Eigen::ArrayXd spend(SamplerState& state, double work) {
    std::vector<KernelRecord>& records = state.kernels;
    share_out(state);
    double idle = kInfinity;
    for (const KernelRecord& record : records) {
      if (record.share > 0) idle = std::min(idle, (2 * kSlight - record.credit) / record.share);
    }
    work = std::max(work, idle);
    Eigen::ArrayXd all = Eigen::ArrayXd::Zero(scales_.size());
    for (std::size_t k = 0; k < kernels_.size(); ++k) {
      KernelRecord& record = records[k];
      if (record.share == 0 || (record.credit += record.share * work) < kSlight) continue;
      const double each = kernels_[k]->sweep_cost(state, record.tuning);
      const double sweeps = std::ceil(record.credit / each - kSlight / 2 / each);
      const Eigen::ArrayXXd before = rows_of(state.particles);
      kernels_[k]->move(state, record.tuning, Index(sweeps));
      record.credit -= sweeps * each;
      const Eigen::ArrayXd jumps = jumps_since(before, state.particles);
      // Long jumps of the same few chains do nothing for the rest.
      const double merit = share_moved(before, state.particles) / (sweeps * each);
      auto rates = as_array(record.rates);
      rates += (rates.sum() > 0 ? kForgetting : 1) * (merit * jumps + 1e-12 - rates);
      all += jumps;
    }
    return all;
  }

  std::optional<Evidence> evidence(SamplerState& state, double effective) {
    for (std::size_t k = 0; k < kernels_.size(); ++k) {
      if (auto found = kernels_[k]->evidence(state, state.kernels[k].tuning, effective))
        return found;
    }
    return {};
  }

 private:
  static constexpr double kSlight = 1e-6, kForgetting = 0.3;
  static constexpr double kFarthest = 6;  // squared, in sds: no rare leap outweighs all the rest

  static Eigen::Map<Eigen::ArrayXd> as_array(std::vector<double>& values) {
    return {values.data(), Index(values.size())};
  }

  // A column for each row of a record.
  static Eigen::ArrayXXd rows_of(const Particles& chains) {
    Eigen::ArrayXXd rows(chains.count(), chains.dimension() + 1);
    std::copy(chains.log_likelihood.begin(), chains.log_likelihood.end(),
              std::copy(chains.free.begin(), chains.free.end(), rows.data()));
    return rows;
  }

  static double share_moved(const Eigen::ArrayXXd& before, const Particles& chains) {
    const auto has_moved = [&](Index i) {
      return chains.log_likelihood[i] != before(i, chains.dimension()) ||
             chains.free[i] != before(i, 0);
    };
    return double(those(chains.count(), has_moved).size()) / double(chains.count());
  }

  Eigen::ArrayXd jumps_since(const Eigen::ArrayXXd& before, const Particles& chains) const {
    const Index count = chains.count(), d = chains.dimension();
    Eigen::ArrayXd jumps(d + 1);
    for (Index k = 0; k <= d; ++k) {
      const double* now = k < d ? &chains.free[k * count] : chains.log_likelihood.data();
      Pack sum = 0.0;
      for (Index i = 0; i < count; i += kPack) {
        const Pack jump = Pack::load(now + i) - Pack::load(&before(i, k));
        sum += min(jump * jump * scales_[k], kFarthest);
      }
      jumps[k] = scales_[k] > 0 ? target_.leeway(k) * sum_of(sum) / double(count) : kFarthest;
    }
    return jumps;
  }

  static Eigen::ArrayXd total_rates(SamplerState& state) {
    Eigen::ArrayXd total = Eigen::ArrayXd::Constant(state.particles.dimension() + 1, 1e-12);
    for (KernelRecord& record : state.kernels) total += record.share * as_array(record.rates);
    return total;
  }

  // Each share grows by what it adds to the harmonic mean of the rows' rates. None falls to
  // nothing, since a rare jump between modes or into a tail is worth more than its length shows.
  void share_out(SamplerState& state) const {
    constexpr double kLeastShare = 0.12, kLeastWhenWary = 0.25;
    const double least = is_wary(state) && state.work < kLittleWork ? kLeastWhenWary : kLeastShare;
    std::vector<KernelRecord>& records = state.kernels;
    if (is_plain(state)) {
      for (KernelRecord& record : records) record.share = &record == &records[0];
      return;
    }
    const Eigen::ArrayXd total = total_rates(state), weights = total.square().inverse();
    const double usual = (total * weights).sum();
    double sum = 0;
    for (std::size_t k = 0; k < records.size(); ++k) {
      KernelRecord& record = records[k];
      const double merit = (as_array(record.rates) * weights).sum() / usual;
      const bool rests = kernels_[k]->sweep_cost(state, record.tuning) == kInfinity;
      sum += record.share = rests ? 0 : std::max(record.share * (1 + merit) / 2, least);
    }
    for (KernelRecord& record : records) record.share /= sum;
  }

  const Target& target_;
  Kernels kernels_;
  Eigen::ArrayXd scales_;  // 1 / variance
};

}  // namespace odevar::detail
