"""Best fits and their standard errors against closed forms, SciPy and published optima."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import odevar as ov

SHARED = Path(__file__).parents[4] / "shared"
T = np.linspace(0.25, 5, 20)
LINE = ov.Model({"x": "b"}, {"x": "a"})
DECAY = ov.Model({"x": "-k * x"}, {"x": "a"})
WIDE = stats.uniform(0, 1e4)


def problem_of(model, y, family, params, t=T, **more):
    return ov.Problem(model, ov.Data(t, {"y": y}), {"y": family}, params, **more)


def decay(**more):
    y = 2 * np.exp(-0.7 * T) + np.random.default_rng(1).normal(0, 0.05, T.size)
    return problem_of(DECAY, y, ov.Normal("x", 0.05), {"k": WIDE, "a": WIDE}, **more)


def values(by_name, names):
    return np.array([by_name[name] for name in names])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(-6, 6), st.sampled_from([0.1, 10, 1e6]))
def test_a_line_is_least_squares_in_any_unit_under_any_width_of_prior(seed, power, width):
    rng, unit = np.random.default_rng(seed), 10.0**power
    design = np.c_[np.ones_like(T), T]
    y = unit * (design @ rng.normal(0, 2, 2) + rng.normal(0, 0.3, T.size))
    prior = stats.norm(0, unit * width)
    params = {"a": prior, "b": prior, "s": stats.halfnorm(0, unit * width)}
    best = ov.optimize(problem_of(LINE, y, ov.Normal("x", "s"), params), starts=8, seed=seed)
    line, (squares,), *_ = np.linalg.lstsq(design, y)
    s = np.sqrt(squares / T.size)
    sd = [*s * np.sqrt(np.diag(np.linalg.inv(design.T @ design))), s / np.sqrt(2 * T.size)]
    np.testing.assert_allclose(values(best.sd, "abs"), sd, rtol=1e-3)
    np.testing.assert_allclose((values(best.params, "abs") - [*line, s]) / sd, 0, atol=2e-3)
    assert best.log_likelihood == pytest.approx(stats.norm(design @ line, s).logpdf(y).sum())


FAMILIES = {
    "LogNormal": (("x", "s"), lambda m, s: stats.lognorm(s, scale=m), 0.3),
    "Normal": (("x", "s * x"), lambda m, s: stats.norm(m, s * m), 0.2),
    "StudentT": (("x", "s", 4), lambda m, s: stats.t(4, m, s), 2.0),
    "NegativeBinomial": (("x", "s"), lambda m, s: stats.nbinom(s, s / (s + m)), 5.0),
    "Poisson": (("x + s",), lambda m, s: stats.poisson(m + s), 3.0),
    "Laplace": (("x", "s"), lambda m, s: stats.laplace(m, s), 2.0),
    "Binomial": (
        (200, "(x + s) / (200 + x + s)"),
        lambda m, s: stats.binom(200, 1 / (1 + 200 / (m + s))),
        3.0,
    ),
}


@pytest.mark.parametrize(
    ("family", "censored"), [*((name, False) for name in FAMILIES), ("LogNormal", True)]
)
def test_every_family_has_scipys_optimum_and_the_spread_of_its_scores(family, censored):
    arguments, distribution, spread = FAMILIES[family]
    t, rng = np.linspace(0.01, 5, 400), np.random.default_rng(2)

    def law(p):
        return distribution(p[1] * np.exp(-p[0] * t), p[2])

    def log_densities(p, y):
        plain = (
            law(p).logpmf(y) if hasattr(law(p), "a") and y.dtype.kind == "i" else law(p).logpdf(y)
        )
        return np.where(y < limit, law(p).logcdf(limit), plain) if censored else plain

    y, limit = law([0.7, 80, spread]).rvs(random_state=rng), 8.0
    flags = {"y": -1 * (y < limit)} if censored else None
    data = ov.Data(t, {"y": np.maximum(y, limit) if censored else y}, censored=flags)
    observe = {"y": getattr(ov, family)(*arguments)}
    best = ov.optimize(
        ov.Problem(DECAY, data, observe, dict.fromkeys("kas", WIDE)), starts=8, seed=1
    )
    found = values(best.params, "kas")
    peer = optimize.minimize(
        lambda u: -log_densities(np.exp(u), y).sum(),
        np.log([0.7, 80, spread]),
        method="Nelder-Mead",
    )
    assert best.log_likelihood == pytest.approx(log_densities(found, y).sum(), abs=1e-4)
    assert best.log_likelihood > -peer.fun - 2e-3
    # Fisher's information is the covariance of the score over new data.
    new, gaps = law(found).rvs((100, t.size), random_state=rng), np.diag(1e-6 * found)
    scores = [(log_densities(found + g, new) - log_densities(found - g, new)).ravel() for g in gaps]
    information = np.cov(scores / (2e-6 * found[:, None])) * t.size
    sd = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(values(best.sd, "kas"), sd, rtol=0.1)


def test_the_posterior_adds_each_kind_of_prior_with_no_jacobian():
    priors = {
        "k": stats.lognorm(0.1, scale=0.5),
        "a": stats.gamma(30, scale=0.05),
        "s": stats.loguniform(1e-3, 1),
        "c": stats.t(3, 0.1, 0.02),
        "f": stats.beta(20, 30, 0, 2),
        "g": stats.truncnorm(-1, 2, 0.1, 0.05),
    }
    y = decay().spec.experiments[0].values[:, 0]
    problem = problem_of(DECAY, y, ov.Normal("f * x + c - g * t / 5", "s"), priors)

    def height(p):
        k, a, s, c, f, g = p
        prior = sum(law.logpdf(value) for law, value in zip(priors.values(), p, strict=True))
        return stats.norm(f * a * np.exp(-k * T) + c - g * T / 5, s).logpdf(y).sum() + prior

    best = ov.optimize(problem, objective="posterior", starts=4, seed=1)
    found, sd = values(best.params, priors), values(best.sd, priors)
    assert best.heights[0] == pytest.approx(height(found), abs=1e-5)
    peer = optimize.minimize(lambda z: -height(found + z * sd), np.zeros(6), method="Powell")
    assert -peer.fun < height(found) + 1e-5


def test_priors_that_name_each_other_give_the_gaussian_posterior():
    y = 1 + 0.5 * T
    params = {"a": stats.norm(0, 1), "b": "normal(a, 0.1)"}
    problem = problem_of(LINE, y, ov.Normal("x", 1), params)
    best = ov.optimize(problem, objective="posterior", starts=2, seed=1)
    design = np.c_[np.ones_like(T), T]
    covariance = np.linalg.inv(design.T @ design + [[101, -100], [-100, 100]])
    np.testing.assert_allclose(values(best.params, "ab"), covariance @ design.T @ y, rtol=1e-4)
    np.testing.assert_allclose(values(best.sd, "ab"), np.sqrt(np.diag(covariance)), rtol=1e-3)


@pytest.mark.parametrize(
    ("prior", "bound", "side"),
    [
        (stats.uniform(0, 9), 0, "lower"),
        (stats.uniform(-3, 2), -1, "upper"),
        (stats.loguniform(0.1, 9), 0.1, "lower"),
    ],
)
def test_a_fit_that_would_leave_the_prior_ends_on_its_bound(prior, bound, side):
    y = 3 - 0.2 * T
    problem = problem_of(LINE, y, ov.Normal("x", 0.1), {"a": WIDE, "b": prior})
    with pytest.warns(ov.InferenceWarning, match="does not fit.*the prior's bound on b"):
        best = ov.optimize(problem, seed=1)
    assert best.params == {"a": pytest.approx(np.mean(y - bound * T)), "b": bound}
    assert f"b on the prior's {side} bound" in " ".join(best.summary().notes)
    assert np.isinf(best.profile("b").interval()[side == "upper"])


def test_rates_near_one_are_found_under_priors_a_million_wide():
    model = ov.Model({"A": "-k1 * A", "B": "k1 * A - k2 * B"}, {"A": 1, "B": 0})
    columns = {"A": [0.55, 0.3, 0.17, 0.09, 0.05, 0.03], "B": [0.4, 0.55, 0.58, 0.54, 0.48, 0.41]}
    observe = {name: ov.Normal(name, "sd") for name in columns}
    wide = stats.uniform(0, 1e6)
    params = {"k1": wide, "k2": wide, "sd": stats.loguniform(1e-4, 1)}
    problem = ov.Problem(model, ov.Data(np.arange(1, 7) / 2, columns), observe, params)
    for seed in range(3):
        best = ov.optimize(problem, seed=seed)
        np.testing.assert_allclose(values(best.params, ["k1", "k2"]), [1.1932, 0.3978], atol=1e-4)


@pytest.mark.skipif(not SHARED.exists(), reason="the data are not part of the repository")
def test_the_published_optimum_of_alpha_pinene():
    rates = {
        "y1": "-(t1 + t2) * y1",
        "y2": "t1 * y1",
        "y3": "t2 * y1 - (t3 + t4) * y3 + t5 * y5",
        "y4": "t3 * y3",
        "y5": "t4 * y3 - t5 * y5",
    }
    model = ov.Model(rates, dict.fromkeys(rates, 0) | {"y1": 100})
    params = {f"t{i}": stats.uniform(0, 1) for i in range(1, 6)}
    observe = {name: ov.Normal(name, 1) for name in rates}
    best = ov.optimize(
        ov.Problem(model, ov.read_data(SHARED / "data/pinene.csv"), observe, params), seed=1
    )
    published = [5.9259e-5, 2.9634e-5, 2.0473e-5, 27.447e-5, 3.9980e-5]
    np.testing.assert_allclose(values(best.params, params), published, rtol=1e-4)
    assert -2 * best.log_likelihood - 40 * np.log(2 * np.pi) == pytest.approx(19.872, abs=1e-3)


def test_the_time_of_a_dose_is_found_with_its_sd():
    model = ov.Model(
        {"g": "-2 * g", "x": "2 * g - k * x"},
        {"g": 0, "x": 0},
        events=[ov.Event("lag", add={"g": 1})],
    )

    def exact(t, k, lag):
        since = np.maximum(t - lag, 0)
        return 2 / (2 - k) * (np.exp(-k * since) - np.exp(-2 * since))

    y = exact(T, 0.4, 0.9) + np.random.default_rng(3).normal(0, 0.01, T.size)
    params = {"k": stats.uniform(0, 5), "lag": stats.uniform(0, 3)}
    best = ov.optimize(problem_of(model, y, ov.Normal("x", 0.01), params), starts=8, seed=1)
    peer, covariance = optimize.curve_fit(exact, T, y, [0.4, 0.9], 0.01 + 0 * y, True)
    np.testing.assert_allclose(values(best.params, params), peer, rtol=1e-5)
    np.testing.assert_allclose(values(best.sd, params), np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_under_kalman_error_the_sd_counts_the_solvers_error():
    problem, error = decay(solver=ov.Solver("euler", step=0.25)), ov.KalmanError(scale=20)
    best = ov.optimize(problem, error=error, start={"k": 1, "a": 1})
    found, sd = values(best.params, "ka"), values(best.sd, "ka")
    z = np.random.default_rng(1).normal(0, 0.3, (2, 200))
    sets = dict(zip("ka", found[:, None] + sd[:, None] * z, strict=True))
    falls = best.log_likelihood - ov.log_likelihood(problem, sets, error)
    assert falls.min() > -1e-6
    terms = np.c_[z[0] ** 2 / 2, z[0] * z[1], z[1] ** 2 / 2]
    curvature = np.linalg.lstsq(terms, falls)[0][[[0, 1], [1, 2]]]
    # Fisher's information is the curvature's mean over data sets, and this is one data set.
    np.testing.assert_allclose(np.diag(np.linalg.inv(curvature)) ** 0.5, 1, rtol=0.25)
    with pytest.warns(ov.InferenceWarning, match="too coarse"):
        assert best.sd["k"] > 1.3 * ov.optimize(problem, start=best).sd["k"]


def test_correlated_noise_gives_generalised_least_squares():
    covariance, rng = np.array([[0.04, 0.05], [0.05, 0.09]]), np.random.default_rng(4)
    design = np.stack([np.c_[np.ones_like(T), T], np.c_[np.ones_like(T), -T]], axis=1)
    y = design @ [1, 0.5] + rng.multivariate_normal([0, 0], covariance, T.size)
    model = ov.Model({"u": "b", "v": "-b"}, {"u": "a", "v": "a"})
    observe, params = ov.LinearGaussian(np.eye(2), covariance), dict.fromkeys("ab", WIDE)
    best = ov.optimize(
        ov.Problem(model, ov.Data(T, dict(zip("uv", y.T, strict=True))), observe, params),
        starts=4,
        seed=1,
    )
    weighted = np.einsum("tia,ij->taj", design, np.linalg.inv(covariance))
    spread = np.linalg.inv((weighted @ design).sum(axis=0))
    np.testing.assert_allclose(
        values(best.params, "ab"), spread @ np.einsum("taj,tj", weighted, y), 1e-5
    )
    np.testing.assert_allclose(values(best.sd, "ab"), np.sqrt(np.diag(spread)), 1e-4)


def test_one_seed_gives_one_answer_whatever_the_threads_or_workers():
    problem = ov.examples.lynx_hare_problem()
    alone = ov.optimize(problem, starts=40, seed=5, threads=1)
    with ThreadPoolExecutor(3) as pool:
        others = [
            ov.optimize(problem, starts=40, seed=5, **how)
            for how in ({"threads": 3}, {"executor": pool})
        ]
    for other in others:
        assert (other.params, other.sd) == (alone.params, alone.sd)
        assert np.array_equal(other.starts, alone.starts)
    assert len(alone.starts) == 40
    assert (np.diff(alone.starts) <= 0).all()
    again = ov.log_likelihood(problem, alone.start_params)
    np.testing.assert_allclose(alone.starts, again, atol=0.01)


def test_a_start_alone_climbs_its_own_hill_and_a_lone_best_start_warns():
    model = ov.Model({"x": "w * v", "v": "-w * x"}, {"x": 1, "v": 0})
    t = np.array([0.3, 1.1, 2.6, 4.2, 5.3, 7.9])
    problem = problem_of(
        model, np.cos(7.3 * t), ov.Normal("x", 0.02), {"w": stats.uniform(0, 30)}, t
    )
    with pytest.warns(ov.InferenceWarning, match="does not fit.*ended on a poor optimum"):
        local = ov.optimize(problem, start={"w": 3.0})
    assert len(local.starts) == 1
    assert abs(local.params["w"] - 3) < 1
    with pytest.warns(ov.InferenceWarning, match="Only one of 2 starts"):
        hinted = ov.optimize(problem, start={"w": 7.25}, starts=2, seed=1)
    assert hinted.params["w"] == pytest.approx(7.3)
    assert ov.optimize(problem, seed=1).params["w"] == pytest.approx(7.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": {"kk": 1}}, "Did you mean 'k'"),
        ({"start": {"k": -1}}, "'k': -1 lies outside its prior"),
        ({"start": {"k": np.nan}}, "'k' must be a finite number"),
        ({"start": [1, 2]}, "start must be a dict"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"objective": "posterio"}, "Did you mean 'posterior'"),
        ({"error": ov.MarkovError(10, 0.1)}, "optimize cannot take MarkovError"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ov.InputError, match=message):
        ov.optimize(decay(), **arguments)


def test_with_nothing_unknown_or_nothing_solvable_it_says_why():
    with pytest.raises(ov.InputError, match="nothing to optimize"):
        ov.optimize(problem_of(DECAY, T, ov.Normal("x", 1), {"k": 1, "a": 1}))
    negative = problem_of(DECAY, T, ov.LogNormal("x", 1), {"k": 1, "a": stats.uniform(-2, 1)})
    with pytest.raises(ov.NoSurvivorsError, match=r"No start has a finite likelihood.*column 'y'"):
        ov.optimize(negative, seed=1)
    with pytest.raises(ov.NoSurvivorsError, match="The start fails at the observation"):
        ov.optimize(negative, start={"a": -1.5})
