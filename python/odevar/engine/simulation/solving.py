"""solve and simulate: trajectories and data, for given parameter values."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.arrays import Floats
from odevar.base.checks import named, shown, times
from odevar.base.runtime.resources import check_memory, thread_count
from odevar.base.runtime.seeds import Seed, checked_seed, derived_seed
from odevar.data import Data
from odevar.definition import Model, NoError, Solver
from odevar.definition.families import Family, Observe, checked_observe
from odevar.definition.lowering import LoneLowering
from odevar.definition.model import check_model
from odevar.definition.quantities import Quantities
from odevar.engine.engine import ACCURATE_RTOL, NO_ERROR, Engine, accurate_solvers
from odevar.engine.failures import REASONS, Cause, negative_rate
from odevar.engine.randomness import coarse_step, needs_particles, particles_spec, random_solver
from odevar.engine.simulation.batching import ParameterSets, parameter_sets
from odevar.engine.simulation.forecast import with_helpers
from odevar.engine.simulation.noise import Noise
from odevar.engine.simulation.paths import refuse_steady_state
from odevar.engine.solver_choice import completed
from odevar.exceptions import InferenceError, InferenceWarning, InputError, did_you_mean

_NO_UNKNOWNS = np.empty((0, 1))
_LOW_ORDER_RTOL = {"euler": 1e-8, "heun": 1e-8}
_MOST_STEPS_ALONE = 5_000_000  # one solve can afford far more than each of a fit's
_MOST_VALUES_SHOWN = 6
_MOST_STATES_DRAWN_EXACTLY = 32  # the work of an exact path grows with the cube of their number
# The paths that are followed again to find why one failed. Each may be as dear as that one.
_FEWEST_RETRACED, _MOST_RETRACED, _EXPECTED_FAULTS = 32, 65_536, 16


class FailedSolveError(InferenceError, InputError):
    """The model cannot be solved to the last time with these parameter values and this solver.

    `failed` has the indices of all the sets that cannot.
    """

    failed: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """`x` is (times, states). `solution["name"]` is a state, a named quantity, an input or a
    parameter at every time. With many sets, each has a leading axis for them, and a vector has
    a last axis for its entries.
    """

    t: Floats
    x: Floats
    states: tuple[str, ...]
    _quantities: Quantities | None = None
    _sets: Floats | None = None  # (names, sets), if `x` has that axis
    _helpers: Floats | None = None  # the core's other states, laid out as `x` is

    def __getitem__(self, name: str) -> Floats:
        if self._quantities and (entries := self._quantities.entries(name)):
            return np.stack([self[entry] for entry in entries], axis=-1)
        if self._quantities is None or (isinstance(name, str) and name in self.states):
            return self.x[..., position(name, self.states, "state")]
        x = with_helpers(self.x, self._helpers)
        if self._sets is None:
            return self._quantities.evaluate(name, self.t, x[..., None], _NO_UNKNOWNS)[:, 0]
        return self._quantities.evaluate(name, self.t, np.moveaxis(x, 0, -1), self._sets).T

    def __repr__(self) -> str:
        sets = "" if self._sets is None else f"{len(self.x):,} sets, "
        return f"Solution({sets}{len(self.t):,} times, states {shown(self.states)})"


def position(name: object, known: tuple[str, ...], kind: str) -> int:
    if isinstance(name, str) and name in known:
        return known.index(name)
    hint = did_you_mean(name, known) if isinstance(name, str) else ""
    raise InputError(f"There is no {kind} {shown(name)}.{hint} Choose from {shown(known)}.")


def solve(
    model: Model,
    params: Mapping[str, Any] | None,
    t: ArrayLike,
    solver: Solver | None = None,
    *,
    paths: int | None = None,
    seed: Seed = None,
    threads: int | None = None,
) -> Solution:
    """The solution at times `t`, in the order given. A time of inf is the steady state.

    `params` holds a number, or for a vector a list, for each parameter. With no solver the
    solution is accurate, even if the model is stiff. It has `.t`, `.x` and `.states`, and
    `solution["name"]` is a state, a named quantity, an input or a parameter. A mistake, or a solve
    that fails, raises `InputError`; the latter is an `InferenceError` too.

    An array for a parameter that the model uses as one number gives a solve for each value, and
    each result then has a leading axis for these sets. So does a row for each set, for a vector.
    `paths` fixes the length of that axis. `threads` share the sets; None means all cores.

    A random model gives a random path for each set, or `paths` of them for one set, and one `seed`
    gives the same ones. With no `step`, jumps are exact, and noise gets a step that suits it. A
    given step that is too coarse gives an `InferenceWarning`. There is no steady state.

    >>> import odevar as ov
    >>> model = ov.Model({"x": "-k * x"}, {"x": 10}, define={"half_life": "log(2) / k"})
    >>> solution = ov.solve(model, {"k": 0.5}, [0, 2])
    >>> solution["x"].round(4), solution["half_life"].round(4)
    (array([10.    ,  3.6788]), array([1.3863, 1.3863]))
    >>> ov.solve(model, {"k": [0.5, 1, 2]}, [0, 2])["x"][:, -1].round(4)
    array([3.6788, 1.3534, 0.1832])
    >>> deaths = ov.Model({"x ->": "k * x"}, {"x": 10}, jumps=True)
    >>> float(ov.solve(deaths, {"k": 0.5}, [2], paths=10_000, seed=1)["x"].mean().round())
    4.0
    """
    check_model(model)
    sets = parameter_sets(model, params, paths)
    if model.is_random:
        sets = _one_for_each_path(sets)
    threads = min(thread_count(threads), sets.values.shape[1])
    run = _run(model, sets, t, None, solver, threads, checked_seed(seed))
    x, helpers = np.split(np.moveaxis(run.x[run.rows], -1, 0), [len(model.states)], axis=2)
    if sets.count is None:
        return Solution(run.t, x[0], model.states, run.lowering.quantities, None, helpers[0])
    check_memory(
        sets.count * x[0].size,
        f"{sets.count:,} trajectories of {len(model.states):,} states at {len(run.t):,} times",
        "Ask for fewer paths or times.",
    )
    x, helpers = (np.broadcast_to(a, (sets.count, *a.shape[1:])).copy() for a in (x, helpers))
    return Solution(run.t, x, model.states, run.lowering.quantities, sets.values, helpers)


def _one_for_each_path(sets: ParameterSets) -> ParameterSets:
    count = sets.count or 1
    check_memory(count * (len(sets.names) + 1), f"{count:,} paths", "Ask for fewer.")
    values = np.broadcast_to(sets.values, (len(sets.names), count))
    return dataclasses.replace(sets, values=np.ascontiguousarray(values))


def simulate(
    model: Model,
    params: Mapping[str, Any] | None,
    t: ArrayLike,
    observe: Observe,
    seed: Seed = None,
    *,
    solver: Solver | None = None,
) -> Data:
    """`Data` at times `t`: an accurate solution, observed with the noise of `observe`.

    `params` is one set, and `solver` is as for `solve`. A random model is observed along one random
    path. `observe` is as for `Problem`. A value beyond a detection limit is censored. One `seed`
    gives one table. A solve that fails, or a family whose arguments are out of range, raises
    `InputError`.

    >>> import odevar as ov
    >>> model = ov.Model({"x": "-k * x"}, {"x": 100})
    >>> ov.simulate(model, {"k": 0.5}, [1, 2, 3], {"y": ov.Poisson("x")}, seed=1)
    Data(3 rows, 't' from 1 to 3, columns ...y...)
    """
    check_model(model)
    observe = checked_observe(observe, model.states)
    rng = np.random.default_rng(key := checked_seed(seed))
    one_set = ParameterSets(named(params, "params", '{"k": 0.5}'), (), _NO_UNKNOWNS, None)
    run = _run(model, one_set, t, observe, solver, 1, key)
    arguments = run.engine.forecasts(_NO_UNKNOWNS, run.x)[run.rows]
    noise = Noise(observe, run.engine.spec.experiments[0])
    noise.require_draws("simulate")
    drawn = noise.draw(arguments, rng)
    values = noise.limited(drawn)[..., 0]
    faulty = np.isnan(values) | noise.impossible(arguments)[..., 0]
    faulty |= np.array([family and family.logarithmic for family in noise.drawn]) & (values <= 0)
    if faulty.any():
        row, column = np.argwhere(faulty)[0]
        place = f"observe, column {run.columns[column]!r} at t = {run.t[row]:.10g}"
        raise _invalid_arguments(place, noise.drawn[column], arguments[row, :, column, 0])
    sides = (values >= noise.upper).astype(int) - (values <= noise.lower)
    return Data(
        run.t,
        dict(zip(run.columns, values.T, strict=True)),
        censored={name: s for name, s in zip(run.columns, sides.T, strict=True) if s.any()},
    )


def _invalid_arguments(place: str, family: Family | None, arguments: Floats) -> InputError:
    assert family is not None
    pairs = family.labelled(arguments).items()
    limit = ", give lower_limit=" if family.logarithmic and arguments[0] <= 0 else ""
    return InputError(
        f"{place}: no value can be drawn from a {family.name} family with "
        f"{', '.join(f'{name} {value:.6g}' for name, value in pairs)}. Change the parameter "
        f"values{limit} or leave that time out."
    )


def _run(
    model: Model,
    sets: ParameterSets,
    t: ArrayLike,
    observe: Observe | None,
    solver: Solver | None,
    threads: int,
    seed: int,
) -> "_Run":
    if solver is not None and not isinstance(solver, Solver):
        raise InputError(
            f'solver must be like ov.Solver("heun", step=0.1), or None, not {shown(solver)}.'
        )
    run = (_RandomRun if model.is_random else _Run)(model, sets, t, observe, solver, threads)
    for message in run.solve(derived_seed(seed, "paths")):
        warnings.warn(message, InferenceWarning, stacklevel=3)
    return run


class _Run:
    """Solves at the distinct times in order. `rows` gives each of the user's times its row."""

    def __init__(
        self,
        model: Model,
        sets: ParameterSets,
        t: ArrayLike,
        observe: Observe | None,
        solver: Solver | None,
        threads: int,
    ) -> None:
        self.lowering = LoneLowering(model, sets.fixed, sets.names, observe)
        self._model, self._sets, self._solver, self._threads = model, sets, solver, threads
        self._starts = self.lowering.quantities.start(sets.values)
        self.t = times(t, "t", t0=None if sets.names else float(self._starts[0]), steady=True)
        refuse_steady_state(self.t, model.is_random)
        self._grid, self.rows = np.unique(self.t, return_inverse=True)
        self.engine, self.columns = self._load(self._grid), self.lowering.columns
        self._error = NO_ERROR
        self._solvers = self._choose_solvers()

    def solve(self, seed: int) -> list[str]:
        """Sets `x`, and gives any warnings."""
        model, sets, grid = self._model, self._sets, self._grid
        self.x = self.engine.trajectories(sets.values, self._solvers, self._error, seed)[0]
        if (failed := np.flatnonzero(~np.isfinite(self.x).all(axis=(0, 1)))).size:
            first = int(failed[0])
            reason = _mistake(model, sets, first, grid) if sets.names else ""
            raise self._failure(failed.tolist(), reason or self._reason(grid, first))
        return []

    def _load(self, grid: Floats) -> Engine:
        return Engine(self.lowering.spec(grid), self._threads)

    def _choose_solvers(self) -> Sequence[Solver]:
        if self._solver is None or self._solver == Solver():
            return accurate_solvers()
        return _completed(self._solver)

    def _failure(self, failed: list[int], reason: str) -> FailedSolveError:
        names, values = self._sets.names, self._sets.values
        if names:
            pairs = [f"{n} = {v:.6g}" for n, v in zip(names, values[:, failed[0]], strict=True)]
            pairs[_MOST_VALUES_SHOWN:] = ["..."] * (len(pairs) > _MOST_VALUES_SHOWN)
            reason = (
                f"{len(failed):,} of {values.shape[1]:,} sets cannot be solved; this error's "
                f".failed lists them. The first has index {failed[0]}, and {', '.join(pairs)}. "
                f"{reason}"
            )
        error = FailedSolveError(reason)
        is_repeated = values.shape[1] == 1
        error.failed = tuple(range(self._sets.count or 1) if is_repeated else failed)
        return error

    def _reason(self, grid: Floats, index: int) -> str:
        values, t0 = self._sets.values[:, [index]], float(self._starts[index])
        last_good, first_bad = _failing_gap(t0, grid, self.x[..., index])
        for solver in self._solvers:
            if not (explained := self.engine.explain(values, solver)).capped[0]:
                break
        cause, time = Cause(explained.failures[0, 0]), float(explained.failure_times[0])
        if np.isnan(time):
            cause = Cause.DIVERGED
            time = self._moment_of_divergence(values, t0, last_good, first_bad)
        moment = f"near t = {t0 + float(f'{time - t0:.4g}'):.10g}"
        lacking = f"it has no value at t = {first_bad:.10g}"
        if cause == Cause.STEP_CAP:
            is_explicit = solver.method != "rosenbrock"
            stiff = ' With no method, a stiff system gets "rosenbrock".' if is_explicit else ""
            return (
                f"The solver ran out of steps between t = {last_good:.10g} and t = "
                f"{first_bad:.10g}, {moment}. Raise the cap or loosen the tolerance, as in "
                f"ov.Solver(rtol=1e-6, max_steps=10**8).{stiff}"
            )
        if cause == Cause.DIVERGED:
            step = "Use a smaller step, and check" if solver.step else "Check"
            return (
                f"The solution overflowed or turned NaN {moment}, so {lacking}. {step} the model "
                "and its parameter values for a blow-up, a division by zero, or the root or "
                "logarithm of a negative number."
            )
        return f"The solution ends {moment}, so {lacking}: {REASONS[cause]}."

    def _moment_of_divergence(
        self, values: Floats, t0: float, last_good: float, first_bad: float
    ) -> float:
        """Fixed steps do not tell, and the user's times may be far apart."""
        gap = last_good, first_bad
        for _ in range(3 if np.isfinite(first_bad) else 0):
            grid = np.linspace(*gap, 101)
            x = self._load(grid).trajectories(values, self._solvers)[0][..., 0]
            gap = gap if np.isfinite(x).all() else _failing_gap(t0, grid, x)
        return gap[1] if np.isfinite(gap[1]) else gap[0]


