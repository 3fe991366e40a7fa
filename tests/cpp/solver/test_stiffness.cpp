#include "odevar/likelihood/accuracy.hpp"
#include "odevar/model/functor.hpp"
#include "solving.hpp"

namespace {

// x = (k exp(-t) - exp(-k t)) / (k - 1), from 1.
const auto kRelaxing = [] FORMULA {
  out[0] = p[0] * (x[1] - x[0]);
  out[1] = -x[1];
};
double relaxed(double k, double t) { return (k * std::exp(-t) - std::exp(-k * t)) / (k - 1); }

Solver yielding(double rtol) { return accurate_solvers(rtol).front().solver(); }

TEST("a stiff set yields in its first steps, and one that is not stiff goes on") {
  const Model model{constants({1, 1}), make_tape(2, kRelaxing)};
  const Solution stiff(model, yielding(1e-6), {5}, to_rows({1e6}));
  CHECK(stiff.hit_cap && stiff.attempts < 10);
  const Solution mild(model, yielding(1e-6), {5}, to_rows({3}));
  CHECK_NEAR(mild.x[0][0], relaxed(3, 5), 1e-7);
}

TEST("a functor, which has no diagonal, yields once stability holds its steps back") {
  const Model model{constants({1, 1}), make_function<2, 1>(kRelaxing)};
  const Solution stiff(model, yielding(1e-4), {5}, to_rows({1e6}));
  CHECK(stiff.hit_cap && stiff.attempts < 200);
  CHECK(!Solution(model, yielding(1e-4), {5}, to_rows({3})).hit_cap);
}

TEST("the diagonal is that of the Jacobian") {
  const Model model{constants({0, 0, 0}), make_tape(3, [] FORMULA {
                      const auto flux = 2.0 * (p[0] * x[0]) * x[1] / (1.0 + x[2]) / 4.0;
                      out[0] = -flux;
                      out[1] = x[0] * x[2];
                      out[2] = flux - x[2] * x[2];
                    })};
  const Rows parameters = to_rows({6}), x = to_rows({5, 7, 1});
  FunctionBlock diagonal(Anatomy::of(model)->diagonal());
  diagonal.bind(parameters);
  CHECK_NEAR(distance(last_lane(diagonal(x.data(), x.data())), {-10.5, 0, -28.25}), 0, 1e-13);
}

TEST("sets of every stiffness get the right likelihood in one batch, from a steady state") {
  // The equilibration ends at (k, k), and the solve starts from (1, 1).
  Model model{make_tape(2, [] FORMULA { out[0] = x[0] / p[0], out[1] = x[1] / p[0]; }),
              make_tape(2, kRelaxing)};
  model.equilibration = std::make_shared<Model>(Model{constants({0, 0}), make_tape(2, [] FORMULA {
                                                        out[0] = p[0] - x[0];
                                                        out[1] = p[0] - x[1];
                                                      })});
  const Observations seen(make_tape(3, [] FORMULA { out[0] = x[0], out[1] = 1.0, out[2] = 0.0; }),
                          {Family::normal}, {1.0}, Eigen::MatrixXd::Ones(1, 1));
  const Problem problem{1, {{model, seen}}};
  const Vector rates = {2, 1e7, 5, 1e3, 1e9, 30, 1e5};
  const Index count = Index(rates.size());
  Workers workers;
  LikelihoodInTurn likelihood(problem, accurate_solvers(1e-6), NoError{}, workers);
  for (Index first : {0, 1}) {
    const Explained found = likelihood.explain({rates.data() + first, 1, count - first, count});
    for (Index i = 0; i < found.count(); ++i) {
      const double gap = 1 - relaxed(rates[first + i], 1);
      CHECK_NEAR(found.log_likelihood[i], -0.5 * (gap * gap + std::log(2 * kPi)), 1e-5);
      CHECK(found.steps[i] < 500);
    }
  }
}

TEST("dense factors solve each lane's system, and its transpose") {
  constexpr int kSize = 103;
  Sparsity sparsity;
  for (int row = 0; row < kSize; ++row) {
    for (int column = 0; column < kSize; ++column) sparsity.columns.push_back(column);
    sparsity.end_row();
  }
  CHECK(Elimination::of(sparsity)->is_dense);
  // Lanes come in equal pairs.
  const auto entry = [](Index row, Index column, Index lane) {
    return std::sin(double(row * row + 3 * column + lane / 2));
  };
  Rows entries(kSize * kSize, 2), x(kSize, 2);
  for (Index lane = 0; lane < 2 * kPack; ++lane) {
    for (Index i = 0; i < entries.count(); ++i)
      entries.at(i, lane) = entry(i / kSize, i % kSize, lane);
  }
  SparseLu lu(sparsity);
  lu.factor(to_rows({kSize}).data(), entries);
  for (const bool transposed : {false, true}) {
    x.fill(1.0);
    transposed ? lu.solve_transposed(x.data()) : lu.solve(x.data());
    for (const Index lane : {0, 2 * kPack - 1}) {
      for (Index i = 0; i < kSize; ++i) {
        double sum = kSize * x.at(i, lane);
        for (Index j = 0; j < kSize; ++j)
          sum -= (transposed ? entry(j, i, lane) : entry(i, j, lane)) * x.at(j, lane);
        CHECK_NEAR(sum, 1, 1e-12);
      }
    }
  }
}

}  // namespace
