"""Gradients against closed forms, differentiated by a complex step or by SciPy's densities."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.integrate import solve_ivp

import odevar as ov
from gradients import ANY, T, Y, check, differenced, model_of, normal_slopes, problem_of


@pytest.mark.parametrize("method", [None, "bosh3", "rosenbrock"])
def test_a_nonlinear_model_that_reads_the_time(method):
    at = {"k": 0.7, "w": 2.3, "a": 1.9, "s": 0.8}
    model = model_of({"x": "-k * (1 + cos(w * t)) * x^2"}, {"x": "exp(log(a))"})
    problem = problem_of(model, at, "s * x", solver=ov.Solver(method))
    exact = lambda k, w, a, s: s / (1 / a + k * (T + np.sin(w * T) / w))  # noqa: E731
    check(problem, at, normal_slopes(exact, at))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 1e5]))
def test_random_linear_networks_stiff_or_not(seed, fastest):
    rng = np.random.default_rng(seed)
    links = [
        (i, j) for i in range(4) for j in range(4) if (i != j and rng.random() < 0.5) or j == i + 1
    ]
    at = {f"k{i}{j}": rng.uniform(0.2, 2) * (fastest if i == 1 else 1) for i, j in links}
    rates = dict.fromkeys(range(4), "0")
    for i, j in links:
        rates[i] += f" - k{i}{j} * x{i}"
        rates[j] += f" + k{i}{j} * x{i}"
    model = model_of({f"x{i}": rates[i] for i in rates}, {f"x{i}": 2.0 * (i == 0) for i in rates})

    def exact(**k):
        matrix = np.zeros((4, 4), type(sum(k.values())))
        for i, j in links:
            matrix[[i, j], i] += np.array([-1, 1]) * k[f"k{i}{j}"]
        return np.array([linalg.expm(matrix * t)[[0, 2], 0] @ [2, 1] for t in T])

    solver = ov.Solver("rosenbrock" if fastest > 1 else None)
    problem = problem_of(model, at, "x0 + x2 / 2", solver=solver)
    check(problem, at, normal_slopes(exact, at), rtol=1e-5)


@pytest.mark.parametrize("method", ["euler", "rk4", "dopri5", "rosenbrock"])
def test_with_a_coarse_fixed_step_it_is_the_slope_of_the_likelihood_as_computed(method):
    at = {"k": 0.7, "dose": 0.6, "w": 1.2}
    events = [ov.Event(1.3, add={"x": "dose * x"})]
    model = model_of({"x": "-k * x^2 * (2 + sin(w * t))"}, {"x": 1.5}, events=events)
    problem = problem_of(model, at, solver=ov.Solver(method, step=0.25))
    expected = differenced(lambda **p: ov.log_likelihood(problem, p)[0], at)
    check(problem, at, expected)


def test_steady_states_before_and_after():
    at, t = {"k": 0.7, "basal": 1.3, "u": 0.2}, np.array([*T[:-1], np.inf])
    model = model_of({"x": "basal + feed - k * x"}, {"x": 0.1}, define={"feed": "u"})

    def exact(k, basal, u):
        return (basal + u * np.append(1 - np.exp(-k * T[:-1]), 1)) / k

    problem = problem_of(model, at, t=t, equilibrate={"feed": 0})
    check(problem, at, normal_slopes(exact, at))


@pytest.mark.parametrize("last", [3.1, np.inf])
def test_a_state_that_happens_to_rest_still_has_slopes_that_move(last):
    at, t = {"k": 6.0, "u": 6.0}, np.array([*T[:-1], last])
    exact = lambda k, u: u / k + (1 - u / k) * np.exp(-k * np.minimum(t, 100))  # noqa: E731
    problem = problem_of(model_of({"x": "u - k * x"}, {"x": 1}), at, t=t)
    check(problem, at, normal_slopes(exact, at))


def test_a_term_that_a_zero_switches_off():
    at = {"a": 0.0, "b": 0.3}
    problem = problem_of(model_of({"x": "a * cos(20 * t) + b"}, {"x": 1}), at)
    exact = lambda a, b: 1 + a * np.sin(20 * T) / 20 + b * T  # noqa: E731
    check(problem, at, normal_slopes(exact, at), rtol=1e-5)


def test_an_unknown_power_of_a_state_that_starts_at_zero():
    at = {"n": 2.5, "v": 0.4}
    problem = problem_of(model_of({"c": "v", "x": "c^n"}, {"c": 0, "x": 0}), at)
    exact = lambda n, v: v**n * T ** (n + 1) / (n + 1)  # noqa: E731
    check(problem, at, normal_slopes(exact, at))


COUNTS = np.array([7.0, 5, 2, 3, 0])
FAMILIES = {
    "Normal": (("x", "s * x"), Y, lambda m, s: stats.norm(m, s * m)),
    "LogNormal": (("x", "s"), Y, lambda m, s: stats.lognorm(s, scale=m)),
    "StudentT": (("x", "s", "9 * s"), Y, lambda m, s: stats.t(9 * s, m, s)),
    "Poisson": (("x / s",), COUNTS, lambda m, s: stats.poisson(m / s)),
    "NegativeBinomial": (("x", "s"), COUNTS, lambda m, s: stats.nbinom(s, s / (s + m))),
    "Laplace": (("x", "s"), Y, lambda m, s: stats.laplace(m, s)),
    "LogLaplace": (("x", "s"), Y, lambda m, s: stats.loglaplace(1 / s, scale=m)),
    "Binomial": ((9, "s * x"), COUNTS, lambda m, s: stats.binom(9, s * m)),
}


@pytest.mark.parametrize("censored", [0, -1, 1])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(family, censored):
    arguments, y, distribution = FAMILIES[family]
    at, flags = {"k": 0.7, "s": 0.4}, np.array([1, 1, 0, 1, 0]) * censored
    data = ov.Data(T, {"y": y}, censored={"y": flags})
    observe = {"y": getattr(ov, family)(*arguments)}
    problem = ov.Problem(model_of({"x": "-k * x"}, {"x": 2}), data, observe, dict.fromkeys(at, ANY))

    def exact(k, s):
        law = distribution(2 * np.exp(-k * T), s)
        density = law.logpmf(y) if y is COUNTS else law.logpdf(y)
        tail = law.logcdf(y) if censored < 0 else law.logsf(y - (y is COUNTS))
        return np.where(flags, tail, density).sum()

    check(problem, at, differenced(exact, at))


def test_correlated_noise_and_experiments_with_their_own_unknowns():
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])
    data = ov.Data(T, {"p": Y, "q": Y[::-1]})
    problem = ov.Problem(
        ov.Model({"x": "-k * x", "z": "k * x"}, {"x": "a", "z": 0}),
        {"u": ov.Experiment(data), "v": ov.Experiment(data)},
        ov.LinearGaussian(np.eye(2), covariance),
        {"k": ANY, "a": ANY},
        own=["a"],
    )

    def exact(k, **starts):
        means = [np.c_[np.exp(-k * T), 1 - np.exp(-k * T)] * a for a in starts.values()]
        law = stats.multivariate_normal(cov=covariance)
        return sum(law.logpdf(np.c_[Y, Y[::-1]] - mean).sum() for mean in means)

    at = {"k": 0.7, "a[u]": 1.8, "a[v]": 1.1}
    check(problem, at, differenced(exact, at))


def test_under_kalman_error_it_is_the_slope_of_that_likelihood():
    at, error = {"k": 1.7, "a": 1.9}, ov.KalmanError(scale=3)
    model = ov.Model({"x": "-k * x^2"}, {"x": "a"})
    coarse = problem_of(model, at, solver=ov.Solver("euler", step=0.25))
    expected = differenced(lambda **p: ov.log_likelihood(coarse, p, error)[0], at)
    assert abs(expected["k"] - ov.gradient(coarse, at)["k"][0]) > 1
    check(coarse, at, expected, error=error, is_exact=False)
    exact = normal_slopes(lambda k, a: 1 / (1 / a + k * T), at)
    check(problem_of(model, at), at, exact, error=error, is_exact=False)


@pytest.mark.parametrize("error", [ov.NoError(), ov.KalmanError()])
def test_batches_broadcast_and_mark_failures_whatever_the_threads(error):
    model = ov.Model({"x": "-k * x^2"}, {"x": "a"})
    problem = ov.Problem(
        model, ov.Data(T, {"y": Y}), {"y": ov.Normal("x", 0.1)}, {"k": ANY, "a": 2}
    )
    params = {"k": np.linspace(-1, 2, 40)[:, None], "a": [1.0, 2.0]}
    slopes = ov.gradient(problem, params, error, threads=1)
    explodes = 1 / np.array(params["a"]) + params["k"] * T[-1] < 0
    assert np.array_equal(np.isnan(slopes["a"]), explodes)
    np.testing.assert_equal(ov.gradient(problem, params, error, threads=3), slopes)
    alone = ov.gradient(problem, {"k": 2, "a": 1}, error)
    assert (alone["k"][0], alone["a"][0]) == (slopes["k"][-1, 0], slopes["a"][-1, 0])


def test_a_stiff_model_with_no_method_falls_back_on_the_implicit_one():
    at = {"k": 0.7, "fast": 1e6}
    problem = problem_of(ov.Model({"c": "-k * c", "x": "fast * (c - x)"}, {"c": 2, "x": 0}), at)
    exact = lambda k, fast: 2 * fast / (fast - k) * np.exp(-k * T)  # noqa: E731
    check(problem, at, normal_slopes(exact, at))


def test_a_random_likelihood_is_refused_by_name():
    problem = problem_of(ov.Model({"x": "-k * x"}, {"x": 1}), ["k"])
    with pytest.raises(ov.InputError, match="gradient cannot take MarkovError"):
        ov.gradient(problem, {"k": 1}, ov.MarkovError(10, 0.1))


@pytest.mark.parametrize("method", [None, "dopri5", "rosenbrock"])
def test_steps_that_stability_limits_do_not_amplify_the_slopes(method):
    def with_sensitivities(_, u):
        x, v, dx, dv = u
        return v, 100 * (1 - x**2) * v - x, dv, (1 - x**2) * (v + 100 * dv) - (200 * x * v + 1) * dx

    x, _, dx, _ = solve_ivp(with_sensitivities, (0, 10), [2, 0, 0, 0], "Radau", rtol=1e-9).y[:, -1]
    model = model_of({"x": "v", "v": "mu * (1 - x^2) * v - x"}, {"x": 2, "v": 0})
    problem = problem_of(model, ["mu"], t=[10], y=[1], solver=ov.Solver(method))
    assert (1 - x) * dx / 0.01 == pytest.approx(-0.0658, abs=1e-4)
    check(problem, {"mu": 100}, {"mu": (1 - x) * dx / 0.01}, rtol=1e-4)


def test_an_oscillator_at_rest_has_slopes_that_swing():
    at = {"push": 0.0, "w": 40.0}
    model = model_of({"x": "v", "v": "push - w^2 * x"}, {"x": 0, "v": 0})
    exact = lambda push, w: push * (1 - np.cos(w * T)) / w**2  # noqa: E731
    check(problem_of(model, at), at, normal_slopes(exact, at), rtol=1e-3)


def test_a_branch_that_is_not_taken_may_be_nan():
    at = {"k": 0.7, "c": -1.0}
    model = model_of({"x": "-k * x + where(c > 0, x * log(c * x), 0)"}, {"x": 2})
    exact = lambda k, c: 2 * np.exp(-k * T)  # noqa: E731
    check(problem_of(model, at), at, normal_slopes(exact, at))


def test_a_steady_state_keeps_the_total_that_its_path_gave_it():
    at, t = {"on": 0.7, "off": 0.2, "a": 1.9}, np.full(5, np.inf)
    model = model_of({"x": "off * z - on * x", "z": "on * x - off * z"}, {"x": "a", "z": 0})
    exact = lambda on, off, a: a * off / (on + off)  # noqa: E731
    check(problem_of(model, at, t=t), at, normal_slopes(exact, at))

    # Here the path itself decides: two sinks share what is there.
    model = model_of({"z": "-(on + off) * z", "x": "off * z"}, {"z": "a", "x": 0})
    check(problem_of(model, at, t=t), at, normal_slopes(exact, at))


def test_experiments_that_share_a_steady_state_each_add_to_its_slopes():
    at = {"k": 0.7, "basal": 1.3}
    model = model_of({"x": "basal + feed - k * x"}, {"x": 0.1})
    data = ov.Data(T, {"y": Y})
    feeds = {"low": 0.2, "high": 0.9}
    experiments = {
        name: ov.Experiment(data, params={"feed": feed}, equilibrate={"feed": 0})
        for name, feed in feeds.items()
    }
    problem = ov.Problem(model, experiments, {"y": ov.Normal("x", 0.1)}, dict.fromkeys(at, ANY))
    exact = lambda k, basal: (basal + np.outer([0.2, 0.9], 1 - np.exp(-k * T))) / k  # noqa: E731
    check(problem, at, normal_slopes(exact, at))


def test_a_rate_that_is_singular_at_an_unknown_time_takes_differences_and_says_so():
    at = {"b": 0.5, "onset": 0.6}
    model = model_of({"x": "where(t > onset, b * (t - onset)^(b - 1), 0)"}, {"x": 0})
    exact = lambda b, onset: (T > 0.6) * (T + (T < 0.6) - onset) ** b  # noqa: E731
    check(problem_of(model, at), at, normal_slopes(exact, at), rtol=1e-2, is_exact=False)


def test_a_column_that_a_row_lacks_may_have_no_value_there():
    at = {"k": 0.7, "s": 0.8}
    data = ov.Data(T, {"y": Y, "other": np.full(5, np.nan)})
    observe = {"y": ov.Normal("s * x", 0.1), "other": ov.Normal("x * gain + log(-s * x)", 0.1)}
    model = model_of({"x": "-k * x"}, {"x": 2}, define={"gain": "log(-1)"})
    problem = ov.Problem(model, data, observe, dict.fromkeys(at, ANY))
    check(problem, at, normal_slopes(lambda k, s: 2 * s * np.exp(-k * T), at))


def test_slopes_that_need_more_steps_than_are_allowed_say_so():
    model = ov.Model({"x": "a * cos(2000 * t)"}, {"x": 1})
    problem = problem_of(model, ["a"], solver=ov.Solver("dopri5", rtol=1e-8, max_steps=200))
    found = ov.gradient(problem, {"a": 0})
    assert np.isfinite(ov.log_likelihood(problem, {"a": 0})[0])
    assert np.isnan(found["a"][0])
    assert "raise max_steps" in found.notes[0]
