"""Unknowns that only the observations read, against NumPy's and SciPy's least squares."""

import numpy as np
import pytest
from scipy import optimize, stats

import odevar as ov

CHAIN = ov.Model(
    {"A": "-k1 * A", "B": "k1 * A - k2 * B", "C": "k2 * B"}, {"A": 1.0, "B": 0.0, "C": 0.0}
)
DECAY = ov.Model({"x": "-k * x"}, {"x": 1.0})
T = np.linspace(0.25, 5, 20)


def amounts(k1, k2, t):
    a, b = np.exp(-k1 * t), k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))
    return np.c_[a, b, 1 - a - b]


def spectra(times, wavelengths, prior):
    t, w = np.linspace(0.1, 10, times), np.linspace(0, 1, wavelengths)
    heights = np.array([np.exp(-(((w - centre) / 0.2) ** 2)) for centre in (0.2, 0.5, 0.8)])
    y = amounts(1.2, 0.3, t) @ heights + np.random.default_rng(0).normal(0, 0.01, (times, w.size))
    # The rates could change places, were their priors to allow it.
    params = {"k1": "loguniform(0.6, 100)", "k2": "loguniform(0.01, 0.6)", "s": "uniform(0, 1)"}
    params |= {f"e{state}{j}": prior for j in range(w.size) for state in "ABC"}
    families = {f"y{j}": ov.Normal(f"eA{j}*A + eB{j}*B + eC{j}*C", "s") for j in range(w.size)}
    return (
        ov.Problem(CHAIN, ov.Data(t, dict(zip(families, y.T, strict=True))), families, params),
        t,
        y,
    )


def test_six_hundred_linear_unknowns_have_the_values_and_errors_of_least_squares():
    problem, t, y = spectra(100, 200, "uniform(-5, 5)")
    best = ov.optimize(problem, seed=1, threads=1)

    def heights(rates):
        return np.linalg.lstsq(amounts(*rates, t), y)[0]

    fit = optimize.least_squares(lambda k: (amounts(*k, t) @ heights(k) - y).ravel(), [1, 0.2])
    s = np.sqrt(2 * fit.cost / y.size)
    found = np.array(list(best.params.values()))
    np.testing.assert_allclose(found[:3], [*fit.x, s], rtol=1e-5)
    np.testing.assert_allclose(found[3:], heights(fit.x).T.ravel(), atol=1e-4)
    covariance = s**2 * np.linalg.inv(fit.jac.T @ fit.jac)
    # A height varies by itself, and as it makes up for the rates.
    design = amounts(*fit.x, t)
    response = np.array([(heights(fit.x + h) - heights(fit.x)).T.ravel() for h in 1e-6 * np.eye(2)])
    variances = np.tile(s**2 * np.diag(np.linalg.inv(design.T @ design)), y.shape[1])
    variances += np.einsum("ai,ab,bi->i", response, covariance, response) / 1e-12
    sd = np.array(list(best.sd.values()))
    np.testing.assert_allclose(sd[:2], np.sqrt(np.diag(covariance)), rtol=0.01)
    np.testing.assert_allclose(sd[3:], np.sqrt(variances), rtol=0.01)


def test_linear_unknowns_keep_within_their_bounds():
    problem, t, y = spectra(30, 8, "uniform(0, 5)")
    best = ov.optimize(problem, seed=1, starts=8)

    def fits(rates):
        return [optimize.nnls(amounts(*rates, t), column) for column in y.T]

    rates = optimize.minimize(
        lambda k: sum(norm**2 for _, norm in fits(k)),
        [1.2, 0.3],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-14},
    ).x
    heights = np.concatenate([each for each, _ in fits(rates)])
    found = np.array(list(best.params.values()))
    assert np.any(heights == 0)
    np.testing.assert_array_equal(found[3:] == 0, heights == 0)
    np.testing.assert_allclose([*found[:2], *found[3:]], [*rates, *heights], atol=2e-4)


