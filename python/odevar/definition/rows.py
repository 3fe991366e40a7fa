"""An experiment's data as the core reads them: checked, in columns, and sorted by time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from odevar.base.arrays import Floats, Integers
from odevar.base.checks import shown, times
from odevar.data import Data
from odevar.data.column_names import fold_name, strictness_of
from odevar.data.misreading import refuse_misread
from odevar.definition.cells import Cells, columns_read
from odevar.definition.families import Family, LinearGaussian, Observe
from odevar.definition.families.counts import Trials
from odevar.definition.terms import Term, formula_of
from odevar.exceptions import InputError

AVERAGES = frozenset(("mean", "average", "avg", "median", "mittelwert", "moyenne"))
_SUMMARIES = AVERAGES | {"total", "sum", "summe", "gesamt"}


@dataclass(frozen=True)
class Rows:
    times: Floats
    values: Floats
    censoring: Integers
    cells: Mapping[str, Cells] = field(default_factory=dict)  # for data["column"]
    absent: frozenset[int] = frozenset()  # the columns in which the experiment observes nothing
    limits: Floats | None = None  # as in the spec
    # For the blank rows of a prediction: the data's rows, and the times that the user asked for.
    origin: "Rows | None" = None
    asked: Floats | None = None

    @classmethod
    def unobserved(cls, t: object, columns: int) -> Self:
        checked = times(t, "t", steady=True)
        if (checked[1:] < checked[:-1]).any():
            raise InputError("t must be in increasing order. Sort it.")
        shape = (len(checked), columns)
        return cls(checked, np.full(shape, np.nan), np.zeros(shape, np.int32))

    def at(self, t: object, asked: Floats | None = None) -> Self:
        """Blank rows at other times, whose families read the nearest cells of these."""
        blank = self.unobserved(t, self.values.shape[1])
        cells = {name: each.at(self.times, blank.times) for name, each in self.cells.items()}
        blank = replace(blank, cells=cells, absent=self.absent, origin=self, asked=asked)
        if self.limits is None:
            return blank
        own = Cells(np.arange(len(self.times), dtype=np.float64), np.full(len(self.times), -1))
        return replace(
            blank, limits=self.limits[own.at(self.times, blank.times).numbers.astype(int)]
        )

    def values_of(self, column: int) -> Floats:
        """The data's value for each row, with the nearest one where there is none."""
        data = self.origin or self
        cells = Cells(data.values[:, column], np.full(len(data.times), -1))
        return cells.at(data.times, self.times).numbers

    @property
    def terms(self) -> dict[str, Term]:
        """The cells that are expressions, by place."""
        return {p: t for c in self.cells.values() for p, t in zip(c.places, c.texts, strict=True)}


def time_order(data: Data) -> np.ndarray[Any, np.dtype[np.intp]]:
    return np.argsort(data.t, kind="stable")


def observed_columns(observe: Observe, tables: Sequence[Data]) -> tuple[str, ...]:
    """The observed columns, spelt as in the first table that has each."""
    if isinstance(observe, LinearGaussian):
        widest = max(tables, key=lambda data: len(data.columns)).columns
        if len(widest) != len(observe.H):
            raise InputError(
                f"LinearGaussian: H has {len(observe.H)} rows, but the data have {len(widest)} "
                f"columns, {shown(widest)}. Give H one row for each column."
            )
        for data in tables:
            if extra := {*map(fold_name, data.columns)} - {*map(fold_name, widest)}:
                raise InputError(
                    f"LinearGaussian: only some experiments have the column {min(extra)!r}. "
                    f"Name the columns of each {shown(widest)}."
                )
        return tuple(widest)
    columns = [next((d for d in tables if _has(d, n)), tables[0]).resolve(n) for n in observe]
    if twice := [column for column in set(columns) if columns.count(column) > 1]:
        raise InputError(f"observe names the column {twice[0]!r} twice. Remove one.")
    return tuple(columns)


