"""Small problems with closed forms, for the tests of what an Optimum says."""

import functools

import numpy as np
from scipy import optimize, stats

import odevar as ov

T = np.linspace(0.5, 4, 8)
Y = np.array([1.62, 0.83, 0.81, 0.33, 0.48, 0.11, 0.27, 0.05])
ORAL_T = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12])
ORAL_Y = np.array([3.0, 5.1, 6.9, 7.2, 6.1, 5.2, 3.4, 2.4, 1.0])


def best_of(problem, **options):
    return ov.optimize(problem, **{"seed": 1, "threads": 1, "progress": False} | options)


def level(mean, define=None, shift=0, **params):
    """Four observations, whose mean is 2 with a standard error of 0.05."""
    data = ov.Data([1, 2, 3, 4], {"y": np.array([1.9, 2.1, 2.05, 1.95]) + shift})
    model = ov.Model({"x": "0"}, {"x": 0}, define=define or {})
    return ov.Problem(model, data, {"y": ov.Normal(mean, 0.1)}, params)


def decay(mean="x", define=None, sd=0.15, **params):
    model = ov.Model({"x": "-k * x"}, {"x": "a"}, define=define or {})
    params = dict.fromkeys("ka", stats.loguniform(1e-3, 1e3)) | params
    return ov.Problem(model, ov.Data(T, {"y": Y}), {"y": ov.Normal(mean, sd)}, params)


def oral(dose=100, **params):
    model = ov.Model({"g": "-ka * g", "c": "ka * g / V - k * c"}, {"g": dose, "c": 0})
    rate = stats.loguniform(0.01, 10)
    params = {"ka": rate, "k": rate, "V": stats.loguniform(0.1, 100)} | params
    return ov.Problem(model, ov.Data(ORAL_T, {"y": ORAL_Y}), {"y": ov.Normal("c", 0.1)}, params)


def oral_curve(t, ka, k, volume):
    return 100 * ka / (volume * (ka - k)) * (np.exp(-k * t) - np.exp(-ka * t))


@functools.cache
def twins():
    """Swapping the rates changes nothing, if the volume makes up for it."""
    ka, k, volume = optimize.curve_fit(oral_curve, ORAL_T, ORAL_Y, [1.5, 0.2, 10])[0]
    return [[k, ka, volume * k / ka], [ka, k, volume]]