CASES = {
    "a scale and an offset under a logarithm": (
        ov.LogNormal("a * x + b", "s"),
        lambda x, a, b, s: stats.lognorm(s, scale=a * x + b),
        0.05,
    ),
    "noise that grows with the scaled mean": (
        ov.Normal("a * x", "b + s * a * x"),
        lambda x, a, b, s: stats.norm(a * x, b + s * a * x),
        0.1,
    ),
    "a scale of a sum": (
        ov.Normal("a * (x + b)", "s"),
        lambda x, a, b, s: stats.norm(a * (x + b), s),
        1.0,
    ),
}


@pytest.mark.parametrize("objective", ["likelihood", "posterior"])
@pytest.mark.parametrize("case", CASES)
def test_scales_offsets_and_noise_levels_end_where_scipy_does(case, objective):
    family, law, s = CASES[case]
    t, truth = np.linspace(0.05, 6, 120), np.array([0.7, 50, 0.8, s])
    y = law(np.exp(-0.7 * t), *truth[1:]).rvs(random_state=3)
    priors = {"k": stats.lognorm(1), "a": stats.lognorm(2), "b": stats.gamma(2), "s": stats.expon()}
    problem = ov.Problem(DECAY, ov.Data(t, {"y": y}), {"y": family}, priors)
    best = ov.optimize(problem, seed=1, starts=8, objective=objective)

    def log_likelihood(p):
        return law(np.exp(-p[0] * t), *p[1:]).logpdf(y).sum()

    def height(p):
        log_prior = sum(
            prior.logpdf(value) for prior, value in zip(priors.values(), p, strict=True)
        )
        return log_likelihood(p) + (objective == "posterior") * log_prior

    peak = np.exp(optimize.minimize(lambda u: -height(np.exp(u)), np.log(truth)).x)
    found = np.array(list(best.params.values()))
    np.testing.assert_allclose(found, peak, rtol=1e-3)
    assert best.log_likelihood == pytest.approx(log_likelihood(found), abs=1e-4)
    assert best.heights[0] == pytest.approx(height(found), abs=1e-4)


def test_the_profile_of_a_linear_unknown_holds_it():
    y = 2 * np.exp(-0.7 * T) + 0.3 + np.random.default_rng(1).normal(0, 0.05, T.size)
    params = {"k": "uniform(0, 10)", "a": "uniform(0, 10)", "b": "uniform(-5, 5)"}
    problem = ov.Problem(DECAY, ov.Data(T, {"y": y}), {"y": ov.Normal("a * x + b", 0.05)}, params)
    profile = ov.optimize(problem, seed=1, starts=8).profile("a")

    def best_with(a):
        fit = optimize.least_squares(lambda p: a * np.exp(-p[0] * T) + p[1] - y, [0.7, 0.3])
        return stats.norm(0, 0.05).logpdf(fit.fun).sum()

    assert profile.fall.max() > 2
    expected = [best_with(a) for a in profile.values]
    np.testing.assert_allclose(profile.log_likelihood, expected, atol=5e-3)


def test_rates_of_separate_branches_get_their_own_errors():
    model = ov.Model({"x": "-k * x", "u": "x - p * u", "v": "x - q * v"}, {"x": 1, "u": 0, "v": 0})

    def curves(rates):
        k, *own = rates
        return np.concatenate([(np.exp(-k * T) - np.exp(-r * T)) / (r - k) for r in own])

    y = curves([1.5, 0.2, 0.6]) + np.random.default_rng(1).normal(0, 0.01, 2 * T.size)
    data = ov.Data(T, dict(zip("uv", np.split(y, 2), strict=True)))
    families = {name: ov.Normal(name, 0.01) for name in "uv"}
    params = dict.fromkeys("kpq", "uniform(0, 5)")
    best = ov.optimize(ov.Problem(model, data, families, params), seed=1, starts=8)
    fit = optimize.least_squares(lambda rates: (curves(rates) - y) / 0.01, [1.5, 0.2, 0.6])
    np.testing.assert_allclose(list(best.params.values()), fit.x, rtol=1e-4)
    sd = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    np.testing.assert_allclose(list(best.sd.values()), sd, rtol=1e-3)