def _has(data: Data, column: str) -> bool:
    """Text columns count, so that a stray word is reported and not taken for a missing column."""
    return column in data or fold_name(column) in map(fold_name, [*data.columns, *data.labels])


def rows_of(
    data: Data, observe: Observe, columns: Sequence[str], t0: float, needs_values: bool = True
) -> Rows:
    if (early := data.t < t0).any():
        row = int(np.argmax(early))
        raise InputError(
            f"{data.place(row)}: the time {data.t[row]:.12g} is before the model's t0 = {t0:.12g}. "
            "Start the model earlier with t0=, or remove the row."
        )
    _refuse_summary_rows(data)
    values = np.full((len(data), len(columns)), np.nan)
    censoring = np.zeros(values.shape, np.int32)
    families = list(observe.values()) if isinstance(observe, Mapping) else None
    read = [name for family in families or () for name in columns_read(family)]
    present = [(index, column) for index, column in enumerate(columns) if _has(data, column)]
    refuse_misread(data, [data.resolve(column) for _, column in present], read)
    for index, column in present:
        values[:, index], censoring[:, index] = data[column], data.censoring(column)
        if families:
            _read_censoring(families[index], values[:, index], censoring[:, index], data, column)
            _apply_limits(families[index], values[:, index], censoring[:, index])
            _check_support(families[index], values[:, index], data, column)
    if needs_values and np.isnan(values).all():
        raise InputError(
            f"{data.source or 'The data'}: there is no observed value in {shown(list(columns))}. "
            "Give at least one that is not missing."
        )
    if isinstance(observe, LinearGaussian) and not observe.is_diagonal and censoring.any():
        raise InputError(
            f"{data.place(int(np.argmax(censoring.any(axis=1))))}: a censored value needs "
            "independent noise. Make cov diagonal, or observe each column with ov.Normal."
        )
    order = time_order(data)
    t, cells = data.t[order], _cells(data, families or [], columns, values)
    cells = {name: each.take(order).at(t, t) for name, each in cells.items()}
    absent = frozenset(np.flatnonzero(np.isnan(values).all(axis=0)).tolist())
    limits = _other_limits(data, families, columns, values, censoring)
    return Rows(
        t, values[order], censoring[order], cells, absent, None if limits is None else limits[order]
    )


def _other_limits(
    data: Data,
    families: Sequence[Family] | None,
    columns: Sequence[str],
    values: Floats,
    sides: Integers,
) -> Floats | None:
    """The detail LIMIT bounds a censored value from its other side."""
    given = data.details.get("LIMIT")
    if not isinstance(given, np.ndarray):
        return None
    limits = np.where((sides != 0) & np.isfinite(given)[:, None], given[:, None], np.nan)
    for index, (column, family) in enumerate(zip(columns, families or (), strict=False)):
        own = limits[:, index]
        if family.logarithmic:
            own[(own <= 0) & (sides[:, index] < 0)] = np.nan  # it says nothing new
        if family.counts and not np.isnan(own).all():
            raise InputError(
                f"{data.place(int(np.argmax(~np.isnan(own))))}: {type(family).__name__} cannot "
                f"take a LIMIT for column {column!r}. Leave it out, or use Normal or LogNormal."
            )
    if (empty := (limits - values) * sides <= 0).any():
        row, index = np.argwhere(empty)[0]
        raise InputError(
            f"{data.place(row)}: column {columns[index]!r} is {'<>'[int(sides[row, index] > 0)]}"
            f"{values[row, index]:.12g}, so no value lies between it and its LIMIT of "
            f"{given[row]:.12g}. Correct one of them."
        )
    return None if np.isnan(limits).all() else limits


