#include "settings.hpp"

namespace odevar::bindings {
namespace {

// The one list of the state's fields, for reading and for writing. Checkpoints store these names.
template <class State, class Visit>
void for_fields(State& state, Visit visit) {
  visit("free", state.particles.free);
  visit("values", state.particles.values);
  visit("log_prior", state.particles.log_prior);
  visit("log_likelihood", state.particles.log_likelihood);
  visit("log_guess", state.particles.log_guess);
  visit("temperature", state.temperature);
  visit("stages", state.stages);
  visit("sweeps", state.sweeps);
  visit("prior_draws", state.prior_draws);
  visit("viable_draws", state.viable_draws);
  visit("history", state.history.numbers);
  visit("past", state.past.numbers);
  visit("moments", state.moments);
  visit("stride", state.stride);
  visit("is_warm", state.is_warm);
  visit("passes", state.passes);
  visit("setbacks", state.setbacks);
  visit("drifts", state.drifts);
  visit("is_settled", state.is_settled);
  visit("is_weighed", state.is_weighed);
  visit("tempered_log_evidence", state.tempered_log_evidence);
  visit("log_evidence", state.log_evidence);
  visit("island_log_evidence", state.island_log_evidence);
  visit("evidence_doubt", state.evidence_doubt);
  visit("acceptance", state.acceptance);
  visit("evaluations", state.evaluations);
  visit("work", state.work);
  visit("cost", state.cost);
  visit("step_cap", state.step_cap);
  for (std::size_t k = 0; k < state.kernels.size(); ++k) {
    const auto name = [&](const char* field) { return field + std::to_string(k); };
    visit(name("tuning").c_str(), state.kernels[k].tuning);
    visit(name("share").c_str(), state.kernels[k].share);
    visit(name("credit").c_str(), state.kernels[k].credit);
    visit(name("rates").c_str(), state.kernels[k].rates);
  }
}

template <class Field>
constexpr bool kIsScalar = std::is_arithmetic_v<std::decay_t<Field>>;

py::dict state_of(const SamplerState& state) {
  py::dict fields;
  for_fields(state, [&](const char* name, const auto& field) {
    if constexpr (kIsScalar<decltype(field)>) {
      fields[name] = field;
    } else {
      fields[name] = to_array(field);
    }
  });
  return fields;
}

void resume(Sampler& sampler, const py::dict& fields) {
  SamplerState state;
  while (fields.contains("tuning" + std::to_string(state.kernels.size())))
    state.kernels.emplace_back();
  for_fields(state, [&](const char* name, auto& field) {
    if (!fields.contains(name) && name == std::string("past")) return;  // it only helps to learn
    if (!fields.contains(name)) throw InputError(std::string("the saved state lacks ") + name);
    const std::vector<double> values = to_vector<double>(fields[name]);
    if constexpr (kIsScalar<decltype(field)>) {
      require(values.size() == 1 && !std::isnan(values[0]), "the saved state is damaged");
      field = static_cast<std::decay_t<decltype(field)>>(values[0]);
    } else {
      field = values;
    }
  });
  sampler.resume(std::move(state));
}

Array<double> prior_draws(const py::iterable& specs, Index count, std::uint64_t seed, int threads) {
  const std::vector<Prior> priors = to_priors(specs);
  Array<double> draws({static_cast<Index>(priors.size()), count});
  double* out = draws.mutable_data();
  Workers workers = interruptible(threads);
  without_gil([&] { draw_priors(priors, count, seed, workers, out); });
  return draws;
}

// The values and the log prior at points of the real line, as a saved state holds them.
py::tuple constrained(const py::object& specs, const Array<double>& free) {
  const Priors priors = to_prior_set(specs);
  const Points points = to_points(free);
  require(points.dimension == priors.size() && points.count % kPack == 0,
          "the saved state does not fit these priors");
  Particles particles(points.dimension, points.count);
  particles.free = to_vector<double>(free);
  constrain(priors.each, 0, points.count, particles);
  if (priors.any_external())
    priors.add_external_density(0, particles.points(), particles.log_prior.data());
  return py::make_tuple(copy_of(particles.points()), to_array(particles.log_prior));
}

// The one list of a posterior's numbers, as samplers.sampling.Posterior names them.
template <class Posterior, class Visit>
void for_numbers(Posterior& posterior, Visit visit) {
  visit("log_evidence", posterior.log_evidence);
  visit("log_evidence_error", posterior.log_evidence_error);
  visit("correlation", posterior.correlation);
  visit("failed_share", posterior.failed_share);
  visit("stages", posterior.stages);
  visit("evaluations", posterior.evaluations);
  visit("may_miss_a_mode", posterior.may_miss_a_mode);
  visit("effective", posterior.effective);
  visit("separate_modes", posterior.separate_modes);
  visit("inner_particles", posterior.inner_particles);
}

py::list listed(const std::vector<Index>& numbers) {
  py::list all;
  for (const Index number : numbers) all.append(number);
  return all;
}

py::dict from_sampled(const Sampled& posterior) {
  py::dict fields("solver"_a = from_request(posterior.solver),
                  "sets"_a = copy_of(posterior.sets.points()),
                  "log_likelihood"_a = to_array(posterior.log_likelihood));
  for_numbers(posterior, [&](const char* name, auto number) { fields[name] = number; });
  py::list convergence;
  for (const detail::Convergence& row : posterior.convergence)
    convergence.append(py::make_tuple(row.effective, row.r_hat, row.drift));
  fields["convergence"] = convergence;
  fields["unsettled"] = listed(posterior.unsettled);
  return fields;
}

Sampled to_sampled(const py::object& record) {
  Sampled posterior{to_request(record.attr("solver")),
                    Sets(to_points(record.attr("sets").cast<Array<double>>())),
                    to_vector<double>(record.attr("log_likelihood"))};
  for_numbers(posterior, [&](const char* name, auto& number) {
    number = record.attr(name).cast<std::decay_t<decltype(number)>>();
  });
  for (const py::handle row : record.attr("convergence")) {
    const std::vector<double> numbers = to_vector<double>(row);
    posterior.convergence.push_back({numbers.at(0), numbers.at(1), numbers.at(2)});
  }
  for (const py::handle k : record.attr("unsettled"))
    posterior.unsettled.push_back(k.cast<Index>());
  const Index count = posterior.sets.count;
  require(count > 0 && count % kSamplerUnit == 0 && count == Index(posterior.log_likelihood.size()),
          "a posterior needs equal islands, and a likelihood for each draw");
  return posterior;
}

py::dict from_examination(const Examination& checks) {
  const auto& [mixing, failures, effect] = checks;
  py::list compared;
  for (const Comparison& c : effect.parameters)
    compared.append(py::make_tuple(c.widening, c.shift, c.outside));
  const Reference& reference = effect.reference;
  return py::dict(
      "mixing"_a = py::make_tuple(to_array(mixing.r_hat), mixing.effective_draws,
                                  mixing.has_few_draws, mixing.is_unsettled, mixing.means_disagree,
                                  mixing.evidences_disagree, listed(mixing.unsettled)),
      "failures"_a =
          py::make_tuple(failures.share, failures.matter, from_failure(failures.example)),
      "effect"_a = py::make_tuple(from_request(effect.sufficient), compared, int(effect.fault),
                                  effect.culprit),
      "reference"_a = py::make_tuple(copy_of(reference.sets.points()), to_array(reference.values),
                                     reference.rtol, reference.stiff));
}

// `driver` is an engine.fitter.Driver.
class BoundFitter {
 public:
  BoundFitter(const Problem& problem, py::object priors, py::object driver, Index particles,
              std::uint64_t seed, int threads)
      : priors_(std::move(priors)),
        driver_(std::move(driver)),
        workers_(interruptible(threads)),
        sampling_{problem, to_prior_set(priors_), {particles, seed}, workers_, hooks()} {
    for (const py::handle hint : driver_.attr("hints"))
      sampling_.hints.push_back(to_vector<double>(hint));
    const std::vector<int> pairs = to_vector<int>(driver_.attr("couplings"));
    for (std::size_t i = 0; i + 1 < pairs.size(); i += 2) {
      const auto [a, b] = std::minmax(pairs[i], pairs[i + 1]);
      require(a >= 0 && a < b && b < problem.parameters, "a coupling needs two different unknowns");
      sampling_.couplings.emplace_back(a, b);
    }
    serve_population(driver_, sampling_);
    serve_filter_jobs(driver_, sampling_);
    sampling_.effort = driver_.attr("effort").cast<Index>();
    if (const py::object earlier = driver_.attr("earlier"); !earlier.is_none())
      sampling_.earlier = to_sampled(earlier);
  }

