"""A set's likelihood does not depend on the sets beside it, nor on how lanes are shared out."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from odevar.engine.engine import Engine

TIMES = np.array([0, 0.5, 1, 1, 2.5, 4, 6])
CHAIN = {"x": "a - b * x", "y": "b * x - y^2"}
DOSES = [ov.Event([0, 1, 3], add={"x": "a"}), ov.Event(2, set={"y": "t * x"})]
MODELS = {
    "smooth": ov.Model(CHAIN, {"x": 0, "y": 0}),
    "forced": ov.Model({"x": "b * (sin(a * t) - x)", "y": "x / (1 + y^2)"}, {"x": 1, "y": 1}),
    "doses": ov.Model(CHAIN, {"x": 0, "y": 0}, events=DOSES),
    "switches": ov.Model(
        {"x": "b * ((t < a) + (t > 3) - x)", "y": "where(y < x, 2, -y)"}, {"x": 0, "y": 0.5}
    ),
    "trough": ov.Model({"x": "a * (t - 3) * x", "y": "b * (x - y)"}, {"x": 1, "y": 0}),
    "blow-up": ov.Model({"x": "a * x^2", "y": "b * (x - y)"}, {"x": 0.1, "y": 0}),
    "trigger": ov.Model(CHAIN, {"x": 0, "y": 0}, events=[ov.Event(when="y > 1", set={"y": 0})]),
    "unknown start": ov.Model(CHAIN, {"x": 0, "y": 0}, t0="-a"),
}
PRIORS = {"a": stats.loguniform(0.1, 20), "b": stats.loguniform(0.1, 1e3)}
SETS = np.array([prior.rvs(200, random_state=i) for i, prior in enumerate(PRIORS.values())])


def engine(name, threads=1, rests=(None,)):
    data = ov.Data(TIMES, {"seen": np.ones(TIMES.size)})
    experiments = {str(i): ov.Experiment(data, equilibrate=rest) for i, rest in enumerate(rests)}
    problem = ov.Problem(MODELS[name], experiments, {"seen": ov.Normal("x + y", 1)}, PRIORS)
    return Engine(problem.spec, threads)


@pytest.mark.parametrize("method", ["dopri5", "heun", "rosenbrock"])
@pytest.mark.parametrize("name", MODELS)
def test_a_set_gets_the_same_answer_alone_and_in_a_crowd(name, method):
    solver = ov.Solver(method, rtol=1e-3, max_steps=1000)
    likelihood = engine(name).likelihood(solver)
    alone = [likelihood.explain(SETS[:, [i]]) for i in range(SETS.shape[1])]
    for threads in (1, 3):
        crowd = engine(name, threads).likelihood(solver).explain(SETS)
        for together, each in zip(crowd, zip(*alone, strict=True), strict=True):
            np.testing.assert_array_equal(together, np.concatenate(each))
    assert np.isfinite(crowd[0]).mean() > 0.3


def test_lanes_are_refilled_when_sets_differ_widely():
    sets = np.tile(SETS, 10)
    solver = ov.Solver("dopri5", rtol=1e-3)
    likelihood = engine("smooth").likelihood(solver)
    steps = likelihood.explain(sets)[2]
    assert steps.mean() / steps[:1984].reshape(-1, 32).max(axis=1).mean() < 0.3
    assert likelihood.useful_share() > 0.6


def test_experiments_share_a_steady_state_only_if_it_is_the_same():
    rests, solver = [{"a": 1}, {"a": 2}, {"a": 1}, {}], ov.Solver("rosenbrock", rtol=1e-4)
    apart = sum(engine("smooth", 1, [rest]).explain(SETS, solver).log_likelihood for rest in rests)
    together = engine("smooth", 1, rests).explain(SETS, solver).log_likelihood
    np.testing.assert_allclose(together, apart, rtol=1e-12)


def test_the_steps_to_a_shared_steady_state_count_once():
    solver = ov.Solver("rosenbrock", rtol=1e-4)
    one, two, three = (
        engine("smooth", 1, [{"a": 1}] * count).likelihood(solver).explain(SETS)[2]
        for count in (1, 2, 3)
    )
    np.testing.assert_array_equal(three - two, two - one)
    assert np.all(two - one < one)


def test_the_cap_on_steps_holds_on_the_way_to_a_steady_state():
    found = engine("smooth", 1, [{}]).explain(
        SETS, ov.Solver("rosenbrock", rtol=1e-12, max_steps=5)
    )
    assert found.capped.all()
    assert np.all((found.steps > 5) & (found.steps < 200))
