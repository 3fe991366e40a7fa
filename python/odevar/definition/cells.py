"""The cells that families read from their row, as data["column"]."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from odevar.base.arrays import Floats
from odevar.data import Data
from odevar.data.column_names import find_name, fold_name
from odevar.definition.families import Family
from odevar.definition.families.density import VALUE
from odevar.definition.symbolic.graph import Graph, Table
from odevar.definition.terms import mentions, term
from odevar.exceptions import InputError

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Cells:
    """One column. A row holds the expression `texts[choices[row]]`, or at -1 `numbers[row]`."""

    numbers: Floats
    choices: Indices
    texts: tuple[str, ...] = ()
    places: tuple[str, ...] = ()  # where each text first appears

    @classmethod
    def blank(cls, rows: int) -> Self:
        return cls(np.full(rows, np.nan), np.full(rows, -1))

    @classmethod
    def read(cls, data: Data, column: str) -> Self:
        known = {*map(fold_name, data.details)}
        own = [
            name for name in (data.time_name, *data, *data.labels) if fold_name(name) not in known
        ]
        name = find_name(column, [*own, *data.details], data.source or "The data")
        given = data.details.get(name)
        if isinstance(given, np.ndarray):
            return cls(given, np.full(len(data), -1))
        if given is None and name not in data.labels:
            if name != data.time_name and (censored := data.censoring(name)).any():
                raise InputError(
                    f"{data.place(int(np.argmax(censored != 0)))}: {name!r} is only a limit, but a "
                    "family reads its value. Give a number."
                )
            return cls(data.t if name == data.time_name else data[name], np.full(len(data), -1))
        cells, texts, places = cls.blank(len(data)), dict[str, int](), []
        for row, text in enumerate(given or data.labels[name]):
            if (number := _number(text)) is not None:
                cells.numbers[row] = number
                continue
            if text not in texts:
                places.append(f"{data.place(row)}, column {name!r}")
                term(text, places[-1])
            cells.choices[row] = texts.setdefault(text, len(texts))
        return cls(cells.numbers, cells.choices, tuple(texts), tuple(places))

    @property
    def present(self) -> NDArray[np.bool_]:
        return np.asarray((self.choices >= 0) | ~np.isnan(self.numbers))

    def take(self, rows: Any) -> Self:
        return type(self)(self.numbers[rows], self.choices[rows], self.texts, self.places)

    def at(self, own: Floats, wanted: Floats) -> Self:
        """For other sorted times, with no gap unless every cell is missing.

        The k-th repeat of a time takes the k-th row at that time. Any other takes the nearest
        row that has a cell.
        """
        present = self.present
        if not (filled := np.flatnonzero(present)).size:
            return self.blank(len(wanted))
        repeat = np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
        same = np.minimum(np.searchsorted(own, wanted) + repeat, len(own) - 1)
        above = np.searchsorted(own[filled], wanted)
        later, earlier = filled[np.minimum(above, len(filled) - 1)], filled[(above - 1).clip(0)]
        with np.errstate(invalid="ignore"):  # inf - inf
            nearest = np.where(wanted - own[earlier] <= own[later] - wanted, earlier, later)
        return self.take(np.where((own[same] == wanted) & present[same], same, nearest))


def columns_read(family: Family) -> list[str]:
    found = (each for value in family.arguments.values() for each in mentions(value))
    names = (each.name for each in found if each.operation == "data")
    return list(dict.fromkeys(name for name in names if name != VALUE))


def by_row(graph: Graph, values: Floats) -> int:
    """The node that has each row's value."""
    changes = np.append(0, 1 + np.flatnonzero(np.diff(values)))
    if len(changes) == 1 or np.isnan(values[0]):
        return graph.constant(values[0])
    table = Table.through(changes.astype(np.float64), values[changes], True)
    return graph.look_up(table, graph.add("row"))


def _number(text: str) -> float | None:
    """NaN for an empty cell, and None for an expression."""
    try:
        number = float(text.strip() or "nan")
    except ValueError:
        return None
    return None if np.isinf(number) else number
