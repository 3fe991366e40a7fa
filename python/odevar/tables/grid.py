"""What the steps of reading pass to one another, and the limits on its size."""

from dataclasses import dataclass
from typing import NamedTuple

from odevar.exceptions import InputError

MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 400_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 10_000_000

# A float is a number that a workbook or DataFrame stored as one, so it has no spelling to doubt.
Cell = str | float


class Row(NamedTuple):
    line: int
    cells: list[Cell]
    comment: bool = False


class Grid(NamedTuple):
    """The non-empty rows of a file, titles and notes included. Only text has a delimiter."""

    source: str
    rows: list[Row]
    delimiter: str | None = None


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[Cell]
    source: str
    lines: list[int] | None
    named: bool = True
    unit: str = ""  # from a row below the header

    def how_to_skip(self, row: int) -> str:
        """A last clause for a message."""
        return f", or set skip={self.lines[row]} to leave the line out" if self.lines else ""

    def fault(self, row: int, cause: str) -> InputError:
        """An error that quotes one cell; `cause` continues the sentence."""
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return InputError(
            f"{self.source}, {place}, column {quoted(self.name)}: {quoted(self.cells[row])} {cause}"
        )


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def quoted(cell: Cell) -> str:
    """A cell for a message: short, and with control characters escaped."""
    text = as_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def check_size(source: str, *, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (max(cells, rows * columns), MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"{source} has more than the limit of {limit:,} {what}. Keep only the part to fit."
            )
