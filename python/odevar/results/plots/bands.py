"""Draws bands and data over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from numpy.typing import NDArray

from odevar.base.arrays import Floats, Integers
from odevar.results.plots.canvas import BLUE, INK
from odevar.results.plots.series import Band, Series
from odevar.results.plots.time_axis import TimeAxis

NEW_DATA, TRAJECTORIES = (0.16, "95% of new data"), (0.38, "95% of trajectories")  # with opacities
_MARKS = {0: "data", -1: "below this limit", 1: "above this limit"}
_BARS_WIDTH = 130  # in points, for all the bars of a panel


def draw_series(axes: Axes, series: Series, axis: TimeAxis, colour: str | None = None) -> None:
    """A `colour` makes it one of several, which leave out the wide band of new data."""
    if series.new_data and not colour:
        draw_band(axes, axis, series.new_data, *NEW_DATA)
    opacity, label = TRAJECTORIES
    draw_band(axes, axis, series.trajectory, 0.25 if colour else opacity, label, colour or BLUE)
    draw_line(
        axes,
        axis,
        series.trajectory.t,
        series.trajectory.median,
        "median",
        colour or BLUE,
        series.trajectory.joined,
    )
    if data := series.data:
        draw_data(axes, axis.place(data.t), data.values, data.censoring, colour or INK)


def bounded(values: Floats) -> Floats:
    """Matplotlib's ticks overflow near the largest floats, which a diverging draw can reach."""
    return np.clip(values, -1e150, 1e150)


def _joined_rows(t: Floats, joined: bool) -> NDArray[np.bool_]:
    finite = np.isfinite(t)
    return np.asarray(finite & (joined and np.unique(t[finite]).size > 1))


def _bar_width(count: int) -> float:
    return min(max(_BARS_WIDTH / count, 0.6), 8)


def draw_band(
    axes: Axes, axis: TimeAxis, band: Band, alpha: float, label: str, colour: str = BLUE
) -> None:
    t, low, high = axis.place(band.t), bounded(band.low), bounded(band.high)
    if (rows := _joined_rows(band.t, band.joined)).any():
        axes.fill_between(
            t[rows], low[rows], high[rows], color=colour, alpha=alpha, lw=0, label=label
        )
    if (rest := ~rows).any():
        axes.vlines(
            t[rest],
            low[rest],
            high[rest],
            [to_rgba(colour, alpha)],
            lw=_bar_width(rest.sum()),
            label="" if rows.any() else label,
        )


def draw_line(
    axes: Axes, axis: TimeAxis, t: Floats, y: Floats, label: str, colour: str, joined: bool = True
) -> None:
    x, y = axis.place(t), bounded(y)
    if (rows := _joined_rows(t, joined)).any():
        axes.plot(x[rows], y[rows], color=colour, linewidth=1.4, label=label)
    if (rest := ~rows).any():
        axes.plot(
            x[rest],
            y[rest],
            "_",
            color=colour,
            ms=_bar_width(rest.sum()) + 1.5,
            mew=1.6,
            label="" if rows.any() else label,
        )


def draw_data(
    axes: Axes, x: Floats, y: Floats, censoring: Integers, colour: str, markers: str = "v^"
) -> None:
    """`markers` point to the lower and the higher values."""
    count = len(x)
    size, alpha = (4.0, 1.0) if count <= 150 else (2.0, 0.7) if count <= 3000 else (1.0, 0.15)
    for (side, label), marker in zip(_MARKS.items(), "o" + markers, strict=True):
        if (rows := censoring == side).any():
            axes.plot(
                x[rows],
                y[rows],
                marker,
                color=colour,
                markerfacecolor="none" if side else colour,
                markeredgewidth=0.9 if side else 0,
                markersize=size * (1.4 if side else 1.1),
                alpha=alpha,
                rasterized=count > 3000,
                zorder=0.9 if count > 3000 else 3,
                label=label,
            )
