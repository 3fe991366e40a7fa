import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import odevar as ov
from odevar.examples import paper
from odevar.examples.paper.experiments import EXPERIMENTS


def pendulum(t, x, L):
    return [x[1], -9.81 / L * np.sin(x[0])]


def neuron(t, x, a, b, c):
    return [c * (x[0] - x[0] ** 3 / 3 + x[1]), -(x[0] - a + b * x[1]) / c]


@pytest.mark.parametrize(
    ("name", "points", "particles"),
    [
        ("pendulum", 19_479, 1000),
        ("pendulum-joint", 100, 80_000),
        ("fitzhugh-nagumo", 50_000, 1000),
        ("fitzhugh-nagumo-joint", 25, 500_000),
    ],
)
def test_the_sizes_are_the_published_ones(name, points, particles):
    experiment = EXPERIMENTS[name]
    assert experiment.shapes.size * np.size(experiment.scales) == points
    assert experiment.particles == particles


@pytest.mark.parametrize(
    ("name", "rhs", "x0", "truth", "times", "gain", "sd"),
    [
        ("pendulum", pendulum, [0.3, 0], [3], np.arange(1, 41), 3, 1),
        ("pendulum-joint", pendulum, [0, 3.2], [4], np.arange(11, 41), 3, 2),
        ("fitzhugh-nagumo", neuron, [0, 0], [0.2, 0.1, -0.5], np.arange(10, 101), 1, 0.1),
        ("fitzhugh-nagumo-joint", neuron, [-1, 1], [0.5, 0.2, 1], np.arange(10, 51), 1, 1),
    ],
)
def test_the_data_are_scipys_solution_plus_the_published_noise(
    name, rhs, x0, truth, times, gain, sd
):
    (experiment,) = EXPERIMENTS[name].problem(seed=1).experiments.values()
    exact = solve_ivp(rhs, (0, times[-1]), x0, "DOP853", times, args=truth, rtol=1e-9, atol=1e-9).y
    observed = np.array([experiment.data[column] for column in experiment.data.columns])
    noise = (observed - gain * exact) / sd
    assert 1e-4 < stats.chi2.cdf(np.sum(noise**2), noise.size) < 1 - 1e-4


def run_reduced(monkeypatch, name, directory, **changes):
    monkeypatch.setitem(EXPERIMENTS, name, dataclasses.replace(EXPERIMENTS[name], **changes))
    text = paper.run(name, directory)
    for file in directory.iterdir():
        assert file.name in text
        assert file.suffix == ".csv" or file.read_bytes().startswith(b"\x89PNG")
    return pd.read_csv(directory / f"{name}-top-ten.csv")


def test_the_best_pendulum_multiplier_has_a_mean_in_the_published_range(monkeypatch, tmp_path):
    scales = EXPERIMENTS["pendulum"].scales[:16]
    top = run_reduced(monkeypatch, "pendulum", tmp_path, scales=scales, search_particles=200)
    assert len(top) == 10
    assert 1.001 <= round(top["shape"][0] * top["scale"][0], 6) <= 1.0075
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_a_joint_experiment_sets_its_posterior_beside_the_baseline(monkeypatch, tmp_path):
    name = "fitzhugh-nagumo-joint"
    top = run_reduced(monkeypatch, name, tmp_path, particles=4000, search_particles=500)
    np.testing.assert_allclose(top["shape"] * top["scale"], 1)
    table = pd.read_csv(tmp_path / f"{name}-posterior.csv")
    assert table["parameter"].tolist() == list("aabbcc")
    assert table["error"].tolist() == ["MarkovError", "NoError"] * 3
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_the_joint_pendulum_peaks_below_4_and_is_wider_with_the_error_model():
    problem = EXPERIMENTS["pendulum-joint"].problem(seed=1)
    with pytest.warns(ov.InferenceWarning, match="distinct"):
        markov, baseline = (
            ov.particle_filter(problem, error, 20_000, seed=1, threads=1).draws["L"]
            for error in (ov.MarkovError(150), ov.NoError())
        )
    assert 3.5 < np.median(markov) < 4 and 3.5 < np.median(baseline) < 4
    assert np.ptp(markov) > 2 * np.ptp(baseline)


def test_an_unknown_experiment_or_an_unwritable_directory_is_refused(tmp_path):
    with pytest.raises(ov.InputError, match="Did you mean 'pendulum'"):
        paper.run("pendulm", tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(ov.InputError, match="Cannot write"):
        paper.run("pendulum-joint", tmp_path / "file")
