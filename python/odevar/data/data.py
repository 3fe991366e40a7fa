"""Observations: a column of times, columns of numbers, and columns of text kept apart."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.arrays import Floats, Integers
from odevar.base.cell_hints import cell_hint
from odevar.base.escaping import csv_text
from odevar.base.frozen import Frozen
from odevar.data.column_names import UnknownColumnError, find_name, listing, strictness_of
from odevar.exceptions import InputError, did_you_mean

_LOOKS_NUMERIC = re.compile(r"[<>=\s+\u2212-]*[\d.,\s]*(?:[eE][+-]?\d+)?")
_CENSORING_SIGNS = {-1: "<", 0: "", 1: ">"}


class Data(Frozen):
    """Values observed at times `t`, in the order given. NaN, None or a mask is a missing value.

    `data[name]` gives a column, whatever its letter case, and `columns` lists them. The input is
    copied. To read a file or a frame, use `ov.read_data`.

    Args:
        t: The times, which may be unsorted or repeated. `inf` is the steady state.
        columns: For each name, one number for each time.
        censored: For a column, marks values that are only a detection limit: -1 or True where the
            true value is below the stored one, 1 where it is above.
        labels: Columns of text.
        time_name: What to call the time.
        source: The file that the rows came from, for messages.
        lines: Each row's line in it.
        origin: The date of time 0, when the times were dates.
        time_unit: The unit of such times: "seconds", "minutes", "hours", "days" or "weeks".
        notes: Sentences on what was assumed in reading. A fit's summary repeats them.
        details: Further columns, of numbers or of text, that describe each row and are never
            fitted. A family can read one, as `data["name"]`.

    Raises:
        InputError: A time is missing, a value is infinite or no number, or the lengths differ.

    >>> import odevar as ov
    >>> data = ov.Data([1, 2, 4], {"conc": [3.5, None, 0.1]}, censored={"conc": [0, 0, -1]})
    >>> data["conc"].tolist()
    [3.5, nan, 0.1]
    >>> print(data.select(data.t > 1).to_csv())
    t,conc
    2,
    4,<0.1
    """

    # For objects that were pickled without them.
    notes: tuple[str, ...] = ()
    details: Mapping[str, Floats | tuple[str, ...]] = MappingProxyType({})
    time_unit: str | None = None
    is_restored = True

    def __init__(
        self,
        t: ArrayLike,
        columns: Mapping[str, ArrayLike],
        *,
        censored: Mapping[str, ArrayLike] | None = None,
        labels: Mapping[str, Sequence[str]] | None = None,
        time_name: str = "t",
        source: str | None = None,
        lines: ArrayLike | None = None,
        origin: str | None = None,
        time_unit: str | None = "days",
        notes: Sequence[str] = (),
        details: Mapping[str, Any] | None = None,
    ) -> None:
        self.notes = (notes,) if isinstance(notes, str) else tuple(map(str, notes))
        self.is_restored = False
        self.time_name, self.source, self.origin = time_name, source, origin
        self.time_unit = time_unit if origin else None
        self.t = _floats(t, "the times")
        if not len(self):
            raise InputError("The data have no rows. Give at least one time and its values.")
        self._rows = list(range(1, len(self) + 1))
        self._lines: list[int] | None = None
        if lines is not None:
            self._lines = self._per_row(lines, "lines").astype(int).tolist()
        self._refuse(~(self.t > -np.inf), "the time is missing or -inf. Every row needs one.")
        self._values = {name: self._column(name, v) for name, v in _named(columns, "columns")}
        self._censoring = {name: self._flags(name, v) for name, v in _named(censored, "censored")}
        self.labels = {name: self._texts(name, v) for name, v in _named(labels, "labels")}
        self.details = {name: self._detail(name, v) for name, v in _named(details, "details")}
        self._check_names()
        self._freeze()

    @property
    def columns(self) -> list[str]:
        """The names of the numeric columns, without the time."""
        return list(self._values)

    def __len__(self) -> int:
        return len(self.t)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._values

    def __getitem__(self, name: str) -> Floats:
        return self._values[self.resolve(name)]

    def __repr__(self) -> str:
        rows = "1 row" if len(self) == 1 else f"{len(self)} rows"
        span = f"{self.time_name!r} from {self.t.min():g} to {self.t.max():g}"
        origin = f" with 0 at {self.origin}" if self.origin else ""
        return f"Data({rows}, {span}{origin}, columns {listing(self._values)})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for array in self._values.values():
            array.setflags(write=False)

    def censoring(self, column: str) -> Integers:
        """Per row: -1 if the true value is below the stored one, 1 if above, 0 if it is exact."""
        return self._censoring.get(self.resolve(column), np.zeros(len(self), np.int32)).copy()

    def place(self, row_index: int) -> str:
        """Where a row came from, for a message: "flu.csv, line 7 (row 5)" or "row 5"."""
        place = f"row {self._rows[row_index]}"
        if self._lines is not None:
            place = f"line {self._lines[row_index]} ({place})"
        return f"{self.source}, {place}" if self.source else place

    def resolve(self, name: str) -> str:
        """The numeric column that `name` means, whatever its letter case, spaces or underscores."""
        found = self._find(name)
        if found in self.labels:
            raise UnknownColumnError(self._why_text(found))
        if found == self.time_name:
            raise UnknownColumnError(
                f"{found!r} is the time column, not an observed one; its values are data.t. "
                f"The other columns are {listing(self._values)}."
            )
        return found

    def select(self, rows: ArrayLike | slice) -> Self:
        """Some of the rows, by index, slice or boolean mask. They keep their places."""
        return self._take(rows)

    def split(self, column: str) -> dict[str, Self]:
        """The rows of each value of an id column, in order of first appearance, without the ids."""
        name = self._find(column)
        numbers = self.t if name == self.time_name else self._values.get(name)
        ids = self.labels[name] if numbers is None else [_number_text(v) for v in numbers.tolist()]
        self._refuse([not id_ for id_ in ids], f"{name!r} is empty. Fill it in on every row.")
        groups: dict[str, list[int]] = {}
        for row, id_ in enumerate(ids):
            groups.setdefault(id_, []).append(row)
        return {id_: self._take(rows, without=name) for id_, rows in groups.items()}

    def to_dict(self) -> dict[str, Any]:
        """Everything, as plain values that strict JSON can hold. `from_dict` is the inverse."""
        details = {name: _listed(cells) for name, cells in self.details.items()}
        optional = {"notes": list(self.notes), "details": details, "time_unit": self.time_unit}
        return {
            "t": ["inf" if time == np.inf else time for time in self.t.tolist()],
            "columns": {name: _listed(values) for name, values in self._values.items()},
            "censored": {name: flags.tolist() for name, flags in self._censoring.items()},
            "labels": {name: list(texts) for name, texts in self.labels.items()},
            "time_name": self.time_name,
            "source": self.source,
            "lines": None if self._lines is None else list(self._lines),
            "rows": list(self._rows),
            "origin": self.origin,
        } | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """The data that `to_dict` described."""
        try:
            given: Any = {"time_unit": None, **saved}  # earlier releases did not store it
            data = cls(**{key: value for key, value in given.items() if key != "rows"})
            data._rows = data._per_row(saved.get("rows", data._rows), "rows").astype(int).tolist()
        except (TypeError, AttributeError) as error:
            raise InputError(f"This is not what Data.to_dict writes: {error}.") from None
        return data._thawed(is_restored=True)._freeze()

    def to_csv(self) -> str:
        """Clean CSV text: the time, the numeric columns, then the text columns."""
        cells = [[_number_text(time) for time in self.t.tolist()]]
        cells += map(self._written, self._values)
        cells += [[csv_text(text) for text in texts] for texts in self.labels.values()]
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(map(csv_text, self._names()))
        writer.writerows(zip(*cells, strict=True))
        return out.getvalue()

    def _written(self, name: str) -> list[str]:
        """Among whole numbers, a limit that is itself possible is <=5, as <5 is at most 4."""
        values, flags = self._values[name], self.censoring(name)
        is_strict = np.equal(self.details.get(strictness_of(name), 0), 1)
        is_included = (flags != 0) & ~is_strict & (not (values % 1 > 0).any())
        cells = zip(flags.tolist(), is_included.tolist(), values.tolist(), strict=True)
        return [_CENSORING_SIGNS[flag] + "=" * equal + _number_text(v) for flag, equal, v in cells]

    def _names(self) -> list[str]:
        return [self.time_name, *self._values, *self.labels]

    def _find(self, name: str) -> str:
        if isinstance(name, str) and (name in self._values or name in self.labels):
            return name
        return find_name(name, self._names(), self.source or "The data")

    def _why_text(self, name: str) -> str:
        texts = self.labels[name]
        row = next((i for i, text in enumerate(texts) if not _LOOKS_NUMERIC.fullmatch(text)), None)
        if row is None:
            return f"Column {name!r} is kept as text. The numeric ones are {listing(self)}."
        return (
            f"{self.place(row)}: column {name!r} is text, because {texts[row][:60]!r} is not a "
            "number. Correct that cell, or leave it empty if the value is missing."
            + cell_hint(texts[row])
        )

    def _take(self, rows: ArrayLike | slice, without: str | None = None) -> Self:
        try:
            index: Any = rows if isinstance(rows, slice) else np.atleast_1d(rows)
            t = self.t[index]
        except (IndexError, ValueError) as error:
            raise InputError(f"Cannot select these of the {len(self)} rows: {error}.") from None
        if isinstance(index, slice) or index.dtype == bool:
            index = np.arange(len(self))[index]
        if self.columns == [without]:
            without = None
        part = type(self)(
            t,
            {name: v[index] for name, v in self._values.items() if name != without},
            censored={name: v[index] for name, v in self._censoring.items() if name != without},
            labels={n: [v[i] for i in index] for n, v in self.labels.items() if n != without},
            time_name=self.time_name,
            source=self.source,
            lines=None if self._lines is None else [self._lines[i] for i in index],
            origin=self.origin,
            time_unit=self.time_unit,
            notes=self.notes,
            details={name: [cells[i] for i in index] for name, cells in self.details.items()},
        )
        rows = [self._rows[i] for i in index]
        return part._thawed(is_restored=self.is_restored, _rows=rows)._freeze()

    def _refuse(self, faulty: ArrayLike, cause: str) -> None:
        if np.any(faulty):
            raise InputError(f"{self.place(int(np.argmax(faulty)))}: {cause}")

    def _check_length(self, length: int, what: str) -> None:
        if length != len(self):
            raise InputError(
                f"There are {len(self)} times but {length} values in {what}. "
                "Give one value per time, with NaN where it is missing."
            )

    def _per_row(self, values: ArrayLike, what: str) -> Floats:
        array = _floats(values, what)
        self._check_length(len(array), what)
        return array

    def _column(self, name: str, values: ArrayLike) -> Floats:
        array = self._per_row(values, f"column {name!r}")
        self._refuse(np.isinf(array), f"{name!r} is infinite. Write NaN for a missing value.")
        return array

    def _flags(self, name: str, given: ArrayLike) -> Integers:
        if name not in self._values:
            hint = did_you_mean(name, self._values)
            raise InputError(f"censored names {name!r}, which is not a numeric column.{hint}")
        flags = self._per_row(given, f"censored[{name!r}]")
        if all(isinstance(flag, bool | np.bool_) for flag in np.asarray(given, object).flat):
            flags = -flags
        self._refuse(
            ~np.isin(flags, (-1, 0, 1)),
            f"censored[{name!r}] must be -1 or True (below the limit), 0 or False, or 1 (above).",
        )
        self._refuse(
            (flags != 0) & np.isnan(self._values[name]),
            f"{name!r} is censored but has no value. Give the detection limit as its value.",
        )
        return flags.astype(np.int32)

    def _texts(self, name: str, texts: Sequence[str]) -> tuple[str, ...]:
        if isinstance(texts, str) or not isinstance(texts, Iterable):
            raise InputError(f"labels[{name!r}] must be a list with one text per time.")
        copied = tuple("" if text is None else str(text) for text in texts)
        self._check_length(len(copied), f"labels[{name!r}]")
        return copied

    def _detail(self, name: str, cells: Any) -> Floats | tuple[str, ...]:
        if isinstance(cells, Iterable) and any(isinstance(cell, str) for cell in cells):
            return self._texts(name, list(cells))
        return self._column(name, cells)

    def _check_names(self) -> None:
        if not self._values:
            raise InputError('The data have no numeric column. Write Data(t, {"name": values}).')
        if not isinstance(self.time_name, str):
            raise InputError(f"time_name must be text, not {self.time_name!r}.")
        for name in (self.time_name, *self.labels):
            if self._names().count(name) > 1:
                raise InputError(
                    f"Two columns are named {name!r} (the time is {self.time_name!r}). Rename one."
                )


def _named(mapping: Mapping[str, Any] | None, what: str) -> list[tuple[str, Any]]:
    if mapping is None:
        return []
    if not hasattr(mapping, "keys") or not all(isinstance(name, str) and name for name in mapping):
        raise InputError(f'{what} must map names to values, as in {{"cases": [3, 8, 26]}}.')
    return [(str(name), mapping[name]) for name in mapping]


def _floats(values: ArrayLike, what: str) -> Floats:
    """A read-only one-dimensional copy, with NaN for whatever is None or masked."""
    try:
        given = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
        if given.dtype.kind in "cmM":
            raise TypeError(f"they are {given.dtype} (read_data turns dates into days)")
        array: Floats = np.array(np.ma.filled(given.astype(np.float64), np.nan), ndmin=1)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The values of {what} must be real numbers: {error}.") from None
    if array.ndim != 1:
        raise InputError(f"The values of {what} have shape {array.shape}. Give a flat list.")
    array.setflags(write=False)
    return array


def _listed(cells: Floats | tuple[str, ...]) -> list[Any]:
    if isinstance(cells, tuple):
        return list(cells)
    return [None if value != value else value for value in cells.tolist()]


def _number_text(value: float) -> str:
    return "" if value != value else repr(value).removesuffix(".0")
