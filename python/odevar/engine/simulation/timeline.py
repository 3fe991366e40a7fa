"""One experiment at times of the user's choice, alongside its data."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odevar.base.arrays import Floats
from odevar.base.checks import choice, is_number, shown, times
from odevar.base.runtime.seeds import derived_seed
from odevar.definition import ErrorModel, Problem, Solver
from odevar.definition.padding import of_one_shape
from odevar.engine.gaussian import is_linear_gaussian
from odevar.engine.simulation.dates import on_the_clock_of
from odevar.engine.simulation.paths import Paths, refuse_steady_state
from odevar.engine.simulation.stepping import on_the_steps
from odevar.engine.solver_choice import completed, is_complete, with_stiff_fallback
from odevar.exceptions import InputError
from odevar.spec import ExperimentSpec, ProblemSpec

_STEPS_OVER_THE_DATA = 10_000  # the core's default cap
_MOST_STEPS_AHEAD = 2_000_000
_RTOL_AHEAD = 1e-6
_SHORTER_TRIES = 8


def chosen_experiment(problem: Problem, experiment: str | int | None) -> str:
    names = list(problem.experiments)
    if not (experiment is None or isinstance(experiment, str) or is_number(experiment)):
        raise InputError(
            f"experiment must be the name of one of the problem's, not {shown(experiment)}. For a "
            "new one, call predict(t, experiment=ov.Experiment(...)), and plot what it returns."
        )
    if experiment and names == [""]:
        raise InputError("The problem has one experiment, with no name. Leave experiment out.")
    if experiment is not None:
        return choice(str(experiment), "experiment", names)
    if len(names) > 1:
        raise InputError(
            f"The problem has {len(names):,} experiments, {shown(names)}. Name one, as in "
            f"experiment={names[0]!r}."
        )
    return names[0]


def spec_of(problem: Problem, experiment: str) -> ExperimentSpec:
    return problem.spec.experiments[list(problem.experiments).index(experiment)]


@dataclasses.dataclass(frozen=True)
class Setting:
    """What draws depend on, besides the parameters and the times."""

    problem: Problem
    experiment: str
    solver: Solver
    error: ErrorModel
    threads: int
    given_data: bool = True

    def checked_times(self, t: ArrayLike | None) -> Floats:
        data = self.problem.experiments[self.experiment].data
        if t is None:
            return np.array(data.t)
        spec = spec_of(self.problem, self.experiment)
        t0 = spec.t0 if spec.start is None else None
        checked = times(on_the_clock_of(data, t), "t", t0=t0, steady=True)
        refuse_steady_state(checked, self.problem.spec.is_random)
        return checked

    @property
    def step_of_process(self) -> float | None:
        """The user's step, if it makes leaps or Euler's steps with noise. Those are the model."""
        given, noise = self.problem.solver, spec_of(self.problem, self.experiment).randomness
        if not (given and given.step and noise) or self.error.counts_error:
            return None
        is_euler = given.method == "euler" and (noise.whites or noise.gamma_sds.size)
        # A Kalman filter follows the continuous process, whatever the method.
        is_stepped = noise.rates.size or (is_euler and not is_linear_gaussian(self.problem.spec))
        return given.step if is_stepped else None

    def starts(self, sets: Floats) -> Floats:
        """Each set's t0."""
        spec = spec_of(self.problem, self.experiment)
        if spec.start is None:
            return np.full(sets.shape[1], spec.t0)
        return self.problem.quantities(self.experiment).start(sets)


def matching_rows(rows: Floats, t: Floats) -> NDArray[np.intp]:
    """Where each of `t` is in the sorted `rows`, or -1. Repeats of a time pair off in order."""
    order = t.argsort(kind="stable")
    repeat = np.empty(len(t), np.intp)
    repeat[order] = np.arange(len(t)) - np.searchsorted(t[order], t[order])
    found = np.searchsorted(rows, t) + repeat
    return np.where(found < np.searchsorted(rows, t, side="right"), found, -1)


