"""Each observed column by experiment, for problems with too many pairs for a panel each."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from odevar.base.arrays import Floats
from odevar.base.escaping import printable
from odevar.definition import Problem
from odevar.engine.simulation.timeline import spec_of
from odevar.results.plots import bands, canvas
from odevar.results.plots.canvas import BLUE, COLOURS, INK, PLAIN
from odevar.results.plots.series import Series
from odevar.results.plots.time_axis import TimeAxis
from odevar.spec import FAMILIES

_MOST_LISTED = 14  # experiments in a panel of one line for each
_TITLE_WIDTH, _LEGEND_WIDTH = 36, 52  # in characters
_LOG_RATIO = 100  # of the largest datum to the smallest, from which noise on the log scale gets one


@dataclass(frozen=True)
class Panel:
    name: str
    experiments: Sequence[str]
    over_time: bool  # or one line for each experiment, which is observed at one time only

    @property
    def shows_new_data(self) -> bool:
        return not self.over_time or len(self.experiments) == 1


def panels_for(problem: Problem, names: Sequence[str], experiments: Sequence[str]) -> list[Panel]:
    specs = dict(zip(problem.experiments, problem.spec.experiments, strict=True))
    panels = []
    for name in names:
        courses, snapshots = list(experiments), []
        if name in problem.columns:
            column = problem.columns.index(name)
            counts = {
                e: np.unique(specs[e].times[~np.isnan(specs[e].values[:, column])]).size
                for e in experiments
            }
            snapshots = [e for e, count in counts.items() if count == 1]
            courses = [e for e, count in counts.items() if count > 1]
        panels += [Panel(name, part, True) for part in _even_parts(courses, len(COLOURS))]
        panels += [Panel(name, part, False) for part in _even_parts(snapshots, _MOST_LISTED)]
    return panels


def _even_parts(items: Sequence[str], most: int) -> Iterator[Sequence[str]]:
    count = math.ceil(len(items) / most)
    return (items[len(items) * i // count : len(items) * (i + 1) // count] for i in range(count))


def draw_panels(
    problem: Problem, panels: Sequence[Panel], series: Mapping[tuple[str, str], Series]
) -> Figure:
    lines = max(_MOST_LISTED if panel.over_time else len(panel.experiments) for panel in panels)
    figure, grid = canvas.panel_grid(len(panels), height=1.1 + lines / 7)
    for axes, panel in zip(grid, panels, strict=True):
        shown = [series[experiment, panel.name] for experiment in panel.experiments]
        is_log = _suits_log_scale(problem, shown)
        if panel.over_time:
            _over_time(axes, problem, shown)
            axes.set(**{"yscale": "log", "ylim": _log_limits(shown)} if is_log else {})
        else:
            _listed(axes, shown)
            axes.set(**{"xscale": "log", "xlim": _log_limits(shown)} if is_log else {})
        title = textwrap.wrap(
            printable(panel.name), _TITLE_WIDTH, max_lines=3, placeholder="\u2026"
        )
        axes.set_title("\n".join(title), fontsize=9.5, **PLAIN)
    return figure


def _over_time(axes: Axes, problem: Problem, shown: Sequence[Series]) -> None:
    axis = TimeAxis(np.concatenate([series.times for series in shown]))
    for series, colour in zip(shown, COLOURS, strict=False):
        bands.draw_series(axes, series, axis, colour if len(shown) > 1 else None)
    axis.label(axes, problem, shown[0].experiment)
    if not shown[0].experiment:
        return
    # Matplotlib leaves a label out of the legend if it starts with an underscore.
    labels = [f" {canvas.label(series.experiment)}" for series in shown]
    below = ScaledTranslation(0, -0.42, axes.get_figure().dpi_scale_trans)  # type: ignore[union-attr]
    legend = axes.legend(
        [Line2D([], [], color=colour, linewidth=2.5) for colour in COLOURS[: len(shown)]],
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=axes.transAxes + below,
        ncols=max(_LEGEND_WIDTH // (max(map(len, labels)) + 5), 1),
        frameon=False,
        fontsize=7.5,
        handlelength=1.1,
        handletextpad=0.2,
        columnspacing=1,
        labelspacing=0.25,
        borderaxespad=0,
    )
    for text in legend.get_texts():
        text.update(PLAIN)


def _listed(axes: Axes, shown: Sequence[Series]) -> None:
    times = []
    for line, series in enumerate(shown):
        assert series.data and series.new_data
        times.append(time := series.data.t[0])
        for band, (alpha, label) in (
            (series.new_data, bands.NEW_DATA),
            (series.trajectory, bands.TRAJECTORIES),
        ):
            rows = band.t == time
            low, median, high = bands.bounded(np.array([band.low, band.median, band.high]))[:, rows]
            axes.hlines(
                np.full(len(low), line), low, high, [to_rgba(BLUE, alpha)], lw=7, label=label
            )
        axes.plot(median, np.full(len(median), line), "|", color=BLUE, markersize=8, mew=1.6)
        lines = np.full(len(series.data.t), float(line))
        bands.draw_data(axes, series.data.values, lines, series.data.censoring, INK, "<>")
    labels = [canvas.label(series.experiment) for series in shown]
    if len(set(times)) == 1:
        axes.set_xlabel(f"at {_moment(times[0])}")
    else:
        labels = [f"{name}, {_moment(t)}" for name, t in zip(labels, times, strict=True)]
    axes.set_yticks(range(len(shown)), labels, fontsize=7.5, **PLAIN)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.locator_params("x", nbins=4)


def _moment(time: float) -> str:
    return "steady state" if math.isinf(time) else f"t = {time:.10g}"


def _data_values(shown: Sequence[Series]) -> Floats:
    return np.concatenate([series.data.values for series in shown if series.data])


def _suits_log_scale(problem: Problem, shown: Sequence[Series]) -> bool:
    if shown[0].data is None:
        return False
    family = spec_of(problem, shown[0].experiment).families[problem.columns.index(shown[0].name)]
    values = _data_values(shown)
    return FAMILIES[family].startswith("log") and bool(values.max() > _LOG_RATIO * values.min())


def _log_limits(shown: Sequence[Series]) -> tuple[float, float]:
    """A trajectory that starts from 0 must not stretch the axis."""
    values = _data_values(shown)
    return values.min() / 5, values.max() * 5
