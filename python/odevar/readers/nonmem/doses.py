"""From a subject's doses and resets to events."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from odevar.base.checks import is_number, positive_integer, shown
from odevar.data.column_names import listing
from odevar.data.tables.spelling.cells import to_cell
from odevar.definition import Event
from odevar.definition.events import MAX_RUN_IN
from odevar.exceptions import InputError, did_you_mean
from odevar.readers.nonmem.items import Items, code_text
from odevar.readers.nonmem.records import Dose, Record
from odevar.readers.nonmem.time_line import Period, later

_Term = float | str


def dose_times(record: Record) -> list[float]:
    """As listed: the row's own, and the additional ones."""
    assert record.dose is not None
    numbers = range(record.dose.additional + 1)
    return [later(record.listed_time, k * record.dose.interval) for k in numbers]


@dataclass(frozen=True)
class Dosing:
    """How doses enter the model: by compartment, a state; by state, a lag and a share."""

    items: Items
    states: dict[str, str]
    lags: dict[str, _Term]
    shares: dict[str, _Term]
    run_in: int | None
    outputs: set[str]  # the compartments that are turned off, and never dosed

    @classmethod
    def checked(
        cls, items: Items, records: list[Record], into: Any, lag: Any, share: Any, run_in: Any
    ) -> Self:
        dosed = {r.dose.compartment: r.row for r in records[::-1] if r.dose}
        emptied = {r.switch[0]: r.row for r in records[::-1] if r.switch and not r.switch[1]}
        states = _states(into, emptied | dosed, items)
        named = {*states.values()}
        lags, shares = _by_state(lag, "lag", named), _by_state(share, "bioavailability", named)
        if run_in is not None:
            run_in = positive_integer(run_in, "run_in", maximum=MAX_RUN_IN)
        return cls(items, states, lags, shares, run_in, emptied.keys() - dosed.keys())

    def events(self, periods: list[Period]) -> list[Event]:
        events = []
        for period in periods:
            first = period.records[0]
            if period is not periods[0]:
                keeps = first.dose and first.dose.steady == 3 and not first.resets
                events.append(
                    Event(period.start, reset=not keeps, clock=period.start - period.shift)
                )
            events += self._switches(period)
            events += self._doses(period)
        return events

    def _doses(self, period: Period) -> Iterator[Event]:
        """Like doses in a row share an event, which keeps the model small."""
        observed = {record.time for record in period.records if record.observation}
        offs = [record for record in period.records if record.switch and not record.switch[1]]
        series: list[tuple[Record, list[float], float]] = []
        for record in period.records:
            if not (dose := record.dose) or record.time >= period.end:
                continue
            times = [time for time in dose_times(record) if time < period.end]
            end = min(period.end, self._turned_off(record, times[-1], offs))
            if not observed.isdisjoint(times[1:]):
                self.items.report.note(
                    "An observation at the time of an ADDL dose was taken after that dose, as in "
                    "NONMEM. For a trough, give the dose its own row, below the observation."
                )
            if dose.steady or self._lag(dose):
                series.append((record, times, end))
            elif series and (series[-1][0].dose, series[-1][2], dose.action) == (dose, end, "add"):
                series[-1][1].extend([record.time, *times[1:]])
            else:
                series.append((record, [record.time, *times[1:]], end))
        return (self._event(*each) for each in series)

    def _lag(self, dose: Dose) -> _Term | None:
        if dose.action != "add" or dose.is_endless:
            return None
        return self.lags.get(self.states[dose.compartment]) or None

    def _event(self, record: Record, times: list[float], end: float) -> Event:
        dose = record.dose
        assert dose is not None
        state, options = self.states[dose.compartment], self._steady(dose)
        if dose.action != "add":
            value = dose.amount if dose.action == "replace" else f"{dose.amount!r} * {state}"
            return Event(times, set={state: value})
        if lag := self._lag(dose):
            options["delay"] = lag
        if options:
            options["since"] = record.time
        if dose.is_endless:  # As doses that each last their whole interval, and end at the row.
            rate = f"R{_suffix(dose)}" if dose.rate < 0 else dose.rate
            return Event(times, add={state: rate}, duration=1, until=record.time, **options)
        if not dose.amount:
            return Event(times, **options)
        amount = _product(dose.amount, self.shares.get(state, 1.0))
        if duration := _duration(dose, amount):
            options["duration"] = duration
        if options and end < math.inf:
            options["until"] = end
        return Event(times, add={state: amount}, **options)

    def _steady(self, dose: Dose) -> dict[str, Any]:
        if not dose.steady:
            return {}
        if dose.steady == 2:
            self.items.report.note(
                "SS 2 adds its steady state to what is there, as in NONMEM. That is exact only if "
                "the model is linear; otherwise give the earlier doses, with ADDL."
            )
        run_in = self.run_in if dose.interval else None
        if run_in:
            self.items.report.note(
                f"A steady state is built up by only {run_in} earlier doses, and falls short if "
                f"the half-life is over {run_in / 10:g} intervals. Leave run_in out to reach it."
            )
        return {"steady": dose.interval or 1.0, "superpose": dose.steady == 2, "run_in": run_in}

    def _turned_off(self, record: Record, last: float, offs: list[Record]) -> float:
        """When the dose's compartment next is, which ends what is still on its way."""
        assert record.dose is not None
        own = (off for off in offs if off.switch == (record.dose.compartment, False))
        off = next(
            (each for each in own if (each.time, each.row) > (record.time, record.row)), None
        )
        if off and last > off.time:
            raise self.items["CMT"].fault(
                off.row,
                "turns a compartment off while ADDL doses into it are still to come. Give those "
                "doses rows of their own.",
            )
        return off.time if off else math.inf

    def _switches(self, period: Period) -> Iterator[Event]:
        """A compartment that is off is held at 0, until a row or a dose turns it on."""
        off_since: dict[str, float] = {}
        seen = set()
        for record in period.records:
            compartment, is_on = record.switch or (record.dose and record.dose.compartment, True)
            if not compartment or compartment not in self.states:
                continue
            if not is_on:
                off_since.setdefault(compartment, record.time)
            elif compartment in off_since:
                yield self._held(compartment, off_since.pop(compartment), record.time)
            elif compartment in self.outputs and compartment not in seen:
                yield self._held(compartment, period.start, record.time)
            seen.add(compartment)
        for compartment, since in off_since.items():
            yield self._held(compartment, since, period.end)

    def _held(self, compartment: str, since: float, until: float) -> Event:
        emptied = {self.states[compartment]: 0.0}
        if since == until:
            return Event(since, set=emptied)
        return Event(since, set=emptied, hold=True, until=until if until < math.inf else None)


