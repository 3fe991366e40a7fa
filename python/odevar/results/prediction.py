"""What predict and prior_predictive return."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from odevar.base.arrays import Floats
from odevar.base.checks import choice, finite_number, shown
from odevar.engine.simulation.forecast import Forecast, quantiles, values_of
from odevar.engine.simulation.solving import position
from odevar.exceptions import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Prediction(Forecast):
    """Draws at times `t`. A draw is NaN where it failed, and `failed` marks those that did.

    `x` is (draws, times, states), and `prediction["name"]` is a state, a named quantity or a
    parameter, as (draws, times); a vector has a last axis for its entries. `observations` and
    `means` map each column to (draws, times): new data, and their families' `mean` argument.
    """

    def __getitem__(self, state: str) -> Floats:
        return values_of(self, state)

    def band(
        self, name: str, level: float = 0.95, *, of: str | None = None
    ) -> tuple[Floats, Floats]:
        """The lower and upper end, at each time, of the central interval of a column or a state.

        A column's band is that of a new observation. `of` is "observation", "mean" or "state";
        without it, a name that is both means the column. A named quantity counts as a "state".
        """
        level = finite_number(level, "level")
        if not 0 < level < 1:
            raise InputError(f"level is a share between 0 and 1, such as 0.95, not {level:g}.")
        low, high = quantiles(self._values(name, of), [(1 - level) / 2, (1 + level) / 2])
        return low, high

    def plot(self, names: Sequence[str] | str | None = None) -> Figure:
        """Bands beside the data, for the observed columns or for the columns and others named."""
        from odevar.results.plots.predictions import plot_prediction

        return plot_prediction(self, names)

    def _values(self, name: str, of: str | None) -> Floats:
        columns = tuple(self.means)
        if of is None:
            quantities = self._setting.problem.quantities(self._setting.experiment)
            others = (name,) if quantities.entries(name) else quantities.names
            position(name, tuple(dict.fromkeys(columns + others)), "column, state or quantity")
            of = "observation" if name in columns else "state"
        if choice(of, "of", ("observation", "mean", "state")) == "state":
            return self[name]
        position(name, columns, "column")
        return (self.means if of == "mean" else self.observations)[name]

    def __repr__(self) -> str:
        failed = f", {self.failed.sum():,} failed" if self.failed.any() else ""
        return (
            f"Prediction({len(self.x):,} draws{failed}, {len(self.t):,} times, "
            f"states {shown(self.states)}, columns {shown(tuple(self.means))})"
        )
