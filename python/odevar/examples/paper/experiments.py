"""The paper's settings. It gives no initial states, so those are our assumption."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition import LinearGaussian, Model, Problem, Solver
from odevar.engine.simulation.solving import simulate


@dataclass(frozen=True)
class System:
    equations: Mapping[str, str]
    step: float  # of Euler's method
    gain: float  # H is this times the identity


@dataclass(frozen=True)
class NormalPrior:
    mean: float
    sd: float
    low: float = -math.inf
    high: float = math.inf

    def distribution(self) -> object:
        from scipy import stats

        low, high = ((bound - self.mean) / self.sd for bound in (self.low, self.high))
        return stats.truncnorm(low, high, self.mean, self.sd)


@dataclass(frozen=True, kw_only=True)
class PaperExperiment:
    title: str
    system: System
    x0: tuple[float, float]
    truth: dict[str, float]
    times: range
    noise_sd: float
    particles: int
    search_particles: int
    shapes: Floats
    scales: Floats | None = None
    priors: Mapping[str, NormalPrior] = field(default_factory=dict)

    def problem(self, seed: int) -> Problem:
        equations = dict(self.system.equations)
        model = Model(equations, dict(zip(equations, self.x0, strict=True)))
        observe = LinearGaussian(self.system.gain * np.eye(2), self.noise_sd**2 * np.eye(2))
        data = simulate(model, self.truth, np.array(self.times), observe, seed=seed)
        params = self.truth | {name: prior.distribution() for name, prior in self.priors.items()}
        return Problem(model, data, observe, params, Solver("euler", step=self.system.step))


def _steps(first: float, last: float, step: float) -> Floats:
    return np.linspace(first, last, round((last - first) / step) + 1).round(10)


_PENDULUM = System({"angle": "velocity", "velocity": "-9.81 / L * sin(angle)"}, step=0.05, gain=3)
_NEURON = System({"V": "c * (V - V^3 / 3 + R)", "R": "-(V - a + b * R) / c"}, step=0.2, gain=1)

EXPERIMENTS = {
    "pendulum": PaperExperiment(
        title="Pendulum, length known",
        system=_PENDULUM,
        x0=(0.3, 0),
        truth={"L": 3},
        times=range(1, 41),
        noise_sd=1,
        particles=1000,
        search_particles=1000,
        shapes=_steps(50, 800, 5),
        scales=_steps(0.001, 0.033, 0.00025),
    ),
    "pendulum-joint": PaperExperiment(
        title="Pendulum, length unknown",
        system=_PENDULUM,
        x0=(0, 3.2),  # Found by search: the paper's findings show where it just clears the top.
        truth={"L": 4},
        times=range(11, 41),
        noise_sd=2,
        particles=80_000,
        search_particles=80_000,
        shapes=_steps(5, 500, 5),
        priors={"L": NormalPrior(3, 2)},
    ),
    "fitzhugh-nagumo": PaperExperiment(
        title="FitzHugh-Nagumo, parameters known",
        system=_NEURON,
        x0=(0, 0),  # From the customary (-1, 1), Euler's method diverges.
        truth={"a": 0.2, "b": 0.1, "c": -0.5},
        times=range(10, 101),
        noise_sd=0.1,
        particles=1000,
        search_particles=50,
        shapes=_steps(5, 500, 5),
        scales=_steps(0.002, 1, 0.002),
    ),
    "fitzhugh-nagumo-joint": PaperExperiment(
        title="FitzHugh-Nagumo, parameters unknown",
        system=_NEURON,
        x0=(-1, 1),
        truth={"a": 0.5, "b": 0.2, "c": 1},
        times=range(10, 51),
        noise_sd=1,
        particles=500_000,
        search_particles=500_000,
        shapes=_steps(2, 50, 2),
        priors={
            "a": NormalPrior(0, 0.9, -1.5, 1.5),
            "b": NormalPrior(1, 1, -0.1, 1),
            "c": NormalPrior(1, 1, 0.1, 2),
        },
    ),
}
