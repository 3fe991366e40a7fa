"""Result.update gives the posterior of all the data, and refuses any other change."""

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from given_results import DECAY, RAMP
from hard_targets import on_grid

T = np.arange(1, 13) / 4
Y = np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.05, T.size)
PRIOR = stats.lognorm(1)
RUN = {"seed": 1, "threads": 1}


def rows(last, first=0):
    return ov.Data(T[first:last], {"y": Y[first:last]})


def decay(data):
    return ov.Problem(DECAY, data, {"y": ov.Normal("x", "sd")}, {"k": PRIOR, "sd": 0.05})


@pytest.fixture(scope="module")
def early():
    return ov.fit(decay(rows(3)), particles=2000, **RUN)


def assert_is_the_posterior_of_all_rows(result):
    k = np.linspace(0.3, 1.3, 4001)
    fits = stats.norm.logpdf(Y, np.exp(-np.outer(k, T)), 0.05).sum(axis=1)
    (mean, sd), log_evidence = on_grid(k, fits + PRIOR.logpdf(k))
    assert result.draws["k"].mean() == pytest.approx(mean, abs=0.12 * sd)
    assert result.draws["k"].std() == pytest.approx(sd, rel=0.08)
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.15)


def test_rows_added_in_two_steps_give_the_posterior_by_quadrature(early):
    before = early.draws["k"].copy()
    result = early.update(decay(rows(7)), **RUN).update(decay(rows(12)), **RUN)
    assert_is_the_posterior_of_all_rows(result)
    assert (len(result.draws["k"]), result.error, result.seed) == (2000, early.error, 1)
    np.testing.assert_array_equal(early.draws["k"], before)


def test_a_saved_result_gains_an_experiment(early, tmp_path):
    early.save(tmp_path / "early.nc")
    both = decay({"new": rows(12, 3), "first": rows(3)})
    assert_is_the_posterior_of_all_rows(ov.load(tmp_path / "early.nc").update(both, **RUN))


def test_a_named_error_model_is_kept_and_later_doses_are_allowed():
    result = ov.fit(decay(rows(3)), ov.NoError(), 500, **RUN)
    dosed = ov.Experiment(rows(12), events=[ov.Event(5, add={"x": 1})])
    assert result.update(decay(dosed), **RUN).error == ov.NoError()


def test_a_population_gains_subjects():
    y = np.random.default_rng(0).normal(1, 0.5, 7)

    def population(count):
        data = [ov.Data([1], {"y": [value]}) for value in y[:count]]
        params = {"mu": "normal(0, 2)", "a": "normal(mu, 0.4)"}
        return ov.Problem(RAMP, data, {"y": ov.Normal("x", 0.3)}, params, own=["a"])

    result = ov.fit(population(4), particles=1000, **RUN).update(population(7), **RUN)
    variance = 1 / (1 / 4 + 7 / 0.25)
    assert result.draws["mu"].mean() == pytest.approx(variance * y.sum() / 0.25, abs=0.04)
    assert result.draws["mu"].std() == pytest.approx(variance**0.5, rel=0.15)
    assert "a[7]" in result.draws
    exact = stats.multivariate_normal.logpdf(y, cov=4 + 0.25 * np.eye(7))
    assert result.log_evidence == pytest.approx(exact, abs=0.3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data": rows(12, 3)}, f"lacks or changes the value {Y[0]:.10g} of 'y' at t = 0.25"),
        ({"data": ov.Data(T, {"y": Y + (T == 0.5)})}, "changes the value .* at t = 0.5"),
        ({"data": ov.Experiment(rows(12), x0={"x": 2})}, "initial values of the experiment"),
        ({"model": ov.Model({"x": "-k * x^2"}, {"x": 1})}, "changes the model's equations"),
        ({"model": ov.Model({"x": "-k * x"}, {"x": 2})}, "changes the model's initial values"),
        ({"observe": {"y": ov.LogNormal("x", "sd")}}, "changes observe"),
        ({"params": {"k": stats.lognorm(2), "sd": 0.05}}, "changes the prior of 'k' from"),
        ({"params": {"k": PRIOR, "sd": 0.06}}, "changes 'sd' from 0.05 to 0.06"),
        ({"params": {"k": PRIOR, "sd": PRIOR}}, "adds the unknown 'sd'"),
        ({"params": {"k": 1, "sd": PRIOR}}, "lacks the unknown 'k'"),
    ],
)
def test_any_other_change_is_refused_by_name(early, changes, words):
    with pytest.raises(ov.InputError, match=words):
        early.update(decay(rows(12)).replace(**changes))


def test_a_lost_experiment_a_filters_result_and_bare_data_are_refused(early):
    two = early.update(decay({"a": rows(3), "b": rows(5, 3)}), **RUN)
    with pytest.raises(ov.InputError, match="lacks the experiment 'b'"):
        two.update(decay({"a": rows(3), "c": rows(5, 3)}))
    with pytest.raises(ov.InputError, match="particle_filter"):
        ov.particle_filter(decay(rows(3)), ov.NoError(), **RUN).update(decay(rows(12)))
    with pytest.raises(ov.InputError, match=r"must be an ov\.Problem"):
        early.update(rows(12))
