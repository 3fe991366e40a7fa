"""The data as they might have been, at each draw of a posterior."""

import numpy as np

from odevar.base.arrays import Floats, Integers
from odevar.base.runtime.seeds import derived_seed
from odevar.engine.simulation.forecast import check_room, make_forecast
from odevar.engine.simulation.noise import Noise
from odevar.engine.simulation.posterior import PosteriorRecord, parameter_sets
from odevar.engine.simulation.posterior_paths import setting_of


def replicates(result: PosteriorRecord, count: int) -> tuple[Floats, Integers]:
    """Values and their censoring for the first draws, as (draws, rows that hold data, columns).

    As in the data, a missing value is NaN, and one beyond a detection limit is that limit.
    """
    problem, sets = result.problem, parameter_sets(result)[:, :count]
    check_room(3 * len(problem.columns), count, len(result.t))
    values: list[Floats] = []
    sides: list[Integers] = []
    for name, spec in zip(problem.experiments, problem.spec.experiments, strict=True):
        seed = derived_seed(result.seed, f"replicates {len(values)}")
        forecast = make_forecast(setting_of(result, name), spec.times, sets, seed)
        missing = np.isnan(spec.values)
        drawn = np.where(missing, np.nan, np.stack(list(forecast.observations.values()), axis=-1))
        drawn = drawn[:, ~missing.all(axis=1)]
        noise = Noise(problem.observe, spec)
        values.append(np.clip(drawn, noise.lower, noise.upper))
        sides.append((drawn >= noise.upper).astype(np.int32) - (drawn <= noise.lower))
    return np.concatenate(values, axis=1), np.concatenate(sides, axis=1)
