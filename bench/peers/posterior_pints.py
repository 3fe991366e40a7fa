"""PINTS's Metropolis sampler with the numba posterior and a Laplace proposal, a chain a core.

The ask-and-tell interface is used because MCMCController adds to the cost of every step.
"""

import time

import numpy as np
import pints
from numba_posteriors import Target, prepare_chains

from protocol import serve

# (warm-up steps, kept steps). Lynx-hare gets about a third of the effective draws, and is scaled.
SETTINGS = {"lynx_hare": (200, 6000), "influenza": (100, 3000)}


def chain(name, mode, covariance, seed):
    warmup, steps = SETTINGS[name]
    np.random.seed(seed)  # PINTS draws from the global generator
    sampler = pints.MetropolisRandomWalkMCMC(mode, 2.38**2 / mode.size * covariance)

    def step():
        point = sampler.ask().copy()  # a read-only array would be a new type for numba to compile
        return sampler.tell(Target.log_posterior(point))[0]

    for _ in range(warmup):
        step()
    begin = time.perf_counter()
    return np.array([step() for _ in range(steps)]), time.perf_counter() - begin


if __name__ == "__main__":
    serve(lambda request: prepare_chains(request, chain))
