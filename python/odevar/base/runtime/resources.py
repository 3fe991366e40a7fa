"""The threads and memory that this process may use."""

import functools
import math
import os
import resource

from odevar.base.checks import positive_integer
from odevar.base.runtime import cgroups
from odevar.exceptions import InputError
from odevar.native import placed_cores

MAX_THREADS = 1024
_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")


def thread_count(threads: int | None) -> int:
    """By default, the least that affinity, a control group, Slurm and OMP_NUM_THREADS allow."""
    if threads is not None:
        return positive_integer(threads, "threads", maximum=MAX_THREADS)
    affinity = getattr(os, "sched_getaffinity", None)  # macOS has none
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    if any(name in os.environ for name in _BINDING_VARIABLES):
        cores = placed_cores() or cores
    limits = cores, _cpu_quota(), requested_threads(), _share_of_node(), MAX_THREADS
    return math.ceil(min(filter(None, limits)))


def requested_threads() -> int | None:
    """What was asked for each process, of OpenMP or of Slurm."""
    counts = map(_count, ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"))
    return min(filter(None, counts), default=None)


def _share_of_node() -> int | None:
    """Slurm's CPUs on this node, over its tasks here. Not every cluster confines a job to them."""
    tasks = os.environ.get("SLURM_GTIDS", "").count(",") + 1
    return max(cpus // tasks, 1) if (cpus := _count("SLURM_CPUS_ON_NODE")) else None


def _count(variable: str) -> int | None:
    """OMP_NUM_THREADS may list a number for each level of nesting."""
    first = os.environ.get(variable, "").partition(",")[0].strip()
    return int(first) or None if first.isdecimal() else None


def memory_limit() -> int:
    """In bytes: the least of the machine's memory, a control group's and the address space."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    is_unlimited = address_space == resource.RLIM_INFINITY
    return int(min(physical, _memory_quota(), math.inf if is_unlimited else address_space))


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuses work that would hold this many 8-byte numbers at once, if they cannot fit."""
    if 8 * numbers > (limit := memory_limit()):
        raise InputError(
            f"{what} would need {8 * numbers / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


# Read once, since each takes a dozen files.
_cpu_quota = functools.cache(cgroups.cpu_quota)
_memory_quota = functools.cache(cgroups.memory_quota)
