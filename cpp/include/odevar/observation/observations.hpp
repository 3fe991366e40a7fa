// The data of one experiment, and how they relate to its states.
#pragma once

#include <map>

#include "odevar/model/function.hpp"
#include "odevar/numerics/input_error.hpp"
#include "odevar/numerics/linear_algebra.hpp"
#include "odevar/observation/measurement.hpp"

#if ODEVAR_DEFINES(SOLVING)
#include "odevar/numerics/dense.hpp"
#include "odevar/numerics/special.hpp"
#endif

namespace odevar {

// The values that are present in one row of the data.
struct Observation {
  std::vector<Measurement> measurements;
  // With correlated noise, the inverse Cholesky factor of its covariance over these columns.
  // The measurements are already multiplied by it, and are then independent with sd 1.
  std::shared_ptr<const Eigen::MatrixXd> whitening;
  double log_jacobian = 0;
  bool plain_normal = true;  // every value is Normal and uncensored
};

struct Observations {
  // For m columns: m means, then m spreads, then m degrees of freedom.
  FunctionPtr arguments;
  std::vector<Family> families;
  std::vector<double> times;
  std::vector<Observation> rows;

  // `values` and `censoring` are (times, columns), with NaN for a missing value. A `covariance`
  // replaces the columns' own sds, which must then be 1.
  Observations(FunctionPtr column_arguments, std::vector<Family> column_families,
               std::vector<double> sorted_times, const Eigen::MatrixXd& values,
               const Eigen::MatrixXi& censoring = {}, const Eigen::MatrixXd& covariance = {});

  // Entries, or every program would compile them.
  Observations(const Observations&);
  Observations(Observations&&) = default;
  Observations& operator=(const Observations&) = default;
  Observations& operator=(Observations&&) = default;
  ~Observations();

  int columns() const { return static_cast<int>(families.size()); }

  // As the values, with NaN for none: the far end of the range in which a censored value lies.
  void set_other_limits(const Eigen::MatrixXd& limits);

  bool has_values_of(Family family) const {
    const auto is_wanted = [&](const Measurement& y) { return y.family == family; };
    return std::count(families.begin(), families.end(), family) > 0 &&
           std::any_of(rows.begin(), rows.end(), [&](const Observation& row) {
             return std::any_of(row.measurements.begin(), row.measurements.end(), is_wanted);
           });
  }

 private:
  using Whitenings = std::map<std::vector<int>, std::shared_ptr<const Eigen::MatrixXd>>;

  void add(Observation& row, int column, double value, int censoring) const;

  static void whiten(Observation& row, const Eigen::MatrixXd& covariance, Whitenings& known);
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY void Observations::whiten(Observation& row, const Eigen::MatrixXd& covariance,
                                       Whitenings& known) {
  require(row.plain_normal, "a covariance goes with uncensored Normal columns only");
  std::vector<int> present;
  for (const Measurement& y : row.measurements) present.push_back(y.column);
  const Index size = static_cast<Index>(present.size());
  if (size == 0) return;
  auto& whitening = known[present];
  if (!whitening) {
    Eigen::MatrixXd among(size, size);
    for (Index j = 0; j < size; ++j) {
      for (Index i = 0; i < size; ++i) among(i, j) = covariance(present[i], present[j]);
    }
    const detail::Cholesky cholesky(std::move(among));
    require(cholesky.is_definite, "the covariance is not positive definite");
    whitening = std::make_shared<Eigen::MatrixXd>(detail::inverse_of_lower(cholesky.root));
  }
  row.whitening = whitening;
  for (Index i = size - 1; i >= 0; --i) {
    double white = 0;
    for (Index j = 0; j <= i; ++j) white += (*whitening)(i, j) * row.measurements[j].value;
    row.measurements[i].value = white;
    row.log_jacobian += std::log((*whitening)(i, i));
  }
}

ODEVAR_ENTRY Observations::Observations(FunctionPtr column_arguments,
                                        std::vector<Family> column_families,
                                        std::vector<double> sorted_times,
                                        const Eigen::MatrixXd& values,
                                        const Eigen::MatrixXi& censoring,
                                        const Eigen::MatrixXd& covariance)
    : arguments(std::move(column_arguments)),
      families(std::move(column_families)),
      times(std::move(sorted_times)),
      rows(times.size()) {
  require(arguments && arguments->outputs() == 3 * columns(), "each column needs 3 arguments");
  require(values.rows() == Index(times.size()) && values.cols() == columns(),
          "the values need a row for each time and a column for each family");
  require(
      censoring.size() == 0 || (censoring.rows() == values.rows() && censoring.cols() == columns()),
      "the censoring must have the shape of the values");
  require(
      covariance.size() == 0 || (covariance.rows() == columns() && covariance.cols() == columns()),
      "the covariance needs a row and a column for each data column");
  Whitenings whitenings;
  for (Index i = 0; i < values.rows(); ++i) {
    for (int c = 0; c < columns(); ++c) {
      if (!std::isnan(values(i, c)))
        add(rows[i], c, values(i, c), censoring.size() ? censoring(i, c) : 0);
    }
    if (covariance.size() > 0) whiten(rows[i], covariance, whitenings);
  }
}

ODEVAR_ENTRY void Observations::set_other_limits(const Eigen::MatrixXd& limits) {
  require(limits.rows() == Index(rows.size()) && limits.cols() == columns(),
          "the limits must have the shape of the values");
  for (Index i = 0; i < limits.rows(); ++i) {
    for (Measurement& y : rows[i].measurements) {
      y.other_limit = limits(i, y.column);
      if (!y.is_interval()) continue;
      require(!is_count(y.family), "a count cannot be censored on both sides");
      require(std::isfinite(y.other_limit) && (y.other_limit - y.value) * y.censoring > 0 &&
                  (y.other_limit > 0 || !is_logarithmic(y.family)),
              "a second limit must lie beyond the first, among the family's values");
    }
  }
}

ODEVAR_ENTRY void Observations::add(Observation& row, int column, double value,
                                    int censoring) const {
  const Family family = families[column];
  require(family >= Family::normal && family <= Family::density, "unknown family");
  require(std::isfinite(value) && censoring >= -1 && censoring <= 1, "invalid observed value");
  require(!is_logarithmic(family) || value > 0, "a LogNormal or LogLaplace value must be positive");
  require(!is_count(family) || value >= 0, "a count cannot be negative");
  require(family < Family::ordinal || censoring == 0,
          "this family's arguments must say themselves that a value is censored");
  require(family != Family::time_to_event || value == 0 || value == 1, "an event is 0 or 1");
  row.measurements.push_back({column, family, value, censoring, value > 0 ? std::log(value) : 0,
                              is_count(family) ? log_gamma(value + 1) : 0});
  row.plain_normal &= family == Family::normal && censoring == 0;
}

ODEVAR_ENTRY Observations::Observations(const Observations&) = default;
ODEVAR_ENTRY Observations::~Observations() = default;
#endif

}  // namespace odevar
