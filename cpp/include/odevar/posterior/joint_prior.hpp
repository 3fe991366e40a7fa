// The prior of several unknowns, each given those before it.
//
//   JointPrior prior;
//   const Symbol k = prior.add(Prior::lognormal(0, 1));
//   prior.add(Conditional::uniform(k, 5));
#pragma once

#include "odevar/posterior/law.hpp"
#include "odevar/problem/sets.hpp"

namespace odevar {

class JointPrior {
 public:
  // The functions of `outlines` serve its external priors that have no law.
  static JointPrior of(Priors outlines, std::vector<detail::LawPtr> laws) {
    require(Index(laws.size()) == outlines.size(), "each prior needs a law, or a blank");
    JointPrior made;
    made.outlines_ = std::move(outlines);
    made.laws_ = std::move(laws);
    return made;
  }

  // Each gives the new unknown, for use in later priors of this one and of its copies.
  Symbol add(const Prior& prior) {
    prior.validate();
    return add(prior, nullptr);
  }
  Symbol add(const Conditional& prior) {
    const auto law = std::make_shared<const detail::Law>(prior, int(size()));
    unsized_.push_back(size());
    return add({Prior::Kind::external, 0, 1, law->low, law->high}, law);
  }

  Index size() const { return outlines_.size(); }

  // As the samplers and the optimiser take it. A conditional prior is an external one there.
  Priors priors() const;

  // The pairs of unknowns that meet in one density.
  std::vector<std::pair<int, int>> couplings() const;

  const Priors& outlines() const { return outlines_; }
  // Null for an external prior that only the caller's functions know.
  detail::LawPtr law(Index k) const {
    return laws_[k] ? laws_[k] : detail::law_of(outlines_.each[k], int(k));
  }

 private:
  Symbol add(const Prior& outline, detail::LawPtr law) {
    outlines_.each.push_back(outline);
    laws_.push_back(std::move(law));
    return {*graph_, graph_->parameter(int(size()) - 1)};
  }

  Priors outlines_;
  std::vector<detail::LawPtr> laws_;
  std::vector<Index> unsized_;  // whose outlines have yet to get a median and a spread
  std::shared_ptr<Graph> graph_ = std::make_shared<Graph>();
};

namespace detail {

// Adds the slope of a density that only the caller's function knows, which has no derivatives.
inline void add_difference(const Priors& priors, Index k, const double* values, Index count,
                           double* slopes) {
  constexpr double kGap = 1e-4;  // of the prior's spread, or of the way to its bound
  const Prior& prior = priors.each[k];
  std::vector<double> at(2 * count), density(2 * count);
  for (Index i = 0; i < count; ++i) {
    const double gap = kGap * std::min({prior.b, values[i] - prior.low, prior.high - values[i]});
    at[2 * i] = values[i] - gap;
    at[2 * i + 1] = values[i] + gap;
  }
  priors.add_external_density(k, {at.data(), 1, 2 * count, 2 * count}, density.data());
  for (Index i = 0; i < count; ++i)
    slopes[i] += (density[2 * i + 1] - density[2 * i]) / (at[2 * i + 1] - at[2 * i]);
}

// The laws of those unknowns that a part of the priors has, on one block after another.
class LawBlocks {
 public:
  LawBlocks(const std::vector<LawPtr>& laws, Index first, Points sets)
      : first_(first), sets_(sets) {
    for (Index k = first; k < first + sets.dimension; ++k) {
      if (!laws[k]) continue;
      require(laws[k]->parents.empty() || laws[k]->parents[0] >= first,
              "a conditional prior cannot be parted from its parents");
      laws_.push_back(laws[k].get());
    }
  }

  void add_log_density(double* sum) {
    std::vector<FunctionBlock> tapes;
    for (const Law* law : laws_) tapes.emplace_back(law->density());
    for_blocks([&](Index begin, Index used) {
      for (FunctionBlock& tape : tapes) {
        const double* density = lanes(evaluate_on(tape, block_).data());
        for (Index i = 0; i < used; ++i)
          sum[begin + i] += std::isnan(density[i]) ? -kInfinity : density[i];
      }
    });
  }

  // As (rows, sets).
  void add_slopes(double* slopes) {
    std::vector<FunctionBlock> tapes;
    for (const Law* law : laws_) tapes.emplace_back(law->derivatives());
    for_blocks([&](Index begin, Index used) {
      for (std::size_t j = 0; j < laws_.size(); ++j) {
        const std::vector<int>& parents = laws_[j]->parents;
        const Rows& outputs = evaluate_on(tapes[j], block_);
        for (std::size_t n = 0; n <= parents.size(); ++n) {
          const Index row = (n < parents.size() ? parents[n] : laws_[j]->row) - first_;
          for (Index i = 0; i < used; ++i)
            slopes[row * sets_.count + begin + i] += outputs.at(Index(n), i);
        }
      }
    });
  }