def _product(number: float, term: _Term) -> _Term:
    return f"{number!r} * ({term})" if isinstance(term, str) else number * term


def _suffix(dose: Dose) -> str:
    name = dose.compartment
    return re.sub(r"\W", "_", name if name.isdigit() else f"_{name}")


def _duration(dose: Dose, amount: _Term) -> _Term | None:
    """As in NONMEM, a given rate holds whatever the bioavailability, and so does a duration."""
    if dose.rate > 0:
        return f"({amount}) / {dose.rate!r}" if isinstance(amount, str) else amount / dose.rate
    modelled = {-1.0: f"({amount}) / R{_suffix(dose)}", -2.0: f"D{_suffix(dose)}"}
    return modelled.get(dose.rate, dose.duration or None)


def _states(into: Any, firsts: dict[str, int], items: Items) -> dict[str, str]:
    """`firsts` has the first row that doses each compartment, or else that turns it off."""
    if isinstance(into, str):
        if len(firsts) > 1:
            example = ", ".join(f'{c if c.isdigit() else repr(c)}: "..."' for c in sorted(firsts))
            raise InputError(
                f"{items.table.source} doses or turns off the compartments (CMT) "
                f"{listing(sorted(firsts))}. Give each a state: dose_into={{{example}}}."
            )
        return dict.fromkeys(firsts or ["1"], into)
    if not isinstance(into, Mapping) or not all(isinstance(s, str) for s in into.values()):
        raise InputError(
            f'dose_into must be a state, or a dict such as {{1: "gut", 2: "blood"}}, '
            f"not {shown(into)}."
        )
    states = {code_text(to_cell(compartment)): state for compartment, state in into.items()}
    item = next((item for item in ("ADM", "CMT", "EVID") if item in items), "AMT")
    for compartment, row in firsts.items():
        if compartment not in states:
            raise items[item].fault(
                row,
                f"acts on compartment {compartment}, but dose_into has only "
                f"{listing(states)}. Add it there.",
            )
    return states


def _by_state(given: Any, option: str, states: set[str]) -> dict[str, _Term]:
    terms = (
        dict(given)
        if isinstance(given, Mapping)
        else {}
        if given is None
        else dict.fromkeys(states, given)
    )
    for state, term in terms.items():
        if state not in states:
            hint = did_you_mean(str(state), states)
            raise InputError(f"{option}: {shown(state)} is not a state of dose_into.{hint}")
        if not isinstance(term, str) and not (is_number(term) and term >= 0):
            raise InputError(
                f"{option} must be an expression, or a number that is not negative, "
                f"not {shown(term)}."
            )
    return {state: term if isinstance(term, str) else float(term) for state, term in terms.items()}
