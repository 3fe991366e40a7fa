"""What fit's `start` may be."""

from collections.abc import Mapping

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import choice, finite_array, shown
from odevar.definition import Problem
from odevar.exceptions import InputError

_MOST_HINTS = 16


def hints_from(problem: Problem, start: object) -> Floats:
    """Sets as (hints, unknowns), with NaN for a value that is left out."""
    if start is None:
        return np.empty((0, len(problem.priors)))
    given = getattr(start, "params", None) or getattr(start, "draws", start)
    if not isinstance(given, Mapping):
        raise InputError(
            f'start must be a dict such as {{"k": 0.5}}, an Optimum or a Result, '
            f"not {shown(start)}."
        )
    for name in given:
        choice(
            name,
            "start: a parameter's name",
            [*problem.priors, *problem.fixed, *problem.derived_names],
        )
    columns = []
    for name, prior in problem.priors.items():
        if name not in given:
            columns.append(np.array([np.nan]))
            continue
        values = finite_array(given[name], f"start, {name!r}").ravel()
        outside = values[(values < prior.spec.low) | (values > prior.spec.high)]
        if outside.size:
            raise InputError(
                f"start, {name!r}: {outside[0]:g} is outside its prior, {prior.label}. Change the "
                "value, or widen the prior."
            )
        columns.append(values)
    if len({column.size for column in columns} - {1}) > 1:
        raise InputError("start: give each parameter one value, or all of them as many.")
    return (
        np.column_stack(np.broadcast_arrays(*columns))[:_MOST_HINTS]
        if columns
        else np.empty((0, 0))
    )
