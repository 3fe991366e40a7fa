"""The stages of Algorithm 2 in numba.

Particles are the columns of an array whose rows are (x0, x1, sigma0, sigma1, *theta). A block of
them stays in cache for all steps between two observations, and the solver's loop is kept apart
from the Gamma draws so that it vectorises. Heun's second slope is Euler's next, and is reused.
"""

import numpy as np
from numba import njit, prange, uint64
from numba_random import FAST
from scipy.special import ndtr, ndtri

BLOCK = 256
SIGMA, THETA = 2, 4
# A block is flat, with its rows at constant offsets, so that the compiler can rule out aliasing.
X0, X1, SIGMA0, SIGMA1, THETA0, THETA1, THETA2, SLOPE0, SLOPE1, M = range(0, 10 * BLOCK, BLOCK)


@njit(inline="always", **FAST)
def pendulum(angle, velocity, block, i):
    return velocity, -9.81 / block[THETA0 + i] * np.sin(angle)


@njit(inline="always", **FAST)
def fitzhugh_nagumo(v, r, block, i):
    a, b, c = block[THETA0 + i], block[THETA1 + i], block[THETA2 + i]
    return c * (v - v * v * v / 3 + r), -(v - a + b * r) / c


def draw_prior(prior, rng, size):
    """Draws of a normal or truncated normal, several times as fast as scipy's truncnorm.rvs."""
    *limits, mean, sd = prior.args
    if not limits:
        return rng.normal(mean, sd, size)
    return mean + sd * ndtri(rng.uniform(*ndtr(limits), size))


def initial_particles(case, rng, size):
    particles = np.zeros((THETA + len(case.priors), size))
    particles[:SIGMA] = np.array(case.x0)[:, None]
    for row, prior in enumerate(case.priors.values(), THETA):
        particles[row] = draw_prior(prior, rng, size)
    return particles


@njit(inline="always", **FAST)
def log_density(residual0, residual1, sigma0, sigma1, gain, noise_sd):
    variance0 = noise_sd**2 + (gain * sigma0) ** 2
    variance1 = noise_sd**2 + (gain * sigma1) ** 2
    distance = residual0**2 / variance0 + residual1**2 / variance1
    value = -0.5 * (distance + np.log(variance0 * variance1)) - np.log(2 * np.pi)
    return -np.inf if np.isnan(value) else value


def make_propagate(rhs, case, fill_gamma):
    """A parallel kernel that gathers ancestors, runs the steps and weights by the observation."""
    h, shape, scale, gain, noise_sd = case.step, case.shape, case.scale, case.gain, case.noise_sd

    @njit(**FAST)
    def advance(block, steps, rng):
        for i in range(BLOCK):
            block[SLOPE0 + i], block[SLOPE1 + i] = rhs(block[X0 + i], block[X1 + i], block, i)
        for _ in range(steps):
            fill_gamma(rng, shape, scale, block[M : M + BLOCK])
            for i in range(BLOCK):
                slope0, slope1, m = block[SLOPE0 + i], block[SLOPE1 + i], block[M + i]
                x0, x1 = block[X0 + i] + h * slope0, block[X1 + i] + h * slope1
                next0, next1 = rhs(x0, x1, block, i)
                block[SIGMA0 + i] = m * block[SIGMA0 + i] + abs(h / 2 * (next0 - slope0))
                block[SIGMA1 + i] = m * block[SIGMA1 + i] + abs(h / 2 * (next1 - slope1))
                block[X0 + i], block[X1 + i] = x0, x1
                block[SLOPE0 + i], block[SLOPE1 + i] = next0, next1

    @njit(**FAST)
    def propagate_share(source, ancestors, steps, y, rng, target, log_weights, first, last):
        block, y0, y1 = np.ones(M + BLOCK), y[0], y[1]
        for start in range(first, last, BLOCK):
            size = min(BLOCK, last - start)
            for row in range(len(source)):
                for i in range(size):
                    block[row * BLOCK + i] = source[row, uint64(ancestors[uint64(start + i)])]
            advance(block, steps, rng)
            for row in range(len(source)):
                for i in range(size):
                    target[row, uint64(start + i)] = block[row * BLOCK + i]
            for i in range(size):
                residual0, residual1 = y0 - gain * block[X0 + i], y1 - gain * block[X1 + i]
                log_weights[start + i] = log_density(
                    residual0, residual1, block[SIGMA0 + i], block[SIGMA1 + i], gain, noise_sd
                )

    @njit(parallel=True)
    def propagate(source, ancestors, steps, y, rngs, target, log_weights):
        size, threads = ancestors.size, len(rngs)
        for thread in prange(threads):
            first, last = size * thread // threads, size * (thread + 1) // threads
            rng = rngs[np.int64(thread)]
            propagate_share(source, ancestors, steps, y, rng, target, log_weights, first, last)

    return propagate


@njit(**FAST)
def systematic(weights, total, u, ancestors):
    spacing = total / ancestors.size
    parent, cumulative = 0, weights[0]
    for child in range(ancestors.size):
        while cumulative < (child + u) * spacing and parent < weights.size - 1:
            parent += 1
            cumulative += weights[parent]
        ancestors[child] = parent
