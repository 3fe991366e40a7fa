"""One subject's records on one time line, which only runs forwards."""

import math
from dataclasses import dataclass
from itertools import pairwise

from odevar.readers.nonmem.items import Items
from odevar.readers.nonmem.records import Record

# An observation sees the doses at its own time, so a dose that is listed after it comes later by
# this share of the record's length: far above rounding, and far below any solver's error.
_INSTANT = 1e-9


@dataclass
class Period:
    """Records that nothing pending outlasts: from one reset or steady state to the next."""

    records: list[Record]
    shift: float = 0.0  # from the table's times
    end: float = math.inf  # the next one's start

    @property
    def start(self) -> float:
        return self.records[0].time


def periods_of(records: list[Record], items: Items, labels: list[str]) -> list[Period]:
    """`labels` are the table's OCC cells. Each record gets its `listed_time`."""
    periods: list[Period] = []
    shift = 0.0
    for group in _split(records, labels, items):
        group = _sorted(group, items)
        if periods and later(group[0].time, shift) < (last := periods[-1].records[-1].listed_time):
            shift = _round_above(last - group[0].time)
            items.report.note(
                "Where a reset takes the time back, the later rows were moved to later times. "
                "Plots and predict use those, while t in the model is still the table's time."
            )
        for record in group:
            record.listed_time = later(record.time, shift)
        periods.append(Period(group, shift))
    return periods


def set_apart(periods: list[Period]) -> float:
    """Gives each record its `time`, so that those listed at one time keep their order.

    Returns the instant by which they may differ.
    """
    ends = periods[0].records[0].listed_time, periods[-1].records[-1].listed_time
    instant = _INSTANT * (max(map(abs, ends)) or 1)
    before, delay, is_observed = periods[0].records[0], 0.0, False
    for period in periods:
        for record in period.records:
            acts = record.dose or record.switch or record is period.records[0]
            if record is before or record.listed_time != before.listed_time:
                delay, is_observed = 0.0, False
            elif (acts and is_observed) or _follows(record, before):
                delay, is_observed = delay + instant, False
            is_observed |= record.observation is not None
            record.time, before = record.listed_time + delay, record
    for period, following in pairwise(periods):
        period.end = following.start
    return instant


def _follows(record: Record, before: Record) -> bool:
    """Whether two rows at one time cannot share it, though neither may be an observation."""
    turns_off = record.switch is not None and not record.switch[1]
    goes_on = record.dose is not None and record.dose.steady == 3  # from what `before` has left
    return record.covariates != before.covariates or turns_off or goes_on


def later(time: float, by: float) -> float:
    """Rounded, so that 0.1 + 0.2 is the 0.3 of another row."""
    return float(f"{time + by:.14g}") if by else time


def _split(records: list[Record], labels: list[str], items: Items) -> list[list[Record]]:
    groups = [records[:1]]
    for before, record in pairwise(records):
        opens = record.resets or (record.dose and record.dose.steady in (1, 3))
        if not opens and labels[record.row] != labels[before.row] and record.time < before.time:
            items.report.note("A new occasion whose time starts again was taken as a reset.")
            opens = True
        if opens:
            groups.append([])
        groups[-1].append(record)
    return groups


def _sorted(group: list[Record], items: Items) -> list[Record]:
    """Rows may be listed by kind, but a dose that goes back in time suggests a missing reset."""
    last_doses: dict[str, float] = {}
    went_back, opens = False, group[0].resets or (group[0].dose and group[0].dose.steady)
    for before, record in pairwise([group[0], *group]):
        if record.time < before.time:
            went_back = True
            repeats = record.dose and record.time <= last_doses.get(
                record.dose.compartment, -math.inf
            )
            on_clock = "DATE" in items or ":" in str(items["TIME"].cells[record.row])
            if repeats or on_clock or (opens and record.time < group[0].time):
                raise items["TIME"].fault(
                    record.row,
                    "is earlier than the subject's row above. Sort the rows, let the times go on "
                    "counting, or start the new occasion with a reset (EVID 3 or 4).",
                )
        if record.dose:
            last_doses[record.dose.compartment] = record.time
    if went_back:
        items.report.note("Some subjects' rows were not in the order of time, and were sorted.")
    return sorted(group, key=lambda record: record.time)


def _round_above(shift: float) -> float:
    """To two digits, so that the file's times can still be recognised."""
    unit = 10.0 ** (math.floor(math.log10(shift)) - 1)
    return later(0, unit * (math.floor(shift / unit + 1e-6) + 1))
