"""Separate optima, and profiles through modes, jumps, bounds and named quantities."""

import numpy as np
import pytest
from scipy import optimize, stats

import odevar as ov
from optimum_problems import ORAL_T, ORAL_Y, T, Y, best_of, decay, level, oral, oral_curve, twins

WIDE = stats.loguniform(1e-3, 1e3)
LIMIT = stats.chi2.ppf(0.95, 1) / 2


@pytest.fixture(scope="module")
def twin():
    return best_of(oral())


def test_twin_optima_are_both_named(twin):
    found = sorted([*mode.params.values()] for mode in twin.modes)
    np.testing.assert_allclose(found, twins(), rtol=1e-3)
    height = stats.norm(oral_curve(ORAL_T, *twins()[0]), 0.1).logpdf(ORAL_Y).sum()
    assert [mode.log_likelihood for mode in twin.modes] == pytest.approx([height] * 2, abs=1e-4)
    assert twin.modes[0].params == twin.params
    assert twin.modes[0].log_likelihood >= twin.modes[1].log_likelihood
    text = " ".join(twin.summary().notes)
    assert "2 separate optima" in text and "determine every parameter" not in text
    assert set(twin.summary().to_frame()["determined"][:3]) == {"not uniquely"}
    assert "2 separate modes" in repr(twin)


def test_twin_ridges_are_two_modes():
    assert len(best_of(oral("F * 100", F=stats.loguniform(0.01, 100))).modes) == 2


@pytest.mark.parametrize(
    ("mean", "prior"),
    [
        ("a * b", WIDE),
        ("a + b", stats.uniform(0, 3)),
        ("a + b", stats.norm(0, 3)),
        ("a^2 + b^2", stats.uniform(-3, 6)),
        ("2 + b - sin(3 * a)", stats.uniform(-3, 6)),
        ("a + 0 * b", WIDE),
    ],
)
def test_a_ridge_is_one_mode_whatever_its_shape(mean, prior):
    assert len(best_of(level(mean, a=prior, b=prior)).modes) == 1


def test_the_two_branches_of_a_hyperbola_are_two_modes():
    best = best_of(level("a * b", a=stats.uniform(-5, 10), b=stats.uniform(-5, 10)))
    assert sorted(np.sign(mode.params["a"]) for mode in best.modes) == [-1, 1]


@pytest.mark.parametrize(("fall", "count"), [(1.5, 2), (2.5, 1)])
def test_a_lower_optimum_counts_only_within_the_95_percent_limit(fall, count):
    # At a = -1 the second column is out by 2, and the first lets a make up for almost none of it.
    observe = {"y": ov.Normal("a^2", 0.01), "z": ov.Normal("a", np.sqrt(2 / fall))}
    model, data = ov.Model({"x": "0"}, {"x": 0}), ov.Data([1], {"y": [1.0], "z": [1.0]})
    best = best_of(ov.Problem(model, data, observe, {"a": stats.uniform(-3, 6)}))
    falls = [best.log_likelihood - mode.log_likelihood for mode in best.modes]
    assert falls == pytest.approx([0, fall][:count], abs=1e-3)
    assert len(best.profile("a").intervals(0.99)) == 2


def test_a_profile_goes_through_every_mode(twin):
    def fall(ka, start):
        misfit = optimize.least_squares(
            lambda p: (oral_curve(ORAL_T, ka, *p) - ORAL_Y) / 0.1, start
        )
        return misfit.cost - np.sum((oral_curve(ORAL_T, *twins()[0]) - ORAL_Y) ** 2) / 0.02

    profile = twin.profile("ka")
    for ends, (_, *start) in zip(profile.intervals(), twins(), strict=True):
        assert [fall(end, start) for end in ends] == pytest.approx([LIMIT] * 2, abs=0.02)
    assert profile.interval() == (profile.intervals()[0][0], profile.intervals()[1][1])
    assert "separate ranges" in repr(profile)


def dosed(family, dose):
    t = np.arange(1.0, 13)
    y = np.exp(-0.3 * t) + 2 * np.exp(-0.3 * (t - 4.5)) * (t > 4.5)
    model = ov.Model(
        {"x": "-k * x"}, {"x": 1}, events=ov.Event("T", add={"x": "d"}), define={"twice": "2 * T"}
    )
    params = {"k": stats.uniform(0.01, 2), "d": dose, "T": stats.uniform(0, 12)}
    return ov.Problem(model, ov.Data(t, {"y": y}), {"y": family}, params)


@pytest.mark.parametrize(
    ("family", "dose"),
    [
        (ov.Normal("x", 0.05), stats.uniform(0, 10)),
        (ov.LogNormal("x", 0.05), stats.uniform(0, 10)),
        (ov.Normal("x", 0.35), 2),
    ],
)
def test_a_profile_ends_at_the_jumps_of_a_likelihood(family, dose):
    best = best_of(dosed(family, dose))
    assert best.profile("T").interval() == pytest.approx((4, 5), abs=1e-3)
    assert len(best.modes) == 1


