"""A first look at a cell: does it hold a value, a mark for a missing one, or words?"""

import numbers
import re
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np

from odevar.data.tables.grid import Cell
from odevar.data.tables.spelling.dates import clock_text, is_clock, is_date
from odevar.data.tables.spelling.periods import is_period

MISSING = frozenset(
    ("", ".", "..", "-", "--", "---", "\u2013", "\u2014", "?", "na", "n/a", "n.a.", "#n/a", "<na>",
     "nan", "-nan", "nat", "null", "none", "missing")
)  # fmt: skip
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV|DIV/0!|NAME\?|[A-Z]+!)")
_TOO_WIDE = re.compile(r"#{3,}[,;\t]+ *[\d<>.-]")

# Not NFKC, which would turn ten squared into 102.
_PLAIN = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), ord("-"))
    | dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), ord(" "))
    | {0x2019: ord("'"), 0x2264: ord("<"), 0x2265: ord(">")}
)
_ANY_NUMBER = re.compile(
    r"(?:[<>]=? *)?[+-]?(?:\d++(?:[.,']\d++| \d{3})*\.?|[.,]\d++)(?:[eEdD][+-]?\d+)?", re.ASCII
)
_SIMPLE_NUMBER = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d+)?", re.ASCII)
NOTE = re.compile(r"[*\u2020\u00a9]|(?:notes?|sources?)\b|[^\W\d][^\d:=]*[:=]", re.IGNORECASE)


def plain(text: str) -> str:
    """`text` with typographic signs, spaces and digits replaced by their ASCII forms."""
    return text if text.isascii() else text.translate(_PLAIN)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number in some country's spelling."""
    return isinstance(cell, float) or _ANY_NUMBER.fullmatch(plain(cell)) is not None


def rough_number(cell: Cell) -> float | None:
    """A simply spelt number, with either decimal mark: enough to compare cells."""
    if isinstance(cell, float):
        return cell
    text = plain(cell).replace(",", ".")
    return float(text) if _SIMPLE_NUMBER.fullmatch(text) else None


def same_number(stored: float | None, typed: float) -> bool:
    """Also where the stored one has been through single precision, as -99.9 in a float32 has."""
    return stored == typed or (abs(typed) < 3e38 and stored == float(np.float32(typed)))


def is_value(cell: Cell) -> bool:
    if isinstance(cell, float) or is_number(cell):
        return True
    return is_date(plain(cell)) or is_clock(cell) or is_period(cell)


def count_values(cells: list[Cell]) -> int:
    return sum(map(is_value, cells))


def mostly_values(cells: list[Cell]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * count_values(filled) >= len(filled) > 0


def is_comment(start: str) -> bool:
    """Whether a line begins with a "#" that no spreadsheet put in place of a value."""
    return start.startswith("#") and not (SPREADSHEET_ERROR.match(start) or _TOO_WIDE.match(start))


def is_prose(text: str) -> bool:
    """Unlike a row of data with the wrong delimiter, a note has more letters than digits."""
    digits = sum(map(str.isdigit, text))
    has_word = re.search(r"[^\W\d]{3}", text) is not None
    if not digits or (has_word and sum(map(str.isalpha, text)) > digits):
        return True
    return NOTE.match(text) is not None or re.match(r"[^\W\d]{4,} ", text) is not None


def to_cell(value: object) -> Cell:
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value).strip()
    if isinstance(value, float | Decimal):
        return "" if value != value else float(value)
    if isinstance(value, numbers.Real) and abs(float(value)) < 2**53:
        return float(value)
    if isinstance(value, datetime) and value.time() == time() and value.tzinfo is None:
        value = value.date()
    if isinstance(value, date | time):
        return value.isoformat()
    return clock_text(value) if isinstance(value, timedelta) else str(value)
