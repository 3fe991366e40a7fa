"""What each row says: an observation, a dose, a reset, or only the covariates."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from odevar.exceptions import InputError
from odevar.readers.nonmem.clock import read_intervals
from odevar.readers.nonmem.items import Items

_MAX_DOSES = 100_000  # from one row
_NUMERIC = ("AMT", "RATE", "DUR", "II", "ADDL", "SS", "MDV", "CENS")
# nlmixr2's composite EVID is HKCCSS: the compartment's hundreds, a kind, the rest of the
# compartment, and a steady-state code.
_STEADY_CODES = {1: 0, 10: 1, 20: 2}
_BY_RATE, _ENDS_MODELLED = (1, 2), (6, 7)
_PLAIN_EVID = {0: 1, 1: 1, 2: 1, 4: 5, 5: 6, 8: 1, 9: 1}
_ACTIONS = {1: "add", 4: "add", 5: "replace", 6: "multiply"}


@dataclass(frozen=True)
class Dose:
    compartment: str
    amount: float
    action: str = "add"  # or "replace" or "multiply"
    rate: float = 0  # -1 if the model gives the rate, and -2 if it gives the duration
    duration: float = 0
    interval: float = 0
    additional: int = 0
    steady: int = 0

    @property
    def is_endless(self) -> bool:
        """Whether it is a constant infusion that has led to a steady state, and ends at its row."""
        return bool(self.steady and self.rate and not self.amount)


@dataclass(frozen=True)
class Observation:
    quantity: str
    value: float
    censoring: int
    limit: float = math.nan  # on the other side of a censored value


@dataclass
class Record:
    row: int
    time: float
    resets: bool = False
    dose: Dose | None = None
    observation: Observation | None = None
    switch: tuple[str, bool] | None = None  # a compartment, and whether it is turned on
    covariates: tuple[Any, ...] = ()
    written_time: float = math.nan  # `time`, before it was moved past a reset
    listed_time: float = math.nan  # after that, but before it was set apart from other rows'


@dataclass
class _Rows:
    """The items as numbers, with composite EVIDs spelt out in the other items."""

    items: Items
    times: list[float]
    evid: list[float] = field(init=False)
    placebos: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.numbers = {item: self.items.numbers(item) for item in _NUMERIC if item != "II"}
        self.numbers["II"] = read_intervals(self.items)
        self.evid = self.items.numbers("EVID", math.nan)
        self.ids = self.items.texts("ID")
        compartments = self.items.texts("ADM" if "ADM" in self.items else "CMT")
        self.compartments = [text if text not in ("", "0") else "1" for text in compartments]
        running: dict[tuple[str, float, float], list[int]] = {}
        for row, code in enumerate(self.evid):
            if code > 100 and code.is_integer():
                self._spell_out(row, int(code), running)
        for row in (row for rows in running.values() for row in rows):
            raise self.fault("EVID", row, "starts an infusion that no row with -AMT ends.")

    def fault(self, item: str, row: int, cause: str) -> InputError:
        return self.items[item if item in self.items else "TIME"].fault(row, cause)

    def _spell_out(
        self, row: int, code: int, running: dict[tuple[str, float, float], list[int]]
    ) -> None:
        kind, amounts = code // 10_000 % 10, self.numbers["AMT"]
        if code % 100 not in _STEADY_CODES or kind not in (*_PLAIN_EVID, *_ENDS_MODELLED):
            raise self.fault("EVID", row, "is a composite EVID of a kind that is not supported.")
        self.evid[row] = _PLAIN_EVID.get(kind, 2)
        self.compartments[row] = str(code // 100 % 100 + 100 * (code // 100_000))
        self.numbers["SS"][row] = self.numbers["SS"][row] or _STEADY_CODES[code % 100]
        key = (self.ids[row], code // 100, abs(amounts[row]))
        if kind in (8, 9):
            self.numbers["RATE"][row] = -2 if kind == 8 else -1
        elif kind in _BY_RATE and amounts[row] > 0:  # AMT is the rate, until a row takes it back.
            running.setdefault(key, []).append(row)
        elif kind in _BY_RATE:
            if not running.get(key) or self.times[row] <= self.times[running[key][0]]:
                raise self.fault("EVID", row, "ends an infusion that no earlier row starts.")
            start, self.evid[row] = running[key].pop(0), 2
            duration = self.times[row] - self.times[start]
            self.numbers["RATE"][start] = amounts[start] * (kind == 1)
            self.numbers["DUR"][start] = duration * (kind == 2)
            amounts[start] *= duration
        if self.evid[row] == 2:
            for item in ("AMT", "RATE", "DUR", "SS"):
                self.numbers[item][row] = 0

    def event_id(self, row: int) -> int:
        code, amount = self.evid[row], self.numbers["AMT"][row]
        if math.isnan(code):
            return int(bool(amount or (self.numbers["SS"][row] and self.numbers["RATE"][row])))
        if code not in range(7):
            raise self.fault("EVID", row, "is not supported. EVID may be 0 to 6, or composite.")
        if amount and code not in _ACTIONS:
            raise self.fault(
                "AMT", row, f"is a dose, but EVID is {code:g}. Make EVID 1, or leave AMT empty."
            )
        return int(code)

    def dose(self, row: int, action: str) -> Dose | None:
        amount, rate, duration, interval, more, steady = (
            self.numbers[i][row] for i in _NUMERIC[:6]
        )
        for item, is_faulty, cause in (
            ("SS", steady not in (0, 1, 2, 3), "is not supported. SS may be 0 to 3."),
            ("RATE", steady and rate == -2 and not amount, "models a duration, which a constant "
             "infusion at steady state does not have. Give its rate, or -1."),
            ("II", steady and rate and not amount and interval, "must be 0 for a constant "
             "infusion at steady state. For repeated infusions, give an AMT."),
            ("ADDL", more < 0, "asks for NONMEM's empirical steady state. Make SS 1 and ADDL 0 "
             "instead, which reaches any steady state."),
            ("AMT", amount < 0, "is negative."),
            ("RATE", rate < 0 and rate not in (-1, -2), "is not supported. RATE may be positive, "
             "0, -1 or -2."),
            ("DUR", duration < 0, "is not supported. For a modelled duration, make RATE -2."),
            ("DUR", rate and duration and not math.isclose(amount, rate * duration, rel_tol=0.01),
             "disagrees with AMT / RATE. Give one of RATE and DUR."),
            ("ADDL", more % 1 or not 0 <= more <= _MAX_DOSES, f"must be a whole number from 0 to "
             f"{_MAX_DOSES:,}."),
            ("ADDL", more and interval <= 0, "needs a positive II, the time between the doses."),
            ("SS", steady and (interval < 0 or (amount and not interval)), "needs a positive II, "
             "the time between the doses."),
            ("EVID", action != "add" and (rate or duration or steady), "cannot go with RATE, DUR "
             "or SS."),
        ):  # fmt: skip
            if is_faulty:
                raise self.fault(item, row, cause)
        if not amount and action == "add" and not steady:
            self.placebos.append(row)
            return None  # a placebo
        return Dose(
            self.compartments[row], amount, action, rate, duration, interval, int(more), int(steady)
        )


def read_records(items: Items, times: list[float]) -> list[Record]:
    rows, records, candidates = _Rows(items, times), [], []
    codes = [rows.event_id(row) for row in range(len(times))]
    for row, (time, code) in enumerate(zip(times, codes, strict=True)):
        if (missing := rows.numbers["MDV"][row]) not in (0, 1, 100, 101):
            raise rows.fault("MDV", row, "is not supported. MDV may be 0, 1, 100 or 101.")
        dose = rows.dose(row, _ACTIONS[code]) if code in _ACTIONS else None
        records.append(Record(row, time, code in (3, 4), dose))
        if not missing and (code == 0 or math.isnan(rows.evid[row])):
            candidates.append(row)
    _add_observations(rows, [records[row] for row in candidates])
    _note_what_is_passed_over(rows, records, codes)
    return _with_switches(rows, records, codes)


def _with_switches(rows: _Rows, records: list[Record], codes: list[int]) -> list[Record]:
    """A negative CMT turns a compartment off, after the row's observation. EVID 2 turns it on."""
    compartments, listed = rows.items.texts("CMT"), []
    for record, code, compartment in zip(records, codes, compartments, strict=True):
        is_off = compartment.startswith("-")
        if is_off and code in _ACTIONS:
            raise rows.fault(
                "CMT", record.row, "turns a compartment off, which a dose cannot. Use EVID 2."
            )
        if is_off and record.observation:
            listed.append(record)
            record = replace(record, observation=None)
        if (is_off and code != 3) or (code == 2 and compartment not in ("", "0")):
            record.switch = (compartment.removeprefix("-"), not is_off)
        listed.append(record)
    return listed


