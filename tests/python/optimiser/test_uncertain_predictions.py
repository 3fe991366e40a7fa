"""Bands that hold the parameters' uncertainty."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from optimum_problems import T, Y, best_of, level, oral, oral_curve, twins

WIDE = stats.loguniform(1e-3, 1e3)


def line(prior):
    model = ov.Model({"x": "b"}, {"x": "a"})
    return ov.Problem(
        model, ov.Data(T, {"y": Y}), {"y": ov.Normal("x", 0.3)}, {"a": prior, "b": prior}
    )


def draws(best, name):
    return best.predict([1], uncertain=True, draws=2000, threads=1)[name][:, 0]


@pytest.mark.parametrize("objective", ["likelihood", "posterior"])
def test_a_straight_line_has_the_bands_of_linear_regression(objective):
    best = best_of(line(stats.norm(0, 0.2)), objective=objective, starts=4)
    design, ahead = np.vander(T, 2), np.vander([0, 2, 10], 2)
    precision = design.T @ design / 0.3**2 + (objective == "posterior") * np.eye(2) / 0.2**2
    mean = ahead @ np.linalg.solve(precision, design.T @ Y / 0.3**2)
    sd = np.sqrt(np.diag(ahead @ np.linalg.solve(precision, ahead.T)))
    prediction = best.predict([0, 2, 10], uncertain=True, draws=2000, threads=1)
    np.testing.assert_array_less(abs(prediction["x"].mean(axis=0) - mean), 0.15 * sd)
    np.testing.assert_allclose(prediction["x"].std(axis=0), sd, rtol=0.08)
    np.testing.assert_allclose(prediction.observations["y"].std(axis=0), np.hypot(sd, 0.3), 0.08)
    assert np.ptp(best.predict([10])["x"]) == 0


def test_draws_stay_inside_a_bound_that_the_best_fit_is_on():
    values = draws(best_of(level("a", a=stats.uniform(2.05, 1))), "a")
    exact = stats.truncnorm(1, np.inf, 2, 0.05)
    assert values.min() >= 2.05 and stats.kstest(values, exact.cdf).statistic < 0.06


def test_a_ridge_leaves_the_product_sharp_and_its_factors_as_wide_as_the_priors_allow():
    best = best_of(level("a * b", {"ab": "a * b"}, a=WIDE, b=stats.loguniform(0.1, 10)))
    assert draws(best, "ab").std() == pytest.approx(0.05, rel=0.1)
    assert stats.kstest(draws(best, "b"), stats.loguniform(0.1, 10).cdf).statistic < 0.08


def test_a_curved_ridge_is_followed_all_the_way_round():
    best = best_of(level("a^2 + b^2", a=stats.uniform(-3, 6), b=stats.uniform(-3, 6)))
    a, b = draws(best, "a"), draws(best, "b")
    assert np.std(a**2 + b**2) == pytest.approx(0.05, rel=0.1)
    assert stats.kstest(np.arctan2(a, b), stats.uniform(-np.pi, 2 * np.pi).cdf).statistic < 0.12


def test_an_unknown_with_no_effect_on_the_data_spreads_over_its_prior():
    best = best_of(level("a + 0 * b", a=WIDE, b=stats.uniform(3, 4)))
    assert stats.kstest(draws(best, "b"), stats.uniform(3, 4).cdf).statistic < 0.06


def test_equal_modes_share_the_draws_and_the_plot_shows_them():
    best = best_of(oral())
    prediction = best.predict([2], uncertain=True, threads=1)
    for ka, *rest in twins():
        assert np.mean(abs(prediction["g"] - 100 * np.exp(-2 * ka)) < 4) == pytest.approx(
            0.5, abs=0.06
        )
        assert prediction["c"].mean() == pytest.approx(oral_curve(2, ka, *rest), abs=0.02)

    def height(figure):
        corners = figure.axes[0].collections[0].get_paths()[0].vertices
        return np.ptp(corners[np.isclose(corners[:, 0], 2), 1])

    assert height(best.plot_fit("g")) < 1e-6 and height(best.plot_fit("g", uncertain=True)) > 55


def test_the_draws_do_not_depend_on_the_threads():
    one, two = (
        best_of(line(stats.uniform(-9, 18)), starts=4).predict([9], uncertain=True, threads=threads)
        for threads in (1, 2)
    )
    assert np.array_equal(one.x, two.x)


def test_uncertain_is_true_or_false():
    with pytest.raises(ov.InputError, match="True or False"):
        best_of(level("a", a=WIDE), starts=2).predict(uncertain="no")


def test_a_subject_and_a_new_one_have_the_bands_of_a_normal_hierarchy():
    y = 1 + 0.5 * stats.norm.ppf((np.arange(6) + 0.5) / 6)
    model = ov.Model({"x": "k"}, {"x": 0}, define={"twice": "2 * mu"})
    data, params = [ov.Data([1], {"y": [each]}) for each in y], {"mu": stats.norm(0, 5)}
    params |= {"k": "normal(mu, 0.3)"}
    best = best_of(ov.Problem(model, data, {"y": ov.Normal("x", 0.4)}, params, own=["k"]))
    of_mean, kept = 0.5**2 / 6, 0.3**2 / 0.5**2
    own, new = (
        best.predict([1], experiment=each, uncertain=True, threads=1)["x"]
        for each in (1, ov.Experiment())
    )
    assert own.mean() == pytest.approx(1 + kept * (y[0] - 1), abs=0.04)
    assert own.std() == pytest.approx(np.sqrt(kept * 0.4**2 + (1 - kept) ** 2 * of_mean), rel=0.08)
    assert new.std() == pytest.approx(np.sqrt(0.3**2 + of_mean), rel=0.08)
    half = 2 * 1.96 * np.sqrt(of_mean)
    assert best.profile("twice").interval() == pytest.approx((2 - half, 2 + half), abs=0.01)
