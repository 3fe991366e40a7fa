"""What a Result makes from its draws, against closed forms."""

import dataclasses
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import odevar as ov
from given_results import (
    SD,
    T,
    Y,
    decay_problem,
    eulers_sigma,
    ramp_posterior,
    ramp_problem,
    result_at,
)
from odevar.results.report.table import number


@pytest.fixture(scope="module")
def ramp():
    return ov.fit(ramp_problem(), seed=1)


def test_predictive_bands_match_the_linear_gaussian_posterior(ramp):
    t = np.array([20, 2.5, 0, 6, 2.5])
    prediction, (mean, sd) = ramp.predict(t, draws=4000), ramp_posterior()
    assert prediction.t.tolist() == t.tolist()
    for name, of, spread in [
        ("x", None, sd * t),
        ("y", "mean", sd * t),
        ("y", None, np.hypot(sd * t, SD)),
    ]:
        for end, z in zip(prediction.band(name, 0.9, of=of), (-1.645, 1.645), strict=True):
            # A 5% quantile of 1,500 effective draws has a standard error of 0.055 sd.
            assert (np.abs(end - (mean * t + z * spread)) <= 0.22 * spread).all()


def test_a_repeated_time_shares_its_state_but_not_its_noise(ramp):
    prediction = ramp.predict([2, 2])
    np.testing.assert_array_equal(prediction.x[:, 0], prediction.x[:, 1])
    noise = prediction.observations["y"] - prediction.means["y"]
    assert abs(np.corrcoef(noise.T)[0, 1]) < 4 / np.sqrt(1000)


def test_a_result_predicts_the_same_each_time_on_any_threads(ramp):
    first, copy = ramp.predict(threads=1), pickle.loads(pickle.dumps(ramp))
    np.testing.assert_array_equal(
        first.observations["y"], copy.predict(threads=3).observations["y"]
    )
    assert not np.array_equal(first.x, ramp.predict(seed=5).x)
    assert (ramp.seed, first.t.tolist()) == (1, T.tolist())


def test_the_kalman_smoothers_band_holds_the_exact_trajectory_where_the_solver_does_not():
    result = result_at(decay_problem(ov.Solver("euler", step=0.5)), ov.KalmanError(3.0))
    t = np.array([0.5, 1.25, 2, 3, 4])
    low, high = result.predict(t).band("x", 0.999)
    assert ((low < np.exp(-t)) & (np.exp(-t) < high)).all()
    assert not low[2] < 0.625**4 < high[2]  # Heun's path
    assert high[2] - low[2] < 1.2 * 2 * 3.29 * 1e-3  # no wider than the datum there allows


def test_the_signed_error_recovers_the_solvers_true_error():
    result = result_at(decay_problem(ov.Solver("euler", step=0.5)), ov.KalmanError(3.0), count=500)
    errors, exact = result.solver_error()[..., 0], np.exp(-T / 2) - 0.625**T
    assert np.abs(exact).max() > 0.02
    np.testing.assert_allclose(errors.mean(axis=0), exact, atol=3e-3)
    assert result.sigma is result.sigma
    np.testing.assert_allclose((result.sigma[..., 0] ** 2).mean(0), (errors**2).mean(0), rtol=0.05)


def test_asking_for_many_times_does_not_shrink_the_solvers_error():
    problem = decay_problem(ov.Solver("euler", step=0.5), sd=10.0, t=np.array([1.0, 2]))
    result, dense = result_at(problem, ov.KalmanError(1.0)), np.linspace(0, 3, 301)
    at_data, between = result.solver_error(draws=4000), result.solver_error(dense, draws=4000)
    np.testing.assert_allclose(between[:, [100, 200]].std(axis=0), at_data.std(axis=0), rtol=0.07)
    assert np.isfinite(between).all()


def test_under_markov_error_predictions_scatter_by_sigma():
    problem = decay_problem(ov.Solver("euler", step=0.25), sd=0.1)
    result = ov.particle_filter(problem, ov.MarkovError(1e8), 50, seed=1)
    np.testing.assert_allclose(result.sigma[0, :, 0], eulers_sigma(2 * T), rtol=2e-3)
    scores = (result.predict([0.75, 5])["x"] - 0.75 ** np.array([3, 20])) / eulers_sigma([3, 20])
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-4


def test_each_draws_sigma_belongs_to_its_own_parameters():
    problem = decay_problem(ov.Solver("euler", step=0.25), k=stats.uniform(0, 3), sd=0.1)
    sigma = result_at(problem, ov.MarkovError(1e8), k=[2, 1]).sigma[..., 0]
    np.testing.assert_allclose(sigma, [eulers_sigma(2 * T, 0.5), eulers_sigma(2 * T)], rtol=2e-3)


