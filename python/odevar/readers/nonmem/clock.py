"""TIME, DATE and II as numbers, by the rules of NM-TRAN."""

import re
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise

from odevar.data.tables.grid import Column, Report, as_text, quoted
from odevar.data.tables.options import SECONDS_IN
from odevar.data.tables.spelling.cells import is_missing
from odevar.data.tables.spelling.dates import is_clock
from odevar.data.tables.times.values import calendar_times, holds_bare_dates, holds_dates
from odevar.readers.nonmem.items import Items, bare_name

_ORDERS = {"date": "mdy", "dat1": "dmy", "dat2": "ymd", "dat3": "ydm"}
_WORDS = {"d": "day", "m": "month", "y": "year"}
_NUMBERED_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d\d?[-/]\d\d?", re.ASCII)
_LAST_20 = 50  # NM-TRAN's: a year of two digits is in this century up to it
_LEAP_YEAR = 2000  # stands in for a year that is left out
_HOUR, _DAY = SECONDS_IN["hours"], SECONDS_IN["days"]


@dataclass(frozen=True)
class Times:
    """`unit` is in seconds, for times from a clock or a calendar, which have no natural zero."""

    values: list[float]
    unit: int | None = None

    def since(self, first: int, row: int) -> float:
        """What a row's TIME means, in a subject that starts at the row `first`."""
        if self.unit is None:
            return self.values[row]
        seconds = round((self.values[row] - self.values[first]) * self.unit, 3)
        return float(f"{seconds / self.unit:.14g}")


def read_times(items: Items) -> Times:
    time, options = items["TIME"], items.options
    for row, cell in enumerate(time.cells):
        if is_missing(cell):
            raise time.fault(row, "is a missing time. Every row needs one.")
    if options.origin is not None:
        items.report.note("origin has no effect: each subject's dates count from its first row.")
    if holds_dates(dated := replace(time, name="Time")):
        seconds, days = _seconds(dated, items), None
        if "DATE" in items:
            items.report.note(f"{items['DATE'].name} was not used, as {time.name} holds the dates.")
    elif (days := _days(items)) is not None or any(is_clock(as_text(c)) for c in time.cells):
        seconds = _of_the_day(time, items, _HOUR)
    else:
        if options.time_unit is not None:
            items.report.note("time_unit does not change TIME, which holds plain numbers.")
        return Times(items.numbers("TIME"))
    if days is not None:
        if len(set(days)) > 1 and max(seconds) > _DAY:
            items.report.doubt(
                f"{time.name} passes 24 hours, and was added to {items['DATE'].name} as NONMEM "
                'does. If it is all the time that has passed, set columns={"DATE": None}.'
            )
        first = min(days)
        seconds = [each + _DAY * (day - first) for each, day in zip(seconds, days, strict=True)]
    name = options.time_unit or "hours"
    items.report.note(f"The times are in {name} since each subject's first row.")
    return Times([each / SECONDS_IN[name] for each in seconds], SECONDS_IN[name])


def read_intervals(items: Items) -> list[float]:
    """II. A plain number is in the model's unit, and a clock reading is brought to it."""
    if "II" not in items or not any(is_clock(as_text(cell)) for cell in items["II"].cells):
        return items.numbers("II")
    unit = SECONDS_IN[items.options.time_unit or "hours"]
    return [seconds / unit for seconds in _of_the_day(items["II"], items, unit)]


def _seconds(column: Column, items: Items) -> list[float]:
    options = replace(items.options, time_unit="seconds", origin=None)
    calendar = calendar_times(column, options, Report())
    assert calendar is not None
    return calendar[0]


def _of_the_day(column: Column, items: Items, unit: int) -> list[float]:
    """In seconds. Clock readings and numbers of `unit` may be mixed, and an empty cell is 0."""
    seconds = [0.0] * len(column.cells)
    filled = [row for row, cell in enumerate(column.cells) if not is_missing(cell)]
    if clocks := [row for row in filled if is_clock(as_text(column.cells[row]))]:
        readings = _seconds(replace(column.take(clocks), name="Time"), items)
        for row, reading in zip(clocks, readings, strict=True):
            seconds[row] = reading
    if plain := sorted({*filled} - {*clocks}):
        for row, number in zip(plain, items.exact(column.take(plain)), strict=True):
            seconds[row] = number * unit
    return seconds


def _days(items: Items) -> list[float] | None:
    """Each row's date, as a number of days. None if there is no such column."""
    if "DATE" not in items or all(map(is_missing, (column := items["DATE"]).cells)):
        return None
    for row, cell in enumerate(column.cells):
        if is_missing(cell):
            raise column.fault(
                row, 'is a missing date. Fill it in, or go without with columns={"DATE": None}.'
            )
    texts = [*map(as_text, column.cells)]
    order = items.options.date_order or _ORDERS.get(bare_name(column.name))
    if order and all(map(_NUMBERED_DATE.fullmatch, texts)):
        return _numbered_dates(column, texts, order, items)
    if not holds_dates(named := replace(column, name="Date")):
        return items.numbers("DATE")
    if not holds_bare_dates(named) and any(each % _DAY for each in _seconds(named, items)):
        items.report.note(f"{column.name} was not used, as it holds a time of day beside TIME's.")
        return None
    return [each / _DAY for each in _seconds(named, items)]


def _numbered_dates(column: Column, texts: list[str], order: str, items: Items) -> list[float]:
    """Tables for other tools say DATE too, so there an order that cannot be meant gives way."""
    parts = [re.split(r"\D", text) for text in texts]
    is_open = items.options.date_order is None and order == "mdy"
    for tried in [order, *["dmy", "ymd"] * is_open]:
        if None not in (found := [_date(each, tried) for each in parts]):
            break
    else:
        raise column.fault(
            [_date(each, order) for each in parts].index(None),
            f"is no date in the order {_spelt(order)}. Correct it, or set date_order.",
        )
    dates, ids = [each for each in found if each], items.texts("ID")
    for above, row in pairwise(range(len(dates))):
        lacks_year = len(parts[above]) == 2, len(parts[row]) == 2
        passes_leap_day = dates[above] < date(_LEAP_YEAR, 2, 29) < dates[row]
        if ids[above] == ids[row] and any(lacks_year) and (passes_leap_day or not all(lacks_year)):
            raise column.fault(
                row,
                f"follows {quoted(texts[above])} by a time that depends on the year. Add it.",
            )
    items.report.note(
        f"{column.name} was read as {_spelt(tried)}, so {quoted(texts[0])} is "
        f"{dates[0]:%d %B}. For another order, set date_order."
    )
    return [float(each.toordinal()) for each in dates]


def _date(parts: list[str], order: str) -> date | None:
    given = dict(zip(order if len(parts) == 3 else order.replace("y", ""), parts, strict=True))
    year = int(given.get("y", _LEAP_YEAR))
    if len(given.get("y", "none")) <= 2:
        year += 2000 if year <= _LAST_20 else 1900
    try:
        return date(year, int(given["m"]), int(given["d"]))
    except ValueError:
        return None


def _spelt(order: str) -> str:
    return ", ".join(_WORDS[letter] for letter in order)
