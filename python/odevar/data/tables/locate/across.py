"""A header that is made of times, and so would pass for a row of data."""

from itertools import pairwise

from odevar.data.column_names import fold_name
from odevar.data.tables.grid import Grid, Row, as_text
from odevar.data.tables.options import Options
from odevar.data.tables.spelling.cells import count_values, is_missing, is_number, is_value
from odevar.data.tables.spelling.headings import Run, longest_run
from odevar.data.tables.spelling.names import names_identifier, names_time

_MAX_NOTES = 300  # rows above the header; an instrument's settings take up to about 100


def find_row_of_times(grid: Grid, options: Options) -> int | None:
    """Its line. The shape stage then decides which way the table runs."""
    rows = [row for row in grid.rows[:_MAX_NOTES] if not row.comment]
    likely = None
    for index, (row, below) in enumerate(pairwise(rows)):
        if _heads_columns(row, below):
            return None
        if is_value(row.cells[0]) and count_values(row.cells) > 1:
            break
        run = longest_run(row.cells)
        if not run or not _heads_numbers(run, row, below):
            continue
        labels = [as_text(cell) for cell in row.cells[: run.start]]
        is_named = any(_is_the_time(label, options.time) for label in labels)
        if options.transpose and is_named:
            return row.line
        if not run.rises or any(_has_label_of(row, other) for other in rows[index + 1 : index + 9]):
            continue
        is_covered = any(_names_each(run, above) for above in rows[:index])
        if (is_named or run.says_time) and (len(run.times) > 2 or not is_covered):
            return row.line
        is_first = not index or not _fills(run, rows[index - 1])
        is_long = len(run.times) > 2 or labels[0] == "" or names_identifier(labels[0])
        if likely is None and run.kind == "number" and is_first and is_long and not is_covered:
            likely = row.line
    if likely is None and options.transpose:
        headers = (row for row in rows if (run := longest_run(row.cells)) and len(row.cells) > 2)
        return next((row.line for row in headers), None)
    return likely


def _is_the_time(label: str, wanted: str | None) -> bool:
    return names_time(label) if wanted is None else fold_name(label) == fold_name(wanted)


def _heads_columns(row: Row, below: Row) -> bool:
    """Whether these are an ordinary table's names, over its first times."""
    if count_values(row.cells) or sum(cell != "" for cell in row.cells) < 2:
        return False
    if (run := longest_run(row.cells)) and run.says_time:
        return False
    pairs = zip(row.cells, below.cells, strict=False)
    has_times = any(names_time(name) and is_value(cell) for name, cell in pairs)
    return count_values(below.cells) > 1 and (has_times or is_value(below.cells[0]))


def _heads_numbers(run: Run, row: Row, below: Row) -> bool:
    cells = [cell for cell in below.cells[run.start : run.stop] if not is_missing(cell)]
    is_labelled = run.start > 0 and not count_values(row.cells[: run.start])
    return is_labelled and 2 * sum(map(is_number, cells)) >= len(cells) > 0


def _has_label_of(row: Row, other: Row) -> bool:
    """In a table with no header, the first row's label repeats, or differs only in its digits."""
    first, second = (as_text(each.cells[0]) for each in (row, other))
    if not first or names_time(first):
        return False
    return first == second or first.rstrip("0123456789") == second.rstrip("0123456789") != first


def _names_each(run: Run, row: Row) -> bool:
    names = row.cells[run.start : run.stop]
    return len(set(names) - {""}) == len(run.times) and count_values(names) < len(names)


def _fills(run: Run, row: Row) -> bool:
    return count_values(row.cells[run.start : run.stop]) == len(run.times)