def test_without_an_error_model_the_error_is_zero():
    result = result_at(decay_problem(ov.Solver("euler", step=0.25)), ov.NoError(), count=3)
    np.testing.assert_array_equal(result.sigma, np.zeros((3, 6, 1)))
    np.testing.assert_array_equal(result.solver_error([9], draws=2), np.zeros((2, 1, 1)))
    np.testing.assert_allclose(result.predict([1])["x"], 0.75**4)


@pytest.mark.parametrize("error", [ov.NoError(), ov.KalmanError(1.0)])
def test_draws_that_blow_up_later_are_counted_and_keep_their_earlier_values(error):
    problem = decay_problem(ov.Solver("dopri5", rtol=1e-8), k=stats.norm(), sd=1)
    problem = problem.replace(model=ov.Model({"x": "k * x^2"}, {"x": 1}))
    with pytest.warns(ov.InferenceWarning, match=r"25 of 100 draws \(25.0%\).*t = 20"):
        prediction = result_at(problem, error, k=[0.1, -1, -1, -1]).predict([20, 1, 5], draws=100)
    assert np.isnan(prediction["x"][prediction.failed, 0]).all()
    np.testing.assert_allclose(
        prediction["x"][prediction.failed, 1:], [[1 / 0.9, 2]] * 25, rtol=1e-5
    )
    np.testing.assert_allclose(prediction.band("x")[1], [1 / 21, 1 / 0.9, 2], rtol=1e-5)


def test_a_long_horizon_does_not_run_into_the_step_cap():
    model = ov.Model({"x": "v", "v": "-k * x"}, {"x": 1, "v": 0})
    problem = decay_problem(ov.Solver("dopri5", rtol=1e-9, max_steps=200)).replace(model=model)
    x = result_at(problem, ov.NoError()).predict([2000], draws=2)["x"]
    np.testing.assert_allclose(x, np.cos(2000), atol=1e-4)


def test_each_experiment_has_its_own_rows_and_predictions():
    data = {
        "low": ov.Data([2, 1], {"y": [0.1, 0.4]}),
        "high": ov.Experiment(ov.Data([3], {"y": [0.2]}), x0={"x": 5}),
    }
    problem = decay_problem(ov.Solver("rk4", step=0.05)).replace(data=data)
    result = result_at(problem, ov.KalmanError(1.0), count=4)
    assert (result.t.tolist(), result.sigma.shape) == ([1, 2, 3], (4, 3, 1))
    assert result.solver_error(experiment="low", draws=7).shape == (7, 2, 1)
    np.testing.assert_allclose(result.predict(1, experiment="high")["x"], 5 / np.e, rtol=1e-4)
    with pytest.raises(ov.InputError, match="experiment='low'"):
        result.predict()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.predict([-1]), "before the model's t0"),
        (lambda r: r.predict([np.nan]), "finite"),
        (lambda r: r.predict(draws=0), "draws"),
        (lambda r: r.predict(draws=10**15), "memory"),
        (lambda r: r.predict(experiment="a"), "one experiment"),
        (lambda r: r.predict(draws=5).band("Y"), "Did you mean 'y'"),
        (lambda r: r.predict(draws=5).band("y", 95), "between 0 and 1"),
        (lambda r: r.predict(draws=5).band("x", of="mean"), "no column 'x'"),
        (lambda r: ov.compare({"one": r}), "at least two"),
        (lambda r: ov.compare([r, r]), "dict"),
        (lambda r: ov.compare({"one": r, "two": 3}), "not a result"),
    ],
)
def test_bad_input_is_named(ramp, call, message):
    with pytest.raises(ov.InputError, match=message):
        call(ramp)


@pytest.mark.parametrize("error", [ov.NoError(), ov.KalmanError(1.0)])
def test_the_pointwise_log_likelihood_is_each_observed_rows_density(error):
    problem = ramp_problem(t=[3, 2, 1], y=[2.5, np.nan, 0.5], solver=ov.Solver("heun", step=0.5))
    expected = stats.norm.logpdf([0.5, 2.5], np.outer([0.7, 1], [1, 3]), SD)
    values = result_at(problem, error, a=[0.7, 1]).pointwise_log_likelihood()
    np.testing.assert_allclose(values, expected, rtol=1e-9)


@pytest.mark.parametrize("error", [ov.MarkovError(10), ov.KalmanError(1.0)])
def test_there_is_no_pointwise_log_likelihood_when_solver_error_links_the_rows(error):
    result = result_at(decay_problem(ov.Solver("euler", step=0.5)), error)
    assert result.pointwise_log_likelihood() is None


