"""The paper's Algorithms 1 and 2."""

import dataclasses
import functools
import warnings
from typing import TYPE_CHECKING

from odevar.base.checks import positive_integer
from odevar.base.runtime.checkpoint import label_of, open_checkpoint
from odevar.base.runtime.executors import as_cluster
from odevar.base.runtime.files import PathLike
from odevar.base.runtime.resources import thread_count
from odevar.base.runtime.seeds import Seed
from odevar.definition import ErrorModel, NoError, Problem
from odevar.engine.diagnostics.filter_checks import diagnose_filter, noise_warnings
from odevar.engine.samplers.filter_runs import filter_spec, run_filter, smoothed_sigma
from odevar.engine.unknowns import check_error
from odevar.exceptions import InferenceWarning, InputError
from odevar.results.result import Result

if TYPE_CHECKING:
    from concurrent.futures import Executor

_smoothed_sigma = smoothed_sigma  # its name in the results that release 0.1.0 pickled


def particle_filter(
    problem: Problem,
    error: ErrorModel | None = None,
    particles: int = 10_000,
    lag: int | None = None,
    resampling: str = "systematic",
    *,
    ess_threshold: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: "Executor | None" = None,
    checkpoint: PathLike | None = None,
) -> Result:
    """Filter the solver's error sigma, or random dynamics, together with any unknown parameters.

    Parameters are drawn once from their priors and never move; `fit` moves them.

    Args:
        problem: An `ov.Problem`.
        error: An `ov.MarkovError` with a number as its shape. None means `ov.NoError()`.
        particles: How many. With unknown parameters, most of them are lost on the way.
        lag: Smooths each sigma by only that many later observations. None means by all.
        resampling: "systematic" or "multinomial".
        ess_threshold: Resamples only when the effective share of particles is at most that.
        seed: An integer or a NumPy generator. None takes a fresh one, which the result records.
        threads: None means all cores. The result does not depend on it.
        progress: Whether to show a bar. None shows one in a terminal.
        executor: A `concurrent.futures.Executor` that shares out the particles. They travel at
            every row, so it pays only where the steps between rows are dear.
        checkpoint: A file that keeps the particles, and is resumed if it exists.

    Returns:
        An `ov.Result`, with `.sigma`, `.draws`, `.log_evidence` and `.log_evidence_error`. A
        filter that collapses is run four more times to measure that error. It warns with
        `InferenceWarning` if few particles survive, or if the error is above 1.

    Raises:
        InputError: For a bad argument, an error model that the filter does not take, or a
            checkpoint of another call.
        NoSurvivorsError: If every particle is lost. The message names the observation.

    >>> import odevar as ov
    >>> problem = ov.examples.pendulum_problem().replace(params={"L": 4.0})
    >>> result = ov.particle_filter(problem, ov.MarkovError(30), 500, seed=1)
    >>> result.sigma.shape  # particles, times, states
    (500, 30, 2)
    """
    error = NoError() if error is None else error
    check_error(problem, error)
    if problem.spec.is_random and (error.counts_error or lag is not None):
        raise InputError(
            "Under random dynamics, particle_filter follows the model's own noise, and takes no "
            "error model and no lag. For smoothed paths, call predict on its result."
        )
    if error.corrects_path or error.hyperpriors():
        raise InputError(
            "particle_filter takes NoError(), or MarkovError with a number as its shape. For "
            "KalmanError or an inferred shape, call ov.fit(problem, error)."
        )
    lag = None if lag is None else positive_integer(lag, "lag", minimum=0)
    settings = filter_spec(problem, particles, 0, resampling, ess_threshold)
    cluster, own_threads = as_cluster(executor, threads), thread_count(threads)
    call = vars(settings) | {"error": label_of(error=error.spec())}
    saved, seed = open_checkpoint(
        checkpoint, "particle_filter", seed, lambda: {"problem": problem.fingerprint(), **call}
    )
    settings = dataclasses.replace(settings, seed=seed)
    with saved:
        run = run_filter(problem, error, settings, own_threads, progress, cluster, saved)
    diagnostics = diagnose_filter(problem, error, run)
    if problem.spec.is_random:
        diagnostics["warnings"] += noise_warnings(problem, run, own_threads)
    for message in diagnostics["warnings"]:
        warnings.warn(message, InferenceWarning, stacklevel=2)
    replay = functools.partial(smoothed_sigma, problem, run.solver, error, settings, lag, threads)
    return Result(
        method="particle_filter",
        problem=problem,
        solver=run.solver,
        error=error,
        settings=vars(settings) | {"lag": lag},
        draws=dict(zip(problem.priors, run.draws, strict=True)),
        error_draws={},
        log_evidence=float(run.log_evidence.sum()),
        log_evidence_error=run.log_evidence_error,
        diagnostics=diagnostics,
        _threads=threads,
        _make_sigma=replay if error.has_random_sigma else None,
    )
