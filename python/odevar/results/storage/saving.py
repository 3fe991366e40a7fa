"""A Result as a file that holds ArviZ's groups and the problem."""

import io
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from odevar.base.runtime.files import PathLike, atomic_write
from odevar.definition.documents import error_to_dict, problem_to_dict, solver_to_dict
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.results.storage.groups import stored_groups
from odevar.results.storage.json_values import to_json
from odevar.results.storage.layout import FORMAT, seal, variable_names
from odevar.results.storage.origin import origin_of

if TYPE_CHECKING:
    from xarray import Dataset

# Draws times rows. The pointwise log likelihood can be computed again from a loaded result.
_MOST_STORED_POINTWISE = 10_000_000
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
    tree = xr.DataTree.from_dict({"/": root, **stored_groups(result, pointwise=is_small)})
    content, encoding = io.BytesIO(), {"/": dict.fromkeys(root.data_vars, _COMPRESSED)}
    tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    return content.getvalue() + seal(content.getvalue())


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
