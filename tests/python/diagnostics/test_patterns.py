"""A wrong mechanism shows in short records, and a right one seldom raises the alarm."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from given_results import DECAY
from odevar.engine.diagnostics import residual_checks
from odevar.engine.diagnostics.patterns import clearest_pattern

T = np.linspace(0.2, 6, 15)


def batches(curve):
    rng = np.random.default_rng(0)
    data = [
        ov.Experiment(ov.Data(T, {"y": rng.normal(curve(x0), 0.02)}), x0={"x": x0})
        for x0 in (0.8, 1, 1.2, 1.5)
    ]
    params = {"k": "lognormal(0, 1)", "sd": "halfnormal(1)"}
    return ov.Problem(DECAY, data, {"y": ov.Normal("x", "sd")}, params)


def test_second_order_decay_fitted_as_first_order_in_four_short_batches_warns():
    with pytest.warns(ov.InferenceWarning, match=r"pattern in time, changing sign at \d of 56"):
        ov.fit(batches(lambda x0: x0 / (1 + x0 * T)), particles=1000, seed=1, threads=1)
    right = ov.fit(batches(lambda x0: x0 * np.exp(-T)), particles=1000, seed=1, threads=1)
    assert not right.diagnostics["warnings"]


def layout(experiments, t, columns=1, family=None, values=None):
    names = [f"y{k}" for k in range(columns)]
    data = [ov.Data(t, dict.fromkeys(names, np.ones(len(t)) if values is None else values))]
    observe = dict.fromkeys(names, family or ov.Normal("x", 1))
    return ov.Problem(DECAY, data * experiments, observe, {"k": 1})


@pytest.mark.parametrize(
    ("experiments", "columns", "curve"),
    [
        (1, 6, np.cos(np.linspace(0, np.pi, 8))),  # each column is too short by itself
        (10, 1, np.array([1, -1, -1, 1])),  # too few rows to follow each other, but all alike
        (1, 1, np.resize([1, 0, -1], 60)),  # a short cycle
    ],
)
def test_a_pattern_is_found_across_columns_and_experiments(experiments, columns, curve):
    noise = np.random.default_rng(0).normal(0, 0.2, (experiments * len(curve), columns))
    problem = layout(experiments, np.arange(len(curve)), columns)
    assert clearest_pattern(problem, noise + np.tile(curve, experiments)[:, None]).chance < 1e-4


@pytest.mark.parametrize(
    ("experiments", "t", "columns"),
    [(1, np.arange(12), 1), (4, np.arange(6), 1), (1, np.arange(18) // 3, 2)],
)
def test_independent_residuals_alarm_no_more_often_than_stated(experiments, t, columns):
    rng, problem = np.random.default_rng(0), layout(experiments, t, columns)
    noise = rng.standard_t(3, (300, experiments * len(t), columns))
    alarms = sum(clearest_pattern(problem, each).chance < 0.05 for each in noise)
    assert 0 < alarms <= stats.binom.ppf(0.99, 300, 0.05)


def test_replicates_are_a_pattern_if_they_err_together_but_not_if_listed_by_size():
    noise = np.sort(np.random.default_rng(0).normal(size=(5, 12)), axis=1)
    problem, misfit = layout(1, np.repeat(np.arange(5), 12)), np.array([[2, -2, 0, 2, -1]]).T
    assert clearest_pattern(problem, noise.reshape(-1, 1)).chance > 0.01
    assert clearest_pattern(problem, (noise + misfit).reshape(-1, 1)).chance < 1e-4


def test_experiments_at_one_time_are_ordered_by_the_model_and_not_by_the_table():
    problem, noise = layout(40, [1]), np.sort(np.random.default_rng(0).normal(size=(40, 1)), axis=0)
    assert clearest_pattern(problem, noise, np.ones((40, 1))).chance > 0.01
    doses = np.random.default_rng(1).random((40, 1))
    assert clearest_pattern(problem, np.cos(6 * doses), doses).chance < 1e-4


@pytest.mark.parametrize("is_count", [True, False])
def test_runs_of_zero_counts_or_of_values_near_a_limit_are_no_pattern(is_count):
    rng, means = np.random.default_rng(0), np.geomspace(3, 0.01, 600)
    family = ov.Poisson("x") if is_count else ov.Normal("x", 1, lower_limit=1)
    values = rng.poisson(means) if is_count else rng.normal(means)
    forecasts = np.ones((600, 3, 1, 1))
    forecasts[:, 0, 0, 0] = means
    problem = layout(1, np.arange(600), 1, family, values)
    assert not residual_checks.check_residuals(problem, forecasts)[1]
