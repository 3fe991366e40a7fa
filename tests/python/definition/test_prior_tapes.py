"""The core's tapes of priors, against SciPy."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from odevar.definition import Prior
from odevar.engine.unknowns import Priors

LINE = ov.Model({"x": "k"}, {"x": 0})
# Each text, and its distribution given the parent p.
KINDS = {
    "normal(p, 2 * p)": lambda p: stats.norm(p, 2 * p),
    "normal(1, p, low=0)": lambda p: stats.truncnorm(-1 / p, np.inf, 1, p),
    "normal(0, 0.1, low=p, high=p + 1)": lambda p: stats.truncnorm(10 * p, 10 * p + 10, 0, 0.1),
    "normal(30, 1, high=p)": lambda p: stats.truncnorm(-np.inf, p - 30, 30, 1),
    "halfnormal(p)": lambda p: stats.halfnorm(0, p),
    "lognormal(log(p), p)": lambda p: stats.lognorm(p, 0, p),
    "uniform(p, 5)": lambda p: stats.uniform(p, 5 - p),
    "loguniform(p, 10 * p)": lambda p: stats.loguniform(p, 10 * p),
    "gamma(p / 10, rate=p)": lambda p: stats.gamma(p / 10, 0, 1 / p),
    "gamma(300 * p, scale=p)": lambda p: stats.gamma(300 * p, 0, p),
    "exponential(rate=p)": lambda p: stats.expon(0, 1 / p),
    "beta(p, 3 * p)": lambda p: stats.beta(p, 3 * p),
    "student_t(2 * p, p, 3)": lambda p: stats.t(2 * p, p, 3),
    "cauchy(p, p)": lambda p: stats.cauchy(p, p),
    "halfcauchy(p)": lambda p: stats.halfcauchy(0, p),
}


def problem_with(prior):
    params = {"p": "uniform(0.5, 2)", "k": prior} if isinstance(prior, str) else {"k": prior}
    return ov.Problem(LINE, ov.Data([1], {"y": [1.5]}), {"y": ov.Normal("x", 0.5)}, params)


def density_of_last(priors, free):
    """Its values, and their log density with the sampler's Jacobian taken out."""
    step = np.zeros_like(free)
    step[-1] = 1e-5
    values, log_prior = priors.constrained(free)
    slope = (priors.constrained(free + step)[0] - priors.constrained(free - step)[0])[-1] / 2e-5
    return values, log_prior - np.log(np.abs(slope))


@pytest.mark.parametrize("text", KINDS)
def test_a_conditional_prior_has_scipys_draws(text):
    p, k = Priors(problem_with(text).priors.values()).draw(4000, 1)
    assert stats.kstest(KINDS[text](p).cdf(k), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("text", KINDS)
def test_a_conditional_prior_has_scipys_density_as_the_evidence_needs_it(text):
    problem = problem_with(text)
    priors, free = Priors(problem.priors.values()), np.array([[0.3] * 32, np.linspace(-3, 6, 32)])
    (p, k), log_prior = density_of_last(priors, free)
    # The sampler leaves out the scale of an unbounded coordinate, and has the parent's logistic.
    spec = problem.priors["k"].spec
    scale = spec.b if np.isinf([spec.low, spec.high]).all() else 1
    expected = KINDS[text](p).logpdf(k) + stats.logistic.logpdf(0.3) - np.log(scale)
    assert np.isfinite(expected).any()
    assert log_prior == pytest.approx(expected, abs=1e-6, rel=1e-9)


@pytest.mark.parametrize(
    "prior",
    [stats.t(3, 1, 2), stats.halfcauchy(1, 2), stats.laplace(1, 2), stats.truncnorm(6, 9, 1, 2)],
)
def test_scipys_priors_that_a_tape_can_express_keep_their_draws(prior):
    priors = Priors(problem_with(prior).priors.values())
    assert priors.laws[0] is not None
    assert stats.kstest(priors.draw(4000, 1)[0], prior.cdf).pvalue > 1e-3


def test_optimize_and_fit_ask_python_for_no_taped_prior(monkeypatch):
    problem = problem_with("student_t(4, p, 0.3)")
    for method in ("draw_untaped", "untaped_log_density"):
        monkeypatch.setattr(Priors, method, None)
    monkeypatch.setattr(Prior, "log_density", None)
    best = ov.optimize(problem, objective="posterior", seed=1, threads=1)
    assert list(best.params.values()) == pytest.approx([1.5, 1.5], abs=0.01)
    p, k = np.meshgrid(np.linspace(0.5, 2, 301), np.linspace(-3, 6, 901))
    evidence = 9 * np.mean(stats.t.pdf(k, 4, p, 0.3) * stats.norm.pdf(1.5, k, 0.5))
    result = ov.fit(problem, particles=1024, seed=1, threads=1)
    assert result.log_evidence == pytest.approx(np.log(evidence), abs=0.1)


def test_a_prior_that_no_tape_can_express_may_be_a_parent():
    parent = stats.weibull_min(2)
    problem = problem_with("normal(p, 0.1)").replace(params={"p": parent, "k": "normal(p, 0.1)"})
    p, k = Priors(problem.priors.values()).draw(4000, 1)
    assert stats.kstest(p, parent.cdf).pvalue > 1e-3
    assert stats.kstest((k - p) / 0.1, "norm").pvalue > 1e-3
