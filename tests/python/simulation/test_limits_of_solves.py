"""Solves whose answer hangs on a limit: an infinite rate, a deep decay, or the end of time."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from odevar.definition.lowering import LoneLowering
from odevar.engine.engine import Engine
from odevar.engine.failures import Cause

SOLVERS = [None, ov.Solver("rosenbrock", rtol=1e-8), ov.Solver(rtol=1e-6)]


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
@pytest.mark.parametrize("shape", [0.2, 0.5, 0.75, 0.9])
def test_a_stiff_model_passes_a_rate_that_is_infinite_at_the_start(shape, solver):
    equations = {"g": "-b / s * (t / s)^(b - 1) * g", "c": "-1e5 * (c - g)"}
    found = ov.solve(ov.Model(equations, {"g": 1, "c": 1}), {"b": shape, "s": 2}, [2], solver)
    assert found["g"][0] == pytest.approx(np.exp(-1), rel=1e-4)


def measles(latent):
    equations = {"S": "mu - R * (g + mu) * S * I - mu * S"}
    if latent:
        equations |= {"E": "R * (g + mu) * S * I - 1000 * E", "I": "1000 * E - (g + mu) * I"}
    else:
        equations |= {"I": "R * (g + mu) * S * I - (g + mu) * I"}
    return ov.Model(equations, dict.fromkeys(equations, 0.01) | {"S": 0.99})


MEASLES = {"mu": 1 / 70, "g": 365 / 4, "R": 2}


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
@pytest.mark.parametrize("time", [150, np.inf])
@pytest.mark.parametrize("latent", [False, True])
def test_a_state_that_underflows_and_would_grow_back_is_refused(latent, time, solver):
    with pytest.raises(ov.InferenceError, match=r"underflow.*logarithm"):
        ov.solve(measles(latent), MEASLES | {"g": 365 / 2}, [time], solver)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_long_implicit_step_does_not_hide_that_a_decay_has_turned(rtol):
    trough, solver = ov.Model({"x": "(t - c) * x"}, {"x": 1}), ov.Solver("rosenbrock", rtol=rtol)
    assert ov.solve(trough, {"c": 25}, [50], solver)["x"][0] == pytest.approx(1, rel=500 * rtol)
    with pytest.raises(ov.InferenceError, match="underflow"):
        ov.solve(trough, {"c": 50}, [100], solver)


def test_a_state_that_underflows_is_next_to_nothing_until_it_would_be_back():
    assert ov.solve(measles(False), MEASLES, [40])["I"][0] < 1e-100
    with pytest.raises(ov.InferenceError, match="underflow"):
        ov.solve(measles(False), MEASLES, [np.inf])


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
@pytest.mark.parametrize(
    ("equations", "start"),
    [
        ({"x": "-x^2", "y": "x"}, {"x": 1, "y": 0}),
        ({"x": "-x^2", "y": "x", "z": "100 * (1 - z)"}, {"x": 1, "y": 1e4, "z": 0}),
        ({"x": "-(x - 1)^2", "y": "x - 1"}, {"x": 2, "y": 0}),
        ({"x": "1 - x / (1 + x)"}, {"x": 1}),
        ({"x": "1 - tanh(x)"}, {"x": 0}),
        ({"x": "exp(-x)"}, {"x": 0}),
    ],
    ids=str,
)
def test_growth_that_slows_but_never_ends_is_no_steady_state(equations, start, solver):
    with pytest.raises(ov.InferenceError, match="no steady state"):
        ov.solve(ov.Model(equations, start), {}, [np.inf], solver)


def test_growth_that_ends_as_a_power_of_the_time_has_a_steady_state():
    model = ov.Model({"x": "-x^2", "y": "x^1.5"}, {"x": 1, "y": 0})
    assert ov.solve(model, {}, [np.inf])["y"][0] == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("damping", [0.03, 0.003])
def test_a_lightly_damped_swing_settles(damping):
    model = ov.Model({"x": "v", "v": "1 - x - c * v"}, {"x": 0, "v": 0})
    assert ov.solve(model, {"c": damping}, [np.inf])["x"][0] == pytest.approx(1, rel=1e-9)


def test_a_swing_that_outlasts_the_steps_is_not_said_to_last_for_ever():
    model = ov.Model({"x": "v", "v": "1 - x - 0.003 * v"}, {"x": 0, "v": 0})
    with pytest.raises(ov.InferenceError, match="ran out of steps"):
        ov.solve(model, {}, [np.inf], ov.Solver("rosenbrock", rtol=1e-8, max_steps=20_000))


def test_a_start_that_is_not_a_number_is_not_blamed_on_the_steps():
    lowering = LoneLowering(ov.Model({"x": 1}, {"x": "log(k)"}), {}, ["k"], None)
    found = Engine(lowering.spec(np.ones(1)), 1).explain(-np.ones((1, 1)), SOLVERS[1])
    assert found.failures[0, 0] == Cause.DIVERGED


T = np.arange(1.0, 11)
ON_A_LOG_SCALE = stats.norm(0, 0.1).logpdf(0) * 10
SEEN_IN_PROPORTION = {
    "log-normal": (ov.LogNormal("x", 0.1), np.exp(-7 * T), ON_A_LOG_SCALE + 7 * T.sum()),
    "a sum": (ov.LogNormal("x + none", 0.1), np.exp(-7 * T), ON_A_LOG_SCALE + 7 * T.sum()),
    "a logarithm": (ov.Normal("log(x)", 0.1), -7 * T, ON_A_LOG_SCALE),
    "a spread": (ov.Normal("x", "0.1 * x"), np.exp(-7 * T), ON_A_LOG_SCALE + 7 * T.sum()),
    "a ratio": (ov.Normal("exp(-7 * t) / x", 0.1), np.ones(10), ON_A_LOG_SCALE),
    "a count": (ov.Poisson("x"), np.ones(10), np.sum(-7 * T - np.exp(-7 * T))),
}


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
@pytest.mark.parametrize("name", SEEN_IN_PROPORTION)
def test_a_deep_decay_keeps_its_digits_where_the_data_see_them(name, solver):
    family, values, right = SEEN_IN_PROPORTION[name]
    model = ov.Model({"x": "-k * x", "none": 0}, {"x": 1, "none": 0})
    problem = ov.Problem(model, ov.Data(T, {"y": values}), {"y": family}, {"k": 7.0}, solver)
    # Sets that differ this much are solved by a relay.
    rates = np.where(np.arange(512) % 32, 0.01, 7.0)
    found = ov.log_likelihood(problem, {"k": rates}, threads=1)
    np.testing.assert_allclose(found[::32], right, atol=1e-3)


@pytest.mark.parametrize("values", [np.arange(10), [f"{i} * one" for i in range(10)]], ids=str)
def test_a_step_has_happened_at_a_time_that_is_a_rounding_before_its_knot(values):
    u = ov.Input(np.arange(0, 1, 0.1), values, "step")
    model = ov.Model({"x": "u * one"}, {"x": 0}, inputs={"u": u})
    solution = ov.solve(model, {"one": 1}, [0.3, 0.3 - 1e-12, 0.7])
    np.testing.assert_array_equal(solution["u"], [3, 2, 7])
    np.testing.assert_allclose(solution["x"], [0.3, 0.3, 2.1])
    seen = ov.simulate(model, {"one": 1}, [0.3], {"y": ov.Normal("u", 1e-9)}, seed=1)
    assert seen["y"][0] == pytest.approx(3)
    assert ov.Input(np.arange(0, 1, 0.1), np.arange(10), "step")(0.3) == 3
