"""Trajectories and new observations for many parameter sets, and their bands."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.base.runtime.resources import check_memory
from odevar.base.runtime.seeds import derived_seed
from odevar.engine.simulation.dependence import observed_columns
from odevar.engine.simulation.noise import Noise
from odevar.engine.simulation.stale_tallies import warn_of_stale_tallies
from odevar.engine.simulation.timeline import Setting, Timeline, spec_of
from odevar.exceptions import InferenceWarning


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The record behind a `Prediction`."""

    t: Floats
    x: Floats
    states: tuple[str, ...]
    observations: dict[str, Floats]
    means: dict[str, Floats]
    failed: NDArray[np.bool_]
    _setting: Setting
    _sets: Floats
    _helpers: Floats | None = None  # the core's other states, laid out as `x` is


def with_helpers(x: Floats, helpers: Floats | None) -> Floats:
    """All the core's states, along the last axis."""
    return x if helpers is None or not helpers.size else np.concatenate([x, helpers], axis=-1)


def values_of(forecast: Forecast, name: str) -> Floats:
    """A state, named quantity, input or parameter, as (draws, times). A vector adds an axis."""
    if isinstance(name, str) and name in forecast.states:
        return forecast.x[:, :, forecast.states.index(name)]
    setting, x = forecast._setting, with_helpers(forecast.x, forecast._helpers).transpose(1, 2, 0)
    quantities = setting.problem.quantities(setting.experiment)
    if entries := quantities.entries(name):
        return np.stack(
            [quantities.evaluate(e, forecast.t, x, forecast._sets).T for e in entries], -1
        )
    return quantities.evaluate(name, forecast.t, x, forecast._sets).T


def quantiles(draws: Floats, levels: Sequence[float]) -> Floats:
    """Over the first axis, of the draws that did not fail. NaN where all did."""
    ordered = np.sort(draws, axis=0)  # NaN comes last
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=0) - 1, 0)
    places = np.multiply.outer(levels, last)
    below, above = (
        np.take_along_axis(ordered, end(places).astype(np.intp), 0) for end in (np.floor, np.ceil)
    )
    with np.errstate(all="ignore"):
        return np.asarray(below + (places % 1) * (above - below))


def check_room(problem_width: int, draws: int, rows: int) -> None:
    what = f"{draws:,} draws at {rows:,} times"
    check_memory(min(draws, 10**30) * rows * problem_width, what, "Ask for fewer draws or times.")


def make_forecast(setting: Setting, t: Floats, sets: Floats, seed: int) -> Forecast:
    problem, count = setting.problem, sets.shape[1]
    states, columns = problem.model.states, problem.columns
    check_room(len(states) + 2 * len(columns), count, len(t))
    timeline = Timeline(setting, t)
    noise = Noise(problem.observe, timeline.spec)
    x = np.empty((count, len(t), len(states)))
    helpers = np.empty((count, len(t), timeline.paths.engine.states - len(states)))
    means, values = (np.empty((len(columns), count, len(t))) for _ in range(2))
    for part, key in timeline.paths.batches(count, seed):
        merged = timeline.true(sets[:, part], key)
        arguments = timeline.paths.arguments(sets[:, part], merged)[timeline.rows]
        drawn = noise.draw(arguments, np.random.default_rng(derived_seed(key, "noise")))
        x[part] = merged[timeline.rows, : len(states)].transpose(2, 0, 1)
        helpers[part] = merged[timeline.rows, len(states) :].transpose(2, 0, 1)
        means[:, part] = arguments[:, 0].transpose(1, 2, 0)
        values[:, part] = drawn.transpose(1, 2, 0)
    lost = np.isnan(x).any(axis=2)
    means[np.isinf(means)] = means[:, lost] = values[:, lost] = np.nan
    return Forecast(
        t,
        x,
        states,
        observations=noise.by_column(columns, values),
        means=noise.by_column(columns, means),
        failed=np.asarray(_failures(setting, t, sets, x, *_defined(setting, values)).any(axis=1)),
        _setting=setting,
        _sets=sets,
        _helpers=helpers,
    )


def _defined(setting: Setting, columns: Iterable[Floats]) -> list[Floats]:
    """A column that the experiment does not observe may lack the cells that its family reads."""
    spec = spec_of(setting.problem, setting.experiment)
    observed = observed_columns(spec) & Noise(setting.problem.observe, spec).can_draw
    pairs = zip(columns, observed, strict=True)
    return [draws for draws, is_observed in pairs if is_observed or not np.isnan(draws).all()]


def _gaps(*draws: Floats) -> NDArray[np.bool_]:
    """Each of `draws` is (draws, times, ...)."""
    gaps = [np.isnan(each).any(axis=tuple(range(2, each.ndim))) for each in draws]
    return np.asarray(np.logical_or.reduce(gaps))


def _failures(setting: Setting, t: Floats, sets: Floats, *draws: Floats) -> NDArray[np.bool_]:
    return _gaps(*draws) & ~(t < setting.starts(sets)[:, None])


def warn_of_gaps(forecast: Forecast) -> None:
    setting, columns = forecast._setting, tuple(forecast.observations)
    defined = _defined(setting, forecast.observations.values())
    starts = setting.starts(forecast._sets)
    warn_of_failures(forecast.t, forecast.x, *defined, starts=starts, stacklevel=4)
    warn_of_stale_tallies(setting, forecast.t)
    has_draws = Noise(
        setting.problem.observe, spec_of(setting.problem, setting.experiment)
    ).can_draw.any()
    if has_draws and not defined and not forecast.failed.all() and starts.min() <= forecast.t.max():
        warnings.warn(
            f"New observations of {shown(columns)} are NaN, since this experiment gives their "
            'families no valid arguments. If one reads data["name"], give the experiment Data '
            "with that column. The trajectories are not affected.",
            InferenceWarning,
            stacklevel=3,
        )


def warn_of_failures(
    t: Floats, *draws: Floats, starts: Floats | None = None, stacklevel: int = 3
) -> None:
    """Each of `draws` is (draws, times, ...), and `starts` holds each draw's t0."""
    lost, messages = _gaps(*draws), []
    if starts is not None and (early := t < starts[:, None]).any():
        lost &= ~early
        messages.append(
            f"{early.any(axis=1).sum():,} of {len(lost):,} draws start after t = {t.min():.6g}, "
            f"the last at {np.nanmax(starts):.6g}. Each is NaN before its start, and bands leave "
            "it out there."
        )
    if count := int(lost.any(axis=1).sum()):
        steady = ", no steady state was found" if np.isinf(t[lost.any(axis=0)]).any() else ""
        messages.append(
            f"{count:,} of {len(lost):,} draws ({count / len(lost):.1%}) failed, the first by "
            f"t = {t[lost.any(axis=0)].min():.6g}: the solution overflowed, turned NaN or ran out "
            f"of steps{steady}, or a family's argument left its range. They are NaN there, and "
            "bands leave them out. Use earlier times, a finer solver or narrower priors."
        )
    for message in messages:
        warnings.warn(message, InferenceWarning, stacklevel=stacklevel)
