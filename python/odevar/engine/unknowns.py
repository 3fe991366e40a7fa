"""The priors of a run, and its error model as the core takes it."""

import copy
import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from odevar.base.arrays import Floats, Integers
from odevar.base.checks import shown
from odevar.definition import ErrorModel, KalmanError, NoError, Prior, Problem
from odevar.definition.families import absorbs_error
from odevar.definition.prior_laws import taped_law
from odevar.exceptions import InputError
from odevar.native import core


class Priors:
    """The core evaluates all that a tape can express, and calls back for the rest.

    A conditional prior finds its parents among the rows before its own. `rows` gives those by
    name, if the priors are not in their problem's order.
    """

    stated_for_logs: tuple[int, ...] = ()  # the rows that an optimiser takes as densities of logs

    def __init__(self, priors: Iterable[Prior], rows: Mapping[str, int] | None = None) -> None:
        listed = list(priors)
        self.specs = [prior.spec for prior in listed]
        parents = [
            prior.parent_rows if rows is None else [rows[name] for name in prior.parents]
            for prior in listed
        ]
        self.laws = [
            taped_law(prior, own) if prior.spec.kind == "external" else None
            for prior, own in zip(listed, parents, strict=True)
        ]
        self._untaped = {
            row: prior
            for row, prior in enumerate(listed)
            if prior.spec.kind == "external" and self.laws[row] is None
        }
        self.couplings = couplings_of(parents)
        # The core draws an untaped prior before its parents, so it and its children are redrawn.
        self._redrawn: dict[int, tuple[Prior, Sequence[int]]] = {}
        for row, (prior, own) in enumerate(zip(listed, parents, strict=True)):
            if own and (row in self._untaped or not self._redrawn.keys().isdisjoint(own)):
                self._redrawn[row] = prior, own

    def for_bounds_alone(self) -> "Priors":
        """A copy that pickles, as a user's own distribution may not."""
        bare = copy.copy(self)
        bare._untaped, bare._redrawn = {}, {}
        return bare

    def constrained(self, free: Floats) -> tuple[Floats, Floats]:
        """The sets at the sampler's points of the real line, and its log prior there."""
        return core.constrained(self, free)

    def draw(self, count: int, seed: int, threads: int = 1) -> Floats:
        sets = core.draw_jointly(self, count, seed, threads)
        for row, (prior, own) in self._redrawn.items():
            values = dict(zip(prior.parents, sets[list(own)], strict=True))
            sets[row] = prior.draw_given(values, count, np.random.default_rng([seed, row]))
        return sets

    def draw_untaped(self, first: int, sets: Floats, key: int) -> Floats:
        """The core calls this and the next, with the rows from `first` on."""
        for row, prior in self._among(first, sets):
            sets[row] = prior.draw(sets.shape[1], np.random.default_rng([key, row]))
        return sets

    def untaped_log_density(self, first: int, sets: Floats) -> Floats:
        for prior in (prior for _, prior in self._among(first, sets) if prior.parents):
            raise InputError(
                f"correlated: the block with the prior {prior.label} has effects that are neither "
                "normal nor lognormal. Only a population's own sampler can fit those, which needs "
                "4 subjects or more, and NoError or KalmanError. Otherwise define each such "
                "effect as a function of a normal one."
            )
        densities = (prior.log_density(sets[row]) for row, prior in self._among(first, sets))
        return sum(densities, np.zeros(sets.shape[1]))

    def _among(self, first: int, sets: Floats) -> list[tuple[int, Prior]]:
        shifted = ((row - first, prior) for row, prior in self._untaped.items())
        return [(row, prior) for row, prior in shifted if 0 <= row < len(sets)]


def couplings_of(parents: Iterable[Sequence[int]]) -> Integers:
    """The pairs of unknowns that meet in one density, given the rows of each one's parents."""
    families = (sorted([*own, row]) for row, own in enumerate(parents))
    pairs = {pair for family in families for pair in itertools.combinations(family, 2)}
    return np.array(sorted(pairs), dtype=np.int32)


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an ov.Problem, not {shown(problem)}.")


def default_error(problem: Problem) -> ErrorModel:
    """That of `fit`. Without one, it refines the solver until its error does not matter."""
    is_counted = absorbs_error(problem.observe) and not problem.spec.is_random
    return KalmanError() if is_counted else NoError()


def check_error(problem: Problem, error: object) -> None:
    check_problem(problem)
    if not isinstance(error, ErrorModel):
        raise InputError(
            "error must be ov.NoError(), ov.MarkovError(shape, scale), ov.KalmanError() or "
            f"ov.EnsembleError(), not {shown(error)}."
        )
    if error.has_random_sigma and problem.spec.is_random:
        raise InputError(
            "MarkovError cannot follow random dynamics, whose particles carry the model's own "
            "noise. Leave the error model out."
        )
    error.check(problem.solver, len(problem.model.states))
