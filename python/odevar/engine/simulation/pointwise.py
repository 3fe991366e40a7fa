"""Each row's log likelihood, for cross-validation."""

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.resources import check_memory
from odevar.engine.engine import Engine
from odevar.engine.simulation.posterior import PosteriorRecord, parameter_sets, threads_for

# In the mean total log likelihood: twice what fit aims for when it chooses the solver.
_NEGLIGIBLE_GAP = 0.1
_PROBE_SETS = 64
_RTOL = 1e-9
# The stiff method's low order makes each digit dear. Too few would show as a gap.
_STIFF_RTOL = 1e-6


def pointwise_log_likelihood(result: PosteriorRecord) -> Floats | None:
    if result.error.has_random_sigma or result.error.follows_chaos or result.problem.spec.is_random:
        return None
    spec, sets = result.problem.spec, parameter_sets(result)
    engine, solver = Engine(spec, threads_for(result)), result.solver
    stiff = solver.method == "rosenbrock"
    rtol = max(min(_STIFF_RTOL if stiff else _RTOL, (solver.rtol or 1.0) / 10), 1e-13)
    if result.error.counts_error:
        # An accurate solver stands in, if its likelihood is as good as the same as the fit's own.
        some = sets[:, :_PROBE_SETS]
        own = engine.likelihood(solver, result.error.spec()).evaluate(some)
        gaps = np.abs(own - engine.accurate_log_likelihood(some, rtol, stiff))
        if not gaps.mean() < _NEGLIGIBLE_GAP:
            return None
    check_memory(
        2 * engine.rows * sets.shape[1],
        f"The log likelihood of {engine.rows:,} rows at {sets.shape[1]:,} draws",
        "Fit with fewer particles.",
    )
    has_data = np.concatenate([np.isfinite(each.values).any(axis=1) for each in spec.experiments])
    if result.error.counts_error:
        values = engine.accurate_log_likelihood(sets, rtol, stiff, by_row=True)
    else:
        values = engine.likelihood(solver).pointwise(sets)
    return np.asarray(values[has_data].T)
