"""A progress bar for long work in a terminal or a notebook. It is silent in a pipe."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 0.5


def _is_watched() -> bool:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return in_terminal or "ipykernel" in sys.modules


@contextlib.contextmanager
def progress_bar(label: str, shown: bool | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. With None, only watched, long work shows."""
    if not (_is_watched() if shown is None else shown):
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    bar = Progress(*columns, console=console, transient=not shown)
    task = bar.add_task(label, total=1.0)
    delayed_start = threading.Timer(0 if shown else _QUIET_SECONDS, bar.start)
    delayed_start.start()
    try:
        yield lambda share: bar.update(task, completed=share)
    finally:
        delayed_start.cancel()
        delayed_start.join()
        if bar.live.is_started:
            bar.stop()
