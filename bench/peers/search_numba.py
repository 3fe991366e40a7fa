"""The (shape, scale) search as one numba filter a point, on a random sample of the points.

All points share one solve, threads take points in turn, and a filter stops when all particles die.
"""

import numpy as np
from numba import njit, prange
from numba_kernels import log_density, systematic
from numba_random import FAST, SOURCES

import cases
from protocol import serve

CASE = cases.SEARCH
PARTICLES, GAIN, NOISE_SD = CASE.particles, CASE.gain, CASE.noise_sd


def solve(x0, theta, h, steps, data):
    """Residuals at the observations, and the absolute local error of every step."""
    residuals, errors = np.empty_like(data), np.empty((len(data), steps, 2))
    x, slope = x0, np.array(CASE.rhs(x0, theta))
    for k in range(len(data)):
        for j in range(steps):
            x = x + h * slope
            next_slope = np.array(CASE.rhs(x, theta))
            errors[k, j] = np.abs(h / 2 * (next_slope - slope))
            slope = next_slope
        residuals[k] = data[k] - GAIN * x
    return residuals, errors


def make_search(fill_gamma, uniform):
    @njit(**FAST)
    def log_evidence(shape, scale, residuals, errors, rng):
        sigma0, sigma1, m = np.zeros(PARTICLES), np.zeros(PARTICLES), np.empty(PARTICLES)
        weights, ancestors = np.empty(PARTICLES), np.empty(PARTICLES, np.int64)
        evidence = 0.0
        for k in range(len(residuals)):
            for j in range(errors.shape[1]):
                fill_gamma(rng, shape, scale, m)
                error0, error1 = errors[k, j, 0], errors[k, j, 1]
                for i in range(PARTICLES):
                    sigma0[i] = m[i] * sigma0[i] + error0
                    sigma1[i] = m[i] * sigma1[i] + error1
            residual0, residual1 = residuals[k, 0], residuals[k, 1]
            for i in range(PARTICLES):
                weights[i] = log_density(residual0, residual1, sigma0[i], sigma1[i], GAIN, NOISE_SD)
            peak = weights.max()
            if peak == -np.inf:
                return peak
            weights = np.exp(weights - peak)
            total = weights.sum()
            evidence += peak + np.log(total / PARTICLES)
            systematic(weights, total, uniform(rng), ancestors)
            sigma0, sigma1 = sigma0[ancestors], sigma1[ancestors]
        return evidence

    @njit(parallel=True)
    def search(shapes, scales, residuals, errors, rngs):
        values = np.empty(shapes.size)
        for thread in prange(len(rngs)):
            rng = rngs[np.int64(thread)]
            for point in range(thread, shapes.size, len(rngs)):
                values[point] = log_evidence(shapes[point], scales[point], residuals, errors, rng)
        return values

    return search


def prepare(request):
    generators, fill_gamma, uniform = SOURCES[request.variant]
    search = make_search(fill_gamma, uniform)
    rows, columns = cases.search_sample()
    shapes = np.append(CASE.shape, cases.SEARCH_SHAPES[rows])
    scales = np.append(CASE.scale, cases.SEARCH_SCALES[columns])
    x0, theta, data = np.array(CASE.x0), tuple(CASE.truth.values()), CASE.data()
    (steps,) = set(CASE.steps_before_each_observation())

    # Outside the timing, which is scaled up to the whole grid: the whole grid too needs one solve.
    solution = solve(x0, theta, CASE.step, steps, data)

    def run(seed, points=shapes.size):
        rngs = generators(seed, request.threads)
        values = search(shapes[:points], scales[:points], *solution, rngs)
        return {"paper_point": values[0], "log_evidence": values[1:], "points": points}

    run(0, points=1)
    return run


if __name__ == "__main__":
    serve(prepare)
