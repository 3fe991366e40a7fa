import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import odevar as ov
from odevar.base.runtime.executors import Cluster
from odevar.base.runtime.mpi import mpi_executor
from odevar.engine.distributed import distributed_likelihood
from odevar.engine.engine import Engine
from odevar.spec import ErrorSpec

pytestmark = pytest.mark.filterwarnings("ignore::odevar.InferenceWarning")

MPIEXEC = Path(sys.executable).with_name("mpiexec")
T = np.arange(1.0, 9)
PROBLEM = ov.Problem(
    ov.Model({"x": "-k * x", "z": "x - sin(z)"}, {"x": "x0", "z": 0}),
    ov.Data(T, {"y": 2 * np.exp(-0.5 * T)}),
    {"y": ov.Normal("x", 0.1)},
    {"k": stats.lognorm(1), "x0": stats.uniform(1, 2)},
    ov.Solver("euler", step=0.5),
)
FITS = [
    (PROBLEM, ov.MarkovError(5)),
    (PROBLEM, ov.KalmanError()),
    (PROBLEM, ov.KalmanError(members=4)),
    (PROBLEM.replace(solver=None), ov.NoError()),
]
MPI_SCRIPT = """
import os, pickle, sys
import odevar as ov
from odevar.base.runtime.mpi import mpi_executor
from mpi4py import MPI

if sys.argv[2] != "work" and MPI.COMM_WORLD.Get_rank() == 2:
    faults = {"die": lambda *arguments: os._exit(3), "fail": lambda *arguments: 1 / 0}
    ov.native.core.evaluate_grid = faults[sys.argv[2]]
with mpi_executor() as executor:
    if executor is not None:
        with open(sys.argv[1], "rb") as file:
            calls = pickle.load(file)
        outcomes = [call(*given, seed=1, threads=1, executor=executor) for call, given in calls]
        with open(sys.argv[1], "wb") as file:
            pickle.dump([getattr(each, "draws", each.log_evidence) for each in outcomes], file)
"""
CALLS = [
    *((ov.fit, (problem, error, 256)) for problem, error in FITS),
    (ov.tune, (PROBLEM, np.arange(1, 30), None, 100)),
    (ov.tune, (PROBLEM.replace(params={"k": 0.5, "x0": 2}), np.arange(1, 30), [0.1, 1e40], 100)),
]


def outcomes(**options):
    results = (call(*arguments, seed=1, **options) for call, arguments in CALLS)
    return [getattr(result, "draws", result.log_evidence) for result in results]


@pytest.fixture(scope="module")
def alone():
    return outcomes(threads=1)


def under_mpi(tmp_path, ranks, task, calls):
    if not MPIEXEC.exists():
        pytest.skip("the mpich wheel is not installed")
    pytest.importorskip("mpi4py")
    (tmp_path / "job.py").write_text(MPI_SCRIPT)
    (tmp_path / "calls").write_bytes(pickle.dumps(calls))
    script = [sys.executable, tmp_path / "job.py", tmp_path / "calls", task]
    command = [MPIEXEC, "-n", str(ranks), *script]
    return subprocess.run(command, capture_output=True, text=True, timeout=240)


def test_a_process_pool_gives_the_draws_of_one_process(alone):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        np.testing.assert_equal(outcomes(executor=pool), alone)


def test_a_thread_pool_gives_the_draws_of_one_process(alone):
    with ThreadPoolExecutor(5) as pool:
        np.testing.assert_equal(outcomes(executor=pool), alone)


@pytest.mark.parametrize(("ranks", "first"), [(1, -1), (3, 0)])
def test_mpi_ranks_give_the_draws_of_one_process(alone, tmp_path, ranks, first):
    job = under_mpi(tmp_path, ranks, "work", CALLS[first:])
    assert job.returncode == 0, job.stderr
    assert "cut short" not in job.stderr
    np.testing.assert_equal(pickle.loads((tmp_path / "calls").read_bytes()), alone[first:])


