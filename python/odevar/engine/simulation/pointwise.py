"""Each row's and each value's log likelihood, for cross-validation."""

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.base.runtime.resources import check_memory
from odevar.definition import NoError
from odevar.engine.densities import log_densities
from odevar.engine.engine import Engine
from odevar.engine.simulation.paths import Paths
from odevar.engine.simulation.posterior import PosteriorRecord, parameter_sets, threads_for

# In the mean total log likelihood: twice what fit aims for when it chooses the solver.
_NEGLIGIBLE_GAP = 0.1
_PROBE_SETS = 64
_RTOL = 1e-9
# The stiff method's low order makes each digit dear. Too few would show as a gap.
_STIFF_RTOL = 1e-6


def pointwise_log_likelihood(result: PosteriorRecord) -> Floats | None:
    """As (draws, rows that hold data)."""
    if result.error.has_random_sigma or result.error.follows_chaos or result.problem.spec.is_random:
        return None
    sets, engine = parameter_sets(result), Engine(result.problem.spec, threads_for(result))
    if result.error.counts_error:
        # An accurate solver stands in, if its likelihood is as good as the same as the fit's own.
        some = sets[:, :_PROBE_SETS]
        own = engine.likelihood(result.solver, result.error.spec()).evaluate(some)
        gaps = np.abs(own - engine.accurate_log_likelihood(some, *_accuracy(result)))
        if not gaps.mean() < _NEGLIGIBLE_GAP:
            return None
    _check_room(engine.rows, "rows", sets)
    if result.error.counts_error:
        values = engine.accurate_log_likelihood(sets, *_accuracy(result), by_row=True)
    else:
        values = engine.likelihood(result.solver).pointwise(sets)
    return np.asarray(values[_is_present(result).any(axis=0)].T)


def shares_by_column(result: PosteriorRecord, by_row: Floats) -> Floats:
    """Each value's share of `pointwise_log_likelihood`, as (columns, draws, rows). 0 if missing.

    Values with correlated noise have no shares, and each is given its whole row's.
    """
    spec, is_present, sets = result.problem.spec, _is_present(result), parameter_sets(result)
    rows = is_present.any(axis=0)
    _check_room(is_present[:, rows].size, "values", sets)
    if is_present.sum() == rows.sum() or spec.experiments[0].covariance is not None:
        return np.where(is_present[:, None, rows], by_row, 0)
    paths = Paths(spec, [result.solver], NoError(), threads_for(result))
    shares = np.empty((len(is_present), *by_row.shape))
    for part, _ in paths.batches(sets.shape[1], 0):
        own = sets[: spec.parameters, part]
        if result.error.counts_error:
            x = paths.accurate(own, _accuracy(result)[0])
        else:
            x = paths.uncorrected(own)
        found = np.where(is_present[..., None], log_densities(paths.engine, own, x), 0)
        shares[:, part] = found[:, rows].swapaxes(1, 2)
    return shares


def _accuracy(result: PosteriorRecord) -> tuple[float, bool]:
    """The rtol of the solver that stands in, and whether it starts with the stiff method."""
    stiff = result.solver.method == "rosenbrock"
    return max(min(_STIFF_RTOL if stiff else _RTOL, (result.solver.rtol or 1.0) / 10), 1e-13), stiff


def _is_present(result: PosteriorRecord) -> NDArray[np.bool_]:
    """As (columns, rows)."""
    return np.concatenate([np.isfinite(each.values) for each in result.problem.spec.experiments]).T


def _check_room(count: int, kind: str, sets: Floats) -> None:
    check_memory(
        2 * count * sets.shape[1],
        f"The log likelihood of {count:,} {kind} at {sets.shape[1]:,} draws",
        "Fit with fewer particles.",
    )
