"""Keeps the finished stages of a long call on disk, so that another call can go on from them."""

import contextlib
import dataclasses
import json
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FrameType
from typing import Any, Self, TypeVar

from odevar.base.checks import shown
from odevar.base.runtime.checkpoint_file import VERSION, State, read_checkpoint, write_checkpoint
from odevar.base.runtime.files import PathLike, check_writable, remove_leftovers
from odevar.base.runtime.seeds import Seed, checked_seed
from odevar.exceptions import InputError

_T = TypeVar("_T")
_LONGEST_PAUSE = 5.0  # seconds
_WRITING_SHARE = 0.05  # of the run's time, at most
_WAY_OUT = "Delete it to start afresh, or choose another path."


class Checkpoint:
    """States by label. As a context, it is written on the way out, and on SIGTERM.

    With no path it keeps nothing.
    """

    def __init__(
        self,
        path: PathLike | None = None,
        call: Mapping[str, Any] | None = None,
        states: Mapping[str, State] | None = None,
    ) -> None:
        self._path, self._call, self._states = path, call or {}, dict(states or {})
        self._started = self._due = time.monotonic()
        self._process = os.getpid()
        self._is_saved, self._has_warned = True, False
        self._earlier_handler: Any = None

    def restore(self, label: str, resume: Callable[[State], None]) -> None:
        """Calls `resume` with the state under this label, if there is one."""
        if label in self._states:
            self.read(lambda states: resume(states[label]))

    @property
    def is_kept(self) -> bool:
        return self._path is not None

    def read(self, reader: Callable[[Mapping[str, State]], _T]) -> _T:
        """What `reader` makes of all the states."""
        try:
            return reader(self._states)
        except (ValueError, TypeError, LookupError) as error:
            raise InputError(
                f"The checkpoint {self._path} cannot be resumed: {error}. {_WAY_OUT}"
            ) from None

    def record(self, label: str, state: State) -> None:
        if self._path is None:
            return
        self._states[label], self._is_saved = state, False
        if (before := time.monotonic()) >= self._due:
            self._save()
            after = time.monotonic()
            # Often at first, so that a short run has a checkpoint too.
            pause = min((after - self._started) / 4, _LONGEST_PAUSE)
            self._due = after + max(pause, (after - before) / _WRITING_SHARE)

    def __enter__(self) -> Self:
        may_handle = (
            self._path is not None and threading.current_thread() is threading.main_thread()
        )
        if may_handle and signal.getsignal(signal.SIGTERM) not in (signal.SIG_IGN, None):
            self._earlier_handler = signal.getsignal(signal.SIGTERM)
            signal.signal(signal.SIGTERM, self._on_terminate)
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self._save()
        finally:
            if self._earlier_handler is not None:
                signal.signal(signal.SIGTERM, self._earlier_handler)

    def _on_terminate(self, number: int, frame: FrameType | None) -> None:
        """Saves, then does whatever the signal would have done."""
        try:
            if os.getpid() == self._process:  # A forked worker inherits this handler.
                self._save()
        finally:
            if callable(self._earlier_handler):
                self._earlier_handler(number, frame)
            else:
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)

    def _save(self) -> None:
        if self._is_saved or self._path is None:
            return
        try:
            write_checkpoint(self._path, self._call, self._states)
            self._is_saved = True
        except InputError as error:
            # A full disk is no reason to throw away the work in memory.
            if not self._has_warned:
                self._has_warned = True
                message = f"{error} The run goes on, and any earlier checkpoint is unchanged."
                warnings.warn(message, stacklevel=2)


def open_checkpoint(
    path: PathLike | None,
    method: str,
    seed: Seed,
    settings: Callable[[], Mapping[str, Any]],
    recognises: Callable[[int, int, Mapping[str, State]], bool] = lambda *stored: False,
) -> tuple[Checkpoint, int]:
    """The checkpoint of this call, and the seed to run with: the stored one if none is given.

    `settings` include the problem's fingerprint. That of an earlier format may differ for the same
    problem, so `recognises` then judges by the format, the seed and the stored states.
    """
    chosen = checked_seed(seed)
    if path is None:
        return Checkpoint(), chosen
    target = check_writable(path)
    call = {"method": method, **settings(), "seed": chosen}
    states: dict[str, State] = {}
    if target.exists() and target.stat().st_size:
        version, stored, states = read_checkpoint(target)
        if seed is None:
            call["seed"] = chosen = checked_seed(stored.get("seed", 0))
        wanted = json.loads(json.dumps(call))
        if version < VERSION and stored.get("problem") != wanted["problem"]:
            _check_same(path, stored | {"problem": wanted["problem"]}, wanted)
            with contextlib.suppress(ValueError, TypeError, LookupError):  # of a damaged state
                if recognises(version, chosen, states):
                    stored["problem"] = wanted["problem"]
        _check_same(path, stored, wanted)
    remove_leftovers(target)
    return Checkpoint(target, call, states), chosen


def read_only_checkpoint(
    path: PathLike, method: str, seed: Seed, settings: Mapping[str, Any]
) -> tuple[Checkpoint, int]:
    """Like `open_checkpoint`, for a file that another process may still be writing."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(os.path.expanduser(path)):
        raise InputError(f"There is no checkpoint at {shown(path)}.")
    _, stored, states = read_checkpoint(Path(path).expanduser())
    chosen = checked_seed(stored.get("seed", 0) if seed is None else seed)
    call = json.loads(json.dumps({"method": method, **settings, "seed": chosen}))
    if change := _change(stored, call):
        raise InputError(
            f"The checkpoint {path} is of another run, as {change}. Give every run the same "
            "problem and options, or remove that file."
        )
    return Checkpoint(path, call, states), chosen


def label_of(**parts: Any) -> str:
    """Names a state. Fields at their defaults are left out, so a new field changes no label."""

    def given(part: Any) -> dict[str, Any]:
        defaults = {field.name: field.default for field in dataclasses.fields(part)}
        return {name: value for name, value in vars(part).items() if value != defaults[name]}

    return json.dumps(parts, default=given, sort_keys=True)


def _check_same(path: PathLike, stored: Mapping[str, Any], call: Mapping[str, Any]) -> None:
    if change := _change(stored, call):
        raise InputError(f"The checkpoint {path} cannot be resumed, as {change}. {_WAY_OUT}")


def _change(stored: Mapping[str, Any], call: Mapping[str, Any]) -> str | None:
    for name, value in call.items():
        if stored.get(name) == value:
            continue
        if name == "problem":
            return "the problem has changed (its model, data, priors or solver)"
        if len(values := f"it was {stored.get(name)}, and is now {value}") < 240:
            return f"'{name}' has changed: {values}"
        return f"'{name}' has changed"
    return None
