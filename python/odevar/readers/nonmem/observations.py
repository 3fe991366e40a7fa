"""A subject's observations as data, each with the details of its row."""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import Any, Self

from odevar.data import Data
from odevar.data.column_names import fold_name
from odevar.data.tables.grid import Column, Report, as_text
from odevar.data.tables.spelling.cells import is_missing, is_number
from odevar.exceptions import InputError
from odevar.readers.nonmem.doses import dose_times
from odevar.readers.nonmem.items import Items
from odevar.readers.nonmem.records import Record
from odevar.readers.nonmem.time_line import Period, later

_OWN_DETAILS = ("row", "id", "time", "occ", "limit")
_DESCRIBING_ITEMS = ("CMT", "DVID")  # the other items are spent on the rows' meaning


@dataclass(frozen=True)
class Observations:
    """What all subjects' data have in common."""

    items: Items
    quantities: list[str]
    covariates: list[str]
    ids: list[str]
    others: dict[str, list[Any]]  # the further columns, by name

    @classmethod
    def read(cls, items: Items, records: list[Record], covariates: list[str]) -> Self:
        quantities = list(dict.fromkeys(r.observation.quantity for r in records if r.observation))
        spent = {name for item, name in items.names.items() if item not in _DESCRIBING_ITEMS}
        taken = {*_OWN_DETAILS, *map(fold_name, quantities)}
        others = {
            "TAD" if fold_name(column.name) == "tad" else column.name: _cells(column, items)
            for column in items.table.columns
            if column.name not in spent and fold_name(column.name) not in taken
        }
        return cls(items, quantities, covariates, items.texts("ID"), others)

    def data(self, periods: list[Period]) -> Data:
        time = self.items["TIME"]
        seen = [(r, r.observation) for each in periods for r in each.records if r.observation]
        flags = {q: [o.censoring * (o.quantity == q) for _, o in seen] for q in self.quantities}
        details = self._details(periods, [record for record, _ in seen])
        if not all(math.isnan(each.limit) for _, each in seen):
            details["LIMIT"] = [each.limit for _, each in seen]
        return Data(
            [record.time for record, _ in seen],
            {q: [o.value if o.quantity == q else math.nan for _, o in seen] for q in flags},
            censored={quantity: each for quantity, each in flags.items() if any(each)},
            time_name=time.name,
            source=time.source,
            lines=time.lines and [time.lines[record.row] for record, _ in seen],
            notes=self.items.report.notes,
            details=details,
        )

    def _details(self, periods: list[Period], seen: list[Record]) -> dict[str, list[Any]]:
        details: dict[str, list[Any]] = {
            "ROW": [record.row + 1 for record in seen],
            "ID": [self.ids[record.row] or "1" for record in seen],
            "TIME": [record.written_time for record in seen],
            "TAD": [age for period in periods for age in _times_after_dose(period)],
            "OCC": [n for n, p in enumerate(periods, 1) for r in p.records if r.observation],
        }
        if seen[0].covariates[-1] is not None:
            labels = [record.covariates[-1] for record in seen]
            details["OCC"] = [*map(float, labels)] if all(map(str.isdecimal, labels)) else labels
        details |= {name: [cells[r.row] for r in seen] for name, cells in self.others.items()}
        for index, name in enumerate(self.covariates):
            if (heading := self.items.table.column(name).name) in self.others:
                details[heading] = [record.covariates[index] for record in seen]
        return details


def _cells(column: Column, items: Items) -> list[Any]:
    """Numbers if they all are, and otherwise text. Nothing may read them, so none is refused."""
    texts = ["" if is_missing(cell) else as_text(cell) for cell in column.cells]
    if not any(texts):
        return [math.nan] * len(texts)
    if not all(map(is_number, set(texts) - {""})):
        return texts
    try:
        numbers = replace(items, report=Report()).exact(column)
    except InputError:
        return texts
    return texts if any(map(math.isinf, numbers)) else numbers


def _times_after_dose(period: Period) -> list[float]:
    """From the time that the dose was given, whatever its lag. NaN before the first."""
    doses = sorted(
        (record.time if index == 0 else listed, listed)
        for record in period.records
        if record.dose and record.dose.action == "add"
        for index, listed in enumerate(dose_times(record))
    )
    ages = []
    for record in (record for record in period.records if record.observation):
        count = bisect_right(doses, (record.time, math.inf))
        age = later(record.listed_time, -doses[count - 1][1]) if count else math.nan
        ages.append(float(f"{age:.11g}"))
    return ages
