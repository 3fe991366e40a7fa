#include "common.hpp"

namespace odevar::bindings {
namespace {

std::vector<Prior> to_priors(const py::iterable& specs) {
  std::vector<Prior> priors;
  for (const py::handle spec : specs) {
    const auto number = [&](const char* name) { return spec.attr(name).cast<double>(); };
    const auto kind = to_enum<Prior::Kind>(
        spec.attr("kind").cast<std::string>(),
        {"normal", "lognormal", "gamma", "beta", "uniform", "loguniform", "external"});
    priors.push_back({kind, number("a"), number("b"), number("low"), number("high")});
  }
  return priors;
}

Array<double> copy_of(Points points) {
  return Array<double>({points.dimension, points.count}, points.data);
}

void take(const py::object& result, Index count, double* out) {
  const auto array = py::cast<Array<double>>(result);
  require(array.size() == count, "a callback returned the wrong number of values");
  std::copy_n(array.data(), count, out);
}

class BoundSampler {
 public:
  // `likelihood` is a Likelihood, or a callable that stands in for its evaluate().
  BoundSampler(const py::iterable& priors, py::object likelihood, py::object external,
               Index particles, std::uint64_t seed, int threads)
      : likelihood_(std::move(likelihood)),
        external_(std::move(external)),
        workers_(interruptible(threads)),
        sampler(target(to_priors(priors), particles), {particles, seed}, workers_) {}

 private:
  Target target(std::vector<Prior> priors, Index particles) {
    const Index dimension = static_cast<Index>(priors.size());
    auto* native = py::isinstance<BoundLikelihood>(likelihood_)
                       ? likelihood_.cast<BoundLikelihood*>()
                       : nullptr;
    Target made{std::move(priors), [this, native](Points points, std::uint64_t key, double* out) {
                  if (native) return native->likelihood.evaluate(points, key, {out});
                  const py::gil_scoped_acquire lock;
                  take(likelihood_(copy_of(points), key), points.count, out);
                }};
    if (external_.is_none()) return made;
    made.draw_external = [this, dimension, particles](std::uint64_t key, double* draws) {
      const py::gil_scoped_acquire lock;
      take(external_.attr("complete")(copy_of({draws, dimension, particles}), key),
           dimension * particles, draws);
    };
    made.add_external_density = [this](Points points, double* log_density) {
      const py::gil_scoped_acquire lock;
      const Array<double> so_far(points.count, log_density);
      take(so_far + external_.attr("log_density")(copy_of(points)), points.count, log_density);
    };
    return made;
  }

  py::object likelihood_, external_;
  Workers workers_;

 public:
  Sampler sampler;
};

// The one list of the state's fields, for reading and for writing. Checkpoints store these names.
template <class State, class Visit>
void for_fields(State& state, Visit visit) {
  visit("free", state.particles.free);
  visit("values", state.particles.values);
  visit("log_prior", state.particles.log_prior);
  visit("log_likelihood", state.particles.log_likelihood);
  visit("temperature", state.temperature);
  visit("stages", state.stages);
  visit("sweeps", state.sweeps);
  visit("fresh_share", state.tuning.fresh_share);
  visit("step", state.tuning.step);
  visit("prior_draws", state.prior_draws);
  visit("viable_draws", state.viable_draws);
  visit("log_evidence", state.log_evidence);
  visit("island_log_evidence", state.island_log_evidence);
  visit("acceptance", state.acceptance);
  visit("correlation", state.correlation);
}

template <class Field>
constexpr bool kIsScalar = std::is_arithmetic_v<std::decay_t<Field>>;

py::dict state_of(const BoundSampler& self) {
  py::dict fields;
  for_fields(self.sampler.state(), [&](const char* name, const auto& field) {
    if constexpr (kIsScalar<decltype(field)>) {
      fields[name] = field;
    } else {
      fields[name] = to_array(field);
    }
  });
  return fields;
}

void resume(BoundSampler& self, const py::dict& fields) {
  SamplerState state;
  for_fields(state, [&](const char* name, auto& field) {
    if (!fields.contains(name)) throw InputError(std::string("the saved state lacks ") + name);
    const std::vector<double> values = to_vector<double>(fields[name]);
    if constexpr (kIsScalar<decltype(field)>) {
      require(values.size() == 1 && !std::isnan(values[0]), "the saved state is damaged");
      field = static_cast<std::decay_t<decltype(field)>>(values[0]);
    } else {
      field = values;
    }
  });
  self.sampler.resume(std::move(state));
}

Array<double> prior_draws(const py::iterable& specs, Index count, std::uint64_t seed, int threads) {
  const std::vector<Prior> priors = to_priors(specs);
  Array<double> draws({static_cast<Index>(priors.size()), count});
  double* out = draws.mutable_data();
  Workers workers = interruptible(threads);
  without_gil([&] { draw_priors(priors, count, seed, workers, out); });
  return draws;
}

}  // namespace

void register_sampler(py::module_& module) {
  py::class_<BoundSampler>(module, "Sampler", py::module_local())
      .def(py::init<const py::iterable&, py::object, py::object, Index, std::uint64_t, int>(),
           "priors"_a, "likelihood"_a, "external"_a, "particles"_a, "seed"_a, "threads"_a)
      .def("done", [](const BoundSampler& self) { return self.sampler.done(); })
      .def("advance", [](BoundSampler& self) { without_gil([&] { self.sampler.advance(); }); })
      .def("log_evidence_error",
           [](const BoundSampler& self) { return self.sampler.log_evidence_error(); })
      .def("state", &state_of)
      .def("resume", &resume, "state"_a);
  module.def("draw_priors", &prior_draws, "priors"_a, "count"_a, "seed"_a, "threads"_a);
  module.attr("islands") = kIslands;
  module.attr("sampler_unit") = kSamplerUnit;
}

}  // namespace odevar::bindings
