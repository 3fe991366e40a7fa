"""The values of a time column that holds dates or clock readings."""

import re
from datetime import datetime, time
from itertools import pairwise

from odevar.data.tables.grid import Column, Report, as_text, quoted
from odevar.data.tables.options import DATE_ORDERS, SECONDS_IN, Options
from odevar.data.tables.spelling.cells import is_number, plain
from odevar.data.tables.spelling.dates import (
    clock_seconds,
    is_clock,
    is_date,
    lacks_year,
    parse_date,
    read_dates,
)
from odevar.data.tables.spelling.names import counts_minutes
from odevar.data.tables.spelling.periods import jumps_at_new_year, spelt_as_dates
from odevar.exceptions import InputError

SAMPLE = 200
Calendar = tuple[list[float], str | None]  # the times, and the date of time 0


def calendar_times(column: Column, options: Options, report: Report) -> Calendar | None:
    """None if the cells are plain numbers."""
    if holds_dates(column):
        return _since_origin(column, options, report)
    if lacks_year(as_text(column.cells[0])):
        raise column.fault(0, "has no year. Save the dates with theirs, as in 2020-03-25.")
    if jumps_at_new_year([*map(as_text, column.cells)]):
        raise column.fault(
            0,
            "seems to be a year with a week or a month, which as a number would jump at New Year. "
            'Name the column "week" or "month".',
        )
    if options.origin is not None:
        raise column.fault(0, "is not a date, so origin has no meaning. Leave origin out.")
    if holds_clock_readings(column):
        return _clock_times(column, options.time_unit, report), None
    if options.time_unit is not None:
        raise column.fault(0, "is a plain number, which is never converted. Leave time_unit out.")
    return None


def date_texts(column: Column, limit: int | None = None) -> list[str]:
    return spelt_as_dates(column.name, _texts(column, limit)).texts


def _texts(column: Column, limit: int | None = None) -> list[str]:
    return [plain(as_text(cell)) for cell in column.cells[:limit]]


def holds_bare_dates(column: Column) -> bool:
    return holds_dates(column) and not any(":" in text for text in date_texts(column))


def holds_dates(column: Column) -> bool:
    texts = date_texts(column, SAMPLE)
    dates = [is_date(text) for text in texts]
    return sum(dates) > sum(is_number(t) for t, date in zip(texts, dates, strict=True) if not date)


def holds_clock_readings(column: Column) -> bool:
    texts = [as_text(cell) for cell in column.cells[:SAMPLE]]
    return sum(map(is_clock, texts)) > sum(map(is_number, texts))


def _since_origin(column: Column, options: Options, report: Report) -> Calendar:
    texts, meaning = spelt_as_dates(column.name, _texts(column))
    dates = read_dates(column, texts, options.date_order)
    if not meaning and re.fullmatch(r"\d{4}-\d\d", texts[0]):
        meaning = 'a year and a month (under the heading "week" it would be a week)'
    if meaning:
        report.note(
            f"{quoted(column.cells[0])} was read as {meaning}: {dates[0]:%Y-%m-%d}. The times are "
            f"in {options.time_unit or 'days'}."
        )
    origin = min(dates) if options.origin is None else _origin(options.origin, options.date_order)
    if origin.tzinfo is None or dates[0].tzinfo is None:
        origin = origin.replace(tzinfo=min(dates).tzinfo)
    unit = SECONDS_IN[options.time_unit or "days"]
    shown = origin.date() if origin.time() == time() and origin.tzinfo is None else origin
    return [(date - origin).total_seconds() / unit for date in dates], shown.isoformat()


def _origin(text: str, date_order: str | None) -> datetime:
    orders = [date_order] if date_order else DATE_ORDERS
    readings = {date for order in orders if (date := parse_date(text.strip(), order))}
    if len(readings) != 1:
        raise InputError(f'origin must be a date such as "2020-03-25", not {quoted(text)}.')
    return readings.pop()


def _gains_hours(column: Column) -> bool:
    """As 55:00, 1:00:00 does, which rises only if it starts with minutes."""

    def rises(minutes_first: bool) -> bool:
        times = [clock_seconds(text, minutes_first=minutes_first) or 0 for text in texts]
        return all(a <= b for a, b in pairwise(times))

    texts = [*map(as_text, column.cells)]
    return texts[0].count(":") < texts[-1].count(":") and not rises(False) and rises(True)


def _clock_times(column: Column, time_unit: str | None, report: Report) -> list[float]:
    minutes_first = counts_minutes(f"{column.name} {column.unit}") or _gains_hours(column)
    form = "minutes:seconds" if minutes_first else "hours:minutes[:seconds]"
    times = []
    for row, cell in enumerate(column.cells):
        seconds = clock_seconds(as_text(cell), minutes_first=minutes_first)
        if seconds is None:
            raise column.fault(row, "is not a time like 1:30 or 1:30:00, as the others are.")
        if time_unit is None:
            raise column.fault(
                row,
                f'is read as {form}. Set time_unit="hours" (or "seconds", '
                '"minutes", "days") to the unit of the model\'s time.',
            )
        times.append(seconds / SECONDS_IN[time_unit])
    if (first := as_text(column.cells[0])).count(":") == 1:
        report.note(f"{quoted(first)} was read as {form.partition('[')[0]}.")
    return times
