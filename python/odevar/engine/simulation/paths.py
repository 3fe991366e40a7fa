"""Trajectories for many parameter sets, with their noise and the solver's error drawn."""

from collections.abc import Iterator, Sequence

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.seeds import derived_seed
from odevar.definition import ErrorModel, Solver
from odevar.engine.engine import ACCURATE_RTOL, Engine
from odevar.exceptions import InputError
from odevar.spec import ErrorSpec, ProblemSpec

_SMOOTHING_PARTICLES = 256
_MOST_HISTORY = 10_000_000  # numbers that one filter over sigma keeps
_BATCH_NUMBERS = 4_000_000
_LEAST_BATCH, _LARGEST_BATCH = 64, 8192


class Paths:
    """Arrays are (rows, states, sets), and NaN where a solve has failed.

    A set that runs out of steps passes to the next of `solvers`. The error, and any noise in the
    dynamics, are conditioned on whatever data the spec holds.
    """

    def __init__(
        self, spec: ProblemSpec, solvers: Sequence[Solver], error: ErrorModel, threads: int
    ) -> None:
        self.engine, self.solvers, self.error = Engine(spec, threads), solvers, error
        self._error_spec, self.is_random = error.spec(inner_particles=1), spec.is_random

    def batches(self, count: int, seed: int) -> Iterator[tuple[slice, int]]:
        """Parts of bounded memory, each with its own seed. They do not depend on the threads."""
        columns = len(self.engine.spec.experiments[0].families)
        per_set = self.engine.rows * (self.engine.states + 3 * columns)
        size = min(max(_BATCH_NUMBERS // per_set // _LEAST_BATCH, 1) * _LEAST_BATCH, _LARGEST_BATCH)
        for first in range(0, count, size):
            yield slice(first, min(first + size, count)), derived_seed(seed, f"batch {first}")

    def uncorrected(self, sets: Floats) -> Floats:
        """The path that the solver follows when nothing corrects it."""
        self._require_one_path()
        return self._solve(sets[: self.engine.spec.parameters], self.error.plain_spec(), 0)

    def accurate(self, sets: Floats, rtol: float = ACCURATE_RTOL) -> Floats:
        self._require_one_path()
        own, stiff = sets[: self.engine.spec.parameters], self.solvers[0].method == "rosenbrock"
        return _finite_or_nan(self.engine.accurate_trajectories(own, rtol, stiff)[0])

    def true(self, sets: Floats, seed: int) -> Floats:
        """One draw of the true trajectory for each set."""
        if self.error.corrects_path or self.is_random:
            return self._solve(sets, self._error_spec, seed)
        if self.error.has_random_sigma:
            return self.uncorrected(sets) + self.signed_error(sets, seed)
        return self.uncorrected(sets)

    def signed_error(self, sets: Floats, seed: int) -> Floats:
        """One draw of the true trajectory less the uncorrected path."""
        if self.error.corrects_path:
            return self.true(sets, seed) - self.uncorrected(sets)
        sigma = self.sigma(sets, seed)
        return np.asarray(sigma * np.random.default_rng(seed).normal(size=sigma.shape))

    def sigma(self, sets: Floats, seed: int, repeats: int = 8) -> Floats:
        """Under KalmanError, the root mean square of `repeats` signed errors for each set."""
        engine = self.engine
        if self.error.corrects_path:
            path, total = self.uncorrected(sets), np.zeros(())
            for repeat in range(repeats):
                total = np.hypot(total, self.true(sets, derived_seed(seed, str(repeat))) - path)
            return np.asarray(total / np.sqrt(repeats))
        if not self.error.has_random_sigma:
            return np.zeros((engine.rows, engine.states, sets.shape[1]))
        affordable = max(_MOST_HISTORY // (engine.rows * engine.states), 32)
        has_data = any(np.isfinite(each.values).any() for each in engine.spec.experiments)
        particles = min(_SMOOTHING_PARTICLES, affordable) if has_data else 1
        sigma = engine.sigma_paths(sets, self.solvers[0], self._error_spec, particles, seed)
        return _finite_or_nan(sigma)

    def arguments(self, sets: Floats, x: Floats) -> Floats:
        """The families' mean, spread and df at states `x`, as (rows, 3, columns, sets)."""
        own = sets[: self.engine.spec.parameters]
        return self.engine.forecasts(own, x)

    def _require_one_path(self) -> None:
        if self.is_random:
            raise InputError(
                "This needs the model's one solution, and a random model has many paths, in which "
                "the solver's error cannot be told from the noise. Draw some with predict or "
                "ov.solve(..., paths=), or leave the noise out of the model."
            )

    def _solve(self, sets: Floats, error: ErrorSpec, seed: int) -> Floats:
        return _finite_or_nan(self.engine.trajectories(sets, self.solvers, error, seed)[0])


def refuse_steady_state(t: Floats, is_random: bool) -> None:
    if is_random and np.isinf(t).any():
        raise InputError(
            "t: inf is the steady state, and a random model never comes to rest. Ask for a late "
            "time, at which its paths show how it varies in the long run."
        )


def _finite_or_nan(values: Floats) -> Floats:
    values[np.isinf(values)] = np.nan
    return values
