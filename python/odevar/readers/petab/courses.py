"""The condition and experiment tables, as the changes that each experiment goes through.

Format 1 has no experiment table: a pair of conditions in the measurement table stands for one.
"""

import math
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass

from odevar.exceptions import InputError
from odevar.readers.petab.tables import Row, by_id

_BEFORE, _DURING = "preequilibrationConditionId", "simulationConditionId"
_SETTING = "setCurrentValue"  # Drafts of format 2 had other operations too.


@dataclass(frozen=True)
class Change:
    target: str
    value: str
    row: Row
    column: str  # of the value


@dataclass(frozen=True)
class Course:
    before: Sequence[Change] | None  # these hold until a steady state, from which the rest starts
    periods: dict[float, list[Change]]  # by increasing time; at least one
    lasting: Sequence[Change] = ()  # `before`, in format 2

    @property
    def start(self) -> float:
        return next(iter(self.periods))

    @property
    def changes(self) -> list[Change]:
        return [*(self.before or ()), *(c for changes in self.periods.values() for c in changes)]

    def set_by(self, time: float) -> set[str]:
        """The targets whose changes hold at this time."""
        periods = (changes for start, changes in self.periods.items() if start <= time)
        return {c.target for changes in (self.lasting, *periods) for c in changes}


def courses_of_format_1(
    conditions: Iterable[Row], measurements: Sequence[Row], ids: Container[str]
) -> tuple[dict[str, Course], list[str]]:
    """The measured experiments by name, and the name for each measurement."""
    changes = {
        name: [
            Change(column, row.text(column), row, column)
            for column in row.cells
            if column not in ("conditionId", "conditionName") and row.optional(column, ids)
        ]
        for name, row in by_id(conditions, "conditionId").items()
    }
    pairs = [
        (
            row.optional(_BEFORE, changes) and row.reference(_BEFORE, changes, "condition"),
            row.reference(_DURING, changes, "condition"),
        )
        for row in measurements
    ]
    uses = Counter(during for _, during in set(pairs))
    names = {
        (before, during): f"{during} after {before}" if before and uses[during] > 1 else during
        for before, during in pairs
    }
    courses = {
        name: Course(changes[before] if before else None, {0.0: changes[during]})
        for (before, during), name in names.items()
    }
    return courses, [names[pair] for pair in pairs]


def courses_of_format_2(
    conditions: Iterable[Row],
    experiments: Iterable[Row],
    measurements: Sequence[Row],
    ids: Container[str],
) -> tuple[dict[str, Course], list[str]]:
    """The measured experiments by name, and the name for each measurement."""
    changes: dict[str, list[Change]] = {}
    for row in conditions:
        row.option("operationType", [_SETTING], _SETTING)
        listed = changes.setdefault(row.identifier("conditionId"), [])
        if row.optional("targetId", ids) or row.optional("targetValue", ids):
            listed.append(Change(row.text("targetId"), row.text("targetValue"), row, "targetValue"))
    timetables: dict[str, dict[float, list[Change]]] = {}
    for row in experiments:
        timetable = timetables.setdefault(row.identifier("experimentId"), {})
        period = timetable.setdefault(row.number("time", may_be=-math.inf), [])
        if row.optional("conditionId", changes):
            period += changes[row.reference("conditionId", changes, "condition")]
    measured = [
        row.optional("experimentId", timetables)
        and row.reference("experimentId", timetables, "experiment")
        for row in measurements
    ]
    for row in measurements if (idle := timetables.keys() - measured) else ():
        if "experimentId" not in row.cells:
            raise InputError(
                f"{row.file}: the table has no column 'experimentId', and nothing is measured in "
                f"the experiment {min(idle)!r}. Add the column."
            )
    unnamed = "(no experiment)" if any(measured) else ""
    courses = {
        name or unnamed: _course(timetables.get(name, {})) for name in dict.fromkeys(measured)
    }
    return courses, [name or unnamed for name in measured]


def _course(timetable: Mapping[float, list[Change]]) -> Course:
    periods = {time: timetable[time] for time in sorted(timetable) if time > -math.inf}
    return Course(timetable.get(-math.inf), periods or {0.0: []}, timetable.get(-math.inf, ()))
