#include "harness.hpp"
#include "odevar/fitting/around_optimum.hpp"
#include "odevar/observation/linear_gaussian.hpp"
#include "odevar/optimize/examination.hpp"
#include "odevar/optimize/optimum.hpp"
#include "odevar/optimize/quantity_profile.hpp"
#include "tracing.hpp"

namespace {

// A constant, which is a function of two unknowns, seen once as 4 with an sd of 0.1.
struct SeenOnce {
  Problem problem;
  Workers workers;
  Ascents ascents;
  Optimum best;

  SeenOnce(const tracing::Definition& level, const Prior& a, const Prior& b)
      : problem{
            2,
            {{Model{make_tape(1, level), constants({0})},
              linear_gaussian(Eigen::MatrixXd::Ones(1, 1), Eigen::MatrixXd::Constant(1, 1, 0.01),
                              {1.0}, Eigen::MatrixXd::Constant(1, 1, 4))}}},
        ascents(problem, {}, NoError{}, {{{a, b}}}, Objective::likelihood, workers),
        best(optimize(problem, ascents.unknowns, {16, 1}, workers)) {}
};

ProfilePiece only_piece(const LikelihoodProfile& profile) {
  std::vector<double> values, falls;
  for (const ProfilePoint& point : profile.points) {
    values.push_back(point.value);
    falls.push_back(point.fall);
  }
  const std::vector<ProfilePiece> pieces = pieces_within(values, falls, 2);
  CHECK(pieces.size() == 1);
  return pieces[0];
}

TEST("the two roots of a square are two modes, which share the draws") {
  SeenOnce seen([] FORMULA { out[0] = p[0] * p[0]; }, Prior::uniform(-5, 5), Prior::uniform(0, 1));
  const std::vector<Summit> modes =
      examine(seen.ascents, seen.best.starts, seen.best.uncertainty).modes;
  CHECK(modes.size() == 2);
  CHECK_NEAR(modes[0].at[0] * modes[1].at[0], -4, 1e-3);
  const Eigen::ArrayXd a =
      plausible_sets(seen.ascents, modes, seen.best.uncertainty, 1).values.row(0);
  CHECK_NEAR(a.mean(), 0, 0.2);
  CHECK_NEAR(std::sqrt((a.square() - 4).square().mean()), 0.1, 0.01);
}

TEST("a ring is one mode") {
  SeenOnce seen([] FORMULA { out[0] = p[0] * p[0] + p[1] * p[1]; }, Prior::uniform(-5, 5),
                Prior::uniform(-5, 5));
  CHECK(separate_optima(seen.ascents, seen.best.starts, seen.best.uncertainty).size() == 1);
}

TEST("a factor's profile ends at its partner's bounds, and the product's where the data say") {
  SeenOnce seen([] FORMULA { out[0] = p[0] * p[1]; }, Prior::loguniform(0.01, 100),
                Prior::uniform(1, 2));
  const LikelihoodProfile factor =
      profiles(seen.ascents, seen.best.starts, seen.best.uncertainty, {0})[0];
  const ProfilePiece wide = only_piece(factor);
  CHECK_NEAR(wide.low, 3.8 / 2, 2e-3);
  CHECK_NEAR(wide.high, 4.2, 2e-3);
  CHECK(factor.points[wide.first].stopper == 1 && factor.points[wide.last].stopper == 1);
  const ProfilePiece narrow = only_piece(
      profile_of(seen.ascents, seen.best.starts, seen.best.uncertainty,
                 [](const Eigen::MatrixXd& at) -> Eigen::MatrixXd { return at.colwise().prod(); }));
  CHECK_NEAR(narrow.low, 3.8, 2e-3);
  CHECK_NEAR(narrow.high, 4.2, 2e-3);
}

}  // namespace
