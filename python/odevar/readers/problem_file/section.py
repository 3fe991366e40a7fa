"""A table of the problem file that knows where it is, so that every message can say so."""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from odevar.base.checks import shown
from odevar.exceptions import InputError, did_you_mean


@dataclass(frozen=True)
class Section:
    file: Path
    values: dict[str, Any]
    table: str = ""  # as written between brackets
    entry: str = ""  # the keys that lead on from there

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def mistake(self, message: str, key: str = "") -> InputError:
        place = " ".join(filter(None, [self.table and f"[{self.table}]", self._path(key)]))
        return InputError(f"{self.file}{place and ', '}{place}: {message}")

    @contextlib.contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Puts this place before any message from the block."""
        try:
            yield
        except InputError as error:
            raise self.mistake(str(error), key) from None

    def allow(self, keys: Collection[str], required: Collection[str] = ()) -> None:
        for key in self.values:
            if key not in keys:
                raise self.mistake(
                    f"unknown key {shown(key)}.{did_you_mean(key, keys)} "
                    f"The keys here are {', '.join(keys)}."
                )
        for key in required:
            if key not in self.values:
                raise self.mistake(f"the key {key!r} is missing. Add it.")

    def pick(self, keys: Collection[str]) -> dict[str, Any]:
        return {key: value for key, value in self.values.items() if key in keys}

    def text(self, key: str) -> str:
        value = self.values[key]
        if not isinstance(value, str) or not value or "\0" in value:
            raise self.mistake(f"expected text in quotes, not {shown(value)}.", key)
        return value

    def flag(self, key: str) -> bool:
        value = self.values.get(key, False)
        if not isinstance(value, bool):
            raise self.mistake(f"expected true or false, not {shown(value)}.", key)
        return value

    def child(self, key: str) -> "Section":
        """The table under `key`, or an empty one."""
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.mistake(f"expected a table of key = value, not {shown(values)}.", key)
        if self.table in ("", "experiments") and not self.entry:
            return Section(self.file, values, f"{self.table}.{key[:80]}".removeprefix("."))
        return Section(self.file, values, self.table, self._path(key))

    def children(self, key: str) -> list["Section"]:
        """The list of tables under `key`. One table alone counts as a list."""
        given = self.values.get(key, [])
        tables = given if isinstance(given, list) else [given]
        numbered = {f"{key} {number}": table for number, table in enumerate(tables, 1)}
        return list(map(Section(self.file, numbered, self.table, self.entry).child, numbered))

    def _path(self, key: str) -> str:
        return ", ".join(filter(None, [self.entry, key[:80]]))