  py::tuple find_chaos(const py::object& solver, const py::object& spec) {
    const SolverRequest given = to_request(solver);
    const ErrorModel error = checked(spec);
    const Chaos chaos = worded([&] { return look_for_chaos(sampling_, given, error); });
    py::list peaks;
    for (const std::vector<double>& peak : chaos.peaks) peaks.append(to_array(peak));
    return py::make_tuple(chaos.is_found(), chaos.is_past_any_solver(), chaos.typical.factor,
                          chaos.typical.time, chaos.typical.squared_range, py::tuple(peaks));
  }

  py::dict sample(const py::object& solver, const py::object& error, const py::object& finding) {
    const SolverRequest given = to_request(solver);
    const Strategy strategy(sampling_, to_error_model(error));
    const Chaos chaos = to_chaos(finding);
    return from_sampled(worded([&] { return strategy.sample(given, chaos); }));
  }

  py::dict run(const py::object& solver, const py::object& spec) {
    const SolverRequest given = to_request(solver);
    const ErrorModel error = checked(spec);
    return from_sampled(worded([&] { return odevar::sample(sampling_, given, error); }));
  }

  py::dict check(const py::object& record, const py::object& spec, bool is_given, Index kept,
                 const py::object& finding) {
    const Chaos chaos = to_chaos(finding);
    const Sampled posterior = to_sampled(record);
    const ErrorModel error = checked(spec);
    require(posterior.sets.dimension == sampling_.priors.size(), "each prior needs its draws");
    return from_examination(
        worded([&] { return examine(sampling_, posterior, error, is_given, kept, chaos); }));
  }

