"""Dates that are written as numbers or as periods: 202013, 2020-Q2, 20200325, 43915."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from itertools import pairwise, takewhile
from typing import NamedTuple

from odevar.data.tables.spelling.names import calendar_unit, hints_time, names_date

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_WEEK_WORD = r"[-/_ ]{0,2}(?:w|wk|kw|cw|ew|week)[-_ ]?"
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SAMPLE = 200


def _patterns(*spellings: str) -> list[re.Pattern[str]]:
    return [re.compile(each, re.ASCII | re.IGNORECASE) for each in spellings]


# A year and a number, which are a week or a month only if the heading says so.
_NUMBERED = _patterns(
    rf"{_YEAR}[-/_ ](?P<n>\d\d?)", rf"{_YEAR}(?P<n>\d\d)", rf"(?P<n>\d\d?)[-/]{_YEAR}"
)
_WEEKS = _patterns(rf"{_YEAR}{_WEEK_WORD}(?P<n>\d\d?)", rf"{_WEEK_WORD}(?P<n>\d\d?)[-/, ]+{_YEAR}")
_MONTHS = _patterns(rf"{_YEAR}-?m(?P<n>\d\d?)")
_QUARTERS = _patterns(rf"{_YEAR}[-/ ]?q(?P<n>[1-4])", rf"q(?P<n>[1-4])[-/ ]{_YEAR}")
_DAYS = _patterns(rf"{_YEAR}-?(?P<n>[0-3]\d\d)")
_COMPACT = _patterns(r"(?P<year>[12]\d{3})(?P<n>[01]\d[0-3]\d)")
_SERIAL = re.compile(r"[2-5]\d{4}([.,]\d+)?", re.ASCII)
_ANY_PERIOD = [*_NUMBERED, *_WEEKS, *_MONTHS, *_QUARTERS]


class Spelt(NamedTuple):
    """A column's texts, with each period as the date of its first day."""

    texts: list[str]
    meaning: str = ""  # what they were taken for, if anything was changed


def is_period(text: str) -> bool:
    return _parts(text, _ANY_PERIOD) is not None


def spelt_as_dates(name: str, texts: list[str]) -> Spelt:
    def mostly(patterns: list[re.Pattern[str]]) -> bool:
        sample = texts[:_SAMPLE]
        return 2 * sum(_parts(text, patterns) is not None for text in sample) > len(sample)

    unit, is_dated = calendar_unit(name), names_date(name) and "stamp" not in name.lower()
    if unit == "week":
        texts = _with_full_weeks(texts)
    if mostly(weeks := _WEEKS + _NUMBERED * (unit == "week")):
        return _weeks(name, texts, weeks)
    if mostly(months := _MONTHS + _NUMBERED * (unit == "month")):
        return Spelt(_dates(texts, months, lambda y, n: date(y, n, 1)), "a year and a month")
    if mostly(_QUARTERS):
        return Spelt(_dates(texts, _QUARTERS, lambda y, n: date(y, 3 * n - 2, 1)), "a quarter")
    if "doy" in re.split(r"[\W_]|year|yyyy", name.lower()) and mostly(_DAYS):
        return Spelt(_dates(texts, _DAYS, _day_of_year), "a year and a day of the year")
    if is_dated or (hints_time(name) and mostly(_COMPACT)):
        dates = _dates(texts, _COMPACT, lambda y, n: date(y, *divmod(n, 100)))
        if dates != texts and (is_dated or all(map(str.__ne__, dates, texts))):
            return Spelt(dates, "a year, a month and a day")
    if is_dated and (dates := [*map(_from_serial, texts)]) != texts:
        return Spelt(dates, "a spreadsheet's number for a date")
    return Spelt(texts)


def jumps_at_new_year(texts: list[str]) -> bool:
    """As 201952, 202001 do, which are weeks or months although no heading says which."""
    if not all(re.fullmatch(rf"{_YEAR}(?:0[1-9]|[1-4]\d|5[0-3])", text) for text in texts):
        return False
    return len({text[:4] for text in texts}) > 1


def _with_full_weeks(texts: list[str]) -> list[str]:
    """2019.52 and 1952 are weeks only where New Year shows it, by the step to 2020.01 or 2001."""
    for pattern, century in ((r"(\d{4})\.([0-5]\d?)", ""), (r"(\d\d)([0-5]\d)", "20")):
        found = [*takewhile(bool, (re.fullmatch(pattern, text, re.ASCII) for text in texts))]
        # As a number, 2020.10 loses its last digit.
        weeks = [(century + each[1], each[2].ljust(2, "0")) for each in found if each]
        turns = any(a[1] in ("52", "53") and b[1] == "01" and b > a for a, b in pairwise(weeks))
        if turns and len(weeks) == len(texts):
            return [*map("-".join, weeks)]
    return texts


def _parts(text: str, patterns: list[re.Pattern[str]]) -> tuple[int, int] | None:
    found = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
    return (int(found["year"]), int(found["n"])) if found else None


def _dates(
    texts: list[str], patterns: list[re.Pattern[str]], start: Callable[[int, int], date]
) -> list[str]:
    """A text that is no such period stays as it is, to be refused with its line."""

    def spelt(text: str) -> str:
        try:
            return start(*parts).isoformat() if (parts := _parts(text, patterns)) else text
        except ValueError:
            return text

    return [*map(spelt, texts)]


def _weeks(name: str, texts: list[str], patterns: list[re.Pattern[str]]) -> Spelt:
    """The two calendars give a 53rd week to different years, so the data can tell them apart."""
    readings = [
        Spelt(_dates(texts, patterns, lambda y, n: date.fromisocalendar(y, n, 1)), "an ISO week"),
        Spelt(_dates(texts, patterns, _mmwr_week), "an MMWR week, which starts on Sunday"),
    ]
    if re.search("mmwr|cdc", name, re.IGNORECASE):
        readings.reverse()
    elif "iso" in name.lower() or all(re.fullmatch(r"\d{4}-?[wW]\d+", text) for text in texts):
        return readings[0]

    def misfit(reading: Spelt) -> tuple[int, int]:
        pairs = zip(reading.texts, texts, strict=True)
        days = sorted({date.fromisoformat(new).toordinal() for new, old in pairs if new != old})
        steps = [b - a for a, b in pairwise(days)]
        return -len(days), steps.count(14) if 7 in steps else 0

    return min(readings, key=misfit)


def _mmwr_week(year: int, week: int) -> date:
    """Week 1 is the one that holds 4 January, and a week's year is that of its Wednesday."""
    fourth = date(year, 1, 4)
    sunday = fourth + timedelta(weeks=week - 1, days=-(fourth.isoweekday() % 7))
    if (sunday + timedelta(3)).year != year:
        raise ValueError
    return sunday


def _day_of_year(year: int, day: int) -> date:
    if (found := date(year, 1, 1) + timedelta(day - 1)).year != year:
        raise ValueError
    return found


def _from_serial(text: str) -> str:
    if not _SERIAL.fullmatch(text):
        return text
    seconds = round(float(text.replace(",", ".")) * 86_400)
    return (_SPREADSHEET_EPOCH + timedelta(seconds=seconds)).isoformat()
