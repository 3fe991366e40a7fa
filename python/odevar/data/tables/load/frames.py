"""From a pandas, polars or Arrow frame to columns of cells."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from odevar.data.tables.grid import Column, Table, check_size
from odevar.data.tables.spelling.cells import to_cell
from odevar.exceptions import InputError

_SOURCE = "DataFrame"
_KINDS = {
    "pandas": {"DataFrame", "Series"},
    "polars": {"DataFrame", "LazyFrame"},
    "pyarrow": {"Table", "RecordBatch"},
}


def is_frame(value: object) -> bool:
    return _library(value) is not None


def frame_table(frame: Any) -> Table:
    library = _library(frame)
    if library == "pandas" and frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    elif library == "polars":
        frame = frame.lazy().collect()
    rows, width = frame.shape
    check_size(_SOURCE, rows=rows, columns=width)
    if not rows or not width:
        raise InputError("The DataFrame has no rows or no columns.")
    if library == "pandas":
        return _pandas_table(frame)
    if library == "polars":
        return Table(_columns((each.name, each.to_list()) for each in frame.get_columns()))
    return Table(
        _columns(zip(frame.schema.names, (c.to_pylist() for c in frame.columns), strict=True))
    )


def _library(value: object) -> str | None:
    """By name, so that none of them need be imported."""
    for kind in type(value).__mro__:
        if kind.__name__ in _KINDS.get(library := kind.__module__.partition(".")[0], ()):
            return library
    return None


def _pandas_table(frame: Any) -> Table:
    """The index is a column, unless it is unnamed whole numbers, which may only count the rows."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    kept = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    series = [*((level.name, level.to_series()) for level in kept), *frame.items()]
    columns = _columns((label, _pandas_values(values)) for label, values in series)
    if kept or len(levels) > 1 or any(a > b for a, b in pairwise(levels[0].tolist())):
        return Table(columns)
    return Table(columns, index=_columns([("index", levels[0].tolist())])[0])


def _pandas_values(series: Any) -> list[object]:
    if str(series.dtype).startswith("period[W"):  # A week prints as two dates.
        series = series.dt.start_time
    pairs = zip(series.tolist(), series.isna().tolist(), strict=True)
    return [None if absent else value for value, absent in pairs]


def _columns(labelled: Iterable[tuple[object, list[Any]]]) -> list[Column]:
    columns = []
    for number, (label, values) in enumerate(labelled, 1):
        parts = label if isinstance(label, tuple) else () if label is None else (label,)
        name = " ".join(" ".join(map(str, parts)).split())
        heading = name if isinstance(label, tuple) else to_cell(label)
        cells = [*map(to_cell, values)]
        columns.append(Column(name or f"column {number}", cells, _SOURCE, None, heading))
    return columns
