"""The options of `read_data`, checked, from Python, a problem file or the command line."""

import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from odevar.base.checks import named, shown
from odevar.data.column_names import fold_name
from odevar.data.tables.grid import MAX_ROWS, Cell, as_text
from odevar.data.tables.spelling.cells import to_cell
from odevar.exceptions import InputError, did_you_mean

DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}
DATE_ORDERS = ("dmy", "mdy", "ymd")
SECONDS_IN = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


@dataclass(frozen=True)
class Options:
    time: str | None
    where: dict[str, list[Cell]]
    pivot: tuple[str, str] | None
    transpose: bool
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

    @classmethod
    def checked(cls, **given: Any) -> Self:
        for name in given:
            if name not in (known := cls.__dataclass_fields__):
                raise InputError(f"There is no reading option {name!r}.{did_you_mean(name, known)}")
        get = given.get
        if not isinstance(get("transpose", False), bool | np.bool_):
            raise InputError(f"transpose must be true or false, not {shown(get('transpose'))}.")
        return cls(
            time=optional_text(get("time")),
            where=where_option(get("where")),
            pivot=pivot_option(get("pivot")),
            transpose=bool(get("transpose")),
            sheet=optional_text(get("sheet")),
            encoding=optional_text(get("encoding")),
            delimiter=delimiter_option(get("delimiter")),
            decimal=DECIMALS.get(choice("decimal", get("decimal"), DECIMALS) or ""),
            header=header_option(get("header")),
            skip=skip_option(get("skip")),
            missing=frozenset(mark.lower() for mark in texts("missing", get("missing"))),
            text=texts("text", get("text")),
            date_order=choice("date_order", get("date_order"), DATE_ORDERS),
            origin=optional_text(get("origin")),
            time_unit=choice("time_unit", get("time_unit"), SECONDS_IN),
        )


def where_option(value: object) -> dict[str, list[Cell]]:
    where = {}
    for name, wanted in named(value, "where", '{"country": "Italy"}').items():
        is_list = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        where[name] = [*map(to_cell, wanted if is_list else [wanted])]
        if not where[name] or isinstance(wanted, Mapping):
            raise InputError(
                f"where: {name!r} needs a value or a list of them, not {shown(wanted)}."
            )
    return where


def pivot_option(value: object) -> tuple[str, str] | None:
    if value is None:
        return None
    names = texts("pivot", value) if isinstance(value, list | tuple) else []
    if len(names) != 2 or fold_name(names[0]) == fold_name(names[1]):
        raise InputError(
            "pivot takes two columns, that of the quantities' names and that of their values, as "
            f'in ("variable", "value"), not {shown(value)}.'
        )
    return names[0], names[1]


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
    if not all(isinstance(item, str | numbers.Real) for item in values):
        raise InputError(f"{option} takes a text, a number or a list of them, not {value!r}.")
    return [(as_text(item) if isinstance(item, float) else str(item)).strip() for item in values]
