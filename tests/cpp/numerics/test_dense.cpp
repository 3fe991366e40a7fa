#include <random>

#include "harness.hpp"
#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/sorting.hpp"

namespace {
namespace dense_tests {

using Eigen::MatrixXd;

// On either side of a pack, a tile, a block and a strip.
constexpr Index kSizes[] = {1, 2, 3, 7, 13, 16, 17, 35, 131};

MatrixXd random_matrix(Index rows, Index columns, std::mt19937_64& generator) {
  MatrixXd a(rows, columns);
  for (Index i = 0; i < a.size(); ++i) a(i) = double(generator() % 2001) / 1000 - 1;
  return a;
}

MatrixXd plain_product(const MatrixXd& a, const MatrixXd& b) {
  MatrixXd out = MatrixXd::Zero(a.rows(), b.cols());
  double* sums = out.data();
  const double *left = a.data(), *right = b.data();
  const Index rows = a.rows(), depth = a.cols(), columns = b.cols();
  for (Index j = 0; j < columns; ++j) {
    for (Index k = 0; k < depth; ++k) {
      for (Index i = 0; i < rows; ++i)
        sums[i + j * rows] += left[i + k * rows] * right[k + j * depth];
    }
  }
  return out;
}

// Lower triangular, and well conditioned.
MatrixXd random_root(Index size, std::mt19937_64& generator) {
  MatrixXd root = random_matrix(size, size, generator);
  for (Index j = 0; j < size; ++j) {
    for (Index i = 0; i <= j; ++i) root(i, j) = i < j ? 0 : 3 + std::sqrt(size) + root(i, j);
  }
  return root;
}

void check_same(const MatrixXd& got, const MatrixXd& expected) {
  CHECK(got.rows() == expected.rows() && got.cols() == expected.cols());
  for (Index i = 0; i < got.size(); ++i) CHECK_NEAR(got(i), expected(i), 1e-10);
}

TEST("products of any shape are those of three plain loops") {
  std::mt19937_64 generator(1);
  for (const Index depth : kSizes) {
    for (int trial = 0; trial < 4; ++trial) {
      const Index rows = generator() % 40, columns = generator() % 12;
      in_case(rows, " by ", depth, " by ", columns);
      const MatrixXd a = random_matrix(rows, depth, generator),
                     b = random_matrix(depth, columns, generator), expected = plain_product(a, b);
      check_same(detail::product(a, b), expected);
      check_same(detail::inner(a.transpose(), b), expected);
      check_same(detail::outer(a, b.transpose()), expected);
    }
  }
}

TEST("Cholesky's method finds the root that a matrix was made from, and solves with it") {
  std::mt19937_64 generator(2);
  for (const Index size : kSizes) {
    in_case(size);
    const MatrixXd root = random_root(size, generator), x = random_matrix(size, 5, generator);
    MatrixXd matrix = plain_product(root, root.transpose());
    const detail::Cholesky cholesky(matrix);
    CHECK(cholesky.is_definite);
    check_same(cholesky.root, root);
    check_same(cholesky.solve(plain_product(matrix, x)), x);
    check_same(plain_product(cholesky.inverse(), plain_product(matrix, x)), x);
    matrix(size / 2, size / 2) = 0;
    CHECK(!detail::Cholesky(matrix).is_definite);
    matrix(size / 2, size / 2) = kNaN;
    CHECK(!detail::Cholesky(matrix).is_definite);
  }
}

TEST("the spectrum of a tridiagonal Toeplitz matrix, turned by a reflection, is the closed form") {
  std::mt19937_64 generator(3);
  for (const Index size : {1, 2, 7, 13, 35}) {
    in_case(size);
    const MatrixXd v = random_matrix(size, 1, generator).normalized();
    const MatrixXd identity = MatrixXd::Identity(size, size);
    const MatrixXd reflection = identity - 2 * plain_product(v, v.transpose());
    MatrixXd matrix = identity;
    for (Index i = 1; i < size; ++i) matrix(i, i - 1) = matrix(i - 1, i) = -1;
    matrix = plain_product(reflection, plain_product(matrix, reflection));
    detail::Spectrum found = detail::spectrum_of(matrix);
    check_same(found.matrix(), matrix);
    check_same(plain_product(found.axes.transpose(), found.axes), identity);
    std::sort(found.values.data(), found.values.data() + size);
    for (Index k = 0; k < size; ++k)
      CHECK_NEAR(found.values[k], 1 - 2 * std::cos(M_PI * double(k + 1) / double(size + 1)), 1e-12);
  }
}

TEST("a stable sort is the standard library's") {
  std::mt19937_64 generator(4);
  const auto by_tens = [](int a, int b) { return a / 10 < b / 10; };
  for (int count = 0; count < 70; ++count) {
    std::vector<int> ours(count);
    for (int& value : ours) value = int(generator() % 100);
    std::vector<int> expected = ours;
    detail::sort_stably(ours, by_tens);
    std::stable_sort(expected.begin(), expected.end(), by_tens);
    CHECK(ours == expected);
  }
}

}  // namespace dense_tests
}  // namespace
