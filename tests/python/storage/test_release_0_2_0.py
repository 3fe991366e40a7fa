"""What release 0.2.0 stored still opens and works. stored/write_0_2_0.py says what is there."""

import inspect
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special, stats

import odevar as ov
import stored_problems as given
from stored_pickles import assert_is_todays_class_and_pickles_again, read_pickles

STORED = Path(__file__).parents[1] / "stored"
RUN = {"particles": 512, "threads": 1, "progress": False}
STILL = ov.Model({"x": "k"}, {"x": 4})
PICKLES = read_pickles("pickles-0.2.0.zip", "pickles-0.2.0-fits.zip")


def old(name):
    return pickle.loads(PICKLES[name])


def quadrature(name):
    """The unknowns on a grid, and the log of the posterior's mass in each cell."""
    if name == "pump":
        made, dose = np.meshgrid(np.arange(0.9, 1.1, 0.001), np.arange(0.7, 1.3, 0.003))
        volume = np.prod([high - low for low, high in given.BOUNDS.values()])
        masses = given.pump_log_likelihood(made, dose) + np.log(0.001 * 0.003 / volume)
        return {"made": made, "dose": dose}, masses
    mu, omega = np.meshgrid(np.arange(-4, 6, 0.02), np.arange(0.005, 4, 0.01))
    prior = given.HYPERPRIORS["mu"].logpdf(mu) + given.HYPERPRIORS["omega"].logpdf(omega)
    masses = given.population_log_likelihood(mu, omega) + prior + np.log(0.02 * 0.01)
    return {"mu": mu, "omega": omega}, masses


def assert_is_the_posterior(result, name):
    grids, masses = quadrature(name)
    weights = special.softmax(masses)
    for unknown, grid in grids.items():
        mean = np.sum(weights * grid)
        sd = np.sqrt(np.sum(weights * (grid - mean) ** 2))
        assert result.draws[unknown].mean() == pytest.approx(mean, abs=0.25 * sd)
        assert result.draws[unknown].std() == pytest.approx(sd, rel=0.2)
    assert result.log_evidence == pytest.approx(special.logsumexp(masses), abs=0.2)


def best_fit(name):
    if name == "population":
        omega = np.sqrt(given.SLOPES.var() - given.SLOPE_NOISE**2)
        params = {"mu": given.SLOPES.mean(), "omega": omega}
        return params, given.population_log_likelihood(**params)
    found = optimize.minimize(lambda x: -given.pump_log_likelihood(*x), [1, 1])
    return dict(zip(given.BOUNDS, found.x, strict=True)), -found.fun


def exact_profile(name, unknown, values):
    """Both problems have two shared unknowns, so a profile is a maximum along a line."""
    ranges = {"made": (0.9, 1.1), "dose": (0.6, 1.5), "mu": (0, 2), "omega": (0, 10)}
    (other,) = best_fit(name)[0].keys() - {unknown}
    log_likelihood = getattr(given, f"{name}_log_likelihood")
    line = np.linspace(*ranges[other], 4001)[:, None]
    return log_likelihood(**{unknown: values, other: line}).max(axis=0)


@pytest.mark.parametrize("stage", ["early", "late"])
@pytest.mark.parametrize(("name", "change"), [("pump", 3.01), ("population", 0.21)])
def test_an_unfinished_checkpoint_resumes_for_its_own_problem_alone(name, change, stage, tmp_path):
    path = Path(shutil.copy(STORED / f"checkpoint-2-{name}-{stage}.npz", tmp_path))
    problem = getattr(given, name)
    with pytest.raises(ov.InputError, match="the problem has changed"):
        ov.fit(problem(change), checkpoint=path, **RUN)
    result = ov.fit(problem(), checkpoint=path, **RUN)
    assert result.settings["seed"] == 20
    assert_is_the_posterior(result, name)


@pytest.mark.parametrize("name", PICKLES)
def test_each_pickle_loads_as_todays_class_and_pickles_again(name):
    assert_is_todays_class_and_pickles_again(old(name), name)


@pytest.mark.parametrize("name", ["pump", "population"])
def test_a_pickled_problem_is_fitted(name):
    params, height = best_fit(name)
    found = ov.optimize(old(f"{name} Problem"), starts=8, seed=1, threads=1, progress=False)
    assert {each: found.params[each] for each in params} == pytest.approx(params, rel=2e-3)
    assert found.log_likelihood == pytest.approx(height, abs=1e-3)


