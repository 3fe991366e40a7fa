"""A particle filter gives the same bits when it is interrupted, or shared among workers."""

import multiprocessing
import shutil
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import odevar as ov

pytestmark = pytest.mark.filterwarnings("ignore::odevar.InferenceWarning")

T = np.array([0.0, 0.7, 1.5, 1.5, 2.2, 3.0, 4.0])
DATA = ov.Data(T, {"y": np.where(T == 2.2, np.nan, 2 * np.exp(-0.5 * T))})
MODEL = ov.Model({"x": "-k * x", "z": "x - z"}, {"x": "x0", "z": 0})
EULER = ov.Solver("euler", step=0.5)
PRIORS = {"k": stats.lognorm(0.5, scale=0.5), "x0": stats.uniform(1, 2)}
JOINT = ov.Problem(MODEL, DATA, {"y": ov.Normal("x", 0.2)}, PRIORS, EULER)
KNOWN = JOINT.replace(params={"k": 0.5, "x0": 2})
TWO = JOINT.replace(data={"a": ov.Experiment(DATA), "b": ov.Experiment(DATA)})
CALLS = {
    "joint": {},
    "known": {"problem": KNOWN},
    "two experiments": {"problem": TWO, "error": ov.MarkovError(0.7, structure="diagonal")},
    "uneven weights": {"ess_threshold": 0.3, "resampling": "multinomial"},
    "adaptive steps": {"problem": JOINT.replace(solver=None), "error": ov.NoError()},
    "collapsed": {
        "problem": JOINT.replace(observe={"y": ov.Normal("x", 0.002)}),
        "error": ov.NoError(),
    },
}


def run(**options):
    defaults = {"problem": JOINT, "error": ov.MarkovError(5), "particles": 2100, "seed": 1}
    return ov.particle_filter(**(defaults | {"threads": 1} | options))


def numbers(result):
    return [result.log_evidence, result.log_evidence_error, result.draws, result.diagnostics]


class Inline(Executor):
    """Runs each job at once, counts them, and is interrupted at one."""

    def __init__(self, workers=1, stop_at=None):
        self.num_workers, self.stop_at, self.jobs = workers, stop_at, 0

    def submit(self, function, *arguments):
        self.jobs += 1
        if self.jobs == self.stop_at:
            raise KeyboardInterrupt
        future = Future()
        future.set_result(function(*arguments))
        return future


@pytest.mark.parametrize("name", CALLS)
def test_workers_move_the_particles_and_change_nothing(name):
    alone = run(**CALLS[name])
    rows = len(alone.t) * (1 + len(alone.diagnostics["repeated_log_evidence"]))
    for workers in (1, 3, 11):
        executor = Inline(workers)
        np.testing.assert_equal(numbers(run(executor=executor, **CALLS[name])), numbers(alone))
        assert executor.jobs == workers * rows


def test_a_process_pool_changes_nothing_and_a_loss_keeps_its_cause():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        for particles in (1, 33, 2100):
            shared = run(executor=pool, particles=particles)
            np.testing.assert_equal(numbers(shared), numbers(run(particles=particles)))
        model = ov.Model({"x": "-k * sqrt(2 - t)"}, {"x": "x0"})
        with pytest.raises(ov.NoSurvivorsError, match=r"t = 3 .*NaN"):
            run(problem=JOINT.replace(model=model), error=ov.NoError(), executor=pool)


@pytest.mark.parametrize("name", CALLS)
def test_an_interrupted_filter_goes_on_where_it_stopped(name, tmp_path, monkeypatch):
    monkeypatch.setattr("odevar.engine.samplers.filter_runs._COPYING_SHARE", np.inf)
    whole = Inline()
    unbroken = numbers(run(executor=whole, **CALLS[name]))
    assert whole.jobs == 35 or name != "collapsed"
    for done in {1, 2, 5, whole.jobs // 2, whole.jobs - 1}:
        path, rest = tmp_path / str(done), Inline()
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path, executor=Inline(stop_at=done + 1), **CALLS[name])
        copy = shutil.copy(path, tmp_path / "copy")
        np.testing.assert_equal(numbers(run(checkpoint=copy, seed=None, **CALLS[name])), unbroken)
        for _ in range(2):  # The second finds it finished.
            resumed = run(checkpoint=path, executor=rest, **CALLS[name])
            np.testing.assert_equal(numbers(resumed), unbroken)
            assert rest.jobs == whole.jobs - done
    np.testing.assert_array_equal(resumed.sigma, run(**CALLS[name]).sigma)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": KNOWN}, "problem has changed"),
        ({"error": ov.MarkovError(6)}, "'error' has changed"),
        ({"particles": 2000}, "it was 2100, and is now 2000"),
        ({"ess_threshold": 0.5}, "'ess_threshold' has changed"),
        ({"resampling": "multinomial"}, "'resampling' has changed"),
        ({"seed": 2}, "'seed' has changed"),
    ],
)
def test_a_changed_call_is_refused(tmp_path, change, message):
    run(checkpoint=tmp_path / "filter")
    with pytest.raises(ov.InputError, match=message):
        run(checkpoint=tmp_path / "filter", **change)


def test_a_state_with_any_part_cut_or_out_of_range_is_refused(tmp_path):
    path = tmp_path / "filter.npz"
    run(checkpoint=path)
    with np.load(path) as saved:
        arrays = dict(saved)
    parts = "origins", "solves", "parameters", "x", "sigma", "shares", "lost", "families"
    changes = [(name, arrays[f"0.{name}"][1:]) for name in parts]
    changes += [(name, arrays[f"0.{name}"] + 10**6) for name in ("row", "first", "origins")]
    changes += [(name, arrays[f"0.{name}"] - 1) for name in ("solves", "families")]
    for name, value in changes:
        np.savez(path, **(arrays | {f"0.{name}": value - 10**6 * (name == "families")}))
        with pytest.raises(ov.InputError, match="cannot be resumed"):
            run(checkpoint=path)


def test_the_stored_checkpoint_resumes(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "checkpoint-3-filter.npz"
    rest = Inline()
    resumed = run(particles=600, checkpoint=shutil.copy(stored, tmp_path), executor=rest)
    assert rest.jobs == len(T) - 3
    assert resumed.log_evidence == pytest.approx(run(particles=50_000).log_evidence, abs=0.5)
