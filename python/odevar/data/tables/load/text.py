"""From text to rows of cells: the delimiter, quotes and comment lines."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from odevar.data.tables.grid import MAX_COLUMNS, Cell, Grid, Row, check_size
from odevar.data.tables.options import Options
from odevar.data.tables.spelling.cells import count_values, is_comment, is_missing
from odevar.data.tables.spelling.names import names_time

_SPACE, _WIDE_GAP = " ", "  "
_DELIMITERS = ("\t", ";", "|", ",", _WIDE_GAP, _SPACE)
_FIELDS = {
    _SPACE: re.compile(r'"[^"]*+"(?![^ \t])|[^ \t]++(?: [(\[][^\d)\]][^)\]]{0,20}[)\]])?'),
    _WIDE_GAP: re.compile(r"[^ \t]++(?: [^ \t]++)*"),
}
_MAX_LINES_IN_CELL = 20
_SAMPLE_ROWS, _SAMPLE_CELLS = 300, 20_000


class _Fit(NamedTuple):
    """How well a delimiter explains the start of a file."""

    data_rows: int
    rows_under_header: int
    share_of_values: float


def text_grid(text: str, source: str, options: Options) -> Grid:
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n")
    check_size(source, rows=text.count("\n"))
    lines = ["" if i in options.skip else line for i, line in enumerate(text.split("\n"), 1)]
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=([^\w"])"?[,;\t]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    delimiter = delimiter or _detect(lines)
    rows, cells = [], 0
    for row in _rows(lines, delimiter):
        cells += len(row.cells)
        check_size(source, columns=len(row.cells), cells=cells)
        rows.append(row)
    if delimiter != ",":
        _name_row_labels(rows, lines)
    if delimiter in _FIELDS:
        _place_by_alignment(rows, lines, _FIELDS[delimiter])
    return Grid(source, rows, delimiter)


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    index = 0
    while index < len(lines):
        line, used = lines[index], 1
        comment = is_comment(line.lstrip(" "))
        if delimiter in _FIELDS:
            found = islice(_FIELDS[delimiter].finditer(line), MAX_COLUMNS + 1)
            fields = [_unquote(field[0]) for field in found]
        elif '"' in line and line.count(delimiter) < 10 * MAX_COLUMNS:
            following = 1 if comment else _MAX_LINES_IN_CELL
            fields, used = _quoted_fields(lines[index : index + following], delimiter)
        else:
            fields = line.split(delimiter, MAX_COLUMNS)
        cells: list[Cell] = [field.strip() for field in fields]
        if any(cells):
            yield Row(index + 1, cells, comment)
        index += used


def _unquote(field: str) -> str:
    return field[1:-1] if len(field) > 1 and field[0] == field[-1] == '"' else field


def _quoted_fields(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """The first record and how many lines it takes. A stray quote never swallows rows."""
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        fields = next(reader)
    except csv.Error:
        pass
    else:
        inner = (line for field in fields for line in field.split("\n")[1:])
        if not any(delimiter in line and count_values([*line.split(delimiter)]) for line in inner):
            return fields, reader.line_num
    return [_unquote(field.strip()) for field in lines[0].split(delimiter)], 1


def _detect(lines: list[str]) -> str:
    fits = {delimiter: _fit(lines, delimiter) for delimiter in _DELIMITERS}
    most = max(fit.data_rows for fit in fits.values())
    if not most:
        return next((d for d in _DELIMITERS if any(d in line for line in lines[:20])), ",")
    plausible = [delimiter for delimiter, fit in fits.items() if 2 * fit.data_rows >= most]
    if any(fits[delimiter].rows_under_header for delimiter in plausible):
        return max(plausible, key=lambda delimiter: fits[delimiter].rows_under_header)
    return max(plausible, key=lambda delimiter: fits[delimiter].share_of_values)


def _fit(lines: list[str], delimiter: str) -> _Fit:
    header_widths: set[int] = set()
    data_rows = rows_under_header = values = cells = 0
    for row in islice((row for row in _rows(lines, delimiter) if not row.comment), _SAMPLE_ROWS):
        count, width = count_values(row.cells), len(row.cells)
        if not count or (not data_rows and _is_timed(row.cells)):
            header_widths.add(width)
        elif count + sum(map(is_missing, row.cells)) >= 2:
            data_rows += 1
            rows_under_header += width in header_widths
            values += count
        cells += width
        if cells > _SAMPLE_CELLS and data_rows:
            break
    return _Fit(data_rows, rows_under_header, values / max(cells, 1))


def _is_timed(cells: list[Cell]) -> bool:
    """Whether a row that holds values may still be the header."""
    return any(map(names_time, cells)) or (
        cells[0] == "" and count_values(cells) == len(cells) - 1 > 1
    )


def _name_row_labels(rows: list[Row], lines: list[str]) -> None:
    """R's write.table quotes a label before each row and gives that column no header."""
    table = [row for row in rows if not row.comment]
    if len(table) > 1 and all(lines[row.line - 1].startswith('"') for row in table):
        header, *body = table
        labels_only = not any(lines[row.line - 1].count('"') == 2 * len(row.cells) for row in body)
        if labels_only and all(len(row.cells) == len(header.cells) + 1 for row in body):
            header.cells.insert(0, "")


def _place_by_alignment(rows: list[Row], lines: list[str], field: re.Pattern[str]) -> None:
    """In a space-aligned table, put the cells of a row with blanks under their headers."""
    table = [row for row in rows if not row.comment]
    headers = [i for i, row in enumerate(table[:_SAMPLE_ROWS]) if not count_values(row.cells)]
    start = next((i for i in headers if i + 1 not in headers and i + 1 < len(table)), None)
    if start is None:
        return
    header, *body = table[start:]
    width = len(header.cells)
    if all(len(row.cells) >= width for row in body):
        return
    spans = [name.span() for name in field.finditer(lines[header.line - 1])]
    placed = []
    for row in body:
        if not count_values(row.cells):
            continue
        columns = _columns_under(lines[row.line - 1], field, spans)
        if columns is None:
            return
        placed.append((row, dict(zip(columns, row.cells, strict=True))))
    # With single spaces, a cell can sit under the wrong header by chance.
    if any(_WIDE_GAP in lines[row.line - 1] for row in body) and len(placed) * width < 10**7:
        for row, cells in placed:
            row.cells[:] = [cells.get(column, "") for column in range(width)]


def _columns_under(
    line: str, field: re.Pattern[str], spans: list[tuple[int, int]]
) -> list[int] | None:
    """For each field, the header whose left or right edge it shares; None if one shares none."""
    columns, column = [], 0
    for found in field.finditer(line):
        while column < len(spans) and spans[column][1] <= found.start():
            column += 1
        if "\t" in line or column == len(spans):
            return None
        if found.start() != spans[column][0] and found.end() != spans[column][1]:
            return None
        columns.append(column)
        column += 1
    return columns
