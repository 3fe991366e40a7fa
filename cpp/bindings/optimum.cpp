// What is asked of a best fit afterwards. Matrices cross with a row for each point.
#include "ascents.hpp"
#include "odevar/fitting/around_optimum.hpp"
#include "odevar/optimize/examination.hpp"
#include "odevar/optimize/quantity_profile.hpp"

namespace odevar::bindings {
namespace {

// Its columns become rows.
Array<double> from_columns(const Eigen::MatrixXd& matrix) {
  return Array<double>({matrix.cols(), matrix.rows()}, matrix.data());
}

Eigen::MatrixXd to_columns(const py::handle& object, Index rows, Index columns) {
  const auto array = py::cast<Array<double>>(object);
  require(array.size() == rows * columns, "an array has the wrong number of values");
  return Eigen::Map<const Eigen::MatrixXd>(array.data(), rows, columns);
}

// `function` is None, or takes (points, unknowns) to (points, quantities). It must outlive this.
QuantityMap to_quantities(const py::object& function) {
  if (function.is_none()) return {};
  return [&function](const Eigen::MatrixXd& values) {
    const py::gil_scoped_acquire lock;
    const auto seen = py::cast<Array<double>>(function(from_columns(values)));
    return to_columns(seen, seen.size() / values.cols(), values.cols());
  };
}

// A search's outcome, and the means to explore around it.
struct BoundOptimum {
  Ascents& ascents;
  const Index d;
  const std::vector<Summit> summits;
  const Uncertainty uncertainty;

  BoundOptimum(BoundAscents& of, const Array<double>& table, const py::object& sd,
               const py::object& alone, const py::object& correlation)
      : ascents(of.ascents),
        d(of.dimension()),
        summits(to_summits(table, d)),
        uncertainty{to_columns(sd, d, 1), to_columns(alone, d, 1), to_columns(correlation, d, d)} {}
};

py::dict examine_optimum(BoundOptimum& self, const py::object& function) {
  const QuantityMap quantities = to_quantities(function);
  OptimumReport found;
  without_gil([&] { found = examine(self.ascents, self.summits, self.uncertainty, quantities); });
  return py::dict("modes"_a = table_of(found.modes, self.d), "sd"_a = from_vector(found.of_data.sd),
                  "alone"_a = from_vector(found.of_data.alone),
                  "correlation"_a = from_columns(found.of_data.correlation),
                  "quantity_sd"_a = from_vector(found.quantity_sd),
                  "falls"_a = from_columns(found.falls), "limited"_a = to_array(found.limited));
}

double accurate_gain(BoundOptimum& self) {
  require(!self.summits.empty(), "there is no best fit to check");
  double gain = 0;
  without_gil([&] { gain = gain_if_accurate(self.ascents, self.summits[0].at); });
  return gain;
}

py::dict from_profile(const LikelihoodProfile& profile, Index d) {
  std::vector<double> values, falls;
  std::vector<int> stoppers;
  std::vector<Summit> summits;
  for (const ProfilePoint& point : profile.points) {
    values.push_back(point.value);
    falls.push_back(point.fall);
    stoppers.push_back(point.stopper);
    summits.push_back(point.summit);
  }
  return py::dict("values"_a = to_array(values), "falls"_a = to_array(falls),
                  "stoppers"_a = to_array(stoppers), "summits"_a = table_of(summits, d),
                  "is_lost"_a = py::make_tuple(profile.is_lost[0], profile.is_lost[1]));
}

py::list profile_unknowns(BoundOptimum& self, const py::object& indices) {
  const std::vector<int> chosen = to_vector<int>(indices);
  std::vector<LikelihoodProfile> found;
  without_gil([&] { found = profiles(self.ascents, self.summits, self.uncertainty, chosen); });
  py::list all;
  for (const LikelihoodProfile& profile : found) all.append(from_profile(profile, self.d));
  return all;
}

py::dict profile_quantity(BoundOptimum& self, const py::object& function) {
  const QuantityMap quantity = to_quantities(function);
  LikelihoodProfile found;
  without_gil([&] { found = profile_of(self.ascents, self.summits, self.uncertainty, quantity); });
  return from_profile(found, self.d);
}

py::tuple draw_plausible(BoundOptimum& self, const Array<double>& table, std::uint64_t seed) {
  const std::vector<Summit> modes = to_summits(table, self.d);
  PlausibleSets sets;
  without_gil([&] { sets = plausible_sets(self.ascents, modes, self.uncertainty, seed); });
  return py::make_tuple(from_columns(sets.values), sets.is_settled);
}

py::list profile_pieces(const py::object& values, const py::object& falls, double limit) {
  py::list all;
  for (const ProfilePiece& piece :
       pieces_within(to_vector<double>(values), to_vector<double>(falls), limit))
    all.append(py::make_tuple(piece.low, piece.high, piece.first, piece.last));
  return all;
}

}  // namespace

void register_optimum(py::module_& module) {
  py::class_<BoundOptimum>(module, "Surroundings", py::module_local())
      .def(py::init<BoundAscents&, const Array<double>&, const py::object&, const py::object&,
                    const py::object&>(),
           "ascents"_a, "summits"_a, "sd"_a, "alone"_a, "correlation"_a, py::keep_alive<1, 2>())
      .def("examine", &examine_optimum, "quantities"_a)
      .def("gain_if_accurate", &accurate_gain)
      .def("profiles", &profile_unknowns, "indices"_a)
      .def("profile_of", &profile_quantity, "quantity"_a)
      .def("draw", &draw_plausible, "modes"_a, "seed"_a);
  module.def("profile_pieces", &profile_pieces, "values"_a, "falls"_a, "limit"_a);
  module.attr("plausible_fall") = kPlausibleFall;
}

}  // namespace odevar::bindings
