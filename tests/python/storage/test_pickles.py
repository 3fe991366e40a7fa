"""What release 0.1.0 pickled still loads and works. stored/write_pickles.py says what is there."""

import pickle

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from stored_pickles import assert_is_todays_class_and_pickles_again, read_pickles

T = np.array([1.0, 2, 3, 4])
DECAY = ov.Model({"x": "-k * x"}, {"x": 4})
PICKLES = read_pickles("pickles-0.1.0.zip")


def old(name):
    return pickle.loads(PICKLES[name])


@pytest.mark.parametrize("name", PICKLES)
def test_each_loads_as_todays_class_and_pickles_again(name):
    assert_is_todays_class_and_pickles_again(old(name), name)


def test_models_and_their_parts_solve():
    solution = ov.solve(old("traced Model"), {"k": 0.5}, T)
    np.testing.assert_allclose([solution["x"], old("Solution")["x"]], [4 * np.exp(-T / 2)] * 2)
    rebuilt = ov.Model({"x": "u"}, {"x": 4}, events=old("Event"), inputs={"u": old("Input")})
    np.testing.assert_allclose(ov.solve(rebuilt, {}, T)["x"], [5, 8, 11, 14])
    np.testing.assert_allclose(ov.solve(old("Model"), {"k": 0}, T)["x"], [5, 8, 11, 15])


@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("Normal", stats.norm(4, 0.1).logpdf),
        ("LogNormal", stats.lognorm(0.1, scale=4).logpdf),
        ("StudentT", stats.t(4, 4, 0.1).logpdf),
        ("Poisson", stats.poisson(4).logpmf),
        ("NegativeBinomial", stats.nbinom(5, 5 / 9).logpmf),
        ("LinearGaussian", stats.norm(4, 0.1).logpdf),
    ],
)
def test_families_give_their_densities(name, density):
    observe = old(name) if name == "LinearGaussian" else {"y": old(name)}
    problem = ov.Problem(DECAY, ov.Data([1], {"y": [3]}), observe, {"k": stats.norm()})
    assert ov.log_likelihood(problem, {"k": 0}, old("NoError")) == pytest.approx(density(3))


@pytest.mark.parametrize("error", ["NoError", "KalmanError", "MarkovError"])
def test_a_problem_has_the_likelihood_of_one_made_today(error):
    data = ov.Data(T, {"y": [2.5, 1.4, 0.9, 0.5]}, censored={"y": [0, 0, 0, -1]})
    observe, priors = {"y": ov.Normal("x", 0.1)}, {"k": stats.lognorm(1)}
    new = ov.Problem(DECAY, data, observe, priors, ov.Solver("euler", step=0.25))
    expected = ov.log_likelihood(new, {"k": 0.5}, old(error), seed=1)
    for problem in (old("Problem"), old("Problem").replace(data=old("Data"), solver=old("Solver"))):
        assert ov.log_likelihood(problem, {"k": 0.5}, old(error), seed=1) == pytest.approx(expected)


def test_experiments_keep_their_conditions():
    problem = old("Problem of two")
    for each in (problem, problem.replace(data=[old("Data"), old("Experiment")])):
        x = ov.prior_predictive(each, [1], draws=2, experiment=2).x
        np.testing.assert_allclose(x, 2.5 + 0.5 * np.exp(-0.4), rtol=1e-6)


@pytest.mark.parametrize("name", ["Result", "filtered Result"])
def test_results_predict_and_are_saved(name, tmp_path):
    result = old(name)
    expected = 4 * np.exp(-result.draws["k"]).mean()
    assert result.predict([1]).x.mean() == pytest.approx(expected, rel=0.1)
    assert result.sigma.shape == (100, 4, 1)
    result.save(tmp_path / "result.nc")
    assert str(ov.load(tmp_path / "result.nc").summary()) == str(result.summary())


def test_what_was_made_from_a_run_keeps_its_methods():
    prediction, search = old("Prediction"), old("Search")
    np.testing.assert_allclose(
        prediction.band("x", 0.5), np.quantile(prediction["x"], [0.25, 0.75], axis=0)
    )
    assert len(prediction.plot(["y", "x"]).axes) == 2
    assert search.top(2) == old("Ranking")
    assert search.best.shape == old("Ranking")[0].shape
    assert old("Summary").to_frame()["mean"][0] == pytest.approx(old("Result").draws["k"].mean())
    assert old("Comparison").to_frame()["probability"].sum() == pytest.approx(1)
