"""What the priors alone say about the data."""

import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odevar.base.arrays import Floats
from odevar.base.checks import positive_integer, shown
from odevar.base.runtime.progress import progress_bar
from odevar.base.runtime.resources import thread_count
from odevar.base.runtime.seeds import Seed, checked_seed, derived_seed
from odevar.definition import ErrorModel, Experiment, KalmanError, NoError, Problem, Solver
from odevar.engine.engine import Engine
from odevar.engine.randomness import needs_particles, random_solver
from odevar.engine.simulation.dependence import observed_columns
from odevar.engine.simulation.forecast import Forecast, check_room, make_forecast
from odevar.engine.simulation.new_experiment import problem_for
from odevar.engine.simulation.noise import Noise
from odevar.engine.simulation.paths import Paths
from odevar.engine.simulation.timeline import Setting, chosen_experiment, solvers_in_turn
from odevar.engine.solver_choice import is_complete, with_method
from odevar.engine.unknowns import Priors, check_error, check_problem
from odevar.exceptions import InferenceWarning
from odevar.spec import ProblemSpec

_RTOL = 1e-7
_MOST_STEPS_A_DRAW = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """`parameters` is (count, names), and `data` is (count, rows, columns), NaN where `failed`.

    Rows are the problem's in time order, one experiment after another. `t` holds their times, and
    `observed` the problem's own data in that layout.
    """

    names: tuple[str, ...]
    parameters: Floats
    columns: tuple[str, ...]
    t: Floats
    data: Floats
    failed: NDArray[np.bool_]
    observed: Floats

    def __repr__(self) -> str:
        return (
            f"Batch({len(self.data):,} draws, {self.failed.sum():,} failed, parameters "
            f"{shown(self.names)}, {len(self.t):,} rows, columns {shown(self.columns)})"
        )


