"""Tables whose times run across the header, with a row for each well, subject or region."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from odevar.data.column_names import fold_name, listing
from odevar.data.tables.grid import Column, Report, Table, as_text, check_size, quoted
from odevar.data.tables.options import Options
from odevar.data.tables.spelling.cells import is_missing, is_value, mostly_values, rough_number
from odevar.data.tables.spelling.headings import Run, longest_run
from odevar.data.tables.spelling.names import hints_time, names_identifier, names_time
from odevar.exceptions import InputError

_SAMPLE = 200


def with_time_running_down(table: Table, options: Options, report: Report) -> Table:
    run = longest_run([column.heading for column in table.columns])
    if options.transpose:
        if run is None:
            raise InputError(
                f"{table.source}: transpose needs times in the header, which has "
                f"{listing(c.name for c in table.columns)}. Set header to the line of the times."
            )
    elif run is None or not run.rises or not _runs_across(table, run, options.time, report):
        return table
    else:
        report.note(f"The times were read across the header, {_span(table, run)}.")
    return _transposed(table, run, options.time, report)


def _runs_across(table: Table, run: Run, wanted: str | None, report: Report) -> bool:
    """Numbers in a header may as well be doses or replicates, so the other columns decide."""
    beside = _beside(table, run)
    valued = [column for column in beside if mostly_values(column.cells[:_SAMPLE])]
    if run.kind == "prefixed" and not run.says_time:
        return False
    if wanted is not None:
        return any(_could_hold_times(c, wanted) for c in beside if c not in valued)
    if timed := [column for column in valued if hints_time(column.name)]:
        if run.kind == "number" and run.start == 1 and _numbers_rows(timed[0]) and run.times[2:]:
            if not _looks_like_names(run):
                raise _either_way(table, run, timed[0])
            report.note(
                "The header's numbers were taken for names. If they are times, and "
                f"{quoted(timed[0].name)} only numbers the rows, set transpose=True."
            )
        return False
    if run.kind in ("date", "clock") or run.start == 0:
        return run.says_time
    rivals = [column for column in valued if not names_identifier(column.name)]
    if beside[0] not in rivals:  # The rows begin with a label.
        is_long = len(set(beside[0].cells)) < len(beside[0].cells)
        rivals = [c for c in rivals if len(set(c.cells)) > 1 and (_rises(c) or is_long)]
    if not rivals:
        return True
    if run.kind != "number" and _rises(rivals[0]) and (_looks_like_names(run) or not run.times[2:]):
        return False
    if run.kind == "number" and not run.times[2:] and table.columns[0].lines is None:
        return False
    raise _either_way(table, run, rivals[0])


def _looks_like_names(run: Run) -> bool:
    """As replicates 1, 2, 3 do, or wavelengths, years, and doses that go up tenfold."""
    numbers = [rough_number(time) or 0 for time in run.times]
    is_tenfold = all(b >= 9.9 * a for a, b in pairwise(numbers))
    return numbers == list(range(1, len(numbers) + 1)) or numbers[0] >= 200 or is_tenfold


def _either_way(table: Table, run: Run, down: Column) -> InputError:
    return InputError(
        f"{table.source}: the times may run across the header, {_span(table, run)}, or down the "
        f"column {quoted(down.name)}. Set transpose=True for the first, or "
        f"time={quoted(down.name)} for the second."
    )


def _could_hold_times(column: Column, wanted: str | None) -> bool:
    return (
        hints_time(column.name) if wanted is None else fold_name(column.name) == fold_name(wanted)
    )


def _rises(column: Column) -> bool:
    numbers = [rough_number(cell) or 0 for cell in column.cells]
    return all(a <= b for a, b in pairwise(numbers))


def _numbers_rows(column: Column) -> bool:
    """As 1, 2, 3 and 101, 102, 103 do. Times would more likely start at 0, or be years."""
    numbers = [rough_number(cell) for cell in column.cells]
    first = numbers[0]
    return (
        first is not None
        and first % 100 == 1
        and first < 1500
        and numbers == [first + i for i in range(len(numbers))]
    )


def _beside(table: Table, run: Run) -> list[Column]:
    return table.columns[: run.start] + table.columns[run.stop :]


def _span(table: Table, run: Run) -> str:
    first, last = table.columns[run.start], table.columns[run.stop - 1]
    return f"from {quoted(first.name)} to {quoted(last.name)}"


def _transposed(table: Table, run: Run, wanted: str | None, report: Report) -> Table:
    beside, timed = _beside(table, run), table.columns[run.start : run.stop]
    _refuse_broken_run(table, run)
    check_size(table.source, rows=len(timed), columns=len(timed[0].cells))
    labels = _naming_columns(table.columns[: run.start] or beside)
    if unused := [c.name for c in beside if c not in labels and any(map(is_value, c.cells))]:
        report.note(f"Left out, since their headings are not times: {listing(unused)}.")
    name = _time_name(beside, run, wanted)
    columns = [Column(name, run.times, table.source, None, name)]
    for row, name in enumerate(_row_names(labels, len(timed[0].cells))):
        lines = timed[0].lines and [timed[0].lines[row]] * len(timed)
        columns.append(Column(name, [c.cells[row] for c in timed], table.source, lines, name))
    return replace(table, columns=columns, time=columns[0].name, index=None)


def _refuse_broken_run(table: Table, run: Run) -> None:
    """One mistyped heading would otherwise cut off the times beyond it."""
    for edge, beyond in ((run.start - 1, run.start - 2), (run.stop, run.stop + 1)):
        if not 0 < edge < len(table.columns):
            continue
        heading, cells = as_text(table.columns[edge].heading), table.columns[edge].cells
        is_garbled = is_missing(heading) or re.search(r"[\d#]|^inf", heading, re.IGNORECASE)
        has_more = beyond < len(table.columns) and is_value(table.columns[beyond].heading)
        if has_more or (is_garbled and mostly_values(cells[:_SAMPLE])):
            raise InputError(
                f"{table.source}: the heading {quoted(table.columns[edge].name)} stands among the "
                "times, but is not one like them. Correct it, or remove its column."
            )


def _time_name(beside: list[Column], run: Run, wanted: str | None) -> str:
    given = [
        c.name for c in beside if _could_hold_times(c, wanted) and (wanted or names_time(c.name))
    ]
    if given or wanted:
        return given[0] if given else str(wanted)
    if run.kind == "duration" and run.word:
        return f"time ({run.word})"
    return run.word if run.word and run.says_time else "date" if run.kind == "date" else "time"


def _naming_columns(columns: list[Column]) -> list[Column]:
    """The first column of words that tells the rows apart, else all of them together."""
    wordy = [c for c in columns if names_identifier(c.name) or not mostly_values(c.cells[:_SAMPLE])]
    for column in wordy:
        if len(set(column.cells) - {""}) == len(column.cells):
            return [column]
    return wordy or columns[:1]


def _row_names(labels: list[Column], count: int) -> list[str]:
    names = [
        ", ".join(as_text(c.cells[row]) for c in labels if not is_missing(c.cells[row]))
        or f"row {row + 1}"
        for row in range(count)
    ]
    name, repeats = Counter(names).most_common(1)[0]
    if repeats > 1:
        second = names.index(name, names.index(name) + 1)
        raise labels[0].fault(
            second,
            "names an earlier row too, and each row becomes a column. Give each its own name, or "
            "keep some of them with where or skip.",
        )
    return names
