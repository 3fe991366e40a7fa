// What a fit needs of a population: its subjects, and their solves on another process.
#include "settings.hpp"

namespace odevar::bindings {
namespace {

// Jobs come and go as an array of sets and a group's size for each subject.
class BoundSubjectSolver {
 public:
  BoundSubjectSolver(const py::iterable& specs, const py::object& solver, const py::object& error,
                     int threads)
      : workers_(interruptible(threads)) {
    std::vector<const Problem*> subjects;
    for (const py::handle spec : specs)
      subjects.push_back(&problems_.emplace_back(to_problem(spec.cast<py::object>())));
    solve_ = detail::subject_solver(subjects, to_request(solver).solver(), to_error_model(error),
                                    workers_);
  }

  py::list answer(const py::iterable& asked) {
    std::vector<detail::SubjectJob> jobs;
    for (const py::handle each : asked) {
      const py::tuple job = each.cast<py::tuple>();
      jobs.push_back({Sets(to_points(job[0].cast<Array<double>>())), job[1].cast<Index>()});
    }
    without_gil([&] { solve_(jobs); });
    py::list answers;
    for (const detail::SubjectJob& job : jobs) answers.append(copy_of(job.answers.points()));
    return answers;
  }

 private:
  Workers workers_;
  std::deque<Problem> problems_;
  detail::SolveSubjects solve_;
};

}  // namespace

void serve_population(py::handle driver, Sampling& sampling) {
  const py::object given = driver.attr("subjects");
  if (given.is_none()) return;
  detail::AsPopulation subjects{given.attr("population").cast<const Population&>(),
                                to_vector<Index>(given.attr("rows"))};
  const auto solver_for = [driver](const SolverRequest& solver, const ErrorModel& error) {
    return [driver, solver, error](std::vector<detail::SubjectJob>& jobs) {
      const py::gil_scoped_acquire lock;
      py::list asked;
      for (const detail::SubjectJob& job : jobs)
        asked.append(py::make_tuple(copy_of(job.sets.points()), job.group));
      const py::list answers =
          driver.attr("solve_subjects")(from_request(solver), from_error_model(error), asked);
      for (std::size_t i = 0; i < jobs.size(); ++i) {
        Sets& out = jobs[i].answers =
            Sets(jobs[i].answer_rows(), jobs[i].sets.count / jobs[i].group);
        take(answers[i], Index(out.values.size()), out.values.data());
      }
    };
  };
  if (driver.attr("is_distributed").cast<bool>()) subjects.solver = solver_for;
  sampling.population = detail::sampler_of(std::move(subjects));
}

void register_population(py::module_& module) {
  py::class_<BoundSubjectSolver>(module, "SubjectSolver", py::module_local())
      .def(py::init<const py::iterable&, const py::object&, const py::object&, int>(), "problems"_a,
           "solver"_a, "error"_a, "threads"_a)
      .def("answer", &BoundSubjectSolver::answer, "jobs"_a);
}

}  // namespace odevar::bindings
