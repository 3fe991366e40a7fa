"""Times that are given as dates, for data that were."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.checks import choice, shown
from odevar.data import Data
from odevar.exceptions import InputError


def on_the_clock_of(data: Data, t: Any) -> ArrayLike:
    """Dates become the data's times. Anything else is left for the caller to check."""
    try:
        given = np.atleast_1d(t)
    except ValueError:
        return t  # type: ignore[no-any-return]
    if given.ndim != 1 or given.dtype.kind not in "MOU" or not any(map(_may_be_date, given)):
        return t  # type: ignore[no-any-return]
    from odevar.data.tables.options import SECONDS_IN  # Most problems need none of it.

    dates = [_date(each) for each in given]
    if data.origin is None:
        raise InputError(
            f"t: {shown(str(given[0]))} is a date, but this experiment's times are plain numbers. "
            "Give numbers, or read the data with their dates."
        )
    if data.time_unit is None:
        raise InputError(
            "t: these data were stored without the unit of their times, so a date cannot be "
            f"placed among them. Give numbers, with 0 at {data.origin}."
        )
    origin, unit = (
        _date(data.origin, "The data's origin"),
        SECONDS_IN[choice(data.time_unit, "time_unit", SECONDS_IN)],
    )
    return [_seconds_between(origin, date) / unit for date in dates]


def _may_be_date(value: object) -> bool:
    if isinstance(value, str):
        try:
            float(value)
        except ValueError:
            return True
    return isinstance(value, datetime.date | np.datetime64) or hasattr(value, "to_timestamp")


def _date(value: Any, place: str = "t") -> datetime.datetime:
    from odevar.data.tables.options import DATE_ORDERS
    from odevar.data.tables.spelling.dates import parse_date

    read = value.to_timestamp() if hasattr(value, "to_timestamp") else value  # a pandas Period
    if isinstance(read, np.datetime64):
        read = read.astype("datetime64[us]").item()
    elif isinstance(read, str):
        readings = {date for order in DATE_ORDERS if (date := parse_date(read.strip(), order))}
        read = readings.pop() if len(readings) == 1 else None
    if not isinstance(read, datetime.date) or read != read:  # NaT
        raise InputError(
            f"{place}: {shown(str(value))} is no date, or could be either of two. Give all times "
            'as numbers, or all as dates such as "2020-03-25".'
        )
    is_bare = not isinstance(read, datetime.datetime)
    return datetime.datetime(read.year, read.month, read.day) if is_bare else read  # type: ignore[return-value]


def _seconds_between(origin: datetime.datetime, date: datetime.datetime) -> float:
    """As in a table, a time with no zone is taken to be in that of the other."""
    if origin.tzinfo is None or date.tzinfo is None:
        origin, date = origin.replace(tzinfo=None), date.replace(tzinfo=None)
    return (date - origin).total_seconds()
