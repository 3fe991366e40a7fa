"""Samples a posterior with emcee, which gets its likelihood from ov.log_likelihood."""

import emcee
import numpy as np
from scipy import stats

import odevar as ov

model = ov.Model({"c": "-k * c"}, x0={"c": "c0"})
data = ov.Data([0.5, 1, 2, 3, 4, 6, 8], {"c": [8.9, 7.2, 5.6, 3.8, 3.2, 1.5, 1.1]})
priors = {"k": stats.lognorm(1, scale=0.5), "c0": stats.lognorm(1, scale=10)}
problem = ov.Problem(model, data, {"c": ov.Normal("c", 0.3)}, priors)


def log_posterior(walkers):
    """All walkers in one call, which odevar solves side by side."""
    params = dict(zip(priors, walkers.T, strict=True))
    log_prior = sum(prior.logpdf(params[name]) for name, prior in priors.items())
    return log_prior + ov.log_likelihood(problem, params, threads=1)


start = np.random.default_rng(1).normal([0.3, 10], [0.01, 0.1], size=(256, 2))
sampler = emcee.EnsembleSampler(*start.shape, log_posterior, vectorize=True)
sampler.random_state = np.random.RandomState(1).get_state()
sampler.run_mcmc(start, 200)

draws = dict(zip(priors, sampler.get_chain(discard=50, flat=True).T, strict=True))
for name, values in draws.items():
    print(f"{name} = {values.mean():.3f} +- {values.std():.3f}")
