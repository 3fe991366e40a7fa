"""The problems of the calibration study, and the steps at which each method is tried."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import stats

import odevar as ov
from cases import FILTERS, POSTERIORS, cut_normal

ACCURATE = ov.Solver("dopri5", rtol=1e-5)


@dataclass(frozen=True)
class Case:
    title: str
    equations: dict[str, str]
    x0: dict[str, float]
    observe: dict
    t: np.ndarray
    truth: dict[str, float]
    priors: dict
    steps: dict[str, tuple[float, ...]]  # by method, from nearly unstable to fine

    @functools.cached_property
    def model(self) -> ov.Model:
        return ov.Model(self.equations, self.x0)

    def data(self, seed: int) -> ov.Data:
        return ov.simulate(self.model, self.truth, self.t, self.observe, seed=seed)

    def problem(self, data: ov.Data, solver: ov.Solver) -> ov.Problem:
        return ov.Problem(self.model, data, self.observe, self.priors, solver)


_PENDULUM, _NEURON = FILTERS["pendulum"], FILTERS["fitzhugh_nagumo"]

CASES = {
    "pendulum": Case(
        "Pendulum (the paper's)",
        _PENDULUM.equations,
        {"angle": 0.3, "velocity": 0.0},
        {"y1": ov.Normal("3 * angle", 2.0), "y2": ov.Normal("3 * velocity", 2.0)},
        _PENDULUM.t,
        _PENDULUM.truth,
        _PENDULUM.priors,
        {"euler": (0.5, 0.2, 0.05), "heun": (0.5, 0.25, 0.1), "rk4": (1.0, 0.5, 0.25)},
    ),
    "fitzhugh_nagumo": Case(
        "FitzHugh-Nagumo (the paper's)",
        _NEURON.equations,
        {"V": -1.0, "R": 1.0},
        {"y1": ov.Normal("V", 1.0), "y2": ov.Normal("R", 1.0)},
        _NEURON.t,
        _NEURON.truth,
        _NEURON.priors,
        {"euler": (0.5, 0.2, 0.05), "heun": (1.0, 0.5, 0.1), "rk4": (1.0, 0.5, 0.25)},
    ),
    "spiking": Case(
        "FitzHugh-Nagumo, V alone",
        _NEURON.equations,
        {"V": -1.0, "R": 1.0},
        {"y": ov.Normal("V", 0.05)},
        np.arange(1, 41) / 2,
        {"a": 0.2, "b": 0.2, "c": 3.0},
        {
            "a": cut_normal(0, 0.5, -1, 1),
            "b": cut_normal(0, 0.5, -1, 1),
            "c": cut_normal(3, 1, 1, 5),
        },
        {"euler": (0.25, 0.1, 0.02), "heun": (0.25, 0.1, 0.025), "rk4": (0.25, 0.125, 0.05)},
    ),
    "lotka_volterra": Case(
        "Lotka-Volterra",
        POSTERIORS["lynx_hare"].equations,
        {"hare": 34.0, "lynx": 6.0},
        {"y1": ov.LogNormal("hare", 0.1), "y2": ov.LogNormal("lynx", 0.1)},
        np.arange(1.0, 21),
        {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024},
        {
            name: stats.lognorm(0.4, scale=median)
            for name, median in {"alpha": 0.6, "beta": 0.025, "gamma": 0.7, "delta": 0.03}.items()
        },
        {"euler": (1.0, 0.25, 0.05), "heun": (1.0, 0.5, 0.1), "rk4": (1.0, 0.5, 0.25)},
    ),
    "sir": Case(
        "SIR with counts",
        POSTERIORS["influenza"].equations,
        {"S": 762.0, "I": 1.0},
        {"y": ov.Poisson("I")},
        np.arange(1.0, 15),
        {"beta": 1.7, "gamma": 0.5},
        {"beta": cut_normal(2, 1, 0), "gamma": cut_normal(0.4, 0.5, 0)},
        {"euler": (1.0, 0.25, 0.025), "heun": (1.0, 0.25, 0.05), "rk4": (1.0, 0.5, 0.125)},
    ),
}
