"""Reads the sampler's states of checkpoint format 1.

The fingerprint of that format is a hash of the spec as it was then, so one that differs does not
prove a change. Computing the stored numbers again does.
"""

import dataclasses
import json
from collections.abc import Mapping

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.checkpoint_file import State
from odevar.definition import ErrorModel, Problem, Solver
from odevar.engine.engine import Engine
from odevar.engine.fitter import sweep_key
from odevar.engine.solver_choice import is_complete
from odevar.engine.unknowns import Priors
from odevar.spec import ErrorSpec

_ROUNDING = 1e-9


def agree(stored: Floats, again: Floats) -> bool:
    return bool(np.allclose(stored, again, rtol=_ROUNDING, atol=_ROUNDING))


def are_runs_of(
    problem: Problem, error: ErrorModel, engine: Engine, seed: int, states: Mapping[str, State]
) -> bool:
    priors = [*problem.priors.values(), *error.hyperpriors().values()]
    # The first run is the fit's own. Those of its checks come later.
    for label, state in list(states.items())[:1]:
        run = json.loads(label)
        solver, spec = Solver(**run["solver"]), ErrorSpec(**run["error"])
        if run["priors"] != len(problem.priors) + spec.inferred or not _suits(problem, solver):
            return False
        sets = state["values"].reshape(run["priors"], -1)
        values, log_prior = Priors(priors[: len(sets)]).constrained(
            state["free"].reshape(sets.shape)
        )
        if not (agree(sets, values) and agree(state["log_prior"], log_prior)):
            return False
        key = sweep_key(seed, int(state["sweeps"]) - 1)
        stored, again = state["log_likelihood"], engine.likelihood(solver, spec).evaluate(sets, key)
        with np.errstate(invalid="ignore"):
            gaps = np.abs(stored - again) - _ROUNDING * (1 + np.abs(stored))
            if error.has_random_sigma:
                # Only the particles that the last sweep moved hold its estimate.
                return bool(np.any(gaps < 0))
            if solver.rtol is None:
                return bool(np.mean(gaps < 0) > 0.5)
            # Adaptive steps may now fall elsewhere, which matters less than a looser tolerance.
            looser = dataclasses.replace(solver, rtol=min(10 * solver.rtol, 0.5))
            slack = np.abs(engine.likelihood(looser, spec).evaluate(sets, key) - again)
            return bool(np.mean(gaps < 3 * np.median(slack[np.isfinite(slack)])) > 0.5)
    return False


def _suits(problem: Problem, solver: Solver) -> bool:
    if problem.solver is None or not is_complete(problem.solver):
        return solver.step is None
    return solver == dataclasses.replace(
        problem.solver, method=problem.solver.method or solver.method
    )