def _cells(
    data: Data, families: Sequence[Family], columns: Sequence[str], values: Floats
) -> dict[str, Cells]:
    """A cell is needed only where a column that reads it has a value."""
    cells: dict[str, Cells] = {}
    for index, family in enumerate(families):
        observed = ~np.isnan(values[:, index])
        for name in columns_read(family):
            if name not in cells or not cells[name].present.any():
                is_read = observed.any() or _has(data, name)
                cells[name] = Cells.read(data, name) if is_read else Cells.blank(len(data))
            if (lacking := observed & ~cells[name].present).any():
                raise InputError(
                    f"{data.place(int(np.argmax(lacking)))}: {name!r} is missing, and the family "
                    f"of {columns[index]!r} reads it. Fill it in, or leave that value out too."
                )
        if observed.any():
            _check_cells(family, cells, values[:, index], data, columns[index])
    return cells


def _check_cells(
    family: Family, cells: Mapping[str, Cells], values: Floats, data: Data, column: str
) -> None:
    """Arguments that are a number or a bare cell can be checked row by row."""
    for argument, value in family.arguments.items():
        operation, _, payload = formula_of(value).nodes[-1]
        if operation != "constant" and (operation != "data" or payload not in cells):
            continue
        numbers = cells[payload].numbers if operation == "data" else np.full(len(data), payload)
        known = np.flatnonzero(~np.isnan(numbers + values))
        for row in known[np.unique(numbers[known], return_index=True)[1]].tolist():
            family.check_constant(argument, numbers[row], f"{data.place(row)}, for {column!r}")
        if isinstance(family, Trials) and argument == "n" and (values > numbers).any():
            row = int(np.argmax(values > numbers))
            raise InputError(
                f"{data.place(row)}: column {column!r} is {values[row]:.12g}, which is more than "
                f"{type(family).__name__}'s n = {numbers[row]:.12g}. Correct one of them."
            )


def _refuse_summary_rows(data: Data) -> None:
    for name, labels in data.labels.items():
        if not (words := {label for label in set(labels) if label.casefold() in _SUMMARIES}):
            continue
        marked = np.isin(labels, list(words))
        if (beside_others := marked & np.isin(data.t, data.t[~marked])).any():
            row = int(np.argmax(beside_others))
            raise InputError(
                f"{data.place(row)}: {labels[row]!r} in column {name!r} seems to sum up other rows "
                "at this time, and would be fitted as one more of them. Remove such rows, or split "
                f"the data by {name!r}. If it is an ordinary observation, label it otherwise."
            )


def _read_censoring(
    family: Family, values: Floats, censoring: Integers, data: Data, column: str
) -> None:
    if family.without_censoring and censoring.any():
        raise InputError(
            f"{data.place(int(np.argmax(censoring != 0)))}: column {column!r} is only a limit, "
            f"which {type(family).__name__} cannot take. {family.without_censoring}"
        )
    strict = data.details.get(strictness_of(data.resolve(column)))
    if not family.counts or strict is None:
        return
    # The core takes the limit itself as possible, so a count of <5 is one of at most 4.
    shifts = censoring * np.equal(strict, 1)
    if (void := (shifts < 0) & (values == 0)).any():
        raise InputError(
            f"{data.place(int(np.argmax(void)))}: column {column!r} is <0, and no count is. "
            "Correct it, or leave it empty."
        )
    values += shifts


def _apply_limits(family: Family, values: Floats, censoring: Integers) -> None:
    for limit, side in ((family.lower_limit, -1), (family.upper_limit, 1)):
        if limit is not None:
            beyond = (side * (values - limit) >= 0) & (censoring != -side)
            values[beyond], censoring[beyond] = limit, side


def _check_support(family: Family, values: Floats, data: Data, column: str) -> None:
    faulty, wanted = family.outside_support(values)
    if faulty.any():
        row = int(np.argmax(faulty))
        raise InputError(
            f"{data.place(row)}: column {column!r} is {values[row]:.12g} at time "
            f"{data.t[row]:.12g}, but {type(family).__name__} needs {wanted}"
        )
