"""Shares work out over any concurrent.futures.Executor."""

import collections
import itertools
import pickle
import threading
from collections.abc import Callable, Generator, Iterable
from typing import TYPE_CHECKING, Any

from odevar.base.checks import shown
from odevar.base.runtime.resources import requested_threads, thread_count
from odevar.exceptions import InferenceError, InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

# What each worker last built. By thread, since the core's objects are not re-entrant.
_built = threading.local()


def recipe(build: Callable[..., Callable[..., Any]], *arguments: Any) -> bytes:
    """Tells a worker how to make its function, once: as `build(*arguments, threads)`."""
    return pickle.dumps((build, arguments))


class Cluster:
    """An executor, with its number of workers and the threads that each may use."""

    def __init__(self, executor: "Executor", threads: int | None) -> None:
        from concurrent import futures

        if not isinstance(executor, futures.Executor):
            raise InputError(
                "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), "
                f"not {shown(executor)}."
            )
        self._executor = executor
        # Executors have no common way to tell their size. The first is mpi4py's.
        size = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
        self.workers: int = size if isinstance(size, int) else max(thread_count(None), 16)
        self.threads = None if threads is None else thread_count(threads)
        is_local = isinstance(executor, futures.ThreadPoolExecutor | futures.ProcessPoolExecutor)
        if threads is None and is_local:
            self.threads = max(thread_count(None) // self.workers, 1)

    def parts(self, count: int, unit: int = 1) -> list[tuple[int, int]]:
        """The first and the end of each worker's share of `count` things, in whole units."""
        units = -(-count // unit)
        parts = max(min(self.workers, units), 1)
        return list(itertools.pairwise(part * units // parts * unit for part in range(parts + 1)))

    def map(self, made_by: bytes, jobs: Iterable[tuple[Any, ...]]) -> Generator[Any, None, None]:
        """The recipe's function of each job, in order. Jobs are taken only as workers need them."""
        from concurrent.futures import BrokenExecutor

        waiting: collections.deque[Future[Any]] = collections.deque()
        try:
            for job in jobs:
                waiting.append(self._executor.submit(_work, made_by, self.threads, job))
                if len(waiting) > 2 * self.workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        except BrokenExecutor as error:
            waiting.clear()  # The pool is failing these, and cancelling would race with it.
            raise InferenceError(
                f"A worker died, perhaps for lack of memory ({error}). Start a new executor; with "
                "a checkpoint, the run goes on from its last stage."
            ) from error
        except Exception as error:
            raise InferenceError(
                f"A worker failed with {type(error).__name__}: {error}. Check that the executor is "
                "running, and that every worker has this version of odevar and enough memory."
            ) from error
        finally:
            for future in waiting:
                future.cancel()


def as_cluster(executor: "Executor | None", threads: int | None) -> Cluster | None:
    return None if executor is None else Cluster(executor, threads)


def _work(made_by: bytes, threads: int | None, job: tuple[Any, ...]) -> Any:
    if getattr(_built, "key", None) != (made_by, threads):
        build, arguments = pickle.loads(made_by)
        # A remote worker cannot know how many others share its cores.
        own = threads or (thread_count(None) if requested_threads() else 1)
        _built.function, _built.key = build(*arguments, own), (made_by, threads)
    return _built.function(*job)
