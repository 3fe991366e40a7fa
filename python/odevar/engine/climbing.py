"""The core's optimiser, alone or with its climbs shared out over a cluster."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import Problem, Solver
from odevar.definition.population import has_random_effects
from odevar.engine.engine import Engine
from odevar.engine.population import Subjects
from odevar.engine.unknowns import Priors
from odevar.native import core
from odevar.runtime.checkpoint import Checkpoint
from odevar.runtime.checkpoint_file import State
from odevar.runtime.executors import Cluster, recipe
from odevar.runtime.progress import Show
from odevar.spec import ErrorSpec, ProblemSpec, SubjectSpec

SAME_HEIGHT: float = core.same_height
_LABEL = "search 1"  # A state of another form needs another label.

_Climb = Callable[[Solver, Floats, float, int, float, float], tuple[Floats, Floats]]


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
    """With random effects, only the shared unknowns are climbed."""

    def __init__(self, problem: Problem, error: ErrorSpec, with_prior: bool, threads: int) -> None:
        self.engine = Engine(problem.spec, threads)
        self.engine.check_room(error)
        self._error, self._with_prior = error, with_prior
        self._settings = (problem.solver, error, with_prior)
        self._subjects = Subjects(problem) if has_random_effects(problem) else None
        if self._subjects is None:
            self.priors = Priors(problem.priors.values())
            self.ascents = _ascents(self.engine, self.priors, *self._settings)
        else:
            self.priors, self._population = self._subjects.priors, self._subjects.population
            self.ascents = self._population.ascents(*self._settings, threads)

    def search(
        self,
        given: Floats,
        starts: int,
        seed: int,
        cluster: Cluster | None,
        show: Show,
        saved: Checkpoint,
    ) -> dict[str, Any]:
        """`given` is (starts, unknowns). With `starts` of 0, the core chooses how many."""
        if self._subjects is not None and (starts == 0 or starts > len(given)):
            more = self._population.starts(self.ascents, self._error, starts - len(given), seed)
            given = np.vstack([given, more])
            starts = max(len(given), 1)
        climb = None if cluster is None else self._shared_out(cluster)
        found = _searched(core.OptimumSearch(self.ascents, given, starts, seed, climb), show, saved)
        return found | {"summits": Summits.of(found["summits"])}

    def completed(self, values: Floats, seed: int | None = None) -> Floats:
        """Sets of what is climbed, with the unknowns that are summed out.

        Those are at their most probable values, or with a `seed` are drawn.
        """
        if self._subjects is None:
            return values
        return self._subjects.completed(self.ascents, values, seed)

    def completed_sds(self, best: Floats, sds: Floats) -> tuple[Floats, list[str]]:
        """Likewise for rows of sds at `best`. Also the subjects whose own did not come to rest."""
        if self._subjects is None:
            return sds, []
        return self._subjects.with_own_sd(self.ascents, best, sds)

    def _shared_out(self, cluster: Cluster) -> _Climb:
        needs_densities = self._with_prior or self.priors.couplings.size
        priors = self.priors if needs_densities else self.priors.for_bounds_alone()
        spec = self.engine.spec if self._subjects is None else self._subjects.specs
        made_by = recipe(_local_climb, spec, priors, self._settings)

        def climb(solver: Solver, starts: Floats, *how: Any) -> tuple[Floats, Floats]:
            parts = np.array_split(starts, max(min(cluster.workers, len(starts)), 1))
            found = cluster.map(made_by, [(solver, part, *how) for part in parts])
            tables, costs = zip(*found, strict=True)
            return np.concatenate(tables), np.concatenate(costs)

        return climb


def _searched(search: core.OptimumSearch, show: Show, saved: Checkpoint) -> dict[str, Any]:
    """A stored state also has a history, for those who watch: CPU seconds and the best height."""
    history = [[0.0, -np.inf]]

    def resume(state: State) -> None:
        search.resume(state)
        history[:] = state["history"].reshape(-1, 2).tolist()

    saved.restore(_LABEL, resume)
    origin = time.process_time() - history[-1][0]
    while not search.done():
        search.advance()
        state = search.state()
        heights = [Summits.of(state[name]).heights for name in ("summits", "climbs")]
        history.append([time.process_time() - origin, np.concatenate(heights).max(initial=-np.inf)])
        saved.record(_LABEL, state | {"history": np.array(history)})
        show(0.95 * search.progress())
    return search.conclude()


def _ascents(
    engine: Engine, priors: Priors, solver: Solver | None, error: ErrorSpec, with_prior: bool
) -> core.Ascents:
    return core.Ascents(
        engine.problem, solver, error, priors, priors.couplings, with_prior, engine.threads
    )


def _local_climb(
    spec: ProblemSpec | list[SubjectSpec],
    priors: Priors,
    settings: tuple[Solver | None, ErrorSpec, bool],
    threads: int,
) -> _Climb:
    if isinstance(spec, ProblemSpec):
        return _ascents(Engine(spec, threads), priors, *settings).climb
    return core.Population(priors, spec).ascents(*settings, threads).climb
