"""Priors whose mass lies within rounding of a bound, against quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import odevar as ov
from hard_targets import observed

# An entry or a shape that the one observation hardly touches rightly draws this warning.
pytestmark = pytest.mark.filterwarnings("ignore:The data say next to nothing")
RUN = {"particles": 2000, "seed": 1, "threads": 1}
LEVELS = (np.arange(4000) + 0.5) / 4000


def assert_weighs_the_prior(result, name, values, value, sd):
    """`values` are evenly spaced quantiles of the prior, and are seen as `value` with this sd."""
    fits = stats.norm.pdf(value, values, sd)
    mean = np.average(values, weights=fits)
    spread = np.average((values - mean) ** 2, weights=fits) ** 0.5
    assert result.log_evidence == pytest.approx(np.log(fits.mean()), abs=0.12)
    assert result.draws[name].mean() == pytest.approx(mean, abs=0.15 * spread)


@pytest.mark.parametrize(
    ("alpha", "seen"), [([1, 1, 0.02], 0), ([1, 0.02, 1], 2), ([0.02, 1, 1], 1), ([0.03] * 4, 3)]
)
def test_a_sparse_dirichlet_in_any_order(alpha, seen):
    prior = stats.dirichlet(alpha)
    result = ov.fit(observed([(f"w[{seen}]", 0.2, 0.15)], {"w": prior}), **RUN)
    shares = stats.beta.ppf(LEVELS, alpha[seen], sum(alpha) - alpha[seen])
    assert_weighs_the_prior(result, f"w[{seen}]", shares, 0.2, 0.15)
    draws = np.array([result.draws[f"w[{k}]"] for k in range(len(alpha))])
    assert draws.min() >= 0
    assert len(result.modes) == 1
    assert draws.sum(axis=0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("prior", "quantile", "value"),
    [
        ("beta(1, a)", lambda a: 1 - LEVELS ** (1 / a), 0.9),
        ("gamma(a, rate=2)", lambda a: special.gammaincinv(a, LEVELS) / 2, 0.1),
    ],
)
def test_an_unknown_shape_that_may_be_small(prior, quantile, value):
    shape = stats.loguniform(1e-4, 0.3)
    result = ov.fit(observed([("x", value, 0.15)], {"a": shape, "x": prior}), **RUN)
    shapes = shape.ppf((np.arange(20) + 0.5) / 20)[:, None]
    assert_weighs_the_prior(result, "x", quantile(shapes), value, 0.15)
    fits = stats.norm.pdf(value, quantile(shapes), 0.15).mean(axis=1)
    expected = np.average(np.log(shapes[:, 0]), weights=fits)
    assert np.log(result.draws["a"]).mean() == pytest.approx(expected, abs=0.3)
    assert "Log evidence" in str(result.summary())


@pytest.mark.parametrize(
    "prior", [stats.beta(1, 0.005, 0, 1.2), stats.gamma(0.01, 1), stats.powerlaw(0.02, 1)]
)
def test_a_small_shape_at_a_bound_other_than_zero(prior):
    result = ov.fit(observed([("x", 1.3, 0.15)], {"x": prior}), **RUN)
    assert_weighs_the_prior(result, "x", prior.ppf(LEVELS), 1.3, 0.15)


def test_a_prior_may_depend_on_such_an_unknown_and_a_fit_may_start_from_it():
    params = {"w": stats.dirichlet([1, 1, 0.02]), "x": "normal(w[1], 0.09)"}
    problem = observed([("x", 0.2, 0.12)], params)
    first = ov.fit(problem, start={"w[1]": 0.3}, **RUN)
    for result in (first, ov.fit(problem, start=first, **RUN)):
        assert_weighs_the_prior(result, "w[1]", stats.beta.ppf(LEVELS, 1, 1.02), 0.2, 0.15)
