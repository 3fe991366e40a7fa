"""CPU times of calls that take turns, so that a busy machine slows all alike."""

import contextlib
import signal
import time

import numpy as np

SECONDS, MOST_TURNS = 0.5, 50  # of one contest


class TooSlowError(Exception):
    pass


@contextlib.contextmanager
def cpu_limit(seconds):
    def stop(number, frame):
        raise TooSlowError(f"no answer in {seconds:.3g} CPU seconds")

    earlier = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)


def timed(call):
    """The answer and the seconds. A profiling timer would make the process's clock coarse."""
    start = time.thread_time()
    answer = call()
    return answer, time.thread_time() - start


def in_turns(*calls):
    """Each call's answer, and each call's least time."""
    turns = []
    while len(turns) < MOST_TURNS and np.sum(turns) < SECONDS:
        answers, seconds = zip(*map(timed, calls), strict=True)
        turns.append(seconds)
    return answers, np.min(turns, axis=0)
