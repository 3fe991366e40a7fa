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
    """By default, the least that affinity, a control group and OMP_NUM_THREADS allow."""
    if threads is not None:
        return positive_integer(threads, "threads", maximum=MAX_THREADS)
    affinity = getattr(os, "sched_getaffinity", None)  # macOS has none
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    if any(name in os.environ for name in _BINDING_VARIABLES):
        cores = placed_cores() or cores
    return math.ceil(min(cores, _cpu_quota(), requested_threads() or MAX_THREADS, MAX_THREADS))


def requested_threads() -> int | None:
    """OMP_NUM_THREADS, which may list a number for each level of nesting."""
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(outermost) or None if outermost.isdecimal() else None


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
