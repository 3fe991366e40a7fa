"""What Optimum.profile returns."""

import warnings
from statistics import NormalDist

from odevar.base.checks import finite_number
from odevar.engine.diagnostics.optimum_checks import check_interval, gaps_in, span
from odevar.engine.optimiser.record import ProfileRecord
from odevar.engine.surroundings import Piece, pieces_within
from odevar.exceptions import InferenceWarning, InputError


class Profile(ProfileRecord):
    """The best fit at each of the `values` of the unknown or named quantity `name`.

    `log_likelihood` is that fit's, `fall` is how far the objective lies below the optimum's, and
    `params` maps each unknown to its value there.
    """

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The likelihood-ratio interval. An end is infinite if the prior's bound comes first.

        It spans all the ranges of `intervals`, and warns as that does.
        """
        pieces = self._checked(level)
        return pieces[0].low, pieces[-1].high

    def intervals(self, level: float = 0.95) -> list[tuple[float, float]]:
        """The separate ranges that fit: several, if there are several modes.

        It warns of an end that another unknown's bound sets, or that could not be found.
        """
        return [(piece.low, piece.high) for piece in self._checked(level)]

    @property
    def notes(self) -> list[str]:
        """Sentences on what the two ends of the 95% interval do not tell."""
        pieces = self._pieces(0.95)
        return gaps_in(self, pieces) + check_interval(self, pieces)

    def _pieces(self, level: float) -> list[Piece]:
        level = finite_number(level, "level")
        if not 0 < level <= 0.999:
            raise InputError(f"level is a share of at most 0.999, such as 0.95, not {level:g}.")
        return pieces_within(self.values, self.fall, NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2)

    def _checked(self, level: float) -> list[Piece]:
        for message in check_interval(self, pieces := self._pieces(level)):
            warnings.warn(message, InferenceWarning, stacklevel=3)
        return pieces

    def __repr__(self) -> str:
        pieces = self._pieces(0.95)
        ends = span(pieces[0].low, pieces[-1].high)
        return "\n".join(
            [f"Profile({self.name!r}, {len(self.values)} points, 95% {ends})", *self.notes]
        )
