"""PEtab's tab-separated tables, as rows of text that know where they came from."""

import codecs
import csv
import io
import math
import re
from collections.abc import Collection, Container, Iterable
from dataclasses import dataclass
from pathlib import Path

from odevar.base.checks import choice, shown
from odevar.exceptions import InputError, did_you_mean
from odevar.readers.petab.headings import Headings

MAX_TABLE_BYTES = 200_000_000
IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z_0-9]*")
NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf))")
# What pandas, R and spreadsheets write into a cell that has no value.
_EMPTY = frozenset(("", "nan", "NaN", "NAN", "NA", "N/A", "#N/A", "<NA>", "null", "NULL", "None"))


@dataclass(frozen=True)
class Row:
    cells: dict[str, str]
    file: Path
    line: int

    def place(self, column: str = "") -> str:
        return f"{self.file}, line {self.line}" + (f", column {shown(column)}" if column else "")

    def mistake(self, column: str, cause: str) -> InputError:
        return InputError(f"{self.place(column)}: {cause}")

    def optional(self, column: str, ids: Container[str] = ()) -> str:
        """The cell, or "" if it has no value or the table has no such column.

        A word such as NA is a value if it is one of the `ids` that the cell could name.
        """
        text = self.cells.get(column, "")
        return "" if text in _EMPTY and text not in ids else text

    def text(self, column: str) -> str:
        text = self.cells.get(column, "")
        if text.lower() in ("", "nan"):
            raise self.mistake(column, "the cell has no value. Fill it in.")
        return text

    def identifier(self, column: str) -> str:
        if not IDENTIFIER.fullmatch(text := self.text(column)):
            raise self.mistake(
                column,
                f"{shown(text)} is not an id. Use letters, digits and _, and start with no digit.",
            )
        return text

    def reference(self, column: str, known: Collection[str], table: str) -> str:
        if (text := self.text(column)) not in known:
            raise self.mistake(
                column, f"the {table} table has no {shown(text)}.{did_you_mean(text, known)}"
            )
        return text

    def option(self, column: str, options: Collection[str], default: str) -> str:
        return choice(self.optional(column) or default, self.place(column), options)

    def entries(self, column: str, ids: Container[str] = ()) -> list[str]:
        """The parts of a cell that semicolons divide."""
        text = self.optional(column, ids)
        return [entry.strip() for entry in text.split(";")] if text else []

    def number(self, column: str, text: str | None = None, *, may_be: float = 0.0) -> float:
        """The cell, or `text` from it, as a finite number or the infinity `may_be`."""
        text = self.text(column) if text is None else text
        if not NUMBER.fullmatch(text):
            hint = " The decimal mark is a point." if "," in text else ""
            raise self.mistake(column, f"{shown(text)} is not a number.{hint}")
        if math.isinf(value := float(text)) and value != may_be:
            raise self.mistake(column, f"{shown(text)} is not allowed here. Give a finite number.")
        return value


def read_text(path: Path, limit: int) -> str:
    try:
        # A device or a pipe could block for ever.
        if path.exists() and not path.is_file():
            raise InputError("it is not a regular file")
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', '') or error}."
        ) from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 10**6} MB.")
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        # Ids, numbers and formulas are ASCII, so a wrong guess can spoil only a display name.
        return content.decode("cp1252", "replace")


def read_rows(paths: Iterable[Path], headings: Headings) -> list[Row]:
    return [row for path in paths for row in _rows_of(path, headings)]


def by_id(rows: Iterable[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if (first := found.setdefault(name := row.identifier(column), row)) is not row:
            raise row.mistake(column, f"{name!r} is already in {first.place()}. Remove one.")
    return found


def _rows_of(path: Path, headings: Headings) -> list[Row]:
    text = io.StringIO(read_text(path, MAX_TABLE_BYTES), newline="")
    reader = csv.reader(text, delimiter="\t", strict=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: this is not a tab-separated table ({error}). Look "
            "for a quotation mark that is not closed."
        ) from None
    lines = [(line, cells) for line, cells in lines if any(cells)]
    header = headings.respelt(lines[0][1] if lines else [])
    headings.check(path, header)
    rows = []
    for line, cells in lines[1:]:
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: there are more cells than the header's {len(header)}. "
                "Remove the extra tab."
            )
        padded = cells + [""] * (len(header) - len(cells))
        named = {name: cell for name, cell in zip(header, padded, strict=False) if name}
        rows.append(Row(named, path, line))
    filled = (name for name in header if any(row.optional(name) for row in rows))
    headings.check_others(path, header, filled)
    return rows
