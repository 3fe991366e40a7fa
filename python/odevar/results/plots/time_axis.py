"""An axis of time, which may be logarithmic and may end in the steady state."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter

from odevar.base.arrays import Floats
from odevar.base.escaping import printable
from odevar.definition import Problem
from odevar.results.plots.canvas import GREY, PLAIN, label

_STEADY_GAP = 0.18  # between the last time and the steady state, as a share of the span


def spans_decades(t: Floats) -> bool:
    """Whether the sorted times are spaced more like a geometric series than evenly."""
    t = t[np.isfinite(t)]
    return bool(t.size and t[0] > 0 and t[-1] > 1000 * t[0] and np.median(t) < 0.02 * t[-1])


class TimeAxis:
    """For all the times `t` that a panel shows."""

    def __init__(self, t: Floats) -> None:
        self._finite, self._has_steady = np.unique(t[np.isfinite(t)]), bool(np.isinf(t).any())
        self._is_log = spans_decades(self._finite)
        first, last = self._finite[[0, -1]] if self._finite.size else (0.0, 0.0)
        if self._is_log:
            self._steady = last * (last / first) ** _STEADY_GAP
        else:
            self._steady = last + _STEADY_GAP * (last - first or abs(last) or 1.0)

    def place(self, t: Floats) -> Floats:
        return np.where(np.isinf(t), self._steady, t)

    def label(self, axes: Axes, problem: Problem, experiment: str) -> None:
        data = problem.experiments[experiment].data
        if self._is_log:
            axes.set_xscale("log")
        else:
            axes.locator_params("x", nbins=6, steps=[1, 2, 5, 10])
        origin = f" (0 is {data.origin})" if data.origin else ""
        axes.set_xlabel(label(data.time_name) + printable(origin), **PLAIN)
        if self._has_steady:
            self._mark_steady_state(axes)

    def _mark_steady_state(self, axes: Axes) -> None:
        ticks = self._finite
        if ticks.size:
            axes.axvline((ticks[-1] + self._steady) / 2, color=GREY, linewidth=0.6, linestyle=":")
        if ticks.size > 1:
            offered = axes.get_xticks()
            ticks = offered[(offered >= axes.get_xlim()[0]) & (offered <= ticks[-1])]
        axes.xaxis.set_major_locator(FixedLocator([*ticks, self._steady]))
        axes.xaxis.set_major_formatter(
            FuncFormatter(lambda t, _: "\u221e" if t == self._steady else f"{t:.10g}")
        )
        axes.minorticks_off()
