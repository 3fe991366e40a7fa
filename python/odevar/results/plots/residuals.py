"""The plots of goodness of fit: data against predictions, and residuals against both and time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.definition import Problem
from odevar.engine.simulation.residuals import Residuals
from odevar.exceptions import InputError
from odevar.results.plots import Names, canvas
from odevar.results.plots.bands import bounded, draw_data
from odevar.results.plots.choosing import left_out
from odevar.results.plots.population import drawn_columns, is_after_dose, label_time
from odevar.results.plots.time_axis import TimeAxis

_MOST_COLUMNS = 4
_LOGARITHMIC_SPAN = 100
_MOST_BINS, _FEWEST_IN_BIN = 10, 12  # of a trend


def check_choices(problem: Problem, names: Names, time: str | None) -> None:
    """Before the residuals are computed."""
    drawn_columns(problem, names)
    is_after_dose(time)


def plot_residuals(found: Residuals, names: Names = None, time: str | None = None) -> Figure:
    after_dose, (wanted, lacking) = is_after_dose(time), drawn_columns(found.problem, names)
    if after_dose and np.isnan(found.values["TAD"]).all():
        raise InputError('time="after_dose", but no observation follows a dose. Leave time out.')
    seen = [name for name in wanted if (found.values["DVID"] == name).any()]
    if not seen:
        return canvas.message("There are no such observations.")
    columns = canvas.spread(seen, _MOST_COLUMNS if found.effects else 2 * _MOST_COLUMNS)
    rows = 2 if found.effects else 1
    figure = canvas.new_figure(10.5, 2.9 * rows * len(columns) + 0.5)
    grid = figure.subplots(rows * len(columns), 3, squeeze=False).reshape(len(columns), -1)
    for column, panels in zip(columns, grid, strict=True):
        is_own = found.values["DVID"] == column
        values = {name: each[is_own] for name, each in found.values.items()}
        _draw_column(found.problem, [*map(canvas.styled, panels)], column, values, after_dose)
        for axes in panels if len(columns) > 1 else ():
            axes.set_title(canvas.label(column), fontsize=10, **canvas.PLAIN)
    is_shown = np.isin(found.values["DVID"], columns)
    censored = np.count_nonzero(found.values["CENS"][is_shown])
    early = np.isnan(found.values["TAD"][is_shown]).sum() * after_dose
    notes = [
        left_out(len(columns), len(seen), "column"),
        lacking,
        f"{censored:,} censored values have an NPDE, but no other residual" if censored else "",
        f"{early:,} observations before any dose have no time after one" if early else "",
    ]
    return canvas.finish(figure, notes)


def _draw_column(
    problem: Problem,
    panels: Sequence[Axes],
    column: str,
    values: Mapping[str, NDArray[Any]],
    after_dose: bool,
) -> None:
    """Three panels, or six for a population."""
    sizes = np.concatenate([values[name] for name in ("DV", "PRED", "IPRED")])
    sizes = sizes[np.isfinite(sizes)]
    scale = "log" if 0 < _LOGARITHMIC_SPAN * sizes.min() < sizes.max() else "linear"
    is_population, left = len(panels) > 3, iter(panels)
    for name in ("PRED", "IPRED") if is_population else ("IPRED",):
        axes = next(left)
        draw_data(axes, bounded(values[name]), values["DV"], -values["CENS"], canvas.BLUE)
        ends = bounded(np.array([sizes.min(), sizes.max()]))
        axes.plot(ends, ends, color=canvas.INK, lw=1, label="expected")
        _draw_trend(axes, values[name], values["DV"])
        axes.set(xscale=scale, yscale=scale, xlabel=name)
        axes.set_ylabel(canvas.label(column), **canvas.PLAIN)
    residual = ("CWRES" if "CWRES" in values else "NPDE") if is_population else "IWRES"
    if is_population:
        _draw_residuals(axes := next(left), values["IPRED"], values["IWRES"], "IWRES")
        axes.set(xscale=scale, xlabel="IPRED")
    t = values["TAD" if after_dose else "TIME"]
    axis = TimeAxis(t)
    _draw_residuals(axes := next(left), axis.place(t), values[residual], residual)
    label_time(axes, axis, problem, next(iter(problem.experiments)), after_dose)
    if is_population:
        _draw_residuals(axes := next(left), values["PRED"], values[residual], residual)
        axes.set(xscale=scale, xlabel="PRED")
    _draw_quantiles(next(left), values["NPDE"])


def _draw_residuals(axes: Axes, x: Floats, y: Floats, name: str) -> None:
    draw_data(axes, bounded(x), bounded(y), np.zeros(len(x), np.int32), canvas.BLUE)
    axes.axhline(0, color=canvas.INK, lw=1, label="expected")
    for level in (-1.96, 1.96):
        axes.axhline(level, color=canvas.GREY, lw=1, ls="--", label="95% of residuals")
    _draw_trend(axes, x, y)
    axes.set_ylabel(name)


def _draw_trend(axes: Axes, x: Floats, y: Floats) -> None:
    """Medians in bins of about equal counts. Equal values of x share a bin."""
    x, y = x[known := np.isfinite(x + y)], y[known]
    if (count := min(len(x) // _FEWEST_IN_BIN, _MOST_BINS)) < 2:
        return
    bins = np.searchsorted(np.sort(x), x) * count // len(x)
    medians = [(np.median(x[bins == k]), np.median(y[bins == k])) for k in np.unique(bins)]
    axes.plot(*bounded(np.transpose(medians)), c=canvas.RED, lw=1.6, zorder=4, label="median")


def _draw_quantiles(axes: Axes, errors: Floats) -> None:
    from scipy.special import ndtri

    errors = np.sort(errors[np.isfinite(errors)])
    expected = ndtri((np.arange(len(errors)) + 0.5) / max(len(errors), 1))
    draw_data(axes, expected, errors, np.zeros(len(errors), np.int32), canvas.BLUE)
    axes.axline((0, 0), slope=1, color=canvas.INK, lw=1, label="expected")
    axes.set(xlabel="standard normal quantile", ylabel="NPDE")
    if len(errors) > 1:
        text = f"mean {errors.mean():z.2f}, sd {errors.std(ddof=1):.2f}"
        axes.text(0.04, 0.96, text, transform=axes.transAxes, va="top", fontsize=9)
