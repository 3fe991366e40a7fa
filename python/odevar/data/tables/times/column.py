"""Which column is the time."""

from itertools import pairwise

from odevar.data.tables.grid import Column, Report, Table, quoted
from odevar.data.tables.options import DATE_ORDERS
from odevar.data.tables.spelling.cells import is_value, mostly_values, rough_number
from odevar.data.tables.spelling.dates import parse_date
from odevar.data.tables.spelling.names import (
    has_time_unit,
    hints_time,
    names_identifier,
    names_time,
)
from odevar.data.tables.times.values import (
    SAMPLE,
    date_texts,
    holds_bare_dates,
    holds_clock_readings,
    holds_dates,
)
from odevar.exceptions import InputError


def choose_time(columns: list[Column], wanted: str | None, report: Report) -> Column:
    if wanted is not None:
        return Table(columns).column(wanted)
    usable = [c for c in columns if any(map(is_value, c.cells[:SAMPLE]))] or columns
    first = usable[0]
    named = [column for column in usable if names_time(column.name)]
    if hints_time(first.name) and not names_time(first.name) and not (named and first.name == "T"):
        named.insert(0, first)
    if len(named) == 2 and (days := _counts_the_days(*named) or _counts_the_days(*named[::-1])):
        return days
    candidates = (
        named or [c for c in columns if names_time(c.name)] or [c for c in usable if holds_dates(c)]
    )
    if len(candidates) == 1:
        _refuse_unjoined_clock(candidates[0], columns)
        return candidates[0]
    hinted = [c for c in usable if hints_time(c.name) or has_time_unit(c.name)]
    numbers_rows = starts_with_counter(columns) or _numbers_the_readings(usable)
    if not candidates and hinted in ([], [first]) and not numbers_rows and could_be_time(first):
        report.note(
            f"No column is named as the time, so the first, {quoted(first.name)}, was taken."
        )
        return first
    options = candidates or hinted or usable
    across = not mostly_values(columns[0].cells) and any(map(names_time, columns[0].cells[:SAMPLE]))
    raise InputError(
        f"{first.source}: it is not clear which column is the time. Set "
        + " or ".join(f"time={quoted(column.name)}" for column in options[:6])
        + (", or transpose=True if the times run along a row." if across else ".")
    )


def starts_with_counter(columns: list[Column]) -> bool:
    return len(columns) > 2 and columns[1].named and columns[0].counts_rows


def _refuse_unjoined_clock(dates: Column, columns: list[Column]) -> None:
    if not holds_bare_dates(dates):
        return
    repeats = len(set(dates.cells)) < len(dates.cells)
    for column in columns:
        if (repeats or hints_time(column.name)) and holds_clock_readings(column):
            raise column.fault(
                0,
                f"may be the time of day for {quoted(dates.name)}. If so, name this column Time. "
                f"If not, set time={quoted(dates.name)}.",
            )


def _numbers_the_readings(columns: list[Column]) -> bool:
    """Whether the first column is 1, 2, 3, and the second more like times: 0, 5, 10."""
    if len(columns) < 3 or not columns[0].named or not columns[0].counts_up:
        return False
    times = _simple_numbers(columns[1])
    gaps = {round(b - a, 9) for a, b in pairwise(times)}
    return len(times) > 2 and min(gaps) > 0 and (times[0] == 0 or len(gaps) == 1)


def _simple_numbers(column: Column) -> list[float]:
    return [number for number in map(rough_number, column.cells) if number is not None]


def could_be_time(column: Column) -> bool:
    if names_identifier(column.name) or not mostly_values(column.cells[:SAMPLE]):
        return False
    numbers = _simple_numbers(column)
    varies = len(set(numbers)) > 1 or len(numbers) <= 1
    return varies and all(a <= b for a, b in pairwise(numbers))


def _counts_the_days(days: Column, dates: Column) -> Column | None:
    """`days`, if it tells the same times as `dates`, so that the choice is only one of origin."""
    numbers = _simple_numbers(days)
    if len(numbers) != len(days.cells) or not holds_dates(dates):
        return None
    for order in DATE_ORDERS:
        read = [date for text in date_texts(dates) if (date := parse_date(text, order))]
        offsets = {date.toordinal() - day for date, day in zip(read, numbers, strict=False)}
        if len(read) == len(numbers) and len(offsets) == 1:
            return days
    return None
