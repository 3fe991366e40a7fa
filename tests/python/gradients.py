"""Small problems whose gradients have closed forms, and a check in both modes."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov

T = np.array([0.35, 1.0, 1.7, 1.7, 3.1])
Y = np.array([1.5, 0.9, 0.7, 0.8, 0.2])
ANY = stats.norm(0, 10)


def problem_of(model, at, observe="x", t=T, y=Y, solver=None, **experiment):
    observe = {"y": ov.Normal(observe, 0.1)} if isinstance(observe, str) else observe
    data = ov.Experiment(ov.Data(t, {"y": y}), **experiment)
    return ov.Problem(model, data, observe, dict.fromkeys(at, ANY), solver=solver)


def normal_slopes(mean, at, y=Y):
    """Of a Normal likelihood of sd 0.1 about mean(**at), exact to rounding."""
    slopes = {name: mean(**at | {name: at[name] + 1e-30j}).imag / 1e-30 for name in at}
    return {name: np.sum((y - mean(**at)) * slope) / 0.01 for name, slope in slopes.items()}


def differenced(function, at, gap=1e-5):
    def moved(name, by):
        return function(**at | {name: at[name] * (1 + by)})

    return {name: (moved(name, gap) - moved(name, -gap)) / (2 * gap * at[name]) for name in at}


# With these as unknowns too, the dynamics have enough for the adjoint to be the cheaper.
BYSTANDERS = dict.fromkeys(["z1", "z2", "z3", "z4"], 1e-3)


def model_of(rates, x0, **options):
    idle = " + ".join(BYSTANDERS)
    return ov.Model(rates | {"idle": "0"}, x0 | {"idle": idle}, defaults=BYSTANDERS, **options)


def check(problem, at, expected, rtol=2e-6, error=None, is_exact=True):
    size = max(map(abs, expected.values()))
    for params in [at, at | BYSTANDERS][: 1 + ("z1" in problem.fixed)]:
        found = ov.gradient(problem, params, error, threads=1)
        for name in at:
            assert found[name][0] == pytest.approx(expected[name], rel=rtol, abs=1e-7 * size), name
        assert found.by_differences[0] != is_exact
        assert ("differences" in repr(found)) != is_exact
