"""Stage 4: picks the column of times, and reads it if it holds dates or clock readings."""

from dataclasses import replace
from typing import NamedTuple

from odevar.data.tables.grid import Column, Report, Table, as_text, quoted
from odevar.data.tables.options import Options
from odevar.data.tables.spelling.cells import is_missing, is_value
from odevar.data.tables.spelling.headings import longest_run
from odevar.data.tables.spelling.names import names_time
from odevar.data.tables.times.column import choose_time
from odevar.data.tables.times.joining import join_date_and_clock, join_year, with_index
from odevar.data.tables.times.values import Calendar, calendar_times


class Timed(NamedTuple):
    column: Column
    calendar: Calendar | None  # None for plain numbers, which are read with the other columns
    others: list[Column]


def find_times(table: Table, options: Options, report: Report) -> Timed:
    table = with_index(replace(table, time=table.time or options.time), report)
    columns = join_date_and_clock(table.columns, table.time, report)
    clock = choose_time(columns, table.time or _runs_through_years(columns), report)
    others = [column for column in columns if column is not clock]
    for row, cell in enumerate(clock.cells):
        if is_missing(cell) or (options.missing and as_text(cell).lower() in options.missing):
            skip = clock.how_to_skip(row)
            raise clock.fault(row, f"is a missing time. Every row needs one: fill it in{skip}.")
    clock = join_year(_without_units(clock, report), others, report)
    return Timed(clock, calendar_times(clock, options, report), others)


def _runs_through_years(columns: list[Column]) -> str | None:
    """The column of weeks or months, if it and that of years are all that name a time."""
    timed = [column for column in columns if names_time(column.name)]
    joined = [c for c in timed if len(timed) == 2 and join_year(c, timed, Report()) is not c]
    return joined[0].name if joined else None


def _without_units(clock: Column, report: Report) -> Column:
    """Times such as 0s, 600s, or Day 1, Day 2."""
    run = None if is_value(clock.cells[-1]) else longest_run(clock.cells)
    if run is None or len(run.times) < len(clock.cells) or not run.says_time:
        return clock
    report.note(f"{quoted(clock.cells[-1])} was read as {as_text(run.times[-1])}.")
    return replace(clock, cells=run.times)
