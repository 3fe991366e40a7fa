"""`odevar optimize`: read, check the output, search, write."""

import warnings
from concurrent.futures import Executor
from typing import NamedTuple

import odevar as ov
from odevar.base.runtime.resources import thread_count
from odevar.cli import output, terminal
from odevar.cli.jobs import Job, print_warnings
from odevar.engine.optimiser.approximations import checked_samples
from odevar.engine.optimiser.exploring import plausible_sets
from odevar.engine.optimiser.record import check_profiled, estimated
from odevar.engine.solver_choice import is_complete
from odevar.readers.petab import is_petab
from odevar.readers.problem_file import read_problem_file
from odevar.results.storage.optimum_file import optimum_content


class Extras(NamedTuple):
    profiles: bool  # of every unknown
    profiled: list[str]
    uncertain: bool
    approximation: str | None = None  # these two replace the problem file's
    samples: int | None = None


def run_optimize(
    job: Job, executor: Executor | None, starts: int | None, objective: str | None, extras: Extras
) -> None:
    read = read_problem_file(job.problem, job.data)
    if not read.problem.priors:
        raise ov.InputError(
            f"{job.problem}, [params]: every parameter is fixed, so there is nothing to optimize. "
            'Give one a prior, as in k = "uniform(0, 10)".'
        )
    objective = objective or ("petab" if is_petab(job.problem) else "likelihood")
    profiled = list(dict.fromkeys(estimated(read.problem) * extras.profiles + extras.profiled))
    check_profiled(read.problem, profiled)
    approximation = extras.approximation or read.optimize.get("approximation", "laplace")
    samples = extras.samples
    if samples is None and approximation == "importance":
        samples = read.optimize.get("samples")
    checked_samples(read.problem, approximation, samples)
    files = [
        "summary.csv",
        "optimum.nc",
        "starts.png",
        "fit.png",
        *["profiles.png"] * bool(profiled),
    ]
    files += output.petab_files(read.problem)
    if population_files := output.population_files(read.problem):
        files += [*population_files, "report.html"]
    with (
        job.started("optimize", files) as arguments,
        warnings.catch_warnings(record=True) as doubts,
    ):
        warnings.simplefilter("always", ov.InferenceWarning)
        optimum = ov.optimize(
            read.problem,
            starts=starts,
            objective=objective,
            approximation=approximation,
            samples=samples,
            # A solver that is left open is made accurate, and has no error to count.
            error=read.error
            if read.error.follows_chaos or is_complete(read.problem.solver)
            else None,
            executor=executor,
            **arguments,
        )
        summary = optimum.summary()
        summary.warnings = []
        terminal.say(str(summary))
        if extras.uncertain:
            plausible_sets(optimum, thread_count(job.threads))
        figures = [optimum.plot_starts(), optimum.plot_fit(uncertain=extras.uncertain)]
        if profiled:
            figures.append(optimum.plot_profiles(profiled, threads=job.threads))
            terminal.say("\n" + "\n".join(repr(optimum.profile(name)) for name in profiled))
        of_population = output.population_tables(optimum, job.threads)
        if of_population:
            of_population.append(optimum._page(job.problem.name, read.text))
    messages = (str(d.message) for d in doubts if d.category is ov.InferenceWarning)
    print_warnings(list(dict.fromkeys(messages)))
    contents = [output.summary_csv(optimum), optimum_content(optimum), *map(output.png, figures)]
    contents += output.petab_tables(optimum) + of_population
    output.write_together(job.out, dict(zip(files, contents, strict=True)))
    output.announce(job.out, files)
