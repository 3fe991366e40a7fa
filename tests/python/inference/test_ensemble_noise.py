"""The noise that EnsembleError adds, in forecasts, across zero and past a sensor's limit."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, signal, special, stats

import odevar as ov
from odevar.engine.engine import Engine

KEPT = np.exp(-0.3)  # of x' = -0.3 x, in a unit of time
T = np.arange(1.0, 101)
SERIES = signal.lfilter([0.45], [1, -KEPT], np.random.default_rng(1).normal(size=len(T)))


def autoregression(x0=0.0, t=T, y=SERIES):
    model = ov.Model({"x": "-k * x"}, {"x": x0})
    observe, params = {"y": ov.Normal("x", 0.05)}, {"k": stats.uniform(0.05, 1)}
    return ov.Problem(model, ov.Data(t, {"y": y}), observe, params)


def paths(t, y, noise, draws=6000):
    """As (times, draws), at k = 0.3. A value of NaN is missing."""
    spec = autoregression(t=t, y=np.zeros(len(t))).spec
    experiment = dataclasses.replace(spec.experiments[0], values=np.array(y)[:, None])
    engine = Engine(dataclasses.replace(spec, experiments=(experiment,)), 1)
    error, solver = ov.EnsembleError(2, noise).spec(), ov.Solver("rk4", step=0.5)
    return engine.trajectories(np.full((1, draws), 0.3), solver, error, 1)[0][:, 0]


@pytest.mark.filterwarnings("ignore:The model follows the data only with much added noise")
@pytest.mark.parametrize("x0", [0.0, 0.01])
def test_the_fitted_noise_is_that_of_the_series_and_forecasts_carry_it(x0):
    result = ov.fit(autoregression(x0), ov.EnsembleError(), particles=256, seed=1, threads=1)
    steps = SERIES[1:] - KEPT * SERIES[:-1]
    assert np.sqrt(result.error_draws["noise"]).mean() == pytest.approx(steps.std(), rel=0.08)
    next_step, far = result.predict([101, 140], draws=1000, threads=1).x[:, :, 0].std(axis=0)
    assert next_step == pytest.approx(steps.std(), rel=0.12)
    assert far == pytest.approx(SERIES.std(), rel=0.25)


@pytest.mark.parametrize("between", [[], [3.25, 3.5, 4.5, 6.1]])
def test_a_forecast_does_not_depend_on_the_other_times_asked_for(between):
    t = np.sort([1, 2, 3, 4, 5.5, 30, *between])
    x = paths(t, np.where(t <= 3, 0.5, np.nan), noise=0.2)[np.isin(t, [3, 4, 5.5, 30])]
    one = KEPT**2 * x[0].var() + 0.2
    expected = [one, KEPT * (KEPT**2 * one + 0.2) + 0.1, 0.2 / (1 - KEPT**2)]
    np.testing.assert_allclose(x[1:].var(axis=1), expected, rtol=0.07)  # four standard errors


def test_between_rows_of_data_the_noise_is_a_brownian_bridge():
    first, middle, last = paths([1.0, 1.5, 3.0], [0.0, np.nan, 1.0], noise=0.2)
    rest = middle - KEPT**0.5 * first - 0.25 * (last - KEPT**2 * first)
    assert rest.mean() == pytest.approx(0, abs=0.015)
    assert rest.var() == pytest.approx(0.2 * 0.5 * 1.5 / 2, rel=0.07)


def test_an_experiment_with_no_data_has_the_noise_too():
    x = paths([4.0], [np.nan], noise=0.2, draws=2000)
    assert x.var() == pytest.approx(0.2 * (1 - KEPT**8) / 0.6, rel=0.13)


@pytest.mark.parametrize("c", [0.0, -3.0, 100.0])
def test_zero_is_no_boundary_for_a_linear_state(c):
    t, y = np.array([1.0, 2, 3]), np.array([2.0, 0, -1])
    loadings = np.tril(np.exp(-np.subtract.outer(t, [0, 2, 3])))
    exact = stats.multivariate_normal(5 * np.exp(-t), 0.5 * loadings @ loadings.T + np.eye(3) / 100)
    model = ov.Model({"x": f"-(x - ({c}))"}, {"x": 5 + c})
    problem = ov.Problem(model, ov.Data(t, {"y": c + y}), {"y": ov.Normal("x", 0.1)}, {})
    found = ov.log_likelihood(problem, {}, ov.EnsembleError(noise=0.5))[0]
    assert found == pytest.approx(exact.logpdf(y), abs=1e-5)


@pytest.mark.parametrize("is_random", [False, True], ids=["ensemble", "white noise"])
@pytest.mark.parametrize(
    ("mean", "h", "y", "tolerance"),
    [
        ("min(x, 10)", lambda x: np.minimum(x, 10), 9.5, 0.1),
        ("min(x, 10)", lambda x: np.minimum(x, 10), 10.0, 0.1),
        ("max(x, 14)", lambda x: np.maximum(x, 14), 15.0, 0.5),
        ("x * x / 10", lambda x: x * x / 10, 13.0, 0.01),
        ("20 * x / (9 + x)", lambda x: 20 * x / (9 + x), 10.5, 0.01),
    ],
)
def test_a_curved_column_has_the_density_that_quadrature_gives(is_random, mean, h, y, tolerance):
    # Either way, x(1) is normal with a mean of 11 and an sd of 0.6.
    rate, noise = ("1 + 0.6 * xi", {"xi": "white"}) if is_random else ("1", None)
    model = ov.Model({"x": rate}, {"x": 10.0}, noise=noise)
    problem = ov.Problem(model, ov.Data([1.0], {"y": [y]}), {"y": ov.Normal(mean, 0.05)}, {})
    error = ov.KalmanError() if is_random else ov.EnsembleError(noise=0.36)
    x = np.linspace(5, 17, 6001)
    exact = integrate.trapezoid(stats.norm(11, 0.6).pdf(x) * stats.norm(h(x), 0.05).pdf(y), x)
    assert ov.log_likelihood(problem, {}, error)[0] == pytest.approx(np.log(exact), abs=tolerance)


@pytest.mark.parametrize("is_random", [False, True], ids=["ensemble", "white noise"])
@pytest.mark.parametrize(("drift", "tolerance"), [(0.02, 4), (0.05, 4), (0.1, 12)])
@pytest.mark.parametrize("other_sd", [None, 1.0], ids=["alone", "beside another column"])
def test_values_that_leave_a_limit_against_the_drift_have_a_grid_filters_likelihood(
    is_random, drift, tolerance, other_sd
):
    # At the largest drift the state comes back from 20 sds away, where the filter's parts are few.
    sd, step_sd, start = 0.02, 0.04, 9.8
    y = np.r_[start + drift, np.full(20, 10.0), 10 - 0.03 * np.arange(1, 16)]
    x = np.linspace(9, 13, 201)
    moves = stats.norm.logpdf(x[:, None], x + drift, step_sd) + np.log(x[1] - x[0])
    logs = stats.norm.logpdf(x, start + drift, step_sd) + np.log(x[1] - x[0])
    for row, value in enumerate(y):
        logs = special.logsumexp(moves + logs, axis=1) if row else logs
        logs += stats.norm.logpdf(value, np.minimum(x, 10), sd)
        logs += stats.norm.logpdf(10.2, x, other_sd) if other_sd else 0
    rate, noise = (f"{drift} + {step_sd} * xi", {"xi": "white"}) if is_random else (drift, None)
    values, observe = {"y": y}, {"y": ov.Normal("min(x, 10)", sd)}
    if other_sd:
        values["z"], observe["z"] = np.full(len(y), 10.2), ov.Normal("x", other_sd)
    model = ov.Model({"x": str(rate)}, {"x": start}, noise=noise)
    problem = ov.Problem(model, ov.Data(1.0 + np.arange(len(y)), values), observe, {})
    error = ov.KalmanError() if is_random else ov.EnsembleError(noise=step_sd**2)
    assert ov.log_likelihood(problem, {}, error)[0] == pytest.approx(
        special.logsumexp(logs), abs=tolerance
    )
