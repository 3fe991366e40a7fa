"""Marginal and pairwise posteriors."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.definition import Prior
from odevar.definition.parameters import numbers_in
from odevar.definition.population import leading
from odevar.engine.simulation.naming import solver_text
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.solving import position
from odevar.exceptions import InputError
from odevar.results.plots import Names, Truth, canvas
from odevar.results.plots.canvas import BLUE, COLOURS, GREY, INK, PLAIN
from odevar.results.plots.choosing import checked_names

_MOST_MARGINALS = 48
_MOST_PAIRED = 8
_MOST_POINTS = 3000
_NOTHING = "Every parameter is fixed, so there is no posterior to show."


def plot_marginals(
    results: Sequence[PosteriorRecord], truth: Truth, names: Names, labels: Names
) -> Figure:
    for other in results:
        if not isinstance(other, PosteriorRecord):
            raise InputError(
                f"plot_marginals takes other results, not {shown(other)}. Give true values as "
                "truth=, and parameters as names=."
            )
    draws = [
        {n: v[np.isfinite(v)] for n, v in r.draws.items() if np.isfinite(v).any()} for r in results
    ]
    known = list(dict.fromkeys(name for own in draws for name in own))
    true, legend = checked_truth(results, truth), _labels(results, labels)
    if not known:
        return canvas.message(_NOTHING)
    kept = leading(results[0].problem, known)[:_MOST_MARGINALS]
    if names is not None:
        kept = checked_names(names, known, "unknown parameter")
    figure, panels = canvas.panel_grid(len(kept), 2.55, 2.0)
    for axes, name in zip(panels, kept, strict=True):
        having = [index for index, own in enumerate(draws) if name in own]
        scale = _Scale([draws[index][name] for index in having], true.get(name))
        for index in having:
            colour = COLOURS[index % len(COLOURS)]
            _histogram(axes, draws[index][name], scale, colour, legend[index])
        if prior := results[having[0]].problem.priors.get(name):
            _prior(axes, prior, scale)
        _finish_marginal(axes, scale, true.get(name))
        axes.set_xlabel(canvas.label(name), **PLAIN)
    return canvas.finish(
        figure, [_left_out("The first", kept, leading(results[0].problem, known), names)]
    )


def plot_pairs(result: PosteriorRecord, names: Names, truth: Truth) -> Figure:
    known, true = list(result.problem.priors), checked_truth([result], truth)
    if not known:
        return canvas.message(_NOTHING)
    count = result.settings["particles"]
    some = np.random.default_rng(result.seed).choice(count, min(count, _MOST_POINTS), replace=False)
    points = {name: draws[some] for name, draws in result.draws.items()}
    kept = _most_correlated({name: points[name] for name in leading(result.problem, known)})
    if names is not None:
        finite = [name for name, draws in result.draws.items() if np.isfinite(draws).all()]
        kept = checked_names(names, finite, "unknown parameter")
    scales = [_Scale([result.draws[name]], true.get(name)) for name in kept]
    side = max(1.35 * len(kept) + 0.8, 4.8)
    figure = canvas.new_figure(side, side)
    cells = figure.add_gridspec(len(kept), len(kept))
    for column, row in itertools.combinations_with_replacement(range(len(kept)), 2):
        axes, across, up = (
            canvas.styled(figure.add_subplot(cells[row, column])),
            kept[column],
            kept[row],
        )
        if row == column:
            _histogram(axes, result.draws[across], scales[row], BLUE, "")
            _finish_marginal(axes, scales[row], true.get(across))
        else:
            axes.plot(points[across], points[up], "o", c=BLUE, ms=2.2, mew=0, alpha=0.25)
            if across in true and up in true:
                axes.plot(true[across], true[up], "+", color=INK, markersize=10, markeredgewidth=2)
            scales[column].apply(axes, "x")
            scales[row].apply(axes, "y")
        _label_edges(
            axes, across if row == len(kept) - 1 else None, up if row > column == 0 else None
        )
    return canvas.finish(
        figure, [_left_out("The most correlated", kept, leading(result.problem, known), names)]
    )


def checked_truth(results: Sequence[PosteriorRecord], truth: Truth) -> dict[str, float]:
    known = tuple(n for result in results for n in (*result.draws, *result.problem.fixed))
    given = numbers_in(truth, "truth")
    for name in given:
        position(name, tuple(dict.fromkeys(known)), "parameter")
    return given


class _Scale:
    """An axis for the bulk of some draws, logarithmic if they span decades."""

    def __init__(self, samples: Sequence[Floats], truth: float | None) -> None:
        ends = [end for draws in samples for end in np.quantile(draws, [0.001, 0.999])]
        ends += [] if truth is None else [truth]
        low, high = min(ends), max(ends)
        self.is_log = bool(low > 0 and high > 30 * min(np.median(draws) for draws in samples))
        low, high = self.forward(np.array([low, high]))
        margin = 0.06 * (high - low) or 0.05 * abs(low) or 1.0
        self.ends = np.array([low - margin, high + margin])

    def forward(self, values: Floats) -> Floats:
        return np.log(np.maximum(values, 1e-300)) if self.is_log else values

    def back(self, values: Floats) -> Floats:
        return np.exp(np.clip(values, -690, 690)) if self.is_log else values

    def apply(self, axes: Axes, which: str) -> None:
        axis = axes.xaxis if which == "x" else axes.yaxis
        axes.set(**{f"{which}scale": "log"} if self.is_log else {})
        axes.set(**{f"{which}lim": self.back(self.ends)})
        axis.set_major_locator(
            LogLocator(numticks=4) if self.is_log else MaxNLocator(4, steps=[1, 2, 5, 10])
        )
        axis.set_minor_locator(NullLocator())


def _histogram(axes: Axes, draws: Floats, scale: _Scale, colour: str, label: str) -> None:
    """With bins of its own, a narrow posterior keeps its shape beside a wide one."""
    values = scale.forward(draws)
    low, lower, upper, high = np.quantile(values, [0.001, 0.25, 0.75, 0.999])
    # Freedman and Diaconis's rule, on distinct values, resolves a sharp mode among far ones.
    across = (high - low) / (upper - lower) if upper > lower else 1.0
    bins = int(np.clip(across / 2 * min(len(np.unique(values)), 20_000) ** (1 / 3), 16, 250))
    pad = max(0.005 * (scale.ends[1] - scale.ends[0]) - (high - low) / 2, 0)
    edges = np.unique(np.linspace(low - pad, high + pad, bins + 1))
    density = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    axes.stairs(density, scale.back(edges), fill=True, color=colour, alpha=0.3, linewidth=0)
    axes.stairs(density, scale.back(edges), color=colour, linewidth=1.2, label=label)


def _prior(axes: Axes, prior: Prior, scale: _Scale) -> None:
    grid = scale.back(np.linspace(scale.ends[0], scale.ends[1], 200))
    with np.errstate(all="ignore"):
        density = np.exp(prior.log_density(grid)) * (grid if scale.is_log else 1)
    top = axes.get_ylim()[1]
    axes.plot(grid, density, "--", color=GREY, linewidth=1.1, label="prior")
    axes.set_ylim(0, top)


def _finish_marginal(axes: Axes, scale: _Scale, truth: float | None) -> None:
    if truth is not None:
        axes.axvline(truth, color=INK, linewidth=1.1, label="truth")
    scale.apply(axes, "x")
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _label_edges(axes: Axes, below: str | None, beside: str | None) -> None:
    axes.tick_params(labelsize=8, labelbottom=below is not None, labelleft=beside is not None)
    axes.tick_params(axis="x", labelrotation=35)
    for axis, name in ((axes.xaxis, below), (axes.yaxis, beside)):
        axis.set_label_text(
            canvas.label(name or ""), fontsize=10 if len(name or "") < 16 else 7, **PLAIN
        )
        axis.get_offset_text().set(visible=name is not None, fontsize=8)


def _most_correlated(points: Mapping[str, Floats]) -> list[str]:
    names = list(points)
    if len(names) <= _MOST_PAIRED:
        return names
    ranks = np.array([values.argsort().argsort() for values in points.values()], dtype=float)
    ranks -= ranks.mean(axis=1, keepdims=True)
    strongest = np.abs(ranks @ ranks.T * (1 - np.eye(len(names)))).max(axis=1)
    return [names[i] for i in sorted(np.argsort(-strongest, kind="stable")[:_MOST_PAIRED])]


def _left_out(which: str, kept: Sequence[str], known: Sequence[str], names: Names) -> str:
    note = f"{which} {len(kept)} of {len(known):,} parameters; choose others with names="
    return note if names is None and len(kept) < len(known) else ""


def _labels(results: Sequence[PosteriorRecord], given: Names) -> list[str]:
    """By default, whatever tells the results apart."""
    if given is not None:
        labels = [given] if isinstance(given, str) else given
        if not isinstance(labels, Sequence) or len(labels) != len(results):
            raise InputError(f"labels must be {len(results)} names, one for each result.")
        # Matplotlib leaves a label out of the legend if it starts with an underscore.
        return [f" {canvas.label(str(label))}" for label in labels]
    if len(results) == 1:
        return ["posterior"]
    facts = [(r.error.label, solver_text(r.solver), r.method) for r in results]
    differing = [i for i in range(3) if len({fact[i] for fact in facts}) > 1]
    labels = [", ".join(fact[i] for i in differing) or "result" for fact in facts]
    return [f"{text} {i}" if labels.count(text) > 1 else text for i, text in enumerate(labels, 1)]
