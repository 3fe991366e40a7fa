"""From a long table, with the quantity's name in each row, to a column for each quantity."""

from collections import Counter
from dataclasses import replace

from odevar.data.column_names import listing
from odevar.data.tables.grid import Cell, Column, Report, Table, as_text, check_size
from odevar.data.tables.spelling.cells import is_missing, is_value
from odevar.data.tables.spelling.names import like_word, same_word


def pivoted(table: Table, names_from: str, values_from: str, report: Report) -> Table:
    """Rows merge only if all their other cells agree, so a row's own sd or id stays with it."""
    naming, values = table.column(names_from), table.column(values_from)
    names = _names(naming, report)
    others = [c for c in table.columns if c is not naming and c is not values and not c.counts_rows]
    if units := [column.name for column in others if _describes(column, names)]:
        report.note(f"Left out, since it only describes {naming.name!r}: {listing(units)}.")
        others = [column for column in others if column.name not in units]
    places, firsts = _merged(names, others)
    check_size(table.source, rows=len(firsts), columns=len(set(names)))
    keys = [column.take(firsts) for column in others]
    made: dict[str, Column] = {}
    for row, (name, place) in enumerate(zip(names, places, strict=True)):
        if not name:
            if is_missing(values.cells[row]):
                continue
            raise values.fault(
                row, f"has no name in {naming.name!r}. Fill it in{values.how_to_skip(row)}."
            )
        if name not in made:
            made[name] = replace(
                values.take(firsts), name=name, heading=name, cells=[""] * len(firsts)
            )
        made[name].cells[place] = values.cells[row]
        if (lines := made[name].lines) and values.lines:
            lines[place] = values.lines[row]
    if not made:
        raise naming.fault(0, "names no quantity, nor does any other row. Check pivot.")
    index = table.index and table.index.take(firsts)
    return replace(table, columns=[*keys, *made.values()], index=index)


def _names(column: Column, report: Report) -> list[str]:
    spellings: dict[str, str] = {}
    names = {
        cell: "" if is_missing(cell) else spellings.setdefault(same_word(cell), as_text(cell))
        for cell in dict.fromkeys(column.cells)
    }
    counts = Counter(map(like_word, spellings))
    if alike := [name for name in spellings.values() if counts[like_word(name)] > 1]:
        report.doubt(
            f"{listing(alike)} each got a column. If they mean the same, spell them alike."
        )
    return [names[cell] for cell in column.cells]


def _describes(column: Column, names: list[str]) -> bool:
    """As a column of units does: words that follow from the quantity, and differ between them."""
    pairs = set(zip(names, column.cells, strict=True))
    words = {cell for _, cell in pairs}
    follows = len(pairs) == len(set(names)) < len(names)
    return follows and len(words) > 1 and not any(map(is_value, words))


def _merged(names: list[str], keys: list[Column]) -> tuple[list[int], list[int]]:
    """Each row's place in the new table, and each new row's first source. Repeats stay apart."""
    repeats: Counter[tuple[object, ...]] = Counter()
    known: dict[tuple[tuple[Cell, ...], int], int] = {}
    places: list[int] = []
    firsts: list[int] = []
    for row, name in enumerate(names):
        key = tuple(column.cells[row] for column in keys)
        repeats[key, name] += 1
        places.append(known.setdefault((key, repeats[key, name]), len(known)))
        if places[-1] == len(firsts):
            firsts.append(row)
    return places, firsts
