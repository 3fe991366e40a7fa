import dataclasses
import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import odevar as ov
from given_results import result_at
from odevar.results.storage.json_values import from_json, to_json
from odevar.results.storage.layout import variable_names
from odevar.results.storage.origin import origin_of

FORMAT_1 = Path(__file__).parents[1] / "stored" / "result_format_1.nc"
T, Y = np.array([1.0, 2, 3, 4]), np.array([2.5, 1.4, 0.9, 0.5])
AWKWARD = ["a/b", "a_b", "k[1]", "<script>", "=cmd()", "θ \0"]


def decay(data=None, name="k", solver=None, **options):
    data = ov.Data([*T, 2.5], {"y": [*Y, None]}) if data is None else data
    model, params = ov.Model({"x": f"-{name} * x"}, {"x": 4}), {name: stats.uniform(0, 2)}
    return ov.Problem(model, data, {"y": ov.Normal("x", 0.2)}, params, solver, **options)


@pytest.fixture(scope="module")
def result():
    return ov.fit(decay(), ov.NoError(), 1000, seed=1)


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "é r.nc")
    return tmp_path / "é r.nc"


def test_a_loaded_result_equals_the_saved_one_and_still_predicts(tmp_path):
    result = ov.fit(decay(solver=ov.Solver("heun", step=0.25)), particles=1000, seed=2**64 - 1)
    result.save(tmp_path / "r.nc")
    loaded = ov.load(tmp_path / "r.nc")
    for field in dataclasses.fields(result):
        if field.name != "problem" and not field.name.startswith("_"):
            np.testing.assert_equal(getattr(loaded, field.name), getattr(result, field.name))
    assert loaded.problem.fingerprint() == result.problem.fingerprint()
    assert str(loaded.summary()) == str(result.summary())
    np.testing.assert_array_equal(loaded.predict([5], seed=1).x, result.predict([5], seed=1).x)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_opens_the_file_and_finds_the_closed_form_log_likelihood(result, saved):
    arviz = pytest.importorskip("arviz")
    expected = stats.norm.logpdf(Y, 4 * np.exp(-result.draws["k"][:, None] * T), 0.2)
    for opened in (arviz.from_netcdf(saved), result.to_arviz()):
        np.testing.assert_array_equal(opened.posterior["k"], [result.draws["k"]])
        np.testing.assert_array_equal(opened.observed_data["y"], Y)
        np.testing.assert_allclose(opened.log_likelihood["y"][0], expected, atol=0.05)
        assert list(arviz.summary(opened, kind="stats").index) == ["k"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_replicates_belong_to_their_draws_and_arviz_sets_them_beside_the_data():
    arviz, k = pytest.importorskip("arviz"), np.linspace(0.3, 0.7, 2000)
    data = ov.Data([4, 1, 2.5, 2], {"y": [0.5, 2.5, None, 1.4], "z": [0.7, None, None, 1.5]})
    observe = {"y": ov.Normal("x", 0.01), "z": ov.Normal("x", 0.01, lower_limit=0.8)}
    problem = decay(data, solver=ov.Solver("rk4", step=0.1)).replace(observe=observe)
    opened = result_at(problem, ov.NoError(), k=k).to_arviz()
    y, z, flags = (opened.posterior_predictive[name].values[0] for name in ("y", "z", "z_censored"))
    scores = (y - 4 * np.exp(-np.outer(k, [1, 2, 4]))) / 0.01
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-4
    assert np.isnan(z[:, 0]).all()
    np.testing.assert_array_equal(flags, -1 * (z == 0.8))
    assert (z[:, 2] == 0.8).mean() == pytest.approx((0.7 - np.log(5) / 4) / 0.4, abs=0.01)
    if hasattr(arviz, "plot_ppc"):
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        assert arviz.plot_ppc(opened, num_pp_samples=3, random_seed=1).size == 3
        plt.close("all")


@pytest.mark.parametrize("name", ["chain", "draw"])
def test_awkward_names_survive(name, tmp_path):
    data = {label: ov.Data(T, {"y": Y}) for label in AWKWARD}
    for problem in (decay(name=name), decay(data, name, own=[name])):
        result = ov.fit(problem, ov.NoError(), 1000, seed=1)
        result.save(tmp_path / "r.nc")
        loaded = ov.load(tmp_path / "r.nc")
        assert list(loaded.draws) == list(problem.priors)
        np.testing.assert_equal(loaded.draws, result.draws)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.text(max_size=4) | st.sampled_from([*AWKWARD, "draw", "draw_"]), unique=True))