  const Sampling& sampling() const { return sampling_; }

 private:
  // From an engine.fitter.Chaos.
  Chaos to_chaos(const py::object& finding) const {
    const auto number = [&](const char* name) { return finding.attr(name).cast<double>(); };
    Chaos chaos{{number("factor"), number("time"), number("squared_range")}};
    for (const py::handle peak : finding.attr("peaks")) {
      require(Index(chaos.peaks.emplace_back(to_vector<double>(peak)).size()) ==
                  sampling_.problem.parameters,
              "a peak needs a value for each unknown");
    }
    return chaos;
  }

  ErrorModel checked(const py::object& spec) const {
    const ErrorModel error = to_error_model(spec);
    require(sampling_.priors.size() == sampling_.problem.parameters + hyperparameters(error),
            "each unknown needs a prior");
    return error;
  }

  // Works without the GIL, and has the driver put a failure into words.
  template <class Work>
  std::invoke_result_t<Work> worded(Work work) {
    try {
      const py::gil_scoped_release release;
      return work();
    } catch (const FitError& error) {
      driver_.attr("fail")(int(error.reason), from_request(error.solver),
                           from_failure(error.failure), error.prior_draws);
      throw;
    }
  }

  py::object label(const Run& run) const {
    return driver_.attr("label")(from_request(run.solver), from_error_model(run.error),
                                 run.unknowns, run.particles, run.part);
  }

