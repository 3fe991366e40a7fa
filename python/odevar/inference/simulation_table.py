"""The model's output beside each measurement, at one set of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from odevar.base.checks import choice, finite_number, named, shown
from odevar.base.runtime.files import PathLike
from odevar.definition import Problem
from odevar.engine.simulation.measurement_table import table_at
from odevar.exceptions import InputError

if TYPE_CHECKING:
    import pandas as pd


def simulation_table(
    problem: Problem,
    params: Mapping[str, float],
    path: PathLike | None = None,
    *,
    threads: int | None = None,
) -> pd.DataFrame:
    """PEtab's simulation table: the mean of each measurement, from an accurate solution.

    For a problem from `read_petab` it is the measurement table, row for row, with `simulation`
    in place of `measurement`. For any other it has observableId, experimentId, time and simulation.

    Args:
        problem: An `ov.Problem`.
        params: A number for each unknown, such as `problem.nominal`. It may override fixed ones.
        path: If given, the table is also written there, tab-separated.
        threads: None means all cores. The result does not depend on it.

    Returns:
        A DataFrame. Where the solve fails, `simulation` is NaN, with an `InferenceWarning`.

    Raises:
        InputError: An unknown has no value, a name is unknown, or the file cannot be written.

    >>> import odevar as ov
    >>> problem = ov.read_petab(ov.examples.PETAB_FILE)
    >>> table = ov.simulation_table(problem, problem.nominal)
    >>> table.loc[0, ["observableId", "simulationConditionId", "time"]].tolist()[:2]
    ['phospho', 'low']
    >>> print(round(table["simulation"][0], 3))
    0.312
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an ov.Problem, not {shown(problem)}.")
    given = named(params, "params", '{"k": 0.1}')
    for name in given:
        choice(name, "params: a parameter's name", [*problem.priors, *problem.fixed])
    if missing := [name for name in problem.priors if name not in given]:
        raise InputError(f"params has no value for the unknown {missing[0]!r}.")
    names = dict.fromkeys([*problem.priors, *given])
    values = {name: finite_number(given[name], f"params, {name!r}") for name in names}
    return table_at(problem, values, path, threads)
