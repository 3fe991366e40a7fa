"""tune: the shape and scale of MarkovError by empirical Bayes."""

import dataclasses
import hashlib
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.arrays import Floats
from odevar.base.checks import finite_array
from odevar.base.runtime.checkpoint import open_checkpoint
from odevar.base.runtime.executors import as_cluster
from odevar.base.runtime.files import PathLike
from odevar.base.runtime.progress import progress_bar
from odevar.base.runtime.resources import check_memory, thread_count
from odevar.base.runtime.seeds import Seed
from odevar.definition import MarkovError, Problem
from odevar.engine.diagnostics.filter_checks import search_warnings
from odevar.engine.engine import Engine
from odevar.engine.samplers.filter_runs import filter_spec, run_filter
from odevar.engine.samplers.grid import Filters, Grid, describe_loss, filters_for
from odevar.engine.samplers.shards import checked_shard, merged
from odevar.engine.unknowns import check_error
from odevar.exceptions import InferenceWarning, InputError
from odevar.results.search import Search

if TYPE_CHECKING:
    from concurrent.futures import Executor


def tune(
    problem: Problem,
    shape: ArrayLike,
    scale: ArrayLike | None = None,
    particles: int = 1000,
    *,
    adaptive: bool = False,
    sigma0: float | tuple[float, ...] = 0.0,
    structure: str = "scalar",
    resampling: str = "systematic",
    seed: Seed = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: "Executor | None" = None,
    checkpoint: PathLike | None = None,
    shard: tuple[int, int] | None = None,
    merge: Iterable[PathLike] | None = None,
) -> Search:
    """The marginal likelihood of MarkovError at every `shape` with every `scale`.

    Each value is what `particle_filter` gives with the same seed.

    Args:
        problem: An `ov.Problem` whose solver has a fixed step.
        shape: The Gamma shapes to try.
        scale: The scales to try with each. None means 1 / shape.
        particles: Of each filter.
        adaptive: Climb to the best point, to within the filter's noise, with a hundredth of the
            filters (but at least 96). The points that it passes over are NaN.
        sigma0: As in `MarkovError`.
        structure: As in `MarkovError`.
        resampling: "systematic" or "multinomial".
        seed: An integer or a NumPy generator. None takes a fresh one, which the search records.
        threads: None means all cores. The result does not depend on it.
        progress: Whether to show a bar. None shows one in a terminal.
        executor: A `concurrent.futures.Executor` that shares out the grid.
        checkpoint: A file that keeps the finished points, and is resumed if it exists.
        shard: (k, n) fills only the k-th of n parts of the grid, counted from 1. The rest is NaN.
        merge: The checkpoints of all the shards, which give the whole search.

    Returns:
        An `ov.Search`. Its `.log_evidence` is (shapes, scales), with -inf where every particle is
        lost, and its `.best` is the `MarkovError` with the highest. `.log_evidence_error` is the
        Monte Carlo error at that point. It warns with `InferenceWarning` if that is above 1.

    Raises:
        InputError: For a bad argument, or a checkpoint of another call.

    >>> import odevar as ov
    >>> problem = ov.examples.pendulum_problem().replace(params={"L": 4.0})
    >>> search = ov.tune(problem, [3, 30, 300], [0.003, 0.03], particles=200, seed=1)
    >>> search.log_evidence.shape
    (3, 2)
    """
    error = MarkovError(1.0, 1.0, sigma0, structure)
    check_error(problem, error)
    shapes, given = _axis(shape, "shape"), None if scale is None else _axis(scale, "scale")
    scales = _scales_by_shape(shapes, given)
    settings = filter_spec(problem, particles, 0, resampling, None)
    cluster = as_cluster(executor, threads)
    call = {"grid": _digest(shapes, scales), "sigma0": error.sigma0, "structure": structure}
    call |= {"particles": settings.particles, "resampling": resampling}
    if not isinstance(adaptive, bool | np.bool_):
        raise InputError(f"tune: adaptive must be True or False, but is {adaptive!r}.")
    call |= {"adaptive": True} if adaptive else {}
    if int(adaptive) + (shard is not None) + (merge is not None) > 1:
        raise InputError(
            "tune: adaptive, shard and merge exclude each other. An adaptive search chooses each "
            "point by the earlier ones, so share it out with an executor or MPI."
        )
    engine = Engine(problem.spec, thread_count(threads))
    # The scales of a shape share their draws only when the parameters are fixed.
    grid = Grid(shapes, scales, width=1 if problem.priors or adaptive else scales.shape[1])

    def filters_with(seed: int) -> Filters:
        return filters_for(problem, engine, error.spec(), dataclasses.replace(settings, seed=seed))

    def identity() -> dict[str, Any]:
        return {"problem": problem.fingerprint(), **call}

    own = None if shard is None else checked_shard(shard, len(grid.values), seed)
    if merge is not None:
        grid.values, seed = merged(merge, grid.values.shape, seed, identity)
    saved, seed = open_checkpoint(
        checkpoint,
        "tune",
        seed,
        identity,
        lambda _, seed, states: grid.is_source_of(filters_with(seed), engine.threads, states),
    )
    filters = filters_with(seed)
    with saved, progress_bar("Searching", progress) as show:
        if own:
            own.note_in(saved)
        if merge is not None:
            grid.record_in(saved)
        part = own.rows() if own else slice(None)
        grid.fill(filters, cluster, engine.threads, saved, show, adaptive, part)
    values = grid.values.reshape(scales.shape)
    search = Search(shapes, given, values, settings.particles, seed, error)
    if own:  # Its best point is of no account, so the merge does the checks.
        return dataclasses.replace(search, _loss="That is within this shard.")
    if not np.isfinite(values).any():
        loss = describe_loss(problem, engine, filters, shapes, scales)
        return dataclasses.replace(search, _loss=loss)
    run = run_filter(problem, search.best, filters.settings, engine.threads, progress)
    doubts = search_warnings(problem, search.best, run)
    for message in doubts:
        warnings.warn(message, InferenceWarning, stacklevel=2)
    return dataclasses.replace(
        search, log_evidence_error=run.log_evidence_error, warnings=tuple(doubts)
    )


def _axis(values: ArrayLike, name: str) -> Floats:
    axis = np.atleast_1d(finite_array(values, f"tune: {name}"))
    if axis.ndim != 1 or not axis.size:
        raise InputError(
            f"tune: {name} must be one number or a flat list of them, as in np.arange(5, 501, 5), "
            f"but has shape {axis.shape}."
        )
    if (least := axis.min()) < np.finfo(float).tiny:
        raise InputError(f"tune: each {name} must be positive, but one is {least:g}.")
    return axis


def _scales_by_shape(shapes: Floats, scales: Floats | None) -> Floats:
    if scales is None:
        return 1 / shapes[:, None]
    points = shapes.size * scales.size
    check_memory(6 * points, f"A grid of {points:,} points", "Use fewer shapes or scales.")
    return np.tile(scales, (shapes.size, 1))


def _digest(shapes: Floats, scales: Floats) -> str:
    numbers = np.concatenate([shapes, scales[0]]).astype("<f8")
    return f"{shapes.size} by {scales.shape[1]} ({hashlib.sha256(numbers.data).hexdigest()[:16]})"
