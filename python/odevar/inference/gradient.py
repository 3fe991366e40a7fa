"""The gradient of the log likelihood, for outside samplers and optimisers."""

import functools
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odevar.base.arrays import Floats
from odevar.base.runtime.progress import progress_bar
from odevar.base.runtime.resources import thread_count
from odevar.base.runtime.seeds import Seed, checked_seed
from odevar.definition import ErrorModel, NoError, Problem, Solver
from odevar.engine.engine import Engine
from odevar.engine.unknowns import check_error
from odevar.exceptions import InputError
from odevar.inference.likelihood import engine_for, parameter_sets
from odevar.spec import ErrorSpec

# Of the core's Slopes::Way.
_BY_DIFFERENCES, _OUT_OF_STEPS = 2, 3
# Why, in the order of the core's Gradient::Obstacle.
_REASONS = (
    "a rate is singular on the way, a switch is touched at no speed, or a steady state has no "
    "finite slope",
    "an error model has no exact derivative",
    "the model is not a tape",
    "fixed steps that events divide have no exact derivative. Adaptive steps do",
    "a steady state of repeated doses is found by iteration",
)


class Gradient(dict[str, Floats]):
    """The derivatives by name. `by_differences` marks the sets whose derivatives are not exact, but
    come from neighbouring solves, and `notes` says why.
    """

    by_differences: NDArray[np.bool_]
    notes: list[str]

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])


def gradient(
    problem: Problem,
    params: Mapping[str, ArrayLike],
    error: ErrorModel | None = None,
    *,
    seed: Seed = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Gradient:
    """The derivatives of `ov.log_likelihood` with respect to each parameter in `params`.

    Args:
        problem: An `ov.Problem`. With no step or rtol in its solver, the solves are accurate.
        params: A number or an array for each unknown. The arrays broadcast together, and may
            override fixed parameters, whose derivatives then come too.
        error: None means `ov.NoError()`. `KalmanError` is as in `ov.log_likelihood`.
        seed: Has no effect, as nothing here is random.
        threads: None means all cores. The result does not depend on it.
        progress: Whether to show a bar. None shows one in a terminal, for a long call.

    Returns:
        A dict with an array of the broadcast shape for each name, with at least one dimension. It
        is NaN where the log likelihood is -inf. The derivatives are exact, except in the sets that
        its `.by_differences` marks; its `.notes` then say why.

    Raises:
        InputError: For a missing or unknown name, shapes that do not match, or `MarkovError`.

    >>> import odevar as ov
    >>> model = ov.Model({"x": "-k * x"}, x0={"x": 1.0})
    >>> data = ov.Data([1.0], {"y": [0.368]})
    >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", sd=0.1)}, {"k": 1.0})
    >>> ov.gradient(problem, {"k": [0.5, 2.0]})["k"].round(2)
    array([14.47, -3.15])
    """
    error = NoError() if error is None else error
    check_smooth(error, "gradient")
    check_error(problem, error)
    checked_seed(seed)
    names, sets, shape = parameter_sets(problem, params)
    engine = engine_for(problem, tuple(names), thread_count(threads))
    spec = error.without_unknowns().spec()
    core = _evaluator(engine, problem.solver, spec, threading.get_ident())
    count, batch = sets.shape[1], 1024 * engine.threads
    slopes, ways = np.empty(sets.shape), np.empty(count, dtype=int)
    with progress_bar("Solving", progress if count > batch else bool(progress)) as show:
        for first in range(0, count, batch):
            part = slice(first, first + batch)
            _, slopes[:, part], ways[part] = core.evaluate(sets[:, part])
            show(min(first + batch, count) / count)

    found = Gradient(zip(names, slopes.reshape(len(names), *shape), strict=True))
    found.by_differences, found.notes = (ways == _BY_DIFFERENCES).reshape(shape), []
    if inexact := found.by_differences.sum():
        found.notes.append(
            f"The derivatives of {inexact:,} of {count:,} sets are differences of neighbouring "
            f"solves, which cost more and have fewer digits: {_REASONS[core.obstacle()]}."
        )
    if unfinished := (ways == _OUT_OF_STEPS).sum():
        found.notes.append(
            f"The derivatives of {unfinished:,} of {count:,} sets are NaN, as the solver ran out "
            "of steps. They can need more steps than the likelihood does: raise max_steps."
        )
    return found


@functools.lru_cache(maxsize=4)
def _evaluator(engine: Engine, solver: Solver | None, error: ErrorSpec, caller: int) -> Any:
    """Kept, as its tapes cost more than a call. Each calling thread needs its own."""
    return engine.gradient(solver, error)


def check_smooth(error: object, call: str) -> None:
    if isinstance(error, ErrorModel) and error.has_random_sigma:
        raise InputError(
            f"{call} cannot take {type(error).__name__}, whose likelihood is a random estimate "
            "with no derivative. Use ov.KalmanError() or ov.NoError()."
        )
