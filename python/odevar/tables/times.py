"""The values of a time column that holds dates or clock readings."""

import re
from datetime import datetime, time, timedelta

from odevar.exceptions import InputError
from odevar.tables.cells import is_number, plain
from odevar.tables.dates import (
    clock_seconds,
    is_clock,
    is_date,
    lacks_year,
    parse_date,
    read_dates,
)
from odevar.tables.grid import Column, as_text, quoted
from odevar.tables.names import counts_minutes, names_date
from odevar.tables.options import DATE_ORDERS, SECONDS_IN, Options

SAMPLE = 200
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def calendar_times(column: Column, options: Options) -> tuple[list[float], str | None] | None:
    """Times and their origin, from dates or clock readings. None if the cells are numbers."""
    if holds_dates(column):
        return _since_origin(column, options)
    if lacks_year(as_text(column.cells[0])):
        raise column.fault(0, "has no year. Save the dates with theirs, as in 2020-03-25.")
    if options.origin is not None:
        raise column.fault(0, "is not a date, so origin has no meaning. Leave origin out.")
    if holds_clock_readings(column):
        return _clock_times(column, options.time_unit), None
    if options.time_unit is not None:
        raise column.fault(0, "is a plain number, which is never converted. Leave time_unit out.")
    return None


def date_texts(column: Column, limit: int | None = None) -> list[str]:
    texts = [plain(as_text(cell)) for cell in column.cells[:limit]]
    if names_date(column.name) and "stamp" not in column.name.lower():
        return [_spelt_out(text) for text in texts]
    return texts


def _spelt_out(text: str) -> str:
    """A date for the numbers that stand for one: 20200302, and a spreadsheet's 43892."""
    if compact := re.fullmatch(r"([12]\d{3})([01]\d)([0-3]\d)", text, re.ASCII):
        return "-".join(compact.groups())
    if re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", text, re.ASCII):
        seconds = round(float(text.replace(",", ".")) * SECONDS_IN["days"])
        return (_SPREADSHEET_EPOCH + timedelta(seconds=seconds)).isoformat()
    return text


def holds_dates(column: Column) -> bool:
    texts = date_texts(column, SAMPLE)
    dates = [is_date(text) for text in texts]
    return sum(dates) > sum(is_number(t) for t, date in zip(texts, dates, strict=True) if not date)


def holds_clock_readings(column: Column) -> bool:
    texts = [as_text(cell) for cell in column.cells[:SAMPLE]]
    return sum(map(is_clock, texts)) > sum(map(is_number, texts))


def _since_origin(column: Column, options: Options) -> tuple[list[float], str]:
    dates = read_dates(column, date_texts(column), options.date_order)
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


def _clock_times(column: Column, time_unit: str | None) -> list[float]:
    minutes_first = counts_minutes(f"{column.name} {column.unit}")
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
    return times
