"""Writes a file so that a crash or a full disk leaves its earlier version whole."""

import contextlib
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from odevar.base.checks import shown
from odevar.exceptions import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Raises InputError unless a file can be written there. Creates missing directories."""
    target = _target(path)
    with _explained(path):
        _create_beside(target).unlink()
        with contextlib.suppress(FileNotFoundError):
            target.stat()  # fails if the name is too long
    return target


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yields an empty file with the same suffix, which replaces `path` if the block succeeds.

    Creates missing directories. An OSError, in the block too, becomes an InputError.
    """
    target = _target(path)
    with _explained(path):
        temporary = _create_beside(target)
        try:
            yield temporary
            _flush(temporary)
            if target.exists():
                temporary.chmod(target.stat().st_mode & 0o777)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Some file systems cannot flush a directory.
        _flush(target.parent)


def remove_leftovers(path: PathLike) -> None:
    """Removes the temporary files of writers of this path that were killed."""
    target = _target(path)
    with contextlib.suppress(OSError):
        for leftover in target.parent.glob(f"{_prefix(target)}*"):
            leftover.unlink()


def _target(path: PathLike) -> Path:
    """The file that a link points to, so that the link stays."""
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise InputError(f"Expected the path of a file to write, not {shown(path)}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.exists(target) and not os.path.isfile(target):
        kind = "a directory" if os.path.isdir(target) else "not a regular file"
        raise InputError(f"Cannot write {path}: it is {kind}. Give the path of a file.")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another path.")
    return target


def _prefix(target: Path) -> str:
    return f".partial-{zlib.crc32(os.fsencode(target.name)):08x}-"


def _create_beside(target: Path) -> Path:
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f"{_prefix(target)}{os.urandom(4).hex()}{target.suffix[:10]}")
    temporary.touch(exist_ok=False)
    return temporary


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        is_file = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "a part of its directory is a file" if is_file else error.strerror or error
        raise InputError(
            f"Cannot write {path}: {cause}. Choose a writable directory with free space."
        ) from error
