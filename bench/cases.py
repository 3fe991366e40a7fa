"""The problems that every contender solves, with their seeded data. NumPy and SciPy only.

The filter and search cases are the experiments of Toyota and Miyatake, "Joint Bayesian Inference
of Parameter and Discretization Error Uncertainties in ODE Models". All cases start at t = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

DATA_SEED = 1


def pendulum(x, theta):
    return x[1], -9.81 / theta[0] * np.sin(x[0])


def fitzhugh_nagumo(x, theta):
    (v, r), (a, b, c) = x, theta
    return c * (v - v**3 / 3 + r), -(v - a + b * r) / c


def accurate_solution(rhs, x0, theta, t):
    """States at the times t, shaped (times, states)."""
    tolerances = {"rtol": 1e-10, "atol": 1e-12}
    return solve_ivp(lambda _, x: rhs(x, theta), (0, t[-1]), x0, "DOP853", t, **tolerances).y.T


def cut_normal(mean, sd, low, high=np.inf):
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


@dataclass(frozen=True)
class FilterCase:
    """Euler steps, observed as y ~ N(gain * x, noise_sd^2 I), with sigma = 0 at the start."""

    rhs: Callable
    equations: dict[str, str]
    x0: tuple[float, ...]
    truth: dict[str, float]
    priors: dict
    t: np.ndarray
    gain: float
    noise_sd: float
    step: float
    particles: int
    shape: float
    scale: float

    def data(self):
        """Observations, shaped (times, states)."""
        x = accurate_solution(self.rhs, self.x0, list(self.truth.values()), self.t)
        return np.random.default_rng(DATA_SEED).normal(self.gain * x, self.noise_sd)

    def steps_before_each_observation(self):
        return np.rint(np.diff(self.t, prepend=0) / self.step).astype(np.int64)


PENDULUM_EQUATIONS = {"angle": "velocity", "velocity": "-9.81 / L * sin(angle)"}

FILTERS = {
    "fitzhugh_nagumo": FilterCase(
        rhs=fitzhugh_nagumo,
        equations={"V": "c * (V - V**3 / 3 + R)", "R": "-(V - a + b * R) / c"},
        x0=(-1.0, 1.0),
        truth={"a": 0.5, "b": 0.2, "c": 1.0},
        priors={
            "a": cut_normal(0, 0.9, -1.5, 1.5),
            "b": cut_normal(1, 1, -0.1, 1),
            "c": cut_normal(1, 1, 0.1, 2),
        },
        t=np.arange(10.0, 51),
        gain=1.0,
        noise_sd=1.0,
        step=0.2,
        particles=500_000,
        shape=20.0,
        scale=1 / 20,
    ),
    "pendulum": FilterCase(
        rhs=pendulum,
        equations=PENDULUM_EQUATIONS,
        x0=(0.3, 0.0),
        truth={"L": 4.0},
        priors={"L": stats.norm(3, 2)},
        t=np.arange(11.0, 41),
        gain=3.0,
        noise_sd=2.0,
        step=0.05,
        particles=80_000,
        shape=100.0,
        scale=1 / 100,
    ),
}

# The length is known here; (shape, scale) is the best point that the paper reports.
SEARCH = FilterCase(
    rhs=pendulum,
    equations=PENDULUM_EQUATIONS,
    x0=(0.3, 0.0),
    truth={"L": 3.0},
    priors={},
    t=np.arange(1.0, 41),
    gain=3.0,
    noise_sd=1.0,
    step=0.05,
    particles=1000,
    shape=335.0,
    scale=0.003,
)
SEARCH_SHAPES = np.arange(50.0, 801, 5)
SEARCH_SCALES = np.arange(4, 133) / 4000
SEARCH_POINTS = SEARCH_SHAPES.size * SEARCH_SCALES.size


def search_sample():
    """Indices into (SEARCH_SHAPES, SEARCH_SCALES) of 600 points, drawn without replacement."""
    flat = np.random.default_rng(DATA_SEED).choice(SEARCH_POINTS, 600, replace=False)
    return np.unravel_index(flat, (SEARCH_SHAPES.size, SEARCH_SCALES.size))


LIKELIHOOD = FILTERS["fitzhugh_nagumo"]
LIKELIHOOD_STEP = 0.1


def likelihood_parameters():
    """1,000 rows of (a, b, c) around the truth, where a sampler spends its time."""
    truth = list(LIKELIHOOD.truth.values())
    return np.random.default_rng(DATA_SEED).normal(truth, 0.05, (1000, 3))


@dataclass(frozen=True)
class PosteriorCase:
    """A fit in which every unknown is positive. A value of x0 is a number or an unknown's name."""

    equations: dict[str, str]
    x0: dict[str, float | str]
    priors: dict
    t: np.ndarray
    data: dict[str, np.ndarray]


