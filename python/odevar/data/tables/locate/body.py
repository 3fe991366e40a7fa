"""The rows of data below a header, without units, totals and notes."""

import re
from collections import Counter
from dataclasses import replace

from odevar.data.tables.grid import (
    Cell,
    Column,
    Grid,
    Report,
    Row,
    as_text,
    check_size,
    line_ranges,
    quoted,
)
from odevar.data.tables.locate.blocks import Blocks
from odevar.data.tables.locate.header import is_units_row
from odevar.data.tables.spelling.cells import (
    NOTE,
    count_values,
    is_missing,
    is_prose,
    is_value,
    mostly_values,
)
from odevar.exceptions import InputError

_SAMPLE = 1000
_TOTAL = re.compile(
    r"(?:(?:grand|overall|daily|weekly|monthly) )?"
    r"(?:totals?|sum|mean|average|summe|gesamt|mittelwert|moyenne)\b[^\d]*",
    re.IGNORECASE,
)
_STATISTIC = re.compile(
    r"%? ?(?:avg|median|sd|se|sem|st\.? ?dev|std|cv|rsd|min|max|n|count|auc|[ct]max)\W*",
    re.IGNORECASE,
)


def find_body(
    grid: Grid, header: Row | None, below: list[Row], header_is_given: bool, report: Report
) -> tuple[list[Row], list[Row]]:
    """The rows of units, and those of data."""
    body = [row for row in _without_comments(below) if not all(map(is_missing, row.cells))]
    units = []
    while header and body and is_units_row(body[0], header):
        units.append(body.pop(0))
    width = len(header.cells if header else body[0].cells if body else ())
    check_size(grid.source, rows=len(body), columns=width)
    if header and body:
        body = _first_block(Blocks(grid.source, header, body), header_is_given, report)
    body = _without_footer(body, width)
    if not body:
        raise InputError(f"{grid.source} has no rows of numbers below its header.")
    return units, body


def _first_block(blocks: Blocks, header_is_given: bool, report: Report) -> list[Row]:
    table = replace(blocks, rows=blocks.rows[: blocks.before_second_table(header_is_given)])
    end = table.before_results()
    more = _without_footer(table.rows, len(blocks.header.cells))[end:]
    if any(count_values(row.cells) > 1 for row in more):
        lines = line_ranges([row.line for row in table.rows[end:]])
        report.doubt(
            f"The table ends on line {table.rows[end - 1].line}. The block below it ({lines}) does "
            "not continue it, and was left out. Set skip to those lines to confirm that."
        )
    return table.rows[:end]


def _cells(rows: list[Row], index: int) -> list[Cell]:
    return [row.cells[index] if index < len(row.cells) else "" for row in rows]


def _without_comments(rows: list[Row]) -> list[Row]:
    """In a table whose rows begin with a label, "#2" is one too."""
    live = [row for row in rows if not row.comment]
    if mostly_values(_cells(live[:_SAMPLE], 0)):
        return live
    return [r for r in rows if not r.comment or re.fullmatch(r"#\d+", as_text(r.cells[0]))]


def _without_footer(body: list[Row], width: int) -> list[Row]:
    valued = [i for i in range(width) if mostly_values(_cells(body[:_SAMPLE], i))]
    first_cells = Counter(row.cells[0] for row in body)
    end = len(body)
    while end and _is_footer(body[end - 1], valued, first_cells):
        end -= 1
    return body[:end]


def _is_footer(row: Row, valued: list[int], first_cells: Counter[Cell]) -> bool:
    filled = [as_text(cell) for cell in row.cells if cell != ""]
    text = " ".join(filled)
    if re.fullmatch(r"0?0:00:00(\.0+)?", text):  # A plate reader's row for a cycle never run.
        return True
    holds_value = [index < len(row.cells) and is_value(row.cells[index]) for index in valued]
    if not any(holds_value):
        return is_prose(text)
    if holds_value[0]:
        # The label of a subject or a region would repeat.
        is_total = _TOTAL.fullmatch(as_text(row.cells[0])) is not None
        return is_total and first_cells[row.cells[0]] == 1
    if _TOTAL.fullmatch(filled[0]) or _STATISTIC.fullmatch(filled[0]) or NOTE.match(text):
        return True
    return valued[0] == 0 and _is_cut_sentence(row, filled, all(holds_value[1:]))


def _is_cut_sentence(row: Row, filled: list[str], others_are_values: bool) -> bool:
    """A note that holds the delimiter and a number, unlike a row with a mistyped time."""
    if is_missing(row.cells[0]) or re.search(r"\d", filled[0]):
        return False
    if others_are_values:
        return len(filled[0].split()) >= 3 or len(filled) > 3 * count_values(row.cells)
    return len(re.findall(r"[^\W\d]{2,}", " ".join(filled))) >= 3


def _check_widths(grid: Grid, names: list[Cell], body: list[Row]) -> None:
    """A field too many or too few shifts the rest, so it passes only where it cannot have."""
    named = max((i + 1 for i, name in enumerate(names) if name != ""), default=len(names))
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    regular = [row for row in body if len(row.cells) == usual]
    if len(regular) == len(body) and usual == len(names):
        return
    needed = next((i + 1 for i in reversed(range(named)) if count_values(_cells(body, i))), 0)
    last_is_complete = "" not in _cells(regular, named - 1)
    for row in body:
        width = len(row.cells)
        if width == usual == len(names) or needed <= width <= named:
            continue
        only_padded = width > named and all(cell == "" for cell in row.cells[named:])
        if only_padded and (width in (usual, len(names)) or last_is_complete):
            continue
        shown = quoted((grid.delimiter or "").join(map(as_text, row.cells)))
        raise InputError(
            f"{grid.source}, line {row.line}: {shown} has {width} field(s), but the header has "
            f"{named}. Give every column a name and a cell (NA if missing), quote cells that hold "
            f"the delimiter, or set skip={row.line} to leave the line out. If the table was cut "
            "wrongly, set delimiter or header."
        )


def named_columns(
    grid: Grid, header: Row | None, units: list[Row], body: list[Row]
) -> list[Column]:
    source = grid.source
    names: list[Cell] = header.cells if header else [""] * len(body[0].cells)
    if grid.delimiter is not None:
        _check_widths(grid, names, body)
    lines = [row.line for row in body]
    width = max(len(names), *(len(row.cells) for row in body))
    check_size(source, rows=len(body), columns=width)
    columns = []
    for index in range(width):
        name = " ".join(as_text(names[index]).split()) if index < len(names) else ""
        cells = _cells(body, index)
        if name or any(cell != "" for cell in cells):
            title = name or f"column {index + 1}"
            unit = " ".join(map(as_text, _cells(units, index)))
            columns.append(Column(title, cells, source, lines, name and names[index], unit))
    return columns
