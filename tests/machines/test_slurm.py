"""The batch scripts of docs/cluster.md under a real Slurm. `make test-slurm` runs these.

Options of sbatch, which outrank a script's own, cut the nodes, CPUs and hours to size.
"""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from local_slurm import Slurm, wait_until

import odevar as ov

PAGE = Path(__file__).parents[2] / "docs" / "cluster.md"
BLOCKS = re.findall(r"^```sh\n(.*?)^```$", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE)
EXAMPLE = Path(ov.__file__).with_name("examples") / "pendulum.toml"
THREE_RANKS = "--nodes=1", "--ntasks-per-node=3", "--cpus-per-task=1"


def block_with(text):
    [block] = [each for each in BLOCKS if text in each]
    return block


def prepare(folder, step):
    text, count = re.subn(r"(?m)^step = .*", f"step = {step}", EXAMPLE.read_text("utf-8"))
    assert count == 1
    (folder / "problem.toml").write_text(text)
    shutil.copy(EXAMPLE.with_suffix(".csv"), folder)
    for name in "fit", "long", "shard":
        (folder / f"{name}.sh").write_text(block_with(f"--job-name={name} "))
    return folder


def log_of(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("slurm-*.out")))


def answer_in(folder):
    result = ov.load(folder / "problem-fit" / "result.nc")
    return np.append(result.draws["L"], result.log_evidence).tolist()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with Slurm(tmp_path_factory.mktemp("slurm")).running() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def plain_fit(slurm, tmp_path_factory):
    """Outside Slurm. Its short steps make it last long enough to be caught halfway."""
    folder = prepare(tmp_path_factory.mktemp("plain"), step=0.02)
    slurm.run("odevar", "fit", "problem.toml", "--seed=1", "--threads=1", folder=folder)
    return answer_in(folder)


@pytest.fixture
def folder(tmp_path):
    yield prepare(tmp_path, step=0.02)
    print(log_of(tmp_path))


def stall(slurm, job, folder):
    """Freezes a fit under way, so that it takes no CPU while its time runs out."""
    checkpoint = folder / "problem-fit" / "fit.checkpoint"
    wait_until(checkpoint.exists, "a checkpoint", pause=0.01)
    slurm.run("scancel", "--signal=STOP", job)
    assert not checkpoint.with_name("result.nc").exists()


def test_an_mpi_fit_gives_the_draws_of_a_plain_one(slurm, folder, plain_fit):
    assert slurm.end_of(slurm.submit(folder, *THREE_RANKS, "fit.sh")) == "COMPLETED"
    assert answer_in(folder) == plain_fit
    assert log_of(folder).count("Wrote to") == 1


def test_an_mpi_fit_that_runs_out_of_time_goes_on_when_submitted_again(slurm, folder, plain_fit):
    job = slurm.submit(folder, *THREE_RANKS, "--time=1", "fit.sh")
    stall(slurm, job, folder)
    assert slurm.end_of(job) == "TIMEOUT"
    assert "Stopped. Run the same command with --resume" in log_of(folder)
    assert slurm.end_of(slurm.submit(folder, *THREE_RANKS, "fit.sh")) == "COMPLETED"
    assert "Going on from" in log_of(folder)
    assert answer_in(folder) == plain_fit


def test_a_job_near_its_time_limit_is_requeued_and_ends_the_same(slurm, folder, plain_fit):
    job = slurm.submit(folder, "--cpus-per-task=1", "--time=2", "long.sh")
    stall(slurm, job, folder)
    assert slurm.end_of(job) == "COMPLETED"
    assert int(slurm.field(job, "RestartCnt")) >= 1
    assert "Going on from" in log_of(folder)
    assert answer_in(folder) == plain_fit


def test_an_array_of_shards_gives_the_whole_search(slurm, folder):
    prepare(folder, step=0.05)
    said = slurm.run("bash", "-ec", block_with("--dependency"), folder=folder)
    assert slurm.end_of(said.split()[-1]) == "COMPLETED"
    assert log_of(folder).count("When all have ended") == 4
    slurm.run("odevar", "tune", "problem.toml", "--seed=1", "--out=whole", folder=folder)
    merged, whole = (folder / name / "search.csv" for name in ("problem-tune", "whole"))
    assert merged.read_text() == whole.read_text()


# Each task that solves prints how many threads the system saw it use.
COUNT_THREADS = """
import os, sys
import odevar as ov
from odevar.base.runtime.mpi import mpi_executor

def report_threads(work):
    before = len(os.listdir("/proc/self/task"))
    work()
    os.write(1, b"threads: %d\\n" % (1 + len(os.listdir("/proc/self/task")) - before))

def search(executor=None):
    ov.tune(ov.examples.pendulum_problem(), range(20, 40), particles=64, seed=1, executor=executor)

def serve():
    with mpi_executor() as executor:
        if executor:
            search(executor)

if "--mpi" not in sys.argv:
    report_threads(search)
else:
    from mpi4py import MPI
    report_threads(serve) if MPI.COMM_WORLD.rank else serve()
"""


@pytest.mark.parametrize(
    ("allocation", "launcher", "flags", "expected"),
    [
        ("--cpus-per-task=1", "", "", [1]),
        ("--cpus-per-task=2", "", "", [2]),
        ("--ntasks=2", "srun", "", [1, 1]),
        ("--ntasks=2 --cpus-per-task=2", "srun --mpi=pmi2 --cpus-per-task=2", "--mpi", [2]),
    ],
)
def test_threads_follow_the_allocation(slurm, folder, allocation, launcher, flags, expected):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("one core cannot show it")
    (folder / "count.py").write_text(COUNT_THREADS)
    command = f"{launcher} {sys.executable} -W ignore count.py {flags}"
    assert slurm.end_of(slurm.submit(folder, *allocation.split(), "--wrap", command)) == "COMPLETED"
    assert list(map(int, re.findall(r"threads: (\d+)", log_of(folder)))) == expected
