"""Posteriors that can be drawn from exactly, and whose modes are known.

Each function gives draws as (unknowns, count), each draw's mode, and the first unknowns' priors.
"""

import numpy as np
from scipy import special, stats

import odevar as ov
from given_results import result_at

WIDE = stats.norm(0, 1e6)


def as_result(draws, priors=(), effective=None):
    names = [f"p{k}" for k in range(len(draws))]
    params = dict.fromkeys(names, WIDE) | dict(zip(names, priors, strict=False))
    sums = [" + ".join(names[k : k + 20]) for k in range(0, len(names), 20)]
    model = ov.Model(
        {f"x{k}": rate for k, rate in enumerate(sums)}, {f"x{k}": 0 for k in range(len(sums))}
    )
    problem = ov.Problem(model, ov.Data([1], {"y": [0]}), {"y": ov.Normal("x0", 1)}, params)
    diagnostics = {"effective_draws": effective or draws.shape[1]}
    solver, named = ov.Solver("euler", step=1), dict(zip(names, draws, strict=True))
    return result_at(problem, ov.NoError(), solver, diagnostics=diagnostics, **named)


def turned(z, seed=0):
    """Mixed by a fixed matrix, whose axes span a factor of 30."""
    rng = np.random.default_rng(seed)
    first, second = (np.linalg.qr(rng.normal(size=(len(z), len(z))))[0] for _ in range(2))
    return first * np.geomspace(1, 30, len(z)) @ second @ z


# Each takes standard normal draws, which may be those of slow chains, and changes the first rows.
def normal(z):
    return turned(z), 0, ()


def banana(z):
    z[1] = z[0] ** 2 + 0.01 * z[1]
    return z, 0, ()


def wave(z):
    z[1] = np.sin(4 * z[0]) + 0.01 * z[1]
    return z, 0, ()


def step(z):
    z[1] = np.tanh(4 * z[0]) + 0.01 * z[1]
    return z, 0, ()


def ring(z):
    angle, radius = 2 * np.pi * special.ndtr(z[0]), 1 + 0.02 * z[1]
    z[:2] = radius * np.cos(angle), radius * np.sin(angle)
    return z, 0, ()


def hyperbola(z):
    z[0] = 1e-3 * 1e6 ** special.ndtr(z[0])
    z[1] = np.exp(0.02 * z[1]) / z[0]
    return z, 0, [stats.loguniform(1e-3, 1e3), stats.uniform(0, 1e4)]


def corner(z):
    """Either of two rates may carry all the flux."""
    share = special.expit(30 * (special.ndtr(z[0]) - 0.5))
    z[:2] = np.array([share, 1 - share]) * np.exp(0.05 * z[1])
    return z, 0, [stats.loguniform(1e-8, 10)] * 2


def funnel(z):
    z[1:] *= np.exp(1.5 * z[0])
    return z, 0, ()


def flat_arm(z, share=0.4):
    """Over six decades, from a peak that is a tenth of a decade wide."""
    grid = np.linspace(-7, 1, 8001)
    arm, peak = special.ndtr(-grid / 0.1) / 7, stats.norm.pdf(grid, 0, 0.1)
    levels = np.cumsum(share * arm + (1 - share) * peak)
    z[0] = 10 ** np.interp(special.ndtr(z[0]), levels / levels[-1], grid)
    z[1] = 0.1 * z[1] + z[0] / (0.3 + z[0])
    return z, 0, [stats.loguniform(1e-7, 10)]


def faint_arm(z):
    return flat_arm(z, 0.04)


def heavy_tails(z):
    return np.tan(np.pi * (special.ndtr(z) - 0.5)), 0, ()


def at_bounds(z):
    priors = [stats.beta(0.02, 0.02), stats.gamma(0.002)]
    z[:2] = [prior.ppf(special.ndtr(row)) for prior, row in zip(priors, z, strict=False)]
    return z, 0, priors


def box(z):
    return special.ndtr(z), 0, [stats.uniform()] * len(z)


def overlapping(z):
    """Two bumps, three sds apart."""
    z[0] += 3 * (np.arange(z.shape[1]) % 2)
    return z, 0, ()


ONE_MODE = [
    *(normal, banana, wave, step, ring, hyperbola, corner, funnel, flat_arm, faint_arm),
    *(heavy_tails, at_bounds, box, overlapping),
]


def labelled(z, *shares):
    """The last row chooses the mode, and is dropped."""
    return z[:-1], np.searchsorted(np.cumsum(shares), special.ndtr(z[-1]))


def in_one_unknown(z, shares=(0.7, 0.3), gap=7):
    z, labels = labelled(z, *shares)
    z[-1] += gap * labels
    return z, labels, ()


def minor(z):
    return in_one_unknown(z, (0.98, 0.02), 12)


def three(z):
    return in_one_unknown(z, (0.55, 0.05, 0.4), 12)


def unequal_widths(z):
    z, labels = labelled(z, 0.6, 0.4)
    z[0] = np.where(labels, 1e-3 * np.exp(0.7 * z[0]), 1 + 0.05 * z[0])
    return z, labels, [stats.uniform(0, 10)]


def jointly(z, shares=(0.55, 0.45), gap=9):
    z, labels, _ = in_one_unknown(z, shares, gap)
    z[:-1] *= 3 * gap  # which hides the gap in every single unknown
    return turned(z), labels, ()


def minor_jointly(z):
    return jointly(z, (0.98, 0.02), 20)


def parallel_ridges(z):
    z, labels = labelled(z, 0.6, 0.4)
    z[1] = z[0] + 0.02 * z[1] + 0.2 * labels
    return z, labels, ()


def parallel_bananas(z):
    z, labels = labelled(z, 0.6, 0.4)
    z[0] = 4 * special.ndtr(z[0]) - 2
    z[1] = z[0] ** 2 + 0.03 * z[1] + labels
    return z, labels, ()


def nested_rings(z):
    z, labels = labelled(z, 0.6, 0.4)
    z = ring(z)[0]
    z[:2] *= 1 + labels
    return z, labels, ()


def four_corners(z):
    z, labels = labelled(z, 0.4, 0.3, 0.2, 0.1)
    z[:2] += 10 * np.array([labels % 2, labels // 2])
    return z, labels, ()


SEVERAL_MODES = [
    *(in_one_unknown, minor, three, unequal_widths, jointly, minor_jointly, parallel_ridges),
    *(parallel_bananas, nested_rings, four_corners),
]


def chains(rng, size, count=4000, memory=0.0):
    """Standard normal draws: 16 states of each chain, which correlate by `memory` with the last."""
    z = rng.normal(size=(16, size, count // 16))
    for k in range(1, 16):
        z[k] = memory * z[k - 1] + np.sqrt(1 - memory**2) * z[k]
    lags = np.arange(1, 16)
    effective = count / (1 + 2 * np.sum((1 - lags / 16) * memory**lags))
    return np.hstack(list(z))[:, rng.permutation(count)], effective
