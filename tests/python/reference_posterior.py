"""Posteriors by quadrature on a grid, and the comparison of a fit with one."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp


@dataclass
class Quadrature:
    moments: dict  # each name's mean and sd
    log_evidence: float


def quadrature(log_likelihood, priors, ranges, points=None):
    """The midpoint rule over `ranges`, which must hold all of the posterior's mass."""
    points = points or {1: 4000, 2: 200, 3: 60}[len(ranges)]
    middles = (np.arange(points) + 0.5) / points
    axes = [low + (high - low) * middles for low, high in ranges.values()]
    grid = dict(zip(ranges, np.meshgrid(*axes, sparse=True), strict=True))
    log_mass = log_likelihood(**grid) + sum(priors[name].logpdf(grid[name]) for name in grid)
    total = logsumexp(log_mass)
    weights = np.exp(log_mass - total)
    moments = {name: weighted_moments(values, weights) for name, values in grid.items()}
    return Quadrature(moments, total + sum(np.log(axis[1] - axis[0]) for axis in axes))


def weighted_moments(values, weights):
    mean = np.sum(weights * values)
    return mean, np.sqrt(np.sum(weights * (values - mean) ** 2))


def assert_moments(draws, moments):
    """Every mean within 0.15 reference sd, and every sd within 15%."""
    for name, (mean, sd) in moments.items():
        assert abs(draws[name].mean() - mean) < 0.15 * sd, (name, draws[name].mean(), mean, sd)
        assert abs(draws[name].std() / sd - 1) < 0.15, (name, draws[name].std(), sd)


def assert_posterior(result, exact):
    assert_moments(result.draws, exact.moments)
    gap = result.log_evidence - exact.log_evidence
    assert abs(gap) < 0.3, f"the log evidence is off by {gap:.2f}"
