"""Where the method is left open, each parameter set finds the cheaper one by its own steps."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import linalg, stats

import odevar as ov
from odevar.definition.lowering import LoneLowering
from odevar.engine.engine import Engine
from odevar.engine.solver_choice import completed

RTOL = 1e-8
NO_UNKNOWNS = np.empty((0, 1))


def steps(model, times, rtol=RTOL):
    """Those that the explicit method takes, whether it yields, and those of rosenbrock."""
    engine = Engine(LoneLowering(model, {}, (), None).spec(np.asarray(times, float)), 1)
    explicit, implicit = (engine.explain(NO_UNKNOWNS, s) for s in completed(None, rtol, 100_000))
    return explicit.steps[0], explicit.capped[0], implicit.steps[0]


def chain(count):
    equations = {f"x{i}": f"1e4 * (x{i - 1} - x{i})" for i in range(1, count)}
    return ov.Model({"x0": "-x0", **equations}, dict.fromkeys(["x0", *equations], 1))


def fisher(diffusion, cells=60):
    def rate(i):
        left, right = max(i - 1, 0), min(i + 1, cells - 1)
        return f"{diffusion * cells**2} * (u{left} - 2 * u{i} + u{right}) + 2 * u{i} * (1 - u{i})"

    start = {f"u{i}": float(np.exp(-((i / 6) ** 2) / 8)) for i in range(cells)}
    return ov.Model({f"u{i}": rate(i) for i in range(cells)}, start)


ROBERTSON = ov.Model(
    {"a": "1e4 * b * c - 0.04 * a", "b": "0.04 * a - 1e4 * b * c - 3e7 * b^2", "c": "3e7 * b^2"},
    {"a": 1, "b": 0, "c": 0},
)
STIFF = {
    "Robertson": (ROBERTSON, [1e5]),
    "Van der Pol": (ov.Model({"x": "v", "v": "100 * (1 - x^2) * v - x"}, {"x": 2, "v": 0}), [70]),
    "a chain of 2,000": (chain(2000), [0.02, 5]),
    "a front under fast diffusion": (fisher(0.2), np.linspace(0.4, 8, 20)),
    "after a dose": (
        ov.Model(
            {"x": "-1e5 * x * y", "y": "-y"}, {"x": 1, "y": 0}, 0, [ov.Event(3, add={"y": 1})]
        ),
        [10],
    ),
}
LORENZ = {"x": "10 * (y - x)", "y": "x * (28 - z) - y", "z": "x * y - 8 / 3 * z"}
DOSED = {"gut": "-gut", "body": "gut - 0.1 * body"}
DOSES = [ov.Event(12.0 * np.arange(500), add={"gut": 100})]
NOT_STIFF = {
    "a long regimen": (ov.Model(DOSED, dict.fromkeys(DOSED, 0), events=DOSES), [6000]),
    "Lorenz": (ov.Model(LORENZ, dict.fromkeys(LORENZ, 1)), np.arange(0.5, 200, 0.5)),
    "an oscillator": (ov.Model({"x": "v", "v": "-x"}, {"x": 1, "v": 0}), [1000]),
    "prey": (ov.Model({"x": "x * (1 - y)", "y": "y * (x - 1)"}, {"x": 2, "y": 1}), [100]),
    "a front under slow diffusion": (fisher(0.002), np.linspace(0.4, 8, 20)),
}


@pytest.mark.parametrize("name", STIFF)
def test_a_stiff_set_yields_before_it_has_spent_half_the_implicit_steps(name):
    explicit, yields, implicit = steps(*STIFF[name])
    assert yields
    assert explicit < 0.5 * implicit


@pytest.mark.parametrize("name", NOT_STIFF)
def test_a_set_that_is_not_stiff_stays_explicit(name):
    assert not steps(*NOT_STIFF[name])[1]


def test_a_blow_up_is_not_taken_for_stiffness():
    burst = ov.Model({"x": "x^2", "y": "1 - x * y"}, {"x": 1, "y": 0})
    assert not steps(burst, [10])[1]


def test_mild_stiffness_is_found_at_a_coarse_tolerance():
    explicit, yields, implicit = steps(fisher(0.02), np.linspace(0.4, 8, 20), 1e-3)
    assert yields
    assert explicit < implicit


def test_a_fast_swing_that_the_diagonal_hides_is_found_once_it_holds_the_steps_back():
    spring = ov.Model({"x": "1e3 * v", "v": "1e3 * (cos(t / 10) - x) - 0.1 * v"}, {"x": 1, "v": 0})
    explicit, yields, _ = steps(spring, [100], 1e-3)
    assert yields
    assert explicit < 3000  # of the 1e5 that stability asks for


def relaxing(solver=None, **more):
    """x is (k exp(-t) - exp(-k t)) / (k - 1)."""
    model = ov.Model({"x": "k * (y - x)", "y": "-y"}, {"x": 1, "y": 1}, **more)
    data = ov.Data([1.0, 5.0], {"z": [0.4, 0.0]})
    return ov.Problem(model, data, {"z": ov.Normal("x", 0.1)}, {"k": stats.lognorm(5)}, solver)


@pytest.mark.parametrize("solver", [None, ov.Solver(rtol=1e-8), ov.Solver(atol=1e-12)], ids=str)
def test_each_set_of_a_batch_gets_the_right_value_that_it_gets_alone(solver):
    rates = np.random.default_rng(0).permutation(np.geomspace(2, 1e9, 200))
    t, problem = np.array([[1.0], [5.0]]), relaxing(solver)
    x = (rates * np.exp(-t) - np.exp(-rates * t)) / (rates - 1)
    found = ov.log_likelihood(problem, {"k": rates}, threads=1)
    np.testing.assert_allclose(found, stats.norm(x, 0.1).logpdf([[0.4], [0]]).sum(0), atol=1e-6)
    alone = [ov.log_likelihood(problem, {"k": rate}, threads=1)[0] for rate in rates]
    np.testing.assert_array_equal(found, alone)


def test_calls_from_several_threads_do_not_share_their_working_memory():
    problem, rates = relaxing(), np.geomspace(2, 1e6, 256).reshape(8, -1)

    def evaluate(some):
        return ov.log_likelihood(problem, {"k": some}, threads=1)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(evaluate, rates)), evaluate(rates))


def test_a_solver_that_yields_still_does_after_a_pickle():
    engine = Engine(LoneLowering(ROBERTSON, {}, (), None).spec(np.array([1e5])), 1)
    explicit = pickle.loads(pickle.dumps(completed(None, RTOL, 100_000)[0]))
    assert engine.explain(NO_UNKNOWNS, explicit).steps[0] < 1000


def test_hundreds_of_densely_coupled_states_are_solved_and_settle():
    count = 400
    into, out_of = np.random.default_rng(0).normal(0, 1 / np.sqrt(count), (2, count))
    matrix = np.outer(into, out_of) - np.eye(count)
    model = ov.Model(lambda t, x: into * (out_of @ x) - x + 1, {"x": np.ones(count)})
    steady = linalg.solve(matrix, -np.ones(count))
    right = [steady + linalg.expm(matrix) @ (1 - steady), steady]
    np.testing.assert_allclose(
        ov.solve(model, {}, [1, np.inf], ov.Solver(rtol=1e-5)).x, right, 1e-4
    )
