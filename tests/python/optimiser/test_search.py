"""The search: its choice of solver for each point, and its checkpoints."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize
from typer.testing import CliRunner

import odevar as ov
from odevar.base.runtime.checkpoint import Checkpoint
from odevar.base.runtime.checkpoint_file import read_checkpoint, write_checkpoint
from odevar.cli.commands import app

STORED = Path(__file__).parents[1] / "stored" / "checkpoint-2-optimize.npz"
T = np.linspace(0.25, 6, 24)
Y = 2 * np.cos(2.3 * T) + 0.1 * np.sin(37.0 * np.arange(24) ** 2)


def wave(highest=8):
    """Has an optimum near every other frequency."""
    model = ov.Model({"x": "v", "v": "-w^2 * x"}, {"x": 1, "v": 0})
    params = {"w": f"uniform(0, {highest})", "a": "uniform(0, 10)", "s": "uniform(0, 10)"}
    return ov.Problem(model, ov.Data(T, {"y": Y}), {"y": ov.Normal("a * x", "s")}, params)


def interrupted(path, legs, **options):
    record, seen = Checkpoint.record, []

    def record_and_stop(self, label, state):
        record(self, label, state)
        seen.append(label)
        if len(seen) == legs:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "record", record_and_stop)
        ov.optimize(wave(), checkpoint=path, **options)


@pytest.mark.parametrize("legs", [1, 2, 3])
def test_a_resumed_search_gives_the_answer_of_an_unbroken_one(tmp_path, legs):
    whole = ov.optimize(wave(), seed=4, threads=1)
    interrupted(tmp_path / "saved", legs, seed=4)
    with ThreadPoolExecutor(2) as pool:
        resumed = ov.optimize(wave(), checkpoint=tmp_path / "saved", executor=pool, threads=1)
    assert (resumed.seed, resumed.params) == (4, whole.params)
    np.testing.assert_array_equal(resumed.starts, whole.starts)


def test_a_finished_search_is_not_run_again(tmp_path, monkeypatch):
    first = ov.optimize(wave(), checkpoint=tmp_path / "saved")
    history = read_checkpoint(tmp_path / "saved")[2]["search 1"]["history"]
    assert history[-1, 1] == pytest.approx(first.log_likelihood, abs=0.1)
    monkeypatch.setattr(Checkpoint, "record", None)
    assert ov.optimize(wave(), checkpoint=tmp_path / "saved").params == first.params


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"problem": wave(9)}, "the problem has changed"),
        ({"seed": 5}, "'seed'"),
        ({"starts": 40}, "'starts'"),
        ({"start": {"w": 2}}, "'start'"),
        ({"objective": "posterior"}, "'objective'"),
        ({"error": ov.KalmanError()}, "'error'"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused(tmp_path, change, named):
    interrupted(tmp_path / "saved", 1, seed=4)
    with pytest.raises(ov.InputError, match=named):
        ov.optimize(**{"problem": wave(), "checkpoint": tmp_path / "saved"} | change)


@pytest.mark.parametrize("field", ["racing", "failed_hops", "summits", "coarse", "tried"])
def test_a_state_that_does_not_fit_together_is_refused(tmp_path, field):
    _, call, states = read_checkpoint(STORED)
    write_checkpoint(tmp_path / "saved", call, {"search 1": states["search 1"] | {field: [99, 99]}})
    with pytest.raises(ov.InputError, match="cannot be resumed"):
        ov.optimize(wave(), checkpoint=tmp_path / "saved")


def test_the_stored_checkpoint_resumes(tmp_path):
    best = ov.optimize(wave(), checkpoint=shutil.copy(STORED, tmp_path))
    fit = optimize.least_squares(lambda p: p[1] * np.cos(p[0] * T) - Y, [2.3, 2])
    assert best.seed == 4
    np.testing.assert_allclose([best.params["w"], best.params["a"]], fit.x, rtol=1e-5)


def test_the_command_resumes_with_the_stored_seed(tmp_path):
    runner, out = CliRunner(), tmp_path / "problem-optimize"
    runner.invoke(app, ["init", "influenza", str(tmp_path)])
    out.mkdir()
    problem = ov.read_problem(tmp_path / "problem.toml")
    first = ov.optimize(problem, starts=6, checkpoint=out / "optimize.checkpoint")
    run = runner.invoke(app, ["optimize", str(tmp_path / "problem.toml"), "--starts=6", "--resume"])
    assert run.exit_code == 0, run.output
    assert ov.load(out / "optimum.nc").seed == first.seed


def test_starts_that_are_stiff_reach_the_best_fit_too():
    cells, t = 60, np.linspace(0.4, 8, 20)
    start, seen = 1.0 * (np.arange(cells) < 6), range(5, cells, 10)

    def rates(u, d, r):
        padded = np.concatenate([u[:1], u, u[-1:]])
        return d * cells**2 * (padded[2:] - 2 * u + padded[:-2]) + r * u * (1 - u)

    def curves(p):
        path = integrate.solve_ivp(
            lambda _, u: rates(u, *p), (0, 8), start, t_eval=t, rtol=1e-8, atol=1e-12
        )
        return path.y[seen]

    y = curves([0.002, 2]) + np.random.default_rng(1).normal(0, 0.02, (len(seen), t.size))
    model = ov.Model(
        {
            f"u{i}": f"D * {cells**2} * (u{max(i - 1, 0)} - 2 * u{i} + u{min(i + 1, cells - 1)})"
            f" + r * u{i} * (1 - u{i})"
            for i in range(cells)
        },
        {f"u{i}": value for i, value in enumerate(start)},
    )
    families = {f"y{i}": ov.Normal(f"u{i}", 0.02) for i in seen}
    params = {"D": "loguniform(1e-4, 1)", "r": "loguniform(0.1, 10)"}
    problem = ov.Problem(model, ov.Data(t, dict(zip(families, y, strict=True))), families, params)
    best = ov.optimize(problem, seed=1, threads=1)
    fit = optimize.least_squares(lambda p: (curves(p) - y).ravel(), [0.002, 2], diff_step=1e-5)
    np.testing.assert_allclose(list(best.params.values()), fit.x, rtol=1e-3)
    assert np.mean(best.starts > best.log_likelihood - 0.1) > 0.9
