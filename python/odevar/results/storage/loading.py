"""Reads a saved result back, trusting nothing in the file."""

import functools
import io
import json
import os
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import choice, positive_integer, shown
from odevar.base.runtime.files import PathLike
from odevar.base.runtime.resources import check_memory
from odevar.definition.documents import error_from_dict, problem_from_dict, solver_from_dict
from odevar.engine.optimiser.record import OptimumRecord
from odevar.engine.simulation.posterior import Origin, PosteriorRecord
from odevar.engine.unknowns import check_error
from odevar.exceptions import InputError
from odevar.results.storage.json_values import from_json
from odevar.results.storage.layout import FORMAT, OPTIMUM_FORMAT, OPTIMUM_MARK, has_broken_seal
from odevar.results.storage.optimum_file import optimum_from

_HDF5_START = b"\x89HDF\r\n\x1a\n"
_FOREIGN = "this is not a result of odevar. Give a file from Result.save or `odevar fit`."
_DAMAGE = (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError, OverflowError)


def read_record(path: PathLike) -> PosteriorRecord | OptimumRecord:
    import h5py

    content = _read(path)
    try:
        if not content.startswith(_HDF5_START):
            raise InputError(_FOREIGN)
        if has_broken_seal(content):
            raise ValueError("its checksum does not match")
        with h5py.File(io.BytesIO(content), "r") as file:
            if OPTIMUM_MARK in file.attrs:
                _check_format(file.attrs, OPTIMUM_MARK, OPTIMUM_FORMAT)
                return optimum_from(json.loads(_array(file, "document").tobytes()))
            _check_format(file.attrs, "odevar_format", FORMAT)
            return _result(file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path}: the file is damaged or incomplete ({str(error)[:200]}). "
            "Copy it again, or repeat the run."
        ) from None


def _read(path: PathLike) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load takes the path of a saved result, not {shown(path)}.")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            start = file.read(len(_HDF5_START))
            if start != _HDF5_START:
                return start
            check_memory(os.fstat(file.fileno()).st_size / 4, "It", "Use a larger machine.")
            return start + file.read()
    except (OSError, ValueError) as error:
        cause = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise InputError(f"Cannot read {path}: {cause}. Give the path of a result.nc.") from None


def _check_format(attributes: Any, mark: str, latest: int) -> None:
    if mark not in attributes:
        raise InputError(_FOREIGN)
    version = int(np.asarray(attributes[mark]).item())
    if version > latest:
        raise InputError(
            f"it has format {version}, from a later odevar, and this one reads up to format "
            f"{latest}. Upgrade odevar."
        )


def _result(file: Any) -> PosteriorRecord:
    saved = json.loads(_array(file, "document").tobytes())
    problem, error = problem_from_dict(saved["problem"]), error_from_dict(saved["error"])
    check_error(problem, error)
    settings, diagnostics = dict(from_json(saved["settings"])), from_json(saved["diagnostics"])
    count = positive_integer(settings["particles"], "The stored number of particles")
    make_sigma = None
    if "sigma" in file:
        rows = sum(len(experiment.data) for experiment in problem.experiments.values())
        sigma = _floats(file, "sigma", (count, rows, len(problem.spec.experiments[0].rhs)))
        make_sigma = functools.partial(np.asarray, sigma)

    def draws(group: str, variables: Any, names: Any) -> dict[str, Floats]:
        return {name: _floats(file, f"{group}/{variables[name]}", (1, count))[0] for name in names}

    evidence_error = from_json(saved["log_evidence_error"])
    return PosteriorRecord(
        method=choice(saved["method"], "The stored method", ("fit", "particle_filter")),
        problem=problem,
        solver=solver_from_dict(saved["solver"]),
        error=error,
        settings=settings,
        draws=draws("posterior", saved["draws"], problem.priors),
        error_draws=draws("sample_stats", saved["error_draws"], error.hyperpriors()),
        log_evidence=float(from_json(saved["log_evidence"])),
        log_evidence_error=None if evidence_error is None else float(evidence_error),
        diagnostics=dict(diagnostics),
        _make_sigma=make_sigma,
        _origin=Origin(*(str(saved["origin"][key]) for key in Origin._fields)),
    )


def _floats(file: Any, name: str, shape: tuple[int, ...]) -> Floats:
    if file[name].shape != shape:
        raise ValueError(f"{name} has shape {file[name].shape}, not {shape}")
    return np.asarray(_array(file, name), dtype=np.float64)


def _array(file: Any, name: str) -> Any:
    stored = file[name]
    if stored.dtype.kind not in "fiu" or stored.external or stored.is_virtual:
        raise ValueError(f"{name} is not an array of numbers within the file")
    check_memory(stored.size, f"Its variable {shown(name)}", "Use a larger machine.")
    return stored[()]
