"""Which column is the time, and its values when they are dates or clock readings."""

import re
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import pairwise

from odevar.column_names import find_name, fold_name
from odevar.exceptions import InputError
from odevar.tables.cells import is_missing, is_number, is_value, mostly_values, plain
from odevar.tables.dates import clock_seconds, is_clock, is_date, parse_date, read_dates
from odevar.tables.grid import Column, as_text, quoted
from odevar.tables.names import hints_time, names_date, names_identifier, names_time
from odevar.tables.options import DATE_ORDERS, SECONDS_IN, Options

_SAMPLE = 200
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def join_date_and_clock(columns: list[Column], wanted: str | None) -> list[Column]:
    """Loggers write "Date" and "Time" apart. The date takes both, unless the clock is asked for."""
    timed = [column for column in columns if names_time(column.name)]
    dates = [column for column in timed if _holds_dates(column)]
    clocks = [column for column in timed if _holds_clock_readings(column)]
    if len(dates) != 1 or len(clocks) != 1 or any(":" in as_text(c) for c in dates[0].cells):
        return columns
    if wanted is not None and fold_name(wanted) != fold_name(dates[0].name):
        return columns
    pairs = zip(_date_texts(dates[0]), clocks[0].cells, strict=True)
    joined = replace(dates[0], cells=[f"{date} {as_text(clock)}" for date, clock in pairs])
    return [joined if c is dates[0] else c for c in columns if c is not clocks[0]]


def choose_time(columns: list[Column], wanted: str | None, first_counts_rows: bool) -> Column:
    if wanted is not None:
        names = [column.name for column in columns]
        return columns[names.index(find_name(wanted, names, columns[0].source))]
    usable = [c for c in columns if any(map(is_value, c.cells[:_SAMPLE]))] or columns
    first = usable[0]
    named = [column for column in usable if names_time(column.name)]
    if hints_time(first.name) and not names_time(first.name) and not (named and first.name == "T"):
        named.insert(0, first)
    if len(named) == 2 and (days := _counts_the_days(*named) or _counts_the_days(*named[::-1])):
        return days
    candidates = (
        named
        or [c for c in columns if names_time(c.name)]
        or [c for c in usable if _holds_dates(c)]
    )
    if len(candidates) == 1:
        return candidates[0]
    hinted = [c for c in usable if hints_time(c.name)]
    if not candidates and not hinted and not first_counts_rows and _could_be_time(first):
        return first
    options = candidates or hinted or usable
    raise InputError(
        f"{first.source}: it is not clear which column is the time. Set "
        + " or ".join(f"time={quoted(column.name)}" for column in options[:6])
        + "."
    )


def calendar_times(column: Column, options: Options) -> tuple[list[float], str | None] | None:
    """Times and their origin, from dates or clock readings. None if the cells are numbers."""
    if _holds_dates(column):
        return _since_origin(column, options)
    if options.origin is not None:
        raise column.fault(0, "is not a date, so origin has no meaning. Leave origin out.")
    if _holds_clock_readings(column):
        return _clock_times(column, options.time_unit), None
    if options.time_unit is not None:
        raise column.fault(0, "is a plain number, which is never converted. Leave time_unit out.")
    return None


def is_row_counter(column: Column) -> bool:
    """Whether this is the unnamed 0, 1, 2 or 1, 2, 3 that pandas and R write before each row."""
    if column.named:
        return False
    texts = [as_text(cell) for cell in column.cells]
    return any(all(text == str(i) for i, text in enumerate(texts, start)) for start in (0, 1))


def _date_texts(column: Column, limit: int | None = None) -> list[str]:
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


def _holds_dates(column: Column) -> bool:
    texts = _date_texts(column, _SAMPLE)
    dates = [is_date(text) for text in texts]
    return sum(dates) > sum(is_number(t) for t, date in zip(texts, dates, strict=True) if not date)


def _holds_clock_readings(column: Column) -> bool:
    texts = [as_text(cell) for cell in column.cells[:_SAMPLE]]
    return sum(map(is_clock, texts)) > sum(map(is_number, texts))


def _simple_numbers(column: Column) -> list[float]:
    """The numbers of a column, read roughly: enough to see whether they rise."""
    texts = (plain(as_text(cell)).replace(",", ".") for cell in column.cells)
    return [float(t) for t in texts if re.fullmatch(r"-?\d+(\.\d*)?([eE][+-]?\d+)?", t, re.ASCII)]


def _could_be_time(column: Column) -> bool:
    if names_identifier(column.name) or not mostly_values(column.cells[:_SAMPLE]):
        return False
    numbers = _simple_numbers(column)
    varies = len(set(numbers)) > 1 or len(numbers) <= 1
    return varies and all(a <= b for a, b in pairwise(numbers))


def _counts_the_days(days: Column, dates: Column) -> Column | None:
    """`days`, if it tells the same times as `dates`, so that the choice is only one of origin."""
    numbers = _simple_numbers(days)
    if len(numbers) != len(days.cells) or not _holds_dates(dates):
        return None
    for order in DATE_ORDERS:
        read = [date for text in _date_texts(dates) if (date := parse_date(text, order))]
        offsets = {date.toordinal() - day for date, day in zip(read, numbers, strict=False)}
        if len(read) == len(numbers) and len(offsets) == 1:
            return days
    return None


def _since_origin(column: Column, options: Options) -> tuple[list[float], str]:
    dates = read_dates(column, _date_texts(column), options.date_order)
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
    times = []
    for row, cell in enumerate(column.cells):
        seconds = None if is_missing(cell) else clock_seconds(as_text(cell))
        if seconds is None:
            raise column.fault(row, "is not a time like 1:30 or 1:30:00, as the others are.")
        if time_unit is None:
            raise column.fault(
                row,
                'is read as hours:minutes[:seconds]. Set time_unit="hours" (or "seconds", '
                '"minutes", "days") to the unit of the model\'s time.',
            )
        times.append(seconds / SECONDS_IN[time_unit])
    return times
