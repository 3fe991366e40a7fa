"""A Result as ArviZ's groups, and as a file that holds those and the problem."""

import io
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from odevar.base.arrays import Floats, Integers
from odevar.base.runtime.files import PathLike, atomic_write
from odevar.definition import Problem
from odevar.definition.documents import error_to_dict, problem_to_dict, solver_to_dict
from odevar.engine.simulation.pointwise import pointwise_log_likelihood
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.replicates import replicates
from odevar.exceptions import InputError
from odevar.results.storage.json_values import to_json
from odevar.results.storage.layout import FORMAT, seal, variable_names
from odevar.results.storage.origin import origin_of

if TYPE_CHECKING:
    from xarray import Dataset

# Draws times rows. The pointwise log likelihood can be computed again from a loaded result.
_MOST_STORED_POINTWISE = 10_000_000
_MOST_REPLICATED, _FEWEST_REPLICATES = 25_000_000, 100  # numbers, and draws
_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": True}


def save(result: PosteriorRecord, path: PathLike) -> None:
    """Writes netCDF that `ov.load` and `arviz.from_netcdf` read. A failure leaves `path` alone."""
    with atomic_write(path) as temporary:
        temporary.write_bytes(file_content(result))


def file_content(result: PosteriorRecord) -> bytes:
    """Made in memory, because HDF5 does not survive a full disk cleanly."""
    import xarray as xr

    rows = sum(len(experiment.data) for experiment in result.problem.experiments.values())
    is_small = result.settings["particles"] * rows <= _MOST_STORED_POINTWISE
    root = _root(result)
    tree = xr.DataTree.from_dict({"/": root, **_groups(result, pointwise=is_small)})
    content, encoding = io.BytesIO(), {"/": dict.fromkeys(root.data_vars, _COMPRESSED)}
    tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    return content.getvalue() + seal(content.getvalue())


def to_arviz(result: PosteriorRecord) -> Any:
    """The file's groups, and replicates of the data."""
    try:
        import arviz
    except ImportError:
        raise InputError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
    import xarray as xr

    groups = _groups(result, pointwise=True)
    groups["posterior_predictive"] = _replicated(result, groups["observed_data"])
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _root(result: PosteriorRecord) -> "Dataset":
    import xarray as xr

    document = {
        "method": result.method,
        "origin": origin_of(result)._asdict(),
        "problem": problem_to_dict(result.problem),
        "solver": solver_to_dict(result.solver),
        "error": error_to_dict(result.error),
        "draws": variable_names(result.draws),
        "error_draws": variable_names(result.error_draws),
        "settings": to_json(result.settings),
        "log_evidence": to_json(result.log_evidence),
        "log_evidence_error": to_json(result.log_evidence_error),
        "diagnostics": to_json(result.diagnostics),
    }
    text = json.dumps(document, allow_nan=False).encode("ascii")
    variables: dict[str, Any] = {"document": ("document_byte", np.frombuffer(text, np.uint8))}
    if result._filter_sigma is not None:
        # Only this release could make it again from the seed.
        variables["sigma"] = (("sigma_draw", "sigma_row", "sigma_state"), result._filter_sigma)
    return xr.Dataset(variables, attrs={"odevar_format": FORMAT})


def _groups(result: PosteriorRecord, pointwise: bool) -> "dict[str, Dataset]":
    import xarray as xr

    samples = {"chain": [0], "draw": np.arange(result.settings["particles"])}
    observed = _observed(result.problem)
    groups = {"posterior": xr.Dataset(_by_draw(result.draws), samples), "observed_data": observed}
    if result.error_draws:
        groups["sample_stats"] = xr.Dataset(_by_draw(result.error_draws), samples)
    if pointwise and (values := pointwise_log_likelihood(result)) is not None:
        by_row = {"y": (("chain", "draw", "row"), values[None])}
        groups["log_likelihood"] = xr.Dataset(by_row, samples | {"row": observed["row"].values})
    version = origin_of(result).version
    for group in groups.values():
        group.attrs |= {"inference_library": "odevar", "inference_library_version": version}
    return groups


def _by_draw(draws: Mapping[str, Floats]) -> dict[str, Any]:
    names = variable_names(draws)
    return {names[name]: (("chain", "draw"), values[None]) for name, values in draws.items()}


def _observed(problem: Problem) -> "Dataset":
    """The rows that hold data, experiment by experiment, each in order of time."""
    import xarray as xr

    parts = problem.spec.experiments
    values = np.concatenate([part.values for part in parts])
    columns = _by_column(problem, values, np.concatenate([part.censoring for part in parts]))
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
    columns = _by_column(result.problem, *replicates(result, count))
    variables = {name: (("chain", "draw", "row"), v[None]) for name, v in columns.items()}
    coordinates = {"chain": [0], "draw": np.arange(count), **observed.coords}
    return xr.Dataset(variables, coordinates, observed.attrs)


def _by_column(problem: Problem, values: Floats, censoring: Integers) -> dict[str, Any]:
    """Splits the last axis. A column of which the data censor some values also gets its flags."""
    columns: dict[str, Any] = {name: values[..., i] for i, name in enumerate(problem.columns)}
    for i, name in enumerate(problem.columns):
        if any(part.censoring[:, i].any() for part in problem.spec.experiments):
            columns.setdefault(f"{name}_censored", censoring[..., i])
    names = variable_names(columns)
    return {names[name]: column for name, column in columns.items()}
