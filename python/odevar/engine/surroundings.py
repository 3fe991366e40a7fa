"""The core's means to explore around a best fit."""

from typing import NamedTuple

from odevar.base.arrays import Floats
from odevar.native import core

PLAUSIBLE_FALL: float = core.plausible_fall
Surroundings = core.Surroundings


class Piece(NamedTuple):
    """A range in which a profile is within some fall, with its first and last point."""

    low: float
    high: float
    first: int
    last: int


def pieces_within(values: Floats, falls: Floats, limit: float) -> list[Piece]:
    return [Piece(*piece) for piece in core.profile_pieces(values, falls, limit)]