class Timeline:
    """The times `t` merged into the data as rows of missing values. `rows` finds them again."""

    def __init__(self, setting: Setting, t: Floats, asked: Floats | None = None) -> None:
        """`asked` are the user's times, if `t` is only a part of a longer timeline."""
        problem, data = setting.problem, spec_of(setting.problem, setting.experiment)
        wanted = t
        if step := setting.step_of_process:
            t, stops = on_the_steps(problem, setting.experiment, data, step, t)
            wanted = np.append(t, np.setdiff1d(stops, t))
        self._setting, self._asked = setting, t if asked is None else asked
        is_random = problem.spec.is_random
        uses_data = setting.given_data and (setting.error.counts_error or is_random)
        kept = len(data.times) if uses_data else 0
        self._data_end = data.times[-1] if uses_data else -np.inf
        added = wanted[matching_rows(data.times[:kept], wanted) < 0]
        merged = np.concatenate([data.times[:kept], added])
        order = merged.argsort(kind="stable")
        self.rows = matching_rows(merged[order], t)
        self.spec = problem.lower(
            None, {setting.experiment: merged[order]}, self._asked
        ).experiments[0]
        if is_random and not self.spec.randomness:  # though another experiment is
            self.spec = of_one_shape([self.spec, data])[0]
        observed = order < kept
        self.spec.values[observed] = data.values[:kept]
        self.spec.censoring[observed] = data.censoring[:kept]
        solver = _for_horizon(setting.solver, problem.solver, data, t)
        solvers = solvers_in_turn(solver, problem)
        spec = ProblemSpec(problem.spec.parameters, (self.spec,))
        self.paths = Paths(spec, solvers, setting.error, setting.threads)

    def true(self, sets: Floats, seed: int) -> Floats:
        """Draws of the true trajectory at every merged row."""
        return self._from_each_start(Timeline._true, sets, seed)

    def signed_error(self, sets: Floats, seed: int) -> Floats:
        return self._from_each_start(Timeline._signed_error, sets, seed)

    def _true(self, sets: Floats, seed: int) -> Floats:
        x = self.paths.true(sets, seed)
        if self._setting.error.corrects_path:
            self._recover_early_rows(x, sets, seed)
        return x

    def _signed_error(self, sets: Floats, seed: int) -> Floats:
        if self._setting.error.corrects_path:
            return self._true(sets, seed) - self.paths.uncorrected(sets)
        return self.paths.signed_error(sets, seed)

    def _from_each_start(
        self, draw: Callable[["Timeline", Floats, int], Floats], sets: Floats, seed: int
    ) -> Floats:
        """The core fails a set that starts after its first row, so such a set gets fewer rows."""
        merged = self.spec.times
        if not (firsts := np.searchsorted(merged, self._setting.starts(sets))).any():
            x = draw(self, sets, seed)
        else:
            x = np.full((len(merged), self.paths.engine.states, sets.shape[1]), np.nan)
            for first in np.unique(firsts[firsts < len(merged)]):
                later, group = Timeline(self._setting, merged[first:], self._asked), firsts == first
                key = derived_seed(seed, f"from row {first}")
                x[first:, :, group] = draw(later, sets[:, group], key)[later.rows]
        # Rows of one time share one state.
        last = np.searchsorted(merged, merged, side="right") - 1
        return x if (merged[1:] > merged[:-1]).all() else x[last]

    def _recover_early_rows(self, x: Floats, sets: Floats, seed: int) -> None:
        """The smoother runs backwards, so a late failure spoils every row: stop sooner."""
        merged = self.spec.times
        shortest = max(int(np.searchsorted(merged, self._data_end, side="right")), 1)
        lengths = np.unique(np.linspace(shortest, len(merged), _SHORTER_TRIES + 1).astype(int))
        for length in lengths[-2::-1]:
            if not (failed := np.flatnonzero(np.isnan(x[:length]).any(axis=(0, 1)))).size:
                return
            shorter = Timeline(self._setting, merged[:length], self._asked)
            x[:length, :, failed] = shorter.paths.true(sets[:, failed], seed ^ int(length))


def solvers_in_turn(solver: Solver, problem: Problem) -> list[Solver]:
    """For random paths, the core chooses whatever the solver leaves open."""
    if is_complete(solver):
        return with_stiff_fallback(solver, problem.solver)
    # A new experiment may have replaced all that was random.
    return [solver] if problem.spec.is_random else completed(solver, _RTOL_AHEAD, _MOST_STEPS_AHEAD)


def _for_horizon(solver: Solver, given: Solver | None, data: ExperimentSpec, t: Floats) -> Solver:
    """An adaptive solver's cap on steps, and an rtol that fit chose, were meant for the data."""
    if solver.rtol is None:
        return solver
    end, data_end = (
        float(each[np.isfinite(each)].max(initial=data.t0)) for each in (t, data.times)
    )
    if end > data_end and not is_complete(given):
        solver = dataclasses.replace(solver, rtol=min(solver.rtol, _RTOL_AHEAD))
    cap, span = solver.max_steps or _STEPS_OVER_THE_DATA, data_end - data.t0
    stretch = min((end - data.t0) / span if span else math.inf, _MOST_STEPS_AHEAD)
    wanted = min(math.ceil(2 * cap * stretch), _MOST_STEPS_AHEAD) if stretch > 1 else cap
    return dataclasses.replace(solver, max_steps=max(cap, wanted))
