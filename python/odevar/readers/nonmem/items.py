"""Which column holds each of NONMEM's data items, and the numbers in them."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from odevar.base.checks import choice
from odevar.data.column_names import fold_name, listing
from odevar.data.tables.grid import Cell, Column, Report, Table, as_text, line_ranges
from odevar.data.tables.numbers import numbers_in
from odevar.data.tables.options import Options
from odevar.data.tables.spelling.cells import is_missing, is_value, rough_number
from odevar.exceptions import InputError

# Each item's other names, of which the first that a table has is taken.
SYNONYMS = {
    "ID": "subject subjid subj usubjid",
    "TIME": "t",
    "DATE": "dat1 dat2 dat3",
    "DV": "y observation obs conc concentration",
    "AMT": "amount dose",
    "EVID": "eventid",
    "MDV": "ignoredobservation",
    "CMT": "",
    "ADM": "administrationid admid",
    "RATE": "infusionrate",
    "DUR": "tinf infusionduration",
    "II": "tau interdoseinterval",
    "ADDL": "additionaldoses",
    "SS": "steadystate",
    "CENS": "censoring censored",
    "LIMIT": "",
    "DVID": "ytype observationid obsid",
    "OCC": "occasion",
    "C": "",
    "BLQ": "bql bloq",
}
# These would change the fit, so a table may have them only if they are empty or 0.
UNSUPPORTED = {
    "PCMT": "the compartment of a prediction",
    "CALL": "a call of NONMEM's routines",
    "CONT": "a record that goes on in the next row",
    "L2": "observations whose errors are correlated",
    "IGNORE": "rows to leave out, which where= can do",
    "IGNOREDLINE": "rows to leave out, which where= can do",
    "DURATION": 'a length of time (if it is an infusion\'s, name it in columns as "DUR")',
    "MTIME": "a modelled event time",
    "METHOD": "a kind of dose, which EVID can give",
    **{f"XVID{n}": "a further event in one row" for n in range(1, 6)},
}
_COMMENT_MARKS = ("C", "c", "@", "#", ";")


@dataclass(frozen=True)
class Items:
    """A table's columns by item. An item that the table lacks reads as empty cells."""

    table: Table
    names: dict[str, str]
    options: Options
    report: Report

    def __contains__(self, item: str) -> bool:
        return item in self.names

    def __len__(self) -> int:
        return len(self.table.columns[0].cells)

    def __getitem__(self, item: str) -> Column:
        return self.table.column(self.names[item])

    def texts(self, item: str) -> list[str]:
        return [*map(code_text, self[item].cells)] if item in self else [""] * len(self)

    def numbers(self, item: str, empty: float = 0.0) -> list[float]:
        if item not in self:
            return [empty] * len(self)
        return [empty if math.isnan(x) else x for x in self.exact(self[item])]

    def exact(self, column: Column) -> list[float]:
        numbers = self.bounded(column)
        for row, (_, side) in enumerate(numbers):
            if side:
                raise column.fault(row, "is only a bound. It must be exact.")
        return [value for value, _ in numbers]

    def bounded(self, column: Column) -> list[tuple[float, int]]:
        return numbers_in(column, self.table, self.options, self.report)

    def note_rows(self, rows: list[int], what: str) -> None:
        if rows:
            self.report.note(f"{what}: {_places(self.table, rows)}.")


def _places(table: Table, rows: list[int]) -> str:
    lines = table.columns[0].lines
    places = line_ranges([row + 1 if lines is None else lines[row] for row in rows])
    places = places.replace("line", "row") if lines is None else places
    return f"{len(rows):,} rows ({places})" if len(rows) > 1 else places


def code_text(cell: Cell) -> str:
    """An id or a compartment. NONMEM's own tables write 1 as 1.0000E+00."""
    text = "" if is_missing(cell) else as_text(cell)
    number = rough_number(text) if re.search(r"\.0*($|[eE])|\dE\+", text) else None
    return text if number is None else as_text(number)


def find_items(
    table: Table,
    given: Mapping[str, str | None],
    covariates: Collection[str],
    options: Options,
    report: Report,
) -> Items:
    known = [*SYNONYMS, *UNSUPPORTED]
    chosen = {choice(item.upper(), "A key of columns", known): c for item, c in given.items()}
    if options.time is not None:
        chosen.setdefault("TIME", options.time)
    names = {item: table.column(name).name for item, name in chosen.items() if name}
    as_covariates = {table.column(name).name for name in covariates}
    free = {bare_name(c.name): c.name for c in table.columns[::-1] if c.name not in names.values()}
    for item in known:
        others = (free.get(name) for name in SYNONYMS.get(item, "").split())
        found = free.get(item.lower()) or next(
            (n for n in others if n and n not in as_covariates), None
        )
        if found and item not in chosen:
            names[item] = found
    for item in ("TIME", "DV"):
        if item not in names:
            raise InputError(
                f"{table.source} has no {item} column. Its columns are "
                f"{listing(c.name for c in table.columns)}. Name it, as in "
                f'columns={{"{item}": "its name"}}.'
            )
    if "C" in names and names["C"] != table.columns[0].name:
        del names["C"]
    items = Items(table, names, options, report)
    if chosen.get("C", "C"):
        items = _without_comments(items)
    _refuse_unsupported(items, as_covariates)
    if unused := [c.name for c in table.columns if c.name not in {*names.values(), *as_covariates}]:
        report.note(
            f"Columns that were not used: {listing(unused)}. Name one in covariates, or read it in "
            'a family as data["name"].'
        )
    return items


def bare_name(name: str) -> str:
    """Without a unit in brackets, or the mark that hides a header from NONMEM."""
    return fold_name(re.sub(r"^[#@]+|[(\[].*|-", "", name))


def _without_comments(items: Items) -> Items:
    """By custom, a first column named C marks the rows to leave out, or else a C before the row."""
    first = items.table.columns[0]
    texts = [*map(code_text, first.cells)]
    if "C" in items:
        marked = [row for row, text in enumerate(texts) if text not in ("", "0")]
        if len(marked) == len(items):
            raise first.fault(0, 'marks a comment, as every row does. Set columns={"C": None}.')
        items.note_rows(marked, "Left out, as marked in the column C")
    else:
        marked = [row for row, text in enumerate(texts) if text.startswith(_COMMENT_MARKS)]
        others = set(texts) - {texts[row] for row in marked}
        if not marked or not others or not all(is_value(text) for text in others - {""}):
            return items
        # Several such rows may be a subject, such as the control C1.
        tell = (
            items.report.note
            if len({texts[r] for r in marked}) == len(marked)
            else items.report.doubt
        )
        tell(
            f"Left out as comments, since they start like {texts[marked[0]][:20]!r}: "
            f'{_places(items.table, marked)}. To keep them, set columns={{"C": None}}.'
        )
    kept = sorted(set(range(len(items))) - set(marked))
    return replace(items, table=items.table.take(kept)) if marked else items


def _refuse_unsupported(items: Items, covariates: Collection[str]) -> None:
    for item, meaning in UNSUPPORTED.items():
        for row, text in enumerate(items.texts(item)):
            if text not in ("", "0") and items[item].name not in covariates:
                raise items[item].fault(
                    row,
                    f"gives {meaning}, and {item} is not supported. To go on without it, set "
                    f'columns={{"{item}": None}}.',
                )
