"""The options of `read_data`, checked, from Python, a problem file or the command line."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from odevar.exceptions import InputError
from odevar.tables.grid import MAX_ROWS, as_text

DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}
DATE_ORDERS = ("dmy", "mdy", "ymd")
SECONDS_IN = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


@dataclass(frozen=True)
class Options:
    time: str | None
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | None
    skip: frozenset[int]
    missing: frozenset[str]
    text: list[str]
    date_order: str | None
    origin: str | None
    time_unit: str | None


def optional_text(value: object) -> str | None:
    return None if value is None else str(value)


def choice(option: str, value: object, allowed: Collection[str]) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str) or value.lower() not in allowed:
        raise InputError(f"{option} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value.lower()


def delimiter_option(value: object) -> str | None:
    if value is None:
        return None
    character = DELIMITERS.get(str(value).lower(), str(value))
    if len(character) != 1 or character.isalnum() or character in '"\r\n\0':
        raise InputError(
            f'delimiter must be one punctuation character, "tab" or "space", not {value!r}.'
        )
    return character


def header_option(value: object) -> int | None:
    if value is None:
        return None
    if not re.fullmatch(r"[0-9]{1,9}", str(value)):
        raise InputError(
            f"header must be the number of the line with the column names, or 0 if there is none, "
            f"not {value!r}."
        )
    return int(str(value))


def skip_option(value: object) -> frozenset[int]:
    lines: set[int] = set()
    for part in ",".join(texts("skip", value)).split(","):
        if span := re.fullmatch(r"([0-9]{1,9})(?: *- *([0-9]{1,9}))?", part.strip()):
            lines.update(range(int(span[1]), min(int(span[2] or span[1]), MAX_ROWS) + 1))
        elif part.strip():
            raise InputError(f'skip takes line numbers such as 3 or "3, 20-25", not {part!r}.')
    return frozenset(lines)


def texts(option: str, value: object) -> list[str]:
    """One value or a list of them, as a list of texts."""
    values = [] if value is None else value if isinstance(value, list | tuple | set) else [value]
    if not all(isinstance(item, str | int | float) for item in values):
        raise InputError(f"{option} takes a text, a number or a list of them, not {value!r}.")
    return [(as_text(item) if isinstance(item, float) else str(item)).strip() for item in values]
