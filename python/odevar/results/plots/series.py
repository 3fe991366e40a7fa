"""The numbers behind one name's bands and data in one experiment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats, Integers
from odevar.engine.simulation import dependence
from odevar.engine.simulation.forecast import Forecast, quantiles, values_of, with_helpers
from odevar.engine.simulation.noise import Noise
from odevar.engine.simulation.timeline import Timeline, matching_rows, spec_of
from odevar.results.plots import canvas
from odevar.spec import ExperimentSpec

_LEVELS = (0.025, 0.5, 0.975)
_MOST_TIMES = 2000
_MOST_MEANS = 5_000_000

_Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Band:
    t: Floats
    low: Floats
    median: Floats
    high: Floats
    joined: bool  # False where the values hold at these times alone


@dataclass(frozen=True)
class Observed:
    t: Floats
    values: Floats
    censoring: Integers


@dataclass(frozen=True)
class Series:
    experiment: str
    name: str
    trajectory: Band
    new_data: Band | None
    data: Observed | None

    @property
    def times(self) -> Floats:
        parts = (self.trajectory, self.new_data, self.data)
        return np.concatenate([part.t for part in parts if part])


def series_of(
    forecast: Forecast, names: Sequence[str], noise_draws: int, at_the_data: bool = False
) -> list[Series]:
    """`at_the_data` keeps a band that reads the data's cells to the observed rows."""
    setting = forecast._setting
    spec, columns = spec_of(setting.problem, setting.experiment), setting.problem.columns
    order = forecast.t.argsort(kind="stable")
    if not at_the_data:
        order = np.array(canvas.spread(order.tolist(), _MOST_TIMES))
    t, new_data = forecast.t[order], _new_data(forecast, order, noise_draws)
    distinct = np.array(canvas.spread(np.unique(t, return_index=True)[1].tolist(), _MOST_TIMES))
    # Events after the last datum are only in a spec that reaches them.
    ahead = t[-1] > spec.times[-1]
    tallies = dependence.tallies(
        setting.problem.lower(times={setting.experiment: t}).experiments[0] if ahead else spec
    )
    arguments = spec.arguments if spec.descriptions is None else spec.descriptions

    def band(draws: Floats, states: set[int], column: int | None = None, reads: int = 0) -> Band:
        """`reads` is how many of the column's arguments the draws depend on."""
        rows, times, joined = distinct, None, True
        if column is not None and dependence.varies_by_row(spec.graph, arguments[column, :reads]):
            joined = False
            if at_the_data:
                rows = matching_rows(t, spec.times)[~np.isnan(spec.values[:, column])]
        elif (filled := _tally_times(spec, tallies, states, column, t)).size:
            rows, times, joined = np.searchsorted(t, filled), filled, False
        low, median, high = quantiles(draws[:, rows], _LEVELS)
        return Band(t[rows] if times is None else times, low, median, high, joined)

    def series(name: str) -> Series:
        if name not in columns:
            states = setting.problem.quantities(setting.experiment).states_read(name)
            trajectory = band(values_of(forecast, name)[:, order], states)
            return Series(setting.experiment, name, trajectory, None, None)
        i = columns.index(name)
        states = dependence.states_read(spec.graph, arguments[i, :1])
        rows = ~np.isnan(spec.values[:, i])
        means = dict(forecast.means)[name]  # NaN if it has none, and the data then stand alone
        return Series(
            setting.experiment,
            name,
            band(means[:, order], states, i, 1),
            band(new_data(name), states, i, arguments.shape[1]),
            Observed(spec.times[rows], spec.values[rows, i], spec.censoring[rows, i]),
        )

    return [series(name) for name in names]


def _tally_times(
    spec: ExperimentSpec,
    tallies: dict[int, Floats],
    states: set[int],
    column: int | None,
    t: Floats,
) -> Floats:
    """When a value that reads these states is counted, as far as `t` shows."""
    filled = np.unique(np.concatenate([[], *(tallies[i] for i in states & set(tallies))]))
    if filled.size and states & dependence.moving_states(spec):
        # Such as new cases for each head of a changing population.
        seen = None if column is None else spec.times[~np.isnan(spec.values[:, column])]
        if seen is None or not np.isin(seen[seen <= filled[-1]], filled).all():
            return filled[:0]
    # The first time from one count on shows it, unless the next count has been made by then.
    shown_at = np.append(t, np.inf)[np.searchsorted(t, filled)]
    return filled[shown_at < np.append(filled[1:], np.inf)[: len(filled)]]


def _new_data(forecast: Forecast, rows: _Rows, wanted: int) -> Callable[[str], Floats]:
    """A band from few draws is ragged, and noise is cheap, so each trajectory gets several."""
    setting, sets = forecast._setting, forecast._sets
    columns, repeats = setting.problem.columns, wanted // sets.shape[1]
    if repeats < 2 or len(forecast.t) * len(columns) * sets.shape[1] > _MOST_MEANS:
        return lambda name: dict(forecast.observations)[name][:, rows]
    # The helper states mean what they do only among the forecast's own times.
    timeline = Timeline(setting, forecast.t)
    engine, places = timeline.paths.engine, timeline.rows[rows]
    x = np.zeros((engine.rows, engine.states, sets.shape[1]))
    known = with_helpers(forecast.x, forecast._helpers)[:, rows]
    x[places, : known.shape[2]] = known.transpose(1, 2, 0)
    arguments = timeline.paths.arguments(sets, x)[places]
    noise = Noise(setting.problem.observe, timeline.spec)
    return lambda name: noise.draw_column(arguments, columns.index(name), repeats, seed=0).T