def test_a_quantitys_profile_ends_at_the_jumps_too():
    best = best_of(dosed(ov.Normal("x", 0.05), stats.uniform(0, 10)))
    assert best.profile("twice").interval() == pytest.approx((8, 10), rel=2e-3)
    assert best.summary().to_frame()["determined"].tolist() == ["yes", *["within limits"] * 2, ""]


def test_an_end_that_only_a_partners_bound_sets_says_so():
    best = best_of(level("a * b", a=WIDE, b=stats.uniform(0.5, 3.5)))
    profile, half = best.profile("a"), 1.96 * 0.1 / 2
    with pytest.warns(ov.InferenceWarning, match="only because 'b' reaches a bound") as caught:
        assert profile.interval() == pytest.approx(((2 - half) / 4, (2 + half) / 0.5), rel=1e-3)
    assert len(caught) == len(profile.notes) == 2
    assert profile.notes[0] in repr(profile) and profile.notes[0] in best.summary().notes


def test_a_bound_that_makes_little_difference_is_not_blamed():
    best = best_of(decay("x + c", c=stats.uniform(0.1, 1)))
    assert best.params["c"] == pytest.approx(0.1, abs=0.02)
    assert np.isfinite(best.profile("a").interval()).all() and not best.profile("a").notes


@pytest.mark.parametrize("objective", ["likelihood", "posterior"])
@pytest.mark.parametrize(
    ("formula", "a_of"), [("a / k", np.multiply), ("a - 2 * k", lambda q, k: q + 2 * k)]
)
def test_a_named_quantitys_profile_is_the_constrained_optimum(formula, a_of, objective):
    priors = {"k": stats.lognorm(0.3), "a": stats.lognorm(0.3, scale=2)}
    best = best_of(decay(define={"q": formula}, **priors), objective=objective)

    def height(k, a):
        prior = priors["k"].logpdf(k) + priors["a"].logpdf(a) if objective == "posterior" else 0
        return stats.norm.logpdf(Y, a * np.exp(-k * T), 0.15).sum() + prior

    def fall(q):
        found = optimize.minimize_scalar(lambda k: -height(k, a_of(q, k)), bounds=(0.3, 2))
        return height(**best.params) + found.fun

    profile = best.profile("q")
    np.testing.assert_allclose(profile.fall, [*map(fall, profile.values)], atol=3e-3)
    np.testing.assert_allclose(a_of(profile.values, profile.params["k"]), profile.params["a"])
    assert [*map(fall, profile.interval())] == pytest.approx([LIMIT] * 2, abs=0.01)
    assert np.array_equal(best.plot_profiles("q").axes[0].lines[0].get_xdata(), profile.values)


def test_a_product_is_determined_where_its_factors_and_their_ratio_are_not():
    best = best_of(level("a * b", {"ab": "a * b", "ratio": "a / b"}, a=WIDE, b=WIDE))
    sd = best.summary().to_frame().set_index("parameter")["sd"]
    assert [sd["a"], sd["ab"], sd["ratio"]] == pytest.approx([np.inf, 0.05, np.inf], rel=1e-3)
    assert best.profile("ab").interval() == pytest.approx((2 - 0.098, 2 + 0.098), abs=1e-3)
    with pytest.warns(ov.InferenceWarning, match="reaches a bound"):
        assert np.ptp(np.log10(best.profile("ratio").interval())) > 11


def test_a_quantitys_profile_is_open_at_the_end_of_its_range():
    best = best_of(level("a + 0 * b", {"q": "2 * b + 1"}, a=WIDE, b=stats.uniform(-1, 2)))
    assert best.profile("q").interval() == (-np.inf, np.inf)
    assert best.profile("q").values[[0, -1]] == pytest.approx([-1, 3])


def test_a_profile_leaves_a_best_value_of_0_where_the_slope_vanishes():
    best = best_of(level("2.02 + a^2", a=stats.uniform(0, 5)))
    high = np.sqrt(np.sqrt(0.02**2 + 2 * LIMIT * 0.05**2) - 0.02)
    assert best.profile("a").interval() == pytest.approx((-np.inf, high), rel=5e-3)


def test_what_changes_in_time_has_no_profile():
    best = best_of(decay(define={"rate": "k * x"}))
    with pytest.raises(ov.InputError, match="'rate' has no profile"):
        best.profile("rate")


def test_a_population_has_twin_modes_too():
    y = 4 + 0.5 * stats.norm.ppf((np.arange(6) + 0.5) / 6)
    data = [ov.Data([1], {"y": [each]}) for each in y]
    params = {"root": stats.norm(0, 3), "k": "normal(root^2, 0.3)"}
    model = ov.Model({"x": "k"}, {"x": 0})
    best = best_of(ov.Problem(model, data, {"y": ov.Normal("x", 0.4)}, params, own=["k"]), starts=8)
    assert sorted(mode.params["root"] for mode in best.modes) == pytest.approx([-2, 2], abs=0.01)
    assert best.modes[1].params["k[1]"] == pytest.approx(4 + 0.36 * (y[0] - 4), abs=0.01)
