"""`read_data`: the stages in their order."""

import datetime
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from odevar.data import Data
from odevar.data.column_names import strictness_of
from odevar.data.tables.grid import Report, Table
from odevar.data.tables.load import load
from odevar.data.tables.load.frames import frame_table, is_frame
from odevar.data.tables.locate import locate
from odevar.data.tables.numbers import read_values
from odevar.data.tables.options import Options
from odevar.data.tables.shape import shape
from odevar.data.tables.times import find_times
from odevar.data.tables.times.wrapping import refuse_wrapped
from odevar.exceptions import InputError


def read_data(
    path: Any,
    time: str | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    pivot: Sequence[str] | None = None,
    transpose: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | str | None = None,
    skip: int | str | Sequence[int | str] = (),
    missing: str | float | Sequence[str | float] = (),
    text: str | Sequence[str] = (),
    date_order: str | None = None,
    origin: str | datetime.date | None = None,
    time_unit: str | None = None,
) -> Data:
    """Read a CSV, TSV, space-aligned or xlsx file, or a pandas, polars or Arrow frame.

    The layout is detected. Whatever was assumed or left out is listed in the result's `notes`, and
    a further block of numbers that is left out also gives a UserWarning.

    Args:
        path: The file's path, or the frame.
        time: The time column. By default the one with a usual name for time, else the first.
        where: Keeps the rows with these values, as in {"country": "Italy", "dose": [10, 20]}.
        pivot: For a long table, the column of the quantities' names and that of their values.
        transpose: Whether the times run across the header. Clear cases are found without it.
        sheet: A workbook's sheet, by name or by number from 1.
        encoding: A code page such as "cp1251".
        delimiter: One character, "tab" or "space".
        decimal: "." or ",".
        header: The line of the column names, from 1; 0 if there are none.
        skip: Lines to leave out, such as 3 or "3, 20-25".
        missing: More marks for a missing value, such as -999.
        text: Columns to keep as text.
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2020.
        origin: The date of time 0. By default the earliest date.
        time_unit: What dates and clock readings become: "days" (the default for dates), "weeks",
            "hours", "minutes" or "seconds".

    Returns:
        An `ov.Data`, with the rows in the file's order.

    Raises:
        InputError: The file cannot be read, or could be read in two ways. The message names the
            line, and the option that settles it.

    >>> import pathlib
    >>> import odevar as ov
    >>> lines = ["day;species;count", "0;hare;30", "0;lynx;4,5", "7;hare;47", "7;lynx;6"]
    >>> _ = pathlib.Path("pelts.csv").write_text("\\n".join(lines))
    >>> print(ov.read_data("pelts.csv", pivot=("species", "count")).to_csv())
    day,hare,lynx
    0,30,4.5
    7,47,6
    """
    given = {name: value for name, value in locals().items() if name != "path"}
    options, report = Options.checked(**given), Report()
    return to_data(read_table(path, options, report), options, report)


def read_table(path: object, options: Options, report: Report) -> Table:
    """The first three stages, which leave the cells as they were written."""
    if isinstance(path, str | os.PathLike):
        table = locate(load(os.fspath(path), options), options, report)
    elif is_frame(path):
        table = frame_table(path)
    else:
        raise InputError(
            "Expected a file's path or a pandas, polars or Arrow frame, not a "
            f'{type(path).__name__}. For arrays, write Data(t, {{"name": values}}).'
        )
    return shape(table, options, report)


def to_data(table: Table, options: Options, report: Report) -> Data:
    clock, calendar, others = find_times(table, options, report)
    read = read_values(None if calendar else clock, others, table, options, report)
    t, origin = calendar or (read.times, None)
    if origin is None:
        refuse_wrapped(clock, t, options.time_unit, others)
    for doubt in report.doubts:
        warnings.warn(f"{table.source}: {doubt}", stacklevel=3)
    return Data(
        t,
        read.values,
        censored=read.censored,
        labels=read.labels,
        time_name=clock.name,
        source=table.source,
        lines=clock.lines,
        origin=origin,
        time_unit=options.time_unit or "days",
        notes=report.notes,
        details={strictness_of(name): flags for name, flags in read.strict.items()},
    )
