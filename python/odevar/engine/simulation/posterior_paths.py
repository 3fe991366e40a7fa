"""Trajectories and solver errors at a result's draws."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.arrays import Floats
from odevar.base.checks import positive_integer
from odevar.base.runtime.resources import check_memory
from odevar.base.runtime.seeds import Seed, checked_seed, derived_seed
from odevar.definition import Experiment
from odevar.engine.simulation.forecast import check_room, warn_of_failures
from odevar.engine.simulation.new_experiment import new_sets, new_setting, problem_for
from odevar.engine.simulation.paths import Paths
from odevar.engine.simulation.posterior import PosteriorRecord, parameter_sets, threads_for
from odevar.engine.simulation.timeline import Setting, Timeline, chosen_experiment, spec_of


def setting_of(
    result: PosteriorRecord, experiment: str | int | None, threads: int | None = None
) -> Setting:
    name = chosen_experiment(result.problem, experiment)
    return Setting(result.problem, name, result.solver, result.error, threads_for(result, threads))


def sample(result: PosteriorRecord, draws: int, seed: Seed = None) -> tuple[Floats, int]:
    """Some of the result's sets, each used as evenly as possible, and a seed for what follows."""
    count, sets = positive_integer(draws, "draws"), parameter_sets(result)
    check_room(len(sets) + 2, count, 1)
    seed = derived_seed(result.seed, "prediction") if seed is None else checked_seed(seed)
    rng, size = np.random.default_rng(derived_seed(seed, "sets")), sets.shape[1]
    chosen = np.resize(rng.choice(size, min(count, size), replace=False), count)
    return sets.take(chosen, axis=1), seed


def situation(
    result: PosteriorRecord,
    experiment: Experiment | str | int | None,
    t: ArrayLike | None,
    draws: int,
    seed: Seed,
    threads: int | None,
) -> tuple[Setting, Floats, Floats, int]:
    """What a prediction is made from: its setting, times, parameter sets and seed."""
    sets, key = sample(result, draws, seed)
    if isinstance(experiment, Experiment):
        problem = problem_for(result.problem, experiment, t)
        setting = new_setting(result, problem, threads_for(result, threads))
        sets = new_sets(result, problem, sets, key)
    else:
        setting = setting_of(result, experiment, threads)
    return setting, setting.checked_times(t), sets, key


def collect(
    paths: Paths,
    make: Callable[[Floats, int], Floats],
    sets: Floats,
    seed: int,
    rows: ArrayLike | None = None,
) -> Floats:
    """`make`, a batch at a time, as (draws, rows, states)."""
    kept = np.arange(paths.engine.rows) if rows is None else np.asarray(rows)
    check_room(paths.engine.states, sets.shape[1], len(kept))
    values = np.empty((sets.shape[1], len(kept), paths.engine.states))
    for part, key in paths.batches(sets.shape[1], seed):
        values[part] = make(sets[:, part], key)[kept].transpose(2, 0, 1)
    return values


def sigma(result: PosteriorRecord) -> Floats:
    if result._filter_sigma is not None:
        return result._filter_sigma
    paths, sets = _at_the_data(result, None), parameter_sets(result)
    check_memory(
        sets.shape[1] * paths.engine.rows * paths.engine.states,
        f"sigma for {sets.shape[1]:,} draws at {paths.engine.rows:,} times",
        "Call solver_error(draws=...), which takes fewer.",
    )
    return collect(paths, paths.sigma, sets, derived_seed(result.seed, "sigma"))


def solver_error(
    result: PosteriorRecord,
    t: ArrayLike | None,
    experiment: Experiment | str | int | None,
    draws: int,
    seed: Seed,
    threads: int | None,
) -> Floats:
    starts = None
    if t is None and experiment is None:
        paths, wanted = _at_the_data(result, threads), result.t
        errors = collect(paths, paths.signed_error, *sample(result, draws, seed))
    else:
        setting, wanted, sets, key = situation(result, experiment, t, draws, seed, threads)
        wanted, starts = np.sort(wanted) if t is None else wanted, setting.starts(sets)
        is_between_steps = t is not None and setting.solver.step and result.error.corrects_path
        errors = (_interpolated if is_between_steps else _signed_error)(setting, wanted, sets, key)
    warn_of_failures(wanted, errors, starts=starts, stacklevel=4)
    return errors[..., : len(result.problem.model.states)]


def _interpolated(setting: Setting, t: Floats, sets: Floats, seed: int) -> Floats:
    """A stop at every time would shorten the steps, and so the error."""
    before, after = t.copy(), t.copy()
    # Before the latest start, and at the steady state, the draws share no steps.
    stepped = np.isfinite(t) & (t >= spec_of(setting.problem, setting.experiment).t0)
    if stepped.any() and setting.solver.step:
        before[stepped], after[stepped] = _steps_around(setting, t[stepped], setting.solver.step)
    ends = np.concatenate([before, after])
    early, late = np.split(_signed_error(setting, ends, sets, seed), 2, 1)
    share, inside = np.zeros(len(t)), after > before
    share[inside] = (t[inside] - before[inside]) / (after[inside] - before[inside])
    return np.asarray(early + share[:, None] * (late - early))


def _at_the_data(result: PosteriorRecord, threads: int | None) -> Paths:
    return Paths(result.problem.spec, [result.solver], result.error, threads_for(result, threads))


def _signed_error(setting: Setting, t: Floats, sets: Floats, seed: int) -> Floats:
    distinct, places = np.unique(t, return_inverse=True)
    timeline = Timeline(setting, distinct)
    return collect(timeline.paths, timeline.signed_error, sets, seed, timeline.rows[places])


def _steps_around(setting: Setting, t: Floats, step: float) -> tuple[Floats, Floats]:
    """The ends of the step that holds each time. Each gap between stops is divided equally."""
    spec, data = Timeline(setting, t).spec, spec_of(setting.problem, setting.experiment)
    jumps = [jump.time for jump in spec.jumps]
    rows = data.times[np.isfinite(data.times) & setting.given_data]
    stops = np.unique(np.concatenate([[data.t0], rows, jumps]))
    stops = np.append(stops, stops[-1] + step * (1 + max(t.max() - stops[-1], 0) // step))
    gap = np.minimum(np.searchsorted(stops, t, side="right"), len(stops) - 1) - 1
    begin, end = stops[gap], stops[gap + 1]
    count = np.maximum(np.ceil((end - begin) / step - 1e-9), 1)
    place = (t - begin) / (end - begin) * count
    before, after = (
        np.where(k >= count, end, begin + (end - begin) * k / count)
        for k in (np.floor(place + 1e-9), np.ceil(place - 1e-9))
    )
    return before, after
