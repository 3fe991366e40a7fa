"""A likelihood and a gradient whose batches are shared out, with the values of local ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odevar.base.arrays import Floats, Integers
from odevar.base.runtime.executors import Cluster, recipe
from odevar.definition import Solver
from odevar.engine.engine import TILE, Engine
from odevar.engine.randomness import PARTICLES, filter_jobs
from odevar.native import core
from odevar.spec import ErrorSpec, PriorSpec, ProblemSpec


def distributed_likelihood(
    cluster: Cluster, spec: ProblemSpec, solver: Solver, error: ErrorSpec
) -> Callable[[Floats, int], Floats]:
    made_by = recipe(_local_likelihood, spec, solver, error)

    def evaluate(sets: Floats, key: int) -> Floats:
        parts = cluster.parts(sets.shape[1], 1 if error.kind == PARTICLES else TILE)
        jobs = [(sets[:, first:end], key, first) for first, end in parts]
        return np.concatenate(list(cluster.map(made_by, jobs)))

    return evaluate


def distributed_filters(
    cluster: Cluster, spec: ProblemSpec, priors: Sequence[PriorSpec]
) -> Callable[[tuple[Any, ...], Floats], Floats]:
    made_by = recipe(filter_jobs, spec, priors)

    def run(how: tuple[Any, ...], sets: Floats) -> Floats:
        jobs = [(how, sets[:, first:end], first) for first, end in cluster.parts(sets.shape[1], 1)]
        return np.hstack(list(cluster.map(made_by, jobs)))

    return run


def distributed_gradient(
    cluster: Cluster, spec: ProblemSpec, solver: Solver, error: ErrorSpec
) -> Callable[[Floats], tuple[Floats, Floats]]:
    made_by = recipe(_local_gradient, spec, solver, error)

    def evaluate(sets: Floats) -> tuple[Floats, Floats]:
        jobs = [(sets[:, first:end],) for first, end in cluster.parts(sets.shape[1], TILE)]
        values, slopes, _ = zip(*cluster.map(made_by, jobs), strict=True)
        return np.concatenate(values), np.hstack(slopes)

    return evaluate


def _local_gradient(
    spec: ProblemSpec, solver: Solver, error: ErrorSpec, threads: int
) -> Callable[[Floats], tuple[Floats, Floats, Integers]]:
    return core.Steering(Engine(spec, threads).plan(solver, error), threads).evaluate


def _local_likelihood(
    spec: ProblemSpec, solver: Solver, error: ErrorSpec, threads: int
) -> Callable[[Floats, int, int], Floats]:
    return Engine(spec, threads).likelihood(solver, error).evaluate
