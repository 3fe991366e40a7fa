"""A problem loaded into the core, with accurate solutions on request."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats, Integers
from odevar.base.runtime.resources import check_memory
from odevar.definition import Solver
from odevar.engine.failures import Cause
from odevar.engine.forecasts import describing_specs
from odevar.native import core
from odevar.spec import ErrorSpec, FilterSpec, ProblemSpec

NO_ERROR = ErrorSpec()
ACCURATE_RTOL: float = core.accurate_rtol
TILE = 32  # lanes that draw their random numbers together
Filter: TypeAlias = core.Filter


def accurate_solvers() -> Sequence[Solver]:
    """Each takes over the sets that the one before found stiff, or could not finish."""
    return core.accurate_solvers(ACCURATE_RTOL, False)


@dataclass(frozen=True)
class Explained:
    log_likelihood: Floats
    failures: Integers  # (sets, 3): cause, row, column
    steps: Floats
    failure_times: Floats  # at which the solver gave up, or NaN

    @property
    def capped(self) -> NDArray[np.bool_]:
        return np.asarray(self.failures[:, 0] == Cause.STEP_CAP)


class Engine:
    """Parameter sets are arrays of (parameters, sets)."""

    def __init__(self, spec: ProblemSpec, threads: int) -> None:
        self.spec, self.threads = spec, threads
        self.problem = core.Problem(spec)
        self.states = len(spec.experiments[0].rhs)
        self.rows = sum(len(experiment.times) for experiment in spec.experiments)
        # Likelihoods that no call is using, by the solver that was asked for.
        self.idle: dict[Solver | None, core.LikelihoodInTurn] = {}
        self.by_particles: dict[ErrorSpec, bool] = {}  # what `needs_particles` has found

    def check_room(self, error: ErrorSpec = NO_ERROR, sets: int | None = None) -> None:
        """Refuses if even the narrowest blocks cannot fit. Few `sets` keep few threads at work."""
        # Each lane holds up to 40 stages of the state, and of each member of an ensemble.
        if error.kind in ("markov", "particles"):
            # A particle has only sigma, at both ends of a step, a weight, a density and a draw.
            lanes = TILE if error.kind == "markov" else 1
            per_lane = 40 * self.states + error.members * (2 * self.states + 3)
        else:
            members = error.members or core.error_directions(error, self.states)
            lanes, per_lane = 8, 40 * self.states * (1 + members) + members * members
        threads = self.threads if sets is None else min(self.threads, -(-sets // lanes))
        what, fewer = f"{self.states:,} states", "states or ensemble members"
        if error.kind in ("markov", "particles"):
            what, fewer = f"{what} with {error.members:,} particles", "states or particles"
        check_memory(
            min(lanes * per_lane * threads * len(self.spec.experiments), 10**30),
            f"Solving {what} on {threads} threads",
            f"Use fewer threads, {fewer}.",
        )

    def plan(
        self, solver: Solver, error: ErrorSpec = NO_ERROR, sets: int | None = None
    ) -> core.Plan:
        self.check_room(error, sets)
        if 1 < len(error.sigma0) < self.states:  # helper states start with no error
            helpers = (0.0,) * (self.states - len(error.sigma0))
            error = replace(error, sigma0=error.sigma0 + helpers)
        return core.Plan(self.problem, solver, error)

    def likelihood(
        self, solver: Solver, error: ErrorSpec = NO_ERROR, sets: int | None = None
    ) -> core.Likelihood:
        return core.Likelihood(self.plan(solver, error, sets), self.threads)

    def likelihood_in_turn(self, solvers: Sequence[Solver]) -> core.LikelihoodInTurn:
        self.check_room()
        return core.LikelihoodInTurn(self.problem, solvers, self.threads)

    def gradient(self, solver: Solver | None, error: ErrorSpec = NO_ERROR) -> core.Gradient:
        self.check_room(error)
        return core.Gradient(self.problem, solver, error, self.threads)

    def explain(self, sets: Floats, solver: Solver, error: ErrorSpec = NO_ERROR) -> Explained:
        return Explained(*self.likelihood(solver, error).explain(sets))

    def trajectories(
        self,
        sets: Floats,
        solver: Solver | Sequence[Solver],
        error: ErrorSpec = NO_ERROR,
        seed: int = 0,
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """States as (rows, states, sets), and which sets ran out of steps.

        With several solvers, a set that runs out passes to the next.
        """
        check_memory(
            2 * self.rows * self.states * sets.shape[1],
            f"{sets.shape[1]:,} trajectories of {self.states:,} states at {self.rows:,} times",
            "Ask for fewer draws or times.",
        )
        self.check_room(error)
        solvers = [solver] if isinstance(solver, Solver) else solver
        return core.trajectories_in_turn(self.problem, solvers, error, sets, seed, self.threads)

    def forecasts(self, sets: Floats, x: Floats) -> Floats:
        """The families' descriptions at states `x`, as (rows, 3 or more, columns, sets).

        The first is the mean of a new observation. `Noise` knows the others.
        """
        parts = [core.forecasts(each, sets, x, self.threads) for each in self._describers]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    @functools.cached_property
    def _describers(self) -> list[core.Problem]:
        return [core.Problem(each) for each in describing_specs(self.spec)] or [self.problem]

    def sigma_paths(
        self, sets: Floats, solver: Solver, error: ErrorSpec, particles: int, seed: int
    ) -> Floats:
        """One smoothed path of the error's size for each set, as (rows, states, sets)."""
        return core.sigma_paths(self.plan(solver, error), sets, particles, seed, self.threads)

    def accurate_log_likelihood(
        self, sets: Floats, rtol: float = ACCURATE_RTOL, stiff: bool = False, by_row: bool = False
    ) -> Floats:
        """For each set, or as (rows, sets)."""
        self.check_room()
        solvers = core.accurate_solvers(rtol, stiff)
        return core.likelihood_in_turn(self.problem, solvers, sets, by_row, self.threads)

    def accurate_trajectories(
        self, sets: Floats, rtol: float = ACCURATE_RTOL, stiff: bool = False
    ) -> tuple[Floats, NDArray[np.bool_]]:
        return self.trajectories(sets, core.accurate_solvers(rtol, stiff))

    def filter(
        self, sets: Floats, solver: Solver, error: ErrorSpec, settings: FilterSpec
    ) -> core.Filter:
        return core.Filter(self.plan(solver, error), sets, settings, self.threads)

    def slice_mover(
        self, solver: Solver, error: ErrorSpec
    ) -> Callable[[int, dict[str, Any]], dict[str, Any]]:
        """Takes a seed and a slice of a filter's particles, and moves those to the next row."""
        plan = self.plan(solver, error)
        return lambda seed, particles: core.move_slice(plan, seed, particles, self.threads)

    def grid(
        self, sets: Floats, solver: Solver, error: ErrorSpec, settings: FilterSpec
    ) -> Callable[[Floats, Floats], Floats]:
        """The filter's log evidence, as a function of Gamma shapes and of the scales for each."""
        plan = self.plan(solver, error)
        return lambda shapes, scales: core.evaluate_grid(
            plan, sets, settings, shapes, scales, self.threads
        ).reshape(scales.shape)
