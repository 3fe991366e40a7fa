"""Chooses the few points of a grid of Gamma shapes and scales that lead to its best.

The evidence turns mostly on how fast sigma grows, which is the mean log multiplier. On the grid's
own axes that makes a thin, curved ridge. Against the growth and the log shape it is a round hill,
which the cross-entropy method climbs.
"""

from collections.abc import Callable

import numpy as np

from odevar.base.arrays import Floats, Integers

_POINTS_PER_FILTER, _LEAST_FILTERS = 100, 96
_FIRST_SHARE = 1 / 3  # of the filters, to find the hill
_ELITE, _ROUND = 8, 12  # points that describe the top so far, and that are tried next
_WIDENING = 1.5  # or the rounds close in before they reach the top
# A growth matters in proportion to its size, down to one that takes 1,000 steps to tell.
_LEAST_GROWTH = 1e-3


def filters_to_climb(points: int) -> int:
    return min(points, max(points // _POINTS_PER_FILTER, _LEAST_FILTERS))


def climb(shapes: Floats, scales: Floats, evaluate: Callable[[Integers], Floats]) -> None:
    """Calls `evaluate` with the numbers of some points, for their log evidence, round by round."""
    from scipy.special import digamma

    budget = filters_to_climb(shapes.size)
    if shapes.size == budget:
        evaluate(np.arange(shapes.size, dtype=np.int32))
        return
    growth = np.arcsinh((digamma(shapes) + np.log(scales)) / _LEAST_GROWTH)
    places = np.column_stack([growth, np.log(shapes)])
    places = (places - places.min(axis=0)) / np.maximum(np.ptp(places, axis=0), 1e-300)
    values, is_tried = np.full(shapes.size, -np.inf), np.zeros(shapes.size, bool)
    rng = np.random.default_rng(0)  # a resumed search must ask for the same points
    targets, spread = _lattice(int(_FIRST_SHARE * budget)), np.ones(2)
    while left := budget - int(is_tried.sum()):
        chosen = _take_nearest(places / spread, targets[:left] / spread, is_tried)
        values[chosen] = evaluate(chosen)
        best = np.argsort(-values, kind="stable")[: min(_ELITE, np.isfinite(values).sum())]
        if best.size < _ELITE / 2:
            targets = rng.random((_ROUND, 2))
            continue
        spread = _WIDENING * np.sqrt(np.mean((places[best] - places[best[0]]) ** 2, axis=0)) + 1e-3
        targets = places[best[0]] + spread * rng.standard_normal((_ROUND, 2))


def _lattice(count: int) -> Floats:
    """Evenly spread on the unit square, and on each of its sides."""
    steps = np.arange(count)
    return np.column_stack([steps / (count - 1), steps * (np.sqrt(5) - 1) / 2 % 1])


def _take_nearest(places: Floats, targets: Floats, is_tried: np.ndarray) -> Integers:
    chosen = []
    for target in targets:
        distances = (places[:, 0] - target[0]) ** 2 + (places[:, 1] - target[1]) ** 2
        chosen.append(np.where(is_tried, np.inf, distances).argmin())
        is_tried[chosen[-1]] = True
    return np.array(chosen, dtype=np.int32)
