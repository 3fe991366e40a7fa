"""The outcome of fit or particle_filter."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odevar.arrays import Floats
from odevar.definition import ErrorModel, Problem, Solver


@dataclass(eq=False, repr=False)
class Result:
    method: str  # "fit" or "particle_filter"
    problem: Problem
    solver: Solver
    error: ErrorModel
    settings: dict[str, Any]  # the call's other arguments: particles, seed, ...
    draws: dict[str, Floats]
    error_draws: dict[str, Floats]  # of the error model's own unknown, "shape" or "scale"
    log_evidence: float
    log_evidence_error: float | None
    diagnostics: dict[str, Any]
    # The filter's own smoothed sigma, as (draws, times, states), for MarkovError.
    _make_sigma: Callable[[], Floats] | None = field(default=None)

    def _sets(self) -> Floats:
        """All draws as the core takes them."""
        rows = [*self.draws.values(), *self.error_draws.values()]
        return np.array(rows).reshape(len(rows), self.settings["particles"])
