"""From a pandas DataFrame, and from Python values, to cells."""

import numbers
from datetime import date, datetime, time, timedelta
from typing import TYPE_CHECKING

from odevar.exceptions import InputError
from odevar.tables.dates import clock_text
from odevar.tables.grid import Cell, Column, check_size

if TYPE_CHECKING:
    import pandas as pd

_SOURCE = "DataFrame"


def to_cell(value: object) -> Cell:
    if isinstance(value, str | bool):
        return str(value).strip()
    if isinstance(value, float) or (isinstance(value, numbers.Real) and abs(float(value)) < 2**53):
        return float(value)
    if isinstance(value, datetime) and value.time() == time() and value.tzinfo is None:
        value = value.date()
    if isinstance(value, date | time):
        return value.isoformat()
    return clock_text(value) if isinstance(value, timedelta) else str(value)


def frame_columns(frame: "pd.DataFrame") -> list[Column]:
    """The columns, after the index if that has a name or holds more than row numbers."""
    check_size(_SOURCE, rows=len(frame), columns=frame.shape[1])
    if frame.empty:
        raise InputError("The DataFrame has no rows or no columns.")
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    series = [
        (level.name, level.to_series())
        for level in levels
        if level.name is not None or level.dtype.kind not in "iu"
    ]
    series += list(frame.items())
    columns = []
    for number, (label, values) in enumerate(series, 1):
        parts = label if isinstance(label, tuple) else () if label is None else (label,)
        name = " ".join(" ".join(map(str, parts)).split())
        pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
        cells = ["" if absent else to_cell(value) for value, absent in pairs]
        columns.append(Column(name or f"column {number}", cells, _SOURCE, None, bool(name)))
    return columns
