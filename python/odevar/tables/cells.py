"""A first look at a cell: does it hold a value, a mark for a missing one, or words?"""

import re

from odevar.tables.dates import is_clock, is_date
from odevar.tables.grid import Cell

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


def plain(text: str) -> str:
    """`text` with typographic signs, spaces and digits replaced by their ASCII forms."""
    return text if text.isascii() else text.translate(_PLAIN)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number in some country's spelling."""
    return isinstance(cell, float) or _ANY_NUMBER.fullmatch(plain(cell)) is not None


def is_value(cell: Cell) -> bool:
    if isinstance(cell, float) or is_number(cell):
        return True
    return is_date(plain(cell)) or is_clock(cell)


def count_values(cells: list[Cell]) -> int:
    return sum(map(is_value, cells))


def mostly_values(cells: list[Cell]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * count_values(filled) >= len(filled) > 0


def is_comment(start: str) -> bool:
    """Whether a line begins with a "#" that no spreadsheet put in place of a value."""
    return start.startswith("#") and not (SPREADSHEET_ERROR.match(start) or _TOO_WIDE.match(start))