  // `draws` are the sets themselves.
  void draw(std::uint64_t key, Sets& draws) {
    std::vector<FunctionBlock> tapes;
    for (const Law* law : laws_) tapes.emplace_back(law->arguments());
    for_blocks([&](Index begin, Index used) {
      for (std::size_t j = 0; j < laws_.size(); ++j) {
        const int row = laws_[j]->row;
        const std::uint64_t own = derive_key(key, Purpose::prior, row - first_);
        for (Index p = 0; p < block_.packs(); ++p)
          block_[row][p] = RandomStream(own, begin + p * kPack).normal();
        laws_[j]->place(tapes[j], block_);
        std::copy_n(lanes(block_[row]), used, draws.row(row - first_) + begin);
      }
    });
  }

 private:
  template <class Visit>
  void for_blocks(Visit visit) {
    constexpr Index kWidth = 2 * kTile;
    for (Index begin = 0; begin < sets_.count && !laws_.empty(); begin += kWidth) {
      const Index used = std::min(kWidth, sets_.count - begin);
      block_.reshape(first_ + sets_.dimension, packs_for(used));
      for (Index k = 0; k < sets_.dimension; ++k) {
        for (Index i = 0; i < block_.packs() * kPack; ++i)
          block_.at(first_ + k, i) = sets_(k, begin + std::min(i, used - 1));
      }
      visit(begin, used);
    }
  }

  const Index first_;
  const Points sets_;
  std::vector<const Law*> laws_;
  Rows block_;
};

}  // namespace detail

#if ODEVAR_DEFINES(OPTIMIZE)
ODEVAR_ENTRY Priors JointPrior::priors() const {
  const auto whole = std::make_shared<const JointPrior>(*this);
  const auto needs_caller = [whole](Index first, Index count) {
    for (Index k = first; k < std::min(first + count, whole->size()); ++k) {
      if (whole->outlines_.each[k].kind != Prior::Kind::external || whole->laws_[k]) continue;
      require(whole->outlines_.draw_external && whole->outlines_.add_external_density,
              "an external prior needs functions that draw from it and give its density");
      return true;
    }
    return false;
  };
  // An error model's own priors may follow these.
  const auto blocks = [whole](Index first, Points sets) {
    sets.dimension = std::min(sets.dimension, whole->size() - first);
    return detail::LawBlocks(whole->laws_, first, sets);
  };
  Priors made = outlines_;
  made.draw_external = [=](Index first, std::uint64_t key, Sets& draws) {
    if (needs_caller(first, draws.dimension)) whole->outlines_.draw_external(first, key, draws);
    blocks(first, draws.points()).draw(key, draws);
  };
  made.add_external_density = [=](Index first, Points sets, double* sum) {
    if (needs_caller(first, sets.dimension))
      whole->outlines_.add_external_density(first, sets, sum);
    blocks(first, sets).add_log_density(sum);
  };
  made.add_external_slopes = [=](Index first, Points sets, double* slopes) {
    for (Index k = 0; k < sets.dimension; ++k) {
      if (needs_caller(first + k, 1))
        detail::add_difference(whole->outlines_, first + k, sets.data + k * sets.stride, sets.count,
                               slopes + k * sets.count);
    }
    blocks(first, sets).add_slopes(slopes);
  };
  if (unsized_.empty()) return made;
  constexpr Index kPilotDraws = 512;  // enough for quartiles, which only scale coordinates
  Workers serial;
  const Sets pilot = made.draw(kPilotDraws, 0, serial);
  for (const Index k : unsized_) {
    std::vector<double> valid;
    std::copy_if(pilot.row(k), pilot.row(k) + pilot.count, std::back_inserter(valid),
                 [](double x) { return std::isfinite(x); });
    std::sort(valid.begin(), valid.end());
    const std::size_t n = valid.size();
    // A wide parent may overflow now and then, but a wrong sign shows in many draws.
    if (double(n) < 0.98 * kPilotDraws || !(valid[3 * n / 4] > valid[n / 4])) {
      throw InputError("the prior of unknown " + std::to_string(k) +
                       " is not a valid distribution at values that its parents' priors allow: an "
                       "sd or a scale needs a prior on positive values");
    }
    made.each[k].a = valid[n / 2];
    made.each[k].b = valid[3 * n / 4] - valid[n / 4];
  }
  return made;
}

ODEVAR_ENTRY std::vector<std::pair<int, int>> JointPrior::couplings() const {
  std::vector<std::pair<int, int>> pairs;
  for (const detail::LawPtr& each : laws_) {
    for (std::size_t j = 0; each && j < each->parents.size(); ++j) {
      pairs.emplace_back(each->parents[j], each->row);
      for (std::size_t i = 0; i < j; ++i) pairs.emplace_back(each->parents[i], each->parents[j]);
    }
  }
  std::sort(pairs.begin(), pairs.end());
  pairs.erase(std::unique(pairs.begin(), pairs.end()), pairs.end());
  return pairs;
}
#endif

}  // namespace odevar
