"""The likelihood of each experiment by itself, at values of its own."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.definition import Solver
from odevar.native import core
from odevar.runtime.executors import Cluster, recipe
from odevar.spec import OPERATIONS, ErrorSpec, ExperimentSpec, ProblemSpec

_PARAMETER = OPERATIONS.index("parameter")

_Evaluate = Callable[[int, int, Floats], Floats]  # of the solver, the first experiment, and sets


def separate_likelihoods(
    spec: ProblemSpec,
    rows: NDArray[np.intp],
    solvers: Sequence[Solver],
    error: ErrorSpec,
    threads: int,
    cluster: Cluster | None = None,
) -> list[Callable[[Floats], Floats]]:
    """For each solver, a function from (experiments, unknowns, sets) to (experiments, sets).

    `rows` is (experiments, unknowns): the problem's parameters that each is given. The error
    model's own unknown, if it has one, comes after them.
    """
    specs = [
        ProblemSpec(len(given), (renumbered(experiment, given),))
        for experiment, given in zip(spec.experiments, rows, strict=True)
    ]
    # Made in any case, so that a mistake in the input is not blamed on a worker.
    evaluate = _local(specs, solvers, error, threads)
    if cluster is not None:
        evaluate = _shared_out(cluster, recipe(_local, specs, solvers, error), len(specs))
    return [functools.partial(evaluate, which, 0) for which in range(len(solvers))]


def _local(
    specs: Sequence[ProblemSpec], solvers: Sequence[Solver], error: ErrorSpec, threads: int
) -> _Evaluate:
    problems = [core.Problem(spec) for spec in specs]
    plans = [tuple(core.Plan(each, solver, error) for each in problems) for solver in solvers]

    @functools.cache
    def part(which: int, first: int, count: int) -> core.SeparateLikelihoods:
        return core.SeparateLikelihoods(plans[which][first : first + count], threads)

    return lambda which, first, sets: part(which, first, len(sets)).evaluate(sets)


def _shared_out(cluster: Cluster, made_by: bytes, experiments: int) -> _Evaluate:
    parts = min(cluster.workers, experiments)
    edges = list(itertools.pairwise(part * experiments // parts for part in range(parts + 1)))

    def evaluate(which: int, _: int, sets: Floats) -> Floats:
        jobs = [(which, first, sets[first:end]) for first, end in edges]
        return np.concatenate(list(cluster.map(made_by, jobs)))

    return evaluate


def renumbered(experiment: ExperimentSpec, given: NDArray[np.intp]) -> ExperimentSpec:
    nodes, places = experiment.graph.nodes.copy(), {row: i for i, row in enumerate(given.tolist())}
    is_parameter = nodes[:, 0] == _PARAMETER
    nodes[is_parameter, 1] = [places[row] for row in nodes[is_parameter, 1].tolist()]
    graph = dataclasses.replace(experiment.graph, nodes=nodes)
    return dataclasses.replace(experiment, graph=graph)
