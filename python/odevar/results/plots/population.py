"""The visual predictive check of a population."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from odevar.base.checks import choice, shown
from odevar.definition import Problem
from odevar.definition.population import own_unknowns
from odevar.engine.simulation.forecast import quantiles
from odevar.engine.simulation.noise import Noise
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.predictive_check import Replicated, strata
from odevar.exceptions import InputError
from odevar.results.plots import Experiments, Names, canvas
from odevar.results.plots.bands import bounded
from odevar.results.plots.choosing import MOST_PANELS, checked_names, chosen_experiments, left_out
from odevar.results.plots.time_axis import TimeAxis

_LEVELS = (0.1, 0.5, 0.9)
_MOST_SUBJECTS = 1000
_LOGARITHMIC_SPAN = 30  # from the lowest band to the highest


def plot_predictive_check(
    result: PosteriorRecord,
    names: Names,
    experiment: Experiments,
    corrected: bool = False,
    by: str | None = None,
    time: str | None = None,
) -> Figure:
    problem, after_dose = result.problem, is_after_dose(time)
    if not isinstance(corrected, bool | np.bool_):
        raise InputError(f"corrected must be True or False, not {shown(corrected)}.")
    if not own_unknowns(problem):
        raise InputError(
            "A predictive check draws new subjects, and this problem has no unknowns in own=. "
            "plot_fit() shows its bands for new data."
        )
    every = chosen_experiments(problem, experiment)
    subjects, (columns, lacking) = (
        canvas.spread(every, _MOST_SUBJECTS),
        drawn_columns(problem, names),
    )
    found, notes = strata(result, subjects, columns, corrected, by, after_dose)
    if not found:
        return canvas.message("These subjects have no such observations at a finite time.")
    kept = canvas.spread(found, MOST_PANELS)
    figure, panels = canvas.panel_grid(len(kept), 4.3, 3.0)
    is_wide = [_draw(axes, each.values) for axes, each in zip(panels, kept, strict=True)]
    first: dict[str, Axes] = {}
    for axes, each in zip(panels, kept, strict=True):
        label_time(axes, TimeAxis(each.values.t), problem, subjects[0], after_dose)
        canvas.name_panel(axes, "", each.column + ", prediction-corrected" * bool(corrected))
        axes.set_title(canvas.label(each.title), fontsize=10, **canvas.PLAIN)
        if first.setdefault(each.column, axes) is not axes:
            axes.sharey(first[each.column])
    for column, axes in first.items():
        if all(wide for wide, each in zip(is_wide, kept, strict=True) if each.column == column):
            axes.set_yscale("log", nonpositive="mask")
        axes.autoscale(axis="y")
    lost = np.concatenate([np.isnan(each.values.simulated).ravel() for each in kept]).mean()
    if len(kept) < len(found):
        notes.append(
            f"{len(kept)} of {len(found):,} panels; choose with names=, or pool the occasions with "
            'time="after_dose"'
        )
    notes += [
        lacking,
        left_out(len(subjects), len(every), "experiment"),
        f"{lost:.2%} of the simulated values failed, and are left out" if lost else "",
    ]
    return canvas.finish(figure, notes)


def is_after_dose(time: str | None) -> bool:
    return time is not None and choice(time, "time", ("time", "after_dose")) == "after_dose"


def drawn_columns(problem: Problem, names: Names) -> tuple[list[str], str]:
    """Those asked for whose values can be simulated at their times, and a note on the others."""
    wanted = problem.columns if names is None else checked_names(names, problem.columns, "column")
    drawn = Noise(problem.observe, problem.spec.experiments[0]).drawn
    families = {name: drawn[problem.columns.index(name)] for name in wanted}
    kept = [name for name, family in families.items() if family and family.has_replicates]
    others = shown(tuple(name for name in wanted if name not in kept))
    if not kept:
        raise InputError(
            f"This plot sets each value beside new ones at its time, and {others} can have none. "
            "A Density needs like=, a family to draw from. For times to events, see the NPDE of "
            "residuals()."
        )
    return kept, f"{others} cannot be simulated, and is left out" * (len(kept) < len(wanted))


def label_time(
    axes: Axes, axis: TimeAxis, problem: Problem, subject: str, after_dose: bool
) -> None:
    axis.label(axes, problem, subject)
    if after_dose:
        axes.set_xlabel("time after dose")


def _draw(axes: Axes, column: Replicated) -> bool:
    """True if a logarithmic axis suits it."""
    members = column.bins()
    t = np.array([np.median(column.t[rows]) for rows in members])
    seen = np.array([quantiles(column.observed[rows], _LEVELS) for rows in members]).T
    made = np.array([quantiles(column.simulated[rows], _LEVELS) for rows in members])
    low, high = bounded(quantiles(made.T, (0.025, 0.975)))
    axes.plot(column.t, column.observed, "o", c=canvas.GREY, ms=2.2, mew=0, alpha=0.6, label="data")
    for i, level in enumerate(_LEVELS):
        name, colour, line = "10th and 90th percentiles", canvas.BLUE, "--"
        if level == 0.5:
            name, colour, line = "median", canvas.RED, "-"
        style = {"color": colour, "alpha": 0.25, "label": f"95% of simulated {name}"}
        if len(t) > 1:
            axes.fill_between(t, low[i], high[i], lw=0, **style)  # type: ignore[arg-type]
        else:
            axes.vlines(t, low[i], high[i], lw=14, **style)  # type: ignore[arg-type]
        axes.plot(t, seen[i], line, marker="o", ms=3, c=colour, lw=1.4, label=f"observed {name}")
    is_positive = low.min() > 0 and column.observed.min() > 0
    return bool(is_positive and high.max() > _LOGARITHMIC_SPAN * low.min())