def _note_what_is_passed_over(rows: _Rows, records: list[Record], codes: list[int]) -> None:
    items, values = rows.items, rows.items.texts("DV")
    idle = [r.row for r in records if codes[r.row] == 0 and not r.observation]
    items.note_rows(idle, "Not fitted, as MDV is set or DV is empty")
    valued = [r.row for r in records if codes[r.row] and not r.observation]
    valued = [row for row in valued if values[row] not in ("", "0")]
    items.note_rows(valued, "Not fitted, as the row's EVID or MDV says that DV is no observation")
    items.note_rows(rows.placebos, "Taken as no dose, since AMT is 0")
    for item in ("RATE", "DUR", "ADDL", "SS"):
        pairs = enumerate(zip(codes, rows.numbers[item], strict=True))
        stray = [row for row, (code, value) in pairs if value and code not in _ACTIONS]
        items.note_rows(stray, f"{item} was passed over where the row is no dose")


def _add_observations(rows: _Rows, records: list[Record]) -> None:
    """Only these rows' cells are judged: a row that is marked missing may hold any word."""
    items = rows.items
    if not records:
        return
    values = items.bounded(items["DV"].take([record.row for record in records]))
    seen = [(r, v) for r, v in zip(records, values, strict=True) if _is_observed(rows, r, v[0])]
    quantities = _quantities(items, [record.row for record, _ in seen])
    limits, flags = _limits(items, [record.row for record, _ in seen]), items.texts("BLQ")
    uncensored = []
    for (record, (value, side)), quantity in zip(seen, quantities, strict=True):
        row, code = record.row, rows.numbers["CENS"][record.row]
        if code not in (-1, 0, 1) or code * side > 0:
            raise rows.fault(
                "CENS", row, "must be 0, 1 (DV is an upper bound) or -1 (a lower one)."
            )
        censoring, limit = side or -int(code), limits.get(row, math.nan)
        if row in limits and not censoring:
            uncensored.append(row)
            limit = math.nan
        elif censoring * (limit - value) <= 0:
            raise rows.fault(
                "LIMIT",
                row,
                f"must be {'above' if censoring > 0 else 'below'} DV, as the other end of the "
                "range in which the censored value lies. Correct it, or leave it empty.",
            )
        if flags[row].lower() not in ("", "0", "no", "n", "false") and not (code or side):
            raise rows.fault(
                "BLQ",
                row,
                "marks a value below the limit, which would be fitted as exact. If DV holds the "
                f'limit there, set columns={{"CENS": "{items["BLQ"].name}"}}. To leave such rows '
                "out, make MDV 1.",
            )
        record.observation = Observation(quantity, value, censoring, limit)
    items.note_rows(
        uncensored,
        "As in Monolix, LIMIT has no effect on a value that is not censored. nlmixr2 would cut "
        "the distribution there",
    )


