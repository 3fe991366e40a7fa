"""The marginal likelihood of a search, as the paper draws it."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from odevar.base.arrays import Floats
from odevar.results.plots.canvas import new_figure

_LABEL = "log marginal likelihood"
_SHAPE, _SCALE = r"shape $\alpha$", r"scale $\beta$"
_FRAMED, _COLOURED = 10, 50  # of the best points, in the closer view
_MARGIN = 5  # points


def plot_search(shape: Floats, scale: Floats | None, log_evidence: Floats) -> Figure:
    shapes, rows = np.unique(shape, return_index=True)
    scales, columns = np.unique([0] if scale is None else scale, return_index=True)
    values = log_evidence[np.ix_(rows, columns)]
    if scales.size == 1:
        which = r"1/$\alpha$" if scale is None else f"{scales[0]:g}"
        return _line(shapes, values[:, 0], f"{_SHAPE}, with scale {which}")
    if shapes.size == 1:
        return _line(scales, values[0], f"{_SCALE}, with shape {shapes[0]:g}")
    figure = new_figure(11, 4.2)
    whole, close = figure.subplots(1, 2)
    best = np.unravel_index(np.argsort(-values, axis=None, kind="stable")[:_FRAMED], values.shape)
    row, column = (index[0] for index in best)
    down, across = (slice(max(i.min() - _MARGIN, 0), i.max() + _MARGIN + 1) for i in best)
    # A few hopeless points would otherwise take up all the colours.
    coloured = max(int(0.9 * np.isfinite(values).sum()), _FRAMED)
    _heat_map(whole, shapes, scales, values, coloured)
    _heat_map(close, shapes[down], scales[across], values[down, across], min(coloured, _COLOURED))
    white = "not tried, or lost" if np.isnan(values).any() else "every particle lost"
    whole.set_title(f"The whole grid (white: {white})")
    close.set_title("Around the best points")
    if np.isfinite(values).any():
        for axes in (whole, close):
            _mark(axes, shapes[row], scales[column], f"({shapes[row]:g}, {scales[column]:g})")
        close.legend(loc="upper right")
    return figure


def _line(x: Floats, values: Floats, label: str) -> Figure:
    x, values = x[~np.isnan(values)], values[~np.isnan(values)]
    figure = new_figure(6.4, 4)
    axes = figure.subplots()
    lost = np.isneginf(values)
    axes.plot(x, np.where(lost, np.nan, values), marker=".")
    axes.set(xlabel=label, ylabel=_LABEL, xscale=_axis_scale(x))
    if lost.any():
        floor = axes.get_xaxis_transform()
        axes.plot(x[lost], np.full(lost.sum(), 0.02), "kx", transform=floor, label="all lost")
    if not lost.all():
        _mark(axes, x[values.argmax()], values.max(), f"{x[values.argmax()]:g}")
    axes.legend()
    return figure


def _heat_map(axes: Axes, shapes: Floats, scales: Floats, values: Floats, coloured: int) -> None:
    finite = np.sort(values[np.isfinite(values)])[-coloured:]
    low, high = finite[[0, -1]] if finite.size else (0, 1)
    axes.set(xlabel=_SHAPE, ylabel=_SCALE, xscale=_axis_scale(shapes), yscale=_axis_scale(scales))
    mesh = axes.pcolormesh(
        _edges(shapes),
        _edges(scales),
        np.ma.masked_invalid(values.T),
        cmap=colormaps["viridis"].with_extremes(bad="white"),
        vmin=low,
        vmax=high,
        rasterized=True,
    )
    if finite.size:
        axes.figure.colorbar(mesh, ax=axes, label=_LABEL, extend="min")


def _mark(axes: Axes, x: float, y: float, where: str) -> None:
    axes.plot(x, y, "*", color="red", markeredgecolor="white", markersize=13, label=f"best {where}")


def _axis_scale(x: Floats) -> str:
    """Logarithmic for a wide grid whose ratios are more even than its differences."""
    if x.size < 3 or x[-1] / 10 < x[0]:
        return "linear"
    steps, log_steps = np.diff(x), np.diff(np.log(x))
    return "log" if log_steps.min() / log_steps.max() > steps.min() / steps.max() else "linear"


def _edges(centres: Floats) -> Floats:
    is_log = _axis_scale(centres) == "log"
    x = np.log(centres) if is_log else centres
    padded = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
    edges: Floats = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if is_log else edges
