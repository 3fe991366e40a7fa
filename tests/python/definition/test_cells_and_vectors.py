"""Values from the data's row, vector parameters, and inputs with unknown values."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from odevar.definition import documents
from odevar.engine.unknowns import Priors

RAMP = ov.Model({"x": "k"}, {"x": 0})
ONE = ov.Data([1], {"y": [1]})


def stored(problem):
    text = json.dumps(documents.problem_to_dict(problem), allow_nan=False)
    loaded = pickle.loads(pickle.dumps(documents.problem_from_dict(json.loads(text))))
    assert loaded.fingerprint() == problem.fingerprint()
    return loaded


def test_each_row_has_its_own_cell_even_when_times_repeat_and_are_unsorted():
    columns = {"y": [3, 1, 4, np.nan], "Std err": [0.5, 2, 3, np.nan], "n": [9, 5, 7, 4]}
    data = ov.Data([2, 1, 2, 3], columns | {"hits": [4, 1, np.nan, 4]})
    observe = {"y": ov.Normal("x", 'data["std_err"]'), "hits": ov.Binomial("data['n']", "x / 5")}
    problem = stored(ov.Problem(RAMP, data, observe, {"k": stats.norm()}))
    expected = stats.norm.logpdf([3, 1, 4], [2, 1, 2], [0.5, 2, 3]).sum()
    expected += stats.binom.logpmf([4, 1, 4], [9, 5, 4], [0.4, 0.2, 0.6]).sum()
    assert ov.log_likelihood(problem, {"k": 1}) == pytest.approx(expected)


def test_a_text_cell_may_name_parameters_and_an_experiment_may_lack_the_column():
    cells = {"gain": ["a", "2", "a * b", "b", ""]}
    first = ov.Data([1, 1, 2, 3, 4], {"y": [1, 2, 3, 4, np.nan]}, labels=cells)
    observe = {"y": ov.Normal('data["gain"] * x', 1), "z": ov.Normal("x", 1)}
    params = {"k": 1, "a": stats.norm(), "b": 3}
    problem = stored(ov.Problem(RAMP, [first, ov.Data([1], {"z": [0]})], observe, params))
    expected = stats.norm.logpdf([1, 2, 3, 4, 0], [0.5, 2, 3, 9, 1]).sum()
    assert ov.log_likelihood(problem, {"a": 0.5}) == pytest.approx(expected)


def observing(family, **columns):
    return ov.Problem(RAMP, ov.Data([1, 2], {"y": [1, 3], **columns}), {"y": family}, {"k": 1})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: observing(ov.Normal("x", 'data["sd"]'), sd=[1, np.nan]), "row 2: 'sd' is missing"),
        (lambda: observing(ov.Normal("x", 'data["sd"]'), sd=[1, 0]), "row 2.*sd must be positive"),
        (lambda: observing(ov.Normal("x", 'data["eror"]'), error=[1, 1]), "Did you mean 'error'"),
        (lambda: observing(ov.Binomial('data["n"]', 0.5), n=[4, 2]), "row 2.*more than"),
        (lambda: observing(ov.Binomial(2.5, 0.5)), "whole number"),
        (lambda: observing(ov.Binomial(5, 1.5)), "from 0 to 1"),
        (lambda: ov.simulate(RAMP, {"k": 1}, [1], {"y": ov.Poisson('data["n"]')}), "no table"),
        (
            lambda: ov.simulate(RAMP, {"k": [1, 2]}, [1], {"y": ov.Poisson("x")}),
            "'k' is given as a list",
        ),
        (lambda: ov.solve(RAMP, {"k": [[1, 2]]}, [1]), "flat list"),
        (
            lambda: ov.solve(ov.Model(lambda t, x, p: p[0], {"x": 0}), {"p": 1}, [1]),
            "a list for it",
        ),
        (lambda: ov.solve(ov.Model(lambda t, x, p: p[2], {"x": 0}), {"p": [1]}, [1]), "bounds"),
        (lambda: ov.Input([0], ["a"])(1), "unknown values"),
    ],
)
def test_a_mistake_in_a_cell_or_a_vector_is_refused(build, message):
    with pytest.raises(ov.InputError, match=message):
        build()


def unpacking(t, x, b):
    first, second = b
    return [first, second]


@pytest.mark.parametrize(
    "rhs",
    [
        {"u": ["b[0]", "b[1]"]},
        unpacking,
        lambda t, x, b: b,
        lambda t, x, b: b * np.ones_like(x),
        lambda t, x, b: np.eye(2) @ b,
        lambda t, x, b: b.reshape(2, 1)[:, 0],
        lambda t, x, b: [np.sum(b) - b[-1], b[len(b) - 1]],
        lambda t, x, b=(0, 0): np.array(b),
    ],
)
def test_a_list_is_a_vector_for_text_and_for_a_function(rhs):
    model = ov.Model(rhs, {"u": [0, 0]})
    assert ov.solve(model, {"b": [2, 3]}, [1]).x[0] == pytest.approx([2, 3])
    assert ov.solve(model, {"b[0]": 4, "b[1]": 5}, [1]).x[0] == pytest.approx([4, 5])
    observe, params = {"y": ov.Normal("u[0] + u[1]", 1)}, {"b": [stats.norm(), 0.5]}
    problem = stored(ov.Problem(model, ONE, observe, params))
    assert (list(problem.priors), problem.fixed) == (["b[0]"], {"b[1]": 0.5})
    assert ov.log_likelihood(problem, {"b[0]": 2}) == pytest.approx(stats.norm.logpdf(1.5))


def test_a_model_that_awaits_a_vector_pickles():
    model = pickle.loads(pickle.dumps(ov.Model(unpacking, {"u": [0, 0]})))
    assert ov.solve(model, {"b": np.array([2, 3])}, [1]).x[0] == pytest.approx([2, 3])


@pytest.mark.parametrize(
    ("kind", "area"), [("step", 2 * 2 + 5 * 2 + 4), ("linear", 2 + 3.5 + 9 + 4)]
)
def test_an_input_may_have_unknown_values_named_or_called(kind, area):
    u = ov.Input([4, 1, 2], ["2 * b[0]", "b[0]", 5], kind)
    for model in (
        ov.Model({"x": "u"}, {"x": 0}, inputs={"u": u}),
        ov.Model(lambda t, x: u(t), {"x": 0}),
    ):
        assert ov.solve(model, {"b": [2]}, [5])["x"] == pytest.approx(area)
        data, params = ov.Data([5], {"y": [area]}), {"b": [stats.norm()]}
        problem = stored(ov.Problem(model, data, {"y": ov.Normal("x", 1)}, params))
        assert ov.log_likelihood(problem, {"b[0]": 2}) == pytest.approx(stats.norm.logpdf(0))


def test_an_input_leaves_masked_points_out():
    assert ov.Input([0, 1, 2], np.ma.array([0, 99, 4], mask=[0, 1, 0]))(1) == 2


COV = np.array([[1, 0.8, -0.3], [0.8, 2, 0.5], [-0.3, 0.5, 1.5]])
THREE = ov.Model(lambda t, x, b: b, {"u": [0, 0, 0]})


@pytest.mark.parametrize(
    "joint", [stats.multivariate_normal([1, 0, -2], COV), stats.dirichlet([2, 0.7, 4])]
)
def test_a_joint_prior_keeps_its_density_and_its_moments(joint):
    problem = stored(ov.Problem(THREE, ONE, {"y": ov.Normal("u[0]", 1)}, {"b": joint}))
    priors = Priors(problem.priors.values())
    values = dict(zip(problem.priors, priors.draw(4000, 1), strict=True))
    density = sum(p.log_density(values[name], values) for name, p in problem.priors.items())
    draws = np.array(list((values | problem.derived(values)).values()))
    is_normal = hasattr(joint, "dim")
    assert density == pytest.approx(joint.logpdf(draws.T if is_normal else draws))
    sds = np.sqrt(np.diag(COV) if is_normal else joint.var())
    assert draws.std(axis=1) == pytest.approx(sds, rel=0.06)


def test_a_dirichlet_prior_with_binomial_data_gives_the_conjugate_posterior():
    observe, params = {"y": ov.Binomial(20, "u[2]")}, {"b": stats.dirichlet([1, 3, 2])}
    problem = ov.Problem(THREE, ov.Data([1], {"y": [14]}), observe, params)
    result = ov.fit(problem, seed=0, threads=1)
    means = [result.draws[f"b[{i}]"].mean() for i in range(3)]
    assert means == pytest.approx([10 / 26 / 4, 10 / 26 * 3 / 4, 16 / 26], abs=0.01)
    assert result.log_evidence == pytest.approx(stats.betabinom.logpmf(14, 20, 2, 4), abs=0.1)
