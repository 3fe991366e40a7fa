"""The commands and their options. Each imports what it needs only when it runs."""

import os
from pathlib import Path
from typing import Annotated

import typer

import odevar
from odevar.base.checks import choice
from odevar.base.runtime.resources import MAX_THREADS
from odevar.cli.terminal import say

app = typer.Typer(
    help="Fit ODE models to data, with the solver's own error counted in the uncertainty.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_Problem = Annotated[
    Path, typer.Argument(metavar="PROBLEM", help="A problem file, or a PEtab YAML file.")
]
_Data = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Use this in place of the [data] table's file.")
]
_Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
_OutBeside = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder to write to. Default: beside the problem file."),
]
_Seed = Annotated[
    int | None, typer.Option(metavar="N", min=0, max=2**64 - 1, help="Makes the run repeatable.")
]
_Threads = Annotated[
    int | None, typer.Option(metavar="N", min=1, max=MAX_THREADS, help="Default: all available.")
]
_Particles = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="More are slower and more precise.")
]
_Mpi = Annotated[bool, typer.Option("--mpi", help="Share the work among mpiexec's ranks.")]
_Resume = Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint, if any.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"odevar {odevar.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def _folder(out: Path | None, problem: Path, data: Path | None, command: str) -> Path:
    """Named after --data too, so that one plate's results do not replace another's."""
    name = "-".join([problem.stem, *([data.stem] if data else []), command])
    return _expanded(out or problem.parent / name)


@app.command()
def demo(out: _Out = Path("odevar-demo"), seed: _Seed = 1, threads: _Threads = None) -> None:
    """Fit an influenza outbreak, with and without the solver's error."""
    from odevar.cli.demo import run_demo

    run_demo(_expanded(out), seed, threads)


@app.command()
def paper(
    name: Annotated[str | None, typer.Argument(help="One experiment. Default: all.")] = None,
    out: _Out = Path("odevar-paper"),
    seed: _Seed = 1,
    threads: _Threads = None,
) -> None:
    """Run the paper's experiments at full size."""
    from odevar.examples.paper import NAMES, run

    for each in NAMES if name is None else [choice(name, "NAME", NAMES)]:
        say(run(each, _expanded(out), seed=seed, threads=threads, progress=None) + "\n")
    say(f"Wrote the figures and tables to {out}")


@app.command()
def check(problem: _Problem, data: _Data = None) -> None:
    """Read a problem, say what was understood, and solve it once."""
    from odevar.cli.checking import run_check

    run_check(problem, data)


@app.command()
def fit(
    problem: _Problem,
    data: _Data = None,
    out: _OutBeside = None,
    seed: _Seed = None,
    threads: _Threads = None,
    particles: _Particles = None,
    mpi: _Mpi = False,
    resume: _Resume = False,
    update: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Go on from this result.nc, of part of the data."),
    ] = None,
) -> None:
    """Fit a problem: summary.csv, result.nc and report.html."""
    from odevar.cli.jobs import Job, run_fit

    folder = _folder(out, problem, data, "fit")
    Job(problem, data, folder, seed, threads, particles, resume, update).run(run_fit, mpi)


@app.command()
def optimize(
    problem: _Problem,
    starts: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Default: up to 512, until enough agree.")
    ] = None,
    posterior: Annotated[bool, typer.Option("--posterior", help="Add the log prior.")] = False,
    objective: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="likelihood, posterior or, the default for PEtab, petab."
        ),
    ] = None,
    approximation: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="For random effects: laplace, focei or importance."),
    ] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Of importance sampling, for each subject.")
    ] = None,
    profiles: Annotated[bool, typer.Option("--profiles", help="Write profiles.png too.")] = False,
    profile: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Profile this unknown or named quantity. Repeatable."),
    ] = None,
    uncertain: Annotated[
        bool, typer.Option("--uncertain", help="Add the parameters' uncertainty to fit.png.")
    ] = False,
    data: _Data = None,
    out: _OutBeside = None,
    seed: _Seed = None,
    threads: _Threads = None,
    mpi: _Mpi = False,
    resume: _Resume = False,
) -> None:
    """Find the best fit: summary.csv, optimum.nc and plots."""
    from odevar.cli.jobs import Job
    from odevar.cli.optimizing import Extras, run_optimize

    if posterior and objective not in (None, "posterior"):
        raise typer.BadParameter("--posterior is --objective posterior. Give one of the two.")
    objective = "posterior" if posterior else objective
    job = Job(problem, data, _folder(out, problem, data, "optimize"), seed, threads, None, resume)
    extras = Extras(profiles, profile or [], uncertain, approximation, samples)
    job.run(lambda job, executor: run_optimize(job, executor, starts, objective, extras), mpi)


