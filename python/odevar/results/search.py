"""The marginal likelihood over a grid of shapes and scales."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import positive_integer
from odevar.definition import MarkovError
from odevar.exceptions import NoSurvivorsError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Point(NamedTuple):
    shape: float
    scale: float
    log_evidence: float


class Ranking(tuple[Point, ...]):
    """Points of the grid, best first. It prints as a table."""

    def __repr__(self) -> str:
        lines = [f"{'rank':>4}  {'shape':>9}  {'scale':>11}  {'shape*scale':>11}  log evidence"]
        lines += [
            f"{rank:4}  {shape:9g}  {scale:11g}  {shape * scale:11.5g}  {value:12.2f}"
            for rank, (shape, scale, value) in enumerate(self, 1)
        ]
        return "\n".join(lines)

    def to_frame(self) -> "DataFrame":
        import pandas as pd

        return pd.DataFrame(list(self), columns=list(Point._fields))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Search:
    """The marginal likelihood of `MarkovError` over a grid, as `tune` returns it.

    `shape` and `scale` are the grid's axes; `scale` is None where each shape had the scale
    1 / shape. `log_evidence` is (shapes, scales), -inf where every particle was lost, and NaN where
    an adaptive search did not look. `log_evidence_error` is the Monte Carlo error at the best
    point, and `warnings` say why, if it is large.
    `particles` and `seed` repeat the search. `best` is the error model to fit with, and raises
    `NoSurvivorsError` if every point is -inf. `top`, `to_frame` and `plot` show the grid.

    >>> import odevar as ov
    >>> problem = ov.examples.pendulum_problem().replace(params={"L": 4.0})
    >>> search = ov.tune(problem, [30, 300], [0.003, 0.03], 200, seed=1)
    >>> search.log_evidence.shape
    (2, 2)
    >>> search.best.shape == search.top(1)[0].shape
    True
    """

    shape: Floats
    scale: Floats | None
    log_evidence: Floats  # (shapes, scales); -inf where every particle was lost
    particles: int
    seed: int
    _error: MarkovError  # holds sigma0 and the structure
    _loss: str | None = None  # why, if every point lost its particles
    log_evidence_error: float | None = None  # of the best point
    warnings: tuple[str, ...] = ()

    @property
    def best(self) -> MarkovError:
        """The error model with the highest marginal likelihood."""
        for shape, scale, _ in self.top(1):
            return dataclasses.replace(self._error, shape=shape, scale=scale)
        raise NoSurvivorsError(self._no_best())

    def top(self, n: int = 10) -> Ranking:
        """The best points, as (shape, scale, log_evidence). Those at -inf are left out."""
        points = self._points()
        order = np.argsort(-points[:, 2], kind="stable")[: positive_integer(n, "top: n")]
        return Ranking(Point(*point) for point in points[order].tolist() if point[2] > -np.inf)

    def to_frame(self) -> "DataFrame":
        """A row for each point that was tried, with columns shape, scale and log_evidence."""
        import pandas as pd

        return pd.DataFrame(self._points(), columns=list(Point._fields))

    def plot(self) -> "Figure":
        """A heat map, white at -inf, beside a closer view. With one row or column, a line."""
        from odevar.results.plots.search import plot_search

        return plot_search(self.shape, self.scale, self.log_evidence)

    def __repr__(self) -> str:
        if not (top := self.top(5)):
            return self._no_best()
        lost = int(np.isneginf(self.log_evidence).sum())
        title = f"Search of {self.log_evidence.size:,} points with {self.particles:,} particles"
        if (tried := np.count_nonzero(~np.isnan(self.log_evidence))) < self.log_evidence.size:
            title += f"; {tried:,} were tried"
        title += f"; {lost:,} of the points lost every particle" if lost else ""
        notes = self._edge_notes(top[0])
        if (error := self.log_evidence_error) is not None:
            notes.insert(0, f"The best point's Monte Carlo error is {max(error, 0.01):,.2f}.")
        return "\n".join([title, repr(top), *notes, *(f"Warning: {w}" for w in self.warnings)])

    def _points(self) -> Floats:
        shapes = self.shape[:, None]
        scales = 1 / shapes if self.scale is None else self.scale
        points = np.stack(np.broadcast_arrays(shapes, scales, self.log_evidence), -1)
        return points[~np.isnan(self.log_evidence)]

    def _no_best(self) -> str:
        return f"Every particle was lost at every point of the grid, so none is best. {self._loss}"

    def _edge_notes(self, best: Point) -> list[str]:
        return [
            f"The best {name} is the {end} that was tried, so a wider grid may do better."
            for name, axis, value in (
                ("shape", self.shape, best.shape),
                ("scale", self.scale, best.scale),
            )
            if axis is not None and axis.min() < axis.max()
            for end, edge in (("smallest", axis.min()), ("largest", axis.max()))
            if value == edge
        ]
