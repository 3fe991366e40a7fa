"""One column's numbers: decimal marks, thousands separators, missing values, detection limits."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from odevar.base.cell_hints import cell_hint
from odevar.data.tables.grid import Column, as_text, quoted
from odevar.data.tables.options import Options
from odevar.data.tables.spelling.cells import (
    MISSING,
    SPREADSHEET_ERROR,
    plain,
    same_number,
)
from odevar.data.tables.spelling.names import names_identifier


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d++|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    if group == ",":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # 12,34,567 in India.
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"(?:([<>])=? *)?([+-]?(?:{digits})(?:[eEdD][+-]?\d+)?)", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}
_EITHER_WAY = re.compile(r"[<>= +-]*[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_UNQUANTIFIED = re.compile(r"[<>] *[a-z]+|b[lq][lq]|bloq|bdl|l?lo[dq]|n\.?d\.?", re.IGNORECASE)
_BROKEN_NUMBER = re.compile(r"[\W\d]*\d[\W\d]*|[+-]?(?:inf|infinity|\u221e)", re.IGNORECASE)
_FOR_EVER = ("inf", "+inf", "infinity", "\u221e")  # as a time: the steady state
_CENSORING = {None: 0, "<": -1, ">": 1}


@dataclass(frozen=True)
class Written:
    """A column's numbers as they are spelt; empty where a value is missing."""

    column: Column
    cells: list[str | float]
    decimal_rows: dict[str, list[int]]  # Per mark, the cells in which it can only be the decimal.
    doubtful_rows: list[int]  # Cells such as 1,234.


def as_written(column: Column, options: Options, *, required: bool = False) -> Written | None:
    """The column's spelling, or None for text. A stray word among numbers is an error."""
    absent = MISSING | options.missing
    cells: list[str | float] = []
    written = Written(column, cells, {".": [], ",": []}, [])
    strays = []
    for row, cell in enumerate(column.cells):
        if isinstance(cell, float):
            cells.append(cell)
            continue
        if required and cell.lower() in _FOR_EVER:
            cells.append(math.inf)
            continue
        text = "" if cell.lower() in absent else plain(cell)
        cells.append(text)
        if not text or (text.isascii() and text.isdigit()):
            continue
        marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
        if not marks:
            strays.append(row)
        elif len(marks) == 1:
            written.decimal_rows[marks[0]].append(row)
        elif _EITHER_WAY.fullmatch(text):
            written.doubtful_rows.append(row)
    if not required and _is_text(written, strays):
        return None
    if strays:
        raise column.fault(strays[0], advice(column, strays[0], required))
    return written


def table_decimal(columns: Iterable[Written]) -> str | None:
    """The decimal mark, if the table shows exactly one."""
    shown = {mark for column in columns for mark, rows in column.decimal_rows.items() if rows}
    return shown.pop() if len(shown) == 1 else None


def settle_decimal(written: Written, in_table: str | None, delimiter: str | None) -> str:
    """The column's decimal mark, from its own cells, else from the table around it."""
    points, commas = written.decimal_rows["."], written.decimal_rows[","]
    if points and commas:
        rare, usual = sorted((commas, points), key=len)
        raise written.column.fault(
            rare[0],
            f"has another decimal mark than {quoted(written.cells[usual[0]])}. Use one throughout.",
        )
    own = "." if points else "," if commas else None
    if not written.doubtful_rows:
        return own or "."
    mark = own or in_table or _customary_decimal(written, delimiter)
    if mark is None or (own and _thousands_stand_out(written, own)):
        row = written.doubtful_rows[0]
        text = as_text(written.cells[row])
        inner, outer = ".," if "." in text else ",."
        raise written.column.fault(
            row,
            f'could be {text.replace(inner, "")} (set decimal="{outer}") or a number with three '
            f'decimals (set decimal="{inner}").',
        )
    return mark


