"""Each experiment as a problem by itself, and the solves of such subjects on a cluster."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.base.runtime.executors import Cluster, recipe
from odevar.definition import Solver
from odevar.native import core
from odevar.spec import OPERATIONS, ErrorSpec, ExperimentSpec, ProblemSpec

_PARAMETER = OPERATIONS.index("parameter")

SubjectJobs = Sequence[
    tuple[Floats, int]
]  # for each subject, its sets and the size of their groups


def distributed_subjects(
    cluster: Cluster, specs: Sequence[ProblemSpec], solver: Solver, error: ErrorSpec
) -> Callable[[SubjectJobs], list[Floats]]:
    made_by, edges = recipe(_local, specs, solver, error), cluster.parts(len(specs))

    def answer(jobs: SubjectJobs) -> list[Floats]:
        shares = [(first, jobs[first:end]) for first, end in edges]
        return list(itertools.chain.from_iterable(cluster.map(made_by, shares)))

    return answer


def _local(
    specs: Sequence[ProblemSpec], solver: Solver, error: ErrorSpec, threads: int
) -> Callable[[int, SubjectJobs], list[Floats]]:
    @functools.cache
    def part(first: int, count: int) -> core.SubjectSolver:
        return core.SubjectSolver(specs[first : first + count], solver, error, threads)

    return lambda first, jobs: part(first, len(jobs)).answer(jobs)


def renumbered(experiment: ExperimentSpec, given: NDArray[np.intp]) -> ExperimentSpec:
    nodes, places = experiment.graph.nodes.copy(), {row: i for i, row in enumerate(given.tolist())}
    is_parameter = nodes[:, 0] == _PARAMETER
    nodes[is_parameter, 1] = [places[row] for row in nodes[is_parameter, 1].tolist()]
    graph = dataclasses.replace(experiment.graph, nodes=nodes)
    return dataclasses.replace(experiment, graph=graph)
