"""New observations and residuals, for all columns at once."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from odevar.base.arrays import Floats
from odevar.definition.families import Family, Normal, Observe
from odevar.engine.densities import normal_scores
from odevar.exceptions import InputError
from odevar.spec import ExperimentSpec


class ByColumn(dict[str, Floats]):
    """Indexing by a column that cannot be drawn is an error. `get` and `values` give NaN."""

    lacking: frozenset[str] = frozenset()

    def __getitem__(self, column: str) -> Floats:
        if column in self.lacking:
            raise _no_draws(column, "This prediction")
        return super().__getitem__(column)


class Noise:
    """`arguments` are an engine's forecasts, (rows, arguments, columns, sets). The first is a mean.

    Results are (rows, columns, sets), and NaN in a column that cannot be drawn.
    """

    def __init__(self, observe: Observe, experiment: ExperimentSpec) -> None:
        count = len(experiment.families)
        given = observe if isinstance(observe, Mapping) else {}
        self._columns = list(given)
        self.drawn: list[Family | None] = [f.drawn for f in given.values()] or [
            Normal(0, 1)
        ] * count
        self.families = [family.name if family else "density" for family in self.drawn]
        self.can_draw = np.array([family is not None for family in self.drawn], bool)
        self._covariance = experiment.covariance
        self.lower, self.upper = np.full(count, -np.inf), np.full(count, np.inf)
        for column, family in enumerate(self.drawn):
            if family and family.lower_limit is not None:
                self.lower[column] = family.lower_limit
            if family and family.upper_limit is not None:
                self.upper[column] = family.upper_limit

    def require_draws(self, what: str) -> None:
        if not self.can_draw.all():
            raise _no_draws(self._columns[int(np.argmin(self.can_draw))], what)

    def by_column(self, columns: Sequence[str], draws: Floats) -> ByColumn:
        found = ByColumn(zip(columns, draws, strict=True))
        found.lacking = frozenset(np.array(columns)[~self.can_draw].tolist())
        return found

    def draw(self, arguments: Floats, rng: np.random.Generator) -> Floats:
        """Before any detection limit. NaN where an argument is invalid."""
        if self._covariance is None:
            return self._each(arguments, lambda family, given, _: _draw(family, given, rng))
        means = arguments[:, 0]
        values = means + np.linalg.cholesky(self._covariance) @ rng.normal(size=means.shape)
        return np.where(np.isfinite(values), values, np.nan)

    def draw_column(self, arguments: Floats, column: int, repeats: int, seed: int) -> Floats:
        """One column on its own, several times for each set: (rows, repeats * sets).

        Where the family allows, all rows share their noise, so that its quantiles are smooth.
        """
        given = np.tile(self._given(arguments, column), repeats)
        if (family := self.drawn[column]) is None:
            return np.full(given.shape[1:], np.nan)
        with np.errstate(all="ignore"):
            return _draw(family, given, np.random.default_rng(seed), shared=True)

    def limited(self, values: Floats) -> Floats:
        """As an instrument reports them: a value beyond a detection limit is that limit."""
        return np.clip(values, self.lower[:, None], self.upper[:, None])

    def impossible(self, arguments: Floats) -> NDArray[np.bool_]:
        """Where a mean is clearly out of its range. `draw` takes the nearest that is within it."""
        flags = self._each(arguments, lambda family, given, _: family.is_impossible(given))
        return np.asarray(flags == 1)

    def size(self, arguments: Floats) -> Floats:
        """The sd in the data's units: StudentT's scale, and on the log scale to first order."""
        return self._each(arguments, lambda family, given, _: family.size(given))

    def normal_scores(self, arguments: Floats, values: Floats, within: Floats) -> Floats:
        """Residuals as normal quantiles. The other two are (rows, columns), and may be NaN.

        `within` is the share of each count's own probability that is taken to lie below it.
        """
        y, within = np.where(np.isnan(within), np.nan, values)[..., None], within[..., None]
        scores = self._each(
            arguments, lambda family, given, i: normal_scores(family, given, y[:, i], within[:, i])
        )
        return np.where(np.isnan(y), np.nan, scores)

    def _given(self, arguments: Floats, column: int) -> Floats:
        given = arguments[:, :, column].swapaxes(0, 1)
        if self._covariance is not None:
            given = given.copy()
            given[1] *= np.sqrt(self._covariance[column, column])
        return given

    def _each(
        self, arguments: Floats, method: Callable[[Family, Floats, int], ArrayLike]
    ) -> Floats:
        results = np.full(arguments[:, 0].shape, np.nan)
        with np.errstate(all="ignore"):
            for column, family in enumerate(self.drawn):
                if family is not None:
                    results[:, column] = method(family, self._given(arguments, column), column)
        return results


def _no_draws(column: str, what: str) -> InputError:
    return InputError(
        f"{what} needs new observations of {column!r}, but a Density alone cannot be drawn from. "
        'Name a family to draw from in its place, as in ov.Density(..., like=ov.Normal("x", "sd")).'
    )


def _draw(family: Family, given: Floats, rng: np.random.Generator, shared: bool = False) -> Floats:
    valid = family.is_valid(given)
    values = family.draw(np.where(valid, given, 1.0), rng, valid.shape[shared:])
    return np.where(valid & np.isfinite(values), values, np.nan)
