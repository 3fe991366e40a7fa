"""What the rest of odevar may ask of a family. Its log density and slopes are the core's."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.base.checks import finite_number
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.terms import Term, term
from odevar.exceptions import InputError

Flags = NDArray[np.bool_]

# As in the likelihood: a solution that decays to nothing can end a little below it.
LEAST_MEAN = -1e-3


class Slots(NamedTuple):
    """A family's arguments in one experiment's graph."""

    core: list[Symbol]  # at most three, as `Prediction` in the core has them
    # If those will not do for `draw` and its kin. The first is the mean of a new observation.
    description: list[Symbol] | None = None


@dataclass(frozen=True)
class Family:
    """One column's distribution. Arguments are numbers or expressions of t, states and parameters.

    A value at or beyond `lower_limit` or `upper_limit` counts as censored at that limit. The
    methods that take `given` get the numbers of `slots`, along its first axis.
    """

    name: ClassVar[str]  # as in spec.FAMILIES
    counts: ClassVar[bool] = False
    logarithmic: ClassVar[bool] = False
    # It has a spread, to which an error model can add the variance of the states.
    absorbs_error: ClassVar[bool] = True
    # Rows at one time are replicates, and `change` counts the same interval for each.
    has_replicates: ClassVar[bool] = True
    # Its slots depend on the observed value, so a spec's values cannot be replaced.
    reads_value: ClassVar[bool] = False
    # The way out for a user with censored values, if the family takes none.
    without_censoring: ClassVar[str] = ""

    lower_limit: float | None = field(default=None, kw_only=True, repr=False)
    upper_limit: float | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._take_arguments()
        title = type(self).__name__
        for limit in ("lower_limit", "upper_limit"):
            if getattr(self, limit) is None:
                continue
            if self.without_censoring:
                raise InputError(f"{title} takes no {limit}. {self.without_censoring}")
            value = finite_number(getattr(self, limit), f"{title}: {limit}")
            object.__setattr__(self, limit, value)
        low, high = self.lower_limit, self.upper_limit
        if low is not None and high is not None and low >= high:
            raise InputError(
                f"{title}: lower_limit ({low:g}) must be below upper_limit ({high:g})."
            )

    def _take_arguments(self) -> None:
        for argument, given in self.arguments.items():
            object.__setattr__(self, argument, self._checked(argument, given))

    def _checked(self, argument: str, given: object) -> Term:
        value = term(given, f"{type(self).__name__}: {argument}")
        if isinstance(value, float):
            self.check_constant(argument, value, type(self).__name__)
        return value

    @property
    def arguments(self) -> dict[str, Term]:
        """Every term, by name, in the constructor's order."""
        return {item.name: getattr(self, item.name) for item in fields(self) if not item.kw_only}

    @property
    def document(self) -> dict[str, Any]:
        """The family's name and the constructor's arguments."""
        return {"family": self.name} | {f.name: getattr(self, f.name) for f in fields(self)}

    def for_column(self, column: str) -> Self:
        return self

    @property
    def drawn(self) -> "Family | None":
        """The family that new observations come from."""
        return self

    def check_constant(self, argument: str, value: float, place: str) -> None:
        if argument != "mean" or self.logarithmic:
            valid, wanted = value > 0, "positive"
        elif self.counts:
            valid, wanted = value >= 0, "zero or positive"
        else:
            valid, wanted = True, "a number"
        if not valid or not np.isfinite(value):
            raise InputError(f"{place}: {argument} must be {wanted} and finite, not {value:g}.")

    def outside_support(self, values: Floats) -> tuple[Flags, str]:
        """Which values cannot occur, and what the family needs in their place."""
        return np.zeros(values.shape, bool), ""

    def slots(self, arguments: Mapping[str, Symbol], value: Symbol | None) -> Slots:
        """`value` is the observed one, for a family that `reads_value`."""
        return Slots(list(arguments.values()))

    def labelled(self, given: Floats) -> dict[str, float]:
        """One forecast's numbers, for a message."""
        return dict(zip(self.arguments, given.tolist(), strict=False))

    def is_valid(self, given: Floats) -> Flags:
        return np.asarray(np.isfinite(given[0]) & (given[1] >= 0) & (given[2] > 0))

    def is_impossible(self, given: Floats) -> Flags:
        """Where a mean is clearly out of its range. `draw` takes the nearest that is within it."""
        return np.asarray((self.counts or self.logarithmic) & (given[0] < LEAST_MEAN))

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """From valid arguments. Noise that does not depend on them has this `shape`."""
        raise NotImplementedError

    def size(self, given: Floats) -> Floats:
        """The sd in the data's units: StudentT's scale, and on the log scale to first order."""
        raise NotImplementedError

    def normal_scores(self, given: Floats, y: Floats, within: Floats) -> Floats | None:
        """The distribution function as a normal quantile. None leaves it to the core's tails.

        `within` is the share of a discrete value's own probability that is taken to lie below it.
        """
        return None