def test_the_summary_matches_the_posterior_and_reports_the_run(ramp):
    summary, (mean, sd) = ramp.summary(), ramp_posterior()
    frame = summary.to_frame()
    assert list(frame)[:6] == ["parameter", "mean", "sd", "q2.5", "q50", "q97.5"]
    expected = [mean, sd, mean - 1.96 * sd, mean, mean + 1.96 * sd]
    np.testing.assert_allclose(frame.iloc[0, 1:6].astype(float), expected, atol=0.25 * sd)
    for fact in (f"{ramp.log_evidence:.2f} +- ", "are effective", "chosen automatically"):
        assert fact in " ".join(summary.notes)
    assert "<td>a</td>" in ramp._repr_html_()
    assert "4,000 draws of ('a',)" in repr(ramp)


def test_with_a_coarse_step_the_summary_gives_the_solvers_share_and_a_step_that_removes_it():
    problem = decay_problem(ov.Solver("euler", step=0.25), k=stats.uniform(0.5, 1), sd=0.003)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ov.InferenceWarning)
        result = ov.fit(problem, ov.KalmanError(3.0), 1024, seed=1)
    share, step = result.diagnostics["solver_share"]["k"], result.diagnostics["sufficient_step"]
    assert share > 0.1
    assert str(result.summary()).splitlines()[1].endswith(f" {share:.0%}")
    assert f"A step of {step:g} would remove" in result.summary().notes[-1]


def test_the_summary_reports_failed_prior_draws_and_warnings():
    diagnostics = {"failed_share": 0.493, "warnings": ["Look <here>."]}
    result = result_at(ramp_problem(), ov.NoError(), ov.Solver("rk4", 1), 1, diagnostics, a=[1, 2])
    assert "49.3% failed" in str(result.summary())
    assert str(result.summary()).endswith("Warning: Look <here>.")
    assert "Look &lt;here&gt;." in result._repr_html_()


def test_a_summary_with_no_unknowns_has_notes_and_an_empty_table():
    summary = result_at(decay_problem(ov.Solver("rk4", step=1)), ov.NoError()).summary()
    assert str(summary).startswith("Every parameter is fixed.")
    assert summary.to_frame().shape == (0, 6)


@settings(derandomize=True, deadline=None)
@given(st.floats(1, 10), st.integers(-12, 12), st.integers(-9, 3), st.sampled_from([-1, 1]))
def test_printed_numbers_resolve_the_sd_at_any_scale(digits, power, relative, sign):
    value, sd = sign * digits * 10.0**power, 10.0 ** (power + relative)
    text = number(value, sd)
    assert abs(float(text) - value) <= min(0.051 * sd, 0.0051 * abs(value))
    assert len(text) <= 19


def test_names_stay_text_in_the_terminal_and_in_html(ramp):
    names = ["<script>", "\x1b[31mred\n", "=cmd()"]
    result = dataclasses.replace(ramp, draws=dict.fromkeys(names, ramp.draws["a"]), diagnostics={})
    text, html = str(result.summary()), result._repr_html_()
    assert "\x1b" not in text + repr(result)
    assert r"\x1b[31mred\n" in text
    assert "<script>" not in html
    assert "&lt;script&gt;" in html
    assert result.summary().to_frame()["parameter"].tolist() == names


def test_compare_gives_the_closed_form_model_probabilities(ramp):
    wide = ov.fit(ramp_problem(8.0, T[::-1], Y[::-1]), ov.NoError(), seed=2)
    comparison = ov.compare({"wide": wide, "narrow": ramp})
    evidence = [
        stats.multivariate_normal(cov=SD**2 * np.eye(6) + s**2 * np.outer(T, T)).pdf(Y)
        for s in (2, 8)
    ]
    assert comparison.best == "narrow"
    assert comparison.probability["narrow"] == pytest.approx(evidence[0] / sum(evidence), abs=0.05)
    assert comparison.to_frame()["error"].tolist() == [r.log_evidence_error for r in (ramp, wide)]
    assert str(comparison).splitlines()[1].startswith("narrow")


@pytest.mark.parametrize(
    ("t", "y", "cause"), [(T[1:], Y[1:], "6 and 5"), (T, Y + (T == 4), "t = 4")]
)
def test_compare_refuses_results_on_different_data(ramp, t, y, cause):
    other = dataclasses.replace(ramp, problem=ramp_problem(t=t, y=y))
    with pytest.raises(ov.InputError, match=f"different data.*{cause}"):
        ov.compare({"a": ramp, "b": other})


def test_importing_results_leaves_the_heavy_libraries_out():
    code = "import sys, odevar; print({'matplotlib', 'pandas', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_summary_points_out_draws_far_from_the_rest():
    problem = decay_problem(ov.Solver("euler", step=0.1), k=stats.norm(1, 1))

    def notes(draws):
        result = result_at(problem, ov.NoError(), count=draws.size, k=draws)
        return " ".join(result.summary().notes)

    draws = np.linspace(0.9, 1.1, 1000)
    assert "far from the rest" not in notes(draws)
    assert "far from the rest" in notes(np.append(draws[5:], [9.0] * 5))
