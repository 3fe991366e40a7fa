// The dense metric of a Hamiltonian move, as a lower triangular root of the inverse mass matrix.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/tile.hpp"
#include "odevar/problem/sets.hpp"

namespace odevar::detail {

// Rows that are `stride` apart, and a tile of each.
struct TileRows {
  double* data;
  Index stride;

  double* operator[](Index row) const { return data + row * stride; }
};

enum class Half { lower, upper };

// out = a' in, where only this half of `a` is not zero.
inline void multiply(const Eigen::MatrixXd& a, Half half, TileRows in, TileRows out) {
  const Index d = a.rows();
  Buffer<Tile> near(d);  // rows a power of two apart would evict each other from the cache
  for (Index j = 0; j < d; ++j) load(in[j], near[j]);
  for (Index i = 0; i < d; ++i) {
    Tile sum{};
    for (Index j = half == Half::lower ? i : 0; j < (half == Half::lower ? d : i + 1); ++j)
      for_tile([&](int p) { sum[p] = fma(a(j, i), near[j][p], sum[p]); });
    store(sum, out[i]);
  }
}

// The mean outer product of the columns. A few wild ones would outweigh the rest, so none counts
// for more than a few times the median length, and one that is not finite counts for nothing.
inline Eigen::MatrixXd second_moment(Eigen::MatrixXd columns) {
  constexpr double kLongest = 3;
  Eigen::VectorXd lengths(columns.cols());
  for (Index i = 0; i < columns.cols(); ++i) {
    if (!(columns.col(i).squaredNorm() < kInfinity)) columns.col(i).setZero();
    lengths[i] = columns.col(i).norm();
  }
  Eigen::VectorXd sorted = lengths;
  double* middle = sorted.data() + sorted.size() / 2;
  std::nth_element(sorted.data(), middle, sorted.data() + sorted.size());
  for (Index i = 0; i < columns.cols(); ++i) {
    if (lengths[i] > kLongest * *middle) columns.col(i) *= kLongest * *middle / lengths[i];
  }
  return outer(columns, columns) / double(columns.cols());
}

// Points of the chains' paths, with root' times the gradient at each.
struct PathPoints {
  std::vector<double> positions, forces;  // point after point

  void add(const Sets& at, const Sets& force, Index chain) {
    for (Index k = 0; k < at.dimension; ++k) {
      positions.push_back(at.row(k)[chain]);
      forces.push_back(force.row(k)[chain]);
    }
  }
};

// Goes a share `pull` of the way to the geometric mean of the points' covariance and the inverse
// covariance of their gradients, which minimises Fisher's divergence from a normal distribution
// (Seyboldt, Carlson and Carpenter, in nutpie). For a normal target it is exact from few points.
// `stiffness` is added to the gradients' variances.
// The scale is such that forces are of size 1, so a step keeps its meaning.
inline Eigen::MatrixXd improved_metric(const Eigen::MatrixXd& root, const PathPoints& points,
                                       const Eigen::VectorXd& stiffness, double pull) {
  const Index d = root.rows(), count = Index(points.forces.size()) / d;
  if (count < 2) return root;
  Eigen::MatrixXd offsets(d, count), forces(d, count);
  std::copy(points.positions.begin(), points.positions.end(), offsets.data());
  std::copy(points.forces.begin(), points.forces.end(), forces.data());
  Eigen::VectorXd mean = Eigen::VectorXd::Zero(d);
  for (Index i = 0; i < count; ++i) mean += offsets.col(i) / double(count);
  for (Index i = 0; i < count; ++i) offsets.col(i) -= mean;
  Eigen::MatrixXd spread = second_moment(solve_lower(root, std::move(offsets)));
  const Eigen::MatrixXd walls = with_columns_scaled(root.transpose(), stiffness.cwiseSqrt());
  const Eigen::MatrixXd steepness = second_moment(std::move(forces)) + outer(walls, walls);
  // Directions that so few points cannot span keep the metric that they have.
  const double doubt = std::pow(double(d) / double(count), 2), unit = steepness.trace() / d;
  spread.diagonal().array() += doubt / unit;
  Eigen::MatrixXd guarded = steepness;
  guarded.diagonal().array() += doubt * unit;
  const Eigen::MatrixXd half = Cholesky(spread).root;
  const Spectrum both = spectrum_of(inner(half, product(guarded, half)));
  const Eigen::MatrixXd factor =
      with_columns_scaled(product(half, both.axes), both.values.array().pow(-0.25));
  Eigen::MatrixXd change = outer(factor, factor);
  change *= pull * unit * double(d) / change.cwiseProduct(steepness).sum();
  change.diagonal().array() += 1 - pull;
  const Cholesky cholesky(change * std::pow(unit, -pull));
  const Eigen::MatrixXd next = product(root, cholesky.root);
  return cholesky.is_definite && next.allFinite() ? next : root;
}

// Of that, as work is counted.
inline double metric_work(Index dimension, Index points) {
  constexpr double kEachCube = 6, kEachPoint = 0.5;
  const double d = double(dimension);
  return d * d * (kEachCube * d + kEachPoint * double(points));
}

}  // namespace odevar::detail
