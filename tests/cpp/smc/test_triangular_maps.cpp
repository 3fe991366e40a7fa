#include "odevar/proposals/proposal_fit.hpp"
#include "statistics.hpp"

namespace {

using detail::choose_proposal, detail::fit_mapped_proposal, detail::fit_plain_proposal;
using detail::ChosenProposal, detail::TriangularMap;

using namespace odevar::detail;

// A normal driver, a funnel that it scales, and a thin ridge that follows |driver| inside a box.
struct Curved {
  static constexpr Index kCount = 1024;
  static constexpr double kThickness = 0.002;
  Sets points{3, kCount};
  double mean_log_density = 0;  // less the (2 pi)^(-3/2)

  explicit Curved(std::uint64_t key) {
    RandomStream stream(key, 0);
    for (Index i = 0; i < kCount; ++i) {
      const double v = stream.normal()[0], a = stream.normal()[0], b = stream.normal()[0];
      const double share = 0.3 + 0.1 * std::hypot(v, 0.3) + kThickness * b;
      points.row(0)[i] = std::log(share / (1 - share));
      points.row(1)[i] = 1e-3 * std::exp(v) * a;
      points.row(2)[i] = v;
      mean_log_density += (std::log(share * (1 - share) / (kThickness * 1e-3)) - v -
                           0.5 * (v * v + a * a + b * b)) /
                          kCount;
    }
  }
};

const std::vector<Prior> kCurvedPriors = {Prior::uniform(0, 1), Prior::normal(0, 1),
                                          Prior::normal(0, 1)};

TEST("a mapped proposal comes near the true density of a funnel and a curved ridge") {
  const Curved known(1), unseen(2);
  const ChosenProposal chosen =
      choose_proposal(known.points.points(), unseen.points.points(), kCurvedPriors, {{0, 1, 2}}, 1);
  const double mapped = score_of(chosen.proposal, unseen.points.points());
  const double plain =
      score_of(fit_plain_proposal(known.points.points(), 1), unseen.points.points());
  constexpr double kNear = 0.1;
  CHECK_NEAR(mapped, unseen.mean_log_density, kNear);
  CHECK(plain < unseen.mean_log_density - kNear);
  CHECK(chosen.gain > mapped - plain);  // one normal distribution does worse than a mixture
}

TEST("a map is undone exactly, and gives the Jacobian of differences") {
  const Curved known(3);
  const TriangularMap map = fit_mapped_proposal(known.points.points(), kCurvedPriors, 0, 1).map;
  Tile x[3], scratch[3];
  for (Index i = 0; i < 20; ++i) {
    const auto place = [&](int moved, double gap) {
      for (int k = 0; k < 3; ++k) x[k].fill(known.points.row(k)[i] + (k == moved) * gap);
    };
    double log_determinant = 0;  // of a triangular matrix
    for (int k = 0; k < 3; ++k) {
      double ends[2];
      for (const int side : {0, 1}) {
        place(k, side * 1e-10);
        map.apply(x, scratch);
        ends[side] = x[k][0][0];
      }
      log_determinant += std::log((ends[1] - ends[0]) / 1e-10);
    }
    place(0, 0);
    CHECK_NEAR(map.apply(x, scratch)[0][0], log_determinant, 1e-3);
    CHECK_NEAR(map.undo(x, scratch)[0][0], log_determinant, 1e-3);
    for (int k = 0; k < 3; ++k) CHECK_NEAR(x[k][0][0], known.points.row(k)[i], 1e-12);
  }
}

}  // namespace
