"""Events that happen at a hazard."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition.families.base import LEAST_MEAN, Family, Flags, Slots
from odevar.definition.symbolic.functions import expm1, maximum
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.terms import Term
from odevar.exceptions import InputError


@dataclass(frozen=True)
class TimeToEvent(Family):
    """A row with 1 is an event at its time, and a row with 0 says that none has happened.

    The log density is y log(hazard) - cumulative, where `cumulative` is the hazard's integral over
    the time that the row accounts for. With a state H whose rate is the hazard, "H" makes each row
    a whole follow-up of its own. Write "change(H)" where rows continue one follow-up, as with
    repeated events. A new observation is 1 if an event has happened in that time.

    >>> import odevar as ov
    >>> ov.TimeToEvent("h", "change(H)")
    TimeToEvent(hazard='h', cumulative='change(H)')
    """

    name = "time_to_event"
    has_replicates = False
    without_censoring = "Write a censored time as a row with 0."
    hazard: Term
    cumulative: Term

    def check_constant(self, argument: str, value: float, place: str) -> None:
        if not 0 <= value < np.inf:
            raise InputError(
                f"{place}: {argument} must be zero or positive and finite, not {value:g}."
            )

    def outside_support(self, values: Floats) -> tuple[Flags, str]:
        return ~(np.isin(values, (0, 1)) | np.isnan(values)), (
            "1 for an event or 0 for none. The time of the event is the row's time."
        )

    def slots(self, arguments: Mapping[str, Symbol], value: Symbol | None) -> Slots:
        hazard, cumulative = arguments.values()
        chance = -expm1(-maximum(cumulative, 0))
        return Slots([cumulative, hazard], [chance, hazard, cumulative])

    def labelled(self, given: Floats) -> dict[str, float]:
        return super().labelled(given[1:])

    def is_valid(self, given: Floats) -> Flags:
        return np.asarray(np.isfinite(given[0]))

    def is_impossible(self, given: Floats) -> Flags:
        return np.asarray(np.minimum(given[1], given[2]) < LEAST_MEAN)

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.asarray(rng.random(shape) < given[0], np.float64)

    def size(self, given: Floats) -> Floats:
        return np.asarray(np.sqrt(given[0] * (1 - given[0])))

    def normal_scores(self, given: Floats, y: Floats, within: Floats) -> Floats:
        """Of the chance to last so long (Cox and Snell 1968), so an early event scores high."""
        from scipy.special import ndtri_exp

        log_chance = -np.maximum(given[2], 0) + np.where(y == 0, np.log(within), 0)
        return np.asarray(ndtri_exp(log_chance))
