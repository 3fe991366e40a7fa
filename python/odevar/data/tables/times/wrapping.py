"""Times that start again at midnight or at New Year, and so would be read out of order."""

from collections.abc import Sequence
from statistics import median

from odevar.data.tables.grid import Column, as_text
from odevar.data.tables.options import SECONDS_IN
from odevar.data.tables.spelling.dates import is_clock
from odevar.data.tables.spelling.names import calendar_periods


def refuse_wrapped(
    column: Column, t: Sequence[float], time_unit: str | None, others: list[Column]
) -> None:
    """Unsorted rows fall back often, and a new subject's rows come with a new id."""
    falls = [row for row in range(1, len(t)) if t[row] < t[row - 1]]
    rises = [t[row] - t[row - 1] for row in range(1, len(t)) if t[row] > t[row - 1]]
    if not falls or len(falls) >= len(rises):
        return
    step, on_clock = median(rises), is_clock(as_text(column.cells[0]))
    day = SECONDS_IN["days"] / SECONDS_IN[time_unit or "days"]
    periods = [p for p in ((day,) if on_clock else calendar_periods(column.name)) if p >= max(t)]
    is_time_of_day = on_clock and bool(periods) and min(t) > 0

    def goes_on(row: int) -> bool:
        return any(abs(t[row] + period - t[row - 1] - step) <= step / 2 for period in periods)

    if not is_time_of_day and not all(map(goes_on, falls)):
        return
    ends = [*falls[1:], len(t)]
    overlaps = all(t[end - 1] >= t[0] for end in ends)
    if overlaps and any(_identifies(other, falls) for other in others):
        return
    cause, cure = ("midnight", "Add a Date column") if on_clock else ("New Year", "Give dates")
    raise column.fault(
        falls[0],
        f"is earlier than the time above it, as if {cause} had passed. {cure}, or go on counting "
        "upwards. If a new series starts here, add a column of ids, or sort the rows by time.",
    )


def _identifies(column: Column, starts: list[int]) -> bool:
    cells = column.cells
    changes = {row for row in range(1, len(cells)) if cells[row] != cells[row - 1]}
    return changes == set(starts)
