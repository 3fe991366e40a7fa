"""Log posteriors of log parameters in numba, and one chain a core for emcee and PINTS."""

import math
import multiprocessing
import time
from functools import partial

import laplace
import numpy as np
from numba import njit
from numba_random import FAST

import cases
from cases import BOYS, HARE, IN_BED, LYNX

# RK4 at half the spacing of the data moves no posterior mean by more than about 0.02 sd.
STEPS_PER_OBSERVATION = 2
LOG_HARE, LOG_LYNX = np.log(HARE), np.log(LYNX)


@njit(inline="always", **FAST)
def lotka_volterra(hare, lynx, p):
    return (p[0] - p[1] * lynx) * hare, (p[3] * hare - p[2]) * lynx


@njit(inline="always", **FAST)
def sir(susceptible, infected, p):
    infections = p[0] / BOYS * susceptible * infected
    return -infections, infections - p[1] * infected


@njit(inline="always", **FAST)
def advance(rhs, x, y, p):
    h = 1 / STEPS_PER_OBSERVATION
    for _ in range(STEPS_PER_OBSERVATION):
        a, b = rhs(x, y, p)
        c, d = rhs(x + h / 2 * a, y + h / 2 * b, p)
        e, f = rhs(x + h / 2 * c, y + h / 2 * d, p)
        g, k = rhs(x + h * e, y + h * f, p)
        x, y = x + h / 6 * (a + 2 * (c + e) + g), y + h / 6 * (b + 2 * (d + f) + k)
    return x, y


@njit(**FAST)
def lynx_hare(z):
    p = np.exp(z)
    hare, lynx = p[4], p[5]
    hare_misfit = lynx_misfit = 0.0
    for year in range(HARE.size):
        if year:
            hare, lynx = advance(lotka_volterra, hare, lynx, p)
        hare_misfit += (np.log(hare) - LOG_HARE[year]) ** 2
        lynx_misfit += (np.log(lynx) - LOG_LYNX[year]) ** 2
    squares = hare_misfit / p[6] ** 2 + lynx_misfit / p[7] ** 2
    squares += ((p[0] - 1) ** 2 + (p[2] - 1) ** 2) / 0.5**2
    squares += ((p[1] - 0.05) ** 2 + (p[3] - 0.05) ** 2) / 0.05**2
    squares += (z[4] - np.log(10)) ** 2 + (z[5] - np.log(10)) ** 2
    squares += (z[6] + 1) ** 2 + (z[7] + 1) ** 2
    value = -squares / 2 - HARE.size * (z[6] + z[7]) + z[0] + z[1] + z[2] + z[3]
    return value if np.isfinite(value) else -np.inf


@njit(**FAST)
def influenza(z):
    p = np.exp(z)
    susceptible, infected, size = BOYS - 1.0, 1.0, 1 / p[2]
    value = z.sum() - (p[0] - 2) ** 2 / 2 - ((p[1] - 0.4) / 0.5) ** 2 / 2 - 5 * p[2]
    value -= IN_BED.size * (size * z[2] + math.lgamma(size))
    for count in IN_BED:
        susceptible, infected = advance(sir, susceptible, infected, p)
        value += math.lgamma(count + size) + count * np.log(infected)
        value -= (count + size) * np.log(infected + size)
    return value if np.isfinite(value) else -np.inf


def vectorised(log_posterior):
    @njit("f8[:](f8[:, ::1])")
    def log_posteriors(points):
        return np.array([log_posterior(z) for z in points])

    @njit("Tuple((f8, f8[:]))(f8[::1])")
    def cost(z):
        value = log_posterior(z)
        if value == -np.inf:
            return 1e6, np.zeros(z.size)  # L-BFGS-B backs off from a large value, but not from inf
        return -value, (value - log_posteriors(z + 1e-7 * np.eye(z.size))) / 1e-7

    return log_posteriors, cost


class Target:
    """The compiled functions of the case at hand, set before the workers fork and inherit them."""

    @classmethod
    def compile(cls, name):
        cls.log_posterior = {"lynx_hare": lynx_hare, "influenza": influenza}[name]
        cls.log_posteriors, cls.cost = vectorised(cls.log_posterior)


def descend(start):
    return laplace.descend(Target.cost, start)


def prepare_chains(request, chain):
    """`chain(name, mode, covariance, seed)` returns its draws and its seconds after warm-up."""
    Target.compile(request.case)
    pool = multiprocessing.get_context("fork").Pool(request.threads)
    case = cases.POSTERIORS[request.case]

    def run(seed):
        begin, rng = time.perf_counter(), np.random.default_rng(seed)
        starts = laplace.starting_points(request.case, case, Target.log_posteriors, rng)
        mode = laplace.best_mode(pool.map(descend, starts, chunksize=1))
        work = partial(chain, request.case, mode, laplace.covariance_at(Target.cost, mode))
        results = pool.map(work, rng.integers(2**32, size=request.threads))
        draws, sampling_seconds = zip(*results, strict=True)
        warmup_seconds = time.perf_counter() - begin - max(sampling_seconds)
        return laplace.moments(np.array(draws)) | {"warmup_seconds": warmup_seconds}

    return run