# Hudson's Bay Company pelts in thousands, 1900-1920 (Hewitt 1921, by way of Howard 2009), under
# posteriordb's hudson_lynx_hare-lotka_volterra: y ~ LogNormal(log state, sigma of the species).
# fmt: off
HARE = np.array([30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
                 40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7])
LYNX = np.array([4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
                 8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6])
# fmt: on

# Boys in bed on days 1-14 (British Medical Journal 1978, 1:587, as read by the R package
# outbreaks), under the model of Grinsztajn et al. 2021: negative binomial with mean I and
# dispersion 1 / phi_inv.
IN_BED = np.array([3.0, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
BOYS = 763

POSTERIORS = {
    "lynx_hare": PosteriorCase(
        equations={"hare": "(alpha - beta * lynx) * hare", "lynx": "(delta * hare - gamma) * lynx"},
        x0={"hare": "hare0", "lynx": "lynx0"},
        priors={
            "alpha": cut_normal(1, 0.5, 0),
            "beta": cut_normal(0.05, 0.05, 0),
            "gamma": cut_normal(1, 0.5, 0),
            "delta": cut_normal(0.05, 0.05, 0),
            "hare0": stats.lognorm(1, scale=10),
            "lynx0": stats.lognorm(1, scale=10),
            "sigma_hare": stats.lognorm(1, scale=np.exp(-1)),
            "sigma_lynx": stats.lognorm(1, scale=np.exp(-1)),
        },
        t=np.arange(21.0),
        data={"hare": HARE, "lynx": LYNX},
    ),
    "influenza": PosteriorCase(
        equations={"S": f"-beta * S * I / {BOYS}", "I": f"beta * S * I / {BOYS} - gamma * I"},
        x0={"S": BOYS - 1.0, "I": 1.0},
        priors={
            "beta": cut_normal(2, 1, 0),
            "gamma": cut_normal(0.4, 0.5, 0),
            "phi_inv": stats.expon(scale=1 / 5),
        },
        t=np.arange(1.0, 15),
        data={"in_bed": IN_BED},
    ),
}

# (means, sds) in the order of the priors: posteriordb's for lynx-hare, quadrature for influenza.
REFERENCE_POSTERIORS = {
    "lynx_hare": (
        [0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.2481, 0.2510],
        [0.0631, 0.00415, 0.0894, 0.00353, 2.92, 0.531, 0.0433, 0.0436],
    ),
    "influenza": ([1.7349, 0.5420, 0.1375], [0.0529, 0.0454, 0.0748]),
}

RING_COMPETITION = 0.5
RING_START = 0.1
RING_PRIOR_SD = 0.5
RING_NOISE_SD = 0.05


def ring(x, rates):
    """Logistic species on a ring, each held back by the next. Species lie along the last axis."""
    return x * (rates - x - RING_COMPETITION * np.roll(x, -1, axis=-1))


def ring_case(size):
    """One unknown growth rate a species; every species is seen as Normal(x, RING_NOISE_SD)."""
    rng = np.random.default_rng([DATA_SEED, size])
    t = np.arange(1.0, 11)
    x = accurate_solution(ring, np.full(size, RING_START), rng.lognormal(0, 0.25, size), t)
    y = rng.normal(x, RING_NOISE_SD)
    return PosteriorCase(
        equations={
            f"x{i}": f"x{i} * (r{i} - x{i} - {RING_COMPETITION} * x{(i + 1) % size})"
            for i in range(size)
        },
        x0={f"x{i}": RING_START for i in range(size)},
        priors=dict.fromkeys((f"r{i}" for i in range(size)), stats.lognorm(RING_PRIOR_SD)),
        t=t,
        data={f"x{i}": y[:, i] for i in range(size)},
    )


RINGS = {f"ring_{size}": ring_case(size) for size in (5, 10, 20, 40, 100, 300)}
