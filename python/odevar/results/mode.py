"""One of a posterior's separate modes."""

from dataclasses import dataclass

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.engine.diagnostics.modes import mode_members
from odevar.engine.simulation.posterior import PosteriorRecord


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorMode:
    """`share` is its part of the posterior's mass, and `draws` its part of the result's draws."""

    share: float
    draws: dict[str, Floats]

    def __repr__(self) -> str:
        return f"PosteriorMode({self.share:.1%} of the draws of {shown(tuple(self.draws))})"


def modes_of(result: PosteriorRecord) -> list[PosteriorMode]:
    return [
        PosteriorMode(
            len(members) / result.settings["particles"],
            {name: draws[members] for name, draws in result.draws.items()},
        )
        for members in mode_members(result)
    ]
