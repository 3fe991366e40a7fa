"""Each diagnostic fires on a case built for it, and none does on sound fits."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from problems import DECAY_DATA, DECAY_TIMES, decay, noisy


def warned(problem, words, error=None, **options):
    """The diagnostics of a fit that must give a warning with these words."""
    with pytest.warns(ov.InferenceWarning) as caught:
        result = ov.fit(problem, error, seed=1, threads=1, **options)
    messages = [str(warning.message) for warning in caught]
    assert any(words in message for message in messages), messages
    assert messages == result.diagnostics["warnings"]
    return result.diagnostics


@pytest.mark.parametrize("particles", [1, 50])
def test_too_few_draws_are_reported(particles):
    assert warned(decay(), "effective draws", particles=particles)["effective_draws"] <= particles


@pytest.mark.filterwarnings("ignore::odevar.InferenceWarning")
def test_sub_populations_that_find_different_modes_are_reported():
    """The posterior is countless needles, too fine to climb, so each is found by chance."""
    problem = decay("0.5 + 30 * sqrt(1e9 * k**2 % 1)", k=stats.uniform(1, 9))
    disagreements = []
    for seed in range(4):
        found = ov.fit(problem, particles=768, seed=seed, threads=1).diagnostics
        disagreements.append(found["r_hat"]["k"] > 1.1)
        assert any("sub-populations" in each for each in found["warnings"]) == disagreements[-1]
    assert any(disagreements)


def test_solves_that_fail_where_the_posterior_has_mass_are_reported():
    diagnostics = warned(decay("k + 1e-9 * sqrt(0.5 - k)"), "close to the posterior failed")
    assert diagnostics["failed_share_nearby"] > 0.02


def test_a_parameter_that_the_data_leave_at_its_prior_is_named():
    model = ov.Model({"x": "-k * x", "waste": "k * x - clearance * waste"}, {"x": 2, "waste": 0})
    priors = {"k": stats.lognorm(1), "clearance": stats.lognorm(1)}
    problem = ov.Problem(model, DECAY_DATA, {"y1": ov.Normal("x", 0.1)}, priors)
    assert warned(problem, "'clearance'")["left_at_prior"] == ["clearance"]


@pytest.mark.parametrize("sd", [0.1, stats.lognorm(1)], ids=["known", "unknown"])
def test_an_observation_that_the_model_cannot_explain_is_named(sd):
    data = ov.Data(DECAY_TIMES, {"y1": DECAY_DATA["y1"] + 3 * (DECAY_TIMES == 4.5)})
    problem = decay(data=data, sd="s", k=stats.lognorm(1), s=sd)
    assert "t = 4.5" in warned(problem, "cannot explain")["unexplained"][0]


def test_a_noise_level_that_is_far_too_small_is_reported():
    warned(decay(sd=0.02), "times the noise")


def simulated(family, rng, t):
    mean = 80 * np.exp(-0.6 * t)
    return {
        "normal": (ov.Normal("x", "s"), rng.normal(mean, 0.3)),
        "lognormal": (ov.LogNormal("x", "s"), rng.lognormal(np.log(mean), 0.3)),
        "student": (ov.StudentT("x", "s", 3), mean + 0.3 * rng.standard_t(3, t.size)),
        "poisson": (ov.Poisson("x * s / 0.3"), rng.poisson(mean)),
        "binomial": (ov.NegativeBinomial("x", "1 / s"), rng.negative_binomial(3, 3 / (3 + mean))),
    }[family]


@pytest.mark.parametrize("rows", [8, 25, 100])
@pytest.mark.parametrize("family", ["normal", "lognormal", "student", "poisson", "binomial"])
def test_sound_fits_give_no_warning(family, rows):
    t = np.linspace(0, 10, rows)
    priors = {"k": stats.lognorm(1), "s": stats.lognorm(1.5)}
    for seed in range(3):
        observe, y = simulated(family, np.random.default_rng(seed), t)
        model = ov.Model({"x": "-k * x"}, {"x": 80})
        problem = ov.Problem(model, ov.Data(t, {"y": y}), {"y": observe}, priors)
        assert ov.fit(problem, particles=1000, seed=seed, threads=1).diagnostics["warnings"] == []


def test_data_without_any_noise_give_no_warning():
    problem = decay(data=noisy(DECAY_TIMES, 2 * np.exp(-0.5 * DECAY_TIMES), 0))
    assert ov.fit(problem, seed=1, threads=1).diagnostics["warnings"] == []


def test_a_posterior_that_the_prior_all_but_excludes_is_reported():
    warned(decay(k=stats.norm(1.5, 0.15)), "all but excludes")


def test_a_small_value_under_a_wide_prior_is_no_conflict():
    problem = decay("log1p(1e7 * k) / 2", k=stats.uniform(0, 1))
    result = ov.fit(problem, seed=1, threads=1)
    assert np.median(result.draws["k"]) == pytest.approx(np.expm1(1) / 1e7, rel=0.3)
    assert result.diagnostics["warnings"] == []


@pytest.mark.parametrize(
    ("low", "high", "bound"), [(0, 0.47, "0.47"), (0.53, 2, "0.53"), (0, 1, None), (0.2, 0.7, None)]
)
def test_draws_that_press_against_a_bound_are_noted(low, high, bound):
    result = ov.fit(decay(k=stats.uniform(low, high - low)), seed=1, threads=1)
    noted = [note for note in result.summary().notes if "press against" in note]
    assert [f"bound, {bound}." in note for note in noted] == ([True] if bound else [])


def test_a_forgotten_t0_is_reported_once_and_before_any_solve():
    class Watcher(ThreadPoolExecutor):
        def submit(self, *job):
            said_by_then.append([str(warning.message) for warning in caught])
            return super().submit(*job)

    problem, said_by_then = decay("k / 2000", data=ov.Data([2001, 2002], {"y1": [1, 1]})), []
    with warnings.catch_warnings(record=True) as caught, Watcher(1) as pool:
        warnings.simplefilter("always")
        result = ov.fit(problem, particles=256, seed=1, executor=pool)
    assert "t0 = 0, long before the data, which run from 2001 to 2002" in said_by_then[0][0]
    assert [str(warning.message) for warning in caught] == result.diagnostics["warnings"]
    assert sum("long before" in message for message in result.diagnostics["warnings"]) == 1
