"""Runs the particle filter over a grid of Gamma shapes and scales, a batch at a time."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any

import numpy as np

from odevar.base.arrays import Floats, Integers
from odevar.base.runtime.checkpoint import Checkpoint
from odevar.base.runtime.checkpoint_file import State
from odevar.base.runtime.executors import Cluster, recipe
from odevar.definition import Problem, Solver
from odevar.engine.engine import Engine
from odevar.engine.failures import describe_failure
from odevar.engine.samplers.filter_runs import filter_solver, initial_sets
from odevar.engine.samplers.former_runs import agree
from odevar.engine.samplers.ridge import climb, filters_to_climb
from odevar.spec import ErrorSpec, FilterSpec, ProblemSpec

# Long enough that threads seldom wait for a batch's last point, short enough for a progress bar.
_BATCH_SECONDS = 0.7

_Batch = tuple[Integers, Floats, Floats]  # rows of the grid, their shapes and their scales
_Evaluated = tuple[Integers, Floats, float]  # the rows, their log evidence and the seconds taken


@dataclasses.dataclass(frozen=True)
class Filters:
    """What the filters of all points have in common. It travels to workers."""

    spec: ProblemSpec
    solver: Solver
    error: ErrorSpec
    sets: Floats
    settings: FilterSpec

    def evaluator(self, threads: int) -> Callable[[Integers, Floats, Floats], _Evaluated]:
        grid = Engine(self.spec, threads).grid(self.sets, self.solver, self.error, self.settings)

        def evaluate(rows: Integers, shapes: Floats, scales: Floats) -> _Evaluated:
            start = time.perf_counter()
            values = grid(shapes, scales)
            return rows, values, time.perf_counter() - start

        return evaluate


class Grid:
    """The points, as rows of `width` scales for one shape. NaN marks those still to do."""

    def __init__(self, shapes: Floats, scales: Floats, width: int) -> None:
        self._shapes = np.repeat(shapes, scales.shape[1] // width)
        self._scales = scales.reshape(-1, width)
        self.values = np.full(self._scales.shape, np.nan)
        self._rows_in_time = 1.0

    def fill(
        self,
        filters: Filters,
        cluster: Cluster | None,
        threads: int,
        checkpoint: Checkpoint,
        show: Callable[[float], None],
        adaptive: bool = False,
        part: slice = slice(None),
    ) -> None:
        """An `adaptive` search needs a width of 1, and leaves most points NaN.

        Any other fills the rows in `part`.
        """
        checkpoint.restore("grid", self._resume)
        own = np.arange(len(self.values), dtype=np.int32)[part]
        total = filters_to_climb(own.size) if adaptive else own.size

        def evaluate(wanted: Integers) -> Floats:
            with contextlib.closing(self._evaluated(wanted, filters, cluster, threads)) as batches:
                for rows, values, seconds in batches:
                    self.values[rows] = values
                    # Points that lose their particles early are quick, so batches grow gradually.
                    self._rows_in_time = rows.size * min(_BATCH_SECONDS / max(seconds, 1e-6), 3)
                    self.record_in(checkpoint)
                    show(np.count_nonzero(~np.isnan(self.values[part, 0])) / total)
            return np.asarray(self.values[wanted, 0])

        if adaptive:
            climb(self._shapes, self._scales[:, 0], evaluate)
        else:
            evaluate(own)

    def record_in(self, checkpoint: Checkpoint) -> None:
        checkpoint.record("grid", {"log_evidence": self.values.reshape(-1)})

    def is_source_of(self, filters: Filters, threads: int, states: Mapping[str, State]) -> bool:
        """Whether a checkpoint's best point has the same value here."""
        stored = states["grid"]["log_evidence"].reshape(self.values.shape)
        rows = np.array([np.nanargmax(stored) // stored.shape[1]], dtype=np.int32)
        _, again, _ = filters.evaluator(threads)(rows, self._shapes[rows], self._scales[rows])
        return agree(stored[rows], again)

    def _resume(self, state: Any) -> None:
        self.values[:] = state["log_evidence"].reshape(self.values.shape)

    def _evaluated(
        self, wanted: Integers, filters: Filters, cluster: Cluster | None, threads: int
    ) -> Generator[_Evaluated, None, None]:
        # Made here in any case, so that a mistake in the input is not blamed on a worker.
        evaluate = filters.evaluator(threads)
        if cluster is None:
            return (evaluate(*batch) for batch in self._batches(wanted, threads, shares=1))
        batches = self._batches(wanted, cluster.threads or threads, shares=2 * cluster.workers)
        return cluster.map(recipe(filters.evaluator), batches)

    def _batches(self, wanted: Integers, threads: int, shares: int) -> Iterator[_Batch]:
        """Each has as many rows for every thread, and at most one share of what is left."""
        left = wanted[np.isnan(self.values[wanted]).any(axis=1)]
        while left.size:
            count = min(self._rows_in_time, left.size / shares)
            rows, left = np.split(left, [threads * int(np.ceil(count / threads))])
            yield rows, self._shapes[rows], self._scales[rows]


def filters_for(
    problem: Problem, engine: Engine, error: ErrorSpec, settings: FilterSpec
) -> Filters:
    sets = initial_sets(problem, settings, engine.threads)
    return Filters(problem.spec, filter_solver(problem, engine, sets), error, sets, settings)


def describe_loss(
    problem: Problem, engine: Engine, filters: Filters, shapes: Floats, scales: Floats
) -> str:
    """Where and why the particles are lost at the point whose multiplier is nearest to 1."""
    distance = np.abs(np.log(shapes)[:, None] + np.log(scales))
    row, column = divmod(int(distance.argmin()), scales.shape[1])
    error = dataclasses.replace(filters.error, shape=shapes[row], scale=scales[row, column])
    run = engine.filter(filters.sets, filters.solver, error, filters.settings)
    while not run.done():
        run.advance()
    return (
        f"With shape {error.shape:g} and scale {error.scale:g}, that happened "
        f"{describe_failure(problem, run.failure())}"
    )
