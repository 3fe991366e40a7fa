// Dense algebra. Eigen's products and factorisations take far longer to compile than these, and
// are not vectorised in our own builds.
#pragma once

#include <vector>

#include "odevar/numerics/linear_algebra.hpp"
#include "odevar/numerics/rows.hpp"

namespace odevar::detail {

// a b, a' b and a b'. The zeros of a triangular factor cost next to nothing.
ODEVAR_ENTRY Eigen::MatrixXd product(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b);
ODEVAR_ENTRY Eigen::MatrixXd inner(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b);
ODEVAR_ENTRY Eigen::MatrixXd outer(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b);

// Adds factor v v' to the top left corner of `a`.
ODEVAR_ENTRY void add_outer(Eigen::MatrixXd& a, double factor, const Eigen::VectorXd& v);

ODEVAR_ENTRY Eigen::MatrixXd with_columns_scaled(Eigen::MatrixXd a, const Eigen::VectorXd& factors);

// The x of L x = b, the x of L' x = b, and the inverse of L, which is the lower triangle of `root`.
ODEVAR_ENTRY Eigen::MatrixXd solve_lower(const Eigen::MatrixXd& root, Eigen::MatrixXd b);
ODEVAR_ENTRY Eigen::MatrixXd solve_transposed(const Eigen::MatrixXd& root, Eigen::MatrixXd b);
ODEVAR_ENTRY Eigen::MatrixXd inverse_of_lower(const Eigen::MatrixXd& root);

// A symmetric matrix, of which only the lower triangle is read, as root root'.
struct Cholesky {
  Eigen::MatrixXd root;     // lower triangular
  bool is_definite = true;  // if not, the factorisation stopped part of the way

  explicit Cholesky(Eigen::MatrixXd symmetric);

  Eigen::MatrixXd solve(Eigen::MatrixXd b) const;
  Eigen::MatrixXd inverse() const;
  double log_volume() const;  // half the log determinant
};

// A symmetric matrix, as axes diag(values) axes'. The values are in no order.
struct Spectrum {
  Eigen::MatrixXd axes;
  Eigen::VectorXd values;

  Eigen::MatrixXd matrix() const { return outer(with_columns_scaled(axes, values), axes); }
};

ODEVAR_ENTRY Spectrum spectrum_of(Eigen::MatrixXd symmetric);
ODEVAR_ENTRY Eigen::MatrixXd without_negative_part(const Eigen::MatrixXd& symmetric);

#if ODEVAR_DEFINES(SOLVING)
namespace dense {

// y += factor x
[[gnu::noinline]] inline void add_multiple(Index count, double factor, const double* x, double* y) {
  Index i = 0;
  for (; i + kPack <= count; i += kPack)
    fma(factor, Pack::load(x + i), Pack::load(y + i)).store(y + i);
  for (Index left = 0; left < kPack - 1 && i < count; ++left, ++i) y[i] += factor * x[i];
}

[[gnu::noinline]] inline double dot(Index count, const double* x, const double* y) {
  Pack sums = 0.0;
  Index i = 0;
  for (; i + kPack <= count; i += kPack) sums = fma(Pack::load(x + i), Pack::load(y + i), sums);
  double sum = sum_of(sums);
  for (Index left = 0; left < kPack - 1 && i < count; ++left, ++i) sum += x[i] * y[i];
  return sum;
}

// Turns each pair (x, y) to (cos x - sin y, sin x + cos y).
[[gnu::noinline]] inline void rotate(Index count, double cos, double sin, double* x, double* y) {
  Index i = 0;
  for (; i + kPack <= count; i += kPack) {
    const Pack a = Pack::load(x + i), b = Pack::load(y + i);
    fma(cos, a, -sin * b).store(x + i);
    fma(sin, a, cos * b).store(y + i);
  }
  for (Index left = 0; left < kPack - 1 && i < count; ++left, ++i) {
    const double a = x[i], b = y[i];
    x[i] = cos * a - sin * b;
    y[i] = sin * a + cos * b;
  }
}

// Part of a matrix, or of its transpose.
struct View {
  const double* data;
  Index rows, columns, down, across;

