"""How every Markov chain peer starts: at the best optimum found, with the curvature there.

Chains started from the prior stick in lynx-hare's false modes, so this search counts in the time.
Functions take log parameters; `cost` returns the negative log posterior and its gradient.
"""

import numpy as np
from scipy.optimize import minimize

# Lynx-hare needs several starts; the other posteriors have one mode.
STARTS = {"lynx_hare": 8}
CANDIDATES_PER_START = 32


def starting_points(name, case, log_posteriors, rng):
    """The best few of a batch of prior draws."""
    starts = STARTS.get(name, 1)
    quantiles = rng.random((len(case.priors), starts * CANDIDATES_PER_START))
    priors = zip(case.priors.values(), quantiles, strict=True)
    candidates = np.log(np.column_stack([prior.ppf(q) for prior, q in priors]))
    return candidates[np.argsort(-log_posteriors(candidates))[:starts]]


def descend(cost, start):
    """(cost, point) at the local optimum."""
    found = minimize(cost, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-6})
    return found.fun, found.x


def best_mode(optima):
    return min(optima, key=lambda optimum: np.nan_to_num(optimum[0], nan=np.inf))[1]


def covariance_at(cost, mode, delta=1e-4):
    shifts = delta * np.eye(mode.size)
    hessian = np.array([cost(mode + s)[1] - cost(mode - s)[1] for s in shifts]) / (2 * delta)
    covariance = np.linalg.inv(hessian + hessian.T)
    return covariance + covariance.T


def moments(log_draws):
    draws = np.exp(log_draws).reshape(-1, log_draws.shape[-1])
    return {"means": draws.mean(axis=0), "sds": draws.std(axis=0)}
