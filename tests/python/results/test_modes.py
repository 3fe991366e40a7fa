"""A posterior's separate modes, from draws whose answers are known."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mode_shapes as shapes
import odevar as ov
from given_results import RAMP, ramp_problem, result_at

STORED = Path(__file__).parents[1] / "stored"


def drawn(shape, size, memory=0.0):
    z, effective = shapes.chains(np.random.default_rng(0), size, memory=memory)
    draws, labels, priors = shape(z)
    return shapes.as_result(draws, priors, effective), labels


@pytest.mark.parametrize("memory", [0, 0.85])
@pytest.mark.parametrize("shape", shapes.ONE_MODE)
def test_a_connected_posterior_is_one_mode(shape, memory):
    result, _ = drawn(shape, 2, memory)
    assert [mode.share for mode in result.modes] == [1]


@pytest.mark.parametrize("shape", [shapes.normal, shapes.funnel, shapes.heavy_tails])
def test_many_unknowns_give_no_mode_by_chance(shape):
    assert len(drawn(shape, 50, 0.85)[0].modes) == 1


@pytest.mark.parametrize(
    ("shape", "size"),
    [(shape, 2) for shape in shapes.SEVERAL_MODES]
    + [(shape, 50) for shape in (shapes.minor, shapes.jointly, shapes.nested_rings)],
)
def test_separate_modes_get_their_own_draws_largest_first(shape, size):
    result, labels = drawn(shape, size + 1)
    counts = np.bincount(labels)
    shares = [mode.share for mode in result.modes]
    assert shares == pytest.approx(np.sort(counts)[::-1] / len(labels), abs=0.002)
    for mode, label in zip(result.modes, np.argsort(-counts), strict=True):
        assert np.isin(mode.draws["p0"], result.draws["p0"][labels == label]).mean() > 0.99


def either_sign():
    """a^2 is seen as 4, and the prior favours a = 2 over a = -2 by exp(0.5)."""
    model = ov.Model({"x": "a^2"}, {"x": 0}, define={"half": "a / 2"})
    observe = {"y": ov.Normal("x", 0.2)}
    return ov.Problem(model, ov.Data([1], {"y": [4]}), observe, {"a": stats.norm(0.5, 2)})


def test_the_modes_of_a_fit_are_described_and_outlive_saving(tmp_path, monkeypatch):
    result = ov.fit(either_sign(), seed=1, threads=1)
    larger, smaller = result.modes
    assert larger.share == pytest.approx(1 / (1 + np.exp(-0.5)), abs=0.04)
    assert (larger.draws["half"].mean(), smaller.draws["a"].mean()) == pytest.approx((1, -2), 0.01)
    summary = result.summary()
    assert summary.notes[0].startswith("The posterior has 2 separate modes, which differ in")
    assert f"{larger.share:.1%}" in str(summary)
    assert f"{larger.share:.1%}" in summary._repr_html_()
    result.save(tmp_path / "result.nc")
    for again in (ov.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(again.modes[1].draws["a"], smaller.draws["a"])
    monkeypatch.setattr(
        "odevar.results.report.chapters._picture", lambda *_: ""
    )  # figures are slow
    result.report(tmp_path / "report.html")
    assert "2 separate modes" in (tmp_path / "report.html").read_text("utf-8")


def test_a_filters_repeated_draws_count_in_the_shares_but_make_no_modes():
    result = ov.particle_filter(either_sign(), ov.NoError(), 20_000, seed=1, threads=1)
    share = 1 / (1 + np.exp(-0.5))
    assert [mode.share for mode in result.modes] == pytest.approx([share, 1 - share], abs=0.05)
    with pytest.warns(ov.InferenceWarning, match="distinct"):
        rough = ov.particle_filter(ramp_problem(), ov.NoError(), 1000, seed=1, threads=1)
    assert len(rough.modes) == 1
    assert "mode" not in str(rough.summary())


def test_a_result_with_no_unknown_or_few_draws_has_one_mode():
    solver = ov.Solver("euler", step=1)
    fixed = result_at(ramp_problem().replace(params={"a": 1}), ov.NoError(), solver, count=5)
    assert [(mode.share, mode.draws) for mode in fixed.modes] == [(1, {})]
    for draws in ([1.0], [1.0, 50.0], np.ones(500)):
        assert len(result_at(ramp_problem(), ov.NoError(), solver, a=draws).modes) == 1


@pytest.mark.parametrize("format_", [1, 2])
def test_results_of_past_releases_have_modes(format_):
    result = ov.load(STORED / f"result_format_{format_}.nc")
    assert [mode.share for mode in result.modes] == [1]


def test_one_subject_in_two_minds_splits_a_population():
    rng, data = np.random.default_rng(0), {f"s{i}": ov.Data([1], {"y": [1]}) for i in range(12)}
    params = {"mu": "normal(0, 1)", "a": "normal(mu, 2)"}
    problem = ov.Problem(RAMP, data, {"y": ov.Normal("x", 1)}, params, own=["a"])
    draws = {name: rng.normal(size=2000) for name in problem.priors}
    draws["a[s7]"][:500] += 15
    result = result_at(problem, ov.NoError(), ov.Solver("euler", step=1), **draws)
    assert [mode.share for mode in result.modes] == [0.75, 0.25]
    assert any("differ in 'a[s7]'." in note for note in result.summary().notes)


def test_of_very_many_modes_the_summary_shows_the_largest():
    z = np.random.default_rng(0).normal(size=(6, 2000))
    summary = shapes.as_result(z[:3] + 20 * (z[3:] > 0)).summary()
    assert "8 separate modes" in summary.notes[0]
    assert "the largest 4" in summary.notes[0]


def test_the_error_models_unknown_is_noted_only_if_the_data_move_it():
    result = ov.fit(ramp_problem(), particles=1000, seed=1, threads=1)
    assert "error model's" not in str(result.summary())
    result.error_draws = {"scale": np.linspace(1.4, 1.6, 1000)}
    assert "The error model's scale is 1.50" in str(result.summary())
