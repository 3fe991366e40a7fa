"""fit on Lorenz-63, and on records that only look like it."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats

import odevar as ov
from odevar.engine.engine import Engine
from odevar.engine.samplers.sampling import Sampling
from odevar.problem_file import read_problem_file

LORENZ = {"x": "10 * (y - x)", "y": "x * (r - z) - y", "z": "x * y - b * z"}
TRUTH = {"r": 28, "b": 8 / 3}
T = np.arange(1, 81) / 4
CHEAP = ov.Solver("rk4", step=0.025)
QUICK = {"particles": 256, "seed": 1}


def rates(u, t):
    x, y, z = u
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


PATH = integrate.odeint(rates, [0, 1, 15], [0, *T], rtol=1e-10, atol=1e-10)[1:]


def lorenz(rows=80, equations=LORENZ, solver=None):
    seen = PATH[:rows] + np.random.default_rng(1).normal(size=(rows, 3))
    return ov.Problem(
        ov.Model(equations, {"x": 0, "y": 1, "z": 15}),
        ov.Data(T[:rows], {"X": seen[:, 0], "Y": seen[:, 1]}),
        {"X": ov.Normal("x", 1), "Y": ov.Normal("y", 1)},
        {"r": stats.uniform(20, 15), "b": stats.uniform(1, 3)},
        solver,
    )


def chaos_in(problem):
    sampling = Sampling(problem, Engine(problem.spec, 1), 256, 1, lambda share: None)
    return sampling.fitter(ov.KalmanError()).find_chaos(problem.solver)


@pytest.fixture(scope="module")
def result():
    return ov.fit(lorenz(), **QUICK)


def test_fit_notices_chaos_says_so_and_finds_the_truth(result):
    assert result.error == ov.EnsembleError()
    assert "The dynamics are chaotic" in str(result.summary())
    assert result.diagnostics["warnings"] == []
    for name, truth in TRUTH.items():
        draws = result.draws[name]
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.15 * truth
    assert result.error_draws["noise"].std() > 0


def test_with_a_hidden_state_the_posterior_and_the_evidence_are_those_of_the_likelihood():
    problem, error = lorenz(solver=CHEAP), ov.EnsembleError(noise=0.5)
    problem = problem.replace(params={"r": stats.uniform(20, 15), "b": 8 / 3})
    r = np.linspace(25, 31, 200)
    density = np.exp(ov.log_likelihood(problem, {"r": r}, error)) / 15
    variance = np.cov(r, aweights=density, ddof=0)
    result = ov.fit(problem, error, particles=1024, seed=1)
    assert result.draws["r"].var() == pytest.approx(variance, rel=0.2)
    assert result.log_evidence == pytest.approx(np.log(integrate.trapezoid(density, r)), abs=0.15)


def test_smoothed_states_beat_the_noise_and_forecasts_widen_to_the_attractor(result):
    x = result.predict([*T, 20.1, 40], draws=100).x
    errors = x[:, :80].mean(axis=0) - PATH
    assert (np.sqrt((errors**2).mean(axis=0)) < [0.5, 0.5, 1]).all()  # z is not observed
    assert 0.5 < np.sqrt(((errors / x[:, :80].std(axis=0)) ** 2).mean()) < 1.3
    assert x[:, 80, 0].std() < 1.5
    assert x[:, 81, 0].std() == pytest.approx(7.9, rel=0.25)  # the attractor's own sd


def test_a_saved_result_predicts_the_same(result, tmp_path):
    result.save(tmp_path / "chaos.nc")
    loaded = ov.load(tmp_path / "chaos.nc")
    assert str(loaded.summary()) == str(result.summary())
    np.testing.assert_array_equal(*(r.predict([3.1], draws=8).x for r in (loaded, result)))


def test_checkpoints_executors_and_naming_the_model_change_no_draw(tmp_path):
    problem = lorenz(solver=CHEAP)
    with ThreadPoolExecutor(2) as pool:
        shared = ov.fit(problem, executor=pool, checkpoint=tmp_path / "run", **QUICK)
    resumed = ov.fit(problem, checkpoint=tmp_path / "run", **QUICK)
    for other in (resumed, ov.fit(problem, ov.EnsembleError(), **QUICK)):
        np.testing.assert_array_equal(other.draws["r"], shared.draws["r"])


def test_another_error_model_gets_the_true_cause_and_no_other():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        said = ov.fit(lorenz(), ov.NoError(), **QUICK).diagnostics["warnings"]
    assert [str(each.message) for each in caught] == said
    assert len(said) == 1
    assert "chaotic" in said[0] and "EnsembleError" in said[0]


def test_a_step_that_is_too_coarse_for_the_ensemble_warns():
    with pytest.warns(ov.InferenceWarning, match="too coarse to trust"):
        ov.fit(lorenz(solver=ov.Solver("euler", step=0.0125)), **QUICK)


def test_optimize_finds_the_truth_and_its_optimum_is_saved(tmp_path):
    best = ov.optimize(lorenz(solver=CHEAP), error=ov.EnsembleError(), start={"r": 25, "b": 2})
    assert all(abs(best.params[name] - TRUTH[name]) < 3 * best.sd[name] for name in TRUTH)
    best.save(tmp_path / "best.nc")
    x = ov.load(tmp_path / "best.nc").predict(T[-1:]).x
    np.testing.assert_allclose(np.ravel(x)[:3], PATH[-1], atol=4)


def test_a_window_of_order_beside_the_truth_does_not_hide_chaos():
    # Under ample noise, these data put Rössler's `a` in the window of period three.
    def rossler(u, t):
        return [-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 5.7)]

    t, x0 = np.arange(1, 201) * 1.5, {"x": 1, "y": -6, "z": 0.03}
    path = integrate.odeint(rossler, list(x0.values()), [0, *t], rtol=1e-9, atol=1e-9)[1:]
    model = ov.Model({"x": "-y - z", "y": "x + a * y", "z": "0.2 + z * (x - 5.7)"}, x0)
    observe = {"X": ov.Normal("x", 0.5), "Y": ov.Normal("y", 0.5)}
    for seed in range(6):
        seen = np.random.default_rng(seed).normal(path, 0.5)
        data = ov.Data(t, {"X": seen[:, 0], "Y": seen[:, 1]})
        assert chaos_in(ov.Problem(model, data, observe, {"a": stats.uniform(0.1, 0.2)})).is_found


def test_a_short_record_is_not_taken_for_chaos():
    assert not chaos_in(lorenz(rows=12)).is_found


@pytest.mark.parametrize(
    ("equations", "x0", "end"),
    [
        ({"x": "k * x"}, {"x": 1e-6}, 30),
        ({"x": "v", "v": "-k * sin(x)"}, {"x": 3.0, "v": 0.0}, 5000),
        ({"x": "v", "v": "8 * k * (1 - x**2) * v - x"}, {"x": 2.0, "v": 0.0}, 500),
        ({"x": "-x", "v": "30 * k * (1 - v)"}, {"x": 1.0, "v": 1.0}, 20),
    ],
    ids=["growth", "drift", "spikes", "stiff"],
)
def test_orderly_dynamics_send_no_scout(equations, x0, end):
    data = ov.Data(np.linspace(0, end, 41), {"y": np.ones(41)})
    observe, priors = {"y": ov.Normal("x", 1)}, {"k": stats.uniform(0.5, 1)}
    chaos = chaos_in(ov.Problem(ov.Model(equations, x0), data, observe, priors))
    assert not chaos.is_found and not chaos.peaks


def test_a_problem_file_names_the_model_or_leaves_it_to_fit(tmp_path):
    text = (ov.examples.FOLDER / "influenza.toml").read_text()
    data, file = ov.examples.FOLDER / "influenza.csv", tmp_path / "problem.toml"
    file.write_text(f'{text}\n[error]\nkind = "ensemble"\nmembers = 8\nnoise = 0.5')
    read = read_problem_file(file, data)
    assert read.error == ov.EnsembleError(8, 0.5) and read.names_error
    assert not read_problem_file(ov.examples.FOLDER / "influenza.toml").names_error
