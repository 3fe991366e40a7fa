"""A progress bar for long work in a terminal or a notebook. It is silent in a pipe."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS = 0.5
_NOTEBOOK_PAUSE = 0.2  # seconds between two messages to the browser

Show = Callable[[float], None]


def progress_bar(label: str, shown: bool | None) -> contextlib.AbstractContextManager[Show]:
    """Yields a function that takes the share done. With None, only watched, long work shows."""
    in_notebook = _in_notebook()
    is_watched = in_notebook or _in_terminal()
    if not (is_watched if shown is None else shown):
        return contextlib.nullcontext(lambda share: None)
    return (_notebook_bar if in_notebook else _terminal_bar)(label, stays=bool(shown))


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # It is missing, replaced or closed.
        return False


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def _terminal_bar(label: str, stays: bool) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    bar = Progress(*columns, console=console, transient=not stays, redirect_stdout=False)
    task = bar.add_task(label, total=1.0)
    delayed_start = threading.Timer(_QUIET_SECONDS, bar.start)
    delayed_start.start()
    try:
        if stays:
            bar.start()
        yield lambda share: bar.update(task, completed=share)
    finally:
        delayed_start.cancel()
        delayed_start.join()
        if bar.live.is_started:
            bar.stop()


@contextlib.contextmanager
def _notebook_bar(label: str, stays: bool) -> Iterator[Show]:
    """Plain HTML, since rich shows nothing in a notebook that lacks ipywidgets."""
    display = sys.modules["IPython"].display.display
    output: Any = None
    due = time.monotonic() + (0 if stays else _QUIET_SECONDS)

    def show(share: float) -> None:
        nonlocal output, due
        if time.monotonic() < due and not (stays and share == 1):
            return
        due = time.monotonic() + _NOTEBOOK_PAUSE
        html = f'{label} <progress value="{share:.3f}"></progress> {share:.0%}'
        content = {"text/html": html, "text/plain": f"{label} {share:.0%}"}
        if output is None:
            output = display(content, raw=True, display_id=True)
        else:
            output.update(content, raw=True)

    try:
        yield show
    finally:
        if output is not None and not stays:
            output.update({"text/html": "", "text/plain": ""}, raw=True)
