"""A Result as ArviZ's groups."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from odevar.base.arrays import Floats, Integers
from odevar.definition import Problem
from odevar.engine.simulation.pointwise import pointwise_log_likelihood, shares_by_column
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.replicates import replicates
from odevar.exceptions import InputError
from odevar.results.storage.layout import variable_names
from odevar.results.storage.origin import origin_of

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_REPLICATED, _FEWEST_REPLICATES = 25_000_000, 100  # numbers, and draws
_BY_DRAW_AND_ROW = ("chain", "draw", "row")


class _Variable(NamedTuple):
    name: str
    column: int
    is_flag: bool  # it holds the column's censoring, and not its values


def to_arviz(result: PosteriorRecord, by_column: bool) -> Any:
    """The file's groups, with replicates of the data and each column's own log likelihood."""
    try:
        import arviz
    except ImportError:
        raise InputError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
    import xarray as xr

    groups, variables = stored_groups(result, pointwise=True), _variables(result.problem)
    observed = groups["observed_data"]
    groups["posterior_predictive"] = _replicated(result, observed)
    if (total := groups.get("log_likelihood")) is not None:
        shares = shares_by_column(result, total["y"].values[0])
        own = {each.name: (_BY_DRAW_AND_ROW, shares[each.column][None]) for each in variables}
        if by_column:
            groups["log_likelihood"] = total.assign(own).assign_coords(observed.coords)
        else:
            # ArviZ finds coordinates by name too, and needs no name while there is one variable.
            own.pop("y", None)
            groups["log_likelihood"] = total.assign_coords(own)
    for key, group in groups.items():
        if by_column and "row" in group.dims:
            groups[key] = _apart(group, observed, variables)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _apart(group: "Dataset", observed: "Dataset", variables: list[_Variable]) -> "Dataset":
    """Each column on a dimension of its own, which leaves out its missing values."""
    import xarray as xr

    columns = {}
    flags = {each.column: each.name for each in variables if each.is_flag and group is observed}
    for name, column, is_flag in variables:
        if is_flag or not (rows := observed[name].notnull().values).any():
            continue
        renamed = {key: f"{name}_{key}" for key in observed.coords}
        while any(each in observed for each in renamed.values()):
            renamed = {key: f"{each}_" for key, each in renamed.items()}
        own = group.set_coords(flags[column]) if column in flags else group
        columns[name] = own[name].isel(row=rows).rename(renamed)
    return xr.Dataset(columns, attrs=group.attrs)


def stored_groups(result: PosteriorRecord, pointwise: bool) -> "dict[str, Dataset]":
    import xarray as xr

    samples = {"chain": [0], "draw": np.arange(result.settings["particles"])}
    observed = _observed(result.problem)
    groups = {"posterior": xr.Dataset(_by_draw(result.draws), samples), "observed_data": observed}
    if result.error_draws:
        groups["sample_stats"] = xr.Dataset(_by_draw(result.error_draws), samples)
    if pointwise and (values := pointwise_log_likelihood(result)) is not None:
        by_row = {"y": (_BY_DRAW_AND_ROW, values[None])}
        groups["log_likelihood"] = xr.Dataset(by_row, samples | {"row": observed["row"].values})
    version = origin_of(result).version
    for group in groups.values():
        group.attrs |= {"inference_library": "odevar", "inference_library_version": version}
    return groups


def _by_draw(draws: Mapping[str, Floats]) -> dict[str, Any]:
    names = variable_names(draws)
    return {names[name]: (("chain", "draw"), values[None].copy()) for name, values in draws.items()}


def _observed(problem: Problem) -> "Dataset":
    """The rows that hold data, experiment by experiment, each in order of time."""
    import xarray as xr

    parts = problem.spec.experiments
    values = np.concatenate([part.values for part in parts])
    columns = _split(problem, values, np.concatenate([part.censoring for part in parts]))
    coordinates: dict[str, Any] = {
        "t": ("row", np.concatenate([part.times for part in parts])),
    }
    if len(parts) > 1:
        labels = [
            name.encode(errors="replace").decode().replace("\0", " ")
            for name in problem.experiments
        ]
        coordinates["experiment"] = ("row", np.repeat(labels, [len(p.times) for p in parts]))
    every_row = xr.Dataset({name: ("row", v) for name, v in columns.items()}, coordinates)
    kept = every_row.isel(row=np.isfinite(values).any(axis=1))
    return kept.assign_coords(row=np.arange(kept.sizes["row"]))


def _replicated(result: PosteriorRecord, observed: "Dataset") -> "Dataset":
    """Laid out as the data are, so that each variable can be set beside its own."""
    import xarray as xr

    size = observed.sizes["row"] * len(result.problem.columns)
    count = min(result.settings["particles"], max(_MOST_REPLICATED // size, _FEWEST_REPLICATES))
    columns = _split(result.problem, *replicates(result, count))
    variables = {name: (_BY_DRAW_AND_ROW, v[None]) for name, v in columns.items()}
    coordinates = {"chain": [0], "draw": np.arange(count), **observed.coords}
    return xr.Dataset(variables, coordinates, observed.attrs)


def _variables(problem: Problem) -> list[_Variable]:
    """A column of which the data censor some values also gets its flags."""
    wanted = {name: (i, False) for i, name in enumerate(problem.columns)}
    for i, name in enumerate(problem.columns):
        if any(part.censoring[:, i].any() for part in problem.spec.experiments):
            wanted.setdefault(f"{name}_censored", (i, True))
    return [_Variable(name, *wanted[key]) for key, name in variable_names(wanted).items()]


def _split(problem: Problem, values: Floats, censoring: Integers) -> dict[str, Any]:
    """Along the last axis."""
    return {
        name: (censoring if is_flag else values)[..., column]
        for name, column, is_flag in _variables(problem)
    }
