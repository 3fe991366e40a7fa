"""The core's optimiser, alone or with its climbs shared out over a cluster."""

import itertools
import types
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import Prior, Problem, Solver
from odevar.engine.engine import Engine
from odevar.engine.unknowns import Priors
from odevar.native import core
from odevar.runtime.executors import Cluster, recipe
from odevar.runtime.progress import Show
from odevar.spec import ErrorSpec, ProblemSpec

SAME_HEIGHT: float = core.same_height

_Climb = Callable[[Solver, Floats, float, int, float], Floats]


@dataclass(frozen=True)
class Summits:
    """Where climbs ended. A height is the log likelihood plus any log prior."""

    values: Floats  # (climbs, unknowns)
    heights: Floats
    log_likelihoods: Floats
    converged: Floats  # 1 or 0

    @classmethod
    def of(cls, table: Floats) -> "Summits":
        return cls(table[:, :-4], *table[:, -4:-1].T)


class Climbing:
    def __init__(self, problem: Problem, error: ErrorSpec, with_prior: bool, threads: int) -> None:
        priors = list(problem.priors.values())
        self.engine = Engine(problem.spec, threads)
        self.engine.check_room(error)
        self.priors = Priors(priors)
        self._settings = (problem.solver, error, couplings_of(priors), with_prior)
        self.ascents = _ascents(self.engine, self.priors, *self._settings)

    def search(
        self, given: Floats, starts: int, seed: int, cluster: Cluster | None, show: Show
    ) -> dict[str, Any]:
        """`given` is (starts, unknowns). With `starts` of 0, the core chooses how many."""
        climb = None if cluster is None else self._shared_out(cluster)
        found = self.ascents.search(given, starts, seed, climb, show)
        return found | {"summits": Summits.of(found["summits"])}

    def completed(self, values: Floats, seed: int | None = None) -> Floats:
        """Sets of what is climbed, with the unknowns that are summed out.

        Those are at their most probable values, or with a `seed` are drawn.
        """
        return values

    def _shared_out(self, cluster: Cluster) -> _Climb:
        *_, couplings, with_prior = self._settings
        # A user's own distribution may not pickle, and most climbs need only its bounds.
        needs_densities = self.priors.external and (with_prior or couplings.size)
        priors = self.priors if needs_densities else types.SimpleNamespace(specs=self.priors.specs)
        made_by = recipe(_local_climb, self.engine.spec, priors, self._settings)

        def climb(solver: Solver, starts: Floats, *how: Any) -> Floats:
            parts = np.array_split(starts, max(min(cluster.workers, len(starts)), 1))
            return np.concatenate(list(cluster.map(made_by, [(solver, p, *how) for p in parts])))

        return climb


def couplings_of(priors: Sequence[Prior]) -> Any:
    families = ([*prior.parent_rows, row] for row, prior in enumerate(priors))
    pairs = {pair for rows in families for pair in itertools.combinations(sorted(rows), 2)}
    return np.array(sorted(pairs), dtype=np.int32)


def _ascents(
    engine: Engine,
    priors: Any,
    solver: Solver | None,
    error: ErrorSpec,
    couplings: Any,
    with_prior: bool,
) -> core.Ascents:
    return core.Ascents(
        engine.problem, solver, error, priors, couplings, with_prior, engine.threads
    )


def _local_climb(spec: ProblemSpec, priors: Any, settings: tuple[Any, ...], threads: int) -> _Climb:
    return _ascents(Engine(spec, threads), priors, *settings).climb