def test_variable_names_are_distinct_and_legal(names):
    variables = set(variable_names(names).values())
    assert len(variables) == len(names)
    assert not variables & {"chain", "draw"}
    assert all(name[0].isalnum() and name.isprintable() and "/" not in name for name in variables)


def test_diagnostics_with_arrays_and_infinities_pass_through_strict_json():
    values = {
        "a": np.array([[1, -np.inf], [np.nan, 2]]),
        "array": {"float": np.inf, "dict": [None]},
    }
    values |= {"counts": np.arange(3), "one": np.float64(2), "none": np.empty((0, 2))}
    back = from_json(json.loads(json.dumps(to_json(values), allow_nan=False)))
    np.testing.assert_equal(back, values)
    assert (back["counts"].dtype.kind, back["none"].shape) == ("i", (0, 2))


@pytest.mark.parametrize("k", [0.5, stats.uniform(0.45, 0.1)])
def test_the_filters_sigma_is_read_from_the_file_and_not_replayed(k, tmp_path):
    problem = decay(solver=ov.Solver("euler", step=0.25)).replace(params={"k": k})
    result = ov.particle_filter(problem, ov.MarkovError(10), 2000, seed=1)
    result.settings["seed"] = 2
    result.save(tmp_path / "r.nc")
    loaded = pickle.loads(pickle.dumps(ov.load(tmp_path / "r.nc")))
    np.testing.assert_array_equal(loaded.sigma, result.sigma)
    np.testing.assert_equal(loaded.diagnostics, result.diagnostics)


def test_a_later_format_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["odevar_format"] = 4
    with pytest.raises(ov.InputError, match=r"format 4.*Upgrade"):
        ov.load(saved)


def test_a_missing_or_foreign_file_is_refused(tmp_path):
    with h5py.File(tmp_path / "other.nc", "w") as file:
        file["x"] = [1]
    (tmp_path / "pickle.nc").write_bytes(pickle.dumps({}))
    for name, message in [("other", "not a result"), ("pickle", "not a result"), ("no", "Cannot")]:
        with pytest.raises(ov.InputError, match=message):
            ov.load(tmp_path / f"{name}.nc")


def test_a_changed_byte_or_a_cut_anywhere_is_noticed(saved):
    whole = saved.read_bytes()
    for at in range(8, len(whole) - 50, len(whole) // 40):
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            saved.write_bytes(content)
            with pytest.raises(ov.InputError, match="damaged"):
                ov.load(saved)


def test_a_failed_save_leaves_the_earlier_file_whole(result, saved):
    before = saved.read_bytes()
    with pytest.raises(TypeError):
        dataclasses.replace(result, diagnostics={"odd": object()}).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_file_of_format_1_loads_predicts_and_plots():
    """It holds a traced x' = -k x from 4, with a dose of 2 at t = 1.5 in experiment "b"."""
    result = ov.load(FORMAT_1)
    assert origin_of(result).version == "0.1.0"
    assert result.problem.model.equations is None
    assert result.problem.experiments["a"].data.censoring("y").tolist() == [0, 0, 0, -1]
    k = result.draws["k"]
    assert (len(k), k.mean()) == (200, pytest.approx(0.5, abs=0.05))
    expected = (4 * np.exp(-5 * k) + 2 * np.exp(-3.5 * k)).mean()
    assert result.predict([5], experiment="b").x.mean() == pytest.approx(expected, rel=0.02)
    assert result.plot_fit().axes
    assert "Log evidence" in str(result.summary())
