"""Which row holds the column names."""

from odevar.data.tables.grid import Cell, Grid, Row, as_text
from odevar.data.tables.spelling.cells import count_values, is_value
from odevar.data.tables.spelling.names import is_time_unit, is_unit, names_time
from odevar.exceptions import InputError

_MAX_DETAILS = 200


def find_header(grid: Grid, line: int | None) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and every row below it."""
    if not grid.rows:
        raise InputError(f"{grid.source} is empty.")
    if line == 0:
        return None, grid.rows
    header = _detect(grid) if line is None else next((r for r in grid.rows if r.line == line), None)
    if header is None and line is not None:
        raise InputError(f"{grid.source}: header={line}, but that line is empty or absent.")
    if header is None:
        return None, grid.rows
    return _uncommented(header), [row for row in grid.rows if row.line > header.line]


def is_units_row(row: Row, header: Row) -> bool:
    """Whether `row` gives the units of `header`, or underlines it."""
    if count_values(row.cells) or any(cell != "" for cell in row.cells[len(header.cells) :]):
        return False
    pairs = [
        (name, unit) for name, unit in zip(header.cells, row.cells, strict=False) if unit != ""
    ]
    if any(name == "" or name == unit for name, unit in pairs):
        return False
    if any(names_time(name) and is_time_unit(unit) for name, unit in pairs):
        return True
    return all(is_unit(unit) for _, unit in pairs)


def _detect(grid: Grid) -> Row | None:
    rows = _without_details([row for row in grid.rows if not row.comment])
    start = _first_data_row(rows)
    if start is None:
        raise InputError(
            f"{grid.source}: found no rows of numbers. A table needs a column of times and one of "
            "values, side by side. If it has them, set delimiter or header."
        )
    data = rows[start]
    wordy = [row for row in rows[:start] if _could_be_header(row, data)]
    if not wordy:
        return _commented_header(grid, rows[0], data)
    header = wordy[-1]
    for above in reversed(wordy[-4:-1]):
        between = (row for row in rows[:start] if above.line < row.line < header.line)
        has_data = any(is_value(row.cells[0]) for row in between) and not (
            _names_time_of(header, data) and not _is_timed_header(above)
        )
        if len(above.cells) == len(header.cells) and (has_data or _is_better_header(above, header)):
            header = above
    return header


def _without_details(rows: list[Row]) -> list[Row]:
    """Above a clear header, rows such as "Wavelength,450,620" are not data."""
    for index, row in enumerate(rows[:_MAX_DETAILS]):
        if is_value(row.cells[0]) and _filled(row) > 1:
            break
        below = rows[index + 1 : index + 3]
        if _filled(row) > 1 and _is_timed_header(row):
            if not any(_names_time_of(row, data) for data in below):
                break
        elif not (below and _names_every_value(row, below[0])):
            continue
        return [r for r in rows[:index] if count_values(r.cells) < 2] + rows[index:]
    return rows


def _is_timed_header(row: Row) -> bool:
    return any(map(names_time, row.cells)) and not count_values(row.cells)


def _names_every_value(row: Row, data: Row) -> bool:
    is_wordy = _filled(row) > 1 and not count_values(row.cells)
    return is_wordy and is_value(data.cells[0]) and _filled(row) == count_values(data.cells)


def _first_data_row(rows: list[Row]) -> int | None:
    """Two values mark a row of data: details of the export, such as "Temperature,37", have one."""
    for least in (2, 1):
        for index, row in enumerate(rows):
            if count_values(row.cells) >= least and len(row.cells) > 1:
                below = rows[index + 1] if index + 1 < len(rows) else None
                if below is None or not _names_time_of(row, below):
                    return index
    return None


def _names_time_of(row: Row, data: Row) -> bool:
    pairs = zip(row.cells, data.cells, strict=False)
    return any(is_value(below) and names_time(name) for name, below in pairs)


def _could_be_header(row: Row, data: Row) -> bool:
    if _names_time_of(row, data):
        return True
    named = _filled(row) + (row.cells[0] == "" and len(row.cells) == len(data.cells) == 2)
    return named >= 2 and not count_values(row.cells)


def _is_better_header(above: Row, below: Row) -> bool:
    if above.cells == below.cells:
        return True
    timed_above, timed_below = (any(map(names_time, row.cells)) for row in (above, below))
    if is_units_row(below, above):
        # Single letters, as in "t,m,v", are names sooner than units, whatever title is above.
        return timed_above or not all(
            len(as_text(cell)) == 1 and as_text(cell).isalpha() for cell in below.cells
        )
    return timed_above and not timed_below and not count_values(above.cells)


def _commented_header(grid: Grid, first: Row, data: Row) -> Row | None:
    """The "# t x y" that NumPy and gnuplot write, or None for a table that is only numbers."""
    comments = [row for row in grid.rows if row.comment and row.line < first.line]
    if comments and len(_uncommented(comments[-1]).cells) == len(data.cells):
        return comments[-1]
    if not count_values(first.cells):
        raise InputError(
            f"{grid.source}: found no column names above the numbers on line {data.line}. Use one "
            "delimiter throughout, or set header to the names' line, or header=0 and skip if none."
        )
    return None


def _uncommented(row: Row) -> Row:
    if not row.comment:
        return row
    first = as_text(row.cells[0]).lstrip("# ")
    cells: list[Cell] = [first, *row.cells[1:]] if first else row.cells[1:]
    return Row(row.line, cells or [""])


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")
