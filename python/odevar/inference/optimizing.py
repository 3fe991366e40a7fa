"""optimize: the best fit, from many starts."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import choice, finite_number, named, positive_integer
from odevar.base.runtime.checkpoint import open_checkpoint
from odevar.base.runtime.executors import as_cluster
from odevar.base.runtime.files import PathLike
from odevar.base.runtime.progress import progress_bar
from odevar.base.runtime.resources import thread_count
from odevar.base.runtime.seeds import Seed
from odevar.definition import ErrorModel, NoError, Problem
from odevar.definition.correlation import Block
from odevar.definition.documents import error_to_dict
from odevar.engine.diagnostics.optimum_checks import check_optimum
from odevar.engine.failures import forgotten_start
from odevar.engine.objectives import (
    OBJECTIVES,
    initialization_priors,
    objective_of,
    with_table_starts,
)
from odevar.engine.optimiser.approximations import checked_samples
from odevar.engine.optimiser.noisy import search_by_particles
from odevar.engine.optimiser.record import estimated
from odevar.engine.optimiser.searching import search
from odevar.engine.partials import LARGEST_PARTIAL
from odevar.engine.randomness import particle_engine
from odevar.engine.unknowns import check_error
from odevar.exceptions import InferenceWarning, InputError
from odevar.inference.gradient import check_smooth
from odevar.results.optimum import Optimum

if TYPE_CHECKING:
    from concurrent.futures import Executor


def optimize(
    problem: Problem,
    *,
    start: Mapping[str, float] | Optimum | None = None,
    starts: int | None = None,
    objective: str = "likelihood",
    approximation: str = "laplace",
    samples: int | None = None,
    error: ErrorModel | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: "Executor | None" = None,
    checkpoint: PathLike | None = None,
) -> Optimum:
    """The best fit inside the priors' support, with its standard errors.

    With random effects, the likelihood is the marginal one.

    Args:
        problem: An `ov.Problem`. Its priors set the bounds, and suggest where to start.
        start: Values to climb from; an unknown left out starts at its prior's median. Alone, it is
            the only start. With `starts`, it is the first of them.
        starts: How many. None takes up to 512, until enough agree or the work is spent, or with
            random effects 2 to 6.
        objective: "likelihood"; "posterior", which adds the log density of the priors; or "petab",
            which adds only a PEtab table's objective priors, each on the scale it is stated for.
        approximation: How each subject's effects are summed out: "laplace"; "focei", which is
            NONMEM's FOCE with interaction; or "importance" sampling, which tends to the exact sum.
        samples: For "importance", the draws for each subject. None means 256.
        error: None means `ov.NoError()`. `KalmanError` is as in `ov.log_likelihood`.
        seed: An integer, a NumPy generator, or None for a fresh one.
        threads: None means all cores. The result depends on neither this nor `executor`.
        progress: Whether to show a bar. None shows one in a terminal.
        executor: A `concurrent.futures.Executor` to share out the starts.
        checkpoint: A file that keeps the search so far, and is resumed if it exists.

    Returns:
        An `ov.Optimum`. It warns with `InferenceWarning` if only one start reached the best fit,
        if that start had not come to rest, if the model does not fit the data, or if the problem's
        solver is too coarse.

    Raises:
        InputError: If nothing is unknown, for a start outside the priors, and for `MarkovError`.
        NoSurvivorsError: If no start has a finite likelihood.

    >>> import odevar as ov
    >>> best = ov.optimize(ov.examples.flu_problem(), seed=1)
    >>> round(best.params["beta"], 2), round(best.log_likelihood, 1)
    (1.73, -60.8)
    """
    error = NoError() if error is None else error
    check_smooth(error, "optimize")
    check_error(problem, error)
    if not problem.priors:
        raise InputError(
            "Every parameter is fixed, so there is nothing to optimize. Give one a prior, as in "
            'params={"k": stats.uniform(0, 10)}, or call ov.log_likelihood.'
        )
    objective = choice(objective, "objective", OBJECTIVES)
    table = [[*objective_of(problem, objective).stated_for_logs], initialization_priors(problem)]
    samples = checked_samples(problem, approximation, samples)
    given = _given_starts(problem, start)
    count = len(given) if starts is None else positive_integer(starts, "starts", maximum=10**7)
    workers = thread_count(threads), as_cluster(executor, threads)
    asked = error_to_dict(error) if checkpoint is not None else None
    saved, seed = open_checkpoint(
        checkpoint,
        "optimize",
        seed,
        lambda: {
            "problem": problem.fingerprint(),
            "error": asked,
            "objective": objective,
            "start": given.tolist(),
            "starts": count or None,
            # Of the search, which is Laplace's for importance sampling too.
            "approximation": approximation if approximation == "focei" else None,
            "parameter table": table if any(table) else None,
        },
    )
    given = with_table_starts(problem, given, count, seed)
    how = seed, *workers
    for message in (early := forgotten_start(problem)):
        warnings.warn(message, InferenceWarning, stacklevel=2)
    with saved, progress_bar("Optimizing", progress) as show:
        if engine := particle_engine(problem.spec, error, how[1]):
            record = search_by_particles(
                problem, engine, objective, given, count, seed, how[2], show, saved
            )
        else:
            record = search(
                problem,
                error.without_unknowns(),
                objective,
                given,
                count,
                *how,
                show,
                saved,
                approximation,
                samples,
            )
        show(1.0)
    for message in (doubts := record.warnings + check_optimum(record, how[1])):
        warnings.warn(message, InferenceWarning, stacklevel=2)
    record.warnings, record._threads = early + doubts, threads
    return Optimum(**vars(record))


def _given_starts(problem: Problem, start: Mapping[str, float] | Optimum | None) -> Floats:
    """As (starts, unknowns)."""
    names = estimated(problem)
    if start is None:
        return np.empty((0, len(names)))
    given = named(start.params if isinstance(start, Optimum) else start, "start", '{"k": 0.5}')
    for name in given.keys() - {*problem.fixed, *problem.derived_names}:
        choice(name, "start: an unknown's name", problem.priors)
    values = dict[str, float]()
    blocks = {name: block for block in problem.blocks for name in block.pairs}
    for name in names:
        prior = problem.priors[name]
        if name in blocks:
            values[name] = _correlation_start(blocks[name], name, given, values)
            continue
        value = given[name] if name in given else prior.distribution.median()
        value, low, high = finite_number(value, f"start, {name!r}"), prior.spec.low, prior.spec.high
        # Published values on a bound are often a rounding beyond it.
        if abs(np.clip(value, low, high) - value) > 1e-9 * abs(value):
            raise InputError(
                f"start, {name!r}: {value:.10g} lies outside its prior, which runs from "
                f"{low:.10g} to {high:.10g}. Start inside, or widen the prior."
            )
        values[name] = np.clip(value, low, high)
    return np.array([[*values.values()]])


def _correlation_start(
    block: Block, name: str, given: Mapping[str, float], earlier: Mapping[str, float]
) -> float:
    centre, half = block.range_of(name, earlier.__getitem__)
    value = finite_number(given.get(name, centre), f"start, {name!r}")
    # Printed values of a singular matrix are often a rounding beyond it.
    if abs(value - centre) > half + 1e-3:
        raise InputError(
            f"start, {name!r}: {value:.6g} is not possible in a correlation matrix. With the "
            f"block's earlier entries, it must lie between {centre - half:.6g} and "
            f"{centre + half:.6g}."
        )
    return float(np.clip(value, centre - LARGEST_PARTIAL * half, centre + LARGEST_PARTIAL * half))
