"""Dates and clock readings. The order of day and month is settled for a whole column at once."""

import re
from datetime import datetime, timedelta, timezone

from odevar.data.tables.grid import Column, quoted

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, 9)
}
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<first>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/.]|\.? |(?=[a-z]{3}\d))"
    r"(?P<second>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"(?:(?:[-/.]|[.,]? |(?<=[a-z]))(?P<third>\d{1,4}))?"
    r"(?:(?:t|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))? ?"
    r"(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?",
    re.ASCII,
)
_ISO_WEEK = re.compile(r"(\d{4})-?w(\d\d?)", re.ASCII | re.IGNORECASE)
_NO_YEAR = re.compile(r"\d\d?[-/. ]+[a-z]{3,9}|[a-z]{3,9}[-/. ]+\d\d?", re.ASCII)
# Whole days as .NET, Slurm, Python and pandas write them: 1.02:30:00, 1-02:30:00, 1 day, 2:30:00.
_DAYS = r"(?:(\d{1,5})(?:[.:-](?=[0-2]\d:\d\d:\d\d)| ?d(?:ays?)?,? ))?"
_CLOCK = re.compile(
    rf"(-?){_DAYS}"
    r"(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([ap])m)?",
    re.ASCII | re.IGNORECASE,
)


def is_clock(text: str) -> bool:
    return _CLOCK.fullmatch(text) is not None


def clock_seconds(text: str, *, minutes_first: bool = False) -> float | None:
    """The seconds in "h:mm:ss", and in "h:mm" or, with `minutes_first`, "m:ss"."""
    if not (clock := _CLOCK.fullmatch(text)):
        return None
    sign, days, first, second, third, half = clock.groups()
    hours = 24 * int(days or 0) + _hour_of_day(first, half)
    seconds = 3600 * hours + 60 * int(second) + float((third or "0").replace(",", "."))
    if minutes_first and not (days or third or half):
        seconds /= 60
    return -seconds if sign else seconds


def clock_text(duration: timedelta) -> str:
    minutes, rest = divmod(abs(duration), timedelta(minutes=1))
    sign = "-" if duration < timedelta(0) else ""
    return f"{sign}{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"


def is_date(text: str) -> bool:
    return any(parse_date(text, order) for order in ("ymd", "dmy", "mdy"))


def lacks_year(text: str) -> bool:
    """As "28-Dec" does."""
    lower = text.lower()
    return bool(_NO_YEAR.fullmatch(lower)) and lower.strip("0123456789-/. ") in _MONTHS


def parse_date(text: str, order: str) -> datetime | None:
    """The date, if `text` is one. `order` matters only where the spelling leaves it open."""
    if week := _ISO_WEEK.fullmatch(text):
        return _monday(int(week[1]), int(week[2]))
    parts = _DATE.fullmatch(text.lower()) if len(text) < 60 else None
    if not parts or not (calendar := _year_month_day(parts, order)):
        return None
    year, month, day = calendar
    try:
        if len(year) not in (2, 4):
            return None
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # As in POSIX.
        date = datetime(century + int(year), _MONTHS.get(month) or int(month), int(day))
        return _with_time(date, parts) if parts["hour"] else date
    except ValueError:
        return None


def read_dates(column: Column, texts: list[str], date_order: str | None) -> list[datetime]:
    """The one reading under which every cell is a date."""
    orders = [date_order] if date_order else _plausible_orders(texts)
    readings = {order: [parse_date(text, order) for text in texts] for order in orders}
    best = min(readings, key=lambda order: readings[order].count(None))
    dates = [date for date in readings[best] if date]
    if len(dates) < len(texts):
        row = readings[best].index(None)
        if is_date(texts[row]):
            raise column.fault(row, f'is not in the order "{best}". Correct it, or set date_order.')
        skip = column.how_to_skip(row)
        week = ", or like 2020-W13 if it is a week" * bool(
            re.fullmatch(r"\d{4}\W?\d\d", texts[row])
        )
        raise column.fault(row, f"is not a date. Write it like 2020-03-25{week}{skip}.")
    for order, other in readings.items():
        if None not in other and other != dates:
            row = next(i for i, date in enumerate(dates) if date != other[i])
            raise column.fault(
                row,
                f"could be {dates[row]:%d %B %Y} or {other[row]:%d %B %Y}, and no other date "
                f'settles it. Set date_order="{best}" for the first or date_order="{order}".',
            )
    for row, date in enumerate(dates):
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise column.fault(row, f"and {quoted(texts[0])} need a time zone on both or neither.")
    return dates


def _monday(year: int, week: int) -> datetime | None:
    try:
        return datetime.fromisocalendar(year, week, 1)
    except ValueError:
        return None


def _plausible_orders(texts: list[str]) -> list[str]:
    if all(re.match(r"\d{4}", text) for text in texts):
        return ["ymd"]
    if all(re.match(r"\d\d?\.\d\d?\.|\d\d?[- ]?[A-Za-z]", text) for text in texts):
        return ["dmy"]
    return ["dmy", "mdy", "ymd"]


def _year_month_day(parts: re.Match[str], order: str) -> tuple[str, str, str] | None:
    first, second, third = parts["first"], parts["second"], parts["third"]
    if third is None:
        if first in _MONTHS and len(second) == 4:
            return second, first, "1"
        is_month = len(first) == 4 and parts["mark"] == "-" and len(second) == 2
        return (first, second, "1") if is_month else None
    if first in _MONTHS:
        return third, first, second
    if parts["mark"] == " " and second.isdigit():
        return None
    if len(first) == 4 or (order == "ymd" and len(third) < 4):
        return first, second, third
    if order == "dmy" or second in _MONTHS:
        return third, second, first
    return (third, first, second) if order == "mdy" else None


def _hour_of_day(hour: str, half: str | None) -> int:
    """`half` starts with the a or p of a 12-hour clock."""
    return int(hour) % 12 + 12 * (half[0] in "pP") if half else int(hour)


def _with_time(date: datetime, parts: re.Match[str]) -> datetime:
    hour = _hour_of_day(parts["hour"], parts["half"])
    date = date.replace(hour=hour, minute=int(parts["minute"]))
    date += timedelta(seconds=min(float((parts["seconds"] or "0").replace(",", ".")), 59.999999))
    if not (zone := parts["zone"]):
        return date
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return date.replace(tzinfo=timezone(-offset if zone[0] == "-" else offset))
