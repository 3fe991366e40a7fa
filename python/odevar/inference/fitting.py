"""fit: the posterior by sequential Monte Carlo."""

from typing import TYPE_CHECKING

from odevar.base.runtime.files import PathLike
from odevar.base.runtime.seeds import Seed
from odevar.definition import ErrorModel, Problem
from odevar.engine.runs.fit_run import run_fit
from odevar.results.result import Result

if TYPE_CHECKING:
    from collections.abc import Mapping
    from concurrent.futures import Executor

    from numpy.typing import ArrayLike

    from odevar.results.optimum import Optimum


def fit(
    problem: Problem,
    error: ErrorModel | None = None,
    particles: int | None = None,
    *,
    start: "Mapping[str, ArrayLike] | Optimum | Result | None" = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: "Executor | None" = None,
    checkpoint: PathLike | None = None,
) -> Result:
    """The posterior of the unknown parameters, with the solver's error counted in.

    Whatever the problem's solver leaves out is chosen, and refined until its error no longer
    matters.

    Args:
        problem: An `ov.Problem` with a prior for each unknown.
        error: The model of the solver's error. None means `ov.KalmanError()`, or
            `ov.EnsembleError()` if the dynamics turn out to be chaotic. Random dynamics need none.
        particles: The number of draws: 4,000, or 1,000 for a large or chaotic problem with few
            unknowns, and for random dynamics that need a particle filter.
        start: Values near which a mode may lie: a dict, which may leave some out, an `Optimum` or
            an earlier `Result`. The search climbs from there too; the posterior is the same.
        seed: An integer or a NumPy generator. None takes a fresh one, which the result records.
        threads: None means all cores. The result does not depend on it.
        progress: Whether to show a bar. None shows one in a terminal.
        executor: A `concurrent.futures.Executor` that shares out the solves.
        checkpoint: A file that keeps the finished stages, and is resumed if it exists. A fit that
            stopped unsettled goes on from there, for as long again.

    Returns:
        An `ov.Result`, with `.draws`, `.log_evidence`, `.summary()` and `.predict(t)`. A doubtful
        one warns with `InferenceWarning`, and lists the reasons in `.diagnostics["warnings"]`.

    Raises:
        InputError: For a bad argument, a problem with no unknown, or a checkpoint of another call.
        NoSurvivorsError: If no draw from the priors can produce the data.
        InferenceError: If no solver is accurate enough, or a worker fails.

    >>> import odevar as ov
    >>> result = ov.fit(ov.examples.flu_problem(), seed=1)
    >>> round(float(result.draws["beta"].mean()), 1)
    1.7
    """
    record = run_fit(
        problem,
        error,
        particles,
        start=start,
        seed=seed,
        threads=threads,
        progress=progress,
        executor=executor,
        checkpoint=checkpoint,
    )
    return Result(**vars(record))
