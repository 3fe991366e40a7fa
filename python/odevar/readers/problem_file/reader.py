"""Joins the tables of a problem file into a Problem."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from odevar.base.checks import shown
from odevar.base.runtime.files import PathLike
from odevar.definition import ErrorModel, Problem
from odevar.engine.optimiser.approximations import checked_samples
from odevar.exceptions import InputError
from odevar.readers.petab import is_petab, read_petab
from odevar.readers.problem_file.dynamics import MODEL_KEYS, read_model
from odevar.readers.problem_file.experiments import read_experiments
from odevar.readers.problem_file.numerics import read_error, read_solver, read_tune
from odevar.readers.problem_file.section import Section
from odevar.readers.problem_file.source import parse_toml, read_text
from odevar.readers.problem_file.statistics import read_observe, read_params

_TABLES = (
    "model",
    "data",
    "observe",
    "params",
    "solver",
    "error",
    "experiments",
    "tune",
    "population",
)
# Problem checks the tables against one another. Its messages start with the argument at fault.
_TABLE_BY_MESSAGE = {
    r"(correlated|by_occasion)\b": "population",
    r"(params|own)\b|Two parameters": "params",
    r"observe|LinearGaussian|.*(there is no column|is the time column)": "observe",
    r"The experiment's|(inputs|data|define|equilibrate)\b": "experiments",
    r"The (equation|model|definition|input)|[xt]0|[Ee]vent": "model",
}


@dataclass(frozen=True)
class ProblemFile:
    """Everything in a problem file. `tune` and `optimize` hold those calls' keyword arguments."""

    problem: Problem
    error: ErrorModel
    tune: dict[str, Any]
    text: str
    names_error: bool = False  # otherwise `error` is the usual one, and fit may take another
    optimize: dict[str, Any] = field(default_factory=dict)


def read(path: PathLike, data: PathLike | None) -> ProblemFile:
    file = _path(path)
    if is_petab(file):
        return _petab(file, data)
    text = read_text(file)
    root = Section(file, parse_toml(text, str(file)))
    for key in root.pick(MODEL_KEYS):
        raise root.mistake(f"{key!r} belongs to the [model] table. Call it model.{key}.")
    root.allow(_TABLES)
    for table in ("model", "observe"):
        if table not in root:
            raise root.mistake(f"the table [{table}] is missing. `odevar init` writes an example.")
    problem = _problem(root, None if data is None else _path(data))
    error = read_error(root.child("error"), problem)
    tune, population = read_tune(root.child("tune"), error), root.child("population")
    optimize = population.pick(("approximation", "samples"))
    with population.blamed():
        checked_samples(problem, **optimize)
    return ProblemFile(problem, error, tune, text, bool(root.child("error").values), optimize)


def _petab(file: Path, data: PathLike | None) -> ProblemFile:
    if data is not None:
        raise InputError(
            f"{file} is a PEtab problem, whose data cannot be replaced. Name the other measurement "
            "table in a copy of the YAML file."
        )
    problem = read_petab(file)
    return ProblemFile(problem, read_error(Section(file, {}), problem), {}, "")


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {shown(path)}.")
    return Path(os.path.expanduser(path))


def _problem(root: Section, replacement: Path | None) -> Problem:
    observe, columns = read_observe(root.child("observe"))
    params, own = read_params(root.child("params"))
    solver = read_solver(root.child("solver"))
    data, calendars = read_experiments(root, replacement, columns)
    model = read_model(root.child("model"), calendars)
    root.child("population").allow(("correlated", "by_occasion", "approximation", "samples"))
    effects = root.child("population").pick(("correlated", "by_occasion"))
    try:
        return Problem(model, data, observe, params, solver, own=own, **effects)
    except InputError as error:
        raise _placed(root, str(error)) from None


def _placed(root: Section, message: str) -> InputError:
    cause = message
    for name in root.child("experiments").values:
        cause = cause.removeprefix(f"Experiment {name!r}: ")
        # The model's own x0 and events were checked when it was read.
        if cause != message and re.match(
            r"The experiment's|(inputs|x0|define):|equil|Event", cause
        ):
            return root.child("experiments").child(name).mistake(cause)
    cause = re.sub(r"^Experiment (['\"]).*?\1: ", "", message)
    tables = (table for start, table in _TABLE_BY_MESSAGE.items() if re.match(start, cause))
    table = next(tables, "data")
    return root.child(table).mistake(re.sub(rf"^{table}[:,] ", "", message))