  FitHooks hooks() {
    FitHooks made;
    made.before_run = [this](const Run& run, Sampler& sampler) {
      const py::gil_scoped_acquire lock;
      driver_.attr("restore")(
          label(run), py::cpp_function([&](const py::dict& state) { resume(sampler, state); }));
    };
    made.after_stage = [this](const Run& run, const SamplerState& state) {
      const py::gil_scoped_acquire lock;
      driver_.attr("show")(state.temperature, state.setbacks, state.is_settled);
      if (driver_.attr("keeps_states").cast<bool>())
        driver_.attr("record")(label(run), state_of(state));
    };
    made.progress = [this](double share) {
      const py::gil_scoped_acquire lock;
      driver_.attr("show_share")(share);
    };
    made.remember = [this](const Run& run, const std::vector<double>& numbers) {
      const py::gil_scoped_acquire lock;
      driver_.attr("record")(label(run), py::dict("numbers"_a = to_array(numbers)));
    };
    made.recall = [this](const Run& run) {
      const py::gil_scoped_acquire lock;
      std::optional<std::vector<double>> numbers;
      driver_.attr("restore")(label(run), py::cpp_function([&](const py::dict& state) {
                                numbers = to_vector<double>(state["numbers"]);
                              }));
      return numbers;
    };
    if (!driver_.attr("is_distributed").cast<bool>()) return made;
    made.likelihood = [this](const SolverRequest& solver,
                             const ErrorModel& error) -> BatchLikelihood {
      return [this, solver, error](Points sets, std::uint64_t key, double* values) {
        const py::gil_scoped_acquire lock;
        take(driver_.attr("evaluate")(from_request(solver), from_error_model(error), copy_of(sets),
                                      key),
             sets.count, values);
      };
    };
    made.gradient = [this](const SolverRequest& solver, const ErrorModel& error) -> BatchGradient {
      return [this, solver, error](Points sets, double* values, double* slopes) {
        const py::gil_scoped_acquire lock;
        const py::tuple found = driver_.attr("differentiate")(
            from_request(solver), from_error_model(error), copy_of(sets));
        take(found[0], sets.count, values);
        take(found[1], sets.dimension * sets.count, slopes);
      };
    };
    return made;
  }

  py::object priors_, driver_;
  Workers workers_;
  Sampling sampling_;
};

}  // namespace

void register_sampler(py::module_& module) {
  py::class_<BoundFitter>(module, "Fitter", py::module_local())
      .def(py::init<const Problem&, py::object, py::object, Index, std::uint64_t, int>(),
           py::keep_alive<1, 2>())
      .def("find_chaos", &BoundFitter::find_chaos)
      .def("sample", &BoundFitter::sample)
      .def("run", &BoundFitter::run)
      .def("examine", &BoundFitter::check)
      .def("noisy_optimum",
           [](const BoundFitter& self, const py::object& solver, bool with_prior, Index draws) {
             return noisy_optimum(self.sampling(), to_request(solver), with_prior, draws);
           })
      .def("noisy_profile", [](const BoundFitter& self, const py::object& solver, bool with_prior,
                               const py::tuple& best, Index unknown) {
        return noisy_profile(self.sampling(), to_request(solver), with_prior, best, unknown);
      });
  module.def("draw_priors", &prior_draws, "priors"_a, "count"_a, "seed"_a, "threads"_a);
  module.def("constrained", &constrained);
  module.def("sweep_key", [](std::uint64_t seed, std::uint64_t sweep) {
    return derive_key(seed, Purpose::nested, sweep);
  });
  module.attr("islands") = kIslands;
  module.attr("sampler_unit") = kSamplerUnit;
}

}  // namespace odevar::bindings