@app.command()
def tune(
    problem: _Problem,
    data: _Data = None,
    out: _OutBeside = None,
    seed: _Seed = None,
    threads: _Threads = None,
    particles: _Particles = None,
    mpi: _Mpi = False,
    resume: _Resume = False,
    shard: Annotated[
        str | None, typer.Option(metavar="K/N", help="Do only part K of N, as one job of an array.")
    ] = None,
    merge: Annotated[bool, typer.Option("--merge", help="Join the finished shards.")] = False,
) -> None:
    """Choose the Markov error model's shape and scale."""
    from odevar.cli.jobs import Job, run_tune

    job = Job(problem, data, _folder(out, problem, data, "tune"), seed, threads, particles, resume)
    job.run(lambda job, executor: run_tune(job, executor, shard, merge), mpi)


@app.command()
def init(
    example: Annotated[
        str, typer.Argument(help="influenza, lynx-hare, dosing, population, pendulum or petab.")
    ] = "influenza",
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="Default: odevar-EXAMPLE.")
    ] = None,
) -> None:
    """Write an example problem to edit. It never overwrites."""
    from odevar.cli.starter import write_example

    write_example(example, folder and _expanded(folder))


@app.command()
def data(
    file: Annotated[Path, typer.Argument(help="A CSV, TSV, text or xlsx file.")],
    time: Annotated[str | None, typer.Option(help="The time column.")] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only these rows.")
    ] = None,
    pivot: Annotated[
        str | None, typer.Option(metavar="NAMES,VALUES", help="A long table's two columns.")
    ] = None,
    transpose: Annotated[bool, typer.Option("--transpose", help="Times run across.")] = False,
    sheet: Annotated[str | None, typer.Option(help="A sheet's name or number.")] = None,
    encoding: Annotated[str | None, typer.Option(help="A code page such as cp1251.")] = None,
    delimiter: Annotated[str | None, typer.Option(help="A character, tab or space.")] = None,
    decimal: Annotated[str | None, typer.Option(help="point or comma.")] = None,
    header: Annotated[str | None, typer.Option(help="The line of names; 0 for none.")] = None,
    skip: Annotated[list[str] | None, typer.Option(help="Lines, such as 3,20-25.")] = None,
    missing: Annotated[list[str] | None, typer.Option(help="A mark such as -999.")] = None,
    text: Annotated[list[str] | None, typer.Option(help="A column to keep as text.")] = None,
    date_order: Annotated[str | None, typer.Option(help="dmy, mdy or ymd.")] = None,
    origin: Annotated[str | None, typer.Option(help="The date of time 0.")] = None,
    time_unit: Annotated[str | None, typer.Option(help="For dates: days, hours, ...")] = None,
) -> None:
    """Print a table as it was understood, as clean CSV."""
    from odevar.cli.table import conditions, print_table

    print_table(
        file,
        time=time,
        where=conditions(where or []),
        pivot=None if pivot is None else pivot.split(","),
        transpose=transpose,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        skip=skip or (),
        missing=missing or (),
        text=text or (),
        date_order=date_order,
        origin=origin,
        time_unit=time_unit,
    )


def _expanded(path: Path) -> Path:
    return Path(os.path.expanduser(path))
