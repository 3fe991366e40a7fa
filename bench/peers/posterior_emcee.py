"""emcee with a vectorised numba posterior and differential-evolution moves, an ensemble a core."""

import time

import emcee
import numpy as np
from numba_posteriors import Target, prepare_chains

from protocol import serve

# (walkers, warm-up steps, kept steps). Many walkers spread emcee's cost per step in Python.
SETTINGS = {"lynx_hare": (128, 60, 140), "influenza": (128, 25, 45)}


def chain(name, mode, covariance, seed):
    walkers, warmup, steps = SETTINGS[name]
    start = np.random.default_rng(seed).multivariate_normal(mode, covariance, walkers)
    sampler = emcee.EnsembleSampler(
        walkers, mode.size, Target.log_posteriors, moves=emcee.moves.DEMove(), vectorize=True
    )
    sampler.random_state = np.random.RandomState(seed).get_state()
    state = sampler.run_mcmc(start, warmup, store=False)
    begin = time.perf_counter()
    sampler.run_mcmc(state, steps)
    return sampler.get_chain(), time.perf_counter() - begin


if __name__ == "__main__":
    serve(lambda request: prepare_chains(request, chain))
