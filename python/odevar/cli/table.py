"""`odevar data`: a table as it was understood."""

import warnings
from pathlib import Path
from typing import Any

from odevar.cli.terminal import complain, say
from odevar.data.tables import read_data
from odevar.exceptions import InputError


def conditions(pairs: list[str]) -> dict[str, list[str]]:
    """A column that is named twice may hold either value."""
    where: dict[str, list[str]] = {}
    for pair in pairs:
        column, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, as in country=Italy, not {pair!r}.")
        where.setdefault(column.strip(), []).append(value)
    return where


def print_table(file: Path, **options: Any) -> None:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are notes too.
        table = read_data(file, **options)
    say(table.to_csv().removesuffix("\n"))
    for note in table.notes:
        complain(f"Note: {note}")
