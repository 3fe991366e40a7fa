"""The model's output for each measurement, as PEtab's simulation table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.escaping import csv_text
from odevar.base.runtime.files import PathLike, atomic_write
from odevar.base.runtime.resources import thread_count
from odevar.definition import NoError, Problem, Solver
from odevar.engine.simulation.forecast import quantiles, warn_of_failures
from odevar.engine.simulation.paths import Paths
from odevar.engine.simulation.posterior import PosteriorRecord, threads_for
from odevar.engine.simulation.posterior_paths import sample

if TYPE_CHECKING:
    import pandas as pd

_RTOL = 1e-8  # as in log_likelihood: a large stiff model pays dearly for more
_DRAWS = 400  # their median is within about 0.06 posterior sd of the exact one
# These may start with a minus sign, and were checked as numbers or formulas when they were read.
_NUMERIC = ("time", "observableParameters", "noiseParameters")


@dataclass(frozen=True)
class Measurements:
    """The table's text by column, and each measurement's row and column in the core's spec."""

    columns: dict[str, list[str]]
    rows: list[int]
    observables: list[int]


def measurements_of(problem: Problem) -> Measurements:
    """Those of the PEtab file while the problem still has its data, or else each value in turn."""
    try:
        return _as_read(problem, problem.annotations["petab"])
    except (LookupError, TypeError, ValueError):
        pass
    specs = problem.spec.experiments
    names = np.repeat(list(problem.experiments), [len(spec.times) for spec in specs])
    values = np.concatenate([spec.values for spec in specs])
    rows, observables = np.nonzero(~np.isnan(values))
    columns = {
        "observableId": np.array(problem.columns)[observables],
        "experimentId": names[rows],
        "time": _times(problem)[rows],
        "measurement": values[rows, observables],
    }
    texts = {name: list(map(str, cells.tolist())) for name, cells in columns.items()}
    return Measurements(texts, rows.tolist(), observables.tolist())


def _as_read(problem: Problem, table: Mapping[str, Any]) -> Measurements:
    columns, places, first = table["columns"], {}, 0
    for name, spec in zip(problem.experiments, problem.spec.experiments, strict=True):
        places[name] = first + np.argsort(problem.row_order(name))
        first += len(spec.times)
    located = zip(table["experiments"], table["rows"], strict=True)
    rows = [int(places[name][row]) for name, row in located]
    observables = list(map(problem.columns.index, columns["observableId"]))
    values = np.concatenate([spec.values for spec in problem.spec.experiments])
    now = np.array([_times(problem)[rows], values[rows, observables]])
    then = np.array([columns["time"], columns["measurement"]], dtype=float)
    if not np.array_equal(now, then) or np.count_nonzero(~np.isnan(values)) != len(rows):
        raise ValueError("the data have been replaced")
    return Measurements(columns, rows, observables)


def _times(problem: Problem) -> Floats:
    return np.concatenate([spec.times for spec in problem.spec.experiments])


def arguments_at(problem: Problem, values: Mapping[str, float], threads: int | None) -> Floats:
    """Each measurement's mean, spread and df from an accurate solution, as (measurements, 3)."""
    spec = problem.lower(None if list(values) == list(problem.priors) else list(values))
    paths = Paths(spec, [Solver()], NoError(), thread_count(threads))
    sets = np.array(list(values.values()), dtype=float).reshape(-1, 1)
    return _arguments(measurements_of(problem), paths, sets, paths.accurate(sets, _RTOL))[..., 0]


def table_at(
    problem: Problem, values: Mapping[str, float], path: PathLike | None, threads: int | None = None
) -> pd.DataFrame:
    return _table(problem, arguments_at(problem, values, threads)[None, :, 0], path)


def posterior_table(result: PosteriorRecord, path: PathLike | None) -> pd.DataFrame:
    problem, (sets, seed) = result.problem, sample(result, _DRAWS)
    paths = Paths(problem.spec, [result.solver], result.error, threads_for(result))
    measurements = measurements_of(problem)
    means = [
        _arguments(measurements, paths, sets[:, part], paths.true(sets[:, part], key))[:, 0]
        for part, key in paths.batches(_DRAWS, seed)
    ]
    return _table(problem, np.concatenate(means, axis=1).T, path)


def _arguments(measurements: Measurements, paths: Paths, sets: Floats, x: Floats) -> Floats:
    found = paths.arguments(sets, x)[measurements.rows, :, measurements.observables]
    lost = np.asarray(np.isnan(x).any(axis=1))[measurements.rows]
    return np.where(lost[:, None], np.nan, found)


def _table(problem: Problem, means: Floats, path: PathLike | None) -> pd.DataFrame:
    """`means` is (draws, measurements)."""
    import pandas as pd

    measurements = measurements_of(problem)
    times = _times(problem)[measurements.rows]
    warn_of_failures(times, means, stacklevel=5)
    table = pd.DataFrame(measurements.columns).drop(columns="simulation", errors="ignore")
    table = table.assign(time=times, measurement=quantiles(means, [0.5])[0])
    table = table.rename(columns={"measurement": "simulation"})
    if path is not None:
        with atomic_write(path) as temporary:
            temporary.write_bytes(as_tsv(table))
    return table


def as_tsv(table: pd.DataFrame) -> bytes:
    """No cell of it runs as a formula in a spreadsheet."""
    texts = [name for name in table.columns if name not in (*_NUMERIC, "simulation")]
    safe = table.assign(**{name: table[name].map(csv_text) for name in texts})
    safe = safe.rename(columns=csv_text)
    return safe.to_csv(sep="\t", index=False, lineterminator="\n", na_rep="nan").encode()