@pytest.mark.parametrize(
    ("fault", "message"), [("fail", "worker failed with Zero"), ("die", "A rank died")]
)
def test_a_faulty_rank_ends_the_job(tmp_path, fault, message):
    job = under_mpi(tmp_path, 3, fault, CALLS[-1:])
    assert job.returncode != 0
    assert message in job.stdout + job.stderr


@settings(derandomize=True, max_examples=25, deadline=None)
@given(count=st.integers(1, 300), workers=st.integers(1, 12), members=st.sampled_from([2, 8, 256]))
def test_a_random_likelihood_is_the_same_however_a_batch_is_split(count, workers, members):
    sets = np.random.default_rng(count).uniform(0.1, 2, (2, count))
    error = ErrorSpec("markov", shape=3, members=members)
    expected = Engine(PROBLEM.spec, 1).likelihood(PROBLEM.solver, error).evaluate(sets, 5)
    with ThreadPoolExecutor(workers) as pool:
        split = distributed_likelihood(Cluster(pool, 1), PROBLEM.spec, PROBLEM.solver, error)
        np.testing.assert_array_equal(split(sets, 5), expected)


def die(*arguments):
    os._exit(1)


def fail(*arguments):
    raise MemoryError("no room")


def break_worker(fault):
    ov.native.core.Likelihood = ov.native.core.evaluate_grid = fault


@pytest.mark.parametrize(("call", "arguments"), [CALLS[0], CALLS[-1]])
@pytest.mark.parametrize(("fault", "message"), [(die, "worker died"), (fail, "MemoryError: no")])
def test_a_faulty_worker_ends_the_call_with_a_message(call, arguments, fault, message, tmp_path):
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"), break_worker, (fault,))
    with pool, pytest.raises(ov.InferenceError, match=message):
        call(*arguments, executor=pool, checkpoint=tmp_path / "checkpoint")


def test_an_executor_that_was_shut_down_is_reported():
    (pool := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(ov.InferenceError, match="after shutdown"):
        ov.fit(PROBLEM, executor=pool)


def test_a_class_in_place_of_an_executor_is_refused():
    with pytest.raises(ov.InputError, match=r"such as ProcessPoolExecutor\(4\)"):
        ov.fit(PROBLEM, executor=ProcessPoolExecutor)


def test_the_workers_of_a_local_pool_share_the_cores(monkeypatch):
    monkeypatch.setattr("odevar.base.runtime.executors.thread_count", lambda given: given or 16)
    assert [Cluster(ThreadPoolExecutor(n), None).threads for n in (1, 5, 40)] == [16, 3, 1]
    assert Cluster(ThreadPoolExecutor(5), 2).threads == 2


def test_mpi_without_mpi4py_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(ov.InputError, match="pip install mpi4py"), mpi_executor():
        pass


@pytest.mark.parametrize(
    ("launcher", "is_refused"),
    [
        ({"SLURM_NTASKS": "4"}, True),
        ({"OMPI_COMM_WORLD_SIZE": "4"}, True),
        ({"PMI_SIZE": "4"}, True),
        ({"SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "1"}, False),
        ({"SLURM_NTASKS": "4", "PMI_SIZE": "1"}, False),
        ({}, False),
    ],
)
def test_one_of_several_tasks_that_finds_itself_alone_is_refused(monkeypatch, launcher, is_refused):
    mpi4py = mock.Mock(**{"MPI.COMM_WORLD.Get_size.return_value": 1})
    monkeypatch.setitem(sys.modules, "mpi4py", mpi4py)
    monkeypatch.setitem(sys.modules, "mpi4py.futures", mpi4py.futures)
    monkeypatch.setattr(os, "environ", launcher)
    if is_refused:
        with pytest.raises(ov.InputError, match=r"4 tasks.*only 1 rank"), mpi_executor():
            pass
    else:
        with mpi_executor() as executor:
            assert executor.submit(abs, -1).result() == 1
