"""Reads the sampler's states of checkpoint formats 1 and 2.

Their fingerprint is a hash of the spec as it was made then, so one that differs does not
prove a change. Computing the stored numbers again does.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odevar.base.arrays import Floats
from odevar.base.runtime.checkpoint_file import State
from odevar.definition import ErrorModel, Prior, Problem, Solver
from odevar.engine.engine import Engine
from odevar.engine.fitter import PARTICLE_UNIT, sweep_key
from odevar.engine.samplers.earlier import chains_of
from odevar.engine.solver_choice import is_complete
from odevar.engine.unknowns import Priors
from odevar.spec import ErrorSpec

_ROUNDING = 1e-9
_IMPOSSIBLE = -1e99  # A population's chains held -1e100 for a failed solve.


def agree(stored: Floats, again: Floats) -> bool:
    return bool(np.allclose(stored, again, rtol=_ROUNDING, atol=_ROUNDING))


def are_runs_of(
    problem: Problem,
    error: ErrorModel,
    engine: Engine,
    version: int,
    seed: int,
    states: Mapping[str, State],
) -> bool:
    priors = [*problem.priors.values(), *error.hyperpriors().values()]
    runs = [each for each in states.items() if np.any(_solved(each[1].get("log_likelihood", [])))]
    modes = [each for each in states.items() if len(each[1].get("numbers", ())) > 1]
    # The first is the fit's own. Those of its checks come later.
    for label, state in (modes + runs if error.has_random_sigma else runs + modes)[:1]:
        run = json.loads(label)
        solver, spec = Solver(**run["solver"]), ErrorSpec(**run["error"])
        if run["priors"] != len(problem.priors) + spec.inferred or not _suits(problem, solver):
            return False
        if "numbers" in state:  # They were climbed with no randomness.
            spec = ErrorSpec() if error.has_random_sigma else spec
            sets, stored = _of_modes(state, priors[: len(problem.priors) + spec.inferred])
        elif "table" in state:
            sets, stored = _of_chains(state, problem)
        else:
            sets, stored = _of_particles(state, priors[: run["priors"]])
        key = sweep_key(seed, max(int(state.get("sweeps", 0)) - 1, 0))
        again = engine.likelihood(solver, spec).evaluate(sets, key)
        with np.errstate(invalid="ignore"):
            gaps = (np.abs(stored - again) - _ROUNDING * (1 + np.abs(stored)))[_solved(stored)]
            if spec.kind == "markov":
                # Only the particles that the last sweep moved hold its estimate.
                return bool(np.any(gaps < 0))
            if version == 1 and solver.rtol is not None:
                # Adaptive steps may now fall elsewhere, which matters less than a looser tolerance.
                looser = dataclasses.replace(solver, rtol=min(10 * solver.rtol, 0.5))
                slack = np.abs(engine.likelihood(looser, spec).evaluate(sets, key) - again)
                gaps -= 3 * np.median(slack[np.isfinite(slack)])
            return bool(2 * np.count_nonzero(gaps < 0) > gaps.size)
    return False


def _solved(log_likelihoods: ArrayLike) -> NDArray[np.bool_]:
    return np.greater(log_likelihoods, _IMPOSSIBLE)


def _of_particles(state: State, priors: Sequence[Prior]) -> tuple[Floats, Floats]:
    """Like the next two: sets, and what are their log likelihoods if the priors are the same."""
    sets = state["values"].reshape(len(priors), -1)
    values, log_prior = Priors(priors).constrained(state["free"].reshape(sets.shape))
    if not (agree(sets, values) and agree(state["log_prior"], log_prior)):
        return sets, np.full(sets.shape[1], np.nan)
    return sets, state["log_likelihood"]


def _of_modes(state: State, priors: Sequence[Prior]) -> tuple[Floats, Floats]:
    """Each has its height, mass, free coordinates and covariance. The last number is a verdict."""
    size = len(priors)
    modes = state["numbers"][:-1].reshape(-1, 2 + size + size**2).repeat(PARTICLE_UNIT, axis=0)
    sets, log_prior = Priors(priors).constrained(np.ascontiguousarray(modes[:, 2 : 2 + size].T))
    return sets, modes[:, 0] - log_prior


def _of_chains(state: State, problem: Problem) -> tuple[Floats, Floats]:
    """Their log priors are those of each value, its log or its logit, as its bounds suggest."""
    (sets, log_priors), stored = chains_of(state, problem)
    values = dict(zip(problem.priors, sets, strict=True))
    for prior, x, former in zip(problem.priors.values(), sets, log_priors, strict=True):
        ends = [end for end in (prior.spec.low, prior.spec.high) if np.isfinite(end)]
        slope = np.prod([abs(x - end) for end in ends], axis=0) / (np.ptp(ends or [0]) or 1)
        parents = {name: values[name] for name in prior.parents}
        with np.errstate(all="ignore"):
            stored = stored + former - prior.log_density(x, parents) - np.log(slope)
    return np.ascontiguousarray(sets), stored


def _suits(problem: Problem, solver: Solver) -> bool:
    if problem.solver is None or not is_complete(problem.solver):
        return solver.step is None
    return solver == dataclasses.replace(
        problem.solver, method=problem.solver.method or solver.method
    )