def read_numbers(
    written: Written, decimal: str, missing: frozenset[str], is_time: bool
) -> list[tuple[float, int]]:
    """Each cell's value and censoring."""
    sentinels = [found for text in missing if (found := _parse(text, decimal) or _parse(text, "."))]
    numbers = []
    for row, cell in enumerate(written.cells):
        number = (cell, 0) if isinstance(cell, float) else _parse(cell, decimal)
        if cell == "" or (
            number
            and any(
                number[1] == side and same_number(number[0], value) for value, side in sentinels
            )
        ):
            number = (math.nan, 0)
        if number is None:
            raise written.column.fault(row, f'is not a number with decimal="{decimal}".')
        if math.isinf(number[0]) and not (is_time and cell == math.inf):
            raise written.column.fault(row, "is infinite. Leave a missing value empty.")
        numbers.append(number)
    return numbers


def _parse(text: str, decimal: str) -> tuple[float, int] | None:
    if not (number := _SPELLINGS[decimal].fullmatch(text)):
        return None
    return float(number[2].translate(_TO_PYTHON[decimal])), _CENSORING[number[1]]


def _is_text(written: Written, strays: list[int]) -> bool:
    cells = written.cells
    if names_identifier(written.column.name):
        # As numbers, 007 and 7 would merge, and so would long serial numbers.
        return bool(strays) or any(re.fullmatch(r"0\d+|\d{16,}", as_text(c)) for c in cells)
    if strays and all(SPREADSHEET_ERROR.fullmatch(as_text(cells[row])) for row in strays):
        return False
    numbers = len(cells) - cells.count("") - len(strays)
    words = sum(not _stands_for_a_number(as_text(cells[row])) for row in strays)
    return bool(strays) and (numbers == 0 or words > numbers + len(strays) - words)


def _stands_for_a_number(text: str) -> bool:
    patterns = (_BROKEN_NUMBER, _UNQUANTIFIED, SPREADSHEET_ERROR)
    return len(text) < 60 and any(pattern.fullmatch(text) for pattern in patterns)


def advice(column: Column, row: int, is_time: bool) -> str:
    text = as_text(column.cells[row])
    if is_time:
        line = column.lines and column.lines[row]
        leave_out = f", or set skip={line} to leave the line out" if line else ""
        hint = cell_hint(text)
        return f"is not a number or a date, as a time must be. Correct it{leave_out}.{hint}"
    as_missing = f"set missing={quoted(text)} if it means no value"
    if SPREADSHEET_ERROR.fullmatch(text):
        return f"is a formula without a value. Recalculate the spreadsheet, or {as_missing}."
    if _UNQUANTIFIED.fullmatch(text):
        return f'is not a number. Write the detection limit, as in "<0.05", or {as_missing}.'
    if hint := cell_hint(text):
        return f"is not a number.{hint} Or {as_missing}."
    return (
        f"is not a number, but others in this column are. Correct it, {as_missing}, "
        f"or set text={quoted(column.name)} if the column is text."
    )


def _customary_decimal(written: Written, delimiter: str | None) -> str | None:
    """For a table whose only marks are like 1.234 or 1,234: the mark, if custom settles it."""
    marks = {"." if "." in as_text(written.cells[row]) else "," for row in written.doubtful_rows}
    among_counts = any(re.fullmatch(r"\d{2,3}", as_text(cell)) for cell in written.cells)
    if marks == {"."} and (delimiter == "," or (delimiter != ";" and not among_counts)):
        return "."
    return "." if marks == {","} and delimiter == "," and among_counts else None


def _thousands_stand_out(written: Written, decimal: str) -> bool:
    """Whether a cell read as thousands dwarfs the others, as a mistyped decimal mark would."""
    grouped = {row for row in written.doubtful_rows if decimal not in as_text(written.cells[row])}
    if not grouped:
        return False
    sizes: dict[bool, list[float]] = {True: [], False: []}
    for row, cell in enumerate(written.cells):
        if number := _parse(as_text(cell), decimal):
            sizes[row in grouped].append(abs(number[0]))
    return min(sizes[True]) > 30 * max(sizes[False], default=math.inf)
