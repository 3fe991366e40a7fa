"""`odevar fit` and `odevar tune`: read, check the output, run with a checkpoint, write."""

import contextlib
import json
import re
import shlex
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import odevar as ov
from odevar.base.runtime.mpi import mpi_executor
from odevar.cli import output, signals, terminal
from odevar.definition.extension import first_change
from odevar.engine.failures import forgotten_start
from odevar.engine.runs.updating import as_start, check_update, error_to_ask_for
from odevar.readers.problem_file import read_problem_file


@dataclass(frozen=True)
class Job:
    problem: Path
    data: Path | None
    out: Path
    seed: int | None
    threads: int | None
    particles: int | None
    resume: bool
    update: Path | None = None  # an earlier result

    def run(self, work: Callable[[Self, Executor | None], None], mpi: bool) -> None:
        if not mpi:
            return work(self, None)
        # Only rank 0 acts on a signal or reads the input. However it leaves, it ends the others.
        with signals.handled(lambda number, frame: None), mpi_executor() as executor:
            if executor is not None:
                with signals.handled(signals.stop):
                    work(self, executor)

    @contextlib.contextmanager
    def started(self, command: str, files: Sequence[str]) -> Iterator[dict[str, Any]]:
        """Checks the output, and yields the arguments that the commands share."""
        checkpoint = self.out / f"{command}.checkpoint"
        output.prepare(self.out, [*files, checkpoint.name])
        if not self.resume:
            checkpoint.unlink(missing_ok=True)
        elif checkpoint.exists():
            terminal.say(f"Going on from {checkpoint}")
        arguments = {"seed": self.seed, "threads": self.threads, "checkpoint": checkpoint}
        try:
            yield arguments | ({} if self.particles is None else {"particles": self.particles})
        except signals.Stopped as stopped:
            if checkpoint.exists():
                stopped.add_note("Run the same command with --resume to go on.")
            raise
        except ov.InputError as error:
            if self.resume and checkpoint.name in str(error):
                error.add_note("Without --resume, it is replaced.")
            raise

    def command(self, result: ov.Result) -> str:
        words = ["odevar", "fit", self.problem, *(["--data", self.data] if self.data else [])]
        words += ["--update", self.update] if self.update else []
        words += ["--seed", result.seed, "--particles", result.settings["particles"]]
        return shlex.join(map(str, words))


def run_fit(job: Job, executor: Executor | None) -> None:
    from odevar.results.report.page import render
    from odevar.results.storage.saving import file_content

    read = read_problem_file(job.problem, job.data)
    infers_shape = read.error.has_random_sigma and read.error.hyperpriors()
    if not read.problem.priors and not infers_shape:
        raise ov.InputError(
            f"{job.problem}, [params]: every parameter is fixed, so there is nothing to fit. "
            'Give one a prior, as in k = "normal(1, 0.5)".'
        )
    files = ("summary.csv", "result.nc", "report.html", *output.petab_files(read.problem))
    files += (*output.population_files(read.problem),)
    error = read.error if read.names_error else None
    carried: dict[str, Any] = {}
    if job.update:
        earlier = _earlier(job.update, read.problem)
        error = error or error_to_ask_for(earlier)
        carried = {"start": as_start(earlier), "particles": earlier.settings["particles"]}
    with job.started("fit", files) as arguments:
        print_warnings(early := forgotten_start(read.problem))
        with warnings.catch_warnings(action="ignore", category=ov.InferenceWarning):
            result = ov.fit(read.problem, error, executor=executor, **(carried | arguments))
        summary = result.summary()
        doubts, summary.warnings = summary.warnings[len(early) :], []
        terminal.say(str(summary))
        print_warnings(doubts)
        page = render(result, job.problem.name, source=read.text, command=job.command(result))
        contents = (
            output.summary_csv(result),
            file_content(result),
            page,
            *output.petab_tables(result),
            *output.population_tables(result, job.threads),
        )
        output.write_together(job.out, dict(zip(files, contents, strict=True)))
    output.announce(job.out, files)


def _earlier(path: Path, problem: ov.Problem) -> ov.Result:
    if not isinstance(result := ov.load(path), ov.Result):
        raise ov.InputError(f"--update: {path} is a best fit. Give a result.nc of `odevar fit`.")
    if change := first_change(result.problem, problem):
        raise ov.InputError(
            f"--update: against {path}, the problem {change}. It must keep the model, the priors "
            "and all the earlier data. For any other change, leave --update out."
        )
    check_update(result, problem)
    return result


def print_warnings(doubts: Sequence[str]) -> None:
    for doubt in doubts:
        terminal.complain(f"Warning: {doubt}")


def run_tune(job: Job, executor: Executor | None, shard: str | None, merge: bool) -> None:
    if shard is not None and merge:
        raise ov.InputError("--merge joins the shards once all have ended, so leave out --shard.")
    read = read_problem_file(job.problem, job.data)
    if read.problem.solver is None or read.problem.solver.step is None:
        raise ov.InputError(
            f"{job.problem}, [solver]: a shape and a scale belong to one step size, so tune needs "
            'one. Add this table with, say, method = "euler" and step = 0.05.'
        )
    if shard is not None:
        return _run_shard(job, shard, read.problem, {"executor": executor, **read.tune})
    files = ("search.csv", "search.png")
    options = {"executor": executor, "merge": _shards_in(job.out) if merge else None, **read.tune}
    with job.started("tune", files) as arguments:
        with warnings.catch_warnings(action="ignore", category=ov.InferenceWarning):
            search = ov.tune(read.problem, **(options | arguments))
        best = search.best
        terminal.say(
            f"{search.top(10)}\n\n{search.particles:,} particles, seed {search.seed}. The best "
            f"point's Monte Carlo error is {search.log_evidence_error:.2f}."
        )
        print_warnings(search.warnings)
        terminal.say(
            "The default error model usually gives better intervals. To fit with the best point "
            f"instead, put this in {job.problem}, in place of any such table:\n\n{_table(best)}"
        )
        table = search.to_frame().to_csv(index=False, lineterminator="\n").encode()
        contents = table, output.png(search.plot())
        output.write_together(job.out, dict(zip(files, contents, strict=True)))
    output.announce(job.out, files)


def _run_shard(job: Job, shard: str, problem: ov.Problem, options: dict[str, Any]) -> None:
    if not (match := re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", shard)):
        raise ov.InputError(f"--shard needs two whole numbers, as in 3/10, not {shard!r}.")
    number, total = map(int, match.groups())
    with job.started(f"tune.{number}-of-{total}", ()) as arguments:
        ov.tune(problem, shard=(number, total), **(options | arguments))
    terminal.say(
        f"Shard {number} of {total} is in {arguments['checkpoint']}. When all have ended, run the "
        "same command with --merge in place of --shard."
    )


def _shards_in(folder: Path) -> list[Path]:
    if not (paths := sorted(folder.glob("tune.*-of-*.checkpoint"))):
        raise ov.InputError(
            f"--merge: {folder} holds no shard. Run each with --shard K/N first, and give all "
            "the same --out and --data."
        )
    return paths


def _table(error: ov.MarkovError) -> str:
    defaults = {"sigma0": 0, "structure": "scalar"}
    given = {key: value for key, value in vars(error).items() if value != defaults.get(key)}
    lines = (f"{key} = {json.dumps(value)}" for key, value in given.items())
    return "\n".join(["[error]", 'kind = "markov"', *lines])
