"""Ctrl-C and SIGTERM as an exception, so that checkpoints are written and partial files go."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from types import FrameType

Handler = Callable[[int, FrameType | None], object]


class Stopped(BaseException):
    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def stop(number: int, frame: FrameType | None) -> None:
    signal.signal(number, signal.SIG_DFL)  # A second signal does not wait for the tidying.
    raise Stopped(number)


@contextlib.contextmanager
def handled(handler: Handler) -> Iterator[None]:
    """A signal that the parent process chose to ignore stays ignored."""
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    earlier = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    arrived: list[int] = []
    with handled(lambda number, frame: arrived.append(number)):
        yield
    if arrived:
        raise Stopped(arrived[0])
