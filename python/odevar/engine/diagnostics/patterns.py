"""Whether residuals follow one another in time, as those of a wrong mechanism do.

A short record says little alone, so its pairs of neighbours are pooled with those of the other
experiments, and then of the other columns.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import Problem
from odevar.definition.population import own_unknowns

# Each lag's share of the false alarms. A cycle of over six rows shows at the first lag too.
_LAGS = {1: 0.5, 2: 0.1, 3: 0.1, 4: 0.1, 5: 0.1, 6: 0.1}
_FEWEST_PAIRS = 8
# No real noise is quite independent, and a long record shows that. So a faint correlation does not
# count, and a mild one, which makes intervals under 1.7 times too narrow, needs more evidence.
_LEAST_CORRELATION, _STRONG_CORRELATION, _MILD_DISCOUNT = 0.3, 0.5, 100


class Pattern(NamedTuple):
    chance: float  # at most, that a right model shows one as clear in any of the tests
    columns: tuple[str, ...]
    sign_changes: int = 0  # between neighbours in the order that showed it
    neighbours: int = 0


def clearest_pattern(problem: Problem, scores: Floats, means: Floats | None = None) -> Pattern:
    """`scores` are (rows, columns): standard normal under a right model, or NaN.

    The model's `means` order the experiments that share a time, as in a dose response.
    """
    if means is None or own_unknowns(problem):  # which would make the means follow the noise
        means = np.zeros_like(scores)
    experiments = problem.spec.experiments
    t = np.concatenate([each.times for each in experiments])
    owners = np.repeat(np.arange(len(experiments)), [len(each.times) for each in experiments])
    columns = {
        name: _column(column[seen], t[seen], owners[seen], mean[seen])
        for name, column, mean in zip(problem.columns, scores.T, means.T, strict=True)
        if (seen := ~np.isnan(column)).sum() > 1
    }
    # With the share of the false alarms, and the number of pairs that count as one.
    groups: list[tuple[tuple[str, ...], float, float]] = []
    groups += [((name,), 1 / len(columns), 1.0) for name in columns]
    if len(columns) > 1:
        groups = [(names, share / 2, 1.0) for names, share, _ in groups]
        groups.append((tuple(columns), 1 / 2, _overlap(experiments[0].covariance)))
    clearest = Pattern(1.0, ())
    for names, share, overlap in groups:
        group = [columns[name] for name in names]
        orders = [[each.own for each in group], [each.shared for each in group]][: len(experiments)]
        replicates = np.sum([each.replicates for each in group], axis=0) / overlap
        share /= len(orders) + replicates.any()
        if (chance := _lack_of_fit(*replicates) / share) < clearest.chance:
            clearest = Pattern(chance, names)
        for series, (lag, lag_share) in itertools.product(orders, _LAGS.items()):
            if (
                sum(len(each.scores) - lag for each in series if len(each.scores) > lag)
                < _FEWEST_PAIRS
            ):
                continue
            chance = _chance(_pairs(series, lag), overlap) / (share * lag_share)
            if chance < clearest.chance:
                products = _pairs(series, 1).prod(axis=0)
                clearest = Pattern(chance, names, int((products < 0).sum()), len(products))
    return clearest


class _Series(NamedTuple):
    scores: Floats
    parts: Floats  # neighbours in different parts make no pair


class _Column(NamedTuple):
    own: _Series  # by time within each experiment
    shared: _Series  # by time alone, for a misfit that all experiments have
    replicates: list[float]  # the arguments of _lack_of_fit


def _column(scores: Floats, t: Floats, owners: Floats, means: Floats) -> _Column:
    """In a series, replicates become one, since a table may list them in order of size."""
    is_first = np.append(True, (t[1:] != t[:-1]) | (owners[1:] != owners[:-1]))
    which, scores = np.cumsum(is_first) - 1, _signed_ranks(scores)
    counts = np.bincount(which)
    merged = np.bincount(which, scores) / np.sqrt(counts)
    between, times = np.sum(merged[counts > 1] ** 2), int(np.sum(counts > 1))
    within = np.sum(scores[counts[which] > 1] ** 2) - between
    z = _signed_ranks(merged)
    # Experiments may be listed in order of size too, so ties are shuffled.
    by_time = np.lexsort((_tie_breakers(len(z)), means[is_first], t[is_first]))
    shared = _Series(z[by_time], np.zeros(len(z)))
    return _Column(_Series(z, owners[is_first]), shared, [between, times, within, len(t) - len(z)])


@functools.lru_cache(maxsize=4)
def _tie_breakers(count: int) -> Floats:
    return np.random.default_rng(0).random(count)


def _signed_ranks(scores: Floats) -> Floats:
    """Wilcoxon's, so that a few outliers make no pattern."""
    return np.asarray(np.sign(scores) * (np.abs(scores).argsort().argsort() + 1) / len(scores))


def _discounted(chance: float, correlation: float) -> float:
    if correlation <= _LEAST_CORRELATION:
        return 1.0
    return chance * (_MILD_DISCOUNT if correlation < _STRONG_CORRELATION else 1)


def _lack_of_fit(between: float, times: float, within: float, freedom: float) -> float:
    """Fisher's test of whether replicates err together, from sums of squares and their degrees."""
    from scipy.special import fdtrc

    if freedom < _FEWEST_PAIRS:
        return 1.0
    ratio = (between / times) / max(within / freedom, 1e-12)
    correlation = (ratio - 1) / (ratio + freedom / times)
    return _discounted(float(fdtrc(times, freedom, ratio)), correlation)


def _pairs(series: list[_Series], lag: int) -> Floats:
    pairs = (np.array([z[:-lag], z[lag:]])[:, parts[:-lag] == parts[lag:]] for z, parts in series)
    return np.concatenate(list(pairs), axis=1)


def _overlap(covariance: Floats | None) -> float:
    """Columns with correlated noise partly repeat each other."""
    if covariance is None:
        return 1.0
    variances = np.diag(covariance)
    return float(np.sum(covariance**2 / np.outer(variances, variances)) / len(variances))


def _chance(pairs: Floats, overlap: float) -> float:
    """Of a correlation as high among independent residuals, by Student's t."""
    from scipy.special import stdtr

    (earlier, later), freedom = pairs, pairs.shape[1] / overlap - 1
    norm = math.sqrt((earlier @ earlier) * (later @ later))
    if freedom < _FEWEST_PAIRS - 1 or not norm:
        return 1.0
    r = earlier @ later / norm
    return _discounted(float(stdtr(freedom, -r * math.sqrt(freedom / max(1 - r * r, 1e-12)))), r)
