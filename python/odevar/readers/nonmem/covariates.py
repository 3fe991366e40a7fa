"""Columns that describe a subject: a parameter each, or a step input where the value changes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

from odevar.data.tables.spelling.cells import is_number
from odevar.definition import Input
from odevar.definition.occasions import Occasions
from odevar.readers.nonmem.items import Items, code_text
from odevar.readers.nonmem.time_line import Period

_RULES = {
    "forward": 'Each value holds from its row until the next (carry="forward"), as in nlmixr2 and '
    'Monolix. For NONMEM\'s rule, by which it holds up to its row, set carry="backward".',
    "backward": 'Each value holds from the row before up to its own (carry="backward"), as in '
    'NONMEM. For the rule of nlmixr2 and Monolix, set carry="forward".',
}


@dataclass(frozen=True)
class Covariates:
    """Each record carries a value of each, and last its occasion. None stands for an empty cell."""

    items: Items
    names: list[str]
    columns: list[list[Any]]
    carry: str

    @classmethod
    def read(cls, items: Items, names: list[str], carry: str) -> Self:
        labels = [label or None for label in items.texts("OCC")]
        return cls(items, names, [*(_numbers(items, name) for name in names), labels], carry)

    def attach(self, periods: list[Period]) -> None:
        """With the empty cells filled in."""
        records = [record for period in periods for record in period.records]
        columns = []
        for name, column in zip(self.names, self.columns, strict=False):
            values = [[column[record.row] for record in each.records] for each in periods]
            if any(None in each for each in values):
                self.items.report.note(
                    f"An empty cell of {name} takes a neighbouring row's value. To NONMEM it is 0."
                )
            if self.carry == "backward":
                values = [_filled_down(each[::-1])[::-1] for each in values]
            columns.append(_filled([value for each in values for value in each]))
            if columns[-1][0] is None:
                raise self.items.table.column(name).fault(
                    records[0].row, "is missing on every row of this subject. Give it a value."
                )
        columns.append(_filled([self.columns[-1][record.row] for record in records]))
        for record, *own in zip(records, *columns, strict=True):
            record.covariates = tuple(own)

    def courses(self, periods: list[Period], instant: float) -> dict[str, float | Input]:
        courses: dict[str, float | Input] = {}
        for index, name in enumerate(self.names):
            times, values = zip(*self._steps(periods, index, instant), strict=True)
            courses[name] = values[0] if len(values) == 1 else Input(times, values, "step")
            if len(values) > 1:
                self.items.report.note(f"{name} changes within a subject. {_RULES[self.carry]}")
        return courses

    def occasions(self, periods: list[Period], instant: float) -> Occasions:
        steps = self._steps(periods, -1, instant)
        if not {time for time, _ in steps} <= {period.start for period in periods}:
            name = self.items["OCC"].name
            self.items.report.note(f"{name} changes without a reset. {_RULES[self.carry]}")
        return () if steps[0][1] is None else tuple(steps)

    def _steps(self, periods: list[Period], index: int, instant: float) -> list[tuple[float, Any]]:
        steps: list[tuple[float, Any]] = []
        for period in periods:
            own = [(period.start, period.records[0].covariates[index])]
            for before, record in pairwise(period.records):
                # Just after the row before, which is still to see its own value.
                time = before.time + instant / 2 if self.carry == "backward" else record.time
                own.append((time, record.covariates[index]))
            for time, value in own:
                if not steps or value != steps[-1][1]:
                    steps.append((time, value))
        return steps


def _numbers(items: Items, name: str) -> list[float | None]:
    """For each row. Words are numbered from 0, in the order of the alphabet."""
    column = items.table.column(name)
    texts = [*map(code_text, column.cells)]
    levels = sorted(set(texts) - {""}, key=lambda text: (text.casefold(), text))
    if not levels or any(map(is_number, levels)):
        return [None if math.isnan(value) else value for value in items.exact(column)]
    codes = {level: float(code) for code, level in enumerate(levels)}
    key = ", ".join(f"{code:g} for {level[:40]!r}" for level, code in list(codes.items())[:20])
    items.report.note(f"The covariate {name} is {key}.")
    return [codes.get(text) for text in texts]


def _filled_down(values: Sequence[Any]) -> list[Any]:
    filled: list[Any] = []
    for value in values:
        filled.append(filled[-1] if value is None and filled else value)
    return filled


def _filled(values: Sequence[Any]) -> list[Any]:
    """From the row above, or where there is none from below."""
    return _filled_down(_filled_down(values)[::-1])[::-1]
