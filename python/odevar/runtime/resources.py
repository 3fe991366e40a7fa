"""The threads and memory that this process may use."""

import os

from odevar.checks import positive_integer
from odevar.exceptions import InputError

MAX_THREADS = 1024


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return positive_integer(threads, "threads", maximum=MAX_THREADS)
    return len(os.sched_getaffinity(0))


def memory_limit() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuses work that would hold this many 8-byte numbers at once, if they cannot fit."""
    if 8 * numbers > (limit := memory_limit()):
        raise InputError(
            f"{what} would need {8 * numbers / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
