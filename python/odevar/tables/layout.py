"""Finds the table in a grid: its header and its rows, without titles, units and notes.

Rows are left out only above the header and below the data. One in between is data, or an error.
"""

import re
from collections import Counter

from odevar.exceptions import InputError
from odevar.tables.cells import count_values, is_missing, is_value, mostly_values
from odevar.tables.grid import Cell, Column, Grid, Row, as_text, check_size, quoted
from odevar.tables.header import find_header, is_units_row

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
_NOTE = re.compile(r"[*\u2020\u00a9]|(?:notes?|sources?)\b|[^\W\d][^\d:=]*[:=]", re.IGNORECASE)


def find_columns(grid: Grid, header_line: int | None) -> list[Column]:
    header, body = find_header(grid, header_line)
    body = _without_comments(body)
    body = [row for row in body if not all(map(is_missing, row.cells))]
    units = []
    while header and body and is_units_row(body[0], header):
        units.append(body.pop(0))
    names: list[Cell] = header.cells if header else [""] * len(body[0].cells) if body else []
    check_size(grid.source, rows=len(body), columns=len(names))
    valued = [i for i in range(len(names)) if mostly_values(_cells(body[:_SAMPLE], i))]
    body = body[: _end_of_data(body, valued)]
    if not body:
        raise InputError(f"{grid.source} has no rows of numbers below its header.")
    if grid.delimiter is not None:
        _check_widths(grid, names, body)
    return _named_columns(grid.source, names, units, body)


def _cells(rows: list[Row], index: int) -> list[Cell]:
    return [row.cells[index] if index < len(row.cells) else "" for row in rows]


def _without_comments(rows: list[Row]) -> list[Row]:
    """In a table whose rows begin with a label, "#2" is one too."""
    live = [row for row in rows if not row.comment]
    if mostly_values(_cells(live[:_SAMPLE], 0)):
        return live
    return [r for r in rows if not r.comment or re.fullmatch(r"#\d+", as_text(r.cells[0]))]


def _end_of_data(body: list[Row], valued: list[int]) -> int:
    first_cells = Counter(row.cells[0] for row in body)
    end = len(body)
    while end and _is_footer(body[end - 1], valued, first_cells):
        end -= 1
    return end


def _is_footer(row: Row, valued: list[int], first_cells: Counter[Cell]) -> bool:
    filled = [as_text(cell) for cell in row.cells if cell != ""]
    text = " ".join(filled)
    holds_value = [index < len(row.cells) and is_value(row.cells[index]) for index in valued]
    if not any(holds_value):
        return _is_prose(text)
    if holds_value[0]:
        # The label of a subject or a region would repeat.
        is_total = _TOTAL.fullmatch(as_text(row.cells[0])) is not None
        return is_total and first_cells[row.cells[0]] == 1
    if _TOTAL.fullmatch(filled[0]) or _STATISTIC.fullmatch(filled[0]) or _NOTE.match(text):
        return True
    return valued[0] == 0 and _is_cut_sentence(row, filled, all(holds_value[1:]))


def _is_cut_sentence(row: Row, filled: list[str], others_are_values: bool) -> bool:
    """A note that holds the delimiter and a number, unlike a row with a mistyped time."""
    if is_missing(row.cells[0]) or re.search(r"\d", filled[0]):
        return False
    if others_are_values:
        return len(filled[0].split()) >= 3 or len(filled) > 3 * count_values(row.cells)
    return len(re.findall(r"[^\W\d]{2,}", " ".join(filled))) >= 3


def _is_prose(text: str) -> bool:
    """Unlike a row of data with the wrong delimiter, a note has more letters than digits."""
    digits = sum(map(str.isdigit, text))
    has_word = re.search(r"[^\W\d]{3}", text) is not None
    if not digits or (has_word and sum(map(str.isalpha, text)) > digits):
        return True
    return _NOTE.match(text) is not None or re.match(r"[^\W\d]{4,} ", text) is not None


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


def _named_columns(
    source: str, names: list[Cell], units: list[Row], body: list[Row]
) -> list[Column]:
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
            columns.append(Column(title, cells, source, lines, bool(name), unit))
    return columns
