"""The command line."""

import sys
from collections.abc import Sequence
from typing import NoReturn

from odevar.cli import signals, terminal
from odevar.exceptions import InferenceError, InputError

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Exits with 0, 2 for a mistake in the input, 1 for a failed inference, or 128 + a signal."""
    terminal.use_utf8()
    try:
        with signals.handled(signals.stop), terminal.plain_warnings():
            from odevar.cli.commands import app

            app(args=arguments, prog_name="odevar")
    except signals.Stopped as stopped:
        _leave(128 + stopped.number, "Stopped.", stopped)
    except InferenceError as error:
        _leave(1, f"Error: {error}", error)
    except InputError as error:
        _leave(2, f"Error: {error}", error)
    except MemoryError as error:
        _leave(1, "Error: the memory ran out. Use fewer particles or a larger machine.", error)
    sys.exit(0)


def _leave(status: int, message: str, cause: BaseException) -> NoReturn:
    terminal.complain(" ".join([message, *getattr(cause, "__notes__", ())]))
    sys.exit(status)
