"""Bands of predictions, beside the data."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from odevar.base.arrays import Floats
from odevar.definition import Problem
from odevar.definition.population import is_population
from odevar.engine.simulation.dependence import observed_columns
from odevar.engine.simulation.forecast import Forecast, make_forecast
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.posterior_paths import sample, setting_of
from odevar.engine.simulation.timeline import Setting, spec_of
from odevar.results.plots import Experiments, Names, canvas, conditions
from odevar.results.plots.bands import draw_series
from odevar.results.plots.choosing import (
    MOST_PANELS,
    affordable_draws,
    chosen_experiments,
    chosen_names,
    left_out,
)
from odevar.results.plots.conditions import Panel
from odevar.results.plots.series import Series, series_of
from odevar.results.plots.time_axis import TimeAxis, spans_decades
from odevar.spec import ExperimentSpec

_NOISE_DRAWS = 6000
_LEAST_DOSES = 4  # so many experiments with one time each are a dose response, and share a panel
# Up to the first, every panel by experiment is drawn. A figure of more could not be read through.
_ALL_PANELS, _SOME_PANELS = 96, 24


def plot_fit(result: PosteriorRecord, names: Names, experiment: Experiments) -> Figure:
    problem = result.problem
    experiments = chosen_experiments(problem, experiment)
    kept = list(problem.columns) if names is None else chosen_names(problem, names, experiments[0])
    pairs = [(e, name) for e in experiments for name in kept]
    if names is None or len(pairs) > MOST_PANELS:
        pairs = [(e, name) for e, name in pairs if _is_shown(problem, e, name)] or pairs[
            :MOST_PANELS
        ]
    every = conditions.panels_for(problem, kept, experiments)
    is_response = any(not p.over_time and len(p.experiments) >= _LEAST_DOSES for p in every)
    are_subjects = is_population(problem) and any(panel.over_time for panel in every)
    if are_subjects or not every or (len(pairs) <= MOST_PANELS and not is_response):
        some = canvas.spread(experiments, max(_SOME_PANELS // len(kept), 1))
        shown = some if are_subjects else experiments
        panels = [Panel(name, [e], True) for e, name in pairs if e in shown]
        series, failures = _predicted(result, panels)
        notes = [left_out(len(shown), len(experiments), "experiment"), failures]
        return canvas.finish(_panel_each(problem, list(series.values())), notes)
    panels = every if len(every) <= _ALL_PANELS else canvas.spread(every, _SOME_PANELS)
    series, failures = _predicted(result, panels)
    notes = [
        left_out(len({name for _, name in series}), len({name for _, name in pairs}), "column"),
        left_out(len({e for e, _ in series}), len({e for e, _ in pairs}), "experiment"),
    ]
    if len(panels) < len(every) and not any(notes):
        notes = [left_out(len(panels), len(every), "panel")]
    return canvas.finish(conditions.draw_panels(problem, panels, series), [*notes, failures])


def plot_prediction(forecast: Forecast, names: Names) -> Figure:
    problem, experiment = forecast._setting.problem, forecast._setting.experiment
    note = ""
    if names is None:
        defined = [name for name, means in forecast.means.items() if not np.isnan(means).all()]
        kept = canvas.spread(defined or problem.columns, MOST_PANELS)
        note = left_out(len(kept), len(defined), "column")
    else:
        kept = chosen_names(problem, names, experiment)
    figure = _panel_each(problem, series_of(forecast, kept, _NOISE_DRAWS))
    failures = _failure_note(int(forecast.failed.sum()), len(forecast.failed))
    has_data = problem._only_predicts and observed_columns(spec_of(problem, experiment)).any()
    unused = "The data are shown, but were not used for these bands" if has_data else ""
    return canvas.finish(figure, [note, failures, "" if forecast._setting.given_data else unused])


def _is_shown(problem: Problem, experiment: str, name: str) -> bool:
    if name not in problem.columns:
        return True
    return bool(observed_columns(spec_of(problem, experiment))[problem.columns.index(name)])


def _predicted(
    result: PosteriorRecord, panels: Sequence[Panel]
) -> tuple[Mapping[tuple[str, str], Series], str]:
    """The series of each experiment and name, and a note on the draws that failed."""
    holding: dict[str, list[Panel]] = {}
    for panel in panels:
        for experiment in panel.experiments:
            holding.setdefault(experiment, []).append(panel)
    # Each draw with a random sigma, or of a random model, runs a filter of its own.
    most = 500 if result.error.has_random_sigma or result.problem.spec.is_random else 2000
    most = most // min(len(holding), 2) if len(holding) <= MOST_PANELS else 6 * most // len(holding)
    series, failed, total = {}, 0, 0
    for experiment, own in holding.items():
        spec, setting = spec_of(result.problem, experiment), setting_of(result, experiment)
        rows = len(_dense_times(spec, spec.t0)) + len(spec.times)
        sets, seed = sample(result, affordable_draws(result, rows, most))
        t = spec.times
        if any(panel.over_time for panel in own):
            t = np.append(t, np.setdiff1d(_dense_times(spec, _latest_start(setting, sets)), t))
        forecast = make_forecast(setting, t, sets, seed)
        failed, total = failed + int(forecast.failed.sum()), total + sets.shape[1]
        noise_draws = _NOISE_DRAWS if any(panel.shows_new_data for panel in own) else 0
        for each in series_of(forecast, [p.name for p in own], noise_draws, at_the_data=True):
            series[experiment, each.name] = each
    return series, _failure_note(failed, total)


def _failure_note(failed: int, total: int) -> str:
    return f"{failed:,} of {total:,} draws failed, and the bands leave them out" if failed else ""


def _latest_start(setting: Setting, sets: Floats) -> float:
    """Every draw has begun by then, however the core rounds an unknown start."""
    starts, spec = setting.starts(sets), spec_of(setting.problem, setting.experiment)
    return float(min(starts.max() + 1e-9 * np.abs(starts).max(), spec.t0))


def _dense_times(spec: ExperimentSpec, start: float) -> Floats:
    """With both sides of each event, so that a dose shows as a jump."""
    times = spec.times[np.isfinite(spec.times)]
    if not times.size:
        return times
    end = times[-1] if times[-1] > start else start + 1.0
    count = min(max(200, 6 * len(times)), 400)
    if spans_decades(times):
        grid = np.geomspace(times[0], end, count)
    else:
        # Data far from t0 would otherwise be squeezed into a corner.
        is_late = times[0] - start > end - times[0] > 0
        grid = np.linspace(times[0] if is_late else start, end, count)
    jumps = np.array([jump.time for jump in spec.jumps if grid[0] < jump.time <= end][:200])
    just_before = np.maximum(jumps - 1e-6 * (end - grid[0]), grid[0])
    return np.unique(np.concatenate([grid, jumps, just_before]))


def _panel_each(problem: Problem, shown: Sequence[Series]) -> Figure:
    size = (3.9, 2.7) if len(shown) <= MOST_PANELS else (3.0, 2.0)
    figure, panels = canvas.panel_grid(len(shown), *size)
    for axes, series in zip(panels, shown, strict=True):
        axis = TimeAxis(series.times)
        draw_series(axes, series, axis)
        axis.label(axes, problem, series.experiment)
        canvas.name_panel(axes, series.experiment, series.name)
    return figure
