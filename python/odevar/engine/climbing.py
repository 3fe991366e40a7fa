"""The core's optimiser, alone or with its climbs shared out over a cluster."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.checkpoint import Checkpoint
from odevar.base.runtime.checkpoint_file import State
from odevar.base.runtime.executors import Cluster, recipe
from odevar.base.runtime.progress import Show
from odevar.definition import Problem, Solver
from odevar.definition.population import has_random_effects, shared_unknowns
from odevar.engine.engine import Engine
from odevar.engine.objectives import objective_of
from odevar.engine.partials import Partials
from odevar.engine.population import Subjects
from odevar.engine.unknowns import Priors
from odevar.native import core
from odevar.spec import ApproximationSpec, ErrorSpec, ProblemSpec, SubjectSpec

SAME_HEIGHT: float = core.same_height
USUAL_SAMPLES: int = core.usual_samples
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
    """With random effects, only the shared unknowns are climbed, with `partials` for correlations.

    Summits hold those, and `completed` gives plain values. Starts and sds are of plain values.
    """

    def __init__(
        self,
        problem: Problem,
        error: ErrorSpec,
        objective: str,
        threads: int,
        approximation: ApproximationSpec = ApproximationSpec(),  # noqa: B008
        gain: float = 0.0,
    ) -> None:
        """`gain` is what more draws have added to the log likelihood, by importance sampling."""
        self.engine = Engine(problem.spec, threads)
        self.engine.check_room(error)
        self._error, self._objective, self.gain = error, objective_of(problem, objective), gain
        self._settings = (problem.solver, error, self._objective.with_prior)
        has_effects = has_random_effects(problem)
        self.partials = Partials(problem.blocks if has_effects else (), shared_unknowns(problem))
        self._subjects = Subjects(problem, self.partials) if has_effects else None
        # Importance sampling only finishes what a search under Laplace's approximation has begun.
        self._approximation, self._samples = approximation, approximation.kind == "importance"
        self._searched = ApproximationSpec() if self._samples else approximation
        if self._subjects is None:
            self.priors = Priors(problem.priors.values())
            self.priors.stated_for_logs = self._objective.stated_for_logs
            self.ascents = self._rough = _ascents(self.engine, self.priors, *self._settings)
        else:
            self.priors, self._population = self._subjects.priors, self._subjects.population
            under = functools.partial(self._population.ascents, *self._settings, threads)
            self._rough = under(self._searched)
            self.ascents = under(approximation) if self._samples else self._rough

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
        given = self.partials.from_plain(given)
        if self._subjects is not None and (starts == 0 or starts > len(given)):
            more = self._population.starts(self._rough, self._error, starts - len(given), seed)
            given = np.vstack([given, more])
            starts = max(len(given), 1)
        climb = None if cluster is None else self._shared_out(cluster)
        search = core.OptimumSearch(self._rough, given, starts, seed, climb)
        _run(search, show, saved)
        if self._samples:
            found = search.conclude(self._population, self._error, self._approximation)
        else:
            found = search.conclude()
        self.gain, summits = found["gain"], Summits.of(found["summits"])
        if len(summits.heights):
            spread = found["sd"], found["alone"], found["correlation"]
            spread = self.partials.carried(summits.values[0], *spread)
            found["sd"], found["alone"], found["correlation"] = spread
        return found | {"summits": replace(summits, heights=summits.heights + self._prior_shift)}

    def summits(self, table: Floats) -> Summits:
        """Of a table from `ascents`, with whole heights."""
        own = Summits.of(table)
        heights = own.heights + self._prior_shift + self.gain
        return replace(own, heights=heights, log_likelihoods=own.log_likelihoods + self.gain)

    def table(self, plain: Floats, heights: Any, log_likelihoods: Any) -> Floats:
        """Of summits, as `ascents` have them."""
        facts = np.transpose([np.subtract(heights, self._prior_shift), log_likelihoods]) - self.gain
        return np.column_stack([self.partials.from_plain(plain), facts, np.ones((len(plain), 2))])

    @property
    def _prior_shift(self) -> float:
        objective = self._objective
        return self.partials.log_prior_shift + objective.shift if objective.with_prior else 0.0

    def completed(self, values: Floats, seed: int | None = None) -> Floats:
        """Sets of what is climbed, with the unknowns that are summed out.

        Those are at their most probable values, or with a `seed` are drawn.
        """
        if self._subjects is None:
            return values
        return self._subjects.completed(self._rough, values, seed)

    def completed_sds(self, best: Floats, sds: Floats) -> tuple[Floats, list[str]]:
        """Likewise for rows of sds at `best`. Also the subjects whose own did not come to rest."""
        if self._subjects is None:
            return sds, []
        return self._subjects.with_own_sd(self._rough, best, sds)

    def scores(self, best: Floats) -> dict[str, float]:
        """The most probable normal scores of the unknowns that are summed out."""
        return {} if self._subjects is None else self._subjects.scores(self._rough, best)

    def _shared_out(self, cluster: Cluster) -> _Climb:
        needs_densities = self._objective.with_prior or self.priors.couplings.size
        priors = self.priors if needs_densities else self.priors.for_bounds_alone()
        spec = self.engine.spec if self._subjects is None else self._subjects.specs
        made_by = recipe(_local_climb, spec, priors, self._settings, self._searched)

        def climb(solver: Solver, starts: Floats, *how: Any) -> tuple[Floats, Floats]:
            parts = np.array_split(starts, max(min(cluster.workers, len(starts)), 1))
            found = cluster.map(made_by, [(solver, part, *how) for part in parts])
            tables, costs = zip(*found, strict=True)
            return np.concatenate(tables), np.concatenate(costs)

        return climb


def _run(search: core.OptimumSearch, show: Show, saved: Checkpoint) -> None:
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
    approximation: ApproximationSpec,
    threads: int,
) -> _Climb:
    if isinstance(spec, ProblemSpec):
        return _ascents(Engine(spec, threads), priors, *settings).climb
    return core.Population(priors, spec).ascents(*settings, threads, approximation).climb
