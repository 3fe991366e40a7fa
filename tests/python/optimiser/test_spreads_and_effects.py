"""The marginal likelihood at a spread of 0, for any kind of effect, and with flat posteriors."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, special, stats

import odevar as ov
import populations

pytestmark = pytest.mark.filterwarnings("error::odevar.InferenceWarning")

RAMP = ov.Model({"x": "k"}, {"x": 0})
PARAMS = {"mu": "normal(0, 5)", "omega": "halfnormal(1)", "k": "normal(mu, omega)"}
SCORES = stats.norm.ppf((np.arange(8) + 0.5) / 8)
Y = 1 + 0.5 * SCORES / SCORES.std()
LIMIT = stats.chi2.ppf(0.95, 1) / 2


def ramps(noise, values=Y, params=PARAMS):
    data = [ov.Data([1], {"y": [value]}) for value in values]
    return ov.Problem(RAMP, data, {"y": ov.Normal("x", noise)}, params, own=["k"])


def best_of(problem, **options):
    return ov.optimize(problem, **{"seed": 0, "threads": 1} | options)


@pytest.mark.parametrize("noise", [0.55, 0.8, 5])
@pytest.mark.parametrize("prior", ["halfnormal(1)", "uniform(0, 1000)"])
def test_a_spread_whose_best_value_is_0_has_its_profile_from_0(noise, prior):
    def fall(omega):
        return np.diff([stats.norm.logpdf(Y, 1, np.hypot(w, noise)).sum() for w in (omega, 0)])[0]

    best = best_of(ramps(noise, params=PARAMS | {"omega": prior}))
    assert best.params["omega"] == 0
    profile = best.profile("omega")
    assert profile.values[0] == 0
    upper = optimize.brentq(lambda omega: fall(omega) - LIMIT, 0, 100)
    assert profile.interval()[1] == pytest.approx(upper, rel=0.02)


@pytest.mark.parametrize("start", [1e-4, 1e-12, 0])
@pytest.mark.parametrize(("text", "power"), [("omega", 1), ("sqrt(omega)", 2)])
def test_a_spread_that_starts_near_0_leaves_it(start, text, power):
    problem = ramps(0.2, params=PARAMS | {"k": f"normal(mu, {text})"})
    best = best_of(problem, start={"omega": start})
    assert best.params["omega"] == pytest.approx(np.sqrt(0.25 - 0.04) ** power, abs=0.005)


@pytest.mark.parametrize(
    ("effect", "mean"), [("normal(mu, omega)", 1), ("lognormal(mu, 2 * omega)", 0)]
)
def test_a_spread_that_is_fixed_at_0_leaves_no_effect(effect, mean):
    problem = ramps(0.5, params=PARAMS | {"omega": 0, "k": effect})
    best = best_of(problem)
    assert best.params == pytest.approx({"mu": mean}, abs=1e-3)
    assert best.sd["mu"] == pytest.approx(0.5 / np.sqrt(8), rel=0.01)
    assert best.log_likelihood == pytest.approx(stats.norm.logpdf(Y, 1, 0.5).sum(), abs=1e-4)


def test_one_spread_may_be_fixed_at_0_beside_another_effect():
    params = PARAMS | {"zero": 0, "eta": "normal(0, zero)"}
    model = ov.Model({"x": "k * exp(eta)"}, {"x": 0})
    best = best_of(ramps(0.2).replace(model=model, params=params, own=["k", "eta"]))
    assert best.params["omega"] == pytest.approx(np.sqrt(0.25 - 0.04), abs=0.005)


EFFECTS = {
    "gamma(a, rate=b)": lambda a, b: stats.gamma(a, 0, 1 / b),
    "student_t(4, a, b)": lambda a, b: stats.t(4, a, b),
    "beta(a, b)": stats.beta,
    "normal(a, b, low=0.05)": lambda a, b: stats.truncnorm((0.05 - a) / b, np.inf, a, b),
}


@pytest.mark.parametrize("effect", EFFECTS)
def test_effects_that_are_not_normal_have_the_estimates_of_quadrature(effect):
    values, noise = np.array([0.2, 0.28, 0.33, 0.4, 0.44, 0.5, 0.62, 0.8]), 0.03
    nodes, weights = special.roots_hermitenorm(15)

    def depth(x):
        densities = EFFECTS[effect](*x).pdf(values[:, None] + noise * nodes)
        return -np.log(densities @ weights / weights.sum()).sum()

    params = {"a": "lognormal(0, 1)", "b": "lognormal(0, 1)", "k": effect}
    best = best_of(ramps(noise, values, params))
    found = [best.params["a"], best.params["b"]]
    exact = optimize.minimize(depth, found, method="Nelder-Mead")
    assert best.log_likelihood == pytest.approx(-exact.fun, abs=0.05)
    assert depth(found) < exact.fun + 0.005


def test_a_subjects_own_unknown_may_have_any_prior_of_scipy():
    own, t = stats.weibull_min(3), np.array([0.0, 1])
    model = ov.Model({"x": "k"}, {"x": "x0"})
    starts = own.ppf(stats.norm.cdf(SCORES[[3, 0, 6, 1, 7, 4, 2, 5]]))
    data = [ov.Data(t, {"y": x0 + k * t}) for x0, k in zip(starts, Y, strict=True)]
    observe, params = {"y": ov.Normal("x", 0.005)}, PARAMS | {"x0": own}
    best = best_of(ov.Problem(model, data, observe, params, own=["k", "x0"]))
    exact = stats.norm.logpdf(Y, 1, 0.5).sum() + own.logpdf(starts).sum()
    assert best.log_likelihood == pytest.approx(exact, abs=0.01)


def test_a_likelihood_with_kinks_comes_near_quadrature():
    noise, k = 0.1, np.linspace(-2, 4, 3001)
    errors = np.random.default_rng(0).laplace(0, noise, (8, 6))
    data = [ov.Data([1] * 6, {"y": row}) for row in Y[:, None] + errors]
    own = stats.laplace.pdf((Y[:, None] + errors)[..., None], k, noise).prod(axis=1)
    exact = optimize.minimize(lambda x: -np.log(own @ stats.norm.pdf(k, *x)).sum(), [1, 0.5])
    best = best_of(ov.Problem(RAMP, data, {"y": ov.Laplace("x", noise)}, PARAMS, own=["k"]))
    assert [best.params["mu"], best.params["omega"]] == pytest.approx(exact.x, abs=0.02)
    assert [best.sd["mu"], best.sd["omega"]] == pytest.approx([0.177, 0.125], rel=0.15)


@pytest.mark.parametrize(
    ("ids", "name", "value", "sd"),
    [(range(21, 26), "lCL", 1.355, 0.19), (range(36, 41), "sd", 0.136, 0.047)],
)
def test_subjects_with_flat_posteriors_give_the_errors_of_importance_sampling(ids, name, value, sd):
    if not (populations.NONMEM / "ad3tr4.csv").exists():
        pytest.skip("needs the shared data")
    params = {"lCL": "normal(1, 2)", "sd": "halfnormal(1)", "CL": "lognormal(lCL, 0.408)"}
    params |= {"V1": "lognormal(1.608, 0.372)", "Q": "lognormal(0.738, 0.335)"}
    best = best_of(populations.ad3tr4(ids, params | {"V2": "lognormal(2.372, 0.384)"}))
    # Laplace's approximation itself is half a standard error off on the first five.
    assert best.params[name] == pytest.approx(value, abs=0.6 * sd)
    assert best.sd[name] == pytest.approx(sd, rel=0.15)


def test_the_best_fit_depends_on_neither_threads_nor_an_executor():
    problem = populations.oral(populations.simulated(5, np.random.default_rng(0))[0])
    alone = best_of(problem, starts=3)
    with ThreadPoolExecutor(2) as pool:
        others = best_of(problem, starts=3, threads=2), best_of(problem, starts=3, executor=pool)
    assert len(alone.starts) == 3
    assert all(other.params == alone.params and other.sd == alone.sd for other in others)


def test_kalman_error_with_an_exact_solver_changes_nothing():
    best = best_of(ramps(0.2), error=ov.KalmanError())
    assert best.log_likelihood == pytest.approx(stats.norm.logpdf(Y, 1, 0.5).sum(), abs=1e-4)