@pytest.mark.parametrize("name", ["pump", "population"])
def test_a_pickled_result_is_summarised_and_saved(name, tmp_path):
    result = old(f"{name} Result")
    result.save(tmp_path / "result.nc")
    assert str(ov.load(tmp_path / "result.nc").summary()) == str(result.summary())
    assert_is_the_posterior(ov.load(tmp_path / "result.nc"), name)


def test_pickled_fits_predict():
    result, optimum = old("pump Result"), old("pump Optimum")
    expected = given.pump_level(3.0, result.draws["made"], result.draws["dose"])
    assert result.predict([3], seed=1).x[..., 0].mean() == pytest.approx(expected.mean(), abs=0.01)
    level = optimum.predict([3], seed=1)["x"].mean()
    assert level == pytest.approx(given.pump_level(3.0, **optimum.params), abs=1e-5)
    result = old("population Result")
    slope = result.predict([1], experiment=2, seed=1)["x"].mean()
    assert slope == pytest.approx(result.draws["k[2]"].mean(), abs=0.03)


@pytest.mark.parametrize(
    ("name", "unknowns"), [("pump", ["dose", "made"]), ("population", ["mu", "omega"])]
)
def test_a_pickled_optimum_keeps_its_profiles_and_computes_others(name, unknowns, tmp_path):
    optimum, stored = old(f"{name} Optimum"), old(f"{name} Profile")
    params, height = best_fit(name)
    assert optimum.log_likelihood == pytest.approx(height, abs=1e-3)
    assert optimum.profile(unknowns[0]).interval() == pytest.approx(stored.interval())
    for unknown in unknowns:
        ends = np.array(optimum.profile(unknown, threads=1).interval())
        falls = height - exact_profile(name, unknown, ends)
        np.testing.assert_allclose(falls, stats.chi2.ppf(0.95, 1) / 2, atol=0.1)
    optimum.save(tmp_path / "optimum.nc")
    assert ov.load(tmp_path / "optimum.nc").params == optimum.params
    for summary in (optimum.summary(), old(f"{name} OptimumSummary")):
        assert all(unknown in str(summary) for unknown in params)
        assert len(summary.to_frame()) >= len(params)
    assert optimum.plot_profiles(unknowns).axes and optimum.plot_starts().axes


@pytest.mark.parametrize("name", ["pump Optimum", "population Optimum", "pump Result"])
def test_every_attribute_of_todays_class_can_be_read_from_a_pickle(name):
    value = old(name)
    for attribute in dir(value):
        if not attribute.startswith("_"):
            getattr(value, attribute)
    fields = (field for kind in type(value).__mro__ for field in inspect.get_annotations(kind))
    assert [field for field in fields if not hasattr(value, field)] == []


@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("Normal", stats.norm(4, 0.1).logpdf),
        ("LogNormal", stats.lognorm(0.1, scale=4).logpdf),
        ("StudentT", stats.t(4, 4, 0.1).logpdf),
        ("Laplace", stats.laplace(4, 0.1).logpdf),
        ("LogLaplace", stats.loglaplace(10, scale=4).logpdf),
        ("Binomial", stats.binom(10, 0.4).logpmf),
        ("Poisson", stats.poisson(4).logpmf),
        ("NegativeBinomial", stats.nbinom(5, 5 / 9).logpmf),
    ],
)
def test_pickled_families_give_their_densities(name, density):
    problem = ov.Problem(STILL, ov.Data([1], {"y": [3]}), {"y": old(name)}, {"k": stats.norm()})
    assert ov.log_likelihood(problem, {"k": 0}, old("NoError")) == pytest.approx(density(3))


def test_pickled_models_events_and_solvers_solve():
    t = np.array([1.0, 2, 3, 4])
    np.testing.assert_allclose(ov.solve(old("Model"), {"k": 0}, t)["x"], [5, 8, 11, 15])
    decay = ov.solve(old("traced Model"), {"k": 0.5}, t, old("limited Solver"))
    np.testing.assert_allclose([decay["x"], old("Solution")["x"]], [4 * np.exp(-t / 2)] * 2, 1e-6)
    infused = ov.Model({"x": "0"}, {"x": 4}, events=old("infused Event"))
    np.testing.assert_allclose(ov.solve(infused, {}, t)["x"], [4, 7, 10, 10])
    triggered = ov.Model({"x": "1"}, {"x": 4}, events=old("triggered Event"))
    np.testing.assert_allclose(ov.solve(triggered, {}, [1.5, 2.5])["x"], [5.5, 3.5])
