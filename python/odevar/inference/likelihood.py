"""The likelihood on its own, for outside samplers and optimisers."""

import functools
import warnings
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.arrays import Floats
from odevar.base.checks import choice, finite_array, named, positive_integer
from odevar.base.runtime.progress import progress_bar
from odevar.base.runtime.resources import thread_count
from odevar.base.runtime.seeds import Seed, checked_seed
from odevar.definition import ErrorModel, NoError, Problem, Solver
from odevar.definition.error_models import INNER_PARTICLES
from odevar.engine.engine import Engine
from odevar.engine.failures import Cause, describe_failure
from odevar.engine.randomness import needs_particles, particles_spec, random_solver
from odevar.engine.solver_choice import completed, with_method
from odevar.engine.unknowns import check_error
from odevar.exceptions import InferenceWarning, InputError

_RTOL = 1e-8
_MOST_STEPS = 500_000  # for each method; one that is named alone gets the steps of both
_MOST_IDLE = 4


def log_likelihood(
    problem: Problem,
    params: Mapping[str, ArrayLike],
    error: ErrorModel | None = None,
    *,
    particles: int | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Floats:
    """One value for each parameter set, and -inf where the solve fails.

    Args:
        problem: An `ov.Problem`. With no step or rtol in its solver, the solves are accurate.
        params: A number or an array for each unknown. The arrays broadcast together, and may
            override fixed parameters.
        error: None means `ov.NoError()`. `KalmanError` takes its own number as the scale, or else
            its prior's median. Under `MarkovError`, or random dynamics that are not linear and
            Gaussian, the value is the log of an unbiased estimate.
        particles: Of that estimate. None means 256 under `MarkovError`, and else 2,048.
        seed: Of that estimate: an integer, a NumPy generator, or None for a fresh one.
        threads: None means all cores. The result does not depend on it.
        progress: Whether to show a bar. None shows one in a terminal, for a long call.

    Returns:
        An array of the broadcast shape, with at least one dimension. Under random dynamics it warns
        with `InferenceWarning` if a filter collapses, or loses paths to a fault of the model.

    Raises:
        InputError: For a missing or unknown name, shapes that do not match, or a `MarkovError`
            whose shape is a prior.

    >>> import odevar as ov
    >>> model = ov.Model({"x": "-k * x"}, x0={"x": 1.0})
    >>> data = ov.Data([1.0], {"y": [0.368]})
    >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", sd=0.1)}, {"k": 1.0})
    >>> ov.log_likelihood(problem, {"k": [0.5, 1.0]}).round(2)
    array([-1.46,  1.38])
    """
    error = NoError() if error is None else error
    check_error(problem, error)
    names, sets, shape = parameter_sets(problem, params)
    engine = engine_for(problem, tuple(names), thread_count(threads))
    inner = None if particles is None else positive_integer(particles, "particles")
    key = checked_seed(seed)
    if needs_particles(engine, error):
        return _estimated(problem, engine, sets, inner, key, progress).reshape(shape)
    evaluate = _evaluator(engine, problem.solver, error, inner or INNER_PARTICLES, key, sets)
    values, count = np.empty(sets.shape[1]), sets.shape[1]
    batch = 1024 * engine.threads * (1 + count // 100_000)
    # One batch has nothing to show, and outside samplers call this too often to pay for a bar.
    with progress_bar("Solving", progress if count > batch else bool(progress)) as show:
        for first in range(0, count, batch):
            values[first : first + batch] = evaluate(sets[:, first : first + batch], first)
            show(min(first + batch, count) / count)
    return values.reshape(shape)


def _estimated(
    problem: Problem,
    engine: Engine,
    sets: Floats,
    particles: int | None,
    key: int,
    progress: bool | None,
) -> Floats:
    count, batch = sets.shape[1], 4 * engine.threads
    likelihood = engine.likelihood(random_solver(problem.solver), particles_spec(particles), count)
    values, failures = np.empty(count), np.empty((count, 3), dtype=int)
    with progress_bar("Filtering", progress if count > batch else bool(progress)) as show:
        for first in range(0, count, batch):
            part = slice(first, first + batch)
            values[part], failures[part], _, _ = likelihood.explain(sets[:, part], key, first)
            show(min(first + batch, count) / count)
    if (doubtful := np.flatnonzero(failures[:, 0])).size:
        worst = doubtful[np.argmin(failures[doubtful, 0] == Cause.COLLAPSED)]
        which = f"{doubtful.size:,} of {count:,} estimates" if count > 1 else "The estimate"
        warnings.warn(
            f"{which} may be far too low. {'One' if count > 1 else 'It'} failed "
            f"{describe_failure(problem, failures[worst])}",
            InferenceWarning,
            stacklevel=3,
        )
    return values


def _evaluator(
    engine: Engine, solver: Solver | None, error: ErrorModel, inner: int, seed: int, sets: Floats
) -> Callable[[Floats, int], Floats]:
    """A function of a batch of the sets, and of its place among them."""
    if not error.counts_error:
        return lambda batch, first: _without_error(engine, solver, batch)
    # An error model describes one method's error, so all sets get the same method.
    (solver,) = _completed(with_method(solver, engine, sets[:, :64]))
    likelihood = engine.likelihood(solver, error.without_unknowns().spec(inner), sets.shape[1])
    return lambda batch, first: likelihood.evaluate(batch, seed, first)


def _completed(solver: Solver | None) -> list[Solver]:
    return completed(solver, _RTOL, _MOST_STEPS * (2 if solver and solver.method else 1))


def _without_error(engine: Engine, solver: Solver | None, sets: Floats) -> Floats:
    # Taken out while in use, so that neither another thread nor a later call sees it half done.
    likelihood = engine.idle.pop(solver, None) or engine.likelihood_in_turn(_completed(solver))
    values = likelihood.evaluate(sets)
    if len(engine.idle) >= _MOST_IDLE:
        engine.idle.clear()
    engine.idle[solver] = likelihood
    return values


@functools.lru_cache(maxsize=4)
def engine_for(problem: Problem, names: tuple[str, ...], threads: int) -> Engine:
    """Outside samplers ask about the same problem thousands of times."""
    return Engine(problem.lower(None if names == tuple(problem.priors) else names), threads)


def _plain_sets(problem: Problem, params: Mapping[str, ArrayLike]) -> Floats | None:
    """The usual call, with floats of one shape for just the unknowns, skips the checks by name."""
    if not isinstance(params, dict) or not params or params.keys() != problem.priors.keys():
        return None
    values = [params[name] for name in problem.priors]
    if not all(isinstance(value, float) for value in values):
        shape = getattr(values[0], "shape", None)
        if not all(type(v) is np.ndarray and v.shape == shape and v.size for v in values):
            return None
    sets = np.array(values)
    return sets if sets.dtype == np.float64 and np.isfinite(sets).all() else None


def parameter_sets(
    problem: Problem, params: Mapping[str, ArrayLike]
) -> tuple[list[str], Floats, tuple[int, ...]]:
    if (plain := _plain_sets(problem, params)) is not None:
        return list(problem.priors), plain.reshape(len(plain), -1), plain.shape[1:] or (1,)
    given = named(params, "params", '{"k": [0.1, 0.2]}')
    # So that a result's draws can be given back as they are.
    given = {name: value for name, value in given.items() if name not in problem.derived_names}
    known = dict.fromkeys([*problem.priors, *problem.fixed])
    for name in given:
        choice(name, "params: a parameter's name", known)
    if missing := [name for name in problem.priors if name not in given]:
        raise InputError(
            f"params has no value for {missing[0]!r}, which is unknown in the problem."
        )
    names = list(dict.fromkeys([*problem.priors, *given]))
    arrays = [finite_array(given[name], f"params, {name!r}") for name in names]
    try:
        shape = np.broadcast_shapes((1,), *(array.shape for array in arrays))
    except ValueError:
        shapes = ", ".join(
            f"{name} {array.shape}" for name, array in zip(names, arrays, strict=True)
        )
        raise InputError(f"params: the arrays' shapes do not match: {shapes}.") from None
    sets = np.empty((len(names), int(np.prod(shape))))
    for row, array in zip(sets, arrays, strict=True):
        row.reshape(shape)[...] = array
    return names, sets, shape
