"""A dose or a subject that was not in the fit."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.arrays import Floats
from odevar.base.runtime.seeds import derived_seed
from odevar.definition import Experiment, Problem, Solver
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.timeline import Setting
from odevar.exceptions import InputError

# What fit chose suited the data's experiments, and the new one may ask more.
_RTOL, _MOST_STEPS = 1e-6, 100_000


def problem_for(problem: Problem, experiment: Experiment, t: ArrayLike | None) -> Problem:
    """It holds that experiment alone, under a name that no unknown of the problem carries."""
    if t is None and not experiment.has_data:
        raise InputError("The new experiment has no data to take the times from. Give t.")
    name = "new"
    while name in problem.experiments:
        name += "'"
    return problem.with_experiment(experiment, name)


def new_solver(result: PosteriorRecord) -> Solver:
    solver, given = result.solver, result.problem.solver
    if solver.rtol is not None and not (given and given.rtol):
        solver = dataclasses.replace(solver, rtol=min(solver.rtol, _RTOL))
    if solver.rtol is not None and not (given and given.max_steps):
        solver = dataclasses.replace(solver, max_steps=max(solver.max_steps or 0, _MOST_STEPS))
    return solver


def new_setting(result: PosteriorRecord, problem: Problem, threads: int) -> Setting:
    (name,) = problem.experiments
    return Setting(problem, name, new_solver(result), result.error, threads, given_data=False)


def new_sets(result: PosteriorRecord, problem: Problem, sets: Floats, seed: int) -> Floats:
    """The posterior's `sets`, with the experiment's own unknowns from their priors given those."""
    fitted, count = len(result.problem.priors), sets.shape[1]
    values = dict(zip(result.problem.priors, sets, strict=False))
    rng = np.random.default_rng(derived_seed(seed, "new unknowns"))
    for name, prior in problem.priors.items():
        if name not in values:
            values[name] = prior.draw_given(values, count, rng)
    rows = [*(values[name] for name in problem.priors), *sets[fitted:]]
    return np.array(rows).reshape(len(rows), count)
