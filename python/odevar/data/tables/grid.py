"""What the stages of reading pass to one another, and the limits on its size."""

from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple, Self

from odevar.data.column_names import find_name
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


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: list[Cell]
    source: str
    lines: list[int] | None
    heading: Cell  # as it was written; empty if `name` was made up
    unit: str = ""  # from a row below the header

    @property
    def named(self) -> bool:
        return self.heading != ""

    @property
    def counts_up(self) -> bool:
        return any(all(as_text(c) == str(i) for i, c in enumerate(self.cells, n)) for n in (0, 1))

    @property
    def counts_rows(self) -> bool:
        """As the unnamed 0, 1, 2 or 1, 2, 3 that pandas and R write before each row do."""
        return not self.named and self.counts_up

    def take(self, rows: list[int]) -> Self:
        lines = self.lines and [self.lines[row] for row in rows]
        return replace(self, cells=[self.cells[row] for row in rows], lines=lines)

    def how_to_skip(self, row: int) -> str:
        """A last clause for a message."""
        return f", or set skip={self.lines[row]} to leave the line out" if self.lines else ""

    def fault(self, row: int, cause: str) -> InputError:
        """An error that quotes one cell; `cause` continues the sentence."""
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return InputError(
            f"{self.source}, {place}, column {quoted(self.name)}: {quoted(self.cells[row])} {cause}"
        )


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    delimiter: str | None = None
    time: str | None = None  # the column of times, where the layout settles it
    index: Column | None = None  # a frame's unnamed whole numbers, if they rise

    @property
    def source(self) -> str:
        return self.columns[0].source

    def column(self, name: str) -> Column:
        names = [column.name for column in self.columns]
        return self.columns[names.index(find_name(name, names, self.source))]

    def take(self, rows: list[int]) -> Self:
        columns, index = [column.take(rows) for column in self.columns], self.index
        is_counter = index is None or index.cells == list(range(len(index.cells)))
        return replace(
            self, columns=columns, index=index.take(rows) if index and not is_counter else None
        )


@dataclass
class Report:
    """What the stages assumed or left out. A doubt is a note that the user must not miss."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def doubt(self, sentence: str) -> None:
        self.note(sentence)
        self.doubts.append(sentence)


def line_ranges(lines: list[int]) -> str:
    """As in "lines 1-3, 9"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(lines), lambda p: p[1] - p[0])]
    shown = [f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs[:8]]
    return f"line{'s' * (len(lines) > 1)} {', '.join(shown)}{' and more' * (len(runs) > 8)}"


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
