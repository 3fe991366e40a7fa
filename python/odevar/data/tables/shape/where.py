"""Some of a table's rows."""

from collections.abc import Mapping

from odevar.data.column_names import listing
from odevar.data.tables.grid import Cell, Column, Report, Table, as_text, quoted
from odevar.data.tables.spelling.cells import is_missing, rough_number, same_number
from odevar.data.tables.spelling.names import like_word, same_word
from odevar.exceptions import InputError, did_you_mean


def selected(table: Table, where: Mapping[str, list[Cell]], report: Report) -> Table:
    """The rows in which every named column holds one of its values."""
    for name, wanted in where.items():
        column = table.column(name)
        matching = {cell for value in wanted for cell in _spellings(value, column, wanted, report)}
        table = table.take([row for row, cell in enumerate(column.cells) if cell in matching])
    return table


def _spellings(value: Cell, column: Column, wanted: list[Cell], report: Report) -> set[Cell]:
    """The cells that mean `value`. An exact spelling wins, so that "007" is not "7"."""
    cells = dict.fromkeys(column.cells)
    if value == "":
        found = {cell for cell in cells if is_missing(cell)}
    elif isinstance(value, str) and (
        found := {c for c in cells if same_word(c) == same_word(value)}
    ):
        if alike := [
            as_text(c)
            for c in cells
            if c not in found and c not in wanted and like_word(c) == like_word(value)
        ]:
            report.doubt(
                f"where keeps {quoted(value)}, but not {listing(alike)}. List each to keep it."
            )
    elif (number := rough_number(value)) is not None:
        found = {cell for cell in cells if same_number(rough_number(cell), number)}
    else:
        found = {cell for cell in cells if like_word(cell) == like_word(value)}
    if not found:
        texts = [*map(as_text, cells)]
        raise InputError(
            f"{column.source}: where leaves no row with {quoted(column.name)} = {quoted(value)}."
            f"{did_you_mean(as_text(value), texts[:5000])} Its values are {listing(texts)}."
        )
    return found
