"""The core's random paths follow laws that are known exactly."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov

PATHS = 20_000
ONE_LEAP = ov.Solver("euler", step=1)
pytestmark = pytest.mark.filterwarnings("ignore:The step of 1 is too coarse")


def ends(model, params=None, t=1.0, solver=None, paths=PATHS):
    solution = ov.solve(model, params or {}, [t], solver, paths=paths, seed=1, threads=1)
    return {name: solution[name][:, 0] for name in model.states}


def assert_law(values, law):
    """By chi-square, over about twenty bins of equal chance."""
    edges = np.unique(law.ppf([0.01, *np.arange(1, 20) / 20]))
    expected = len(values) * np.diff([0, *law.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert not seen[expected == 0].any()
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.parametrize("mean", [0.02, 0.9, 9.9, 10.1, 37, 1e4, 1e12])
def test_the_births_of_a_leap_are_poisson(mean):
    model = ov.Model({"-> X": mean}, {"X": 0}, jumps=True)
    law = stats.poisson(mean) if mean < 1e9 else stats.norm(mean, mean**0.5)
    assert_law(ends(model, solver=ONE_LEAP)["X"], law)


@pytest.mark.parametrize("count", [1, 19, 21, 400, 10**9])
@pytest.mark.parametrize("hazard", [2e-9, 0.03, 0.69, 4.0])
def test_the_deaths_of_a_leap_are_binomial(count, hazard):
    model = ov.Model({"X ->": f"{hazard} * X"}, {"X": count}, jumps=True)
    deaths, chance = count - ends(model, solver=ONE_LEAP)["X"], -np.expm1(-hazard)
    if count * chance < 1e-6:
        assert not deaths.any()
    else:
        assert_law(deaths, stats.binom(count, chance))


def test_lanes_with_small_and_large_means_do_not_disturb_each_other():
    model, means = ov.Model({"-> X": "a"}, {"X": 0}, jumps=True), np.resize([0.3, 6, 50], PATHS)
    births = ov.solve(model, {"a": means}, [1], ONE_LEAP, seed=1)["X"][:, 0]
    for mean in np.unique(means):
        assert_law(births[means == mean], stats.poisson(mean))


@pytest.mark.parametrize("solver", [None, ONE_LEAP])
def test_exits_share_those_who_leave(solver):
    exits = {"X -> A": "0.1 * X", "X -> B": "0.6 * X", "X -> C": "0.3 * X"}
    x = ends(ov.Model(exits, {"X": 80, "A": 0, "B": 0, "C": 0}, jumps=True), solver=solver)
    assert (sum(x.values()) == 80).all()
    for name, share in zip("ABC", [0.1, 0.6, 0.3], strict=True):
        assert_law(x[name], stats.binom(80, share * -np.expm1(-1)))


@pytest.mark.parametrize("solver", [None, ONE_LEAP])
def test_a_reaction_stops_when_its_reactants_run_out(solver):
    model = ov.Model({"2 A + B -> C": 50}, {"A": 7, "B": 9, "C": 0}, jumps=True)
    x = ends(model, solver=solver, paths=64)
    assert {name: set(values) for name, values in x.items()} == {"A": {1}, "B": {6}, "C": {3}}


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("9 * (1 + sin(20 * t))", 9 * (3 + (1 - np.cos(60)) / 20)),
        ("where(1.2 < t < 1.201, 7000, 0)", 7),
        ("exp(t)", np.expm1(3)),
    ],
)
def test_exact_births_follow_a_rate_that_varies_in_time(rate, mean):
    model = ov.Model({"-> X": rate}, {"X": 0}, jumps=True)
    assert_law(ends(model, t=3, paths=4000)["X"], stats.poisson(mean))


def test_exact_reactions_and_an_equation_drive_each_other():
    equations = {"u": "-u", "-> X": "12 * u", "area": "X"}
    x = ends(ov.Model(equations, {"u": 1, "X": 0, "area": 0}, jumps=True), t=2, paths=4000)
    assert_law(x["X"], stats.poisson(12 * -np.expm1(-2)))
    # Campbell's theorem: a birth at s adds 2 - s.
    assert x["area"].mean() == pytest.approx(12 * (1 + np.exp(-2)), abs=0.3)
    assert x["area"].var() == pytest.approx(12 * (2 - 2 * np.exp(-2)), rel=0.08)


def test_births_under_gamma_noise_are_negative_binomial():
    model = ov.Model({"-> X": "6 * w"}, {"X": 0}, jumps=True, noise={"w": "gamma(0.5)"})
    assert_law(ends(model, t=2, paths=4000)["X"], stats.nbinom(2 / 0.25, 1 / (1 + 6 * 0.25)))


@pytest.mark.parametrize("each_its_own", [False, True])
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_eulers_steps_read_every_state_before_they_move_any(each_its_own):
    rates = {
        "x": "a * (y - x) + cos(t)",
        "y": "x * (a - z) - y / a",
        "z": "(x - 1) * (y - 2) - (x + y + z + t * x * y) / (2 + t)",
        "free": "x + xi",
    }
    model = ov.Model(rates, {"x": 1, "y": 2, "z": 3, "free": 0}, noise={"xi": "white"})
    a = np.array([2.0, 2.0 + each_its_own])
    found = ov.solve(model, {"a": a}, [1], ov.Solver("euler", step=0.125), seed=1)
    x, y, z = 1.0, 2.0, 3.0
    for t in np.arange(8) / 8:
        x, y, z = (
            x + (a * (y - x) + np.cos(t)) / 8,
            y + (x * (a - z) - y / a) / 8,
            z + ((x - 1) * (y - 2) - (x + y + z + t * x * y) / (2 + t)) / 8,
        )
    for name, expected in zip("xyz", (x, y, z), strict=True):
        assert found[name][:, 0] == pytest.approx(expected, rel=1e-10)


def test_a_chosen_step_suits_a_fast_rate_and_a_single_late_time():
    model = ov.Model({"x": "-40 * x^3 + xi"}, {"x": 0}, noise={"xi": "white"})
    assert_law(ends(model, t=3, paths=4000)["x"], stats.gennorm(4, scale=20**-0.25))


def test_a_root_of_a_state_that_touches_zero_keeps_its_law():
    # Cox, Ingersoll and Ross's process, whose steady law is a gamma.
    model = ov.Model({"x": "1 - x + sqrt(x) * xi"}, {"x": 1}, noise={"xi": "white"})
    assert_law(ends(model, t=8, paths=2000)["x"], stats.gamma(2, scale=0.5))


def test_an_event_fires_at_the_reaction_that_sets_it_off():
    emptied = ov.Event(when="X >= 3", set={"X": 0}, add={"rounds": 1})
    model = ov.Model({"-> X": 11, "rounds": 0}, {"X": 0, "rounds": 0}, events=[emptied], jumps=True)
    x = ends(model)
    assert x["X"].max() == 2
    assert_law(x["X"] + 3 * x["rounds"], stats.poisson(11))


def test_an_event_at_each_sets_own_time_fires_at_that_time():
    model = ov.Model({"-> X": 20}, {"X": 0}, events=[ov.Event("T", set={"X": 0})], jumps=True)
    times = np.resize([0.13, 0.71], 4000)
    births = ov.solve(model, {"T": times}, [1], seed=1)["X"][:, 0]
    for time in (0.13, 0.71):
        assert_law(births[times == time], stats.poisson(20 * (1 - time)))
