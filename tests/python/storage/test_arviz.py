"""ArviZ finds each value beside its own predictions and its own log likelihood."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from given_results import RAMP, SD, T, Y, ramp_posterior, result_at

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning:arviz")
COUNTS = np.array([1, np.nan, 2, 3, np.nan, 6])
SIDES = np.array([0, 0, 0, -1, 0, 0])
SLOPES = stats.norm(*ramp_posterior()).ppf(np.random.default_rng(0).permutation(4000) / 4001 + 1e-4)


def result_of(name="level", error=None):
    data = ov.Data(T, {name: Y, "n": COUNTS}, censored={"n": SIDES})
    observe = {name: ov.Normal("x", SD), "n": ov.Poisson("x")}
    problem = ov.Problem(RAMP, data, observe, {"a": "normal(0, 2)"}, ov.Solver("heun", step=1))
    return result_at(problem, error or ov.NoError(), a=SLOPES.copy())


def exact():
    x = np.outer(SLOPES, T)
    counts = np.where(SIDES, stats.poisson.logcdf(COUNTS, x), stats.poisson.logpmf(COUNTS, x))
    return stats.norm.logpdf(Y, x, SD), np.nan_to_num(counts)


def loo_pit(opened, name):
    if arviz.__version__.startswith("0."):
        return np.asarray(arviz.loo_pit(opened, y=name))
    return arviz.loo_pit(opened, var_names=name)[name].values


@pytest.mark.parametrize("error", [ov.NoError(), ov.KalmanError(1.0)])
def test_each_column_has_its_own_log_likelihood_and_y_stays_the_rows(error):
    opened, (level, n) = result_of(error=error).to_arviz(), exact()
    for name, expected in {"level": level, "n": n, "y": level + n}.items():
        np.testing.assert_allclose(opened.log_likelihood[name][0], expected, atol=1e-8)
    assert list(opened.log_likelihood.data_vars) == ["y"]


def test_a_column_called_y_is_by_itself_only_on_request():
    result, (level, n) = result_of("y"), exact()
    np.testing.assert_allclose(result.to_arviz().log_likelihood["y"][0], level + n)
    np.testing.assert_allclose(result.to_arviz(by_column=True).log_likelihood["y"][0], level)


def test_by_column_leaves_out_what_is_missing():
    opened, seen = result_of().to_arviz(by_column=True), ~np.isnan(COUNTS)
    counts = opened.observed_data["n"]
    np.testing.assert_array_equal(
        [counts, counts["n_t"], counts["n_censored"]], [COUNTS[seen], T[seen], SIDES[seen]]
    )
    np.testing.assert_allclose(opened.log_likelihood["n"][0], exact()[1][:, seen])
    means = opened.posterior_predictive["n"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, SLOPES.mean() * T[seen], atol=0.15)
    assert loo_pit(opened, "n").shape == (4,)


@pytest.mark.parametrize("by_column", [False, True])
def test_loo_and_loo_pit_are_those_of_leaving_each_value_out(by_column):
    """The draws are the posterior given `level` alone, which has a closed form without any row."""
    variances = 1 / (1 / 2**2 + (T @ T - T**2) / SD**2)
    left_out = stats.norm(
        variances * (T @ Y - T * Y) / SD**2 * T, np.sqrt(variances * T**2 + SD**2)
    )
    opened = result_of().to_arviz(by_column=by_column)
    np.testing.assert_allclose(loo_pit(opened, "level"), left_out.cdf(Y), atol=0.03)
    found = arviz.loo(opened, var_name="level")
    elpd = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    assert elpd == pytest.approx(left_out.logpdf(Y).sum(), abs=0.05)


def test_values_with_correlated_noise_keep_their_rows_log_likelihood():
    cov, data = [[1, 0.5], [0.5, 1]], ov.Data(T, {"u": Y, "v": Y + 1})
    observe = ov.LinearGaussian([[1], [1]], cov)
    problem = ov.Problem(RAMP, data, observe, {"a": "normal(0, 2)"}, ov.Solver("heun", step=1))
    opened = result_at(problem, ov.NoError(), a=[0.8]).to_arviz(by_column=True)
    expected = stats.multivariate_normal(cov=cov).logpdf(np.c_[Y, Y + 1] - 0.8 * T[:, None])
    np.testing.assert_allclose(opened.log_likelihood["v"][0, 0], expected)


def test_a_change_to_the_arrays_leaves_the_result_untouched():
    result = result_of()
    opened, before = result.to_arviz(), result.to_arviz()
    groups = ("posterior", "observed_data", "posterior_predictive", "log_likelihood")
    for group in groups:
        for each in opened[group].data_vars.values():
            each.values[...] = 7
    after = result.to_arviz()
    np.testing.assert_array_equal(result.draws["a"], SLOPES)
    assert all(after[group].identical(before[group]) for group in groups)