def _limits(items: Items, rows: list[int]) -> dict[int, float]:
    """The finite ones."""
    texts = [text.lower().lstrip("+-") for text in items.texts("LIMIT")]
    if not (finite := [row for row in rows if texts[row] not in ("", "inf", "infinity")]):
        return {}
    limits = zip(finite, items.exact(items["LIMIT"].take(finite)), strict=True)
    return {row: limit for row, limit in limits if not math.isnan(limit)}


def _is_observed(rows: _Rows, record: Record, value: float) -> bool:
    """NONMEM passes over the DV of a dose, where Monolix takes the row as both."""
    if math.isnan(value) and rows.numbers["CENS"][record.row]:
        raise rows.fault("DV", record.row, "is censored, so it must hold the limit.")
    if math.isnan(value) or record.dose is None:
        return not math.isnan(value)
    if value == 0:
        return False
    items = rows.items
    is_monolix = items["DV"].name.lower() in ("y", "observation")
    if not (is_monolix or "MDV" in items) or items["AMT"].name.lower() == "dose":
        raise rows.fault(
            "DV",
            record.row,
            f"shares its row with a dose in {items['AMT'].name}. Give the observation a row of its "
            "own, or add an EVID column that says which of the two the row is.",
        )
    return True


def _quantities(items: Items, rows: list[int]) -> list[str]:
    """The name of each observation's column."""
    if "DVID" in items:
        names = items.texts("DVID")
        for row in rows:
            if not names[row]:
                raise items["DVID"].fault(row, "does not say what was observed. Fill it in.")
        return [names[row] for row in rows]
    compartments = [text.removeprefix("-") for text in items.texts("CMT")]
    if len({compartments[row] for row in rows}) < 2:
        return ["DV"] * len(rows)
    items.report.note("Several compartments are observed, so each has a column, named by its CMT.")
    return [compartments[row] or "0" for row in rows]
