// A multivariate t distribution, and Crank-Nicolson steps that keep it.
#pragma once

#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/random.hpp"
#include "odevar/numerics/special.hpp"

namespace odevar::detail {

// A point is a pack for each coordinate.
class Student {
 public:
  using Point = std::vector<Pack>;

  Student() = default;
  Student(Eigen::VectorXd mean, const Spectrum& covariance)
      : centre(std::move(mean)), widths(covariance.values.cwiseSqrt()), axes(covariance.axes) {
    const double half = 0.5 * double(degrees());
    log_constant_ = log_gamma(power()) - log_gamma(half) + half * std::log(2 * half) -
                    0.5 * double(size()) * std::log(kPi);
    for (const double width : widths) log_constant_ -= std::log(width);
  }

  static Student standard(Index size) {
    return {Eigen::VectorXd::Zero(size),
            {Eigen::MatrixXd::Identity(size, size), Eigen::VectorXd::Ones(size)}};
  }

  // With the moments of these points, but no variance below `least`.
  static Student fitted(Points points, double least) {
    const Index size = points.dimension;
    Eigen::MatrixXd gaps(points.count, size);
    Eigen::VectorXd mean(size);
    for (Index k = 0; k < size; ++k) {
      std::copy_n(points.data + k * points.stride, points.count, &gaps(0, k));
      gaps.col(k).array() -= mean[k] = gaps.col(k).mean();
    }
    Spectrum covariance = spectrum_of(inner(gaps, gaps) / double(points.count));
    for (double& variance : covariance.values) variance = std::max(least, variance);
    return {mean, covariance};
  }

  Eigen::VectorXd centre, widths;
  Eigen::MatrixXd axes;

  Index size() const { return centre.size(); }

  Pack log_density(const Point& x) const { return log_density_at(square_of(whitened(x))); }
  // At this squared distance from the centre, in widths.
  Pack log_density_at(Pack square) const {
    return log_constant_ - power() * log(double(degrees()) + square);
  }

  void draw(RandomStream& random, Point& x) const {
    const Pack scale = sqrt(double(degrees()) / chi_square(degrees(), random));
    Point white = normals(random);
    for (Pack& each : white) each *= scale;
    place(white, x);
  }

  // A step of this length along each axis, or a fresh draw along one that is no wider. Gives its
  // part of the Metropolis ratio.
  Pack move(Pack step, RandomStream& random, Point& x) const {
    Point white = whitened(x);
    const Pack before = double(degrees()) + square_of(white);
    const Pack scale = sqrt(before / chi_square(degrees() + size(), random));
    const Point noise = normals(random);
    for (Index k = 0; k < size(); ++k) {
      const Pack share = min(step / widths[k], 1.0);
      white[k] = sqrt(1.0 - share * share) * white[k] + share * scale * noise[k];
    }
    place(white, x);
    return power() * log((double(degrees()) + square_of(white)) / before);
  }

 private:
  // Heavy tails let an outlier return. With more for each coordinate, their cost stays the same.
  Index degrees() const { return 6 + size(); }
  double power() const { return 0.5 * double(degrees() + size()); }

  static Pack chi_square(Index degrees, RandomStream& random) {
    Pack sum = 0.0;
    for (; degrees >= 2; degrees -= degrees >= 4 ? 4 : 2) {
      const auto [u, v] = random.uniform_pair();
      sum -= 2.0 * log(degrees >= 4 ? u * v : u);
    }
    const Pack last = degrees == 1 ? random.normal() : Pack(0.0);
    return fma(last, last, sum);
  }

  Point normals(RandomStream& random) const {
    Point drawn;
    drawn.reserve(size() + 1);
    while (Index(drawn.size()) < size()) {
      for (const Pack each : random.normal_pair()) drawn.push_back(each);
    }
    drawn.resize(size());
    return drawn;
  }

  Point whitened(const Point& x) const {
    Point white(size(), 0.0);
    for (Index k = 0; k < size(); ++k) {
      for (Index j = 0; j < size(); ++j) white[k] = fma(axes(j, k), x[j] - centre[j], white[k]);
      white[k] *= 1 / widths[k];
    }
    return white;
  }

  void place(const Point& white, Point& x) const {
    x.resize(size());
    for (Index j = 0; j < size(); ++j) {
      x[j] = centre[j];
      for (Index k = 0; k < size(); ++k) x[j] = fma(axes(j, k) * widths[k], white[k], x[j]);
    }
  }

  static Pack square_of(const Point& white) {
    Pack sum = 0.0;
    for (const Pack each : white) sum = fma(each, each, sum);
    return sum;
  }

  double log_constant_ = 0;
};

}  // namespace odevar::detail
