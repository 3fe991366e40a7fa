"""The solver's error: as modelled, as it truly is, and against the noise."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.special import ndtri

from odevar.base.arrays import Floats
from odevar.engine.engine import ACCURATE_RTOL
from odevar.engine.simulation.forecast import quantiles
from odevar.engine.simulation.noise import Noise
from odevar.engine.simulation.paths import Paths
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.posterior_paths import collect, sample, setting_of
from odevar.engine.simulation.timeline import spec_of
from odevar.exceptions import InputError
from odevar.results.plots import Experiments, Names, Truth, canvas
from odevar.results.plots.bands import bounded, draw_band, draw_line
from odevar.results.plots.canvas import BLUE, INK, RED
from odevar.results.plots.choosing import FEWEST_DRAWS, affordable_draws, choose_panels
from odevar.results.plots.parameters import checked_truth
from odevar.results.plots.series import Band
from odevar.results.plots.time_axis import TimeAxis
from odevar.spec import ProblemSpec

_MOST_TIMES = 500
_MOST_LINES = 60
_MOST_OWN_SIGMA = 20_000_000  # numbers; beyond that, a plot does not make all of Result.sigma
# The reference's rtol, as a share of the solver's and at most. A log axis needs two digits.
_REFERENCE_SHARE, _LOOSEST_REFERENCE = 0.01, 1e-7
_TRUSTED = "takes the solver's error as zero"


class _View:
    """One experiment of a result at its data's times, thinned to what a panel can show."""

    def __init__(self, result: PosteriorRecord, experiment: str, draws: int) -> None:
        problem = result.problem
        self.result, self.experiment = result, experiment
        self.spec = spec_of(problem, experiment)
        self.rows = np.array(canvas.spread(range(len(self.spec.times)), _MOST_TIMES))
        self.t = self.spec.times[self.rows]
        self.axis = TimeAxis(self.t)
        self.paths = self._paths(problem.spec)
        count = affordable_draws(result, len(self.spec.times), draws)
        self.sets, self.seed = sample(result, count)

    def _paths(self, whole: ProblemSpec) -> Paths:
        result, index = self.result, list(self.result.problem.experiments).index(self.experiment)
        spec = ProblemSpec(whole.parameters, (whole.experiments[index],))
        return Paths(
            spec, [result.solver], result.error, setting_of(result, self.experiment).threads
        )

    def sigma(self) -> Floats:
        """The filter's own particles, if it has them and they are few enough."""
        result, states = self.result, self.paths.engine.states
        size = result.settings["particles"] * len(result.t) * states
        if result.error.corrects_path:
            # Each sigma costs several solves, and a panel shows only some.
            repeats = 8 if self.sets.shape[1] >= 2 * FEWEST_DRAWS else 2
            sets = self.sets[:, : min(FEWEST_DRAWS, self.sets.shape[1] // 2)]
            make = functools.partial(self.paths.sigma, repeats=repeats)
            return collect(self.paths, make, sets, self.seed, self.rows)
        if size > _MOST_OWN_SIGMA or (sigma := result._filter_sigma) is None:
            return collect(self.paths, self.paths.sigma, self.sets, self.seed, self.rows)
        earlier = list(result.problem.experiments).index(self.experiment)
        first = sum(len(each.times) for each in result.problem.spec.experiments[:earlier])
        chosen = np.random.default_rng(self.seed).permutation(len(sigma))[:4000]
        return np.asarray(sigma[np.ix_(chosen, first + self.rows)])

    def signed_error(self) -> Floats:
        if not self.result.error.has_random_sigma:
            return collect(self.paths, self.paths.signed_error, self.sets, self.seed, self.rows)
        sigma = self.sigma()
        repeats = max(min(4000 // len(sigma), 5_000_000 // sigma.size), 1)
        sigma = np.tile(sigma, (repeats, 1, 1))
        # The same evenly spaced normal quantiles at every time, so that the band is not ragged.
        normals = ndtri((np.arange(len(sigma)) + 0.5) / len(sigma))
        return np.asarray(sigma * np.random.default_rng(0).permutation(normals)[:, None, None])

    def exact_error(self, truth: Mapping[str, float]) -> Floats:
        """(times, states), at the true parameter values."""
        paths = self._paths(self.result.problem.lower(list(truth)))
        sets = np.array(list(truth.values())).reshape(-1, 1)
        return (paths.accurate(sets) - paths.uncorrected(sets))[self.rows, :, 0]

    def rows_for(self, column: int) -> NDArray[np.bool_]:
        """Of `t`, those at which a column is observed, or all if it is at none."""
        observed = ~np.isnan(self.spec.values[self.rows, column])
        return np.asarray(observed | ~observed.any())

    def label(self, axes: Axes, name: str) -> None:
        self.axis.label(axes, self.result.problem, self.experiment)
        canvas.name_panel(axes, self.experiment, name)


def plot_sigma(
    result: PosteriorRecord, truth: Truth, names: Names, experiment: Experiments
) -> Figure:
    return _by_state(result, truth, names, experiment, _View.sigma, _draw_sigma)


def plot_error_band(
    result: PosteriorRecord, truth: Truth, names: Names, experiment: Experiments
) -> Figure:
    return _by_state(result, truth, names, experiment, _View.signed_error, _draw_error_band)


def _by_state(
    result: PosteriorRecord,
    truth: Truth,
    names: Names,
    experiment: Experiments,
    make: Callable[[_View], Floats],
    draw: Callable[[Axes, _View, Floats, Floats | None], None],
) -> Figure:
    problem, true = result.problem, _complete_truth(result, truth)
    states = problem.model.states
    if not states:
        return canvas.message("The model has no state, so the solver makes no error.")
    chosen, notes = choose_panels(problem, experiment, names, "state")
    figure, panels = canvas.panel_grid(sum(map(len, chosen.values())))
    for name, kept in chosen.items():
        view = _View(result, name, 400)
        draws, exact = make(view), None if true is None else view.exact_error(true)
        if np.isnan(draws).any() or (exact is not None and np.isnan(exact).any()):
            notes.append("Solves that failed are left out")
        for state in kept:
            axes, i = panels.pop(0), states.index(state)
            draw(
                axes,
                view,
                bounded(draws[..., i]),
                None if exact is None else bounded(exact[:, i]),
            )
            view.label(axes, f"error in {state}")
    notes += [] if result.error.counts_error else [f"{result.error.label} {_TRUSTED}"]
    return canvas.finish(figure, dict.fromkeys(notes))


def _complete_truth(result: PosteriorRecord, truth: Truth) -> dict[str, float] | None:
    """With no unknowns the truth is known, so the exact error is always shown."""
    if truth is None and result.problem.priors:
        return None
    given, parameters = (
        checked_truth([result], truth),
        {*result.problem.priors, *result.problem.fixed},
    )
    if missing := [name for name in result.problem.priors if name not in given]:
        raise InputError(f"truth has no value for {missing[0]!r}, which the exact error needs.")
    return {name: value for name, value in given.items() if name in parameters}


def _draw_sigma(axes: Axes, view: _View, sigma: Floats, exact: Floats | None) -> None:
    lines = axes.plot(
        view.axis.place(view.t), sigma[:_MOST_LINES].T, color=BLUE, alpha=0.13, linewidth=0.7
    )
    lines[0].set_label("draws of sigma")
    draw_line(axes, view.axis, view.t, quantiles(sigma, [0.5])[0], "median", BLUE)
    if exact is not None:
        _draw_exact(axes, view.axis.place(view.t), np.abs(exact), "absolute exact error")
    axes.set_ylim(bottom=0)


def _draw_error_band(axes: Axes, view: _View, errors: Floats, exact: Floats | None) -> None:
    low, median, high = quantiles(errors, [0.025, 0.5, 0.975])
    axes.axhline(0, color=INK, linewidth=0.5)
    draw_band(
        axes, view.axis, Band(view.t, low, median, high, True), 0.35, "95% of the modelled error"
    )
    if exact is not None:
        _draw_exact(axes, view.axis.place(view.t), exact, "exact error")


def _draw_exact(axes: Axes, t: Floats, values: Floats, label: str) -> None:
    size = 3.2 if len(t) <= 100 else 1.5
    axes.plot(t, values, "o-", color=RED, markersize=size, linewidth=0.6, label=label)


def plot_solver_error(result: PosteriorRecord, names: Names, experiment: Experiments) -> Figure:
    if result.problem.spec.is_random:
        return canvas.message("A random model has no one solution to measure the solver against.")
    columns = result.problem.columns
    chosen, notes = choose_panels(result.problem, experiment, names, "column")
    figure, panels = canvas.panel_grid(sum(map(len, chosen.values())))
    for name, kept in chosen.items():
        view = _View(result, name, 64)
        noise, measured, modelled = _sizes(view)
        for column in kept:
            axes, i = panels.pop(0), columns.index(column)
            rows = view.rows_for(i)
            t = view.t[rows]
            draw_line(axes, view.axis, t, noise[rows, i], "noise (sd)", INK)
            if result.error.counts_error:
                draw_line(axes, view.axis, t, modelled[rows, i], "modelled solver error", BLUE)
            _draw_exact(axes, view.axis.place(t), measured[rows, i], "measured solver error")
            _log_scale(axes, np.array([noise[rows, i], measured[rows, i], modelled[rows, i]]))
            view.label(axes, column)
    return canvas.finish(figure, notes)


def _sizes(view: _View) -> list[Floats]:
    """The noise, and the measured and modelled errors of each column's mean: (times, columns)."""
    paths, sets = view.paths, view.sets
    path, true = (
        paths.arguments(sets, x)[view.rows]
        for x in (paths.uncorrected(sets), paths.true(sets, view.seed))
    )
    rtol = np.clip(
        (view.result.solver.rtol or 0) * _REFERENCE_SHARE, ACCURATE_RTOL, _LOOSEST_REFERENCE
    )
    accurate = paths.arguments(sets, paths.accurate(sets, float(rtol)))[view.rows]
    with np.errstate(all="ignore"):
        noise = Noise(view.result.problem.observe, view.spec).size(accurate)
        return [_root_mean_square(v) for v in (noise, (accurate - path)[:, 0], (true - path)[:, 0])]


def _root_mean_square(values: Floats) -> Floats:
    """Over the sets that did not fail. A logarithmic axis has no place for 0, so that is NaN."""
    size = np.sqrt(np.nansum(bounded(values) ** 2, axis=-1) / np.sum(~np.isnan(values), axis=-1))
    return np.where(size > 0, size, np.nan)


def _log_scale(axes: Axes, sizes: Floats) -> None:
    """Rounding error, as at t0, does not stretch the axis."""
    if np.isfinite(sizes).any():
        low, high = np.nanmin(sizes), np.nanmax(sizes)
        axes.set(ylim=(max(low, 1e-14 * high) / 2, high * 2), yscale="log")
