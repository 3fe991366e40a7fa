"""An executor over the ranks that mpiexec or srun started."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import cast

from odevar.exceptions import InputError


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
    is_alone = MPI.COMM_WORLD.Get_size() == 1
    with ThreadPoolExecutor(1) if is_alone else MPICommExecutor(MPI.COMM_WORLD) as executor:
        yield cast(Executor | None, executor)
