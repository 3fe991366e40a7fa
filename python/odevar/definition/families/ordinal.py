"""Ordered categories, by proportional odds."""

import functools
import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import finite_number, shown
from odevar.definition.families.base import Family, Flags, Slots
from odevar.definition.symbolic.functions import ELEMENTWISE
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.terms import Term, is_list
from odevar.exceptions import InputError


@dataclass(frozen=True)
class Ordinal(Family):
    """Ordered categories 0, 1, ..., K, with P(y > k) = expit(score - cutpoints[k]).

    The K `cutpoints` are numbers or expressions, in increasing order. Parameters that put them out
    of order cannot produce the data, so write them as sums of positive gaps. With `lowest=1` the
    categories are numbered from 1.

    >>> import odevar as ov
    >>> ov.Ordinal("slope * conc", ["c", "c + gap"])
    Ordinal(score='slope * conc', cutpoints=('c', 'c + gap'), lowest=0)
    """

    name = "ordinal"
    reads_value = True
    without_censoring = "Join those categories into one, with fewer cutpoints."
    score: Term
    cutpoints: Sequence[Term]
    lowest: int = field(default=0, kw_only=True)

    def _take_arguments(self) -> None:
        if not is_list(self.cutpoints) or not len(self.cutpoints):
            raise InputError(
                'Ordinal: cutpoints must be a list such as [-1, 2] or ["c[0]", "c[1]"], with one '
                f"entry fewer than there are categories, not {shown(self.cutpoints)}."
            )
        score, *cutpoints = (self._checked(*each) for each in self.arguments.items())
        if not (lowest := finite_number(self.lowest, "Ordinal: lowest")).is_integer():
            raise InputError(f"Ordinal: lowest must be a whole number, not {lowest:g}.")
        vars(self).update(score=score, cutpoints=tuple(cutpoints), lowest=int(lowest))
        _check_order([value for value in cutpoints if isinstance(value, float)])

    @property
    def arguments(self) -> dict[str, Term]:
        return {"score": self.score} | {f"cutpoints[{k}]": c for k, c in enumerate(self.cutpoints)}

    @property
    def document(self) -> dict[str, Any]:
        return super().document | {"cutpoints": list(self.cutpoints)}

    def check_constant(self, argument: str, value: float, place: str) -> None:
        finite_number(value, f"{place}: {argument}")

    def outside_support(self, values: Floats) -> tuple[Flags, str]:
        highest = self.lowest + len(self.cutpoints)
        is_category = np.isin(values, np.arange(self.lowest, highest + 1)) | np.isnan(values)
        return ~is_category, (
            f"a category from {self.lowest} to {highest}. Give one cutpoint fewer than there are "
            "categories, and the first one's number as lowest=."
        )

    def slots(self, arguments: Mapping[str, Symbol], value: Symbol | None) -> Slots:
        assert value is not None
        score, *cuts = arguments.values()
        known = (score.graph.value(cut.node) for cut in cuts)
        _check_order([number for number in known if number is not None])
        one, gaps = score.lift(1), list(itertools.pairwise(cuts))
        is_ordered = functools.reduce(operator.mul, (low <= high for low, high in gaps), one)
        rank = value - self.lowest
        middle, width = (rank == 0).where(cuts[0], cuts[-1]), one
        for k, (low, high) in enumerate(gaps, 1):
            middle = (rank == k).where((low + high) / 2, middle)
            width = (rank == k).where(high - low, width)
        side = (rank == 0).where(-1, (rank == len(cuts)).where(1, 0))
        mean = sum((ELEMENTWISE["expit"](score - cut) for cut in cuts), score.lift(self.lowest))
        return Slots(
            [score - middle, is_ordered.where(width, math.nan), side],
            [is_ordered.where(mean, math.nan), score, *cuts],
        )

    def labelled(self, given: Floats) -> dict[str, float]:
        return super().labelled(given[1:])

    def is_valid(self, given: Floats) -> Flags:
        return np.asarray(np.isfinite(given[0]))

    def _cuts(self, given: Floats) -> Floats:
        """Less the score."""
        return np.asarray(given[2 : 2 + len(self.cutpoints)] - given[1])

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        passed = (rng.logistic(size=shape) > self._cuts(given)).sum(axis=0)
        return np.asarray(passed + float(self.lowest))

    def size(self, given: Floats) -> Floats:
        from scipy.special import expit

        above = expit(-self._cuts(given))
        square = np.tensordot(2 * np.arange(len(above)) + 1, above, 1)
        return np.asarray(np.sqrt(np.maximum(square - above.sum(axis=0) ** 2, 0)))

    def normal_scores(self, given: Floats, y: Floats, within: Floats) -> Floats:
        from scipy.special import expit, ndtri

        rank, below, at_most = y - self.lowest, np.zeros(()), np.ones(())
        for k, chance in enumerate(expit(self._cuts(given))):
            below = np.where(rank == k + 1, chance, below)
            at_most = np.where(rank == k, chance, at_most)
        return np.asarray(ndtri((1 - within) * below + within * at_most))


def _check_order(numbers: Sequence[float]) -> None:
    if any(low >= high for low, high in itertools.pairwise(numbers)):
        raise InputError(f"Ordinal: the cutpoints must increase, but are {shown(list(numbers))}.")
