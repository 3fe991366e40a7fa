"""An executor over the ranks that mpiexec or srun started."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import cast

from odevar.exceptions import InputError

_CUT_SHORT = (
    "odevar: the MPI job was cut short. A rank died, perhaps for lack of memory, or the job was "
    "killed. With a checkpoint, the run can go on from its last stage."
)
# Where launchers give their number of tasks. Slurm's come last: mpiexec may run inside its job.
_TASK_COUNTS = (
    "OMPI_COMM_WORLD_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "SLURM_STEP_NUM_TASKS",
    "SLURM_NTASKS",
    "SLURM_NPROCS",
)


@contextlib.contextmanager
def mpi_executor() -> Iterator[Executor | None]:
    """Yields an executor on rank 0. Other ranks work for it until it is done, then get None."""
    try:
        from mpi4py import MPI
        from mpi4py.futures import MPICommExecutor
    except (ImportError, RuntimeError) as error:  # The second means that it found no MPI library.
        raise InputError(
            f"Running under MPI needs mpi4py and an MPI library ({str(error).splitlines()[0]}). "
            "Install them with: pip install mpi4py mpich. On a cluster, load its own MPI "
            "in place of mpich."
        ) from None
    world = MPI.COMM_WORLD
    with contextlib.ExitStack() as stack:
        if world.Get_size() == 1:
            _refuse_unconnected()
            yield stack.enter_context(ThreadPoolExecutor(1))
            return
        if world.Get_rank() == 0:
            stack.enter_context(_said_if_killed(_CUT_SHORT))
        yield cast(Executor | None, stack.enter_context(MPICommExecutor(world)))


def _refuse_unconnected() -> None:
    """A rank that cannot reach its launcher takes itself for the whole world."""
    name = next((name for name in _TASK_COUNTS if os.environ.get(name, "").isdecimal()), None)
    if name and int(os.environ[name]) > 1:
        raise InputError(
            f"The job has {os.environ[name]} tasks ({name}), but MPI sees only 1 rank: they "
            "are not connected, and each would do the whole job. Start them with the mpiexec of "
            "the MPI that mpi4py uses, or with srun --mpi=pmix or --mpi=pmi2 (srun --mpi=list "
            "shows which exist). To run one process, leave out --mpi."
        )


@contextlib.contextmanager
def _said_if_killed(message: str) -> Iterator[None]:
    """When one rank dies, mpiexec kills the rest outright, and does not always say so.

    A witness outside this process group outlives that, and speaks if its pipe closes unannounced.
    """
    script = "import sys; sys.stdin.read(1) or sys.exit(sys.argv[1])"
    command = [sys.executable, "-I", "-S", "-c", script, message]
    witness = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    try:
        yield
    finally:
        witness.communicate(b".")
