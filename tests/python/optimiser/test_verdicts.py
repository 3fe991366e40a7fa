"""What an Optimum says of its unknowns, and when it warns."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from optimum_problems import ORAL_T, T, best_of, decay, level, oral
from problems import DATA


def verdicts(best):
    return best.summary().to_frame().set_index("parameter")["determined"].to_dict()


def notes(best):
    return " ".join(best.summary().notes)


def test_what_only_the_prior_determines_is_not_credited_to_the_data():
    priors = {"a": stats.norm(0, 10), "unseen": stats.norm(5, 0.1)}
    best = best_of(level("a + 0 * unseen", **priors), objective="posterior")
    assert best.sd["unseen"] == pytest.approx(0.1, rel=1e-3)
    assert verdicts(best) == {"a": "yes", "unseen": "no"}
    assert "come from the priors for unseen" in notes(best)


@pytest.mark.parametrize(
    ("sd", "words"), [(0.02, "hardly"), (0.045, "mostly by priors"), (0.2, "yes")]
)
def test_the_prior_is_weighed_against_the_data(sd, words):
    assert verdicts(best_of(level("a", a=stats.norm(2, sd)), objective="posterior"))["a"] == words


def test_a_ridge_that_the_priors_close_is_still_a_ridge():
    best = best_of(
        level("a + b", a=stats.norm(1, 0.3), b=stats.norm(1, 0.3)), objective="posterior"
    )
    assert set(verdicts(best).values()) == {"only in combination"}


@pytest.mark.parametrize(
    "prior", [lambda z: stats.uniform(z, 39), lambda z: stats.norm(z + 15, 29)]
)
@pytest.mark.parametrize(
    ("sd", "words"), [(221, {"hardly"}), (17, {"near lower bound", "yes"}), (2, {"yes"})]
)
def test_a_verdict_does_not_depend_on_the_units_zero(prior, sd, words):
    found = set()
    for zero in (0, 273.15, -20):
        best = best_of(level(f"2 + {0.05 / sd} * (T - ({zero}) - 15)", T=prior(zero)), starts=4)
        assert best.sd["T"] == pytest.approx(sd, rel=1e-3)
        found.add(verdicts(best)["T"])
    assert len(found) == 1 and found <= words


@pytest.mark.parametrize(
    ("prior", "words"),
    [(stats.loguniform(1e3, 1e20), "roughly"), (stats.uniform(0, 1e13), "near lower bound")],
)
def test_correlated_unknowns_are_not_called_inseparable_if_one_is_well_known(prior, words):
    kelvins, energy = np.array([300.0, 305, 310]), 12000
    rates = 0.5 * np.exp(energy * (1 / 305 - 1 / kelvins))
    data = [
        ov.Experiment(ov.Data(T, {"y": np.exp(-rate * T)}), params={"K": kelvin})
        for kelvin, rate in zip(kelvins, rates, strict=True)
    ]
    model = ov.Model({"x": "-A * 1e6 * exp(-E / K) * x"}, {"x": 1})
    params = {"A": prior, "E": stats.uniform(5000, 15000)}
    problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.025)}, params)
    best = best_of(problem, start={"A": 6e10, "E": energy})
    assert best.sd["E"] < 0.05 * energy and best.sd["A"] > best.params["A"]
    assert verdicts(best) == {"A": words, "E": "yes"}
    assert "Fix one" not in notes(best)


def test_a_standard_error_that_a_plateau_belies_is_not_trusted():
    # However large k is, the mean stays within 1.1 standard errors of the data's.
    best = best_of(level("2.055 - exp(-k)", k=stats.uniform(0, 50)))
    assert best.profile("k").interval()[1] == np.inf
    assert verdicts(best)["k"] == "see profile"


def test_rates_that_are_equal_are_not_called_inseparable():
    # Swapping the rates changes nothing, so no slope tells them apart where they are equal.
    y = 10 * ORAL_T * 0.5 * np.exp(-0.5 * ORAL_T)
    best = best_of(oral().replace(data=ov.Data(ORAL_T, {"y": y})))
    assert best.sd["k"] > best.params["k"]
    low, high = best.profile("k").interval()
    assert 0.3 < low < 0.5 < high < 0.8
    assert set(verdicts(best).values()) == {"within limits"} and len(best.modes) == 1


def test_a_fit_at_the_end_of_a_conditional_prior_says_so():
    best = best_of(decay(k=stats.uniform(0, 3), a="uniform(0, 2 * k)"))
    assert best.params["a"] == pytest.approx(2 * best.params["k"], rel=1e-2)
    assert "near an edge" in verdicts(best).values()


def test_data_without_noise_are_fitted_although_each_solver_fits_its_own_error():
    data = ov.Data(T, {"y": 2 * np.exp(-T)})
    with pytest.warns(ov.InferenceWarning, match="size of the solver's error"):
        best = best_of(decay(sd="s", s=stats.uniform(0, 1)).replace(data=data))
    assert best.params == pytest.approx({"k": 1, "a": 2, "s": 0}, abs=1e-5)


def test_residuals_that_follow_each_other_warn():
    t = np.linspace(0.1, 8, 80)
    y = 3 * np.exp(-0.3 * t) + 0.1 * np.sin(2 * t)
    problem = decay(sd="s", s=stats.uniform(0, 5)).replace(data=ov.Data(t, {"y": y}))
    with pytest.warns(ov.InferenceWarning, match="follow a pattern in time.*standard errors"):
        best = best_of(problem, starts=8)
    assert "pattern in time" in best.warnings[0]
    noisy = 3 * np.exp(-0.3 * t) + np.random.default_rng(0).normal(0, 0.1, t.size)
    assert not best_of(problem.replace(data=ov.Data(t, {"y": noisy})), starts=8).warnings


def test_the_cascaded_tanks_without_process_noise_warn():
    if not (file := DATA / "stochastic" / "cascaded_tanks.csv").exists():
        pytest.skip("the tanks are not beside the repository")
    pump, _, y = np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(3)).T
    t, rate = 4.0 * np.arange(len(y)), stats.loguniform(1e-3, 1)
    rates = {"x1": "k4 * u - k1 * sqrt(x1)", "x2": "k1 * sqrt(x1) - k3 * sqrt(x2)"}
    model = ov.Model(rates, {"x1": 8, "x2": y[0]}, inputs={"u": ov.Input(t, pump, "step")})
    params = dict.fromkeys(["k1", "k3", "k4", "s"], rate)
    problem = ov.Problem(model, ov.Data(t, {"y": y}), {"y": ov.Normal("x2", "s")}, params)
    with pytest.warns(ov.InferenceWarning, match="follow a pattern in time"):
        best_of(problem, start={"k1": 0.05, "k3": 0.06, "k4": 0.05, "s": 0.6})


def test_a_noise_that_is_stated_far_too_small_warns():
    with pytest.warns(ov.InferenceWarning, match="times the noise"):
        best_of(decay(sd=0.04), starts=8)


def test_a_fit_that_a_coarse_solver_has_moved_warns():
    data = ov.Data(T, {"y": 2 * np.exp(-T)})
    problem = decay(sd=0.01).replace(data=data, solver=ov.Solver("euler", step=0.5))
    with pytest.warns(ov.InferenceWarning, match="too coarse"):
        best = best_of(problem, start={"k": 1, "a": 2})
    assert best.params["k"] == pytest.approx(2 * (1 - np.exp(-0.5)), rel=1e-3)
    assert not best_of(problem.replace(solver=ov.Solver("rk4", step=0.5)), starts=8).warnings


@pytest.mark.parametrize(
    ("rows", "words"), [(2, "pass through them all"), (4, "factor of up to 1.4")]
)
def test_a_noise_level_from_too_few_observations_is_doubted(rows, words):
    data = ov.Data(T[:rows], {"y": [1.62, 0.83, 0.81, 0.33][:rows]})
    problem = decay(sd="s", s=stats.loguniform(1e-3, 10)).replace(data=data)
    assert words in notes(best_of(problem, start={"k": 1, "a": 2, "s": 0.1}))


def test_a_prediction_is_not_cut_short_by_the_searchs_cap_on_steps():
    model = ov.Model({"x": "v", "v": "-w^2 * x * (1 + 1e4 * (t > 5))"}, {"x": 1, "v": 0})
    data = ov.Data(T, {"y": np.cos(T)})
    problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.1)}, {"w": stats.uniform(0.5, 1)})
    fast = np.sqrt(1 + 1e4)
    exact = np.cos(5) * np.cos(3 * fast) - np.sin(5) * np.sin(3 * fast) / fast
    assert best_of(problem, starts=4).predict([8], draws=1)["x"] == pytest.approx(exact, abs=1e-3)