def simulate_batch(
    problem: Problem,
    count: int,
    error: ErrorModel | None = None,
    *,
    seed: Seed = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Batch:
    """Pairs of parameters from the priors and data at the problem's times, solver error included.

    The batch that comes back has `parameters`, as (count, names), and `data`, as (count, rows,
    columns), beside `names`, `columns`, the rows' times `t` and the problem's own `observed` data.
    No `error` means `KalmanError()`, or accurate solves if the problem has no step or rtol, or
    `NoError()` if its model is random; each draw then has a random path of its own. The
    same `seed` gives the same batch on any number of `threads`. `progress` shows a bar. A draw
    that cannot be solved is NaN, is marked in `failed`, and gives an `InferenceWarning`. A wrong
    argument, or a `count` too large for the memory, raises `InputError`.

    >>> import odevar as ov
    >>> from scipy import stats
    >>> model = ov.Model({"x": "-k * x"}, x0={"x": 4})
    >>> data = ov.Data([1, 2, 3], {"y": [2.4, 1.5, 0.9]})
    >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.1)}, {"k": stats.uniform(0, 2)})
    >>> batch = ov.simulate_batch(problem, 500, seed=1)
    >>> batch.parameters.shape, batch.data.shape
    ((500, 1), (500, 3, 1))
    """
    error = _checked_error(problem, error)
    count = positive_integer(count, "count")
    seed, threads = checked_seed(seed), thread_count(threads)
    experiments = problem.spec.experiments
    observed = np.concatenate([each.values for each in experiments])
    check_room(observed.size + 2 * len(problem.priors) + 2, count, 1)
    sets, solver = _prior_sets(problem, error, count, seed, threads)
    solvers = solvers_in_turn(solver, problem)
    paths = Paths(_without_data(problem.spec), solvers, error, threads)
    noise = Noise(problem.observe, experiments[0])
    noise.require_draws("simulate_batch")
    # A column that an experiment does not observe may lack the cells that its family reads.
    needed = np.concatenate([np.tile(observed_columns(e), (len(e.times), 1)) for e in experiments])
    data = np.empty((count, *observed.shape))
    with progress_bar("Simulating", progress) as show:
        for part, key in paths.batches(count, seed):
            data[part] = _draw_data(paths, noise, needed, sets[:, part], key).transpose(2, 0, 1)
            show(part.stop / count)
    failed = np.asarray((np.isnan(data) & needed).any(axis=(1, 2)))
    data[failed] = np.nan
    if failed.any():
        warnings.warn(
            f"{failed.sum():,} of {count:,} simulations ({failed.mean():.1%}) failed: the solution "
            "overflowed, turned NaN or ran out of steps, or a family's argument left its range. "
            "Their data are NaN. Drop them with ~batch.failed, or use narrower priors.",
            InferenceWarning,
            stacklevel=2,
        )
    parameters = np.ascontiguousarray(sets[: len(problem.priors)].T)
    t = np.concatenate([each.times for each in experiments])
    return Batch(tuple(problem.priors), parameters, problem.columns, t, data, failed, observed)


def prior_forecast(
    problem: Problem,
    t: ArrayLike | None,
    draws: int,
    error: ErrorModel | None,
    experiment: Experiment | str | int | None,
    seed: Seed,
    threads: int | None,
) -> Forecast:
    error = _checked_error(problem, error)
    if isinstance(experiment, Experiment):
        problem, experiment = problem_for(problem, experiment, t), None
    name, count = chosen_experiment(problem, experiment), positive_integer(draws, "draws")
    seed, threads = checked_seed(seed), thread_count(threads)
    check_room(len(problem.priors) + 8, count, 1)
    sets, solver = _prior_sets(problem, error, count, seed, threads)
    setting = Setting(problem, name, solver, error, threads, given_data=False)
    return make_forecast(setting, setting.checked_times(t), sets, seed)


def _checked_error(problem: Problem, error: ErrorModel | None) -> ErrorModel:
    check_problem(problem)
    if error is None:
        return (
            NoError()
            if problem.spec.is_random or not is_complete(problem.solver)
            else KalmanError()
        )
    check_error(problem, error)
    return error


def _prior_sets(
    problem: Problem, error: ErrorModel, count: int, seed: int, threads: int
) -> tuple[Floats, Solver]:
    """Draws of every unknown, and a solver that suits them."""
    priors = Priors([*problem.priors.values(), *error.hyperpriors().values()])
    sets = priors.draw(count, derived_seed(seed, "priors"), threads)
    probes = sets[: len(problem.priors), :64]
    engine = Engine(_without_data(problem.spec), threads)
    if needs_particles(engine, error):
        return sets, random_solver(problem.solver)
    if problem.spec.is_random:
        return sets, problem.solver or Solver()
    solver = with_method(problem.solver, engine, probes)
    if not is_complete(solver):
        solver = dataclasses.replace(
            solver, rtol=_RTOL, max_steps=solver.max_steps or _MOST_STEPS_A_DRAW
        )
    return sets, solver


def _without_data(spec: ProblemSpec) -> ProblemSpec:
    blank = (
        dataclasses.replace(
            each, values=np.full_like(each.values, np.nan), censoring=np.zeros_like(each.censoring)
        )
        for each in spec.experiments
    )
    return ProblemSpec(spec.parameters, tuple(blank))


def _draw_data(
    paths: Paths, noise: Noise, needed: NDArray[np.bool_], sets: Floats, seed: int
) -> Floats:
    x = paths.true(sets, seed)
    arguments = paths.arguments(sets, x)
    values = noise.limited(
        noise.draw(arguments, np.random.default_rng(derived_seed(seed, "noise")))
    )
    values[..., np.isnan(x).any(axis=(0, 1))] = np.nan
    # A negative mean is the model's fault only if it is there without the drawn error too.
    negative = noise.impossible(arguments) & needed[..., None]
    if (doubtful := np.flatnonzero(negative.any(axis=(0, 1)))).size:
        some = sets[:, doubtful]
        own = x[..., doubtful] if paths.is_random else paths.uncorrected(some)
        plain = paths.arguments(some, own)
        confirmed = (noise.impossible(plain) & negative[..., doubtful]).any(axis=(0, 1))
        values[..., doubtful[confirmed]] = np.nan
    return values
