"""Each experiment of a result as a model by itself, solved at the rows of its own data."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.runtime.seeds import derived_seed
from odevar.definition.population import shared_unknowns
from odevar.engine.population import Subjects
from odevar.engine.residuals import EffectScores
from odevar.engine.simulation.new_experiment import new_solver
from odevar.engine.simulation.noise import Noise
from odevar.engine.simulation.paths import Paths
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.timeline import solvers_in_turn
from odevar.spec import ProblemSpec

# Differences are taken of these solutions. The stiff method's low order makes each digit dear.
_RTOL, _STIFF_RTOL = 1e-9, 1e-7
_SIMULATION_RTOL = 1e-6


class SubjectModel:
    """Its sets hold the shared unknowns, then any effects, then the error model's unknown.

    Arrays of values are (rows, columns, sets).
    """

    def __init__(
        self,
        result: PosteriorRecord,
        name: str,
        spec: ProblemSpec,
        places: list[int],
        scores: EffectScores | None,
        threads: int,
    ) -> None:
        problem = result.problem
        self.name, self._scores, (self.spec,) = name, scores, spec.experiments
        self.own = problem.subjects[name] if scores else ()
        self.own_rows = slice(spec.parameters - len(self.own), spec.parameters)
        self.noise = Noise(problem.observe, self.spec)
        extra = range(len(problem.priors), len(problem.priors) + len(result.error_draws))
        self._places = [*places, *extra]
        solvers = solvers_in_turn(new_solver(result), problem)
        self._fitted = self._new = Paths(spec, solvers, result.error, threads)
        self.is_random = has_random_paths(result)
        if self.is_random:
            blank = dataclasses.replace(self.spec, values=np.full_like(self.spec.values, np.nan))
            unseen = dataclasses.replace(spec, experiments=(blank,))
            self._new = Paths(unseen, solvers, result.error, threads)
        # A fixed step whose error is not counted is a part of the model.
        self._keeps_solver = result.solver.step is not None and not result.error.counts_error
        self._rtol = _STIFF_RTOL if result.solver.method == "rosenbrock" else _RTOL

    def part_of(self, sets: Floats) -> Floats:
        """From sets of the whole problem."""
        return sets[self._places]

    def scores(self, sets: Floats) -> Floats:
        """The effects' independent normal scores."""
        if self._scores is None:
            return sets[self.own_rows]
        return self._scores.scores(sets[: self.own_rows.stop])[self.own_rows]

    def at_scores(self, sets: Floats, scores: Floats | float) -> Floats:
        moved = sets.copy()
        if self._scores is not None:
            moved[self.own_rows] = scores
            moved[: self.own_rows.stop] = self._scores.values(moved[: self.own_rows.stop])
        return moved

    def fitted(self, sets: Floats, seed: int) -> Floats:
        """The families' arguments. A random path is drawn given the data."""
        return self._arguments(self._fitted, sets, seed, self._rtol)

    def typical(self, sets: Floats, seed: int) -> Floats:
        """The families' arguments with every effect at its median, and no regard to the data."""
        return self._arguments(self._new, self.at_scores(sets, 0.0), seed, self._rtol)

    def others(self, sets: Floats, seed: int) -> Floats:
        """The families' arguments for new subjects in this one's place."""
        rng = np.random.default_rng(derived_seed(seed, f"subject {self.name}"))
        new = self.at_scores(sets, rng.normal(size=(len(self.own), sets.shape[1])))
        return self._arguments(self._new, new, int(rng.integers(2**63)), _SIMULATION_RTOL)

    def observed_at(self, arguments: Floats, seed: int) -> Floats:
        """New observations, before any detection limit."""
        rng = np.random.default_rng(derived_seed(seed, f"noise of {self.name}"))
        return self.noise.draw(arguments, rng)

    def _arguments(self, paths: Paths, sets: Floats, seed: int, rtol: float) -> Floats:
        parts = []
        for part, key in paths.batches(sets.shape[1], seed):
            some = np.ascontiguousarray(sets[:, part])
            is_own_path = self.is_random or self._keeps_solver
            x = paths.true(some, key) if is_own_path else paths.accurate(some, rtol)
            lost = np.expand_dims(np.isnan(x).any(axis=1), (1, 2))
            parts.append(np.where(lost, np.nan, paths.arguments(some, x)))
        return np.concatenate(parts, axis=-1)


def has_random_paths(result: PosteriorRecord) -> bool:
    """Whether the unknowns leave the path open, by more than the solver's error."""
    return result.error.follows_chaos or result.problem.spec.is_random


def subject_models(
    result: PosteriorRecord, names: Iterable[str], with_effects: bool, threads: int
) -> Iterator[SubjectModel]:
    """`with_effects` takes each experiment's own unknowns for random effects."""
    problem = result.problem
    numbers = {name: number for number, name in enumerate(problem.experiments)}
    places = {name: place for place, name in enumerate(problem.priors)}
    subjects, shared = Subjects(problem) if with_effects else None, shared_unknowns(problem)
    for name in names:
        number = numbers[name]
        if subjects is None:
            spec = ProblemSpec(len(places), (problem.spec.experiments[number],))
            yield SubjectModel(result, name, spec, list(places.values()), None, threads)
        else:
            own = [places[each] for each in (*shared, *problem.subjects[name])]
            spec, scores = subjects.specs[number].problem, EffectScores(subjects, number)
            yield SubjectModel(result, name, spec, own, scores, threads)