class _RandomRun(_Run):
    """A path for each set. Linear Gaussian dynamics can be drawn exactly, with no steps."""

    def _choose_solvers(self) -> Sequence[Solver]:
        solver = self._solver or Solver()
        suits_steps = solver.method != "rosenbrock" and solver.rtol is solver.atol is None
        wants_steps = solver.step is not None or self.engine.states > _MOST_STATES_DRAWN_EXACTLY
        if not (needs_particles(self.engine, NoError()) or (suits_steps and wants_steps)):
            return [solver]
        self._error = particles_spec()
        return [random_solver(solver)]

    def solve(self, seed: int) -> list[str]:
        super().solve(seed)
        if self._error == NO_ERROR:
            return []
        return coarse_step(self.engine, self._sets.values, self._solvers[0], self._model.states)

    def _failure(self, failed: list[int], reason: str) -> FailedSolveError:
        if not self._sets.names and self._sets.count:
            reason = (
                f"{len(failed):,} of {self._sets.count:,} paths cannot be solved; this error's "
                f".failed lists them. The first has index {failed[0]}. {reason}"
            )
        return super()._failure(failed, reason)

    def _reason(self, grid: Floats, index: int) -> str:
        last_good, first_bad = _failing_gap(float(self._starts[index]), grid, self.x[..., index])
        share = np.mean(~np.isfinite(self.x[-1]).all(axis=0))
        count = int(np.clip(_EXPECTED_FAULTS / share, _FEWEST_RETRACED, _MOST_RETRACED))
        error = NO_ERROR if self._error == NO_ERROR else particles_spec(count)
        explained = self.engine.explain(self._sets.values[:, [index]], self._solvers[0], error)
        cause, _, reaction = explained.failures[0].tolist()
        if cause == Cause.NEGATIVE_RATE:
            reason = negative_rate(self._model, reaction)
        elif cause in REASONS and cause not in (Cause.DIVERGED, Cause.COLLAPSED):
            reason = REASONS[cause]
        else:
            reason = (
                f"it overflowed or turned NaN{', or a rate went negative' * self._model.jumps}. "
                f"{'Use a smaller step, and check' if self._solvers[0].step else 'Check'} the "
                "model for a blow-up, a division by zero, or the logarithm of a state that noise "
                "can take below zero"
            )
        return f"The path ends between t = {last_good:.10g} and t = {first_bad:.10g}: {reason}."


def _mistake(model: Model, sets: ParameterSets, index: int, grid: Floats) -> str:
    """What is said of one set before any solve, such as that its x0 is NaN."""
    values = dict(zip(sets.names, sets.values[:, index], strict=True))
    try:
        LoneLowering(model, sets.fixed | values).spec(grid)
    except InputError as error:
        return str(error)
    return ""


def _failing_gap(t0: float, grid: Floats, x: Floats) -> tuple[float, float]:
    row = np.argmin(np.isfinite(x).all(axis=1))
    return float(grid[row - 1] if row else t0), float(grid[row])


def _completed(solver: Solver) -> list[Solver]:
    capped = dataclasses.replace(solver, max_steps=solver.max_steps or _MOST_STEPS_ALONE)
    rtol = _LOW_ORDER_RTOL.get(solver.method or "", ACCURATE_RTOL)
    return completed(capped, rtol, _MOST_STEPS_ALONE)
