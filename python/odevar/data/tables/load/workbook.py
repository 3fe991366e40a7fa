"""From an xlsx workbook to rows of cells."""

import io
from datetime import date, datetime, time
from typing import Any

from odevar.data.column_names import fold_name
from odevar.data.tables.grid import Grid, Row, as_text, check_size, quoted
from odevar.data.tables.load.archive import Faults, inspect_archive
from odevar.data.tables.load.text import text_grid
from odevar.data.tables.options import Options
from odevar.data.tables.spelling.cells import count_values, is_comment, to_cell
from odevar.exceptions import InputError, did_you_mean

_DAY_ZERO = datetime(1899, 12, 31)


def workbook_grid(content: bytes, source: str, options: Options) -> Grid:
    try:
        sheets = _read_sheets(content, source, options)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the Rust reader is not an Exception.
        raise InputError(
            f"{source} cannot be read as an xlsx workbook ({str(error)[:100]!r}). Save it again."
        ) from None
    tables = [name for name, rows in sheets.items() if _holds_table(rows)]
    if len(tables) > 1:
        choices = " or ".join(f"sheet={quoted(name)}" for name in tables[:10])
        raise InputError(f"{source} has tables on several sheets. Set {choices}.")
    name = tables[0] if tables else max(sheets, key=lambda name: len(sheets[name]), default="")
    rows, source = sheets.get(name, []), f"{source}, sheet {quoted(name)}"
    if rows and all(cell == "" for row in rows for cell in row.cells[1:]):
        return text_grid(_single_column_as_text(rows), source, options)
    return Grid(source, rows)


def _read_sheets(content: bytes, source: str, options: Options) -> dict[str, list[Row]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    faults = inspect_archive(content, source)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if options.sheet is not None:
        names = [_find_sheet(options.sheet, [sheet.name for sheet in sheets], source)]
    read = {}
    for name in names:
        values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        check_size(source, rows=len(values) - 1, columns=len(values[0]) if values else 0)
        _restore_durations(values)
        rows = [Row(line, [*map(to_cell, cells)]) for line, cells in enumerate(values, 1)]
        read[name] = _completed(rows, faults.get(name, {}), options.skip)
    return read


def _restore_durations(values: list[list[Any]]) -> None:
    """In a column formatted as h:mm, 25 hours arrive as 1 a.m. on 1 January 1900."""
    clocks = {i for cells in values for i, cell in enumerate(cells) if isinstance(cell, time)}
    for cells in values:
        for index in clocks:
            if isinstance(cell := cells[index], date) and cell.year == 1900:
                cells[index] = datetime.fromisoformat(cell.isoformat()) - _DAY_ZERO


def _completed(rows: list[Row], faults: Faults, skip: frozenset[int]) -> list[Row]:
    for (line, column), text in faults.items():
        rows += [Row(extra, []) for extra in range(len(rows) + 1, line + 1)]
        cells = rows[line - 1].cells
        cells += [""] * (column - len(cells))
        cells[column - 1] = text
    return [
        row._replace(comment=is_comment(as_text(row.cells[0])))
        for row in rows
        if row.line not in skip and any(cell != "" for cell in row.cells)
    ]


def _find_sheet(wanted: str, names: list[str], source: str) -> str:
    if wanted in names:
        return wanted
    for number, name in enumerate(names, 1):
        if fold_name(wanted) in (fold_name(name), str(number)):
            return name
    raise InputError(
        f"{source} has no sheet {quoted(wanted)}.{did_you_mean(wanted, names)} "
        f"Its sheets are {', '.join(map(quoted, names[:20]))}."
    )


def _holds_table(rows: list[Row]) -> bool:
    return any(count_values(row.cells) >= 2 for row in rows)


def _single_column_as_text(rows: list[Row]) -> str:
    """A CSV file opened with the wrong delimiter lands whole in column A."""
    by_line = {row.line: as_text(row.cells[0]) for row in rows}
    return "\n".join(by_line.get(line, "") for line in range(1, rows[-1].line + 1))
