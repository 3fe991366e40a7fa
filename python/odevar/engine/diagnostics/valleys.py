"""Where draws along a line fall into two groups, with few between them.

A valley's floor is a short run of the sorted draws that is far sparser than its walls, the runs on
both sides of it. The walls are a small part of each group. So a ridge that joins two heaps is no
valley, however high the heaps: it is as sparse as its own neighbourhood.

Matrices are (views or unknowns, draws).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats

Flags = NDArray[np.bool_]

LEAST_SHARE = 0.005  # of a mode. One stuck chain can hold nearly as much.
_FEWEST_DRAWS = 12  # of a mode
_STEEPNESS = 2.5  # of the walls. Two equal normals reach it when they are five sds apart.
_DIP = 2.0  # a density that falls by less than this factor may do so by chance
_WALL_SHARE = 0.1  # of the smaller group, at most
_SMALL_WALL = 2.5  # times the least mode: a wall of that many draws is always allowed
_WALL_PER_FLOOR = 6  # draws
_CHANCE = 1e-6  # that a flat density gives one wall so steep, at one place


class _Valley(NamedTuple):
    depth: float  # 1 is just enough
    view: int
    first: int  # the ranks of the draws at the floor's ends
    last: int


class Judge(NamedTuple):
    least: float  # draws of a mode
    clumping: float  # the number of draws that count as one

    def on_half(self) -> "Judge":
        return Judge(self.least / 2, max(self.clumping / 2, 1))

    @property
    def fewest(self) -> int:
        return max(math.ceil(self.least), _FEWEST_DRAWS)

    def cut(self, views: Floats, unknowns: Floats) -> tuple[int, float] | None:
        """The view with the deepest valley, and the value at which to part the draws."""
        ordered = np.sort(views, axis=1)
        valleys = {valley.view: valley for valley in sorted(self._valleys(ordered))}
        for _, view, first, last in sorted(valleys.values(), reverse=True):
            floor = ordered[view, first : last + 1]
            low, high = floor[np.diff(floor).argmax() :][:2]
            place = max(low / 2 + high / 2, math.nextafter(low, high))
            on_floor = (views[view] >= floor[0]) & (views[view] <= floor[-1])
            if not _is_a_slope(unknowns, views[view] < place, on_floor):
                return view, place
        return None

    def _valleys(self, ordered: Floats) -> Iterator[_Valley]:
        """The deepest in each view, for each size of wall."""
        from scipy.special import fdtri

        wall = self.fewest
        while True:
            floor = wall // _WALL_PER_FLOOR
            margin = wall if wall <= _SMALL_WALL * self.fewest else math.ceil(wall / _WALL_SHARE)
            if (places := ordered.shape[1] - floor - 2 * margin) <= 0:
                return
            ends = margin + np.array([-wall, 0, floor, floor + wall])
            before, low, high, after = (ordered[:, end : end + places] for end in ends)
            # The ratio of two sums of exponential spacings has Fisher's distribution.
            by_chance = fdtri(2 * floor / self.clumping**0.5, 2 * wall / self.clumping, 1 - _CHANCE)
            needed = max(_STEEPNESS, by_chance) * floor / wall
            walls = np.maximum(np.maximum(low - before, after - high), 1e-300)
            with np.errstate(over="ignore"):
                depths = (high - low) / walls / needed
            for view in np.flatnonzero(depths.max(axis=1) > 1).tolist():
                at = int(depths[view].argmax())
                yield _Valley(depths[view, at], view, margin + at, margin + at + floor)
            wall = wall * 3 // 2


def _is_a_slope(unknowns: Floats, side: Flags, on_floor: Flags) -> bool:
    """Whether some unknown leads from side to side by way of the floor, with no dip in its density.

    The valley is then a steep stretch of a ridge, as where a response switches off along an arm.
    """
    smaller = side if side.mean() < 0.5 else ~side
    signs = np.sign(unknowns[:, ~smaller].mean(axis=1) - unknowns[:, smaller].mean(axis=1))
    rising, rank = unknowns * signs[:, None], int(smaller.sum())
    ordered, reach = np.sort(rising, axis=1), 3 * int(on_floor.sum()) // 2
    first, last = max(rank - reach, 0), min(rank + reach, len(side) - 1)
    low, border, high = (ordered[:, [at]] for at in (first, rank, last))
    leads = (rising[:, smaller] < border).mean(axis=1) > 3 / 4
    passes = ((rising[:, on_floor] >= low) & (rising[:, on_floor] <= high)).mean(axis=1) >= 1 / 3
    usual = np.maximum(_middle_spacing(ordered[:, :rank]), _middle_spacing(ordered[:, rank:]))
    return bool((leads & passes & ((high - low)[:, 0] < _DIP * usual * (last - first))).any())


def _middle_spacing(ordered: Floats) -> Floats:
    first, last = ordered.shape[1] // 4, 3 * ordered.shape[1] // 4
    return np.asarray((ordered[:, last] - ordered[:, first]) / (last - first))
