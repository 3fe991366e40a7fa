"""Problems that several test files share, with the published posteriors of the real ones."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import odevar as ov

DATA = Path(__file__).parents[2] / ".." / "shared" / "data"

# Means and sds, from the README beside the data.
FLU = {"beta": (1.7349, 0.0529), "gamma": (0.5420, 0.0454), "phi_inv": (0.1375, 0.0748)}
LYNX_HARE = {
    "alpha": (0.5469, 0.0631),
    "beta": (0.02775, 0.00415),
    "gamma": (0.8001, 0.0894),
    "delta": (0.02409, 0.00353),
    "hare0": (34.04, 2.92),
    "lynx0": (5.936, 0.531),
    "sigma_hare": (0.2481, 0.0433),
    "sigma_lynx": (0.2510, 0.0436),
}
PINENE_LEAST_SQUARES = 19.872


def shared_data(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not beside the repository")
    return ov.read_data(DATA / name)


def cut_normal(mean, sd, low=0.0, high=np.inf):
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def flu(solver=None):
    equations = {"S": "-beta * S * I / N", "I": "beta * S * I / N - gamma * I"}
    params = {"beta": cut_normal(2, 1), "gamma": cut_normal(0.4, 0.5)}
    return ov.Problem(
        ov.Model(equations, {"S": "N - 1", "I": 1}),
        shared_data("boarding_school_flu.csv"),
        {"in_bed": ov.NegativeBinomial("I", "1 / phi_inv")},
        params | {"phi_inv": stats.expon(scale=0.2), "N": 763},
        solver,
    )


def lynx_hare(solver=None):
    equations = {"hare": "(alpha - beta * lynx) * hare", "lynx": "(delta * hare - gamma) * lynx"}
    params = dict.fromkeys(["alpha", "gamma"], cut_normal(1, 0.5))
    params |= dict.fromkeys(["beta", "delta"], cut_normal(0.05, 0.05))
    params |= dict.fromkeys(["hare0", "lynx0"], stats.lognorm(1, scale=10))
    params |= dict.fromkeys(["sigma_hare", "sigma_lynx"], stats.lognorm(1, scale=np.exp(-1)))
    return ov.Problem(
        ov.Model(equations, {"hare": "hare0", "lynx": "lynx0"}, t0=1900),
        shared_data("lynx_hare.csv"),
        {name: ov.LogNormal(name, f"sigma_{name}") for name in equations},
        params,
        solver,
    )


def pinene(solver=None):
    equations = {
        "y1": "-(t1 + t2) * y1",
        "y2": "t1 * y1",
        "y3": "t2 * y1 - (t3 + t4) * y3 + t5 * y5",
        "y4": "t3 * y3",
        "y5": "t4 * y3 - t5 * y5",
    }
    rates = {f"t{i}": stats.loguniform(1e-6, 1e-2) for i in range(1, 6)}
    return ov.Problem(
        ov.Model(equations, dict.fromkeys(equations, 0) | {"y1": 100}),
        shared_data("pinene.csv"),
        {name: ov.Normal(name, "sd") for name in equations},
        rates | {"sd": stats.loguniform(0.01, 100)},
        solver,
    )


def accurate(rhs, x0, t, args=(), method="DOP853"):
    """SciPy's solution from time 0, as (times, states)."""
    solution = solve_ivp(rhs, (0, t[-1]), x0, method, t, args=args, rtol=1e-10, atol=1e-13)
    return solution.y.T


def noisy(t, means, sd, seed=0):
    """Data with columns y1, y2 and so on."""
    means = np.reshape(means, (len(t), -1))
    values = means + sd * np.random.default_rng(seed).normal(size=means.shape)
    return ov.Data(t, {f"y{i + 1}": column for i, column in enumerate(values.T)})


def pendulum_rhs(t, x, L):
    return [x[1], -9.81 / L * np.sin(x[0])]


def fitzhugh_rhs(t, x, a, b, c):
    return [c * (x[0] - x[0] ** 3 / 3 + x[1]), -(x[0] - a + b * x[1]) / c]


def pendulum(step=0.05):
    """The paper's joint experiment, in which L is 4."""
    t = np.arange(11.0, 41)
    return ov.Problem(
        ov.Model(pendulum_rhs, {"angle": 0.3, "velocity": 0}),
        noisy(t, 3 * accurate(pendulum_rhs, [0.3, 0], t, (4,)), 2),
        ov.LinearGaussian(3 * np.eye(2), 4 * np.eye(2)),
        {"L": stats.norm(3, 2)},
        ov.Solver("euler", step=step),
    )


def fitzhugh():
    """The paper's joint experiment, in which (a, b, c) is (0.5, 0.2, 1)."""
    t = np.arange(10.0, 51)
    priors = cut_normal(0, 0.9, -1.5, 1.5), cut_normal(1, 1, -0.1, 1), cut_normal(1, 1, 0.1, 2)
    return ov.Problem(
        ov.Model(fitzhugh_rhs, {"V": -1, "R": 1}),
        noisy(t, accurate(fitzhugh_rhs, [-1, 1], t, (0.5, 0.2, 1)), 1),
        ov.LinearGaussian(np.eye(2), np.eye(2)),
        dict(zip("abc", priors, strict=True)),
        ov.Solver("euler", step=0.2),
    )


DECAY_TIMES = np.arange(1, 13) / 2
DECAY_SD = 0.1
DECAY_DATA = noisy(DECAY_TIMES, 2 * np.exp(-0.5 * DECAY_TIMES), DECAY_SD)


def decay(rate="k", solver=None, data=DECAY_DATA, x0=2, sd=DECAY_SD, **params):
    """x' = -rate x, whose data were made with a rate of 0.5."""
    model = ov.Model({"x": f"-({rate}) * x"}, {"x": x0})
    params = params or {"k": stats.lognorm(1)}
    return ov.Problem(model, data, {"y1": ov.Normal("x", sd)}, params, solver)


def decay_log_likelihood(rate, data=DECAY_DATA, x0=2, sd=DECAY_SD):
    pairs = zip(data.t, data["y1"], strict=True)
    return sum(stats.norm.logpdf(y, x0 * np.exp(-rate * t), sd) for t, y in pairs)
