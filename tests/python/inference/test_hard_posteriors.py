"""Posteriors under priors far too wide, with narrow modes, ridges and funnels."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import integrate, stats

import odevar as ov
from hard_targets import CASES, FAMILIES, LARGE_FAMILIES, SHARED, misses, observed

NEED_FILES = ("pinene", "second-mode")


@pytest.mark.parametrize("name", ["pinene", "plateau", "needle", "second-mode"])
def test_a_known_hard_posterior_is_right_without_a_warning(name):
    if name in NEED_FILES and not SHARED.exists():
        pytest.skip("needs the shared data")
    target = CASES[name]()
    result = ov.fit(target.problem, seed=1, threads=1)
    assert not misses(result, target)
    if name == "second-mode":
        assert np.mean(result.draws["gamma"] < 0.02) == pytest.approx(0.034, abs=0.015)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *itertools.product(FAMILIES, [102]),
        ("ridge", 101),
        ("ridge", 800000128),
        ("funnel", 400000112),
        ("funnel", 600000197),  # so mild that most draws of a mixture are accepted
        ("mixture", 5031),
        ("mixture", 5060),
    ],
)
def test_a_random_hard_posterior_is_right_without_a_warning(family, seed):
    target = FAMILIES[family](np.random.default_rng(seed))
    assert not misses(ov.fit(target.problem, seed=seed, threads=1), target)


def test_a_chain_that_rises_above_every_summit_reopens_the_search():
    target = CASES["needle"]()
    assert not misses(ov.fit(target.problem, seed=700000428, threads=1), target)


@pytest.mark.parametrize("seed", [7022, 7058], ids=["both tails", "a corner"])
def test_a_ridge_is_followed_past_where_the_particles_settle(seed):
    target = FAMILIES["ridge"](np.random.default_rng(seed))
    assert not misses(ov.fit(target.problem, seed=seed, threads=1), target)


@pytest.mark.parametrize(
    ("family", "seed"),
    [("large-mixture", 217932417), ("arms", 217932517)],
    ids=["two outer modes", "an arm with no summit"],
)
def test_mass_that_every_climb_from_the_priors_passes_by_is_found(family, seed):
    target = LARGE_FAMILIES[family](np.random.default_rng(seed))
    assert not misses(ov.fit(target.problem, seed=seed, threads=1), target)


def hidden_peak():
    """Flat but for a tiny peak, which holds nearly all of the mass."""
    return observed([("40 * exp(-((x - 0.3) / 1e-8)^2)", 40, 4)], {"x": stats.uniform()})


def test_a_start_leads_to_a_mode_that_no_search_would_find():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ov.InferenceWarning)
        result = ov.fit(hidden_peak(), start={"x": 0.3 + 1e-9}, seed=1, threads=1)
    z = np.linspace(-8, 8, 16_001)
    peak = 1e-8 * integrate.trapezoid(stats.norm.pdf(40, 40 * np.exp(-(z**2)), 4), z)
    assert result.log_evidence == pytest.approx(np.log(peak), abs=0.1)
    assert np.abs(result.draws["x"] - 0.3).max() < 1e-7


@pytest.mark.parametrize("start", [{"k1": 9e5}, {"k1": 1.2, "k2": 0.4, "sd": 0.003}])
def test_a_start_leaves_the_posterior_as_it_is(start):
    target = CASES["plateau"]()
    assert not misses(ov.fit(target.problem, start=start, seed=2, threads=1), target)


@pytest.mark.parametrize(
    ("start", "words"),
    [({"k3": 1}, "k3"), ({"k1": -1}, "outside its prior"), ([1, 2], "must be a dict")],
)
def test_a_bad_start_is_refused(start, words):
    with pytest.raises(ov.InputError, match=words):
        ov.fit(CASES["plateau"]().problem, start=start)


def test_an_unknown_that_keeps_its_prior_but_drives_others_is_not_called_idle():
    priors = {"x": stats.norm(), "z": stats.uniform(-50, 100), "idle": stats.norm()}
    problem = observed([("z - x^2 + 1e-9 * idle", 0, 0.05)], priors)
    with pytest.warns(ov.InferenceWarning, match="next to nothing about 'idle':"):
        ov.fit(problem, seed=1, threads=1)