  double operator()(Index i, Index j) const { return data[i * down + j * across]; }
  View transposed() const { return {data, columns, rows, across, down}; }
  View part(Index row, Index column, Index height, Index width) const {
    return {data + row * down + column * across, height, width, down, across};
  }
};

inline View view(const Eigen::MatrixXd& a) { return {a.data(), a.rows(), a.cols(), 1, a.rows()}; }

struct Stretch {
  Index begin, end;
};

// Of its columns, without those at either end that are all zero.
[[gnu::noinline]] inline Stretch stretch_in_use(View a) {
  const auto is_zero = [&](Index j) {
    for (Index i = 0; i < a.rows; ++i) {
      if (a(i, j) != 0) return false;
    }
    return true;
  };
  Stretch used{0, a.columns};
  while (used.begin < used.end && is_zero(used.begin)) ++used.begin;
  while (used.begin < used.end && is_zero(used.end - 1)) --used.end;
  return used;
}

// A tile of the product stays in registers, and a strip of its left factor in the nearest cache.
inline constexpr int kDown = 2 * kPack, kAcross = 4, kDepth = 128;

[[gnu::noinline]] inline void add_tile(const Pack* strip, View b, Stretch used, Index height,
                                       double factor, double* out, Index stride) {
  Pack sums[kAcross][2];
  const double* columns[kAcross];
  unrolled<kAcross>([&](int j) __attribute__((always_inline)) {
    sums[j][0] = sums[j][1] = 0.0;
    columns[j] = b.data + (j < b.columns ? j : 0) * b.across;
  });
  for (Index k = used.begin; k < used.end; ++k) {
    unrolled<kAcross>([&](int j) __attribute__((always_inline)) {
      const Pack entry = columns[j][k * b.down];
      sums[j][0] = fma(strip[2 * k], entry, sums[j][0]);
      sums[j][1] = fma(strip[2 * k + 1], entry, sums[j][1]);
    });
  }
  unrolled<kAcross>([&](int j) __attribute__((always_inline)) {
    const Pack column[2] = {sums[j][0], sums[j][1]};
    if (j < b.columns) add_multiple(height, factor, lanes(column), out + j * stride);
  });
}

// out += factor a b, where the columns of `out` are `stride` apart.
[[gnu::noinline]] inline void add_product(double factor, View a, View b, double* out,
                                          Index stride) {
  constexpr Index kSmall = 256;  // terms, below which setting up tiles costs more than they save
  if (a.rows * a.columns * b.columns < kSmall) {
    for (Index j = 0; j < b.columns; ++j) {
      for (Index i = 0; i < a.rows; ++i) {
        double sum = 0;
        for (Index k = 0; k < a.columns; ++k) sum += a(i, k) * b(k, j);
        out[i + j * stride] += factor * sum;
      }
    }
    return;
  }
  Pack strip[2 * kDepth];
  std::vector<Stretch> of_b(divide_up(b.columns, kAcross));
  for (Index first = 0; first < a.columns; first += kDepth) {
    const Index depth = std::min<Index>(kDepth, a.columns - first);
    const auto panel = [&](Index j) {
      return b.part(first, j, depth, std::min<Index>(kAcross, b.columns - j));
    };
    for (Index j = 0; j < b.columns; j += kAcross)
      of_b[j / kAcross] = stretch_in_use(panel(j).transposed());
    for (Index row = 0; row < a.rows; row += kDown) {
      const View rows = a.part(row, first, std::min<Index>(kDown, a.rows - row), depth);
      const Stretch of_a = stretch_in_use(rows);
      for (Index k = of_a.begin; k < of_a.end; ++k) {
        strip[2 * k] = strip[2 * k + 1] = 0.0;
        for (Index i = 0; i < rows.rows; ++i) lanes(strip)[kDown * k + i] = rows(i, k);
      }
      for (Index j = 0; j < b.columns; j += kAcross) {
        const Stretch both{std::max(of_a.begin, of_b[j / kAcross].begin),
                           std::min(of_a.end, of_b[j / kAcross].end)};
        if (both.begin < both.end)
          add_tile(strip, panel(j), both, rows.rows, factor, out + row + j * stride, stride);
      }
    }
  }
}

inline Eigen::MatrixXd product(View a, View b) {
  Eigen::MatrixXd out = Eigen::MatrixXd::Zero(a.rows, b.columns);
  add_product(1, a, b, out.data(), a.rows);
  return out;
}

// Substitution and factorisation do so many columns one by one, and the rest by products.
inline constexpr Index kBlock = 16;

// By Jacobi's rotations, which find even the smallest values of a graded matrix to full precision.
inline Spectrum spectrum_by_jacobi(Eigen::MatrixXd a) {
  constexpr int kMostSweeps = 30;  // convergence is quadratic, and takes about six
  const Index size = a.rows();
  Eigen::MatrixXd axes = Eigen::MatrixXd::Identity(size, size);
  bool has_turned = true;
  for (int sweep = 0; has_turned && sweep < kMostSweeps; ++sweep) {
    has_turned = false;
    for (Index j = 1; j < size; ++j) {
      for (Index i = 0; i < j; ++i) {
        const double corner = a(i, j), first = a(i, i), second = a(j, j);
        if (!(corner * corner > 1e-28 * std::abs(first * second))) continue;
        has_turned = true;
        const double ratio = (second - first) / (2 * corner);
        const double tan = std::copysign(1.0, ratio) / (std::abs(ratio) + std::hypot(ratio, 1.0));
        const double cos = 1 / std::sqrt(1 + tan * tan), sin = tan * cos;
        rotate(size, cos, sin, &axes(0, i), &axes(0, j));
        rotate(size, cos, sin, &a(0, i), &a(0, j));
        a(i, i) = first - tan * corner;
        a(j, j) = second + tan * corner;
        a(i, j) = a(j, i) = 0;
        for (Index k = 0; k < size; ++k) a(i, k) = a(k, i), a(j, k) = a(k, j);
      }
    }
  }
  return {std::move(axes), a.diagonal()};
}

// Householder's reflections. Leaves the diagonal in `a`, puts what is beside it in `beside`, and
// returns the axes in which the matrix is so.
inline Eigen::MatrixXd make_tridiagonal(Eigen::MatrixXd& a, std::vector<double>& beside) {
  const Index size = a.rows();
  std::vector<double> w(size);
  for (Index j = 0; j + 1 < size; ++j) {
    const Index count = size - j - 1;
    double* v = &a(j + 1, j);
    const double length = std::copysign(std::sqrt(dot(count, v, v)), v[0]);
    beside[j] = -length;
    // The reflection is 1 - v v'.
    v[0] += length;
    const double scale = length * v[0] > 1e-290 ? 1 / std::sqrt(length * v[0]) : 0;
    for (Index i = 0; i < count; ++i) v[i] *= scale;
    for (Index i = 0; i < count; ++i) w[i] = dot(count, &a(j + 1, j + 1 + i), v);
    add_multiple(count, -0.5 * dot(count, v, w.data()), v, w.data());
    for (Index i = 0; i < count; ++i) {
      add_multiple(count, -w[i], v, &a(j + 1, j + 1 + i));
      add_multiple(count, -v[i], w.data(), &a(j + 1, j + 1 + i));
    }
  }
  Eigen::MatrixXd axes = Eigen::MatrixXd::Identity(size, size);
  for (Index j = size - 2; j >= 0; --j) {
    const Index count = size - j - 1;
    const double* v = &a(j + 1, j);
    for (Index i = j + 1; i < size; ++i)
      add_multiple(count, -dot(count, v, &axes(j + 1, i)), v, &axes(j + 1, i));
  }
  return axes;
}

// By the QR algorithm with Wilkinson's implicit shift. Each value errs by a rounding of the
// largest.
inline Spectrum spectrum_by_qr(Eigen::MatrixXd a, double unit) {
  const Index size = a.rows();
  for (Index i = 0; i < a.size(); ++i) a.data()[i] /= unit;
  std::vector<double> beside(size);
  Spectrum found{make_tridiagonal(a, beside), {}};
  found.values = a.diagonal();
  double* d = found.values.data();
  const auto is_tied = [&](Index i) {
    return std::abs(beside[i]) > kEpsilon * (std::abs(d[i]) + std::abs(d[i + 1]) + kEpsilon);
  };
  constexpr Index kMostSweeps = 30;  // for each value; convergence is cubic, and takes about two
  for (Index last = size - 1, sweeps = 0; last > 0 && sweeps < kMostSweeps * size;) {
    Index first = last;
    while (first > 0 && is_tied(first - 1)) --first;
    if (first == last) {
      --last;
      continue;
    }
    ++sweeps;
    const double half = (d[last - 1] - d[last]) / 2, tie = beside[last - 1];
    const double shift = d[last] - tie * tie / (half + std::copysign(std::hypot(half, tie), half));
    // Each rotation chases the bulge one place down.
    double kept = d[first] - shift, bulge = beside[first];
    for (Index i = first; i < last && bulge != 0; ++i) {
      const double length = std::hypot(kept, bulge), cos = kept / length, sin = -bulge / length;
      if (i > first) beside[i - 1] = length;
      const double gap = d[i] - d[i + 1], move = sin * (sin * gap + 2 * cos * beside[i]);
      d[i] -= move;
      d[i + 1] += move;
      kept = beside[i] = cos * sin * gap + (cos * cos - sin * sin) * beside[i];
      bulge = -sin * beside[i + 1];
      beside[i + 1] *= cos;
      rotate(size, cos, sin, &found.axes(0, i), &found.axes(0, i + 1));
    }
  }
  for (Index i = 0; i < size; ++i) d[i] *= unit;
  return found;
}

}  // namespace dense

ODEVAR_ENTRY Eigen::MatrixXd product(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b) {
  return dense::product(dense::view(a), dense::view(b));
}

ODEVAR_ENTRY Eigen::MatrixXd inner(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b) {
  return dense::product(dense::view(a).transposed(), dense::view(b));
}

ODEVAR_ENTRY Eigen::MatrixXd outer(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b) {
  return dense::product(dense::view(a), dense::view(b).transposed());
}

ODEVAR_ENTRY void add_outer(Eigen::MatrixXd& a, double factor, const Eigen::VectorXd& v) {
  for (Index j = 0; j < v.size(); ++j) {
    if (v[j] != 0) dense::add_multiple(v.size(), factor * v[j], v.data(), &a(0, j));
  }
}

ODEVAR_ENTRY Eigen::MatrixXd with_columns_scaled(Eigen::MatrixXd a,
                                                 const Eigen::VectorXd& factors) {
  for (Index j = 0; j < a.cols(); ++j) {
    for (Index i = 0; i < a.rows(); ++i) a(i, j) *= factors[j];
  }
  return a;
}

ODEVAR_ENTRY Eigen::MatrixXd solve_lower(const Eigen::MatrixXd& root, Eigen::MatrixXd b) {
  const Index size = root.rows();
  for (Index first = 0; first < size && b.cols() > 0; first += dense::kBlock) {
    const Index end = std::min(first + dense::kBlock, size);
    if (first > 0) {
      dense::add_product(-1, dense::view(root).part(first, 0, end - first, first),
                         dense::view(b).part(0, 0, first, b.cols()), &b(first, 0), size);
    }
    // The inner loop is over right-hand sides, so that no division waits for another.
    for (Index i = first; i < end; ++i) {
      for (Index j = 0; j < b.cols(); ++j) {
        double rest = b(i, j);
        for (Index k = first; k < i; ++k) rest -= root(i, k) * b(k, j);
        b(i, j) = rest / root(i, i);
      }
    }
  }
  return b;
}

ODEVAR_ENTRY Eigen::MatrixXd solve_transposed(const Eigen::MatrixXd& root, Eigen::MatrixXd b) {
  const Index size = root.rows();
  for (Index end = size; end > 0 && b.cols() > 0; end -= dense::kBlock) {
    const Index first = std::max<Index>(end - dense::kBlock, 0);
    if (end < size) {
      dense::add_product(-1,
                         dense::view(root).part(end, first, size - end, end - first).transposed(),
                         dense::view(b).part(end, 0, size - end, b.cols()), &b(first, 0), size);
    }
    for (Index i = end - 1; i >= first; --i) {
      for (Index j = 0; j < b.cols(); ++j) {
        double rest = b(i, j);
        for (Index k = i + 1; k < end; ++k) rest -= root(k, i) * b(k, j);
        b(i, j) = rest / root(i, i);
      }
    }
  }
  return b;
}

ODEVAR_ENTRY Eigen::MatrixXd inverse_of_lower(const Eigen::MatrixXd& root) {
  return solve_lower(root, Eigen::MatrixXd::Identity(root.rows(), root.rows()));
}

ODEVAR_ENTRY Cholesky::Cholesky(Eigen::MatrixXd symmetric) : root(std::move(symmetric)) {
  const Index size = root.rows();
  const dense::View whole = dense::view(root);
  for (Index j = 0; j < size; ++j) {
    const Index first = j / dense::kBlock * dense::kBlock, count = size - j;
    double* column = &root(j, j);
    if (j == first && j > 0) {
      dense::add_product(-1, whole.part(j, 0, count, j),
                         whole.part(j, 0, std::min(dense::kBlock, count), j).transposed(), column,
                         size);
    }
    for (Index k = first; k < j; ++k) dense::add_multiple(count, -root(j, k), &root(j, k), column);
    is_definite &= column[0] > 0;
    if (column[0] <= 0) break;  // a NaN goes on, and spreads
    column[0] = std::sqrt(column[0]);
    for (Index i = 1; i < count; ++i) column[i] /= column[0];
  }
  for (Index j = 1; j < size; ++j) std::fill_n(&root(0, j), j, 0.0);
}

ODEVAR_ENTRY Eigen::MatrixXd Cholesky::solve(Eigen::MatrixXd b) const {
  return solve_transposed(root, solve_lower(root, std::move(b)));
}

ODEVAR_ENTRY Eigen::MatrixXd Cholesky::inverse() const {
  const Eigen::MatrixXd half = inverse_of_lower(root);
  return inner(half, half);
}

ODEVAR_ENTRY double Cholesky::log_volume() const {
  double sum = 0;
  for (Index i = 0; i < root.rows(); ++i) sum += std::log(root(i, i));
  return sum;
}

ODEVAR_ENTRY Spectrum spectrum_of(Eigen::MatrixXd symmetric) {
  constexpr Index kFewRows = 12;      // up to which Jacobi's method is about as fast
  constexpr double kMostRange = 1e6;  // of the diagonal, for the small values to keep their digits
  double least = kInfinity, most = 0;
  for (Index j = 0; j < symmetric.rows(); ++j) {
    least = std::min(least, std::abs(symmetric(j, j)));
    for (Index i = 0; i < j; ++i) symmetric(j, i) = symmetric(i, j);
    for (Index i = 0; i <= j; ++i) most = std::max(most, std::abs(symmetric(i, j)));
  }
  if (symmetric.rows() > kFewRows && most < kMostRange * least)
    return dense::spectrum_by_qr(std::move(symmetric), most);
  return dense::spectrum_by_jacobi(std::move(symmetric));
}

ODEVAR_ENTRY Eigen::MatrixXd without_negative_part(const Eigen::MatrixXd& symmetric) {
  Spectrum spectrum = spectrum_of(symmetric);
  for (Index i = 0; i < symmetric.rows(); ++i)
    spectrum.values[i] = std::max(spectrum.values[i], 0.0);
  return spectrum.matrix();
}
#endif

}  // namespace odevar::detail
