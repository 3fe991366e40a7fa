"""The problems in the files that release 0.2.0 stored, and their likelihoods in closed form."""

import numpy as np
from scipy import stats

import odevar as ov

T = np.arange(0.0, 7)
LEVELS, LEVEL_NOISE = np.array([2.04, 2.73, 2.77, 2.52, 2.25, 2.21, 2.07]), 0.05
BOUNDS = {"made": (0.5, 1.4), "dose": (0.6, 3.0)}
SLOPES, SLOPE_NOISE = np.array([0.31, 0.66, 0.9, 1.1, 1.34, 1.69]), 0.2
HYPERPRIORS = {"mu": stats.norm(0, 5), "omega": stats.halfnorm(0, 1)}


def pump(threshold=3):
    """A level starts at its steady state, and a pump raises it until a trigger stops the pump."""
    stop = ov.Event(when=f"x > {threshold}", set={"on": 0})
    model = ov.Model({"x": "made + on * dose - x / 2", "on": "0"}, {"x": 0, "on": 1}, events=[stop])
    experiment = ov.Experiment(ov.Data(T, {"y": LEVELS}), equilibrate={"dose": 0})
    priors = {name: stats.uniform(low, high - low) for name, (low, high) in BOUNDS.items()}
    return ov.Problem(model, experiment, {"y": ov.Normal("x", LEVEL_NOISE)}, priors)


def pump_level(t, made, dose):
    rest, gap = 2 * made, 3 - 2 * made
    with np.errstate(divide="ignore"):
        stop = -2 * np.log(np.maximum(1 - gap / (2 * dose), 0))
    rise = 2 * dose * (1 - np.exp(-np.minimum(t, stop) / 2))
    return rest + rise * np.exp(-np.maximum(t - stop, 0) / 2)


def pump_log_likelihood(made, dose):
    levels = (pump_level(t, made, dose) for t in T)
    return sum(stats.norm.logpdf(y, x, LEVEL_NOISE) for y, x in zip(LEVELS, levels, strict=True))


def population(noise=SLOPE_NOISE):
    """Each subject's slope is a normal random effect, which is measured once."""
    data = [ov.Data([1], {"y": [value]}) for value in SLOPES]
    params = HYPERPRIORS | {"k": "normal(mu, omega)"}
    model = ov.Model({"x": "k"}, {"x": 0})
    return ov.Problem(model, data, {"y": ov.Normal("x", noise)}, params, own=["k"])


def population_log_likelihood(mu, omega):
    return sum(stats.norm.logpdf(y, mu, np.hypot(omega, SLOPE_NOISE)) for y in SLOPES)
