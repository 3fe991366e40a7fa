#include "common.hpp"

namespace odevar::bindings {
namespace {

FilterSettings to_filter_settings(const py::object& spec) {
  return {spec.attr("particles").cast<Index>(), spec.attr("seed").cast<std::uint64_t>(),
          to_enum<Resampling>(spec.attr("resampling").cast<std::string>(),
                              {"systematic", "multinomial"}),
          spec.attr("ess_threshold").cast<double>()};
}

class BoundFilter {
 public:
  BoundFilter(const Plan& plan, Array<double> sets, const py::object& settings, int threads)
      : plan_(plan),
        sets_(std::move(sets)),
        settings_(to_filter_settings(settings)),
        workers_(interruptible(threads)),
        filter_(plan, to_points(sets_), settings_, workers_) {}

  bool done() const { return filter_.done(); }
  void advance() { filter_.advance(); }

  py::tuple reports() const {
    std::vector<double> shares, sizes;
    std::vector<Index> lost;
    for (const ObservationReport& report : filter_.reports()) {
      shares.push_back(report.log_evidence);
      sizes.push_back(report.effective_size);
      lost.push_back(report.lost);
    }
    return py::make_tuple(to_array(shares), to_array(sizes), to_array(lost));
  }

  py::tuple failure() const {
    const Failure failure = filter_.failure();
    return py::make_tuple(static_cast<int>(failure.cause), failure.row, failure.column);
  }

  py::tuple final_parameters() {
    Array<double> draws({Index{sets_.shape(0)}, settings_.particles});
    const Index distinct = filter_.final_parameters(draws.mutable_data());
    return py::make_tuple(draws, distinct);
  }

  Array<double> run_and_smooth(Index lag) {
    require(plan_.markov() && filter_.reports().empty() && lag >= 0,
            "only a new filter with MarkovError has paths to smooth");
    const Index rows = plan_.problem.rows(), states = plan_.problem.states();
    Array<double> paths({rows, states, settings_.particles});
    ancestry_.emplace(rows, states, settings_.particles, paths.mutable_data());
    paths_ = paths;
    filter_.record_into(*ancestry_);
    without_gil([&] {
      filter_.run();
      require(filter_.log_evidence() > -kInfinity, "no particle survives to be smoothed");
      ancestry_->smooth(lag, workers_);
    });
    return paths;
  }

 private:
  const Plan& plan_;
  Array<double> sets_, paths_;
  FilterSettings settings_;
  Workers workers_;
  ParticleFilter filter_;
  std::optional<Ancestry> ancestry_;
};

Array<double> grid(const Plan& plan, const Array<double>& sets, const py::object& spec,
                   const Array<double>& shapes, const Array<double>& scales, int threads) {
  require(plan.markov(), "a search needs MarkovError");
  Array<double> values(scales.size());
  double* out = values.mutable_data();
  const FilterSettings settings = to_filter_settings(spec);
  const std::vector<double> all_shapes = to_vector<double>(shapes),
                            all_scales = to_vector<double>(scales);
  Workers workers = interruptible(threads);
  without_gil([&] {
    evaluate_grid(plan.problem, plan.solver, *plan.markov(), to_points(sets), settings, all_shapes,
                  all_scales, workers, out);
  });
  return values;
}

Array<Ancestor> resample(const Array<double>& log_weights, std::uint64_t key) {
  const Index count = log_weights.size();
  std::vector<double> padded = to_vector<double>(log_weights);
  padded.resize(round_up(count, kPack));
  Weights weights(count);
  require(count > 0 && weights.update_all(padded.data()) > -kInfinity, "every weight is zero");
  Array<Ancestor> ancestors(count);
  Workers serial;
  Resampler().resample(weights, derive_key(key, Purpose::resampling), serial,
                       ancestors.mutable_data());
  return ancestors;
}

}  // namespace

void register_filter(py::module_& module) {
  py::class_<BoundFilter>(module, "Filter", py::module_local())
      .def(py::init<const Plan&, Array<double>, const py::object&, int>(), "plan"_a, "sets"_a,
           "settings"_a, "threads"_a, py::keep_alive<1, 2>())
      .def("done", &BoundFilter::done)
      .def("advance", &BoundFilter::advance, py::call_guard<py::gil_scoped_release>())
      .def("reports", &BoundFilter::reports)
      .def("failure", &BoundFilter::failure)
      .def("final_parameters", &BoundFilter::final_parameters)
      .def("run_and_smooth", &BoundFilter::run_and_smooth, "lag"_a);
  module.def("evaluate_grid", &grid, "plan"_a, "sets"_a, "settings"_a, "shapes"_a, "scales"_a,
             "threads"_a);
  module.def("resample", &resample, "log_weights"_a, "key"_a);
}

}  // namespace odevar::bindings
