"""An executor over the ranks that mpiexec or srun started."""

import contextlib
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
            yield stack.enter_context(ThreadPoolExecutor(1))
            return
        if world.Get_rank() == 0:
            stack.enter_context(_said_if_killed(_CUT_SHORT))
        yield cast(Executor | None, stack.enter_context(MPICommExecutor(world)))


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
