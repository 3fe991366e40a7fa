"""A best fit as a netCDF file that holds one JSON document."""

import io
import json
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import choice, positive_integer
from odevar.base.version import VERSION
from odevar.definition import Problem, documents
from odevar.definition.population import has_random_effects
from odevar.engine.objectives import OBJECTIVES
from odevar.engine.optimiser.exploring import examination
from odevar.engine.optimiser.record import (
    APPROXIMATIONS,
    Examination,
    Mode,
    OptimumRecord,
    ProfileRecord,
    by_name,
    estimated,
    estimated_quantities,
)
from odevar.engine.unknowns import check_error
from odevar.results.storage.json_values import from_json, to_json
from odevar.results.storage.layout import OPTIMUM_FORMAT, OPTIMUM_MARK, seal


def optimum_content(optimum: OptimumRecord) -> bytes:
    import xarray as xr

    def in_order(named: dict[str, Any]) -> Any:
        return to_json(np.array(list(named.values())))

    document = {
        "version": VERSION,
        "problem": documents.problem_to_dict(optimum.problem),
        "solver": documents.solver_to_dict(optimum.solver),
        "error": documents.error_to_dict(optimum.error),
        "objective": optimum.objective,
        "approximation": optimum.approximation,
        "sampling": optimum.samples
        and [optimum.samples, optimum._gain, optimum.ofv_error, *optimum._reference],
        "ofv_error": optimum.ofv_error,
        "seed": optimum.seed,
        "names": list(optimum.params),
        "start_params": in_order(optimum.start_params),
        "starts": to_json(optimum.starts),
        "heights": to_json(optimum.heights),
        "sd": in_order(optimum.sd),
        "sd_alone": in_order(optimum._sd_alone),
        "correlation": to_json(optimum.correlation),
        "converged": optimum.converged,
        "warnings": optimum.warnings,
        "examination": _examination_to_dict(optimum),
        "profiles": [_profile_to_dict(profile) for profile in optimum._profiles.values()],
    }
    text = np.frombuffer(json.dumps(document, allow_nan=False).encode("ascii"), np.uint8)
    root = xr.Dataset({"document": ("document_byte", text)}, attrs={OPTIMUM_MARK: OPTIMUM_FORMAT})
    content = io.BytesIO()
    root.to_netcdf(content, engine="h5netcdf", encoding={"document": {"zlib": True}})
    return content.getvalue() + seal(content.getvalue())


def optimum_from(saved: dict[str, Any]) -> OptimumRecord:
    problem = documents.problem_from_dict(saved["problem"])
    error, names = documents.error_from_dict(saved["error"]), list(problem.priors)
    check_error(problem, error)
    if saved["names"] != names:
        raise ValueError("its names are not the problem's unknowns")
    count = len(from_json(saved["starts"]))
    size = len(estimated(problem))

    def array(key: str, *shape: int) -> Floats:
        return _array(saved[key], *shape)

    ends, starts = array("start_params", len(names), count), array("starts", count)
    optimum = OptimumRecord(
        problem=problem,
        solver=documents.solver_from_dict(saved["solver"]),
        error=error,
        objective=choice(saved["objective"], "The stored objective", OBJECTIVES),
        seed=positive_integer(saved["seed"], "The stored seed", minimum=0),
        params=by_name(problem, ends[:, 0]),
        sd=by_name(problem, array("sd", len(names))),
        correlation=array("correlation", size, size),
        log_likelihood=float(starts[0]),
        starts=starts,
        start_params=dict(zip(names, ends, strict=True)),
        heights=array("heights", count),
        converged=bool(saved["converged"]),
        warnings=[str(warning) for warning in saved["warnings"]],
        _sd_alone=by_name(problem, array("sd_alone", len(names))),
    )
    if has_random_effects(problem):  # before format 3, Laplace's was the only approximation
        approximation = saved.get("approximation", "laplace")
        optimum.approximation = choice(approximation, "The stored approximation", APPROXIMATIONS)
    optimum.ofv_error = float(_array([saved.get("ofv_error", 0.0)], 1)[0])
    if optimum.approximation == "importance":
        optimum.samples = positive_integer(
            saved["sampling"][0], "The stored samples", maximum=2**16
        )
        optimum._gain, optimum.ofv_error = _array(saved["sampling"][1:3], 2).tolist()
        optimum._reference = tuple(_array(saved["sampling"][3:], size).tolist())
    if "examination" in saved:  # format 1 has neither
        optimum._examination = _examination_from(saved["examination"], optimum)
        profiles = (_profile_from(each, problem) for each in saved["profiles"])
        optimum._profiles = {profile.name: profile for profile in profiles}
    return optimum


def _array(saved: Any, *shape: int) -> Floats:
    return np.asarray(from_json(saved), dtype=np.float64).reshape(shape)


def _examination_to_dict(optimum: OptimumRecord) -> dict[str, Any]:
    seen = examination(optimum)
    is_reported = np.array_equal(seen.correlation, optimum.correlation)
    modes = [[*mode.params.values(), mode.log_likelihood, mode.height] for mode in seen.modes]
    return {
        "modes": to_json(modes),
        "sd": to_json(seen.sd),
        "sd_alone": to_json(seen.sd_alone),
        "correlation": None if is_reported else to_json(seen.correlation),
        "quantity_sd": to_json([*seen.quantity_sd.values()]),
        "falls": to_json(seen.falls),
        "limited": seen.limited,
    }


def _examination_from(saved: dict[str, Any], optimum: OptimumRecord) -> Examination:
    size, quantities = len(optimum.correlation), estimated_quantities(optimum.problem)
    modes = [
        Mode(dict(zip(optimum.params, values, strict=True)), log_likelihood, height)
        for *values, log_likelihood, height in _array(
            saved["modes"], -1, len(optimum.params) + 2
        ).tolist()
    ]
    if not modes:
        raise ValueError("it has no mode")
    correlation = saved["correlation"]
    return Examination(
        modes=modes,
        sd=_array(saved["sd"], size),
        sd_alone=_array(saved["sd_alone"], size),
        correlation=optimum.correlation if correlation is None else _array(correlation, size, size),
        quantity_sd=dict(zip(quantities, _array(saved["quantity_sd"], -1).tolist(), strict=True)),
        falls=_array(saved["falls"], size, 2),
        limited=[
            choice(name, "A stored name", optimum.params) for name in saved.get("limited", [])
        ],
    )


def _profile_to_dict(profile: ProfileRecord) -> dict[str, Any]:
    rows = [profile.values, profile.log_likelihood, profile.fall, *profile.params.values()]
    return {
        "name": profile.name,
        "table": to_json(np.array(rows)),
        "stoppers": profile._stoppers,
        "is_lost": profile._is_lost,
    }


def _profile_from(saved: dict[str, Any], problem: Problem) -> ProfileRecord:
    values, log_likelihood, fall, *params = _array(saved["table"], 3 + len(problem.priors), -1)
    stoppers, (is_lost_below, is_lost_above) = saved["stoppers"], saved["is_lost"]
    if not np.isfinite(fall).any() or len(stoppers) not in (0, len(values)):
        raise ValueError("a profile is incomplete")
    return ProfileRecord(
        name=choice(saved["name"], "A stored profile", [*problem.priors, *problem.derived_names]),
        values=values,
        log_likelihood=log_likelihood,
        fall=fall,
        params=dict(zip(problem.priors, params, strict=True)),
        _stoppers=tuple(map(str, stoppers)),
        _is_lost=(bool(is_lost_below), bool(is_lost_above)),
    )
