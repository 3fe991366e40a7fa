"""Where a table ends, when an export goes on below it with results or with another table."""

from dataclasses import dataclass

from odevar.data.tables.grid import Cell, Row, as_text
from odevar.data.tables.spelling.cells import (
    SPREADSHEET_ERROR,
    count_values,
    is_missing,
    is_number,
    is_prose,
    is_value,
)
from odevar.data.tables.spelling.dates import is_clock
from odevar.data.tables.spelling.names import names_time
from odevar.exceptions import InputError


@dataclass(frozen=True)
class Blocks:
    """The rows below a header. A new block can start only after an empty line."""

    source: str
    header: Row
    rows: list[Row]

    def before_second_table(self, header_is_given: bool) -> int:
        """The number of rows above the next table with the same kind of data."""
        gaps = set(self._gaps())
        last_gap = None
        for index, row in enumerate(self.rows if gaps else []):
            is_data = self._is_data(row)
            if index in gaps and (last_gap is None or is_data):
                last_gap = index
            if last_gap is not None and self._is_header(index):
                if header_is_given:
                    return last_gap
                raise InputError(
                    f"{self.source} holds several tables: one has its header on line "
                    f"{self.header.line}, and the next on line {row.line}. Set "
                    f"header={self.header.line} or header={row.line}. If they are one table, "
                    "set skip to the lines between its parts."
                )
            # A row of cycle numbers may stand above a row of times.
            if is_data and not (self._runs_across and self._is_header(index + 1)):
                last_gap = None
        return len(self.rows)

    def before_results(self) -> int:
        """The number of rows above a last block in which no row continues the table."""
        end = len(self.rows)
        while end > 1 and not self._is_data(self.rows[end - 1]):
            end -= 1
        starts = [gap for gap in self._gaps() if gap >= end]
        if self._runs_across and end < len(self.rows):
            starts.insert(0, end)
        return next((start for start in starts if self._opens_block(start)), len(self.rows))

    @property
    def _runs_across(self) -> bool:
        return count_values(self.header.cells[:9]) > 1 and not is_value(self.rows[0].cells[0])

    def _gaps(self) -> list[int]:
        return [
            i for i in range(1, len(self.rows)) if self.rows[i].line > self.rows[i - 1].line + 1
        ]

    def _is_data(self, row: Row) -> bool:
        """Whether the row has a value where the first row has its first, and of that kind."""
        if self._runs_across:
            return sum(map(is_number, row.cells[1:])) > 1
        first = self.rows[0].cells
        key = next((i for i, cell in enumerate(first) if is_value(cell)), 0)
        return key < len(row.cells) and _kind(row.cells[key]) == _kind(first[key])

    def _is_header(self, index: int) -> bool:
        if index + 1 >= len(self.rows):
            return False
        cells = self.rows[index].cells
        pairs = zip(cells[:3], self.header.cells, strict=False)
        repeats = any(cell == name and names_time(name) for cell, name in pairs)
        filled = [as_text(cell) for cell in cells if cell != ""]
        is_wordy = len(filled) > 1 and not count_values(cells)
        numbers_wells = cells[0] == "" and filled == [
            str(n + 1) for n in range(max(len(filled), 2))
        ]
        is_titled = numbers_wells and not self._is_data(self.rows[index - 1])
        is_heading = repeats or cells == self.header.cells or is_wordy or is_titled
        return is_heading and self._is_data(self.rows[index + 1])

    def _opens_block(self, index: int) -> bool:
        """A title or a heading does, unlike a row whose time is missing or mistyped."""
        first, *others = self.rows[index].cells
        text, has_more = as_text(first), index + 1 < len(self.rows)
        if first == "":
            return (
                has_more
                and not is_value(self.rows[index + 1].cells[0])
                and self.rows[index + 1].cells[0] != ""
            )
        if is_missing(first) or SPREADSHEET_ERROR.fullmatch(text):
            return False
        is_title = has_more and not count_values(others) and text[0].isalpha()
        return is_title or (is_prose(text) and not text[-1].isdigit())


def _kind(cell: Cell) -> str:
    if is_number(cell):
        return "number"
    return "clock" if is_clock(as_text(cell)) else "date" if is_value(cell) else "text"
