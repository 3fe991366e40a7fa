"""The record of a run, from which predictions, plots, files and reports are made."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.resources import thread_count
from odevar.definition import ErrorModel, Problem, Solver


class Origin(NamedTuple):
    """The build that made a result. A seed gives the same draws only on that one."""

    version: str
    instruction_set: str


@dataclass(eq=False, repr=False)
class PosteriorRecord:
    method: str  # "fit" or "particle_filter"
    problem: Problem
    solver: Solver
    error: ErrorModel
    settings: dict[str, Any]  # the call's other arguments: particles, seed, ...
    draws: dict[str, Floats]
    error_draws: dict[str, Floats]  # of the error model's own unknown, such as "scale"
    log_evidence: float
    log_evidence_error: float | None
    diagnostics: dict[str, Any]
    # The filter's own smoothed sigma, as (draws, times, states), for MarkovError.
    _make_sigma: Callable[[], Floats] | None = None
    _origin: Origin | None = None  # None for this build
    _threads: int | None = None  # as the run was told; a file does not keep it

    @property
    def seed(self) -> int:
        """The seed that repeats this run, also when none was given."""
        return int(self.settings["seed"])

    @property
    def t(self) -> Floats:
        """The times of the data's rows, in time order, one experiment after another."""
        return np.concatenate([each.times for each in self.problem.spec.experiments])

    @functools.cached_property
    def _filter_sigma(self) -> Floats | None:
        return None if self._make_sigma is None else self._make_sigma()


def threads_for(result: PosteriorRecord, threads: int | None = None) -> int:
    """What is made from a result keeps to the run's threads, unless it is given its own."""
    return thread_count(result._threads if threads is None else threads)


def parameter_sets(result: PosteriorRecord) -> Floats:
    """All draws as the core takes them."""
    rows = [*(result.draws[name] for name in result.problem.priors), *result.error_draws.values()]
    return np.array(rows).reshape(len(rows), result.settings["particles"])
