"""How the starts of a search ended, and profile likelihoods."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from odevar.engine.optimiser.exploring import examination
from odevar.engine.optimiser.record import (
    OptimumRecord,
    ProfileRecord,
    confirmations,
    counts_priors,
)
from odevar.results.plots import canvas

_FALL_OF_95_PERCENT = 1.9207  # half the chi-square quantile with one degree of freedom
_OFF_THE_PLOT = 1000.0


def plot_starts(optimum: OptimumRecord) -> Figure:
    figure, (axes,) = canvas.panel_grid(1)
    gaps = optimum.heights[0] - optimum.heights[np.isfinite(optimum.heights)]
    ranks, best = np.arange(1, len(gaps) + 1), confirmations(optimum)
    axes.plot(
        ranks[:best], gaps[:best], "o", color=canvas.RED, ms=4, label=f"{best} at the best fit"
    )
    if best < len(gaps):
        axes.plot(ranks[best:], gaps[best:], "o", color=canvas.BLUE, ms=3, label="other starts")
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(-0.2, max(3 * gaps[-1], 2))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="starts, best first", ylabel=f"{_height(optimum)} below the best")
    failed = len(optimum.heights) - len(gaps)
    return canvas.finish(figure, [f"{failed:,} starts could not be solved" if failed else ""])


def plot_profiles(
    optimum: OptimumRecord, profiles: Sequence[ProfileRecord], notes: Sequence[str]
) -> Figure:
    figure, panels = canvas.panel_grid(len(profiles), 3.1, 2.3)
    modes = examination(optimum).modes
    at_modes = {name: np.array([mode.params[name] for mode in modes]) for name in optimum.params}
    at_modes |= optimum.problem.derived(at_modes)
    falls = [modes[0].height - mode.height for mode in modes]
    for axes, profile in zip(panels, profiles, strict=True):
        values, places = profile.values, at_modes[profile.name]
        fall = np.minimum(profile.fall, _OFF_THE_PLOT)
        axes.plot(values, fall, ".-", color=canvas.BLUE, label="profile")
        axes.plot(places[0], 0, "o", color=canvas.RED, label="best fit")
        if len(modes) > 1:
            axes.plot(places[1:], falls[1:], "o", color=canvas.RED, mfc="none", label="other modes")
        if any(is_held := [bool(stopper) for stopper in profile._stoppers]):
            label = "another unknown's bound holds it"
            axes.plot(values[is_held], fall[is_held], "x", color=canvas.GREY, label=label)
        axes.axhline(_FALL_OF_95_PERCENT, color=canvas.GREY, ls="--", lw=1, label="95% limit")
        if values[0] > 0 and values[-1] > 30 * values[0]:
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
        else:
            axes.locator_params("x", nbins=4)
        axes.set_ylim(min(profile.fall.min(), 0) - 0.3, 5)
        axes.set_xlabel(canvas.label(profile.name), **canvas.PLAIN)
    figure.supylabel(f"fall in {_height(optimum)}", fontsize=10)
    return canvas.finish(figure, notes)


def _height(optimum: OptimumRecord) -> str:
    return "log posterior" if counts_priors(optimum) else "log likelihood"
