"""The core's densities and distribution functions, for values whose arguments are known."""

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition.families import BetaBinomial, Family
from odevar.engine.engine import Engine
from odevar.native import core
from odevar.spec import FAMILIES

_MOST_SUMMED = 2_000  # the core sums a beta-binomial's terms, which is slow beyond this count


def log_densities(engine: Engine, sets: Floats, x: Floats) -> Floats:
    """Of each observed value at states `x`, as (columns, rows, sets). NaN if it is missing."""
    parts = engine.spec.experiments
    arguments = core.forecasts(engine.problem, sets, x, engine.threads).transpose(2, 1, 0, 3)
    values = np.concatenate([each.values for each in parts]).T
    sides = np.concatenate([each.censoring for each in parts]).T
    limits = np.concatenate(
        [each.values * np.nan if each.limits is None else each.limits for each in parts]
    ).T
    columns = zip(parts[0].families.tolist(), values, sides, limits, arguments, strict=True)
    return np.array([core.log_densities(*column) for column in columns])


def normal_scores(family: Family, given: Floats, y: Floats, within: Floats) -> Floats:
    """The distribution function as a normal quantile. The arguments are `Family.normal_scores`'."""
    from scipy.special import ndtri_exp

    if (own := family.normal_scores(given, y, within)) is not None:
        return own
    log_chance = _log_at_most(family, given, y)
    if family.counts:
        below = np.where(y > 0, _log_at_most(family, given, y - 1), -np.inf)
        share = np.where(log_chance > -np.inf, np.expm1(below - log_chance), 0)
        log_chance += np.log1p((1 - within) * share)
    return np.asarray(ndtri_exp(np.minimum(log_chance, 0)))


def _log_at_most(family: Family, given: Floats, y: Floats) -> Floats:
    """That is the density of a value censored at `y`."""
    arguments, values = given[:3].copy(), y[:, 0].copy()
    if family.counts:  # as for a draw
        arguments[0] = np.maximum(arguments[0], 0)
    is_large = (values >= _MOST_SUMMED) & isinstance(family, BetaBinomial)
    values[is_large] = np.nan
    sides, limits = np.full(len(y), -1, np.int32), np.full(len(y), np.nan)
    found = core.log_densities(FAMILIES.index(family.name), values, sides, limits, arguments)
    if isinstance(family, BetaBinomial) and is_large.any():
        found[is_large] = np.log(family.at_most(arguments[:, is_large], y[is_large]))
    return found
