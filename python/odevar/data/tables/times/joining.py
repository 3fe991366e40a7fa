"""Times that are kept apart from the other columns, or spread over two of them."""

import re
from dataclasses import replace

from odevar.data.column_names import fold_name
from odevar.data.tables.grid import Column, Report, Table, as_text, quoted
from odevar.data.tables.spelling.cells import rough_number
from odevar.data.tables.spelling.names import (
    calendar_unit,
    has_time_unit,
    hints_time,
    names_clock_of,
    names_time,
)
from odevar.data.tables.times.column import could_be_time
from odevar.data.tables.times.values import (
    date_texts,
    holds_bare_dates,
    holds_clock_readings,
    holds_dates,
)
from odevar.exceptions import InputError

_YEARS = range(1500, 2200)


def with_index(table: Table, report: Report) -> Table:
    """A frame's unnamed whole numbers are the time if no column is, unless they count the rows."""
    index, columns = table.index, table.columns
    if index is None or any(fold_name(column.name) == index.name for column in columns):
        return table
    timed = replace(table, columns=[index, *columns], time=index.name)
    if table.time is not None:
        return timed if fold_name(table.time) == index.name else table
    if any(map(_suggests_time, columns)) or index.cells == list(range(len(index.cells))):
        return table
    if could_be_time(columns[0]) and len(columns) > 1 and not all(c in _YEARS for c in index.cells):
        raise InputError(
            f"{table.source}: it is not clear whether the index or the first column is the time. "
            f"Set time='index' or time={quoted(columns[0].name)}."
        )
    report.note("The index was taken for the time. Set time if a column is.")
    return timed


def _suggests_time(column: Column) -> bool:
    is_axis = column.name.lower() in ("x", "age") and could_be_time(column)
    return is_axis or hints_time(column.name) or has_time_unit(column.name) or holds_dates(column)


def join_date_and_clock(columns: list[Column], wanted: str | None, report: Report) -> list[Column]:
    """Loggers write "Date" and "Time" apart. The date takes both, unless the clock is asked for."""
    dates = [c for c in columns if hints_time(c.name) and holds_bare_dates(c)]
    if wanted is not None:
        dates = [c for c in dates if fold_name(c.name) == fold_name(wanted)]
    elif len(dates) > 1:
        dates = [c for c in dates if names_time(c.name)]
    if len(dates) != 1:
        return columns
    date = dates[0]
    clocks = [c for c in columns if names_clock_of(c.name, date.name) and holds_clock_readings(c)]
    if len(clocks) != 1:
        return columns
    report.note(f"{quoted(clocks[0].name)} was taken for the time of day of {quoted(date.name)}.")
    pairs = zip(date_texts(date), clocks[0].cells, strict=True)
    joined = replace(date, cells=[f"{day} {as_text(clock)}" for day, clock in pairs])
    return [joined if c is date else c for c in columns if c is not clocks[0]]


def join_year(clock: Column, others: list[Column], report: Report) -> Column:
    """Weeks or months that run on into the next year of a column of years."""
    years = [column for column in others if calendar_unit(column.name) == "year"]
    if calendar_unit(clock.name) not in ("week", "month") or len(years) != 1:
        return clock
    texts = [f"{as_text(y)}-{as_text(n)}" for y, n in zip(years[0].cells, clock.cells, strict=True)]
    if not all(re.fullmatch(r"(19|20)\d\d-\d\d?", text) for text in texts):
        return clock
    numbers = [rough_number(cell) or 0 for cell in clock.cells]
    turns = [row for row in range(1, len(texts)) if texts[row][:4] > texts[row - 1][:4]]
    ends = (12,) if calendar_unit(clock.name) == "month" else (52, 53)
    # Whole years that lie side by side may be meant as separate series, and stay so.
    if (
        numbers[0] == 1
        or not turns
        or not all(numbers[row - 1] in ends and numbers[row] == 1 for row in turns)
    ):
        return clock
    report.note(f"{quoted(years[0].name)} was taken for the year of {quoted(clock.name)}.")
    return replace(clock, cells=[*texts])
